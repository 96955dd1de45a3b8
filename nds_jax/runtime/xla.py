"""Flags of XLA, JAX's compiler. It imports no JAX, since some must be set before that is loaded."""

import os
from importlib.metadata import entry_points, version
from importlib.util import find_spec
from typing import Any

# That pass makes a tiled Triton kernel of each softmax. XLA then fuses the rest of a Jacobian into it step by step,
# and with JAX 0.12.1 its search for the tiles does not end.
GPU_COMPILER_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "triton-softmax-rewriter"}


# For a program that runs briefly. It then compiles in a third of the time.
UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def quieten_logs() -> None:
    """Loading a cached program logs pages about processor features, which say nothing of our work."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def quick_options() -> dict[str, Any]:
    """XLA's older CPU code generator and its first level of optimisation, with which our programs run no slower.

    They are for one program. Any that `XLA_FLAGS` names is left out, and so is all for a release that lacks them.
    """
    ours: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": cores(),
        "xla_cpu_prefer_vector_width": 512,  # where the processor has them
    }
    if not any(entry_points(group="jax_plugins")) and not find_spec("libtpu"):  # an accelerator would take these too
        ours["xla_backend_optimization_level"] = 1
        ours["xla_disable_hlo_passes"] = "cse_barrier_expander"  # keeps the barriers of `trees.computed_once`
    given = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in ours.items() if name not in given and version("jaxlib").startswith("0.9.")}


def quicken_compilation() -> None:
    """Makes `quick_options` hold for every program of this process."""
    if added := [f"--{name}={str(value).lower()}" for name, value in quick_options().items()]:
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *added]).strip()
