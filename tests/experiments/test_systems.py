import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.designs import zeros
from experiments.designs.households import ALPHA, DELTA, Households
from experiments.systems import of_consumer
from nds_jax.runtime.compute import Compute

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", zeros.RULES)
def test_about_half_of_the_rows_have_a_zero_and_all_add_up(name):
    shares = zeros.ZerosSurvey(zeros.RULES[name], 2000).draw(0).data.shares
    assert 0.35 < (shares == 0).any(axis=1).mean() < 0.65
    assert shares.min() == 0
    assert_allclose(shares.sum(axis=1), 1)


def test_no_unbought_good_is_worth_more_at_the_margin_than_a_bought_one():
    households, draws = Households.drawn(jax.random.key(0), 500)
    quantities = zeros.corners(households, draws) * households.expenditure[:, None] / households.prices
    worth = (ALPHA + households.covariates @ DELTA.T) * np.exp(0.75 * draws[1]) / (quantities + 20) / households.prices
    assert_allclose((worth / worth.max(axis=1, keepdims=True))[quantities > 0], 1)


def test_the_true_elasticities_keep_the_budget():
    truth, survey = (
        zeros.aggregate_elasticities(zeros.corners, 50_000),
        zeros.ZerosSurvey(zeros.corners, 50_000).draw(1).data,
    )
    shares = np.average(survey.shares, axis=0, weights=survey.expenditure)
    assert_allclose(shares @ truth, np.append(-shares, 1), atol=0.01)


def test_a_small_study_runs():
    line = of_consumer("cobb_douglas", range(20), 200, Compute(progress=False))
    assert line["noise_free_error"] < 1e-6
    assert 0.85 < line["coverage"] <= 1
