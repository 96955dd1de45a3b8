import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.datasets import consumers
from nds_jax.datasets.samples import CONSUMERS

CES, STONE_GEARY = consumers.CES(), consumers.StoneGeary()
SIGMA = 1 / (1 - CES.rho)
MEASURES = [nds.compensating_variation, nds.equivalent_variation, nds.surplus_loss]


def budgets(count=20):
    rng = np.random.default_rng(0)
    return rng.uniform(1, 5, (count, 3)), rng.uniform(1, 5, (count, 3)), rng.uniform(1200, 2000, count)


def over(function, consumer, *arrays):
    return jax.jit(jax.vmap(lambda *row: function(consumer, *row)))(*arrays)


def irrational(prices, expenditure):
    return jax.nn.softmax(jnp.array([[1.5, 0.5, 0], [0, 0, 0.2], [-0.4, 0, 0]]) @ jnp.log(prices) * 2)


def test_ces_slutsky_matrix_and_elasticities_match_their_closed_forms():
    prices, _, money = budgets()
    shares = np.array([CES(p, y) for p, y in zip(prices, money, strict=True)])
    hicksian = SIGMA * (shares[:, None, :] - np.eye(3))
    found = over(nds.elasticities, CES, prices, money)
    assert_allclose(found.hicksian, hicksian, rtol=1e-12)
    assert_allclose(found.marshallian, hicksian - shares[:, None, :], rtol=1e-12)
    assert_allclose(found.expenditure, 1, rtol=1e-12)
    assert_allclose(over(nds.slutsky_matrix, CES, prices, money), shares[..., None] * hicksian, rtol=1e-12)


def test_stone_geary_slutsky_matrix_matches_its_closed_form():
    prices, _, money = budgets()
    alpha, free = np.array(STONE_GEARY.alpha), 1 - prices @ STONE_GEARY.gamma / money
    expected = free[:, None, None] * (np.outer(alpha, alpha) - np.diag(alpha))
    assert_allclose(over(nds.slutsky_matrix, STONE_GEARY, prices, money), expected, rtol=1e-12)


def ces_cost(old, new, money):
    weights = np.array(CES.alpha) ** SIGMA
    return money * ((new ** (1 - SIGMA) @ weights) / (old ** (1 - SIGMA) @ weights)) ** (1 / (1 - SIGMA))


def stone_geary_cost(old, new, money):
    return new @ STONE_GEARY.gamma + (money - old @ STONE_GEARY.gamma) * np.prod((new / old) ** STONE_GEARY.alpha, -1)


@pytest.mark.parametrize(("consumer", "cost"), [(CES, ces_cost), (STONE_GEARY, stone_geary_cost)])
def test_cv_and_ev_match_the_expenditure_function(consumer, cost):
    old, new, money = budgets()
    assert_allclose(over(nds.compensating_variation, consumer, old, new, money), cost(old, new, money) - money, 1e-8)
    assert_allclose(over(nds.equivalent_variation, consumer, old, new, money), money - cost(new, old, money), 1e-8)


def test_price_rise_on_a_normal_good_orders_the_welfare_measures():
    compensating, equivalent, surplus = (measure(CES, [3, 3, 3], [3, 3.6, 3], 1600) for measure in MEASURES)
    assert 0 < equivalent < surplus < compensating
    assert_allclose([compensating, surplus, equivalent], [127.232, 122.427, 117.860], atol=5e-4)


def test_gradient_of_cv_at_no_change_is_the_quantity_bought():
    prices = jnp.array([2.0, 3.0, 4.0])
    slope = jax.grad(lambda new: nds.compensating_variation(STONE_GEARY, prices, new, 1500.0))(prices)
    assert_allclose(slope, STONE_GEARY(prices, 1500.0) * 1500 / prices, rtol=1e-10)


def test_elasticities_match_finite_differences():
    prices, step = np.array([2.0, 3.0, 1.5]), 1e-6

    def log_quantity(at):
        return np.log(irrational(at, 1.0) / at)

    expected = [
        (log_quantity(prices * np.exp(move)) - log_quantity(prices / np.exp(move))) for move in step * np.eye(3)
    ]
    assert_allclose(nds.elasticities(irrational, prices, 1.0).marshallian, np.transpose(expected) / (2 * step), 1e-6)


@pytest.mark.parametrize("name", sorted(set(CONSUMERS) - {"endogenous_ces"}))
def test_every_simulated_consumer_is_rational(name):
    sample = nds.sample(name, rows=50)
    found = over(nds.regularity, sample.share_fn(), sample.data.prices, sample.data.expenditure)
    assert np.max(found) < 1e-12


def test_diagnostics_catch_an_irrational_consumer():
    prices = np.ones(3)
    found = nds.regularity(irrational, prices, 1.0)
    assert min(found.homogeneity, found.symmetry, found.curvature) > 0.01
    assert nds.path_dependence(irrational, prices, [1.3, 0.8, 1.1], 1.0) > 1e-3
    assert nds.path_dependence(STONE_GEARY, prices, [1.3, 0.8, 1.1], 1500.0) < 1e-9
    assert_allclose(nds.symmetry_penalty(irrational, prices, 1.0), found.symmetry**2)
    assert nds.monotonicity_penalty(irrational, prices, 1.0) > 0


def test_only_the_papers_monotonicity_penalty_punishes_inelastic_demand():
    budget = consumers.Leontief(), np.ones(3), 10.0
    assert nds.monotonicity_penalty(*budget) == 0
    assert nds.monotonicity_penalty(*budget, giffen=False) > 0.1


def test_values_and_gradients_stay_finite_at_a_zero_share():
    consumer, prices = consumers.Quasilinear(), jnp.array([1.0, 5.0, 1.0])
    assert consumer(prices, 100.0)[1] == 0

    def everything(at):
        parts = [nds.elasticities(consumer, at, 100.0), nds.slutsky_matrix(consumer, at, 100.0)]
        parts += [
            nds.regularity(consumer, at, 100.0),
            *(measure(consumer, at, 1.1 * at, 100.0) for measure in MEASURES),
        ]
        return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(parts))

    value, slope = jax.jit(jax.value_and_grad(everything))(prices)
    assert np.isfinite([value, *slope]).all()


def test_results_keep_the_type_given():
    prices, money = jnp.ones(3, jnp.float32), jnp.float32(1500)
    results = [nds.elasticities(CES, prices, money), *(measure(CES, prices, 2 * prices, money) for measure in MEASURES)]
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype("float32")}


def test_a_batch_of_prices_is_refused_with_advice():
    with pytest.raises(ValueError, match="vmap"):
        nds.slutsky_matrix(CES, np.ones((2, 3)), 1.0)
