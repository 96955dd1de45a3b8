"""One compiled program over many lanes: vmapped within a chunk, and sharded across devices and hosts."""

import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that its threads can be limited)
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nds_jax.errors import DemandWarning
from nds_jax.estimate.checkpoints import Checkpoints, Leaves, fingerprint
from nds_jax.estimate.compute import Compute
from nds_jax.estimate.kernels import entry, stack

LaneFn = Callable[[Any, Any], Any]
_CPU_CACHE = 2**21  # a core is fastest when its lanes fit in its cache
_CHUNKS_AHEAD = 4  # queued, so that a device whose lanes end early does not wait for the others


@lru_cache(maxsize=64)
def chunk_program(function: LaneFn, mesh: Mesh) -> Any:
    """The compiled map from a chunk of lanes, split along the mesh, and what they share, to their results."""

    def on_one_device(lanes: Any, shared: Any) -> Any:
        if len(jax.tree.leaves(lanes)[0]) > 1:
            return jax.vmap(function, (0, None))(lanes, shared)
        # Unbatched, a loop needs no masks for lanes that have finished.
        return jax.tree.map(lambda leaf: leaf[None], function(entry(lanes, 0), shared))

    split, whole = PartitionSpec("lanes"), PartitionSpec()
    return jax.jit(jax.shard_map(on_one_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False))


def plan(compute: Compute, lane_bytes: int, lanes: int) -> tuple[Mesh, int]:
    """The devices to use, and the lanes on each. On a CPU neither depends on `lanes`, so sweeps share a compilation."""
    devices, fit = compute.devices(), max(1, compute.budget() // lane_bytes)
    if devices[0].platform == "cpu":
        devices = devices[:fit] if jax.process_count() == 1 else devices
        wanted = min(8, _CPU_CACHE // lane_bytes)
    else:
        wanted = -(-lanes // len(devices))
    return Mesh(np.array(devices), ("lanes",)), compute.chunk or max(1, min(wanted, fit // len(devices)))


def _place(tree: Any, mesh: Mesh, *axes: str) -> Any:
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), arrays)


def _fetch(result: Any) -> Leaves:
    if jax.process_count() > 1:
        result = multihost_utils.process_allgather(result, tiled=True)
    return [np.array(leaf) for leaf in jax.tree.leaves(result)]


def _chunks(program: Any, lanes: dict[int, Any], shared: Any, mesh: Mesh, width: int) -> Iterator[dict[int, Leaves]]:
    order, size = list(lanes), width * mesh.size
    queue: deque[tuple[list[int], Any]] = deque()
    for start in range(0, len(order), size):
        chunk = order[start : start + size]
        padded = stack([lanes[lane] for lane in chunk + chunk[-1:] * (size - len(chunk))])
        queue.append((chunk, program(_place(padded, mesh, "lanes"), shared)))
        while queue and (len(queue) > _CHUNKS_AHEAD or start + size >= len(order)):
            chunk, result = queue.popleft()
            leaves = _fetch(result)
            yield {lane: [leaf[at] for leaf in leaves] for at, lane in enumerate(chunk)}


def sweep(
    function: LaneFn, lanes: Sequence[Any], shared: Any, *, lane_bytes: int, compute: Compute, label: str = "fits"
) -> list[Any]:
    """`[function(lane, shared) for lane in lanes]`, as NumPy arrays.

    `function` is pure and hashable, with a `repr` that shows its options. `lane_bytes` is about what one lane needs.
    """
    mesh, width = plan(compute, lane_bytes, len(lanes))
    program = chunk_program(function, mesh)
    saved = (
        Checkpoints(compute.checkpoints, fingerprint(repr(function), (lanes, shared))) if compute.checkpoints else None
    )
    done = saved.load() if saved else {}
    if saved and jax.process_count() > 1:
        everywhere = multihost_utils.process_allgather(np.isin(np.arange(len(lanes)), list(done))).all(axis=0)
        done = {lane: leaves for lane, leaves in done.items() if everywhere[lane]}

    label += f" ({len(done)} resumed)" if done else ""
    pace = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every update
    # LAPACK's threads gain nothing on matrices this small, and spin against each other when the machine is busy.
    with (
        compute.scope(),
        threadpool_limits(1, "blas"),
        tqdm(
            None, label, len(lanes), initial=len(done), unit="fit", mininterval=pace, disable=not compute.progress
        ) as bar,
    ):
        shared = _place(shared, mesh)
        while todo := {lane: inputs for lane, inputs in enumerate(lanes) if lane not in done}:
            try:
                for finished in _chunks(program, todo, shared, mesh, width):
                    done |= finished
                    bar.update(len(finished))
                    if saved:
                        saved.add(finished)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                    raise
                if width == 1:
                    raise MemoryError("One fit alone does not fit in the device's memory.") from error
                width //= 2
                message = f"The device ran out of memory, so the sweep goes on with {width} lanes at a time."
                warnings.warn(message, DemandWarning, stacklevel=2)
            finally:
                if saved:
                    saved.flush()
        example = _place(stack([lanes[0]] * (width * mesh.size)), mesh, "lanes")
        structure = jax.tree.structure(program.eval_shape(example, shared))
    return [jax.tree.unflatten(structure, done[lane]) for lane in range(len(lanes))]
