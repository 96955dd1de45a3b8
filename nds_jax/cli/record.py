"""`run.json`: which run wrote each file of a folder, and what it wrote there."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

RECORD = "run.json"
_SEAL = "record_sha256"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _seal(record: Mapping[str, Any]) -> str:
    """The digest of a record, which cannot hold that of its own file."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def _is_run(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("command"), str)
        and isinstance(value.get("files"), list)
        and all(isinstance(name, str) for name in value["files"])
        and isinstance(value.get("sha256", {}), dict)
    )


class Record:
    """The earlier runs in a folder: none if it has no `run.json` of ours."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._is_intact = folder, False
        self._runs: list[dict[str, Any]] = []
        try:
            last = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return
        if not _is_run(last):
            return
        self._is_intact = last.pop(_SEAL, None) == _seal(last)
        others = last.pop("other_commands", [])
        self._runs = [*filter(_is_run, others if isinstance(others, list) else []), last]

    def _is_plain_file(self, name: str) -> bool:
        path = self._folder / name
        return path.is_file() and not path.is_symlink() and ".." not in Path(name).parts and not Path(name).anchor

    def lists(self, name: str) -> bool:
        return bool(self._runs) if name == RECORD else any(name in run["files"] for run in self._runs)

    def is_unchanged(self, name: str) -> bool:
        """Whether the file is still what a run wrote."""
        if not self._is_plain_file(name):
            return False
        if name == RECORD:
            return self._is_intact
        digests = {run.get("sha256", {}).get(name) for run in self._runs} - {None}
        return bool(digests) and sha256(self._folder / name) in digests

    def files_of(self, command: str) -> list[str]:
        return [name for run in self._runs if run["command"] == command for name in run["files"]]

    def followed_by(self, run: Mapping[str, Any], digests: Mapping[str, str]) -> dict[str, Any]:
        """The record once this run has written these files. Other commands keep the files that it did not replace."""
        record = {**run, "files": list(digests), "sha256": dict(digests)}
        for other in self._runs:
            if other["command"] != run["command"]:
                names = [name for name in other["files"] if name not in digests]
                kept = {name: digest for name, digest in other.get("sha256", {}).items() if name in names}
                record.setdefault("other_commands", []).append(other | {"files": names, "sha256": kept})
        return record | {_SEAL: _seal(record)}
