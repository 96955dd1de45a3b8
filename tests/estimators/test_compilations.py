import numpy as np
import pytest

import nds_jax as nds
from nds_jax.cli.fit import EXAMPLE
from nds_jax.cli.machine import own_gpus
from nds_jax.estimators.requests import compute_for, to_settings
from nds_jax.runtime import chunks


@pytest.fixture
def as_gpu(monkeypatch):
    return lambda: monkeypatch.setattr(nds.Compute, "platform", "gpu")


def test_the_examples_fit_compiles_at_most_two_sweeps_on_a_cpu_and_as_planned_for_a_gpu(monkeypatch, as_gpu, optimised):
    layout, compiling, sizes, programs = chunks.layout, chunks.compiling, [], []
    monkeypatch.setattr(chunks, "layout", lambda *parts: sizes.append(parts[1:]) or layout(*parts))
    monkeypatch.setattr(chunks, "compiling", lambda *parts: programs.append(compiling(*parts)) or programs[-1])
    columns = dict(EXAMPLE)
    fit = nds.fit("rational", nds.read(columns.pop("data"), **columns), bootstrap=100)
    delta = fit.interval(lambda fit: fit.settings.delta)
    assert fit.settings.stock == "log_share"
    assert delta.lower < 0.6 < delta.upper < delta.lower + 0.3
    assert len(programs) > 3
    assert 1 <= len(set(programs)) <= 2

    as_gpu()
    widths = [layout(nds.Compute(memory=10_000), *size).width for size in sizes]
    assert len(set(zip(programs, widths, strict=True))) <= 2


def test_any_number_of_lanes_gets_one_of_few_widths_on_a_gpu_within_its_memory(as_gpu):
    as_gpu()
    assert {chunks.layout(nds.Compute(), 1, lanes).width for lanes in range(1, 5000)} == {32, 160, 800}
    assert chunks.layout(nds.Compute(memory=10_000), 2**28, 1).width == 2
    assert chunks.layout(nds.Compute(memory=100), 2**20, 500).width == 100


def test_a_gpu_takes_float32_but_for_the_classic_systems(as_gpu):
    def dtype(model, **given):
        return compute_for(to_settings(model, {}), nds.Compute(**given)).dtype

    assert dtype("rational") == np.float64
    as_gpu()
    assert (dtype("rational"), dtype("rational", precision="float64")) == (np.float32, np.float64)
    assert (dtype("quaids"), dtype("quaids", precision="float32")) == (np.float64, np.float32)


@pytest.mark.parametrize(
    ("given", "gpus"),
    [
        ({}, [0, 1, 2, 3]),
        ({"SLURM_NTASKS": "4", "SLURM_LOCALID": "1"}, [1, 3]),
        ({"SLURM_NTASKS": "8", "SLURM_LOCALID": "3", "CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"SLURM_NTASKS": "4", "SLURM_GPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "2,3"}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "2"}, None),
        ({"CUDA_VISIBLE_DEVICES": ""}, None),
    ],
)
def test_slurm_tasks_share_all_the_gpus_of_their_node(given, gpus):
    step = {"SLURM_STEP_NUM_NODES": "2", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert own_gpus(step | given) == gpus
