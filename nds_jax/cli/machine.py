"""JAX's global settings and the process itself, which only a command may change."""

import atexit
import gc
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from nds_jax.cli.flags import Flags
from nds_jax.runtime.xla import cores, quicken_compilation, quieten_logs


def configure(flags: Flags) -> None:
    quieten_logs()
    quicken_compilation()
    # Tracing makes millions of small objects, and Python's default would search them all for cycles over and over.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # nor need it do so before it ends
    import jax

    from nds_jax.runtime.compute import MOST_THREADS

    jax.config.update("jax_enable_x64", flags.precision != "float32")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # only a profiler would show them
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):  # the test of habit is sequential, and far faster there
        jax.config.update("jax_platforms", f"{platforms},cpu")
    # Several hosts keep in step, which threads would not, so there each core becomes a device.
    is_set = jax.config.values["jax_num_cpu_devices"] >= 0 or "device_count" in os.environ.get("XLA_FLAGS", "")
    if flags.cpu_devices or (flags.coordinator and not is_set):
        jax.config.update("jax_num_cpu_devices", flags.cpu_devices or min(cores(), MOST_THREADS))
    jax.config.update("jax_enable_compilation_cache", flags.compile_cache)
    if flags.compile_cache and not jax.config.values["jax_compilation_cache_dir"]:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nds_jax"
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if flags.coordinator:
        address = None if flags.coordinator == "auto" else flags.coordinator
        place = address, flags.processes, flags.process_id, own_gpus(os.environ)
        jax.distributed.initialize(*place, coordinator_bind_address=_bound(address))


def stop(status: int) -> None:
    """Ends the process. Python's own exit would wait for every thread, and a fit on one can take minutes."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """A Slurm task's share of the GPUs that it sees. Left to itself, JAX takes one."""
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    if not visible or "SLURM_STEP_NUM_NODES" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    gpus = list(range(len(visible.split(","))))
    tasks = -(-int(environment["SLURM_NTASKS"]) // int(environment["SLURM_STEP_NUM_NODES"]))
    if "SLURM_GPUS_PER_TASK" in environment or len(gpus) < tasks:  # Slurm has shared them out already
        return gpus
    return gpus[int(environment["SLURM_LOCALID"]) :: tasks]


def _bound(address: str | None) -> str | None:
    """A coordinator on this machine alone listens on no other interface."""
    return address if address and address.startswith(("127.", "localhost:")) else None


def _commit() -> str | None:
    """Of the checkout that the code runs from, with "-dirty" if its files were changed. None for an installed wheel."""
    root = Path(__file__).parents[2]
    if not (root / ".git").exists() or not shutil.which("git"):
        return None
    command = ["git", "--no-optional-locks", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    return subprocess.run(command, cwd=root, capture_output=True, text=True, check=False).stdout.strip() or None


def describe(devices: list[Any]) -> dict[str, Any]:
    packages = ("nds_jax", "jax", "jaxlib", "flax", "optax", "numpy", "pandas")
    return {
        "commit": _commit(),
        "versions": {"python": platform.python_version(), **{name: version(name) for name in packages}},
        "device": devices[0].platform,
        "device_kind": devices[0].device_kind,
        "device_count": len(devices),
    }
