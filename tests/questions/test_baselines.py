import dataclasses

import jax
import numpy as np
from scipy.special import softmax

import nds_jax as nds
from nds_jax.questions.accuracy import scores, share_baselines


def errors(data):
    found = share_baselines(data, jax.device_get(nds.to_batch(data).rows), effects=False).items()
    return {name: scores(data, shares).loc["test", "kl"] for name, shares in found}


def loyal_shoppers():
    """One pack an occasion, with a pull towards the last brand. Also returns the true probabilities."""
    rng, data = np.random.default_rng(0), nds.sample("ces", rows=3000, units=100).data
    tastes, picks = rng.normal(0, 0.7, (100, 3))[data.unit], np.zeros((3000, 3))
    chances = np.zeros_like(picks)
    for row in range(3000):
        last = picks[row - 1] * (data.period[row] > 0)
        chances[row] = softmax(tastes[row] - 1.5 * np.log(data.prices[row]) + last)
        picks[row, rng.choice(3, p=chances[row])] = 1
    return dataclasses.replace(data, shares=picks, is_test=data.period >= 24), chances


def test_on_single_choices_the_share_logit_nears_the_truth_and_log_linear_shares_keep_up_with_laaids():
    data, chances = loyal_shoppers()
    found, best = errors(data), scores(data, chances).loc["test", "kl"]
    assert found["share logit"] < min(1.1 * best, 0.9 * found["LA-AIDS"])
    assert found["log-linear shares"] < min(1.02 * found["LA-AIDS"], np.log(3))


def test_the_share_logit_is_exact_for_ces_shoppers():
    data = nds.sample("ces", rows=200).data
    assert errors(dataclasses.replace(data, is_test=data.period >= 150))["share logit"] < 1e-6


def test_a_regression_is_not_ruined_by_history_that_it_does_not_need():
    data = nds.sample("ces", rows=100, noise=0.1).data
    data = dataclasses.replace(data, is_test=data.period >= 80)
    rows = jax.device_get(nds.to_batch(data).rows)
    noise = np.random.default_rng(0).normal(size=(100, 3, 18))
    found = share_baselines(data, rows._replace(context=rows.context._replace(history=noise)), effects=False)
    for name in ("LA-AIDS", "log-linear shares"):
        assert scores(data, found[name]).loc["test", "kl"] < 1.3 * errors(data)[name]
