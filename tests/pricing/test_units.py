from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.shops import COLUMNS, GOODS, Shop
from nds_jax.models.baselines.log_log import log_log
from nds_jax.questions.accuracy import compare_units
from nds_jax.questions.sales import category_elasticities, sold


def wide(table):
    lines = table.pivot(index=["store", "week"], columns="coffee", values=["price", "units"])
    lines.columns = [f"{part}_{good}" for part, good in lines.columns]
    return lines.reset_index()


def test_units_and_free_elasticities_recover_the_shop(shop, table, data, fit):
    shape = data.prices.shape
    truth = np.asarray(shop.units(data.prices, data.features[..., 0], table["size"].to_numpy().reshape(shape)[:, 0]))
    assert np.abs(fit.sales(data) / truth - 1).mean(axis=None) < 0.03
    assert fit.sales(data).sum(axis=None) == pytest.approx(truth.sum(), rel=0.01)
    found = fit.elasticities(data, at="aggregate", spending="free").marshallian
    assert_allclose(found, shop.elasticities(table[table["week"] < 37]), atol=0.15)


def test_free_elasticities_are_the_slopes_of_sales(data, fit):
    up, down = (fit.sales(data, {"blend": change}) for change in (1e-5, -1e-5))
    rows = fit.elasticities(data, at="rows", spending="free").marshallian["blend"].to_numpy().reshape(up.shape)
    assert_allclose(rows, np.log(up / down) / 2e-5, atol=1e-6)
    totals = [(data.prices * each)[~data.is_test].sum() for each in (up, down)]
    found = fit.elasticities(data, at="aggregate", spending="free").marshallian["blend"]
    assert_allclose(found, np.log(totals[0] / totals[1]) / 2e-5, atol=1e-6)


def test_all_prices_together_move_volume_by_the_category_elasticity(shop, data, fit):
    found = fit.interval(lambda fit: category_elasticities(fit, data)[0])
    assert found.lower < shop.demand.category < found.upper < found.lower + 0.8
    spent = [(data.prices * fit.sales(data, dict.fromkeys(GOODS, rise))).sum(axis=None) for rise in (0, 0.01)]
    assert np.log(spent[1] / spent[0]) / np.log(1.01) == pytest.approx(found.estimate, abs=0.01)
    at_means = fit.elasticities(data, spending="free").marshallian.sum(axis=1)
    assert_allclose(at_means, found.estimate, atol=0.25)


def test_a_rows_own_sales_are_never_looked_at(table, habit_fit):
    changed = table.assign(units=table["units"] * np.where(table["week"] == 39, np.resize([3, 1, 0.2], len(table)), 1))
    before, after = (habit_fit.sales(habit_fit.read(each)).unstack("store") for each in (table, changed))
    assert before.loc[:39].equals(after.loc[:39])
    assert (before.loc[40] != after.loc[40]).all()


def test_a_table_with_no_sales_goes_on_from_the_saved_fit(table, data, habit_fit, tmp_path):
    nds.save(habit_fit, tmp_path / "fit.nds")
    fit, later = nds.load(tmp_path / "fit.nds"), table["week"] >= 37
    plan = fit.read(table[later].drop(columns="units").sample(frac=1, random_state=0))
    forecast = fit.sales(plan)
    assert plan.planned.all() and "Sales are forecast for 40 rows" in " ".join(plan.notes)
    assert_allclose(forecast.xs(37, level="week"), habit_fit.sales(data).xs(37, level="week"), rtol=1e-9)
    assert_allclose(forecast, plan.shares * plan.expenditure[:, None] / plan.prices, rtol=1e-9)
    assert np.abs(forecast / sold(data)[data.is_test] - 1).mean(axis=None) < 0.15

    blank = fit.read(table.assign(units=table["units"].where(~later)))
    assert_allclose(fit.sales(blank)[blank.planned], forecast, rtol=1e-9)
    with pytest.raises(nds.InputError, match="forecasts in place of sales"):
        nds.fit("laaids", blank)


def test_a_plan_whose_stores_leave_one_by_one_gives_their_own_forecasts(table, habit_fit):
    plan = table[table["week"] <= 10].drop(columns="units").eval("week = week + 40")
    whole = habit_fit.read(plan)
    ragged = habit_fit.read(plan.query("week - 40 <= store"))
    assert len(np.unique(np.bincount(ragged.period)[41:])) > 8
    assert_allclose(ragged.shares, whole.shares[whole.index.isin(ragged.index)])


@pytest.mark.filterwarnings("ignore:Inputs are far outside")
def test_a_level_follows_a_lasting_shift_and_shrugs_off_a_shut_week(table, habit_fit):
    def last_week(factors):
        return habit_fit.sales(habit_fit.read(table.assign(units=table["units"] * factors))).xs(40, level="week")

    usual = last_week(1).sum(axis=None)
    assert last_week(np.where(table["week"] > 15, 1.3, 1)).sum(axis=None) / usual == pytest.approx(1.3, rel=0.03)
    assert last_week(np.where(table["week"] == 39, 0.01, 1)).sum(axis=None) / usual == pytest.approx(1, abs=0.05)


def test_instruments_remove_the_bias_of_prices_that_follow_demand():
    shop = Shop(swings=0.3, follows=0.3)
    table = shop.table(shop.draw(0).hidden)
    naive, corrected = (
        nds.fit("logit_iv" if given else "laaids", nds.read(table, **COLUMNS, **given))
        for given in ({}, {"instruments": "cost"})
    )
    assert naive.quantities.elasticity > shop.demand.category + 0.5
    assert corrected.quantities.elasticity == pytest.approx(shop.demand.category, abs=0.25)


def test_a_season_in_the_category_alone_is_found(table):
    shop = Shop(stores=4, weeks=160)
    table = shop.table(shop.draw(1).hidden)
    wave = np.sin(2 * np.pi * table["week"] * 7 / 365.25)
    table = table.assign(
        units=table["units"] * np.exp(0.5 * wave),
        week=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table["week"], "D"),
    )
    assert nds.fit("laaids", nds.read(table, **COLUMNS)).quantities.calendar.waves


def test_a_price_level_that_never_moves_is_doubted(table):
    level = np.log(table["price"]).groupby([table["store"], table["week"]]).transform("mean")
    table = table.assign(price=np.exp(np.log(table["price"]) - level))
    table = table.assign(units=np.random.default_rng(0).uniform(0.99, 1.01, len(table)) / table["price"])
    data = nds.read(table, **COLUMNS)
    with pytest.warns(nds.DemandWarning) as raised:
        nds.fit("linear_shared", data).elasticities(data, spending="free")
    assert any("barely moves" in str(each.message) for each in raised)


def test_plans_in_the_wide_layout_and_at_unit_values(table):
    lines, units = wide(table), [f"units_{good}" for good in GOODS]
    fit = nds.fit(
        "laaids",
        nds.read(lines, prices=[f"price_{good}" for good in GOODS], quantities=units, unit="store", time="week"),
    )
    first = lines[lines["week"] == 1]
    assert_allclose(fit.sales(fit.read(first.drop(columns=units))), fit.sales(fit.read(first)))
    with pytest.raises(nds.InputError, match="no column units_pods, though there is units_beans"):
        fit.read(first.drop(columns="units_pods"))

    takings = table.assign(takings=table["price"] * table["units"])
    fit = nds.fit("laaids", nds.read(takings, **COLUMNS | {"price": None, "features": None}, revenue="takings"))
    first = takings[takings["week"] == 1]
    plan = first.drop(columns=["units", "takings"])
    assert_allclose(fit.sales(fit.read(plan, price="price")), fit.sales(fit.read(first)))
    with pytest.raises(nds.InputError, match="name the planned prices with `price`"):
        fit.read(plan)


def test_blanks_before_the_last_sale_are_faults(table, habit_fit):
    for week in (3, 40):
        holed = table.assign(units=table["units"].mask((table["store"] == 2) & (table["week"] == week)))
        with pytest.raises(nds.InputError, match="units is blank beside a price"):
            habit_fit.read(holed)
        assert len(habit_fit.read(holed, bad_rows="drop")) == 399


def test_a_plan_follows_sales_in_which_a_blank_is_a_zero(table):
    fit = nds.fit("laaids", nds.read(table.query("week < 40"), **COLUMNS, unbought="zero"))
    assert fit.read(table.assign(units=table["units"].where(table["week"] < 40))).planned.sum() == 10


@pytest.mark.parametrize("first", [20, 39])
def test_a_table_that_starts_partway_through_the_fit_is_warned_of(table, habit_fit, first):
    with pytest.warns(nds.DemandWarning, match="starts partway through the fitted periods in 10 units"):
        habit_fit.sales(habit_fit.read(table[table["week"] >= first]))


def test_with_an_income_spending_is_free_already(table):
    lines = table.assign(income=2e4, cpi=np.exp(0.1 * np.sin(table["week"])))
    data = nds.read(lines, **COLUMNS, income="income", other_price="cpi")
    fit = nds.fit("linear_shared", data)
    assert_allclose(fit.sales(data), fit.predict(data) * 2e4 / data.prices)
    assert fit.elasticities(data, spending="free").marshallian.equals(fit.elasticities(data).marshallian)
    assert_allclose(fit.sales(fit.read(lines.drop(columns="units"))), fit.sales(data))


def test_log_log_is_exact_for_a_log_linear_demand(data, habit_fit):
    quantities = np.exp(np.log(data.prices) @ (0.3 - 2 * np.eye(4)) + data.features[..., 0] + 0.1 * data.unit[:, None])
    controls, age = np.zeros((len(data), 0)), data.period - data.period.min()
    assert_allclose(
        log_log(quantities, data.prices, data.features, controls, data.weight, data.unit, age), quantities, rtol=1e-8
    )
    errors = compare_units(habit_fit, data)["wape"]
    assert errors["quantities", "test"] == habit_fit.quantities.error
    assert 0.07 < errors["log-log", "test"] < 0.11  # the noise alone gives 0.08


def test_an_older_fit_says_to_fit_again():
    saved = Path(__file__).parents[1] / "storage" / "saved" / "format_2"
    fit, lines = (
        nds.load(saved.with_suffix(".nds")),
        pd.DataFrame(pd.read_json(saved.with_suffix(".json"), typ="series")["table"]),
    )
    data, columns = fit.read(lines), fit.layout.columns
    asks = (
        lambda: fit.sales(data),
        lambda: fit.elasticities(data, spending="free"),
        lambda: fit.price(data, margin=0.3),
        lambda: fit.read(lines.drop(columns=columns.quantity or columns.revenue)),
    )
    for ask in asks:
        with pytest.raises(nds.InputError, match="Fit it again"):
            ask()


def test_a_fit_of_format_3_sets_no_prices():
    saved = Path(__file__).parents[1] / "storage" / "saved" / "format_3_units"
    fit = nds.load(saved.with_suffix(".nds"))
    data = fit.read(pd.DataFrame(pd.read_json(saved.with_suffix(".json"), typ="series")["plan"]))
    assert (fit.sales(data, "beans:+10%")["beans"] < fit.sales(data)["beans"]).all()
    for ask in (lambda: fit.price(data, margin=0.3), lambda: fit.elasticities(data, spending="free")):
        with pytest.raises(nds.InputError, match=r"format 3.*Fit it again"):
            ask()
