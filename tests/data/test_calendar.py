"""Trends, seasons and time effects, with shares that a log-linear model fits exactly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.calendar import on_offer

COLUMNS = {"good": "good", "price": "price", "revenue": "spent", "unit": "store", "time": "time"}
MONTHS = pd.date_range("2019-01-01", periods=48, freq="MS")


def stores(times, pattern, *, same_prices=False, **options):
    """The taste for the first good follows `pattern`, and so does its price. Its share moves by −0.1 ln(p₁/p₂)."""
    rng, shape = np.random.default_rng(0), (4, len(times), 2)
    logs = rng.normal(0, 0.1, (1, *shape[1:]) if same_prices else shape) + np.zeros(shape)
    logs[..., 0] += 0.1 * pattern
    first = 0.5 + 0.04 * pattern - 0.1 * (logs[..., 0] - logs[..., 1]) + rng.normal(0, 1e-5, shape[:2])
    spent = np.stack([first, 1 - first], axis=2) * rng.uniform(80, 120, (*shape[:2], 1))
    table = pd.MultiIndex.from_product([range(4), times, ["a", "b"]], names=["store", "time", "good"])
    lines = table.to_frame(index=False).assign(price=np.exp(logs).ravel(), spent=spent.ravel())
    return nds.read(lines, **COLUMNS, **options)


def slope(fit, data):
    return (fit.predict(data, shock={"a": 0.01}) - fit.predict(data))["a"].mean() / np.log(1.01)


@pytest.mark.parametrize(
    ("times", "season", "test_from"), [(MONTHS, "year", "2022-01-01"), (range(48), 12, 36)], ids=["dates", "numbers"]
)
def test_a_trend_and_a_season_continue_into_forecasts_and_survive_saving(times, season, test_from, tmp_path):
    data = stores(times, (np.arange(48) % 12 == 11) * 2 + np.arange(48) / 24, test_from=test_from)
    nds.save(nds.fit("laaids", data, trend=True, season=season), tmp_path / "model.nds")
    fit = nds.load(tmp_path / "model.nds")
    assert slope(fit, data) == pytest.approx(-0.1, abs=1e-3)
    assert_allclose(fit.forecast(data), data.shares[data.is_test], atol=1e-4)


def test_time_effects_take_out_any_common_shock():
    data = stores(range(20), np.random.default_rng(1).normal(size=20), test_from=18)
    assert slope(nds.fit("laaids", data), data) > -0.05
    fit = nds.fit("laaids", data, time_effects=True)
    assert slope(fit, data) == pytest.approx(-0.1, abs=1e-3)
    assert_allclose(fit.forecast(data).sum(axis=1), 1)


def test_one_later_month_read_by_itself_is_counted_as_the_fit_counts():
    data = stores(MONTHS, np.arange(48) / 24, test_from="2022-12-01")
    fit = nds.fit("laaids", data, trend=True)
    alone = stores(MONTHS[-1:], np.array([47 / 24]))
    assert alone.layout.time_kind != data.layout.time_kind
    assert_allclose(fit.predict(alone), alone.shares, atol=1e-4)
    with pytest.raises(nds.InputError, match="fitted to dates, but these data have numbered periods"):
        fit.predict(stores([49], 0))
    with pytest.warns(nds.DemandWarning, match="trend is carried further"):
        fit.predict(stores(pd.to_datetime(["2030-01-01"]), 0))


@pytest.mark.parametrize(("days", "season"), [(60, 5), (60, 7), (300, "year")])
def test_a_shop_that_closes_at_weekends_has_a_weekly_season(days, season):
    times = pd.bdate_range("2020-01-01", periods=days)
    data = stores(times, 2.0 * (times.day_of_week == 4))
    assert slope(nds.fit("laaids", data, season=season), data) == pytest.approx(-0.1, abs=1e-3)


def test_a_part_of_the_year_that_was_never_seen_gets_a_warning_and_sane_shares():
    weeks = pd.date_range("2020-01-01", "2021-10-31", freq="W")
    weeks = weeks[weeks.month.isin(range(5, 9)) | (weeks >= "2021-09-01")]
    data = stores(weeks, np.random.default_rng(1).normal(size=len(weeks)), test_from="2021-09-01")
    with pytest.warns(nds.DemandWarning, match="never saw the part of the season"):
        forecast = nds.fit("laaids", data, season="year").forecast(data)
    assert_allclose(forecast, 0.5, atol=0.3)


def test_hausman_instruments_are_refused_beside_time_effects():
    with pytest.raises(nds.InputError, match="Hausman instruments correct nothing"):
        nds.fit("laaids", stores(range(20), 0, instruments="hausman"), time_effects=True)


def test_quaids_adds_the_calendar_to_its_intercepts():
    data = stores(range(24), 2.0 * (np.arange(24) % 4 == 0))
    fit = nds.fit("quaids", data, season=4)
    assert set(fit.coefficients()["parameter"]) == {"alpha", "gamma", "beta", "lambda", "delta"}
    assert slope(fit, data) == pytest.approx(-0.1, abs=1e-3)


@pytest.mark.parametrize(
    ("pattern", "same_prices", "remedy"),
    [
        (np.arange(40) / 13, False, {"trend": True}),
        (3.0 * (np.arange(40) % 12 == 11), False, {"season": 12}),
        (2 * np.sin(np.arange(40) * np.pi / 6), True, {"season": 12}),
    ],
    ids=["drift", "spike", "chain-wide wave"],
)
@pytest.mark.slow
def test_a_pattern_that_passes_for_price_is_fitted(pattern, same_prices, remedy):
    data, ((name, value),) = stores(range(40), pattern, same_prices=same_prices), remedy.items()
    fit = nds.fit("laaids", data)
    assert getattr(fit.settings, name) == value
    assert f"`{name}={value}`" in fit.notes[-1]
    assert fit.diagnostics(data)["passed"].all()
    assert slope(fit, data) == pytest.approx(-0.1, abs=1e-3)


def test_dates_offer_what_they_are_long_enough_for():
    offers = [on_offer(stores(times, 0), None) for times in (MONTHS, MONTHS[:12], MONTHS[:6], range(48))]
    assert offers == [(True, "year"), (True, 0), (False, 0), (False, 0)]
    assert on_offer(stores(pd.date_range("2020", periods=60), 0), None) == (True, 7)


def test_selection_keeps_a_season_that_it_was_not_told_of():
    data = stores(MONTHS, np.cos(np.arange(48) * np.pi / 6))
    given = {"state": "none", "fixed_effects": False, "shrinkage": 10, "smoothing": 0, "seeds": 1}
    fit = nds.fit(nds.Rational(1, 1), data, **given)
    assert fit.settings.season == "year"
    assert slope(fit, data) == pytest.approx(-0.1, abs=5e-3)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (range(20), {"time_effects": True}, "absorb the price of a, b, which moves alike in all units"),
        (range(20), {"season": "year"}, "needs dates"),
        (range(20), {"season": 52}, "past one whole cycle"),
        ([202101 + at // 53 * 100 + at % 53 for at in range(60)], {"season": 12}, "jump at each year's end"),
        (range(20), {"season": 1}, "2 or more"),
        (range(20), {"season": 4, "time_effects": True}, "Leave out `season`"),
        (pd.date_range("2000", periods=9, freq="YS"), {"season": "year"}, "two periods or more in a year"),
    ],
)
def test_what_the_data_cannot_support_is_refused(times, options, message):
    with pytest.raises(nds.InputError, match=message):
        nds.fit("laaids", stores(times, 0, same_prices=True), **options)
