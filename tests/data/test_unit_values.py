"""Prices from unit values, and Deaton's estimator."""

from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.read import read_like

COLUMNS = {"revenues": "meat,grain", "quantities": "kg_meat,kg_grain", "income": "total", "market": "village"}


def households(villages=1500, size=4, noise=0.25, response=1.0):
    """Shares are linear in log prices, with slopes of 0.05 and −0.02. The true log prices are columns too."""
    rng, village = np.random.default_rng(0), np.repeat(np.arange(villages), size)
    wealth, region = 0.4 * rng.normal(size=villages), np.arange(villages) % 4
    logs = (
        0.15 * rng.normal(size=(villages, 2)) + (0.1 * rng.normal(size=villages) + 0.1 * wealth + 0.1 * region)[:, None]
    )
    logs, budget = logs[village], wealth[village] + 0.4 * rng.normal(size=len(village))
    shares = 0.1 + logs * [0.05, -0.02] - 0.01 * budget[:, None]
    spending = 1000 * np.exp(budget)[:, None] * shares * (rng.random(shares.shape) < [0.7, 1]) / [0.7, 1]
    kilos = spending / np.exp(response * logs + 0.2 * budget[:, None] + noise * rng.normal(size=shares.shape))
    table = pd.DataFrame(np.hstack([spending, kilos, logs]), columns=["meat", "grain", "kg_meat", "kg_grain", "a", "b"])
    return table.assign(total=1000 * np.exp(budget), village=village, region=region[village])


@pytest.mark.parametrize("region", [None, "region"])
def test_what_a_price_misses_is_unrelated_to_the_prices_and_the_budget(region):
    table = households(12_000)
    data = nds.read(table, **COLUMNS, region=region)
    inputs = np.column_stack([np.log(data.prices[:, :2]), np.log(data.expenditure), np.ones(len(data))])
    assert_allclose(np.linalg.lstsq(inputs, table[["a", "b"]])[0][:3], np.eye(3, 2), atol=0.05)
    assert_allclose(np.polyfit(np.log(data.expenditure), np.log(data.quality[:, :2]), 1)[0], 0.2, atol=0.02)


def test_without_errors_the_prices_are_the_true_ones():
    table = households(100, 12, noise=0)
    gaps = np.log(nds.read(table, **COLUMNS).prices[:, :2]) - table[["a", "b"]].to_numpy()
    assert np.ptp(gaps, axis=0).max() < 0.003


def test_a_price_owes_its_neighbours_much_and_its_own_unit_value_next_to_nothing():
    table = households(300)
    moved = table.assign(kg_grain=table["kg_grain"] * np.where(table.index == 0, 0.5, 1))
    change = np.log(nds.read(moved, **COLUMNS).prices / nds.read(table, **COLUMNS).prices)[:4, 1]
    assert abs(change[0]) < 0.01 and change[1:].min() > 0.08


@pytest.mark.parametrize("market_prices", [False, True])
def test_a_market_without_other_buyers_gets_a_price_and_is_counted(market_prices):
    table = households(300)
    table.loc[1:7, ["meat", "kg_meat"]], table.loc[0, ["meat", "kg_meat"]] = 0, (100, 90)
    data = nds.read(table, **COLUMNS, region="region", market_prices=market_prices)
    others = (table["meat"] > 0).groupby(table["village"]).transform("sum") - (table["meat"] > 0)
    assert data.available.all()
    assert f"price of its region (meat {np.sum(others == 0)})" in data.notes[-1]


def test_no_training_price_rests_on_a_held_out_row():
    table = households(100)
    data = nds.read(table, **COLUMNS, test_share=0.3)
    moved = nds.read(table.assign(kg_meat=table["kg_meat"] * (1 + data.is_test)), **COLUMNS, test_share=0.3)
    assert_allclose(moved.train.prices, data.train.prices, rtol=1e-12)


def test_the_long_layout_and_shares_of_the_budget_give_the_same_prices():
    table = households(60).assign(home=np.arange(240))
    lines = [table.assign(item=good, spent=table[good], kilos=table[f"kg_{good}"]) for good in ("grain", "meat")]
    long = {"good": "item", "revenue": "spent", "quantity": "kilos", "unit": "home"}
    found = nds.read(pd.concat(lines).query("spent > 0"), **long, income="total", market="village")
    expected = nds.read(table, **COLUMNS)
    assert_allclose(found.prices[:, [found.position(good) for good in expected.goods]], expected.prices)
    logs = table.eval("p = log(meat / kg_meat)\nq = log(grain / kg_grain)\nv = meat / total\nw = grain / total")
    logs["total"] = np.log(logs["total"])
    found = nds.read(
        logs, prices="p,q", shares="v,w", income="total", market="village", log_prices=True, log_expenditure=True
    )
    assert_allclose([found.prices, found.shares], [expected.prices, expected.shares])
    found = nds.read(
        logs.assign(total=table["total"]), prices="p,q", shares="v,w", income="total", market="village", log_prices=True
    )
    assert_allclose(found.prices, expected.prices)


def test_households_that_left_a_good_blank_did_not_buy_it():
    table, columns = (
        households(60),
        {"revenues": "meat", "quantities": "kg_meat", "income": "total", "market": "village"},
    )
    blanks, expected = table.assign(**table[["meat", "kg_meat"]].replace(0, np.nan)), nds.read(table, **columns)
    for found in (nds.read(blanks, **columns), read_like(blanks, expected.layout)):
        assert_allclose([found.prices, found.shares], [expected.prices, expected.shares])


@pytest.mark.parametrize("part", ["total < 700", "village == 7", "index % 4 == 0"])
def test_a_part_of_the_survey_is_priced_on_the_terms_of_the_whole(part):
    table = households(600)
    whole, rows = nds.read(table, **COLUMNS), table.query(part)
    found = read_like(rows, whole.layout)
    assert_allclose(found.quality, whole.quality[rows.index])
    assert np.abs(np.log(found.prices / whole.prices[rows.index]).mean(axis=0)).max() < (0.1 if len(rows) < 9 else 0.02)


def test_a_good_with_three_buyers_gets_prices_like_theirs():
    table = households(200)
    table.loc[~table.index.isin(table.query("meat > 0").index[[0, 1, 300]]), ["meat", "kg_meat"]] = 0
    assert np.ptp(np.log(nds.read(table, **COLUMNS).prices[:, 0])) < 2


def test_two_waves_are_a_survey_and_stores_keep_their_shelf_prices():
    waves = households(60).assign(home=np.arange(240) // 2, year=np.arange(240) % 2)
    with pytest.raises(nds.InputError, match="is a unit value"):
        nds.read(waves, **COLUMNS | {"market": None}, unit="home", time="year")
    stores = pd.read_csv(files("nds_jax") / "example.csv").assign(zone=1)
    columns = {"good": "drink", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
    assert_allclose(
        nds.read(stores, **columns, market="zone", unbought="zero").prices, nds.read(stores, **columns).prices
    )


def test_inflation_is_withheld_until_there_is_an_index():
    table = households(200).assign(home=np.arange(800), year=lambda each: each["village"] % 2)
    dearer = table.assign(cpi=1 + table["year"], **table[["meat", "grain", "total"]].mul(1 + table["year"], axis=0))
    columns = COLUMNS | {"unit": "home", "time": "year"}
    with pytest.warns(nds.DemandWarning, match="as under inflation"):
        nds.fit("cobb_douglas", nds.read(dearer, **columns))
    real, expected = nds.read(dearer, **columns, deflator="cpi"), nds.read(table, **columns)
    assert_allclose(real.prices / real.prices[:, -1:], expected.prices)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"market": None}, "is a unit value.*`market`.*`unit_values=False`"),
        ({"market": "home"}, "No home has two buyers"),
        ({"market": None, "unit_values": True}, "Give `market`"),
        ({"region": "parity"}, "village must each lie in one parity"),
        ({"income": "little"}, "spending leaves nothing of little in 1 row"),
    ],
)
def test_refusals(options, message):
    table = households(20).assign(home=np.arange(80), parity=np.arange(80) % 2)
    with pytest.raises(nds.InputError, match=message):
        nds.read(table.assign(little=table["total"].mask(table.index == 3, 1)), **COLUMNS | options)


def test_unit_values_are_prices_if_the_user_says_so():
    table = households(20)
    data = nds.read(table, revenues="grain", quantities="kg_grain", income="total", unit_values=False)
    assert_allclose(data.prices[:, 0], table["grain"] / table["kg_grain"])


@pytest.mark.parametrize(("model", "options"), [("laaids", {}), ("laaids", {"refit": True}), ("rational", {})])
@pytest.mark.slow
def test_the_error_of_the_prices_enters_the_intervals(model, options, monkeypatch):
    """Grain's share has no noise of its own here, so that error is much of the whole."""
    data = nds.read(households(120, 3), revenues="grain", quantities="kg_grain", income="total", market="village")

    def width():
        fit = nds.fit(model, data, bootstrap=60, **options)
        found = fit.interval(lambda fit: fit.elasticities(data).marshallian.iloc[0, 0])
        return found.upper - found.lower

    whole = width()
    module = "bootstrap" if options else "covariance"
    monkeypatch.setattr(
        f"nds_jax.estimators.{module}.price_slopes", lambda _, lines, rows: np.zeros((len(lines), len(rows), 2), "f4")
    )
    assert whole > 1.3 * width()


@pytest.mark.filterwarnings("ignore:With spending free")
def test_shares_of_lumpy_spending_fail_a_check():
    data = nds.read(files("nds_jax") / "survey.csv", **COLUMNS | {"income": None})
    with pytest.warns(nds.DemandWarning, match="only buy now and then.*`income`"):
        nds.fit("laaids", data)


@pytest.mark.parametrize("response", [1.0, 0.8])
def test_deatons_estimator_finds_the_elasticity_of_kilos_under_the_true_response(response):
    data = nds.read(households(3000, response=response), **COLUMNS, region="region")
    found = nds.deaton(data).by_response
    lines = found.query("assumption == 'stated' and response == @response")
    truth = np.array([0.05, -0.02]) / data.shares[:, :2].mean(axis=0) - response
    assert (np.abs(lines["elasticity"] - truth) < 3 * lines["se"]).all() and (lines["se"] < [0.12, 0.02]).all()


def test_deatons_response_is_what_separability_implies():
    """Ψ = I + D(β¹/ε) E, where ε are the expenditure elasticities of the quantities (Deaton, 1997, ch. 5)."""
    data = nds.read(households(3000), **COLUMNS)
    own = nds.deaton(data).by_response.query("assumption != 'stated'")
    of_spending = 1 - 0.2 - 0.01 / data.shares[:, :2].mean(axis=0)
    assert_allclose(own["response"], 1 + 0.2 / of_spending * own["elasticity"], atol=0.02)


def test_deatons_estimates_for_mexico_are_near_the_published_ones(outside_data):
    goods = ("corn", "wheat", "rice", "other")
    columns = {"prices": [f"luv{good}" for good in goods], "shares": [f"w{good}" for good in goods]}
    columns |= {"income": "lnexp", "market": "upm", "weight": "factor_hog", "household_size": "hhsize"}
    found = nds.deaton(nds.read(outside_data / "mexico_cereal.dta", **columns, log_prices=True, log_expenditure=True))
    assert (np.abs(np.diag(found.elasticities) - [-0.87, -0.80, -1.15, -0.71]) < 2.5 * np.diag(found.se)).all()
