"""The `--out` folder. A run's files appear together when it succeeds; until then the earlier ones stay whole.

A run replaces or removes a file only if an earlier run wrote it, it is unchanged since, and it is not an input.
"""

import hashlib
import json
import math
import os
import shutil
import signal
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from nds_jax.errors import InputError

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


if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_DRAFT = ".nds-jax-draft-"


def _plain(value: Any) -> Any:
    """Strict JSON: NumPy numbers as Python's, and null for what is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A signal to stop takes effect when the block has ended."""
    received: list[int] = []
    handlers = {number: signal.signal(number, lambda number, _: received.append(number)) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)


def table_files(*names: str, latex: bool = False) -> list[str]:
    """What `Output.table` writes for each of these names."""
    return [name + suffix for name in names for suffix in ((".csv", ".tex") if latex else (".csv",))]


class Output:
    """A run first claims its files. They are written to a hidden draft folder, and moved into place by `publish`.

    `inputs` are the files that it reads.
    """

    def __init__(self, folder: Path, inputs: Iterable[Path] = ()) -> None:
        self.folder, self.is_locked = folder, True
        self._inputs, self._claimed = list(inputs), {RECORD}
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--out={folder} is a file. Give a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        # The system drops its lock when the process ends, where a soft one would outlive a killed run.
        self._lock = filelock.FileLock(folder / ".lock", timeout=0, fallback_to_soft=False)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another run is writing to {folder}. Wait for it, or give another --out.") from None
        except (OSError, NotImplementedError):  # a file system that has no locks
            self.is_locked = False
        else:
            for abandoned in folder.glob(f"{_DRAFT}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
        self._draft = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=folder))

    def claim(self, names: Iterable[str]) -> None:
        """Names the files that the run may write, before its work starts. Refuses if that would lose one."""
        self._claimed.update(names)
        self._require_replaceable(self._claimed, Record(self.folder))

    def _obstacle(self, name: str, record: Record) -> str | None:
        """Why a result cannot take this name, if so."""
        path = self.folder / name
        for parent in Path(name).parents:
            if os.path.lexists(self.folder / parent) and not (self.folder / parent).is_dir():
                return f"{self.folder / parent} is a file, where the run needs a folder"
        if not os.path.lexists(path):
            return None
        if path.exists() and any(each.exists() and each.samefile(path) for each in self._inputs):
            return f"{path} is an input of this run"
        if not record.lists(name):
            return f"{path} was not written by an earlier run"
        if not record.is_unchanged(name):
            return f"{path} is not as an earlier run recorded it, so it may have been edited"
        return None

    def _require_replaceable(self, names: Iterable[str], record: Record) -> None:
        if obstacles := sorted({each for name in names if (each := self._obstacle(name, record))}):
            them = "it" if len(obstacles) == 1 else "them"
            raise InputError(
                f"{'; '.join(obstacles)}. This command's results could replace {them}, so nothing was written. "
                f"Give another --out, or move {them}."
            )

    def path(self, name: str) -> Path:
        """Where to write the result called `name`, which may include a folder."""
        if name not in self._claimed:
            raise KeyError(f"The command did not claim {name}.")
        (self._draft / name).parent.mkdir(parents=True, exist_ok=True)
        return self._draft / name

    def text(self, name: str, text: str) -> None:
        self.path(name).write_text(text, encoding="utf-8")

    def json(self, name: str, value: Any) -> None:
        self.text(name, json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n")

    def table(self, name: str, table: "pd.DataFrame | pd.Series", *, latex: bool = False) -> None:
        """Writes `name`.csv, and `name`.tex too if asked."""
        from nds_jax.report import tables

        tables.write_csv(table, self.path(f"{name}.csv"))
        if latex:
            self.text(f"{name}.tex", tables.to_latex(table))

    def figure(self, name: str, figure: "Figure") -> None:
        figure.savefig(self.path(f"{name}.png"), dpi=150)

    def publish(self, run: dict[str, Any]) -> list[str]:
        """Moves the draft into place, with its record. What an earlier run of the same command left behind goes."""
        names = sorted(path.relative_to(self._draft).as_posix() for path in self._draft.rglob("*") if path.is_file())
        record = Record(self.folder)
        self.json(RECORD, record.followed_by(_plain(run), {name: sha256(self.path(name)) for name in names}))
        for name in [*names, RECORD]:
            with self.path(name).open("rb+") as file:
                os.fsync(file.fileno())
        self._require_replaceable([*names, RECORD], record)  # the folder may have changed during the work
        stale = [name for name in set(record.files_of(run["command"])) - set(names) if not self._obstacle(name, record)]
        with _uninterrupted():
            self._swap(names, stale)
        return names

    def _swap(self, names: list[str], stale: list[str]) -> None:
        """All or none. The earlier files are moved aside first, which fails for one that another program holds open.

        The old record goes last and the new one comes first, so that even after a kill it accounts for each file.
        """
        aside = Path(tempfile.mkdtemp(prefix=".earlier-", dir=self.folder))
        earlier = [name for name in (*names, *stale, RECORD) if (self.folder / name).is_file()]
        moves = [(self.folder / name, aside / name) for name in earlier]
        moves += [(self.path(name), self.folder / name) for name in (RECORD, *names)]
        for done, (source, target) in enumerate(moves):
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                source.replace(target)
            except OSError as error:
                blocked = source if target.is_relative_to(aside) else target
                problem = f"{blocked} cannot be replaced ({error.strerror}). Close it, or move it, and run this again."
                try:
                    for there, here in reversed(moves[:done]):
                        here.replace(there)
                except OSError:
                    raise InputError(f"{problem} Some earlier results are now in {aside}.") from error
                shutil.rmtree(aside, ignore_errors=True)
                raise InputError(f"{problem} Earlier results are untouched.") from error
        shutil.rmtree(aside, ignore_errors=True)

    def close(self) -> None:
        shutil.rmtree(self._draft, ignore_errors=True)
        self._lock.release()
