import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.stats.groups import group_totals

KEY, LINEAR, EXACT = jax.random.key(0), nds.FlaxModel(nn.Dense(3)), nds.FisherScoring(0.0)
CLUSTERS = np.arange(120) // 10


class Intercepts(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        return self.param("scores", nn.initializers.zeros, 3, inputs.dtype)


@pytest.fixture(scope="module")
def batch():
    return nds.to_batch(nds.sample("ces", rows=120, noise=0.1).data)


def shares_at(model, batch, row=0):
    return lambda params: nds.share_fn(model, params, batch, row)(batch.prices[row], batch.expenditure[row])


@pytest.mark.parametrize("model", [nds.FlaxModel(Intercepts()), nds.CobbDouglas()], ids=["trained", "classic"])
def test_constant_shares_get_liang_and_zegers_error_of_a_mean(batch, model):
    result = nds.train(model, batch, KEY)
    totals = group_totals(np.asarray(batch.shares - batch.shares.mean(axis=0)), CLUSTERS) / 120
    found = nds.standard_errors(shares_at(model, batch), model, result, batch, 7 * CLUSTERS)
    assert_allclose(found, np.sqrt(12 / 11 * np.sum(totals**2, axis=0)), rtol=1e-3)


@pytest.mark.slow
def test_with_a_first_stage_it_equals_the_slopes_of_refits():
    data = nds.sample("endogenous_ces", rows=120, noise=0.02).data
    batch = nds.to_batch(data)

    def cv(params):
        shares, prices = nds.share_fn(LINEAR, params, batch, 0), batch.prices[0]
        return nds.compensating_variation(shares, prices, prices.at[1].mul(1.2), batch.expenditure[0])

    def refit(change):
        return cv(nds.train(LINEAR, nds.to_batch(data, weight=1 + change), KEY, solver=EXACT).params)

    changes = 1e-3 * np.eye(12)[:, CLUSTERS]
    up, down = jax.jit(jax.vmap(refit))(np.concatenate([changes, -changes])).reshape(2, 12)
    found = nds.standard_errors(cv, LINEAR, nds.train(LINEAR, batch, KEY, solver=EXACT), batch, CLUSTERS)
    assert found == pytest.approx(np.sqrt(12 / 11 * np.sum(((up - down) / 2e-3) ** 2)), rel=0.1)


def test_it_runs_under_jit_and_vmap_and_covers_the_truth_in_repeated_samples(batch):
    truth = LINEAR.predict(nds.train(LINEAR, batch, KEY).params, batch.rows)

    def run(key, clusters):
        drawn = jax.random.dirichlet(key, 100 * truth)
        sample = dataclasses.replace(batch, shares=drawn)
        result, question = nds.train(LINEAR, sample, KEY), shares_at(LINEAR, sample)
        return question(result.params) - truth[0], nds.standard_errors(question, LINEAR, result, sample, clusters)

    errors, found = jax.jit(jax.vmap(run, (0, None)))(jax.random.split(KEY, 200), jnp.arange(120) // 2)
    assert 0.9 < np.mean(np.abs(errors) < 2 * found) < 0.98


def test_there_is_none_under_five_clusters_or_for_what_the_data_leave_open(batch):
    model = nds.FlaxModel(Intercepts())
    result = nds.train(model, batch, KEY)
    assert np.isnan(nds.standard_errors(shares_at(model, batch), model, result, batch, CLUSTERS % 4)).all()

    def level_and_gap(params):
        (scores,) = jax.tree.leaves(params["weights"])
        return scores.sum(), scores[0] - scores[1]

    assert np.isnan(nds.standard_errors(level_and_gap, model, result, batch)).tolist() == [True, False]


def test_bad_arguments_are_named(batch):
    result, question = nds.train(LINEAR, batch, KEY), shares_at(LINEAR, batch)
    with pytest.raises(nds.InputError, match=r"not its `\.params`"):
        nds.standard_errors(question, LINEAR, result.params, batch)
    with pytest.raises(nds.InputError, match="`clusters`"):
        nds.standard_errors(question, LINEAR, result, batch, CLUSTERS[:7])
