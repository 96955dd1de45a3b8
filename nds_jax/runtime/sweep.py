"""`sweep`: `jax.vmap` for more lanes than fit in memory at once."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the LAPACK that JAX calls, so that its threads can be limited)
from jax.experimental import multihost_utils
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from nds_jax.errors import DemandWarning, InputError, is_out_of_memory
from nds_jax.runtime import chunks
from nds_jax.runtime.checkpoints import Checkpoints, Leaves, fingerprint
from nds_jax.runtime.compute import Compute
from nds_jax.trees import from_numbers, is_traced, stack, to_numbers


def sweep(
    function: Callable[..., Any],
    lanes: Any,
    *shared: Any,
    compute: Compute | None = None,
    lane_bytes: int | None = None,
    label: str = "lanes",
) -> Any:
    """`jax.vmap(function)(lanes)`, but in chunks that fit in memory, spread over all devices, and resumable.

    `function` is traced once. If it is already wrapped in `jax.jit`, later sweeps reuse that trace and its compilation.
    Under the caller's own `jit`, `vmap` or `grad` there is nothing to chunk or save, and this is plain `jax.vmap`.

    Args:
        function: A pure function from one lane, and from anything in `shared`, to a pytree of arrays.
        lanes: An array, or a pytree of arrays, with one entry for each of L lanes along the first axis.
        *shared: Pytrees of arrays that every lane gets whole.
        compute: The device, memory, chunk, progress bar and checkpoints. Saved lanes are reused only if the lowered
            program and all of its inputs are the same. Unless it sets a precision, JAX's own setting holds.
        lane_bytes: About how much memory one lane needs. By default the compiler is asked.
        label: For the progress bar.

    Returns:
        What `function` returns, as NumPy arrays with a new first axis of L.

    Examples:
        >>> nds.sweep(lambda lane: lane["a"] * lane["b"], {"a": jnp.arange(3), "b": jnp.full(3, 2)}).tolist()
        [0, 2, 4]
    """
    compute = compute or Compute()
    _check(function, lanes, compute, lane_bytes)
    with compute.scope() if compute.precision else compute.on_device():
        lanes, shared = jax.tree.map(_as_array, (lanes, shared))
        # A wrapper of its own keeps JAX from reusing an older trace, which a change to a global would have outdated.
        jitted = function if isinstance(function, jax.stages.Wrapped) else jax.jit(lambda *parts: function(*parts))
        kinds = _kinds(lanes, shared)
        traced = jitted.trace(*kinds)
        if _is_being_traced(traced, jax.tree.leaves((lanes, shared))):
            return jax.vmap(jitted, (0, *[None] * len(shared)))(lanes, *shared)

        inputs = [[np.asarray(to_numbers(leaf)) for leaf in jax.tree.leaves(part)] for part in (lanes, shared)]
        of_lane, saved = _lane_function(jitted, kinds, traced), None
        if compute.checkpoints:
            program = chunks.lowered_lane(of_lane, compute)
            saved = Checkpoints(compute.checkpoints, fingerprint(traced, program, inputs[0] + inputs[1]))
        results = _run(of_lane, inputs[0], inputs[1], compute, lane_bytes, saved, label)
        outputs = zip(results, jax.tree.leaves(traced.out_info), strict=True)
        leaves = [from_numbers(leaf, kind.dtype) for leaf, kind in outputs]
    return jax.tree.unflatten(traced.out_tree, leaves)


def _kinds(lanes: Any, shared: tuple[Any, ...]) -> tuple[Any, ...]:
    """The shapes and types of one lane's arguments."""
    lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), lanes)
    return lane, *jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shared)


def _lane_function(jitted: Any, kinds: tuple[Any, ...], traced: jax.stages.Traced) -> chunks.LaneFunction:
    lane, shared = (tuple(jax.tree.leaves(part)) for part in (kinds[0], kinds[1:]))
    return chunks.LaneFunction(jitted, jax.tree.structure(kinds), lane, shared, traced.jaxpr)


def _check(function: Any, lanes: Any, compute: Any, lane_bytes: int | None) -> None:
    if not callable(function):
        raise InputError(f"`function` is a {type(function).__name__}, but must be a function of one lane.")
    if not isinstance(compute, Compute):
        raise InputError(f"`compute` is a {type(compute).__name__}, but must be an `nds_jax.Compute`.")
    if lane_bytes is not None and lane_bytes < 1:
        raise InputError(f"`lane_bytes` is {lane_bytes}. It must be 1 or more.")
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(lanes)]
    if not shapes or () in shapes:
        raise InputError(
            "`lanes` must be an array, or a pytree of arrays, with the lanes along the first axis. "
            "Make an array from a list of numbers with `jnp.array`."
        )
    counts = sorted({shape[0] for shape in shapes})
    if len(counts) > 1 or counts == [0]:
        raise InputError(f"The arrays in `lanes` have first axes of {counts}. They must be of one length, above 0.")


def _as_array(leaf: Any) -> Any:
    """In the type that JAX would compute it in, without moving it to a device."""
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm":
        raise InputError(f"A sweep takes arrays of numbers, and was given a {type(leaf).__name__} of {array.dtype}.")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _is_being_traced(traced: jax.stages.Traced, inputs: list[Any]) -> bool:
    """Whether the call is under `jit`, or its inputs or anything that the function closes over are tracers."""
    hidden_inputs = len(traced.jaxpr.in_avals) > len(inputs)
    return hidden_inputs or any(map(is_traced, (jax.device_put(0), *inputs, *traced.jaxpr.consts)))


def _resume(saved: Checkpoints | None, count: int) -> dict[int, Leaves]:
    """The saved lanes that every host has."""
    done = saved.load() if saved else {}
    if saved and jax.process_count() > 1:
        everywhere = multihost_utils.process_allgather(np.isin(np.arange(count), list(done))).all(axis=0)
        done = {lane: leaves for lane, leaves in done.items() if everywhere[lane]}
    return done


def _narrower(layout: chunks.Layout, error: Exception) -> chunks.Layout:
    """Half the width, and at last one thread, after running out of memory. Any other error is raised again."""
    if not is_out_of_memory(error):
        raise error
    if layout.width == layout.threads == 1:
        raise MemoryError("One fit alone does not fit in the device's memory.") from error
    layout = layout._replace(width=layout.width // 2) if layout.width > 1 else layout._replace(threads=1)
    at_once = layout.width * layout.threads
    message = f"The device ran out of memory, so the sweep goes on with its lanes {at_once} at a time."
    warnings.warn(message, DemandWarning, stacklevel=4)
    return layout


def _run(
    function: chunks.LaneFunction,
    lanes: Leaves,
    shared: Leaves,
    compute: Compute,
    lane_bytes: int | None,
    saved: Checkpoints | None,
    label: str,
) -> Leaves:
    count = len(lanes[0])
    done = _resume(saved, count)
    if lane_bytes is None:
        lane_bytes = 1 if compute.chunk or len(done) == count else chunks.measure_lane(function, lanes, compute)
    layout = chunks.layout(compute, lane_bytes, count)
    on_devices = chunks.place(shared, layout.mesh)

    label += f" ({len(done)} resumed)" if done else ""
    pace = 0.1 if sys.stderr.isatty() else 10  # a log file keeps every update
    bar = tqdm(None, label, count, initial=len(done), unit="fit", mininterval=pace, disable=not compute.progress)
    # LAPACK's threads gain nothing on matrices this small, and spin against each other when the machine is busy.
    with bar, threadpool_limits(1, "blas"):
        while todo := [lane for lane in range(count) if lane not in done]:
            try:
                for finished in chunks.run_chunks(function, todo, lanes, on_devices, layout):
                    done |= finished
                    bar.update(len(finished))
                    if saved:
                        saved.add(finished)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                layout = _narrower(layout, error)
            finally:
                if saved:
                    saved.flush()
    return stack([done[lane] for lane in range(count)])
