import hashlib
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nds_jax as nds
from experiments import study
from experiments.study import estimators, results
from nds_jax.cli import machine
from nds_jax.cli.run import launch

pytestmark = pytest.mark.slow

OWN = """
import jax.numpy as jnp

def loyal(prices, expenditure, stock):
    spending = stock**0.3 / prices
    return spending / spending.sum()

def in_percent(prices, expenditure):
    return jnp.array([50.0, 30.0, 20.0])
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "configure", lambda flags: None)
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(OWN)
    Path("own.flags").write_text(
        "--consumer=own.py:loyal\n--rows=200\n--estimators=habit_test\n--seeds=4\n--noprogress"
    )
    return lambda *flags: launch(study.main, study.define, "study", "", ["--flagfile=own.flags", "--out=out", *flags])


def table():
    return pd.read_csv("out/study.csv", index_col=["estimator", "quantity"])


def test_a_users_consumer_is_studied_and_the_record_repeats_it(run):
    run("--estimators=habit_test,laaids", "--bootstrap=8")
    found, record = table(), json.loads(Path("out/run.json").read_text())
    assert abs(found.loc[("habit_test", "delta"), "bias"]) < 0.1
    assert abs(found.loc[("laaids", "cv"), "bias"]) < 0.03 * found.loc[("laaids", "cv"), "truth"]
    assert (found["samples"] == 4).all() and Path("out/study.png").stat().st_size
    assert record["inputs"] == {"own.py": hashlib.sha256(OWN.encode()).hexdigest()}
    assert record["commit"] is None or len(record["commit"].removesuffix("-dirty")) == 40
    Path("own.flags").unlink()
    launch(study.main, study.define, "study", "", shlex.split(record["repeat"])[1:])
    pd.testing.assert_frame_equal(table(), found)


def test_a_failed_sample_is_counted_and_a_stopped_study_resumes(run, monkeypatch, capsys):
    tests, tried, stops = estimators._tests, [], [OSError("The disk is full")]

    def failing(stock, draws):
        tried.extend(seeds := [draw.seed for draw in draws])
        if 1 in seeds:
            raise nds.InputError("No luck.")
        if 3 in seeds and stops:
            raise stops.pop()
        return tests(stock, draws)

    monkeypatch.setattr(estimators, "_tests", failing)
    monkeypatch.setattr(estimators, "_AT_ONCE", 2)
    with pytest.raises(SystemExit, match="disk is full"):
        run()
    tried.clear()
    run()
    assert tried == [2, 3] and "No luck" in capsys.readouterr().err
    assert table()[["samples", "failed"]].drop_duplicates().to_numpy().tolist() == [[4, 1]]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--consumer=absent.py:f", "absent.py:f cannot be imported"),
        ("--consumer=own.py:loyl", 'no function "loyl"'),
        ("--consumer=own.py:in_percent", "own.py:in_percent add up to 100"),
        ("--true_delta=0.5,1", "below 1"),
        ("--estimators=laids", 'mean "laaids"'),
    ],
)
def test_bad_input_is_named(run, flag, message):
    with pytest.raises(SystemExit, match=message):
        run(flag)


def test_simulation_errors_are_the_spread_over_repeated_studies():
    errors = np.random.default_rng(0).normal(0.5, 1, (300, 100))
    lines = pd.DataFrame({"quantity": np.repeat(np.arange(300), 100), "estimate": errors.ravel(), "truth": 0.0})
    keys = dict.fromkeys(("consumer", "rows", "noise", "lasting_tastes", "true_delta", "estimator"), 0)
    found = results.summary(lines.assign(**keys, lower=errors.ravel() - 1.5, upper=errors.ravel() + 1.5, failure=None))
    for name in ("bias", "rmse", "coverage"):
        assert found[f"{name}_se"].mean() == pytest.approx(found[name].std(), rel=0.1)
