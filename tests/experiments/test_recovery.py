import numpy as np
import pytest

import nds_jax as nds
from experiments.common.variants import Variant, listed, variant
from experiments.recovery import define
from experiments.recovery.measures import plan, recover, truth
from nds_jax.cli.flags import Flags
from nds_jax.cli.run import Run
from nds_jax.models.names import MODELS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def recovery():
    flags = Flags()
    define(flags)
    flags(["recovery"])
    consumers = ("translog", "endogenous_ces")
    samples = {(dgp, seed): nds.sample(dgp, rows=300, seed=seed) for dgp in consumers for seed in range(2)}
    return recover(Run(flags, None, nds.Compute(), ""), ["laaids", "laaids_cf"], samples).recovery


def test_there_is_a_line_for_each_consumer_model_and_seed(recovery):
    assert recovery.columns[:6].tolist() == ["dgp", "model", "seed", "rmse", "mae", "kl"]
    assert len(recovery) == len(recovery.drop_duplicates(["dgp", "model", "seed"])) == 8
    assert recovery["converged"].all()


def test_a_model_that_holds_the_consumer_recovers_its_shares_elasticities_and_welfare(recovery):
    exact = recovery.query("dgp == 'translog'")
    assert exact[["rmse", "elasticity_error", "cv_error", "surplus_error"]].abs().max(axis=None) < 1e-6
    assert (exact["cv"] > exact["surplus"]).all()


def test_the_control_function_removes_most_of_the_bias_from_endogenous_prices(recovery):
    errors = recovery.query("dgp == 'endogenous_ces'").groupby("model")[["rmse", "elasticity_error"]].mean()
    assert (errors.loc["laaids_cf"] < 0.6 * errors.loc["laaids"]).all()


def test_the_true_ces_figures_are_those_of_the_closed_form():
    sample = nds.sample("ces", rows=50)
    found, sigma = truth(sample).recovery.iloc[0], 1 / 0.55
    prices, budget = sample.data.prices.mean(axis=0), sample.data.expenditure.mean()
    before, after = (np.array([0.4, 0.4, 0.2]) ** sigma * at ** (1 - sigma) for at in (prices, prices * [1, 1.2, 1]))
    assert found["cv"] == pytest.approx(budget * ((after.sum() / before.sum()) ** (1 / (1 - sigma)) - 1))
    assert found["elasticity_fuel"] == pytest.approx(-sigma + (sigma - 1) * after[1] / after.sum())


@pytest.mark.parametrize(
    ("dgp", "expected"),
    [
        ("ces", {"neural": "neural_static"}),
        ("habit", {"neural": "neural_habit", "neural_static": "neural_static"}),
        ("endogenous_ces", {"neural": "neural_cf", "neural_static": "neural_static"}),
    ],
)
def test_a_network_takes_the_context_that_its_consumer_calls_for(dgp, expected):
    found = plan(["neural", "laaids"], nds.sample(dgp, rows=5), {})
    assert {name: each.name for name, each in found.items()} == expected | {"laaids": "laaids"}


def test_only_the_control_function_and_logit_iv_see_instruments():
    data = nds.sample("endogenous_ces", rows=5).data
    seen = {name: variant(name).sees(data).instruments.shape[1] for name in ("neural_static", "neural_cf", "logit_iv")}
    assert seen == {"neural_static": 0, "neural_cf": 3, "logit_iv": 3}


def test_names_are_read_and_checked():
    assert variant("neural_habit_fe_cf") == Variant("neural", "habit", effects=True, control=True)
    assert set(MODELS) - set(listed("all", tuple(MODELS), {"recipe": "paper"})) == {"rational"}
    with pytest.raises(nds.InputError, match="neural_habbit"):
        listed("laaids,neural_habbit", (), {})
    with pytest.raises(nds.InputError, match="The paper has no rational"):
        listed("rational", (), {"recipe": "paper"})
