"""A traced function over chunks of lanes: vmapped within a chunk, and shared out among cores, devices and hosts."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from nds_jax.threads import in_order, meanwhile
from nds_jax.training.checkpoints import Leaves
from nds_jax.training.compute import Compute, padded_size
from nds_jax.trees import entry, from_numbers, to_numbers

_CPU_CACHE = 2**21  # a core is fastest when its lanes fit in its cache
_FEWEST_LANES = 8  # on an accelerator
# That pass makes a tiled Triton kernel of each softmax. XLA then fuses the rest of a Jacobian into it step by step,
# and with JAX 0.12.1 its search for the tiles does not end.
GPU_COMPILER_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "triton-softmax-rewriter"}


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
        wanted = padded_size(-(-lanes // len(devices)), _FEWEST_LANES)
    width = compute.chunk or max(1, min(wanted, fit // len(devices)))
    return Layout(Mesh(np.array(devices), ("lanes",)), width, max(1, min(compute.threads, fit // width)))


def _sharding(mesh: Mesh, *axes: str) -> NamedSharding | None:
    """None stands for the default device. A program for one device compiles sooner if it knows of no mesh."""
    return NamedSharding(mesh, PartitionSpec(*axes)) if mesh.size > 1 else None


def _over_chunk(jaxpr: ClosedJaxpr, width: int) -> Callable[[Leaves, Leaves], list[Any]]:
    """The map from so many lanes, and what they share, to their results."""

    def one_lane(lane: Leaves, shared: Leaves) -> list[Any]:
        inputs = (from_numbers(leaf, kind.dtype) for leaf, kind in zip(lane + shared, jaxpr.in_avals, strict=True))
        return [to_numbers(jnp.asarray(leaf)) for leaf in jaxpr_as_fun(jaxpr)(*inputs)]

    def on_one_device(lanes: Leaves, shared: Leaves) -> list[Any]:
        if width > 1:
            return jax.vmap(one_lane, (0, None))(lanes, shared)
        # Unbatched, a loop needs no masks for lanes that have finished.
        return [leaf[None] for leaf in one_lane(entry(lanes, 0), shared)]

    return on_one_device


@lru_cache(maxsize=64)
def _lowered(jaxpr: ClosedJaxpr, own: int, mesh: Mesh, width: int) -> jax.stages.Lowered:
    """`_over_chunk` on each device. The first `own` inputs are a lane's."""
    program, split, whole = _over_chunk(jaxpr, width), PartitionSpec("lanes"), PartitionSpec()
    if mesh.size > 1:
        program = jax.shard_map(program, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False)
    kinds = jax.eval_shape(
        lambda *leaves: [to_numbers(leaf) for leaf in leaves],
        *(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in jaxpr.in_avals),
    )
    lanes = [
        jax.ShapeDtypeStruct((width * mesh.size, *kind.shape), kind.dtype, sharding=_sharding(mesh, "lanes"))
        for kind in kinds[:own]
    ]
    shared = [jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=_sharding(mesh)) for kind in kinds[own:]]
    return jax.jit(program).lower(lanes, shared)


@lru_cache(maxsize=64)
def compiling(jaxpr: ClosedJaxpr, own: int, mesh: Mesh, width: int) -> Future[jax.stages.Compiled]:
    options = GPU_COMPILER_OPTIONS if mesh.devices[0].platform == "gpu" else None
    return meanwhile(_lowered(jaxpr, own, mesh, width).compile, options)


def _one_device(compute: Compute) -> Mesh:
    return Mesh(np.array(jax.local_devices(backend=compute.device)[:1]), ("lanes",))


def lowered_lane(jaxpr: ClosedJaxpr, lanes: Leaves, compute: Compute) -> jax.stages.Lowered:
    """The program of one lane alone, which is the same whatever the chunk and the number of devices."""
    return _lowered(jaxpr, len(lanes), _one_device(compute), 1)


def measure_lane(jaxpr: ClosedJaxpr, lanes: Leaves, compute: Compute) -> int:
    """The bytes that one lane needs, by the compiler's own count."""
    memory = compiling(jaxpr, len(lanes), _one_device(compute), 1).result().memory_analysis()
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
    jaxpr: ClosedJaxpr, todo: Sequence[int], lanes: Leaves, shared: list[jax.Array], layout: Layout
) -> Iterator[dict[int, Leaves]]:
    """The results of the lanes at the positions `todo`, chunk by chunk. The last chunk is filled with repeats."""
    mesh, width, threads = layout
    program, size = compiling(jaxpr, len(lanes), mesh, width).result(), width * mesh.size
    is_double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def placed(chunk: list[int]) -> list[jax.Array]:
        return place(entry(lanes, np.array(chunk + chunk[-1:] * (size - len(chunk)))), mesh, "lanes")

    def run(chunk: list[jax.Array]) -> Any:
        """A thread waits for its chunk, so that no more are under way than there are threads."""
        with jax.enable_x64(is_double):  # for a callback to Python
            return jax.block_until_ready(program(chunk, shared))

    chunks = [list(todo[start : start + size]) for start in range(0, len(todo), size)]
    for chunk, result in zip(chunks, in_order(run, map(placed, chunks), threads), strict=True):
        leaves = _fetch(result)
        yield {lane: entry(leaves, at) for at, lane in enumerate(chunk)}
