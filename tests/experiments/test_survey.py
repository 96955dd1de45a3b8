import pandas as pd
import pytest

pytestmark = pytest.mark.slow


def test_la_aids_finds_the_surveys_population(python, tmp_path):
    done = python(
        "-m", "experiments.survey", "--designs=villages", "--model=laaids", "--samples=4", f"--out={tmp_path}"
    )
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "survey.csv").query("estimator == 'laaids'").set_index("quantity")
    assert table.loc["own", "rmse"] < 0.2 and table.loc[["revenue", "burden"], "bias"].abs().max() < 0.06
