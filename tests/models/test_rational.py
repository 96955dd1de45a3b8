import dataclasses
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.panel import from_arrays
from nds_jax.datasets.consumers import NestedCES
from nds_jax.models.prediction import per_example_gradients
from nds_jax.models.utility import Preferences, money_metric, roy_shares
from nds_jax.trees import entry, stack

MODEL = nds.Rational(8, 4)


@pytest.fixture(scope="module")
def systems():
    """Twenty pools of two members with random weights, each with a row."""
    data, rng = nds.sample("habit", rows=20).data, np.random.default_rng(0)
    rows = jax.jit(lambda: nds.to_batch(data, delta=0.5, stock="quantity", recent=True).rows)()
    start = jax.jit(lambda: MODEL.init(jax.random.key(0), rows, data.weight, 0))()

    def member():
        return start | {"weights": jax.tree.map(lambda w: w + 0.7 * rng.normal(size=w.shape), start["weights"])}

    return stack([MODEL.pool(stack([member(), member()])) for _ in range(20)]), rows


def test_it_is_rational_from_a_tenth_to_ten_times_the_prices_whatever_the_weights(systems):
    def diagnose(params, row, factors):
        tastes, prices = MODEL.preferences(params, row.context), row.prices * factors
        found = nds.regularity(lambda p, y: MODEL.shares(params, p, y, row.context), prices, row.expenditure)
        return found, prices @ tastes.bundle > row.expenditure

    factors = 10 ** np.random.default_rng(1).uniform(-1, 1, (50, 3))
    found, too_poor = jax.jit(jax.vmap(jax.vmap(diagnose, (None, None, 0)), (0, 0, None)))(*systems, factors)
    assert 0.02 < too_poor.mean() < 0.98  # both regimes are reached
    assert np.max(found) < 1e-10


def test_cv_is_the_same_along_any_path_and_equals_the_closed_form(systems):
    def measures(params, row):
        tastes = MODEL.preferences(params, row.context)
        change = row.prices, row.prices * jnp.array([1.3, 0.8, 1.5]), 2 * row.expenditure

        def share_fn(prices, expenditure):
            return roy_shares(tastes, prices, expenditure)

        closed = money_metric(tastes, *change) - change[2]
        return nds.compensating_variation(share_fn, *change), closed, nds.path_dependence(share_fn, *change)

    integrated, closed, gap = jax.jit(jax.vmap(measures))(*systems)
    assert_allclose(integrated, closed, rtol=1e-8)
    assert (gap < 1e-8 * np.abs(closed)).all()


@pytest.mark.parametrize("rho", [0.0, 1e-9, 1e-5])
def test_cobb_douglas_is_the_limit_of_a_nest(rho):
    weights, zero = np.array([[0.2, 0.8]]), np.zeros(1)
    tastes = Preferences(np.log(weights), zero, zero + rho, zero, np.zeros((1, 2)), np.zeros(2))
    assert_allclose(roy_shares(tastes, jnp.array([1.0, 3.0]), 5.0), weights[0], rtol=1e-4)
    assert_allclose(money_metric(tastes, jnp.ones(2), jnp.array([2.0, 1.0]), 5.0), 5 * 2**0.2, rtol=1e-5)


def test_an_absent_goods_price_matters_to_nothing(systems):
    params, row = entry(systems, 3)
    context = row.context._replace(available=np.array([True, False, True]))
    shares = jax.jit(jax.vmap(lambda p: MODEL.shares(params, p, 1600.0, context)))(
        np.array([[2, 1, 3.0], [2, 50, 3.0]])
    )
    assert_allclose(shares[0], shares[1], rtol=1e-12)
    assert shares[0, 1] == 0
    assert_allclose(shares[0].sum(), 1)


def test_an_absent_goods_buyers_go_to_its_close_substitute(optimised):
    consumer, rng = NestedCES((0.3, 0.3, 0.4), (0, 0, 1), within=(6.0, 2.0), across=1.5), np.random.default_rng(0)
    prices = np.exp(0.15 * rng.normal(size=(600, 3)))
    shares = jax.vmap(consumer, (0, None))(prices, 1.0) * rng.lognormal(0, 0.02, prices.shape)
    data = from_arrays(prices, np.asarray(shares / shares.sum(axis=1, keepdims=True)), rng.lognormal(0, 0.1, 600))
    row = entry(nds.to_batch(data).rows, 0)
    params = nds.fit("rational", data, state="none", trend=False).params
    found = nds.Rational().shares(params, jnp.ones(3), 1.0, row.context._replace(available=np.arange(3) > 0))
    assert_allclose(found, consumer(jnp.array([1e6, 1.0, 1.0]), 1.0), atol=0.04)  # in proportion, it would be 0.43


def test_a_display_takes_most_from_close_substitutes(optimised):
    consumer, rng = NestedCES((0.3, 0.3, 0.4), (0, 0, 1), within=(6.0, 2.0), across=1.5), np.random.default_rng(0)
    prices, display = np.exp(0.15 * rng.normal(size=(600, 3))), 1.0 * (rng.random((600, 3)) < 0.3)
    shares = jax.vmap(consumer, (0, None))(prices * np.array([[0.8, 0.95, 0.7]]) ** display, 1.0) * rng.lognormal(
        0, 0.02, prices.shape
    )
    data = from_arrays(prices, np.asarray(shares / shares.sum(axis=1, keepdims=True)), rng.lognormal(0, 0.1, 600))
    data = dataclasses.replace(data, features=display[..., None], feature_names=("display",))
    params, row = nds.fit("rational", data, state="none", trend=False).params, entry(nds.to_batch(data).rows, 0)

    def fitted(*display):
        context = row.context._replace(features=jnp.array(display)[:, None])
        return nds.Rational().shares(params, jnp.ones(3), 1.0, context)

    true = consumer(jnp.array([0.8, 1.0, 1.0]), 1.0) / consumer(jnp.ones(3), 1.0)
    assert true[1] < 0.7 * true[2]
    assert_allclose(fitted(1.0, 0.0, 0.0) / fitted(0.0, 0.0, 0.0), true, rtol=0.01)


def test_a_stock_in_logs_commits_to_the_same_bundle_as_in_levels():
    data = nds.sample("habit", rows=20).data

    @partial(jax.jit, static_argnums=0)
    def bundles(stock):
        rows = nds.to_batch(data, delta=0.0, stock=stock).rows
        params = MODEL.init(jax.random.key(0), rows, data.weight, 0)
        return jax.vmap(MODEL.preferences, (None, 0))(params, rows.context).bundle[1:]

    levels, logs, shares = map(bundles, ("quantity", "log_quantity", "log_share"))
    bought = (data.shares * data.expenditure[:, None] / data.prices)[:-1]
    assert_allclose(logs, levels, rtol=1e-10)
    assert_allclose(logs - shares, jax.nn.sigmoid(-2.0) * bought, rtol=1e-10)


def test_dropout_spares_prices_and_first_stage_residuals():
    data = nds.sample("endogenous_ces", rows=40).data

    @jax.jit
    def predictions(network):
        rows = nds.to_batch(data).rows
        params = MODEL.init(jax.random.key(0), rows, data.weight, 0)
        params["weights"]["shared"] += 1
        params["weights"]["network"]["output"]["kernel"] *= network
        return MODEL.predict(params, rows), MODEL.predict_with_dropout(params, rows, jax.random.key(1), 0.5)

    assert_allclose(*predictions(0.0), rtol=1e-12)
    assert np.abs(np.subtract(*predictions(20.0))).max() > 0.01


@pytest.mark.parametrize("kernel", [None, "quantity"])
def test_many_rows_at_once_give_each_rows_shares_and_gradients(kernel):
    class OneRow(nds.Rational):
        pass

    data = nds.sample("habit", rows=12, units=3, noise=0.1).data
    data = dataclasses.replace(data, covariates=data.prices[:, :2] ** 2, is_test=data.unit == 2)
    batch = nds.to_batch(data, delta=kernel and 0.5, stock=kernel, fixed_effects=True)
    models, directions = (nds.Rational(2, 3), OneRow(2, 3)), np.random.default_rng(0).normal(size=(12, 2, 3))
    assert [model.takes_rows_last for model in models] == [True, False]

    @jax.jit
    def both(key):
        params = models[0].init(key, batch.rows, batch.weight, batch.units)
        params["weights"] = jax.tree.map(
            lambda leaf: leaf + jnp.sin(jnp.arange(leaf.size)).reshape(leaf.shape) / 3, params["weights"]
        )
        return [
            (model.predict(params, batch.rows), per_example_gradients(model, params, batch.rows, directions))
            for model in models
        ]

    chex.assert_trees_all_close(*both(jax.random.key(0)), atol=1e-12)
