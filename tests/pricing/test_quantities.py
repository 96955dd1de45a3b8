"""The model of quantities: its theory, its derivatives, and what ordinary sales hold."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.shops import TUNING
from nds_jax.data.usable import closures
from nds_jax.estimators.quantities import equations, estimation
from nds_jax.estimators.quantities.weights import prior_for
from nds_jax.estimators.requests import to_settings
from nds_jax.models import frisch
from nds_jax.questions.sales import category_elasticities

L = {"good": "item", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
OWN = np.array([-0.5, -1.2, -2.0, -3.0])
pytestmark = pytest.mark.filterwarnings("ignore::nds_jax.DemandWarning")


def log_prices(stores=8, weeks=104, spread=0.12):
    return np.random.default_rng(0).normal(0, spread, (stores, weeks, 4))


def table_of(logs, log_units, noise=0.05, start=1, **more):
    """From arrays (stores, weeks, goods)."""
    store, week, good = np.indices(logs.shape)
    units = 100 * np.exp(log_units + np.random.default_rng(1).normal(-(noise**2) / 2, noise, logs.shape))
    columns = {"store": store, "week": week + start, "item": np.array(list("abcd"))[good], "price": 2 * np.exp(logs)}
    return pd.DataFrame(
        {name: np.broadcast_to(each, logs.shape).ravel() for name, each in (columns | {"units": units} | more).items()}
    )


def dated(table):
    return table.assign(week=pd.Timestamp("2021-12-27") + pd.to_timedelta(7 * table["week"], "D"))


def fitted(table, bootstrap=0, **columns):
    data = nds.read(table, **L, **columns)
    return nds.fit("laaids", data, bootstrap=bootstrap), data


def own(fit, data):
    return np.diag(fit.elasticities(data, at="aggregate", spending="free").marshallian)


@pytest.mark.parametrize("seed", range(5))
def test_demand_is_symmetric_and_negative_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    mean = prior_for([], [], np.arange(5)).mean
    shared = mean.like(rng.normal(size=mean.flat().size)).substitution()
    tastes, prices = (
        frisch.Tastes(rng.lognormal(size=5), rng.normal(0, 0.3, 5), np.ones(5, bool)),
        rng.lognormal(0, 0.3, 5),
    )
    with jax.enable_x64():
        slopes = np.asarray(jax.jacfwd(lambda at: frisch.quantities(shared, tastes, at))(prices))
    assert_allclose(slopes, slopes.T, atol=1e-10)
    assert np.linalg.eigvalsh(slopes).max() < 0
    parts = frisch.parts(shared, tastes, prices)
    in_logs = slopes * np.outer(prices / parts.spending, prices) + np.eye(5)
    assert_allclose(frisch.slopes(shared, parts).matrix(), in_logs, atol=1e-10)
    assert_allclose(frisch.parts(shared, tastes, np.exp(tastes.origin)).spending, tastes.level)
    shared = shared._replace(rho=-np.abs(shared.rho))
    without = frisch.quantities(shared, tastes._replace(available=np.arange(5) > 0), prices)
    assert_allclose(without[1:], frisch.quantities(shared, tastes, prices * [1e200, 1, 1, 1, 1])[1:], rtol=1e-5)


def test_the_slopes_in_the_weights_are_those_of_finite_differences():
    logs, rng = log_prices(3, 70), np.random.default_rng(2)
    table = dated(table_of(logs, OWN * logs, deal=rng.integers(2, size=logs.shape), heat=rng.normal(size=(3, 70, 1))))
    data = nds.read(table.drop(index=[5, 90]), **L, features="deal", covariates="heat", holidays="US")
    model = estimation.estimate(data, to_settings("rational", {}))[0]
    weights = model.coefficients.weights
    weights = weights._replace(peaks=weights.peaks[: len(model.peaks.blocks)])
    weights = weights.like(weights.flat() + rng.normal(0, 0.2, weights.flat().size))
    chunk = equations.Chunk.of(model, data, np.zeros((*data.prices.shape, 0)), data.weight)
    point, direction = equations.point_at(model, weights, chunk), rng.normal(size=weights.flat().size)
    up, down = (
        equations.point_at(model, weights.like(weights.flat() + step * direction), chunk) for step in (1e-6, -1e-6)
    )
    found = equations.log_slopes(model, weights, chunk, point, is_exact=True)[0] @ direction
    assert_allclose(found * point.spending, (up.spending - down.spending) / 2e-6, atol=0.02, rtol=1e-4)


@pytest.mark.parametrize("most_exact", [600, 0])
def test_each_good_has_its_own_elasticity_and_its_price_moves_the_right_way(most_exact, monkeypatch):
    monkeypatch.setattr(estimation, "_MOST_EXACT", most_exact)
    logs = log_prices()
    fit, data = fitted(table_of(logs, logs @ np.where(np.eye(4), np.diag(OWN), 0.1)), bootstrap=30)
    found = fit.interval(lambda fit: own(fit, data))
    assert_allclose(found.estimate, OWN, atol=0.06)
    assert ((found.upper - found.lower > 0.02) & (found.upper - found.lower < (0.25 if most_exact else 0.5))).all()
    prices = fit.price(data, margin="50%", at="means").prices
    assert (np.sign(prices["new_price"] - prices["price"]).to_numpy().reshape(-1, 4) == [1, 1, 1, -1]).all()
    assert fit.diagnostics(data).set_index("check").loc["regression_agrees", "passed"]


def test_a_nest_whose_goods_differ_in_how_their_prices_are_minded():
    shop = TUNING["nested_logit"]
    draw = dataclasses.replace(shop, noise=0.02).draw(0)
    found = nds.fit("laaids", draw.data).elasticities(draw.data, at="aggregate", spending="free").marshallian
    assert_allclose(found, shop.elasticities(shop.table(draw.hidden)), atol=0.035)


def test_a_large_panel_takes_its_weights_from_some_units_and_its_levels_from_all(monkeypatch):
    monkeypatch.setattr(estimation, "_MANY_CELLS", 1000)
    logs = log_prices()
    truth = OWN * logs + np.arange(8)[:, None, None] / 4
    fit, data = fitted(table_of(logs, truth), bootstrap=20)
    assert_allclose(fit.sales(data), 100 * np.exp(truth).reshape(-1, 4), rtol=0.1)
    found = fit.interval(lambda fit: own(fit, data))
    assert ((found.lower < OWN) & (found.upper > OWN)).all()


def test_refits_give_about_the_formulas_interval():
    logs = log_prices(12, 30)
    data = nds.read(table_of(logs, OWN * logs), **L)
    fits = (nds.fit("laaids", data, bootstrap=30, resample="unit", refit=each) for each in (False, True))
    formula, refits = (np.subtract(*fit.interval(lambda fit: own(fit, data))[:0:-1]).mean() for fit in fits)
    assert refits == pytest.approx(formula, rel=0.35)


def test_a_good_whose_demand_slopes_upward_gets_no_advice():
    logs = log_prices()
    fit, data = fitted(table_of(logs, [1, -2, -2, -2] * logs))
    assert "for a (" in " ".join(fit.caveats)
    assert not fit.diagnostics(data).set_index("check").loc["regression_agrees", "passed"]
    prices = fit.price(data, margin="40%").prices
    assert (prices["limit"].eq("withheld") == prices["good"].eq("a")).all()


def test_a_cut_adds_its_true_effect_and_then_its_dip():
    logs = log_prices()
    fit, _ = fitted(table_of(logs, OWN * logs + 0.6 * np.roll(logs, 1, axis=1)))
    flat = np.zeros((8, 10, 4))
    cut = flat.copy()
    cut[:, 2, 2] = np.log(0.8)
    before, after = (fit.sales(fit.read(table_of(each, 0, start=105).drop(columns="units"))) for each in (flat, cut))
    added = (after - before).groupby("week").sum()
    assert_allclose(added["c"], 800 * np.array([0, 0, 0.8**-2 - 1, 0.8**0.6 - 1, *[0] * 6]), atol=15, rtol=0.05)
    assert added.drop(columns="c").abs().max(axis=None) < 10


def test_a_yearly_peak_that_comes_with_price_cuts_is_not_their_effect():
    peak = np.isin(np.arange(156) % 52, [50, 51])[None, :, None]
    logs = log_prices(3, 156, 0.08) - 0.2 * peak
    fit, _ = fitted(dated(table_of(logs, -0.7 * logs + 0.5 * peak)))
    assert fit.quantities.elasticity == pytest.approx(-0.7, abs=0.1)


def test_a_holiday_that_moves_is_forecast_in_its_week():
    logs = log_prices(3, 130)
    table = dated(table_of(logs, -2 * logs))
    is_easter = table["week"].isin(pd.to_datetime(["2022-04-11", "2023-04-03", "2024-03-25"]))
    fit, data = fitted(table.assign(units=table["units"] * (1 + is_easter)), holidays="de", test_from="2024-01-01")
    lift = (fit.sales(data) / (100 * (data.prices / 2) ** -2)).groupby("week").mean().mean(axis=1)
    assert lift.iloc[104:].argmax() == 12 and lift.iloc[116] > 1.5


def test_inflation_is_taken_out_by_a_deflator_or_else_by_the_trend():
    logs = log_prices(4, 60, 0.06)
    steady, bursts = (np.cumsum(each)[None, :, None] for each in (np.full(60, 0.01), 0.1 * (np.arange(60) % 12 == 0)))
    assert fitted(table_of(logs + steady, -1.5 * logs))[0].quantities.elasticity == pytest.approx(-1.5, abs=0.1)
    uneven = 0.4 / (1 + np.exp((30 - np.arange(60)[:, None]) / 6))
    assert fitted(table_of(logs + uneven, -1.5 * logs))[0].quantities.elasticity == pytest.approx(-1.5, abs=0.05)
    table = table_of(logs + bursts, -1.5 * logs, cpi=100 * np.exp(bursts))
    (fit, data), (real, real_data) = fitted(table, deflator="cpi"), fitted(table_of(logs, -1.5 * logs))
    assert_allclose(fit.sales(data), real.sales(real_data), rtol=1e-3)
    with pytest.raises(nds.InputError, match="on the base that it had in training"):
        fit.sales(fit.read(table.assign(cpi=table["cpi"] / 100)))
    plan = table_of(np.full((4, 1, 4), 0.6), 0, start=61, cpi=100 * np.exp(0.6)).drop(columns="units")
    assert (fit.price(plan, margin="20%").prices["new_price"] > 2.1 * np.exp(0.6)).all()  # above all nominal ones seen
    with pytest.raises(nds.InputError, match="deflator"):
        fit.sales(nds.read(table, **L))


def test_a_discount_has_an_effect_of_its_own():
    regular = log_prices()
    discount = 0.2 * (np.random.default_rng(3).uniform(size=regular.shape) < 0.2)
    table = table_of(regular - discount, -1.0 * regular + 3 * discount, base=2 * np.exp(regular))
    fit, data = fitted(
        table.assign(base=table["base"].mask((discount.ravel() == 0) & (table.index < 20))), base_price="base"
    )
    assert data.feature_names == ("discount",) and "Took the price as the regular one" in " ".join(data.notes)
    assert_allclose(own(fit, data), -1, atol=0.06)


def test_periods_with_no_purchase_are_data():
    logs = log_prices(150, 24, 0.2)
    buys = np.random.default_rng(4).uniform(size=(150, 24, 1)) < 0.4 * np.exp(-logs.mean(axis=2, keepdims=True))
    table = table_of(logs, -0.5 * logs)
    fit, data = fitted(table.assign(units=table["units"] * np.broadcast_to(buys, logs.shape).ravel()), bootstrap=20)
    found = fit.interval(lambda fit: category_elasticities(fit, data)[0])
    assert found.lower < -1.5 < found.upper < -0.8
    plan = fit.read(table_of(np.zeros((150, 1, 4)), 0, start=25).drop(columns="units"))
    assert fit.sales(plan).mean(axis=None) == pytest.approx(40, rel=0.1)


@pytest.mark.parametrize("columns", [{}, {"unit": "id"}, {"frequency": "n"}, {"cluster": "village"}])
@pytest.mark.slow
def test_a_surveys_non_buyers_count_in_their_own_clusters(columns):
    rng, village = np.random.default_rng(5), np.arange(900) % 30
    prices, buys = rng.lognormal(0, 0.2, (900, 2)), rng.uniform(size=900) < np.linspace(0, 0.9, 30)[village]
    table = pd.DataFrame(np.hstack([prices, 10 * buys[:, None] / prices]), columns=["p_a", "p_b", "a", "b"])
    data = nds.read(table.assign(id=range(900), n=2, village=village), prices="p_a,p_b", quantities="a,b", **columns)
    fit = nds.fit("laaids", data, bootstrap=40)
    found = fit.interval(lambda fit: (fit.sales(data) * data.prices).sum(axis=1).mean())
    assert found.estimate == pytest.approx(20 * buys.mean(), rel=0.05)
    error = 20 * (pd.Series(buys).groupby(village).mean().sem() if "cluster" in columns else buys.std() / 30)
    assert found.upper - found.estimate == pytest.approx(2 * error, rel=0.4)


def test_a_table_of_purchases_alone_withholds_the_response_to_prices():
    logs = log_prices(20, 40)
    table = table_of(logs, -logs, buys=np.random.default_rng(6).uniform(size=(20, 40, 1)) < 0.5).query("buys")
    assert "no line in" in fitted(table, unbought="zero")[0].quantities.why_withheld


def test_a_planned_week_with_one_good_is_not_remembered_as_selling_nothing():
    logs = log_prices()
    fit, _ = fitted(table_of(logs, OWN * logs))
    plan = table_of(np.zeros((8, 5, 4)), 0, start=105).drop(columns="units")
    alone, skipped = (fit.sales(fit.read(plan.query(f"week in (105, 109) {more}"))) for more in ("or item == 'a'", ""))
    assert_allclose(alone, skipped, rtol=0.005)


def test_held_out_zeros_do_not_decide_which_training_rows_count():
    logs = log_prices(2, 60)
    table = table_of(logs, -logs)
    shut = table.assign(units=table["units"].mask(table.eval("store == 0 and week == 20"), 0))
    later = shut.assign(units=shut["units"].mask(shut.eval("week > 50 and week % 2 == 0"), 0))
    assert [nds.read(each, **L, test_from=51).train.idle for each in (shut, later)] == [None, None]


def test_a_shop_that_was_shut_is_no_run_of_customers_who_bought_nothing():
    unit, week = np.divmod(np.arange(400), 100)
    is_shut = ((unit == 0) & (week < 30)) | ((unit == 2) & (week == 50))
    assert closures(unit, is_shut)[unit == 0].sum() == 30
    assert closures(unit, is_shut & (unit == 2)).sum() == 1
    assert not closures(unit, week % 3 > 0).any()


def test_a_withdrawn_goods_buyers_go_to_its_nest():
    logs = log_prices(spread=0.15)

    def nested(logs):
        appeal = np.exp(-4 * logs)
        index = appeal[..., :2].mean(axis=2, keepdims=True) ** -0.25
        return np.concatenate([appeal[..., :2] * index**3.5, np.exp(-0.5 * logs[..., 2:])], axis=2) / np.exp(logs)

    fit, data = fitted(table_of(logs, np.log(nested(logs))))
    assert_allclose(
        fit.sales(data, withdraw="a").mean(),
        100 * nested(logs + 50 * np.eye(4)[0]).mean(axis=(0, 1)),
        rtol=0.08,
        atol=1e-9,
    )


def test_the_loss_of_a_good_is_the_area_under_its_demand():
    logs = log_prices(spread=0.3)
    fit, data = fitted(table_of(logs, OWN * logs, noise=0.02))
    spent = 200 * np.exp(0.5 * logs[..., 0]).ravel()
    assert_allclose(fit.withdrawal_loss(data, "a", choke=1.5).sum(), np.sum(spent * (1.5**0.5 - 1) / 0.5), rtol=0.02)
    with pytest.raises(nds.InputError, match="above 1"):
        fit.withdrawal_loss(data, "a", choke=0.5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"holidays": "Narnia"}, '"Narnia", which is no known country'),
        ({"holidays": "US"}, "column of dates"),
        ({"deflator": "cpi"}, "cpi is not positive"),
        ({"base_price": "cpi"}, "cpi is not positive"),
    ],
)
def test_bad_input_is_refused_by_name(columns, message):
    logs = log_prices(2, 5)
    with pytest.raises(nds.InputError, match=message):
        nds.read(table_of(logs, -logs, cpi=np.arange(5)[None, :, None]), **L, **columns)


def test_a_saved_fit_forecasts_alike(tmp_path):
    logs = log_prices(3, 70)
    fit, data = fitted(
        dated(table_of(logs, OWN * logs, cpi=np.linspace(1, 1.1, 70)[None, :, None])), holidays="US", deflator="cpi"
    )
    nds.save(fit, tmp_path / "fit.nds")
    later = dataclasses.replace(data, period=data.period + 490)
    assert_allclose(nds.load(tmp_path / "fit.nds").sales(later), fit.sales(later))
