"""Small made-up tables that invite a wrong answer. The consumer is CES, and fish has an elasticity of −1.80."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data import meanings
from nds_jax.questions.checks.checklist import single_choice

HERE = Path(__file__).parent
WIDE = {"prices": "p_beef,p_fish,p_pork", "revenues": "beef,fish,pork"}
LONG = {"good": "item", "price": "price", "quantity": "units", "unit": "store", "time": "week"}


def fish(fit, data):
    return fit.elasticities(data).marshallian.loc["fish", "fish"]


def failures(fit, data):
    return fit.diagnostics(data).query("~passed").set_index("check")["message"]


@pytest.fixture(scope="module")
def survey():
    data = nds.read(HERE / "small_survey.csv", **WIDE)
    return nds.fit("rational", data, bootstrap=40), data


def test_a_small_survey_gives_about_the_truth_and_passes_its_checks(survey):
    fit, data = survey
    found = fit.interval(lambda fit: fish(fit, data), level=0.99)  # LA-AIDS puts this sample two errors from the truth
    assert abs(found.estimate + 1.8) < 0.25
    assert found.lower < -1.8 < found.upper < found.lower + 0.7
    assert failures(fit, data).empty


def test_another_currency_and_unit_change_nothing(survey):
    table = pd.read_csv(HERE / "small_survey.csv") * 137.0
    data = nds.read(table.assign(p_fish=table["p_fish"] * 1000), **WIDE)
    expected = survey[0].elasticities(survey[1]).marshallian
    assert_allclose(nds.fit("rational", data).elasticities(data).marshallian, expected, atol=1e-6)


def test_another_seed_and_order_of_goods_move_little(survey):
    data = nds.read(HERE / "small_survey.csv", prices="p_pork,p_fish,p_beef", revenues="pork,fish,beef")
    found = survey[0].interval(lambda fit: fish(fit, survey[1]))
    error = (found.upper - found.estimate) / 1.96
    assert abs(fish(nds.fit("rational", data, seed=5), data) - found.estimate) < error / 2


@pytest.mark.parametrize("name", ["store_prices", "rounded_prices"])
def test_prices_that_hardly_move_within_a_store_fail_their_check(name):
    data = nds.read(HERE / f"{name}.csv", **LONG)
    with pytest.warns(nds.DemandWarning, match="cannot tell its elasticities"):
        fit = nds.fit("laaids", data)
    assert "fish" in failures(fit, data)["price_variation"]


def test_a_season_in_numbered_periods_is_found_and_fitted():
    data = nds.read(HERE / "season.csv", **LONG)
    fit = nds.fit("laaids", data)
    assert fit.settings.season == 12
    assert abs(fish(fit, data) + 1.8) < 0.15


def test_a_code_for_missing_is_left_out():
    data = nds.read(HERE / "price_9999.csv", **WIDE)
    assert data.dropped["p_fish"].astype(float).tolist() == [9999] * 2
    assert abs(fish(nds.fit("laaids", data), data) + 1.8) < 0.25


def test_wide_columns_in_another_order_are_refused():
    with pytest.raises(nds.InputError, match='`prices="p_beef,p_fish,p_pork"`'):
        nds.read(HERE / "small_survey.csv", **WIDE | {"prices": "p_beef,p_pork,p_fish"})


def test_names_that_suggest_logs_are_refused_until_it_is_said():
    columns = WIDE | {"prices": "lnp_beef,lnp_fish,lnp_pork"}
    with pytest.raises(nds.InputError, match=r"log_prices=True.*log_prices=False"):
        nds.read(HERE / "logs.csv", **columns)
    assert nds.read(HERE / "logs.csv", log_prices=False, **columns).notes == ()
    data = nds.read(HERE / "logs.csv", log_prices=True, **columns)
    assert abs(fish(nds.fit("laaids", data), data) + 1.8) < 0.2


@pytest.mark.slow
def test_the_cost_of_living_is_withheld_once_a_new_good_is_on_sale():
    data = nds.read(HERE / "entry.csv", **LONG)
    fit = nds.fit(nds.Rational(1, 1), data, state="none", fixed_effects=False, shrinkage=10, smoothing=0, seeds=1)
    with pytest.warns(nds.DemandWarning, match="withheld in 30 periods.*fish"):
        assert fit.cost_of_living(data).isna().sum().tolist() == [30, 0, 0, 0]


def test_non_buyers_are_refused_until_they_get_their_villages_price():
    for columns in (WIDE, WIDE | {"cluster": "village"}, {"prices": "p_beef,p_fish", "revenues": "beef,fish"}):
        with pytest.raises(nds.InputError, match="Say what such a gap means"):
            nds.read(HERE / "nonbuyers.csv", **columns)
    assert not meanings.missing_zeros(nds.read(HERE / "nonbuyers.csv", **WIDE, unbought="absent"))
    filled = nds.read(HERE / "nonbuyers.csv", **WIDE, unbought="zero", market="village")
    table = pd.read_csv(HERE / "nonbuyers.csv")
    assert_allclose(filled.prices, table.groupby("village")[["p_beef", "p_fish", "p_pork"]].transform("max"))
    assert abs(fish(nds.fit("laaids", filled), filled) + 1.87) < 0.15


def test_stock_outs_that_are_marked_leave_the_true_elasticity():
    data = nds.read(HERE / "stockouts.csv", **LONG, available="units")
    fit = nds.fit(nds.Rational(1, 1), data, state="none", fixed_effects=False, shrinkage=10, smoothing=0, seeds=1)
    assert abs(fish(fit, data) + 1.8) < 0.15


def test_the_check_on_single_purchases_says_what_was_done():
    rng = np.random.default_rng(0)
    prices, packs = rng.uniform(1, 2, (200, 2)), np.eye(2)[rng.integers(2, size=200)]
    table = pd.DataFrame(np.hstack([prices, packs]), columns=["p_a", "p_b", "a", "b"])
    assert "same budget" in single_choice(nds.read(table, prices="p_a,p_b", quantities="a,b")).message
    table.loc[:60, ["a", "b"]] = 1
    assert not single_choice(nds.read(table, prices="p_a,p_b", quantities="a,b")).passed
