import dataclasses
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.estimators.requests import to_settings
from nds_jax.estimators.shares import selection
from nds_jax.estimators.shares.selection import Search, starting_point

SMALL = nds.Rational(2, 4)


def shoppers(appeal):
    """Six stores over 50 weeks. `appeal` gives log tastes from the log prices and promotions, shape (6, 50, 3)."""
    rng = np.random.default_rng(0)
    log_price, deal = rng.normal(0, 0.2, (6, 50, 3)), rng.integers(2, size=(6, 50, 3))
    spending = np.exp(appeal(log_price, deal) - log_price)
    table = pd.MultiIndex.from_product([range(6), range(50), list("abc")], names=["store", "week", "good"]).to_frame()
    table["price"], table["deal"] = np.exp(log_price).ravel(), deal.ravel()
    table["spent"] = (100 * spending / spending.sum(axis=2, keepdims=True)).ravel()
    columns = {"good": "good", "price": "price", "revenue": "spent", "unit": "store", "time": "week"}
    return nds.read(table.reset_index(drop=True), features="deal", **columns)


def last_weeks_price(log_price, deal):
    """Last week's price matters, and promotions drown its trace in last week's purchases."""
    return 3 * deal + 0.3 * np.roll(log_price, 1, axis=1)


def test_recent_prices_are_found_where_a_stock_alone_does_not_help():
    data = shoppers(last_weeks_price)
    fit = nds.fit(SMALL, data, seeds=1, shrinkage=10, fixed_effects=False)
    assert (fit.settings.state, fit.settings.recent) == ("habit", True)
    assert fit.settings.dropout is None


@pytest.mark.slow
def test_a_stock_that_began_before_the_data_does_not_bias_delta():
    """The example's stores have δ = 0.6 and tastes of their own, and had been selling for 11 weeks."""
    columns = {"good": "drink", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
    fit = nds.fit("rational", nds.read(files("nds_jax") / "example.csv", features="promotion", **columns))
    assert (fit.settings.stock, fit.settings.recent) == ("log_share", False)
    assert fit.settings.delta == pytest.approx(0.6, abs=0.04)
    assert fit.params["weights"]["initial"] == pytest.approx(0.45 / (1 - 0.45), abs=0.2)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_adam_has_no_dropout_unless_it_is_given(monkeypatch):
    monkeypatch.setattr("nds_jax.estimators.shares.solvers._FISHER_WORK", 0)
    data, given = shoppers(lambda _, deal: deal), {"state": "none", "fixed_effects": False, "steps": 400, "seeds": 1}
    plain, forced = (
        nds.fit(SMALL, data, shrinkage=10, smoothing=0, **given, **more) for more in ({}, {"dropout": 0.3})
    )
    assert (plain.settings.dropout, forced.settings.dropout) == (None, 0.3)
    assert plain.metrics.loc["train", "kl"] != forced.metrics.loc["train", "kl"]
    own = [np.diag(each.elasticities(data).marshallian) for each in (plain, forced)]
    assert_allclose(*own, rtol=0.02)


@pytest.mark.parametrize(
    ("model", "rate", "message"),
    [("rational", 1, "below 1"), ("rational", np.nan, "below 1"), ("neural", 0.1, "neural model has no dropout")],
)
def test_a_dropout_that_cannot_be_used_is_refused(model, rate, message):
    with pytest.raises(nds.InputError, match=message):
        nds.fit(model, nds.sample("ces", rows=20).data, dropout=rate)


def test_recent_prices_are_not_tried_once_they_are_ruled_out():
    data = shoppers(last_weeks_price)
    fit = nds.fit(SMALL, data, seeds=1, shrinkage=10, fixed_effects=False, recent=False)
    assert not fit.settings.recent
    assert not fit.choices["recent"].eq(True).any()


def test_single_purchases_start_from_loyalty_and_not_from_unit_effects():
    data = nds.sample("ces", rows=200, units=10).data
    choices = dataclasses.replace(data, shares=np.eye(3)[data.shares.argmax(axis=1)])
    starts = [starting_point(to_settings("rational", {}), each) for each in (data, choices)]
    assert [(start.state, start.fixed_effects) for start in starts] == [("none", True), ("habit", False)]
    candidates = [selection.first_candidate(to_settings("rational", {}), each) for each in (data, choices)]
    assert [each.recent for each in candidates] == [True, False]


@pytest.mark.parametrize(("spread", "precision"), [(0.0, 30), (0.25, 16), (0.5, 4)])
def test_unit_effects_start_from_the_variance_between_units(spread, precision):
    data, rng = nds.sample("ces", rows=4000, units=800).data, np.random.default_rng(0)
    spending = np.exp(rng.normal(0, spread, (800, 3))[data.unit] + rng.normal(0, 0.3, (4000, 3)))
    data = dataclasses.replace(data, shares=spending / spending.sum(axis=1, keepdims=True))
    start = selection.first_candidate(to_settings("rational", {}), data)
    assert start.unit_shrinkage == pytest.approx(precision, rel=0.3)


@pytest.mark.parametrize(("kl", "is_tried"), [(3e-7, True), (1e-2, False)])
def test_the_larger_network_is_tried_only_on_data_with_hardly_any_noise(kl, is_tried):
    data = nds.sample("ces", rows=100).data
    search = Search(to_settings(nds.Rational(), {"state": "none"}), data, lambda _: True)
    search.held[:], search.losses[search.best] = True, np.full(len(data), kl)
    assert bool(selection._sizes(search)) == is_tried


def test_marginal_likelihood_finds_how_far_units_differ_and_takes_away_what_is_not_there():
    rng = np.random.default_rng(1)
    effects, noise = rng.normal(size=(6, 3)), 0.1 * rng.normal(size=(6, 50, 3))
    seen = effects - effects.mean(axis=0) - effects.mean(axis=1, keepdims=True) + effects.mean()

    def unit_effects(spread):
        tastes = spread * effects[:, None] + noise
        fit = nds.fit(SMALL, shoppers(lambda _, deal: deal + tastes), state="none")
        return fit.estimates.set_index("choosing").loc["unit effects"]

    alike, unlike = unit_effects(0.0), unit_effects(0.3)
    assert unlike["estimate"] == pytest.approx(5 * 2 / np.sum((0.3 * seen) ** 2), rel=0.2)  # a precision
    assert unlike["weights"] == pytest.approx(5 * 2, abs=1)  # six stores and three goods, less their means
    assert alike["estimate"] > 100 * unlike["estimate"]
    assert alike["weights"] < 5


def test_a_strength_that_is_given_is_not_estimated():
    data = shoppers(lambda _, deal: deal + 0.1 * np.random.default_rng(1).normal(size=deal.shape))
    fit = nds.fit(SMALL, data, state="none", shrinkage=7, smoothing=1e4)
    assert (fit.settings.shrinkage, fit.settings.smoothing) == (7, 1e4)
    assert set(fit.estimates["choosing"]) == {"unit effects", "unit slopes"}


def test_the_error_behind_the_set_of_delta_follows_the_users_clusters():
    data = nds.sample("habit", rows=600, units=30, noise=0.1).data
    copies = data.take(np.arange(len(data)).reshape(30, 20).repeat(4, axis=0).ravel())
    copies = dataclasses.replace(copies, unit=np.arange(2400) // 20, units=tuple(map(str, range(120))))

    def error(panel, cluster):
        panel = dataclasses.replace(panel, cluster=cluster)
        return nds.profile_delta("laaids", panel, deltas=[0.7], stock="quantity", seeds=1).table["se"][0]

    # Four copies of each unit hold no more than the unit does, once they are known to be one cluster.
    assert error(copies, copies.unit // 4) == pytest.approx(error(data, data.unit), rel=0.15)
    assert error(copies, copies.unit) < 0.65 * error(data, data.unit)
