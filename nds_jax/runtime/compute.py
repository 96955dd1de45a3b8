"""Where and how the work runs. It changes nothing but the rounding of the arithmetic."""

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nds_jax.errors import InputError, option, unknown
from nds_jax.runtime.xla import UNOPTIMISED, cores, quick_options

MOST_THREADS = 8
COMPILER_OPTIONS = quick_options()
_CPU_MEMORY = 2048  # MB
_EDITIONS = itertools.count()
_EDITION = jax.make_user_context()  # `jax.jit` never reuses a trace that was made under another value of it


def padded_size(count: int, smallest: int) -> int:
    """A size of batch for so many items. Each size is a compilation, so they lie far apart."""
    size = smallest
    while count > 4 * size:
        size *= 16
    return size


def outer_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for an outermost program, which alone can have options of the compiler."""
    return jax.jit(function, compiler_options=COMPILER_OPTIONS, **options)


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The same for one that runs briefly."""
    return jax.jit(function, compiler_options=COMPILER_OPTIONS | UNOPTIMISED, **options)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """One that Ctrl-C does not wait for. JAX's settings hold for one thread alone, so its work must set its own."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    except Exception:
        pool.shutdown(cancel_futures=True)  # a caller that tries again needs the memory of the work under way
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@dataclass(frozen=True)
class Compute:
    """Where and how `fit`, `profile_delta` and `sweep` run.

    Args:
        device: "cpu", "gpu" or "tpu"; by default JAX's choice. Lanes are spread over all devices of that kind.
        precision: "float32" or "float64". By default a fit is in float64 on a CPU and in float32 on an accelerator,
            where a model that solves itself still takes a GPU's float64.
        memory: MB for the lanes in flight; by default most of an accelerator's, or 2,048 on a CPU.
        chunk: Lanes vmapped together on each device; by default what memory allows.
        checkpoints: A folder for finished lanes, from which a rerun resumes.
        progress: Show progress bars.

    Examples:
        >>> compute = nds.Compute(precision="float32", progress=True)
    """

    device: str | None = None
    precision: str | None = None
    memory: int | None = None
    chunk: int | None = None
    checkpoints: str | os.PathLike[str] | None = None
    progress: bool = False
    _edition: int | None = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.precision not in (None, "float32", "float64"):
            raise unknown("precision", self.precision, ("float32", "float64"))
        for name, value in (("memory", self.memory), ("chunk", self.chunk)):
            if value is not None and value < 1:
                raise InputError(f"{option(name)} is {value}. It must be 1 or more.")
        if self.chunk is not None and not isinstance(self.chunk, int | np.integer):
            raise InputError(f"{option('chunk')} is {self.chunk}. It must be a whole number.")
        if self.checkpoints and Path(self.checkpoints).is_file():
            raise InputError(f"`checkpoints` is the file {self.checkpoints}. Give a folder.")

    def afresh(self) -> "Compute":
        """A copy under which everything is traced anew, for a user's code, which may read values that have changed."""
        return dataclasses.replace(self, _edition=next(_EDITIONS))

    def devices(self) -> list[Any]:
        try:
            return jax.devices(self.device)
        except RuntimeError as error:
            asked = option("device", self.device) if self.device else "A device"
            raise InputError(
                f'{asked} was asked for, but JAX finds none. Install the "cuda" or "tpu" extra on a machine that '
                f"has one, or use {option('device', 'cpu')}. JAX says: {error}"
            ) from error

    @property
    def platform(self) -> str:
        return str(self.devices()[0].platform)

    @property
    def threads(self) -> int:
        """How many programs run at once: one on each core, unless the user has set the number of CPU devices."""
        is_undivided = jax.config.values["jax_num_cpu_devices"] < 0 and len(self.devices()) == 1
        return min(cores(), MOST_THREADS) if self.platform == "cpu" and is_undivided else 1

    @property
    def dtype(self) -> np.dtype:
        if self.platform == "tpu" and self.precision == "float64":
            raise InputError(f"A TPU has no float64. Use {option('precision', 'float32')}.")
        return np.dtype(self.precision or ("float64" if self.platform == "cpu" else "float32"))

    def budget(self) -> int:
        """Bytes for all lanes in flight."""
        devices = self.devices()
        limit = (jax.local_devices(backend=self.device)[0].memory_stats() or {}).get("bytes_limit")
        if self.memory is None and limit:
            return int(0.6 * limit) * len(devices)
        return (self.memory or _CPU_MEMORY) * 2**20

    def on_device(self) -> AbstractContextManager[None]:
        """The default device for a block of work."""
        self.devices()
        return jax.default_device(jax.local_devices(backend=self.device)[0])

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Precision and device for a block of work, leaving JAX's global settings alone."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.default_matmul_precision("highest"),
            self.on_device(),
            _EDITION(self._edition),
        ):
            yield
