import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.markets import DESIGNS


@pytest.mark.parametrize("name", DESIGNS)
def test_each_designs_consumer_is_homogeneous_and_adds_up(name):
    market = DESIGNS[name]
    prices = np.exp(np.linspace(-0.2, 0.2, market.goods))
    both = jax.jit(lambda scale: market.consumer(scale * prices, scale * 1.1))
    assert_allclose(both(1.0), both(3.0), rtol=1e-8)
    assert both(1.0).sum() == pytest.approx(1)


def test_the_truth_is_that_of_the_closed_form():
    market = DESIGNS["survey_ces"]
    situations = market.draw(0).situations
    truth = measures.labels(3).assign(value=measures.truth(market)(situations))
    shares = market.consumer(situations.prices.mean(axis=0), 1.0)
    assert_allclose(truth.query("quantity == 'own, at the means'")["value"], -2.8 + 1.8 * shares)


def test_scores_of_known_errors():
    draws = pd.DataFrame({"sample": [0, 1], "estimate": [-2.3, -1.9], "truth": -2.0, "good": 0, "price": 0})
    draws = draws.eval("lower = estimate - 0.2").eval("upper = estimate + 0.2")
    line = measures.summarise(draws.assign(held_out=False, design="d", quantity="own", model="m")).iloc[0]
    assert_allclose(line[["bias", "rmse", "worst", "coverage"]], [0.05, 0.05**0.5, 0.3, 0.5])
    assert line["width"] == pytest.approx(0.4 / 3.92 / 0.05**0.5)


def test_the_study_reports_held_out_designs_apart(python, tmp_path):
    flags = "--designs=survey_aids,survey_addilog", "--model=laaids", "--samples=4", "--bootstrap=12"
    done = python("-m", "experiments.validity", *flags, f"--out={tmp_path}")
    assert done.stdout.index("Used in tuning") < done.stdout.index("Held out of tuning")
    table = pd.read_csv(tmp_path / "validity.csv").query("design == 'survey_aids'")
    assert table["rmse"].between(1e-3, 0.5).all()
    assert table["coverage"].mean() > 0.7


def test_unlike_goods_keep_their_own_elasticities(optimised):
    market = DESIGNS["unlike_goods"]
    data, situations = market.draw(0)
    fit = nds.fit(nds.Rational(hidden=8), data, state="none", shrinkage=2000, unit_shrinkage=30, seeds=1)
    own = (measures.labels(market.goods)["quantity"] == "own, aggregate").to_numpy()
    truth = np.asarray(measures.truth(market)(situations))[own]
    assert truth.min() < 5 * truth.max()
    assert_allclose(np.diag(fit.elasticities(data, at="aggregate").marshallian), truth, atol=0.12)  # 3 s.e.
