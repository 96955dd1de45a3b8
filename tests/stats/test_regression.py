"""Against statsmodels, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_cluster_2groups

from nds_jax.stats.least_squares import absorb, least_squares, residualise
from nds_jax.stats.standard_errors import clustered_errors, clustered_mean, clusters_of
from nds_jax.stats.weak_instruments import conditional_f

RNG = np.random.default_rng(0)
N = 400
STORE, WEEK, WEIGHT = RNG.integers(20, size=N), RNG.integers(15, size=N), RNG.uniform(0.5, 2, N)
INSTRUMENTS = RNG.normal(size=(N, 3)) + RNG.normal(size=(20, 3))[STORE] + RNG.normal(size=(15, 3))[WEEK]
SHOCK = RNG.normal(size=N) + RNG.normal(size=20)[STORE] + RNG.normal(size=15)[WEEK]
X = INSTRUMENTS @ RNG.normal(size=(3, 2)) + SHOCK[:, None] + RNG.normal(size=(N, 2))
Y = X @ [1.0, -2.0] + SHOCK


def with_dummies(columns, *groups):
    return np.hstack(
        [columns, np.ones((len(columns), 1)), *(pd.get_dummies(each, drop_first=True, dtype=float) for each in groups)]
    )


@pytest.mark.parametrize("effects", [[STORE], [STORE, WEEK]], ids=["one-way", "two-way"])
def test_absorbed_effects_equal_dummies(effects):
    expected = sm.WLS(Y, with_dummies(X, *effects), WEIGHT).fit()
    found = least_squares(Y, X, WEIGHT, effects=effects)
    assert_allclose(found.coefficients, expected.params[:2], rtol=1e-9)
    assert_allclose(found.residuals, expected.resid, atol=1e-8)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-8), (np.float32, 1e-2)])
def test_two_way_effects_equal_dummies_where_stores_come_and_go(dtype, error):
    rng = np.random.default_rng(1)
    store = np.repeat(np.arange(100), 8)
    week, weight = store + np.tile(np.arange(8), 100), rng.uniform(0.5, 2, 800) * (np.arange(800) % 50 != 3)
    price = 0.02 * week + 0.1 * rng.normal(size=800)
    sales = -2 * price + 0.1 * week + 0.1 * rng.normal(size=800)
    expected = sm.WLS(
        sales[weight > 0], with_dummies(price[:, None], store, week)[weight > 0], weight[weight > 0]
    ).fit()
    found = least_squares(sales.astype(dtype), price[:, None].astype(dtype), weight, effects=[store, week])
    assert found.coefficients[0] == pytest.approx(expected.params[0], abs=error)
    assert not absorb(np.column_stack([week, week + store, 0 * week]).astype(float), weight, store, week).any()


def test_two_stage_least_squares_and_its_variance():
    expected = IV2SLS(Y, with_dummies(X, STORE), with_dummies(INSTRUMENTS, STORE)).fit()
    found = least_squares(Y, X, instruments=INSTRUMENTS, effects=[STORE])
    assert_allclose(found.coefficients, expected.params[:2], rtol=1e-9)
    assert_allclose(found.residuals, expected.resid, atol=1e-8)
    assert_allclose(found.bread, expected.normalized_cov_params[:2, :2], rtol=1e-8)


def test_traced_callers_get_the_same_and_can_differentiate():
    def slope(weight):
        return least_squares(Y, X, weight, instruments=INSTRUMENTS, effects=[STORE], count=20).coefficients[0]

    value, gradient = jax.jit(jax.value_and_grad(slope))(jnp.asarray(WEIGHT))
    step = 1e-5 * (np.arange(N) == 3)
    assert value == pytest.approx(slope(WEIGHT), rel=1e-10)
    assert gradient[3] == pytest.approx((slope(WEIGHT + step) - slope(WEIGHT - step)) / 2e-5, rel=1e-5)


def test_collinear_constant_and_tiny_columns():
    columns = np.column_stack([X[:, 0], 2 * X[:, 0], STORE * 0.1, 1e-9 * X[:, 1]])
    found, plain = least_squares(Y, columns, effects=[STORE]), least_squares(Y, X, effects=[STORE])
    assert (found.is_identified.tolist(), found.rank) == ([False, False, False, True], 2)
    assert_allclose(found.residuals, plain.residuals, atol=1e-9)
    assert not absorb(columns, WEIGHT, STORE)[:, 2].any()
    assert not residualise(columns[:, :2], X, WEIGHT).any()


def test_rows_of_no_weight_teach_nothing_and_get_errors_of_prediction():
    weight = 1.0 * (np.arange(N) < 300)
    outcome = np.where(weight > 0, 0, 5.0)
    assert_allclose(least_squares(outcome, X, weight, effects=[STORE]).residuals, outcome)


def test_clustered_errors_one_way_and_two_way():
    design = with_dummies(X)
    expected, influence = sm.OLS(Y, design).fit(), least_squares(Y, design).influence
    small_sample = (N - 1) / (N - 3)  # statsmodels and Stata add this factor to G/(G − 1)
    one_way = clustered_errors(influence, clusters_of(store=STORE))
    assert_allclose(one_way.se**2 * small_sample, np.diag(cov_cluster(expected, STORE)), rtol=1e-9)
    assert (one_way.degrees_of_freedom == 19).all()
    both, by_store, by_week = map(np.diag, cov_cluster_2groups(expected, STORE, WEEK))
    two_way = clustered_errors(influence, clusters_of(store=STORE, week=WEEK))
    assert_allclose(two_way.se**2 * small_sample, np.max([both, by_store, by_week], axis=0), rtol=1e-9)
    assert (both > np.maximum(by_store, by_week)).any()


def test_a_mean_is_clustered_over_the_rows_that_have_weight():
    weight, kept = WEIGHT * (STORE < 12), STORE < 12
    expected = sm.WLS(SHOCK[kept], np.ones(kept.sum()), weight[kept]).fit(
        cov_type="cluster", cov_kwds={"groups": STORE[kept]}
    )
    assert_allclose(clustered_mean(SHOCK, weight, clusters_of(store=STORE)), [expected.params[0], expected.bse[0]])


def test_with_one_target_and_one_instrument_the_f_is_the_clustered_t_squared():
    expected = sm.OLS(X[:, 0], INSTRUMENTS[:, :1]).fit(cov_type="cluster", cov_kwds={"groups": STORE})
    found = conditional_f(X[:, 0], X[:, :0], INSTRUMENTS[:, :1], np.ones(N), clusters_of(store=STORE))
    assert found == pytest.approx(expected.tvalues[0] ** 2)


def test_instruments_that_move_two_targets_alike_are_weak_for_each():
    rng, rows = np.random.default_rng(1), clusters_of(row=np.arange(N))
    alike = INSTRUMENTS.sum(axis=1, keepdims=True) + rng.normal(size=(N, 2))
    apart = INSTRUMENTS[:, :2] + rng.normal(size=(N, 2))
    weak, strong = (conditional_f(each[:, 0], each[:, 1:], INSTRUMENTS, WEIGHT, rows) for each in (alike, apart))
    assert weak < 5 < 100 < strong
    assert conditional_f(apart[:, 0], apart[:, 1:], INSTRUMENTS[:, :1], WEIGHT, rows) == 0
