import flax.linen as nn
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.clusters import groupings
from nds_jax.estimators import bootstrap
from nds_jax.estimators.replications import Replications, bootstrap_errors
from nds_jax.questions import confidence_intervals


@pytest.mark.parametrize(("by_unit", "by_period"), [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_two_way_error_of_a_mean_is_right_whichever_way_rows_move_together(by_unit, by_period):
    data, rng = nds.sample("ces", rows=30 * 60, units=30).data, np.random.default_rng(0)
    clusters = groupings(data, None)
    ids, which = list(clusters.values()), np.arange(90) % 3
    replications = Replications({}, which, tuple(clusters), tuple(each.max() + 1 for each in ids), 0)
    values = rng.normal(size=(len(data), 300)) + by_unit * rng.normal(size=(30, 300))[data.unit]
    values += by_period * rng.normal(size=(60, 300))[data.period]
    draws = (np.average(values, 0, rng.exponential(size=ids[at].max() + 1)[ids[at]]) for at in which)
    found = bootstrap_errors(replications, values.mean(axis=0), draws)
    assert_allclose(found.se.mean(), (1 / 1800 + by_unit / 30 + by_period / 60) ** 0.5, rtol=0.2)


@pytest.mark.parametrize(("is_less_shrunk", "expected"), [(False, 3), (True, 5)])
def test_resamples_with_less_shrinkage_add_their_distance_from_the_estimate(is_less_shrunk, expected):
    replications = Replications({}, np.zeros(3, int), ("row",), (10**9,), 0, is_less_shrunk)
    assert_allclose(bootstrap_errors(replications, np.array([6.0]), np.array([[7.0], [10.0], [13.0]])).se, expected)


def test_an_interval_allows_for_the_bias_of_a_strong_prior():
    data, model = nds.sample("ces", rows=100, noise=0.1).data, nds.FlaxModel(nn.Dense(3))
    given = {"state": "none", "smoothing": 0, "penalties": False, "seeds": 1}
    free, shrunk = (nds.fit(model, data, shrinkage=pull, bootstrap=12, **given) for pull in (1e-3, 3e3))
    target, found = (fit.interval(lambda fit: np.diag(fit.elasticities(data).marshallian)) for fit in (free, shrunk))
    assert np.all(found.estimate - target.estimate > 5 * (target.upper - target.estimate))
    assert np.all(found.lower < target.estimate)


def test_linearised_resamples_give_the_intervals_of_full_refits(monkeypatch, optimised):
    data = nds.sample("ces", rows=600, units=6, noise=0.1).data
    given = {"state": "none", "fixed_effects": True, "shrinkage": 10, "unit_shrinkage": 30, "smoothing": 5e5}

    def widths(most_refitted):
        monkeypatch.setattr(bootstrap, "_MOST_REFITTED_WORK", most_refitted)
        fit = nds.fit(nds.Rational(2, 4), data, seeds=1, bootstrap=20, resample="row", **given)
        found = fit.interval(lambda fit: (np.diag(fit.elasticities(data).marshallian), fit.predict(data).to_numpy()))
        own, predictions = (upper - lower for upper, lower in zip(found.upper, found.lower, strict=True))
        return fit.replications.step, [*own, np.median(predictions)]

    (reach, linear), (whole, refitted) = widths(0), widths(np.inf)
    assert reach < whole == 1
    assert_allclose(linear, refitted, rtol=0.2)


@pytest.fixture(scope="module")
def linearised():
    data = nds.sample("ces", rows=100, noise=0.1).data
    given = {"state": "none", "smoothing": 0, "shrinkage": 10, "penalties": False, "seeds": 1, "bootstrap": 30}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bootstrap, "_MOST_REFITTED_WORK", 0)
        return nds.fit(nds.Neural(()), data, **given), data


def test_a_rounded_or_counted_answer_gets_the_interval_of_a_smooth_one(linearised):
    fit, data = linearised

    def own(fit):
        return np.diag(fit.elasticities(data).marshallian)

    def first_share(fit):
        return fit.predict(data).iloc[:, 0]

    smooth, rounded = fit.interval(own), fit.interval(lambda fit: (own(fit).round(3), 7.0))
    assert_allclose(rounded.upper[0] - rounded.lower[0], smooth.upper - smooth.lower, rtol=0.1)
    assert rounded.lower[1] == rounded.upper[1] == 7

    # The part of the rows above a threshold, beside the same with the step blurred over a few rows.
    middle, blur = first_share(fit).median(), first_share(fit).std() / 20
    counted = fit.interval(lambda fit: (first_share(fit) > middle).mean())
    blurred = fit.interval(lambda fit: (1 + np.tanh((first_share(fit) - middle) / blur)).mean() / 2)
    assert counted.upper - counted.lower == pytest.approx(blurred.upper - blurred.lower, rel=0.5)


def test_an_answer_that_one_resample_does_not_move_is_still_smooth(linearised, monkeypatch):
    fit, data = linearised
    refits = confidence_intervals.Refits(fit)
    centre, first = (next(refits.each(stretch, 1)).predict(data).to_numpy()[:2, 0] for stretch in (0, 1))
    across = (first - centre)[::-1] * [1, -1] / np.abs(first - centre).max()
    monkeypatch.delattr(confidence_intervals.Refits, "extrapolated")
    found = fit.interval(lambda fit: fit.predict(data).to_numpy()[:2, 0] @ across)
    assert found.lower < found.estimate < found.upper


def test_a_scheme_that_the_data_cannot_serve_is_refused():
    data = nds.sample("ces", rows=30).data
    assert list(groupings(data, None)) == ["time"]
    with pytest.raises(nds.InputError, match="`unit`"):
        groupings(data, "unit")
