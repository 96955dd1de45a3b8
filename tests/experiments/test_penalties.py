import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def test_a_stronger_penalty_is_more_rational_and_the_rational_model_is_exactly_so(python, tmp_path):
    flags = "--weights=0,10", "--seeds=2", "--rows=80", "--steps=200", f"--out={tmp_path}"
    done = python("-m", "experiments.penalties", *flags)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "penalties.csv")
    assert table["model"].value_counts().to_dict() == {"neural": 8, "rational": 2}
    asymmetry = table.groupby(["model", "symmetry_weight"])["asymmetry"].mean()
    assert asymmetry["rational", 0] < 1e-6 < asymmetry["neural", 10] < asymmetry["neural", 0] / 5
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["penalties.csv", "penalties.png", "run.json"]
    (tmp_path / "penalties.csv").write_text("edited")
    assert "penalties.csv is not as an earlier run recorded it" in python("-m", "experiments.penalties", *flags).stderr
