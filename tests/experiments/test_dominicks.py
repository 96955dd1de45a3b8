import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import nds_jax as nds
from experiments import dominicks
from experiments.benchmark.made_up import made_up_movement, made_up_products
from experiments.dominicks.fits import Study
from experiments.dominicks.measures import added_by_habit
from experiments.dominicks.panel import first_test_week, load
from nds_jax.cli.flags import Flags
from nds_jax.cli.output import Output
from nds_jax.cli.run import Run

pytestmark = pytest.mark.slow

GOODS = ["aspirin", "acetaminophen", "ibuprofen"]
STORES, WEEKS = 6, 24


@pytest.fixture(scope="module")
def table():
    """Cobb–Douglas stores, each with tastes of its own. One store-week sells nothing, and another has no aspirin."""
    rng, shape = np.random.default_rng(0), (STORES, WEEKS, 3)
    prices = 8 * np.exp(rng.normal(0, 0.15, shape[1:]) + rng.normal(0, 0.05, shape))
    tastes = np.exp(rng.normal(0, 0.4, (STORES, 1, 3)) + rng.normal(0, 0.01, shape))
    revenue = tastes / tastes.sum(axis=2, keepdims=True) * rng.uniform(900, 1100, (STORES, WEEKS, 1))
    revenue[2, 5] = 0
    keys = pd.MultiIndex.from_product([range(STORES), range(1, WEEKS + 1), GOODS], names=["store", "week", "good"])
    return pd.DataFrame({"price": prices.ravel(), "revenue": revenue.ravel()}, keys).drop((3, 7, "aspirin"))


@pytest.fixture(scope="module")
def ready(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("panel") / "panel.csv"
    table.to_csv(path)
    return path


@pytest.fixture(scope="module")
def out(ready):
    flags = (
        "--model=laaids_fe,neural_habit --recipe=paper --nopenalties --steps=50 --seeds=2 --deltas=0.5 --cpu_devices=1"
    )
    command = [sys.executable, "-m", "experiments.dominicks", f"--data={ready}", f"--out={ready.parent / 'out'}"]
    subprocess.run([*command, *flags.split()], check=True)
    return ready.parent / "out"


@pytest.fixture
def start(tmp_path):
    """Makes a run with the given flags, without the launcher's global settings."""

    def start(*arguments):
        flags = Flags()
        dominicks.define(flags)
        flags(["dominicks", *arguments])
        return Run(flags, output, nds.Compute(), "")

    with closing(Output(tmp_path / "out")) as output:
        output.claim(dominicks.results())
        yield start


def test_the_test_weeks_are_the_papers_or_else_the_last_quarter():
    assert first_test_week(np.arange(1, 400)) == 351
    assert first_test_week(np.arange(351, 400)) == 388


def test_store_weeks_without_shares_or_prices_are_dropped_and_counted(out):
    panel = pd.read_csv(out / "panel.csv")
    assert len(panel) == 3 * (STORES * WEEKS - 2)
    assert panel.query("split == 'test'")["week"].min() == 19
    assert "in which a good has no price (first: store 3, week 7)" in (out / "panel.txt").read_text(encoding="utf-8")


def test_a_benchmark_with_store_effects_finds_the_unit_elasticities(out):
    rmse = pd.read_csv(out / "accuracy.csv", index_col="model")["rmse"]
    assert rmse["laaids_fe"] < 0.005
    own = pd.read_csv(out / "elasticities.csv", index_col="model").loc["laaids_fe", GOODS]
    np.testing.assert_allclose(own, -1, atol=0.03)


def test_the_first_order_loss_is_a_tenth_of_spending_in_the_test_weeks(out, table):
    welfare = pd.read_csv(out / "welfare.csv").query("model == 'laaids_fe'").set_index("good")
    spending = table.query("week >= 19").groupby("good")["revenue"].mean()
    np.testing.assert_allclose(welfare["first_order"], spending[welfare.index] / 10, rtol=0.01)
    np.testing.assert_allclose(welfare["cv"], welfare["first_order"] + welfare["substitution"])
    assert (welfare["substitution"] < 0).all()


def test_the_habit_network_uses_the_decay_that_the_profile_chose(out):
    profile, fits = pd.read_csv(out / "profile.csv"), pd.read_csv(out / "fits.csv", index_col="model")
    assert set(fits.loc["neural_habit", "delta"]) == set(profile["delta"]) == {0.5}
    assert set(fits.loc["neural_habit", "stock"]) == {"log_share"}


def test_the_papers_recipe_reports_the_mean_over_separate_networks(out):
    fits, accuracy = (pd.read_csv(out / f"{name}.csv", index_col="model") for name in ("fits", "accuracy"))
    assert fits.loc["neural_habit", "rmse"].nunique() == 2
    assert accuracy.loc["neural_habit", "rmse"] == pytest.approx(fits.loc["neural_habit", "rmse"].mean())


def test_the_decomposition_moves_the_stock_on_one_line_only(out):
    lines = pd.read_csv(out / "decomposition.csv").pivot_table("share", "price", "model")
    fixed, moving = (lines[f"habit, stock {how}"].diff().abs().max() for how in ("at its mean", "moving with price"))
    assert 0 < fixed != moving


def test_habit_adds_nothing_to_the_loss_of_stores_that_have_none(start, ready):
    data = load(start(f"--data={ready}"))
    given = {"laaids_fe": {}, "laaids_habit_fe": {"delta": 0.5, "stock": "log_share"}}
    fits = {name: (nds.fit("laaids", data, fixed_effects=True, bootstrap=24, **given[name]), data) for name in given}
    added = added_by_habit(fits).loc["laaids_habit_fe"]
    assert set(added.index) == set(GOODS)
    assert ((added["lower"] < 0) & (added["upper"] > 0) & (added["upper"] - added["lower"] < 2)).all()


def test_the_papers_networks_differ_only_in_their_context(start, ready, monkeypatch):
    run, steps = start(f"--data={ready}", "--recipe=paper", "--delta=0.8"), {}

    def fit_many(*_, **given):
        steps[given["state"]] = given["steps"]
        return [SimpleNamespace(settings=SimpleNamespace(first_stage=None))]

    monkeypatch.setattr(nds, "fit_many", fit_many, False)
    list(Study(run, load(run), ()).fits(["neural_static", "neural_habit"]))
    assert steps == {"none": 4000, "habit": 4000}


def test_fixed_weights_from_raw_files_do_not_see_the_test_weeks(start, tmp_path):
    products = made_up_products(16)
    movement = made_up_movement(products, 3600, seed=0)
    products.to_csv(tmp_path / "products.csv", index=False)
    flags = [f"--{name}={tmp_path / name}.csv" for name in ("movement", "products")] + ["--price_index=fixed_weight"]
    panels = []
    for factor in (1, 50):
        sold = movement["MOVE"] * np.where((movement["WEEK"] == 8) & (movement["UPC"] % 2 == 0), factor, 1)
        movement.assign(MOVE=sold).to_csv(tmp_path / "movement.csv", index=False)
        panels.append(load(run := start(*flags)))
    assert pd.read_csv(run.out.path("dropped.csv"))["rows"].sum() == 3600
    assert not np.array_equal(panels[0].shares, panels[1].shares)
    np.testing.assert_array_equal(panels[0].prices, panels[1].prices)


@pytest.mark.parametrize("flags", [[], ["--movement=a.csv"], ["--data=a.csv", "--movement=b.csv", "--products=c.csv"]])
def test_one_source_of_data_is_required(start, flags):
    with pytest.raises(nds.InputError, match="either the raw files"):
        load(start(*flags))
