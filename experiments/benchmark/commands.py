"""Whole commands as new processes, from a cold start to files written, and beside those of another version."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

Measures = Iterator[tuple[str, float]]
GIGABYTE = 1e9 if sys.platform == "darwin" else 1e9 / 1024  # in the units of ru_maxrss

COMMANDS = {
    "example": ("-m", "nds_jax", "fit", "--example"),
    "profile": ("-m", "experiments.profile_delta", "--dgp=habit"),
    "table": ("-m", "nds_jax", "fit"),
    "goods": ("-m", "experiments.benchmark", "--parts=goods"),
}


def environment(source: Path | None = None) -> dict[str, str]:
    """For a new process that imports our packages from the folder `source`, and sets XLA's flags for itself."""
    variables = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return variables | {"PYTHONPATH": str(source or Path(__file__).parents[2])}


def process(*arguments: str, source: Path | None = None) -> tuple[float, float]:
    """The seconds and peak GB of a new Python process."""
    # A child's peak starts at its parent's size, so a small process stands between this one and the one measured.
    report = (
        "import os, subprocess, sys; _, code, use = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0); "
        "print(use.ru_maxrss); sys.exit(bool(code))"
    )
    command = [sys.executable, "-c", report, sys.executable, "-P", *arguments]
    started = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, env=environment(source))
    return time.perf_counter() - started, int(done.stdout.split()[-1]) / GIGABYTE


def cold(*arguments: str, source: Path | None = None) -> tuple[float, float]:
    """`process`, for one of our commands."""
    with tempfile.TemporaryDirectory() as out:
        return process(*arguments, "--nocompile_cache", "--noprogress", f"--out={out}", source=source)


def timed(arguments: Sequence[str], against: Path | None, turns: int) -> Measures:
    """Medians. The versions take turns, since a machine's speed drifts."""
    sources = {"ours": None} | ({"the other version": against} if against else {})
    runs = [{name: cold(*arguments, source=source) for name, source in sources.items()} for _ in range(turns)]
    for name in sources:
        yield f"{name}, s", statistics.median(run[name][0] for run in runs)
        yield f"{name}, peak memory, GB", max(run[name][1] for run in runs)
    if against:
        yield "ratio", statistics.median(run["the other version"][0] / run["ours"][0] for run in runs)
