from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.benchmark import accelerator, commands

pytestmark = pytest.mark.slow


def test_the_benchmark_runs_at_a_tiny_size(python, tmp_path):
    parts = ["scaling", "ragged", "files", "tills", *["recipe", "slutsky"] * bool(find_spec("torch"))]
    done = python("-m", "experiments.benchmark", "--tiny", "--parts=" + ",".join(parts), f"--out={tmp_path}")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "benchmark.csv")
    assert table["part"].unique().tolist() == parts
    assert np.isfinite(table["value"]).all()


def test_another_version_runs_its_own_code_in_turn_with_ours(tmp_path):
    (tmp_path / "nds_jax").mkdir()
    (tmp_path / "nds_jax" / "__init__.py").touch()
    script = f"import nds_jax; print(nds_jax.__path__[0], file=open({str(tmp_path / 'log')!r}, 'a'))"
    measures = dict(commands.timed(["-c", script], tmp_path, turns=2))
    folders = [Path(line).parent for line in (tmp_path / "log").read_text().splitlines()]
    assert folders == [Path(__file__).parents[2], tmp_path] * 2
    assert {"ours, s", "the other version, peak memory, GB", "ratio"} < measures.keys()


def test_the_accelerator_part_checks_float32_against_the_cpu_and_times_a_fit(python, tmp_path):
    done = python("-m", "experiments.benchmark", "--tiny", "--parts=accelerator", f"--out={tmp_path}")
    assert done.returncode == 0, done.stderr
    values = pd.read_csv(tmp_path / "benchmark.csv", index_col="measure")["value"]
    assert values["largest gap between their δ"] <= 0.01
    assert values["a fit of the example, s"] > 0


@pytest.mark.filterwarnings("ignore:1,000 seeds are left out")
@pytest.mark.parametrize(("seconds_for_a_seed", "last"), [(0.1, "1,000 seeds"), (2.0, "a fit")])
def test_on_a_gpu_it_runs_a_thousand_seeds_only_if_they_would_end_in_time(monkeypatch, seconds_for_a_seed, last):
    def run(_, *arguments, **options):
        seeds = next((int(each[8:]) for each in arguments if each.startswith("--seeds=")), 1)
        summary = {"verdicts": ["habit"], "delta_hat": [0.7], "price_driven_delta": [0.7]}
        return accelerator.Finished(30 + seconds_for_a_seed * seeds, summary)

    monkeypatch.setattr(accelerator._Clock, "run", run)
    monkeypatch.setattr(accelerator, "_torch_step", lambda *_: 0.001)
    measures = dict(accelerator.measure("gpu", tiny=False))
    assert last in list(measures)[-1]
    assert measures["ratio"] == pytest.approx(1500 / (30 + 5 * seconds_for_a_seed))


def test_answers_that_differ_from_the_cpus_are_noticed():
    summary = {"verdicts": ["habit", "none"], "delta_hat": [0.7, None], "price_driven_delta": [0.69, None]}
    assert accelerator.disagreement(summary, summary) == 0
    assert accelerator.disagreement(summary, summary | {"delta_hat": [0.6, None]}) == pytest.approx(0.1)
    assert accelerator.disagreement(summary, summary | {"delta_hat": [0.7, 0.7]}) == np.inf
    assert accelerator.disagreement(summary, summary | {"verdicts": ["habit", "habit"]}) == np.inf


def test_a_step_that_hangs_is_stopped_with_a_notice():
    with pytest.warns(UserWarning, match="was stopped"):
        assert np.isnan(accelerator._Clock().run("-c", "import time; time.sleep(600)", limit=0.5).seconds)
