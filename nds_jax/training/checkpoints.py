"""Finished lanes on disk, so that a sweep that was killed goes on where it stopped."""

import hashlib
import os
import re
import time
import warnings
import zipfile
from collections.abc import Sequence
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from nds_jax.errors import DemandWarning
from nds_jax.io.atomic import atomic_write
from nds_jax.trees import to_numbers

Leaves = list[np.ndarray]
_SECONDS_BETWEEN_SAVES = 1.0
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def _of_numbers(array: np.ndarray) -> str:
    data = np.ascontiguousarray(array).view(np.uint8).data if array.size else b""
    return f"{array.dtype}{array.shape}{hashlib.sha256(data).hexdigest()}"


@lru_cache(maxsize=256)
def _of_steps(jaxpr: Jaxpr) -> str:
    """A digest of a traced program, in a tenth of the time that it takes to print or to lower it."""
    places = {variable: place for place, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def names(values: Sequence[Any]) -> list[Any]:
        return [_of_numbers(np.asarray(each.val)) if isinstance(each, Literal) else places[each] for each in values]

    lines = []
    for step in jaxpr.eqns:
        kinds = [str(each.aval) for each in step.outvars]
        lines.append(f"{step.primitive.name} {names(step.invars)} {kinds} {_described(sorted(step.params.items()))}")
        places |= {variable: len(places) + at for at, variable in enumerate(step.outvars)}
    return hashlib.sha256(_ADDRESS.sub("", f"{lines} {names(jaxpr.outvars)}").encode()).hexdigest()


def _described(part: Any) -> str:
    if isinstance(part, ClosedJaxpr):
        return _described([part.jaxpr, *(np.asarray(to_numbers(each)) for each in part.consts)])
    if isinstance(part, Jaxpr):
        return _of_steps(part)
    if isinstance(part, np.ndarray):
        return _of_numbers(part)
    return f"({','.join(map(_described, part))})" if isinstance(part, tuple | list) else repr(part)


def fingerprint(program: ClosedJaxpr, inputs: Sequence[Leaves]) -> str:
    """A digest of the library's version, the traced program, and every number that goes into it."""
    return hashlib.sha256(_described([version("nds_jax"), program, inputs]).encode()).hexdigest()[:24]


class Checkpoints:
    """Files are named by fingerprint, so lanes made with other code, settings or data are never read."""

    def __init__(self, folder: str | os.PathLike[str], name: str) -> None:
        self._folder, self._name = Path(folder).expanduser(), name
        self._waiting: dict[int, Leaves] = {}
        self._saved_at = time.monotonic()

    def load(self) -> dict[int, Leaves]:
        lanes: dict[int, Leaves] = {}
        for path in sorted(self._folder.glob(f"{self._name}-*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as chunk:
                    if chunk["name"] != self._name:
                        raise ValueError("made by another run")
                    leaves = [chunk[f"arr_{position}"] for position in range(len(chunk.files) - 2)]
                    lanes |= {int(lane): [leaf[at] for leaf in leaves] for at, lane in enumerate(chunk["lanes"])}
            except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
                message = f"The saved chunk {path.name} is damaged, so its lanes are computed again."
                warnings.warn(message, DemandWarning, stacklevel=2)
                path.unlink(missing_ok=True)
        return lanes

    def add(self, lanes: dict[int, Leaves]) -> None:
        self._waiting |= lanes
        if time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> None:
        if self._waiting and jax.process_index() == 0:
            self._folder.mkdir(parents=True, exist_ok=True)
            leaves = [np.stack(parts) for parts in zip(*self._waiting.values(), strict=True)]
            with atomic_write(self._folder / f"{self._name}-{min(self._waiting)}.npz") as file:
                np.savez(file, *leaves, lanes=list(self._waiting), name=self._name)
        self._waiting, self._saved_at = {}, time.monotonic()
