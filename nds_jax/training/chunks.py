"""A traced function over chunks of lanes: vmapped within a chunk, and sharded across devices and hosts."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nds_jax.training.checkpoints import Leaves
from nds_jax.training.compute import Compute, padded_size
from nds_jax.trees import entry, from_numbers, to_numbers

_CPU_CACHE = 2**21  # a core is fastest when its lanes fit in its cache
_FEWEST_LANES = 8  # on an accelerator
_CHUNKS_AHEAD = 4  # queued, so that a device whose lanes end early does not wait for the others


@lru_cache(maxsize=64)
def chunk_program(jaxpr: ClosedJaxpr, mesh: Mesh) -> Any:
    """The compiled map from a chunk of lanes, split along the mesh, and what they share, to their results."""

    def one_lane(lane: Leaves, shared: Leaves) -> list[Any]:
        inputs = (from_numbers(leaf, kind.dtype) for leaf, kind in zip(lane + shared, jaxpr.in_avals, strict=True))
        return [to_numbers(jnp.asarray(leaf)) for leaf in jaxpr_as_fun(jaxpr)(*inputs)]

    def on_one_device(lanes: Leaves, shared: Leaves) -> list[Any]:
        if len(lanes[0]) > 1:
            return jax.vmap(one_lane, (0, None))(lanes, shared)
        # Unbatched, a loop needs no masks for lanes that have finished.
        return [leaf[None] for leaf in one_lane(entry(lanes, 0), shared)]

    split, whole = PartitionSpec("lanes"), PartitionSpec()
    return jax.jit(jax.shard_map(on_one_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False))


def layout(compute: Compute, lane_bytes: int, lanes: int) -> tuple[Mesh, int]:
    """The devices to use, and the lanes on each. Sweeps of about the same size get the same, and one compilation."""
    devices, fit = compute.devices(), max(1, compute.budget() // lane_bytes)
    if compute.platform == "cpu":
        devices = devices[:fit] if jax.process_count() == 1 else devices
        wanted = min(8, _CPU_CACHE // lane_bytes)
    else:
        wanted = padded_size(-(-lanes // len(devices)), _FEWEST_LANES)
    return Mesh(np.array(devices), ("lanes",)), compute.chunk or max(1, min(wanted, fit // len(devices)))


def measure_lane(jaxpr: ClosedJaxpr, lanes: Leaves, shared: Leaves, compute: Compute) -> int:
    """The bytes that one lane needs, by the compiler's own count."""
    mesh = Mesh(np.array(compute.devices()), ("lanes",))
    chunk = place(entry(lanes, np.zeros(mesh.size, int)), mesh, "lanes")
    memory = chunk_program(jaxpr, mesh).lower(chunk, place(shared, mesh)).compile().memory_analysis()
    inputs = sum(leaf[0].nbytes for leaf in lanes)
    return max(1, inputs + (memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0))


def place(leaves: Leaves, mesh: Mesh, *axes: str) -> list[jax.Array]:
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    if jax.process_count() == 1:
        return jax.device_put(leaves, sharding)  # in one call, which is quicker
    return [jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__) for leaf in leaves]


def _fetch(result: list[jax.Array]) -> Leaves:
    if jax.process_count() > 1:
        result = multihost_utils.process_allgather(result, tiled=True)
    return [np.array(leaf) for leaf in result]


def run_chunks(
    program: Any, todo: Sequence[int], lanes: Leaves, shared: list[jax.Array], mesh: Mesh, width: int
) -> Iterator[dict[int, Leaves]]:
    """The results of the lanes at the positions `todo`, chunk by chunk. The last chunk is filled with repeats."""
    size = width * mesh.size
    queue: deque[tuple[list[int], Any]] = deque()
    for start in range(0, len(todo), size):
        chunk = list(todo[start : start + size])
        padded = entry(lanes, np.array(chunk + chunk[-1:] * (size - len(chunk))))
        queue.append((chunk, program(place(padded, mesh, "lanes"), shared)))
        while queue and (len(queue) > _CHUNKS_AHEAD or start + size >= len(todo)):
            chunk, result = queue.popleft()
            leaves = _fetch(result)
            yield {lane: entry(leaves, at) for at, lane in enumerate(chunk)}
