import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds


def test_ces_mean_shares_are_the_papers():
    assert_allclose(nds.sample("ces", rows=8000).data.shares.mean(axis=0), [0.432, 0.438, 0.130], atol=0.006)


def test_habit_stock_follows_noisy_purchases():
    sample = nds.sample("habit", rows=30, noise=0.05, true_delta=0.4)
    data = sample.data
    bought = data.shares * data.expenditure[:, None] / data.prices
    assert_allclose(sample.stocks[1:], 0.4 * sample.stocks[:-1] + 0.6 * bought[:-1])
    assert_allclose(sample.stocks[0], data.expenditure.mean() / (3 * data.prices.mean()))


def test_habit_consumer_equates_marginal_utility_per_dollar():
    sample = nds.sample("habit", rows=30)
    data = sample.data
    beyond_habit = data.shares * data.expenditure[:, None] / data.prices - 0.3 * sample.stocks
    per_dollar = np.array([0.4, 0.4, 0.2]) * beyond_habit ** (0.45 - 1) / data.prices
    assert_allclose(per_dollar / per_dollar[:, :1], 1)


def test_endogenous_prices_rise_with_the_taste_shock():
    sample = nds.sample("endogenous_ces")
    data = sample.data
    surprise = data.shares[:, 0] - [sample.consumer(p, 1.0)[0] for p in data.prices]
    assert np.corrcoef(surprise, (data.prices - data.instruments)[:, 0])[0, 1] > 0.5


def test_harder_consumers_have_an_inferior_good_and_complements():
    prices = np.full(3, 3.0)
    assert nds.elasticities(nds.sample("addilog", rows=1).consumer, prices, 1600.0).expenditure[0] < 0
    assert nds.elasticities(nds.sample("complements", rows=1).consumer, prices, 1600.0).hicksian[0, 1] < 0


@pytest.mark.parametrize(
    ("dgp", "options", "message"),
    [
        ("habbit", {}, 'Did you mean "habit"'),
        ("habit", {"true_delta": 1}, "below 1"),
        ("ces", {"noise": -1}, "0 or more"),
    ],
)
def test_bad_designs_are_refused(dgp, options, message):
    with pytest.raises(nds.InputError, match=message):
        nds.sample(dgp, **options)
