"""The main job and a fit on a GPU, checked against a CPU and timed beside PyTorch, within a limit of time.

Each is a new process, from a cold start to its files. With no GPU the problems are small, and a CPU in float32 stands
in for it.
"""

import json
import math
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark.commands import COMMANDS, Measures, environment
from nds_jax.errors import DemandWarning, InputError
from nds_jax.estimators.delta_profile.search import GRID
from nds_jax.estimators.shares.solvers import PAPER_STEPS

_SECONDS = 440  # for all the steps, which leaves this process time to start and end within 8 minutes
_LONGEST_STEP = 170  # so that one that hangs leaves time for the others
_DELTA_TOLERANCE = 0.01  # a step of the refined grid


class Problems(NamedTuple):
    seeds: tuple[int, ...]  # the first are checked against a CPU
    profile_flags: tuple[str, ...] = ()
    fit_flags: tuple[str, ...] = ()
    torch_steps: int = 300


_WHOLE = Problems((5, 100, 1000))
_SMALL = Problems((5, 10, 20), ("--rows=200",), ("--state=habit", "--stock=log_share", "--delta=0.6", "--norecent"), 50)
_TINY = Problems(
    seeds=(2,),
    profile_flags=("--model=laaids", "--rows=100", "--stock=quantity", "--deltas=0.7"),
    fit_flags=("--model=laaids", "--bootstrap=0"),
    torch_steps=2,
)


class Finished(NamedTuple):
    seconds: float  # NaN if it was stopped
    summary: dict[str, Any]  # a profile's summary.json


def disagreement(ours: dict[str, Any], on_cpu: dict[str, Any]) -> float:
    """The largest gap in any seed's δ between two summaries. Infinite if a verdict differs, or one alone has a δ."""
    names = "delta_hat", "price_driven_delta"
    one, other = (np.array([summary[name] for name in names], float) for summary in (ours, on_cpu))
    if ours["verdicts"] != on_cpu["verdicts"] or (np.isnan(one) != np.isnan(other)).any():
        return math.inf
    return float(np.nan_to_num(np.abs(one - other)).max())


def _caution(message: str) -> None:
    warnings.warn(message, DemandWarning, stacklevel=2)


class _Clock:
    def __init__(self) -> None:
        self._deadline = time.monotonic() + _SECONDS

    @property
    def left(self) -> float:
        return max(self._deadline - time.monotonic(), 0)

    def run(self, *arguments: str, limit: float = _LONGEST_STEP, **variables: str) -> Finished:
        # This process has the GPU open too, so no other may take most of its memory at the start.
        variables = environment() | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | variables
        limit, started = min(limit, self.left), time.perf_counter()
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-P", *arguments, "--nocompile_cache", f"--out={out}"]
            try:
                done = subprocess.run(command, capture_output=True, text=True, env=variables, timeout=limit)
            except subprocess.TimeoutExpired:
                _caution(f"`python {' '.join(arguments)}` was stopped after {limit:.0f} s.")
                return Finished(math.nan, {})
            seconds, summary = time.perf_counter() - started, Path(out, "summary.json")
            if done.returncode:
                raise InputError(f"`python {' '.join(arguments)}` failed:\n{done.stderr[-3000:]}")
            return Finished(seconds, json.loads(summary.read_text(encoding="utf-8")) if summary.exists() else {})


def _torch_step(platform: str, steps: int) -> float:
    """Seconds, or NaN if PyTorch cannot run on this kind of device."""
    if find_spec("torch"):
        from experiments.benchmark import torch_baseline

        if platform == "cpu" or torch_baseline.has_gpu():
            return torch_baseline.seconds_per_step(steps, "cpu" if platform == "cpu" else "cuda")
    _caution(f'The baseline is left out: it needs PyTorch for the {platform.upper()}, from the "torch" extra.')
    return math.nan


def measure(platform: str, *, tiny: bool) -> Measures:
    if platform == "tpu":
        raise InputError("The part `accelerator` starts processes of its own, and only one at a time can use a TPU.")
    clock, problems = _Clock(), _TINY if tiny else _SMALL if platform == "cpu" else _WHOLE
    where = ("--device=cpu", "--precision=float32") if platform == "cpu" else (f"--device={platform}",)
    profile, (few, *more) = (*COMMANDS["profile"], *problems.profile_flags), problems.seeds
    name = "main job" if problems is _WHOLE else "main job, small,"

    first = clock.run(*profile, f"--seeds={few}", *where)
    yield f"{name} with {few} seeds on the {platform.upper()}, s", first.seconds
    reference = clock.run(*profile, f"--seeds={few}", "--device=cpu", JAX_PLATFORMS="cpu")
    yield "the same on the CPU with its defaults, s", reference.seconds
    if not (first.summary and reference.summary):
        raise InputError("The main job did not end in time, so its answers cannot be checked.")
    yield "largest gap between their δ", (gap := disagreement(first.summary, reference.summary))
    if gap > _DELTA_TOLERANCE:
        raise InputError(f"The two disagree.\nHere: {first.summary['summary']}\nCPU: {reference.summary['summary']}")

    step = _torch_step(platform, problems.torch_steps)
    baseline = step * PAPER_STEPS * len(GRID) * few
    yield f"PyTorch on the {platform.upper()}, ms a step", 1e3 * step
    if problems is _WHOLE:  # the baseline has no small size
        yield f"PyTorch, the paper's sweep with {few} seeds (scaled up), s", baseline
        yield "ratio", baseline / first.seconds

    times = {few: first.seconds}
    for seeds in more[:1]:
        times[seeds] = clock.run(*profile, f"--seeds={seeds}", *where).seconds
        yield f"{name} with {seeds} seeds, s", times[seeds]
    yield "a fit of the example, s", clock.run(*COMMANDS["example"], *problems.fit_flags, *where).seconds
    for seeds in more[1:]:
        (_, short), (many, long) = times.items()
        expected = long + (long - short) / (many - few) * (seeds - many)
        if expected < clock.left:
            seconds = clock.run(*profile, f"--seeds={seeds}", *where, limit=clock.left).seconds
            yield f"{name} with {seeds:,} seeds, s", seconds
        else:
            _caution(f"{seeds:,} seeds are left out: they would not end in the {clock.left:.0f} s that are left.")
