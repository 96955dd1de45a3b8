import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def test_intervals_of_la_aids_cover_the_translog_consumer(python, tmp_path):
    flags = "--model=laaids", "--samples=20", "--bootstrap=30", "--period_noise=0.05", f"--out={tmp_path}"
    done = python("-m", "experiments.coverage", *flags)
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "coverage.csv")
    assert table["coverage"].mean() >= 0.85
    assert table["width"].between(0.7, 2).all()
