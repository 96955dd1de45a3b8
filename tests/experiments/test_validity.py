import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments import validity
from experiments.common.monte_carlo import summarise
from experiments.designs.markets import DESIGNS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", DESIGNS)
def test_each_designs_consumer_is_homogeneous_and_adds_up(name):
    market = DESIGNS[name]
    prices = np.exp(np.linspace(-0.2, 0.2, market.goods))
    both = jax.jit(lambda scale: market.consumer(scale * prices, scale * 1.1))
    assert_allclose(both(1.0), both(3.0), rtol=1e-8)
    assert both(1.0).sum() == pytest.approx(1)


def test_the_truth_is_that_of_the_closed_form():
    market = DESIGNS["survey_ces"]
    situations = market.draw(0).hidden.situations
    own = np.asarray(validity.truth(market, situations))[np.equal(validity.quantities(3), "own, at the means")]
    assert_allclose(own, -2.8 + 1.8 * market.consumer(situations.prices.mean(axis=0), 1.0))


def test_a_surveys_purchases_are_unbiased_and_a_seed_gives_the_same_sample_in_any_lane():
    market = DESIGNS["survey_ces"]
    draws = list(market.draws(range(20)))
    errors = np.concatenate([draw.data.shares - market.mean_shares(draw.hidden.situations) for draw in draws])
    assert np.abs(errors.mean(axis=0)).max() < 3 * errors.std() / len(errors) ** 0.5
    assert_allclose(draws[7].data.prices, market.draw(7).data.prices)


def test_scores_of_known_errors():
    rows = pd.DataFrame({"sample": [0, 1, 2], "estimate": [-2.3, -1.9, np.nan], "truth": -2.0, "entry": 0})
    rows = rows.eval("lower = estimate - 0.2").eval("upper = estimate + 0.2").assign(quantity="own", design="d")
    found = summarise(rows, "design").iloc[0]
    assert_allclose(found[["bias", "worst_bias", "rmse", "coverage", "withheld"]], [-0.05, 0.1, 0.05**0.5, 0.5, 1 / 3])
    assert found["width"] == pytest.approx(0.4 / 3.92 / 0.05**0.5)


def test_the_study_reports_held_out_designs_apart(python, tmp_path):
    flags = "--designs=survey_aids,survey_addilog", "--model=laaids", "--samples=4", "--bootstrap=12"
    done = python("-m", "experiments.validity", *flags, f"--out={tmp_path}")
    assert done.returncode == 0, done.stderr
    table = pd.read_csv(tmp_path / "validity.csv").query("~held_out")
    assert set(table["design"]) == {"survey_aids"}
    assert table["rmse"].between(1e-3, 0.5).all()
    assert table["coverage"].mean() > 0.7


def test_unlike_goods_keep_their_own_elasticities(optimised):
    market = DESIGNS["unlike_goods"]
    _, data, hidden = market.draw(0)
    fit = nds.fit(nds.Rational(hidden=8), data, state="none", shrinkage=2000, unit_shrinkage=30, seeds=1)
    own = np.equal(validity.quantities(market.goods), "own, aggregate")
    truth = np.asarray(validity.truth(market, hidden.situations))[own]
    assert truth.min() < 5 * truth.max()
    assert_allclose(np.diag(fit.elasticities(data, at="aggregate").marshallian), truth, atol=0.12)  # 3 s.e.
