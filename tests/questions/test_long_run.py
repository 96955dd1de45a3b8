"""A fit's dynamics follow past prices alone, whatever its own stock has learnt from lasting tastes."""

import dataclasses
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import nds_jax as nds
from experiments.designs.chains import CHAINS

NAMES = ("tastes", "habit", "stockpiling")
SETTINGS = {"state": "habit", "stock": "log_share", "recent": False, "shrinkage": 100, "fixed_effects": False}


@pytest.fixture(scope="module")
def fits():
    panels = [CHAINS[name].draw(0).data for name in NAMES]
    found = nds.fit_many(nds.Rational(2, 4), panels, seeds=1, bootstrap=12, **SETTINGS)
    return dict(zip(NAMES, zip(found, panels, strict=True), strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_the_long_run_is_the_consumers_and_the_short_run_is_the_headline(fits, name):
    (fit, data), chain = fits[name], CHAINS[name]
    found = fit.dynamics(data)
    assert fit.habit_test(data).verdict == chain.verdict
    assert_allclose(np.diag(found.long_run), chain.own_elasticities(data, long_run=True), rtol=0.1)
    assert_allclose(found.short_run, fit.elasticities(data, at="aggregate").marshallian, atol=1e-9)
    assert_allclose(found.long_run.T @ found.steady_state, -found.steady_state, atol=1e-6)  # Cournot's aggregation
    assert_allclose(found.half_life, chain.half_life if chain.strength else np.nan, rtol=0.35)


@pytest.mark.parametrize("name", NAMES)
def test_the_response_to_a_small_change_runs_from_the_short_run_to_the_long(fits, name):
    fit, data = fits[name]
    found, good = fit.dynamics(data), data.goods[0]
    slopes = np.log(fit.response(data, {good: 1e-4}, periods=80) / found.steady_state) / 1e-4 - [1, 0, 0]
    assert_allclose(slopes.iloc[[1, -1]], [found.short_run[good], found.long_run[good]], atol=2e-3)


def test_sales_dip_after_a_promotion_that_people_stocked_up_on(fits):
    fit, data = fits["stockpiling"]
    path = fit.response(data, {data.goods[0]: -0.2}, periods=4, duration=2).iloc[:, 0]
    assert path[3] < path[4] < path[0] < path[2] < path[1]


def test_delta_is_estimated_again_in_each_resample_and_saved(fits, tmp_path):
    fit, data = fits["habit"]
    nds.save(fit, tmp_path / "fit.nds")

    def bounds(fit):
        return fit.interval(lambda fit: np.array([fit.habit_test(data).delta, fit.dynamics(data).half_life]))

    found, test = bounds(fit), fit.habit_test(data)
    assert 0.5 < (found.upper[0] - found.lower[0]) / np.ptp(test.delta_interval) < 2
    assert found.lower[1] < CHAINS["habit"].half_life < found.upper[1]
    later = nds.load(tmp_path / "fit.nds")
    assert_allclose(bounds(later), found)
    assert later.habit_test(data) == test


def test_a_share_near_zero_does_not_swamp_its_units_stock():
    data = CHAINS["habit"].draw(0).data
    fit = nds.fit("laaids", data, state="habit", stock="log_share", delta=0.3)

    def dearer(log_factor):
        prices = data.prices.copy()
        prices[5, 0] *= np.exp(log_factor)
        return dataclasses.replace(data, prices=prices)

    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):
        found = fit.dynamics(dearer(brentq(lambda step: fit.predict(dearer(step)).iloc[5, 0] - 1e-5, 0, 3)))
    assert_allclose(found.long_run, fit.dynamics(data).long_run, atol=0.02)
    assert found.half_life == fit.habit_test(data).half_life  # whatever δ predictions use


def test_other_data_get_their_own_test(fits):
    assert fits["habit"][0].habit_test(fits["stockpiling"][1]).verdict == "stockpiling"


def test_a_doubtful_long_run_is_withheld_with_its_reason(fits):
    fit, data = fits["habit"]
    fit = dataclasses.replace(fit, carryover=dataclasses.replace(fit.carryover, why_withheld="For this reason."))
    with pytest.warns(nds.DemandWarning, match="withheld. For this reason"):
        found, path = fit.dynamics(data), fit.response(data, {data.goods[0]: 0.1})
        bounds = fit.interval(lambda fit: fit.dynamics(data).long_run)
    assert np.isnan(bounds).all()
    assert not found.stable
    assert found.long_run.isna().all(axis=None)
    assert found.short_run.notna().all(axis=None)
    assert path.notna().all(axis=1).tolist()[:3] == [True, True, False]
