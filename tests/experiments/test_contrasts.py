import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def test_the_study_gives_each_sample_an_interval_around_its_estimate(python, tmp_path):
    done = python("-m", "experiments.contrasts", "--samples=2", "--bootstrap=6", f"--out={tmp_path}")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "intervals.csv")
    assert table["quantity"].value_counts().to_dict() == {"CV from train": 2, "habit adds": 2}
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
