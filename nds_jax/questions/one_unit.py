"""Notices when a question is answered for a single unit, which resampling whole units cannot give an interval for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from nds_jax.data.panel import Panel

_ASKED: ContextVar[list[Panel] | None] = ContextVar("asked", default=None)


@contextmanager
def watching() -> Iterator[list[Panel]]:
    """A list that gains the panel of each such question within the block."""
    asked: list[Panel] = []
    token = _ASKED.set(asked)
    try:
        yield asked
    finally:
        _ASKED.reset(token)


def answering(data: Panel, member: np.ndarray | None = None) -> None:
    """Called by a question with an answer for each row, or for each group of rows with the same `member` (N,)."""
    if (asked := _ASKED.get()) is None:
        return
    if member is None or 1 in np.bincount(np.unique(np.column_stack([member, data.unit]), axis=0)[:, 0]):
        asked.append(data)
