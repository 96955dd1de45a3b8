import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from nds_jax.runtime.xla import quicken_compilation, quieten_logs


def share_the_cores():
    """Each worker, with the commands that it starts, keeps to its part of them."""
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
        worker, workers = int(os.environ["PYTEST_XDIST_WORKER"][2:]), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        if own := sorted(os.sched_getaffinity(0))[worker::workers]:
            os.sched_setaffinity(0, own)


def fail_commands_on_deprecations():
    """In the processes that tests start. A filter in this variable names one module, and takes no pattern."""
    root = Path(__file__).parents[1]
    files = [path for package in ("nds_jax", "experiments") for path in (root / package).rglob("*.py")]
    modules = [".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__") for path in files]
    os.environ["PYTHONWARNINGS"] = ",".join(f"error::DeprecationWarning:{name}" for name in ("__main__", *modules))


def pytest_configure():
    share_the_cores()
    fail_commands_on_deprecations()
    # The tests are small, so their time goes on tracing and compiling, and not on running what was compiled.
    gc.set_threshold(100_000)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # for the commands that tests start
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers' threads would spin against each other
    if "XLA_FLAGS" in os.environ:  # a worker has inherited the flags for all the cores
        os.environ["XLA_FLAGS"] = re.sub(r"--xla_cpu_parallel_codegen_split_count=\d+", "", os.environ["XLA_FLAGS"])
    quieten_logs()
    quicken_compilation()
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.fixture
def optimised():
    """For the few tests that run for longer than they compile."""
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for this run's workers and commands, and none of the user's."""
    import jax

    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture(scope="module", autouse=True)
def free_programs():
    """Each compiled program holds memory maps, and Linux allows a process 65,530. Past that, XLA crashes."""
    import jax

    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def outside_data():
    """The folder of real data and published values."""
    if not os.environ.get("NDS_JAX_DATA"):
        pytest.skip("NDS_JAX_DATA is not set to the folder of outside data")
    return Path(os.environ["NDS_JAX_DATA"])


@pytest.fixture(scope="session")
def python():
    """Runs Python with these arguments in a new process."""

    def run(*arguments, **options):
        return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)

    return run
