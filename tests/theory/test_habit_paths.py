import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.datasets import consumers

HABIT, OLD, NEW, MONEY = consumers.Habit(), np.array([2.0, 3.0, 4.0]), np.array([2.2, 3.9, 4.0]), 1600.0
STOCK = np.array([250.0, 180.0, 60.0])


def stocks_by_hand(prices, delta):
    stocks = [STOCK]
    for each in prices[:-1]:
        stocks.append(delta * stocks[-1] + (1 - delta) * HABIT(each, MONEY, stocks[-1]) * MONEY / each)
    return np.array(stocks)


@pytest.mark.parametrize("delta", [0.0, 0.7, np.array([0.3, 0.6, 0.9])])
def test_welfare_over_time_has_the_closed_form(delta):
    sigma, stocks = 1 / (1 - HABIT.tastes.rho), stocks_by_hand([NEW] * 12, delta)
    weights = np.array(HABIT.tastes.alpha) ** sigma
    index = (weights @ NEW ** (1 - sigma) / (weights @ OLD ** (1 - sigma))) ** (1 / (1 - sigma))
    expected = HABIT.theta * stocks @ (NEW - OLD) + (MONEY - HABIT.theta * stocks @ OLD) * (index - 1)
    assert_allclose(nds.habit_welfare(HABIT, OLD, NEW, MONEY, STOCK, delta), expected, rtol=0, atol=1e-8)


def test_a_path_follows_any_prices_and_has_a_slope_in_delta():
    prices = np.random.default_rng(0).uniform(2, 4, (9, 3))
    assert_allclose(nds.habit_path(HABIT, prices, MONEY, STOCK, 0.6).stocks, stocks_by_hand(prices, 0.6))
    slope = jax.jit(jax.grad(lambda delta: nds.habit_path(HABIT, prices, MONEY, STOCK, delta).stocks[-1, 0]))(0.6)
    up, down = (stocks_by_hand(prices, 0.6 + step)[-1, 0] for step in (1e-6, -1e-6))
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("strength", [-0.4, 0.5])
def test_the_long_run_of_a_stock_of_log_shares_has_the_closed_form(strength):
    consumer = consumers.Stockpiling(strength=strength)
    found = nds.long_run_elasticities(consumer, OLD, MONEY, np.zeros(3), 0.9, signal=consumer.signal)
    shares = consumer.tastes(OLD, MONEY) ** (1 / (1 - strength))
    assert_allclose(found.marshallian, -(np.eye(3) - shares / shares.sum()) / (1 - strength) - np.eye(3), atol=1e-10)


def test_the_papers_consumer_loses_its_commitment_in_the_long_run():
    found = nds.long_run_elasticities(HABIT, OLD, MONEY, STOCK, 0.7)
    assert_allclose(found.marshallian, nds.elasticities(HABIT.tastes, OLD, MONEY).marshallian, atol=1e-10)


def test_a_path_that_never_settles_says_so():
    consumer = consumers.Stockpiling(strength=-1.5)

    def long_run(delta):
        return nds.long_run_elasticities(consumer, OLD, MONEY, np.zeros(3), delta, signal=consumer.signal).marshallian

    with pytest.raises(nds.InputError, match="never settles"):
        long_run(0.2)
    assert np.isnan(jax.vmap(long_run)(jnp.array([0.2, 0.7]))).all(axis=(1, 2)).tolist() == [True, False]


@pytest.mark.parametrize("delta", [1.0, -0.1, 1.02, np.nan])
def test_a_decay_out_of_range_is_refused_or_nan(delta):
    data = nds.sample("habit", rows=20).data
    for function in (
        lambda delta: nds.habit_welfare(HABIT, OLD, NEW, MONEY, STOCK, delta, periods=2),
        lambda delta: nds.to_batch(data, delta=delta).context.history[1:],
    ):
        with pytest.raises(nds.InputError, match="at least 0 and below 1"):
            function(delta)
        assert np.isnan(jax.jit(function)(delta)).all()
