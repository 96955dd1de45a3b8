"""A function of one row, over any number of rows. Batches come in few sizes, so that few programs are compiled."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from nds_jax.models.base import Model, Params
from nds_jax.training.compute import Compute, quick_jit
from nds_jax.trees import entry, over_rows

OfRow = Callable[..., Any]
"""A hashable function of a model, its parameters, one row, and any further arrays of that row."""

_GROWTH = 16  # the smallest batch, and the ratio of each size to the one before
_CPU_CELLS, _ACCELERATOR_CELLS = 2**13, 2**19  # in a batch
_FEW_CELLS = 2**10  # a program for fewer takes longer to optimise than it will ever run

_traced_once = jax.jit(lambda function, model, *parts: function(model, *parts), static_argnums=(0, 1))


def _of_batch(function: OfRow, model: Model, cells: int, params: Params, *rows: Any) -> Any:
    return over_rows(partial(_traced_once, function, model, params), *rows, cells=cells)


_optimised, _quick = (jit(_of_batch, static_argnums=(0, 1, 2)) for jit in (jax.jit, quick_jit))


def _batch_size(rows: int, most: int) -> int:
    size = _GROWTH
    while size * _GROWTH <= 4 * rows:
        size *= _GROWTH
    return max(1, min(size, most))


def in_batches(function: OfRow, model: Model, params: Params, *rows: Any, cells: int, compute: Compute) -> Any:
    """The function's NumPy results for all rows. `cells` is about how many numbers one row takes."""
    size = len(jax.tree.leaves(rows)[0])
    batch = _batch_size(size, (_CPU_CELLS if compute.platform == "cpu" else _ACCELERATOR_CELLS) // cells)
    program = _quick if batch * cells <= _FEW_CELLS else _optimised

    def results(params: Params) -> Iterator[Any]:
        for start in range(0, size, batch):
            # Repeats of the last row fill the last batch.
            stop = start + batch
            at = np.s_[start:stop] if stop <= size else np.minimum(np.arange(start, stop), size - 1)
            yield program(function, model, cells, params, *entry(rows, at))

    with compute.scope():
        parts = results(jax.device_put(params) if size > 4 * batch else params)
        return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)
