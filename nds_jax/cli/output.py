"""The `--out` folder. A run's files appear together when it succeeds; until then the earlier ones stay whole."""

import errno
import json
import math
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nds_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

RECORD = "run.json"
_HELD = (errno.EWOULDBLOCK, errno.EACCES, errno.EDEADLK)  # any other error means that the file system has no locks


def _plain(value: Any) -> Any:
    """Strict JSON: NumPy numbers as Python's, and null for what is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lock(descriptor: int) -> None:
    """The system drops this lock when the process ends, however it ends."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Output:
    """Files are written to a hidden draft folder, and moved into place by `publish`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._draft, self.is_locked = folder, folder / ".draft", True
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--out={folder} is a file. Give a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        self._held = os.open(folder / ".lock", os.O_CREAT | os.O_RDWR, 0o666)
        try:
            _lock(self._held)
        except OSError as error:
            if error.errno in _HELD:
                os.close(self._held)
                raise InputError(f"Another run is writing to {folder}. Wait for it, or give another --out.") from None
            self._draft, self.is_locked = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder)), False
        shutil.rmtree(self._draft, ignore_errors=True)
        self._draft.mkdir()

    def path(self, name: str) -> Path:
        """Where to write the result called `name`, which may include a folder."""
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

    def _earlier(self) -> dict[str, Any]:
        try:
            record = json.loads((self.folder / RECORD).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}
        return record if isinstance(record, dict) and {"command", "files"} <= record.keys() else {}

    def publish(self, record: dict[str, Any]) -> list[str]:
        """Moves the draft into place, with its record. What an earlier run of the same command left behind goes."""
        names = sorted(path.relative_to(self._draft).as_posix() for path in self._draft.rglob("*") if path.is_file())
        earlier = self._earlier()
        others = [run for run in [*earlier.pop("other_commands", []), earlier] if run]
        stale = [name for run in others if run["command"] == record["command"] for name in run["files"]]
        # Another command's files stay, such as the model that a prediction read, and so does the record of them.
        others = [
            run | {"files": sorted(set(run["files"]) - set(names))}
            for run in others
            if run["command"] != record["command"]
        ]
        self.json(RECORD, record | {"files": names} | ({"other_commands": others} if others else {}))
        for name in [*names, RECORD]:
            with self.path(name).open("rb+") as file:
                os.fsync(file.fileno())
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        inside = self.folder.resolve()
        stale = [name for name in set(stale) - set(names) if (self.folder / name).resolve().is_relative_to(inside)]
        interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._swap([*names, RECORD], stale)
        finally:
            signal.signal(signal.SIGINT, interrupt)
        return names

    def _swap(self, names: list[str], stale: list[str]) -> None:
        """All or none. The earlier files are moved aside first, which fails for one that another program holds open."""
        aside = Path(tempfile.mkdtemp(prefix=".earlier-", dir=self.folder))
        moves = [(self.folder / name, aside / name) for name in (*names, *stale) if (self.folder / name).is_file()]
        moves += [(self.path(name), self.folder / name) for name in names]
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
        os.close(self._held)
