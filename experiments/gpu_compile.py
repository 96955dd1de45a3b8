"""Compiles the main job's programs for an NVIDIA H100, on a machine that need have no GPU. Use `make gpu-compile`.

The job first runs on the CPU, to learn its sweeps. Each is then laid out as it would be on the GPU, and compiled by
XLA's GPU compiler. That shows the time to compile, memory, launches and loops. It shows nothing of the speed.
"""

import dataclasses
import os
import re
import time
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from unittest import mock

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run, launch
from nds_jax.errors import InputError

if TYPE_CHECKING:
    import jax

# An H100 SXM, by the figures in XLA's own description of it.
_MEMORY = 84_942_979_072
_FIGURES = {
    "core_count": 132, "fpus_per_core": 128, "clock_rate_ghz": 1.98, "device_memory_size": _MEMORY,
    "memory_bandwidth": 3_352_320_000_000, "l2_cache_size": 50 * 2**20, "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10, "shared_memory_per_block_optin": 227 * 2**10, "threads_per_warp": 32,
    "threads_per_block_limit": 2**10, "threads_per_core_limit": 2**11, "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16, "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1, "cuda_compute_capability": "{major: 9}",
}  # fmt: skip
_LANE_MEMORY = int(0.6 * 0.75 * _MEMORY) // 2**20  # MB: a sweep's part of what JAX takes of a GPU


class RecordedSweep(NamedTuple):
    label: str
    function: Any
    lanes: Any
    shared: Any
    lane_bytes: int


def define(flags: shared.Flags) -> None:
    shared.define_seeds(flags, 5, "How many seeds the main job has.")


def _use_packaged_assembler() -> None:
    """Must come before JAX starts a backend."""
    nvcc = find_spec("nvidia") and find_spec("nvidia.cuda_nvcc")
    if not nvcc or not nvcc.submodule_search_locations or not find_spec("jax_cuda12_plugin"):
        raise SystemExit('Error: This needs the "gpu-compile" extra, which `make gpu-compile` installs.')
    folder = Path(next(iter(nvcc.submodule_search_locations)))
    ours = f"--xla_gpu_cuda_data_dir={folder} --xla_gpu_autotune_level=0"
    os.environ |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {ours}".strip()}


def _h100() -> "jax.Device":
    from jax.experimental import topologies

    figures = " ".join(f"{name}: {value}" for name, value in _FIGURES.items())
    target = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    return topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def sweeps_of_main_job(run: Run) -> list[RecordedSweep]:
    """Traced as for a GPU, and run on the CPU."""
    import nds_jax as nds

    sweeps = []

    def recorded(function: Any, lanes: Any, shared: Any, *, label: str, lane_bytes: int, compute: Any) -> Any:
        sweeps.append(RecordedSweep(label, function, lanes, shared, lane_bytes))
        return nds.sweep(function, lanes, shared, label=label, lane_bytes=lane_bytes, compute=compute)

    first, compute = run.flags.seed, dataclasses.replace(run.compute, precision="float32", checkpoints=None)
    panels = [nds.sample("habit", seed=seed).data for seed in range(first, first + run.flags.seeds)]
    with (
        mock.patch("nds_jax.estimators.delta_profile.search.sweep", recorded),
        mock.patch("jax.default_backend", lambda: "gpu"),
    ):
        nds.profile_delta("rational", panels, seed=first, compute=compute)
    return sweeps


def counts(text: str) -> dict[str, int]:
    """From a compiled program's HLO. The host waits in each round of a loop whose length is not known."""
    loops = re.findall(r" while\(.*", text)
    bodies = re.split(r"\n(?=\S)", text)
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    outer = "\n".join(body for body in bodies if body.split(" ", 1)[0] not in fused)
    return {
        "kernels": len(re.findall(r" (?:fusion|custom-call)\(", outer)),
        "loops": len(loops),
        "loops_of_unknown_length": sum("known_trip_count" not in loop for loop in loops),
        "longest_known_loop": max(map(int, re.findall(r'"known_trip_count":\{"n":"(\d+)"', text)), default=0),
    }


def _compiled(sweep: RecordedSweep, width: int, device: "jax.Device") -> dict[str, float]:
    import jax
    import numpy as np

    from nds_jax.runtime.compute import Compute
    from nds_jax.runtime.xla import GPU_COMPILER_OPTIONS

    on_gpu = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), ("lanes",)), jax.P())
    lanes = jax.tree.map(lambda leaf: leaf[np.zeros(width, int)], sweep.lanes)
    with Compute(precision="float32").scope():
        program = jax.jit(jax.vmap(sweep.function, (0, None)), in_shardings=on_gpu).lower(lanes, sweep.shared)
        started = time.perf_counter()
        compiled = program.compile(GPU_COMPILER_OPTIONS)
    seconds, memory = time.perf_counter() - started, compiled.memory_analysis()
    assert memory is not None
    size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return {"compile_seconds": seconds, "memory_mb": size / 2**20, **counts(compiled.as_text() or "")}


def main(run: Run) -> None:
    import jax
    import pandas as pd

    from nds_jax.runtime import chunks
    from nds_jax.runtime.compute import Compute

    run.out.claim(["gpu_compile.csv"])
    if run.flags.device or run.flags.precision:
        raise InputError("This compiles for one H100 in float32. Leave out --device and --precision.")
    jax.config.update("jax_enable_compilation_cache", False)
    device, lines = _h100(), []
    programs: dict[Any, dict[str, float]] = {}
    for sweep in sweeps_of_main_job(run):
        count = len(sweep.lanes["key"])
        with mock.patch.object(Compute, "platform", "gpu"):
            compute = Compute(memory=run.flags.memory or _LANE_MEMORY, chunk=run.flags.chunk)
            width = chunks.layout(compute, sweep.lane_bytes, count).width
        if (sweep.function, width) not in programs:
            run.say(f"Compiling a program of {width} lanes for an H100, with JAX {jax.__version__}")
            programs[sweep.function, width] = _compiled(sweep, width, device)
        planned = {"sweep": sweep.label, "lanes": count, "width": width, "launches": -(-count // width)}
        lines.append(planned | programs[sweep.function, width])

    table, seconds = pd.DataFrame(lines), sum(program["compile_seconds"] for program in programs.values())
    run.out.table("gpu_compile", table)
    run.say("", table.to_string(index=False, float_format="{:.1f}".format), "")
    run.say(f"{len(programs)} programs compile in {seconds:.1f} s, and are launched {table['launches'].sum()} times.")


if __name__ == "__main__":
    _use_packaged_assembler()
    launch(main, define, "python -m experiments.gpu_compile", __doc__)
