"""A function over chunks of lanes: vmapped within a chunk, and shared out among cores, devices and hosts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nds_jax.runtime.checkpoints import Leaves
from nds_jax.runtime.compute import COMPILER_OPTIONS, Compute, thread_pool
from nds_jax.runtime.xla import GPU_COMPILER_OPTIONS
from nds_jax.trees import entry, from_numbers, to_numbers

_CPU_CACHE = 2**21  # a core is fastest when its lanes fit in its cache
_IDLE_BYTES = 2**29  # the most that is spent on repeats, to fill an accelerator's narrowest chunk
_NARROWEST, _WIDER, _RUNGS = 32, 5, 3  # each width is a compilation, so there are few
_COMPILER = ThreadPoolExecutor(2)


class Layout(NamedTuple):
    mesh: Mesh
    width: int  # the lanes of a chunk on each device
    threads: int  # chunks that run at once


def layout(compute: Compute, lane_bytes: int, lanes: int) -> Layout:
    """Sweeps of about the same size get the same, and one compilation."""
    devices, fit = compute.devices(), max(1, compute.budget() // lane_bytes)
    if compute.platform == "cpu":
        devices = devices[:fit] if jax.process_count() == 1 else devices
        wanted = min(8, _CPU_CACHE // lane_bytes)
    else:
        widths = np.clip(_IDLE_BYTES // lane_bytes, 1, _NARROWEST) * _WIDER ** np.arange(_RUNGS)
        wanted = int(min(widths[widths * len(devices) >= lanes], default=widths[-1]))
    width = compute.chunk or max(1, min(wanted, fit // len(devices)))
    return Layout(Mesh(np.array(devices), ("lanes",)), width, max(1, min(compute.threads, fit // width)))


def _sharding(mesh: Mesh, *axes: str) -> NamedSharding | None:
    """None stands for the default device. A program for one device compiles sooner if it knows of no mesh."""
    return NamedSharding(mesh, PartitionSpec(*axes)) if mesh.size > 1 else None


@dataclass(frozen=True)
class LaneFunction:
    """A jitted function of one lane and of what all lanes share, with the types of those arrays."""

    function: Callable[..., Any]
    tree: Any  # the structure of its arguments
    lane: tuple[jax.ShapeDtypeStruct, ...]
    shared: tuple[jax.ShapeDtypeStruct, ...]
    trace: object  # JAX's own, which is another under other settings

    def __call__(self, lane: Leaves, shared: Leaves) -> list[Any]:
        """On flat lists of arrays, with random keys as their integers."""
        kinds = zip(lane + shared, self.lane + self.shared, strict=True)
        result = self.function(*jax.tree.unflatten(self.tree, [from_numbers(leaf, kind.dtype) for leaf, kind in kinds]))
        return [to_numbers(leaf) for leaf in jax.tree.leaves(result)]


@lru_cache(maxsize=64)
def _lowered(function: LaneFunction, mesh: Mesh, width: int) -> jax.stages.Lowered:
    """The program for so many lanes on each device."""

    def alone(lanes: Leaves, shared: Leaves) -> list[Any]:
        """Unbatched, a loop needs no masks for lanes that have finished."""
        return [leaf[None] for leaf in function(entry(lanes, 0), shared)]

    program = jax.vmap(function, (0, None)) if width > 1 else alone
    if mesh.size > 1:
        split, whole = PartitionSpec("lanes"), PartitionSpec()
        program = jax.shard_map(program, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    own, common = jax.eval_shape(partial(jax.tree.map, to_numbers), (function.lane, function.shared))
    lanes = [
        jax.ShapeDtypeStruct((width * mesh.size, *kind.shape), kind.dtype, sharding=_sharding(mesh, "lanes"))
        for kind in own
    ]
    shared = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=_sharding(mesh)) for kind in common]
    return jax.jit(program).lower(lanes, shared)


@lru_cache(maxsize=64)
def compiling(function: LaneFunction, mesh: Mesh, width: int) -> Future[jax.stages.Compiled]:
    options = GPU_COMPILER_OPTIONS if mesh.devices[0].platform == "gpu" else COMPILER_OPTIONS
    return _COMPILER.submit(_lowered(function, mesh, width).compile, options)


def _one_device(compute: Compute) -> Mesh:
    return Mesh(np.array(jax.local_devices(backend=compute.device)[:1]), ("lanes",))


def lowered_lane(function: LaneFunction, compute: Compute) -> jax.stages.Lowered:
    """The program of one lane alone, which is the same whatever the chunk and the number of devices."""
    return _lowered(function, _one_device(compute), 1)


def measure_lane(function: LaneFunction, lanes: Leaves, compute: Compute) -> int:
    """The bytes that one lane needs, by the compiler's own count."""
    memory = compiling(function, _one_device(compute), 1).result().memory_analysis()
    inputs = sum(leaf[0].nbytes for leaf in lanes)
    return max(1, inputs + (memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0))


def place(leaves: Leaves, mesh: Mesh, *axes: str) -> list[jax.Array]:
    sharding = _sharding(mesh, *axes)
    if sharding is None or jax.process_count() == 1:
        return jax.device_put(leaves, sharding)  # in one call, which is quicker
    return [jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__) for leaf in leaves]


def _fetch(result: list[jax.Array]) -> Leaves:
    if jax.process_count() > 1:
        result = multihost_utils.process_allgather(result, tiled=True)
    return [np.array(leaf) for leaf in result]


def run_chunks(
    function: LaneFunction, todo: Sequence[int], lanes: Leaves, shared: list[jax.Array], layout: Layout
) -> Iterator[dict[int, Leaves]]:
    """The results of the lanes at the positions `todo`, chunk by chunk. The last chunk is filled with repeats."""
    mesh, width, threads = layout
    program, size = compiling(function, mesh, width).result(), width * mesh.size
    is_double, device = jax.dtypes.canonicalize_dtype(float) == np.float64, mesh.local_devices[0]

    def run(chunk: list[int]) -> Leaves:
        with jax.enable_x64(is_double), jax.default_device(device):
            filled = np.array(chunk + chunk[-1:] * (size - len(chunk)))
            return _fetch(program(place(entry(lanes, filled), mesh, "lanes"), shared))

    chunks = [list(todo[start : start + size]) for start in range(0, len(todo), size)]
    with thread_pool(threads) as pool:
        for chunk, leaves in zip(chunks, pool.map(run, chunks) if threads > 1 else map(run, chunks), strict=True):
            yield {lane: entry(leaves, at) for at, lane in enumerate(chunk)}
