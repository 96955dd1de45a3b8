import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import nds_jax as nds

APPEAL, COSTS = np.array([2.0, 1.0, 3.0, 2.5]), np.array([1.0, 0.5, 2.0, 1.2])
ALPHA, SIGMA = 1.5, 4.0
EACH, PAIRS, ONE = np.arange(4), np.array([7, 7, 3, 3]), np.zeros(4, int)


def logit(prices, appeal=APPEAL):
    weights = jnp.exp(appeal - ALPHA * prices)
    return weights / (1 + weights.sum())


def ces(prices):
    spending = APPEAL * prices ** (1 - SIGMA)
    return 100 * spending / (0.2 + spending.sum()) / prices


def owners_total(values, owners):
    return (owners[:, None] == owners) @ np.asarray(values)


@jax.jit
def solve_logit(costs, owners, start, appeal=APPEAL):
    return nds.equilibrium_prices(lambda prices: logit(prices, appeal), costs, owners, start)


def test_a_logit_monopolist_adds_one_markup_given_by_lamberts_function():
    markup = (1 + lambertw(np.exp(APPEAL - ALPHA * COSTS - 1).sum()).real) / ALPHA
    assert_allclose(solve_logit(COSTS, ONE, 2 * COSTS).prices, COSTS + markup, rtol=1e-12)


@pytest.mark.parametrize("owners", [EACH, PAIRS, ONE])
def test_logit_and_ces_markups_follow_the_owners_share(owners):
    prices = solve_logit(COSTS, owners, 2 * COSTS).prices
    assert_allclose(prices - COSTS, 1 / (ALPHA * (1 - owners_total(logit(prices), owners))), rtol=1e-12)
    assert_allclose(nds.implied_costs(logit, prices, owners), COSTS, rtol=1e-12)

    prices = jax.jit(nds.equilibrium_prices, static_argnums=0)(ces, COSTS, owners, 2 * COSTS).prices
    share = owners_total(prices * ces(prices) / 100, owners)
    assert_allclose(1 - COSTS / prices, 1 / (SIGMA - (SIGMA - 1) * share), rtol=1e-12)


def test_random_markets_are_solved_from_far_away():
    rng = np.random.default_rng(0)
    costs, appeal, owners = rng.uniform(0.2, 3, (200, 4)), rng.normal(3, 3, (200, 4)), rng.integers(0, 3, (200, 4))
    found = jax.vmap(solve_logit)(costs, owners, costs * np.exp(rng.normal(0.5, 1, (200, 4))), appeal)
    assert found.converged.all()
    for prices, *market in zip(np.asarray(found.prices), costs, owners, appeal, strict=True):
        share = owners_total(logit(prices, market[2]), market[1])
        assert_allclose(prices - market[0], 1 / (ALPHA * (1 - share)), rtol=1e-8)


def test_epstein_and_rubinfelds_merger():
    shares = np.array([0.2, 0.3, 0.5])
    gamma = -2.5 * (np.diag(shares) - np.outer(shares, shares))

    def demand(prices):
        return (shares + gamma @ jnp.log(prices)) / prices

    costs = nds.implied_costs(demand, np.ones(3), [0, 1, 2])
    assert_allclose(1 - costs, [1 / 3, 4 / 11, 4 / 9], rtol=1e-12)
    merged = nds.equilibrium_prices(demand, costs, [0, 0, 2], np.ones(3))
    assert_allclose(100 * (merged.prices - 1), [13.764, 10.754, 4.060], atol=5e-4)


def test_derivatives_match_finite_differences():
    def total(costs, appeal):
        return solve_logit(costs, PAIRS, 2 * COSTS, appeal).prices

    steps = 1e-5 * np.eye(4)
    by_cost = np.array([total(COSTS + step, APPEAL) - total(COSTS - step, APPEAL) for step in steps]).T / 2e-5
    by_appeal = np.array([total(COSTS, APPEAL + step) - total(COSTS, APPEAL - step) for step in steps]).T / 2e-5
    assert_allclose(jax.jit(nds.pass_through, static_argnums=0)(logit, COSTS, PAIRS, 2 * COSTS), by_cost, atol=1e-8)
    assert_allclose(jax.jit(jax.jacrev(total, (0, 1)))(COSTS, APPEAL), [by_cost, by_appeal], atol=1e-8)


def test_pressure_is_diversion_times_the_partners_margin():
    prices = solve_logit(COSTS, EACH, 2 * COSTS).prices
    shares, margins = logit(prices), prices - COSTS
    expected = [shares[1] / (1 - shares[0]) * margins[1], shares[0] / (1 - shares[1]) * margins[0], 0, 0]
    assert_allclose(nds.upward_pricing_pressure(logit, prices, COSTS, EACH, [0, 0, 2, 3]), expected, atol=1e-12)


def test_a_price_on_its_bound_stays_there_and_the_others_answer_it():
    upper = np.array([1.5, 9, 9, 9])

    def solve(costs):
        prices = nds.equilibrium_prices(logit, costs, EACH, COSTS, upper=upper).prices
        return prices, prices

    slopes, prices = jax.jit(jax.jacfwd(solve, has_aux=True))(COSTS)
    assert prices[0] == pytest.approx(1.5) and not slopes[0].any()
    assert_allclose((prices - COSTS)[1:], 1 / (ALPHA * (1 - logit(prices)[1:])), rtol=1e-12)


@pytest.mark.parametrize(
    ("demand", "start"),
    [
        (lambda prices: prices**-0.5, 2.0),  # profit grows without end
        (lambda prices: 1 / prices, 2.0),  # it nears a limit that it never reaches
        (lambda prices: (1 + (prices - 2) ** 2) / (prices - 1), 2.0),  # the start is its minimum
    ],
)
def test_a_profit_without_a_maximum_gives_no_price(demand, start):
    found = jax.jit(nds.equilibrium_prices, static_argnums=0)(demand, np.ones(1), np.zeros(1, int), np.array([start]))
    assert not found.converged and np.isnan(found.prices).all()


def test_float32_is_kept():
    appeal, costs = APPEAL.astype("f4"), COSTS.astype("f4")
    found = solve_logit(costs, PAIRS, 2 * costs, appeal)
    assert found.prices.dtype == np.float32
    assert_allclose(found.prices, solve_logit(COSTS, PAIRS, 2 * COSTS).prices, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nds.implied_costs(logit, COSTS, [0, 1]), "`owners` has shape"),
        (lambda: nds.implied_costs(logit, COSTS, list("wxyz")), "`owners` is a list"),
        (lambda: nds.implied_costs(lambda prices: prices.sum(), COSTS, EACH), "demand_fn"),
        (lambda: nds.equilibrium_prices(logit, COSTS[:2], EACH, COSTS), "`costs` has shape"),
        (lambda: nds.equilibrium_prices(logit, COSTS, EACH, -COSTS), "`start` must be positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(nds.InputError, match=message):
        call()
