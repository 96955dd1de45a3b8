"""Each fault is mended, refused or withheld. All tables have one shape, so the fits share their compiled programs."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.cli import machine
from nds_jax.cli.main import main
from nds_jax.estimators.fitted_system import rows_of
from nds_jax.questions import sales
from nds_jax.report import findings, page

LONG = {"good": "item", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
SHAPE = 10, 40, 3
OWN = -1 - 2 * 2 / 3  # of a CES consumer with σ = 3 and equal shares
WEEK = np.arange(SHAPE[1])[None, :, None]


def log_prices(seed=0):
    return np.random.default_rng(seed).normal(0, 0.1, SHAPE)


def shop(logs=None, tastes=0.0, dip=0.0):
    """The category's elasticity is −1.5, and a week of low prices takes `dip` times as much from the next."""
    rng, prices = np.random.default_rng(1), 2 * np.exp(log_prices() if logs is None else logs)
    appeal = np.exp(tastes) * (prices / 2) ** -2
    index = -np.log(appeal.mean(axis=2, keepdims=True)) / 2
    spent = 1000 * np.exp(-0.5 * index + dip * np.roll(index, 1, axis=1) * (WEEK > 0))
    units = spent * appeal / appeal.sum(axis=2, keepdims=True) / prices * rng.lognormal(0, 0.03, SHAPE)
    keys = pd.MultiIndex.from_product([range(SHAPE[0]), range(SHAPE[1]), list("abc")], names=["store", "week", "item"])
    return keys.to_frame(index=False).assign(price=prices.ravel(), units=units.ravel())


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):
        return function(*arguments, **options)


def aggregate(fit, data):
    return fit.elasticities(data, at="aggregate").marshallian


@pytest.fixture(scope="module")
def clean():
    data = nds.read(shop(), **LONG)
    return nds.fit("laaids", data), data


def test_clean_data_pass_every_check(clean):
    fit, data = clean
    assert fit.diagnostics(data)["passed"].all()
    assert_allclose(np.diag(aggregate(fit, data)), OWN, atol=0.07)
    assert fit.quantities.elasticity == pytest.approx(-1.5, abs=0.06)


def test_the_default_index_is_free_of_units_and_stones_is_given_as_asked(clean):
    table = shop()
    table.loc[table["item"] == "a", ["price", "units"]] *= [1000, 1e-3]
    data = nds.read(table, **LONG)
    assert_allclose(aggregate(nds.fit("laaids", data), data), aggregate(*clean), atol=1e-8)
    with pytest.warns(nds.DemandWarning, match="Stone index depends on the goods' units"):
        stone = nds.fit("laaids:index=stone", data)
    assert abs(aggregate(stone, data).loc["a", "a"] - OWN) > 0.3


def test_a_drift_is_fitted_unless_the_textbook_form_is_asked_for():
    drift = (WEEK / 40 - 0.5) * np.array([1, 0, -1])
    data = nds.read(shop(log_prices() + 0.3 * drift, 0.6 * drift), **LONG)
    fit = nds.fit("laaids", data)
    assert_allclose(np.diag(aggregate(fit, data)), OWN, atol=0.1)
    assert "A trend was found" in fit.summary()
    with pytest.warns(nds.DemandWarning, match="kept without it"):
        textbook = nds.fit("laaids", data, trend=False)
    assert aggregate(textbook, data).loc["a", "a"] > OWN + 0.4


@pytest.fixture(scope="module")
def line_priced():
    logs = log_prices()
    logs[..., 1] = logs[..., 0] + 0.2 + 0.02 * log_prices(5)[..., 0]  # as rounding would leave them
    data = nds.read(shop(logs), **LONG)
    with pytest.warns(nds.DemandWarning, match="a, b only move together"):
        return nds.fit("laaids", data), data


def test_prices_that_move_together_have_a_joint_elasticity_and_none_alone(line_priced, tmp_path):
    fit, data = line_priced
    nds.save(fit, tmp_path / "fit.nds")
    for each in (fit, nds.load(tmp_path / "fit.nds")):
        with pytest.warns(nds.DemandWarning, match="only move together"):
            assert aggregate(each, data).isna().sum().tolist() == [3, 3, 0]
    joint = quietly(fit.joint_elasticities, data)["a + b"]
    share = np.average(data.shares[:, 2], weights=data.expenditure)
    assert_allclose(joint[["a + b", "c"]], [-1 - 2 * share, 2 * (1 - share)], atol=0.07)


def test_a_change_is_costed_only_if_it_keeps_the_line(line_priced):
    fit, data = line_priced
    assert fit.welfare(data, {"a": 0.1, "b": 0.1})["cv"].item() > 0
    assert fit.predict(data, shock="c:+10%").notna().all(axis=None)
    with pytest.warns(nds.DemandWarning, match="only move together"):
        alone = fit.welfare(data, {"a": 0.1}).iloc[0]
    assert np.isnan(alone["cv"]) and alone["first_order"] > 0
    split = dataclasses.replace(data, prices=data.prices * np.where(np.arange(len(data))[:, None] < 5, [1.2, 1, 1], 1))
    assert quietly(fit.sales, split).isna().all(axis=1).tolist() == [True] * 5 + [False] * (len(data) - 5)
    assert quietly(fit.welfare, split, "c:+10%")["cv"].isna().all()
    with pytest.raises(nds.InputError, match="Demand is unknown"):
        quietly(fit.price, split, margin="50%")


@pytest.mark.slow
def test_a_withheld_price_gets_no_advice_and_the_page_says_why(line_priced):
    fit, data = line_priced
    advice = quietly(fit.price, data, margin="50%").prices.groupby("good")
    assert advice["new_price"].count().tolist() == [0, 0, 10]
    assert advice["limit"].first().tolist()[:2] == ["withheld"] * 2
    with pytest.raises(nds.InputError, match='`hold="a,b"`'):
        fit.price(data, owner={"a": "A", "b": "A", "c": "C"})
    found = quietly(findings.gather, fit, data)
    assert "The joint elasticity of “a + b” is −" in page.headlines(found)["Prices"]
    assert found.tables()["joint_elasticities"]["estimate"].notna().all()


@pytest.mark.slow
def test_a_good_that_hardly_sold_gets_no_elasticity_and_spoils_no_other():
    data = nds.read(shop(tastes=np.where(np.isin(WEEK, [9, 10, 11]), 0, [0, 0, -np.inf])), **LONG)
    with pytest.warns(nds.DemandWarning, match=r"hardly sold.*c \(in 30 rows\)"):
        fit = nds.fit(nds.Rational(1, 1), data, state="none", fixed_effects=False, shrinkage=10, smoothing=0, seeds=1)
    found = quietly(aggregate, fit, data)
    assert found["c"].isna().all() and found.loc["c"].isna().all()
    assert_allclose(np.diag(found)[:2], -2, atol=0.1)


def test_five_rows_are_too_few(clean):
    fit, data = clean
    assert "rows" in quietly(fit.diagnostics, data.take(np.arange(5))).query("~passed")["check"].tolist()


def test_instruments_that_are_the_price_are_refused_and_weak_ones_give_no_estimate():
    one_list = shop(log_prices()[:1] + 0.02 * log_prices(2))
    with pytest.raises(nds.InputError, match="price itself"):
        nds.fit("laaids", nds.read(one_list, **LONG, instruments="hausman"))
    data = nds.read(shop(), **LONG, instruments="hausman")
    with pytest.warns(nds.DemandWarning, match="instruments are weak"):
        fit = nds.fit("laaids", data)
        figures = aggregate(fit, data), fit.coefficients()["estimate"], fit.sales(data, "a:+5%")
    assert all(each.isna().all(axis=None) for each in figures)
    with pytest.raises(nds.InputError, match=r"No price can be advised.*weak"):
        fit.price(data, margin="50%")


def test_a_doubtful_category_withholds_what_rests_on_it(clean):
    fit, data = clean
    assert np.isnan(sales.category_elasticities(fit, data)).tolist() == [
        False,
        True,
    ]  # the shares have no long run either
    fit = dataclasses.replace(fit, quantities=fit.quantities._replace(why_withheld="It is unknown."))
    with pytest.warns(nds.DemandWarning, match="It is unknown"):
        assert fit.elasticities(data, spending="free").marshallian.isna().all(axis=None)
    assert aggregate(fit, data).notna().all(axis=None)
    with pytest.raises(nds.InputError, match=r"It is unknown.*category_elasticity"):
        fit.price(data, margin="50%")


def plan(weeks):
    return shop(np.zeros(SHAPE)).query("week < @weeks.size").assign(week=lambda table: weeks[table["week"]])


def test_memory_fades_with_time_across_a_gap():
    logs = log_prices() + log_prices(3)[..., :1]
    logs[:, -1] = -0.25
    table = shop(logs, dip=1.0)
    fit = nds.fit("laaids", nds.read(table, **LONG), state="habit", stock="log_quantity", delta=0.5)
    soon, late = (fit.read(plan(np.array([week])).drop(columns="units")) for week in (40, 70))
    assert fit.sales(soon).sum(axis=1).mean() < 420
    assert fit.sales(late).sum(axis=1).mean() == pytest.approx(500, rel=0.04)
    assert_allclose(rows_of(fit, late).context.history, fit.usual.past, atol=1e-6)
    whole = fit.read(pd.concat([table, plan(np.array([70])).assign(units=np.nan)]))
    assert_allclose(fit.sales(whole).xs(70, level="week"), fit.sales(late), rtol=1e-9)


@pytest.mark.parametrize("step", ["D", "B", "28D", "MS"])
def test_another_step_of_time_is_refused(step):
    weeks = pd.date_range("2024-01-01", periods=40, freq="7D")
    fit = nds.fit("laaids", nds.read(shop().assign(week=lambda table: weeks[table["week"]]), **LONG))
    later = plan(pd.date_range("2024-11-01", periods=4, freq=step))
    with pytest.raises(nds.InputError, match="fitted to rows 7 days apart"):
        fit.read(later)
    with pytest.raises(nds.InputError, match="fitted to rows 7 days apart"):
        fit.predict(nds.read(later, **LONG))


def test_a_year_of_codes_does_not_run_into_the_next():
    fit = nds.fit("laaids", nds.read(shop().eval("week = week + 202313"), **LONG))
    with pytest.raises(nds.InputError, match="jump at the year's end"):
        fit.read(plan(np.array([202401])))


def test_far_inputs_are_named_and_missing_weights_refused(tmp_path, monkeypatch, capsys):
    table = shop().assign(deal=np.arange(1200) % 7 == 0, size=2.0)
    nds.save(nds.fit("laaids", nds.read(table, **LONG, features="deal", weight="size")), tmp_path / "fit.nds")
    table.drop(columns="size").assign(deal=100).to_csv(tmp_path / "new.csv")
    monkeypatch.setattr(machine, "configure", lambda flags: None)
    given = ["predict", f"--fit={tmp_path / 'fit.nds'}", f"--data={tmp_path / 'new.csv'}", f"--out={tmp_path / 'out'}"]
    with pytest.raises(SystemExit, match=r"weights size.*--unweighted"):
        main(given)
    main([*given, "--unweighted"])
    assert "deal (seen from 0 to 1)" in capsys.readouterr().err


@pytest.mark.parametrize("none", [None, "none"])
@pytest.mark.slow
def test_choices_have_the_elasticities_and_the_welfare_of_a_logit(none):
    rng, names = np.random.default_rng(0), np.array(["a", "b", "c", "none"])
    prices = np.array([1, 2, 4]) * rng.lognormal(0, 0.15, (20_000, 3))

    def appeals(prices):
        return np.column_stack([(prices / [1, 2, 4]) ** -2, np.full(len(prices), 2.0 * bool(none))])

    def chances(prices):
        return appeals(prices) / appeals(prices).sum(axis=1, keepdims=True)

    picks = (chances(prices).cumsum(axis=1) < rng.random((len(prices), 1))).sum(axis=1)
    table = pd.DataFrame(prices, columns=["p_a", "p_b", "p_c"]).assign(pick=names[picks])
    data = nds.read(table, prices="p_a,p_b,p_c", choice="pick", no_purchase=none)
    fit, true = nds.fit("laaids", data), chances(prices)[:, :3]
    found = fit.elasticities(data, at="aggregate")
    assert_allclose(np.diag(found.marshallian)[:3], -2 * (1 - (true**2).sum(axis=0) / true.sum(axis=0)), atol=0.2)
    assert found.expenditure.isna().all()
    assert fit.diversion(data).loc["a"].sum() == pytest.approx(1)  # whoever leaves makes another choice
    loss = np.mean(chances(prices * [1, 1, 1.05])[:, 2] * 0.1 * prices[:, 2])  # the area under demand, by its midpoint
    assert fit.welfare(data, "c:+10%", at="average")["cv"].item() == pytest.approx(loss, rel=0.05)


def test_a_forecast_of_units_of_unequal_lengths_is_each_ones_own():
    data = nds.read(shop(), **LONG)
    fit = nds.fit("laaids", data, state="habit", stock="log_quantity", delta=0.5)
    ragged = data.take((data.unit == 0) | (data.period < 4))
    assert_allclose(fit.forecast(ragged), fit.forecast(data).loc[ragged.index], rtol=1e-9)
