from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark import commands


def test_the_benchmark_runs_at_a_tiny_size(python, tmp_path):
    parts = ["scaling", "files", "tills", *["recipe", "slutsky"] * bool(find_spec("torch"))]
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
