"""A function of a model's rows, over any number of them. Batches come in few sizes, to compile few programs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import traced_once
from nds_jax.runtime.compute import Compute, outer_jit, padded_size, quick_jit, thread_pool
from nds_jax.trees import as_type, entry

OfRows = Callable[..., Any]
"""A hashable function of a model, its parameters, a batch of rows, and any further arrays of those rows."""

_FEWEST_ROWS = 16
_FEW_BATCHES = 4  # not worth the threads
_CPU_CELLS, _ACCELERATOR_CELLS = 2**13, 2**19  # in a batch
_FEW_CELLS = 2**12  # a program for fewer takes longer to optimise than it will ever run


def _of_batch(function: OfRows, model: Model, params: Params, rows: Any) -> Any:
    return function(traced_once(model), params, *rows)


_optimised, _quick = (jit(_of_batch, static_argnums=(0, 1)) for jit in (outer_jit, quick_jit))


def _batch_size(rows: int, cells: int, compute: Compute) -> int:
    most = _ACCELERATOR_CELLS // cells
    if compute.platform == "cpu":  # what fits in a core's cache, but wide rows not so few that the calls cost more
        most = max(_CPU_CELLS // cells, min(4 * _CPU_CELLS // cells, 4 * _FEWEST_ROWS))
    return min(padded_size(rows, _FEWEST_ROWS), max(1, most))


def in_batches(function: OfRows, model: Model, params: Params, *rows: Any, cells: int, compute: Compute) -> Any:
    """The function's NumPy results for all rows. `cells` is about how many numbers one row takes."""
    size, dtype = len(jax.tree.leaves(rows)[0]), compute.dtype
    batch, params = _batch_size(size, cells, compute), as_type(params, dtype)
    program = partial(_quick if batch * cells <= _FEW_CELLS else _optimised, function, model, params)

    def answer(start: int) -> Any:
        """Repeats of the last row fill the last batch."""
        stop = start + batch
        at = np.s_[start:stop] if stop <= size else np.minimum(np.arange(start, stop), size - 1)
        with compute.scope():
            return jax.tree.map(np.asarray, program(as_type(entry(rows, at), dtype)))

    # The first batch compiles the program for the others.
    later = range(batch, size, batch)
    parts = [answer(0)]
    with thread_pool(compute.threads) as pool:
        parts += pool.map(answer, later) if len(later) > _FEW_BATCHES else map(answer, later)
    return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)
