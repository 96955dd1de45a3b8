import dataclasses

import flax.linen as nn
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.clusters import groupings
from nds_jax.estimators.replications import Replications, errors_of_refits
from nds_jax.questions.confidence_intervals import sampling_error
from nds_jax.stats.groups import group_totals


def own_prices(data):
    return lambda fit: np.diag(fit.elasticities(data).marshallian)


def widths(found):
    return found.upper - found.lower


@pytest.mark.parametrize(("by_unit", "by_period"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_two_way_error_of_a_mean_is_right_whichever_way_rows_move_together(by_unit, by_period):
    data, rng = nds.sample("ces", rows=30 * 60, units=30).data, np.random.default_rng(0)
    clusters = groupings(data, None)
    ids, which = list(clusters.values()), np.arange(90) % 3
    replications = Replications({}, which, tuple(clusters), tuple(each.max() + 1 for each in ids), 0)
    values = rng.normal(size=(len(data), 300)) + by_unit * rng.normal(size=(30, 300))[data.unit]
    values += by_period * rng.normal(size=(60, 300))[data.period]
    draws = (np.average(values, 0, rng.exponential(size=ids[at].max() + 1)[ids[at]]) for at in which)
    found = errors_of_refits(replications, (draw - values.mean(axis=0) for draw in draws), 300)
    assert_allclose(found.se.mean(), (1 / 1800 + by_unit / 30 + by_period / 60) ** 0.5, rtol=0.2)


@pytest.mark.parametrize(("is_less_shrunk", "expected"), [(False, 3), (True, 5)])
def test_older_refits_with_less_shrinkage_add_their_distance_from_the_estimate(is_less_shrunk, expected):
    refits = Replications({"x": np.array([7.0, 10, 13])}, np.zeros(3, int), ("row",), (10**9,))
    fit = nds.fit("cobb_douglas", nds.sample("ces", rows=30).data)
    fit = dataclasses.replace(fit, replications=refits._replace(is_less_shrunk=is_less_shrunk))
    assert_allclose(sampling_error(lambda fit: fit.params["x"], np.array([6.0]), fit).se, expected)


def test_constant_shares_get_liang_and_zegers_error_of_a_mean():
    data = nds.sample("ces", rows=120, units=12, noise=0.1).data
    fit = nds.fit("cobb_douglas", data, bootstrap=20, resample="unit")
    totals = group_totals(data.shares - data.shares.mean(axis=0), data.unit) / len(data)
    found = fit.interval(lambda fit: fit.predict(data).to_numpy()[0])
    assert_allclose(widths(found), 2 * 2.200985 * np.sqrt(12 / 11 * np.sum(totals**2, axis=0)), rtol=1e-4)


def test_an_interval_allows_for_the_bias_of_a_strong_prior():
    data, model = nds.sample("ces", rows=100, noise=0.1).data, nds.FlaxModel(nn.Dense(3))
    given = {"state": "none", "smoothing": 0, "penalties": False, "bootstrap": 40}
    free, shrunk = (nds.fit(model, data, shrinkage=pull, **given).interval(own_prices(data)) for pull in (1e-3, 30))
    assert np.all(shrunk.estimate > free.estimate)
    assert np.all(shrunk.lower < free.estimate)


@pytest.mark.parametrize(
    ("model", "dgp", "given"),
    [
        ("quaids", "ces", {}),
        ("laaids", "endogenous_ces", {"first_stage": "logs"}),
        (nds.Rational(2, 4), "endogenous_ces", {"first_stage": "logs", "state": "none", "fixed_effects": False}),
    ],
    ids=["nonlinear", "first stage", "network"],
)
@pytest.mark.filterwarnings("ignore:With spending free")  # these consumers' budgets are fixed
@pytest.mark.slow
def test_the_formula_gives_the_intervals_of_full_refits(model, dgp, given, optimised):
    data = nds.sample(dgp, rows=400, units=40, noise=0.1, seed=1).data
    formula, refits = (nds.fit(model, data, bootstrap=60, resample="unit", refit=how, **given) for how in (False, True))
    assert (formula.replications.are_directions, refits.replications.are_directions) == (True, False)
    assert_allclose(*(widths(fit.interval(own_prices(data))) for fit in (formula, refits)), rtol=0.35)


def test_delta_is_estimated_with_an_interval_that_no_seed_decides(optimised):
    data = nds.sample("habit", rows=400, noise=0.03).data
    fits = [nds.fit(nds.Rational(2, 4), data, stock="quantity", bootstrap=30, seed=seed) for seed in (0, 1)]
    first, second = (fit.interval(lambda fit: fit.settings.delta) for fit in fits)
    assert first.lower < 0.7 < first.upper < first.lower + 0.1
    assert widths(second) == pytest.approx(widths(first), rel=0.25)
    assert fits[0].estimates.set_index("choosing").loc["δ", "estimate"] == first.estimate


def test_a_rounded_or_counted_answer_gets_an_interval_only_from_refits():
    data = nds.sample("ces", rows=100, noise=0.1).data

    def question(fit):
        return own_prices(data)(fit), own_prices(data)(fit).round(2), 7.0

    formula, refits = (nds.fit("laaids", data, bootstrap=30, refit=how) for how in (False, True))
    with pytest.warns(nds.DemandWarning, match="3 values have no interval.*refit=True"):
        smooth, rounded, constant = formula.interval(question).lower
    assert np.isfinite(smooth).all()
    assert np.isnan(rounded).all()
    assert constant == 7
    assert_allclose(*refits.interval(question).lower[:2], atol=0.02)


def test_what_one_cluster_alone_determines_gets_no_interval():
    data = nds.sample("ces", rows=120, units=12, noise=0.1).data
    data = dataclasses.replace(data, covariates=1.0 * (data.unit == 0)[:, None], covariate_names=("first",))
    fit = nds.fit("laaids", data, bootstrap=20, resample="unit")
    with pytest.warns(nds.DemandWarning, match="miss the error in a unit's own effect"):
        found = fit.interval(lambda fit: [fit.predict(data)["fuel"][data.unit == at].mean() for at in (0, 1)])
    assert np.isnan(found.lower[0])
    assert found.lower[1] < found.estimate[1] - 1e-3


def test_under_five_clusters_there_is_no_interval_and_the_reason_is_given():
    data = nds.sample("ces", rows=80, units=4, noise=0.1).data
    with pytest.warns(nds.DemandWarning, match="no intervals: the data have 4 units"):
        fit = nds.fit("laaids", data, bootstrap=20, resample="unit")
    with pytest.raises(nds.InputError, match="the data have 4 units"):
        fit.interval(own_prices(data))
    assert nds.fit("laaids", data, bootstrap=20).replications.groupings == ("time",)


def test_a_hessian_that_cannot_be_inverted_gives_no_interval_and_says_so(monkeypatch):
    def singular(_):
        raise np.linalg.LinAlgError

    data = nds.sample("ces", rows=100, noise=0.1).data
    monkeypatch.setattr("nds_jax.fitting._quantities", lambda *_: None)
    monkeypatch.setattr("nds_jax.training.normal_equations.scaled_inverse", singular)
    with pytest.warns(nds.DemandWarning, match="the Hessian cannot be inverted"):
        fit = nds.fit(nds.FlaxModel(nn.Dense(3)), data, state="none", smoothing=0, shrinkage=1, bootstrap=20)
    assert fit.replications is None


def test_a_scheme_that_the_data_cannot_serve_is_refused():
    data = nds.sample("ces", rows=30).data
    assert list(groupings(data, None)) == ["time"]
    with pytest.raises(nds.InputError, match="`unit`"):
        groupings(data, "unit")
