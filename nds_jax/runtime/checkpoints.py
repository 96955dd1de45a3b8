"""Finished lanes on disk, so that a sweep that was killed goes on where it stopped."""

import hashlib
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nds_jax.errors import DemandWarning
from nds_jax.runtime.atomic import atomic_write
from nds_jax.trees import to_numbers

Leaves = list[np.ndarray]
_SECONDS_BETWEEN_SAVES = 1.0


def _constants(jaxpr: Any) -> Iterator[np.ndarray]:
    """The arrays that a program and those inside it close over. From JAX 0.12, large ones are not in its text."""
    for constant in getattr(jaxpr, "consts", ()):
        yield np.asarray(to_numbers(constant) if isinstance(constant, jax.Array) else constant)
    for part in jax.tree.leaves([equation.params for equation in jaxpr.eqns]):
        if hasattr(part, "eqns"):
            yield from _constants(part)


def fingerprint(traced: jax.stages.Traced, lowered: jax.stages.Lowered, inputs: Leaves) -> str:
    """A digest of the library's version, a program's StableHLO text, and every number that goes into it."""
    digest = hashlib.sha256(f"{version('nds_jax')} {lowered.as_text()}".encode())
    for array in (*inputs, *_constants(traced.jaxpr)):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.tobytes())
    return digest.hexdigest()[:24]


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
