"""A function of one row, over any number of rows. Batches come in few sizes, so that few programs are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nds_jax.models.base import Model, Params
from nds_jax.training.compute import Compute, padded_size, quick_jit
from nds_jax.trees import as_type, entry, over_rows

OfRow = Callable[..., Any]
"""A hashable function of a model, its parameters, one row, and any further arrays of that row."""

_FEWEST_ROWS = 16
_CPU_CELLS, _ACCELERATOR_CELLS = 2**13, 2**19  # in a batch
_FEW_CELLS = 2**12  # a program for fewer takes longer to optimise than it will ever run

_traced_once = jax.jit(lambda function, model, *parts: function(model, *parts), static_argnums=(0, 1))


def _of_batch(function: OfRow, model: Model, cells: int, mesh: Mesh | None, params: Params, rows: Any) -> Any:
    def on_one_device(params: Params, rows: Any) -> Any:
        return over_rows(partial(_traced_once, function, model, params), *rows, cells=cells)

    if mesh is None:
        return on_one_device(params, rows)
    split, whole = PartitionSpec("rows"), PartitionSpec()
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(
        params, rows
    )


_optimised, _quick = (jit(_of_batch, static_argnums=(0, 1, 2, 3)) for jit in (jax.jit, quick_jit))


def _layout(rows: int, cells: int, compute: Compute) -> tuple[int, Mesh | None]:
    """The rows in a batch, and the devices that share it if there is enough for all."""
    most = max(1, (_CPU_CELLS if compute.platform == "cpu" else _ACCELERATOR_CELLS) // cells)
    devices = jax.local_devices(backend=compute.device)
    if len(devices) > 1 and rows >= 4 * most * len(devices):
        return most * len(devices), Mesh(np.array(devices), ("rows",))
    return min(padded_size(rows, _FEWEST_ROWS), most), None


def in_batches(function: OfRow, model: Model, params: Params, *rows: Any, cells: int, compute: Compute) -> Any:
    """The function's NumPy results for all rows. `cells` is about how many numbers one row takes."""
    size = len(jax.tree.leaves(rows)[0])
    batch, mesh = _layout(size, cells, compute)
    program = partial(_quick if batch * cells <= _FEW_CELLS else _optimised, function, model, cells, mesh)

    def answer(start: int) -> Any:
        """Repeats of the last row fill the last batch."""
        stop = start + batch
        at = np.s_[start:stop] if stop <= size else np.minimum(np.arange(start, stop), size - 1)
        return program(params, as_type(entry(rows, at), compute.dtype))

    with compute.scope():
        params = as_type(params, compute.dtype)
        if mesh is not None:
            params = jax.device_put(params, NamedSharding(mesh, PartitionSpec()))
        parts = [answer(start) for start in range(0, size, batch)]
        return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)
