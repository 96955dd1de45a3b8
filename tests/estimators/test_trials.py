import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.data.to_batch import to_arrays
from nds_jax.datasets.consumers import CES
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.trials import Trial, Trials, as_lane
from nds_jax.training.result import Status
from nds_jax.trees import stack

HABIT = Settings(nds.Neural((4,)), state="habit", stock="log_share", delta=0.5, steps=5, penalties=False)


def test_a_lane_equals_the_same_fit_alone_and_survives_a_diverged_neighbour():
    data = nds.sample("habit", rows=60, noise=0.05).data
    broken = dataclasses.replace(data, expenditure=np.where(np.arange(60) == 7, np.nan, data.expenditure))
    lanes = [
        Trial(HABIT.but(delta=delta), data.weight, dataset, (3, 0)) for delta, dataset in ((0.2, 0), (0.5, 1), (0.8, 0))
    ]
    together = Trials([data, broken], nds.Compute(chunk=3)).run(lanes, "")
    (alone,) = Trials([data], nds.Compute(chunk=1)).run(lanes[2:], "")
    assert [outcome.status == Status.DIVERGED for outcome in together] == [False, True, False]
    assert_allclose(together[2].losses, alone.losses, rtol=1e-6)
    assert not np.allclose(together[0].losses, alone.losses, rtol=1e-2)


def test_the_solver_is_picked_by_size():
    settings = Settings(nds.Rational(4, 8), state="habit")
    picked = [
        Trials([nds.sample("ces", rows=10).data.take(np.zeros(rows, int))], nds.Compute()).plan(settings)
        for rows in (500, 500_000)
    ]
    assert [plan.training.method.describe().split()[0] for plan in picked] == ["Fisher", "adam"]


def lowered(function, *arguments):
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments)
    return exported.mlir_module()


@pytest.mark.parametrize(
    "settings",
    [
        HABIT.but(model=nds.Rational(4, 8), smoothing=1e5),
        HABIT.but(model=nds.Neural().as_in_paper(), recipe="paper", penalties=True),
        HABIT.but(first_stage="levels", penalties=True),
        Settings(nds.LAAIDS()),
    ],
    ids=["sweep", "paper", "penalised", "classic"],
)
def test_sweeps_lower_for_gpu_and_tpu_in_float32_with_no_host_call(settings):
    data, single = nds.sample("endogenous_ces", rows=40).data, np.dtype("float32")
    trials = Trials([data], nds.Compute(precision="float32"))
    plan = trials.plan(settings)
    program, lane = plan.program.fit, as_lane(Trial(settings, data.weight), plan)
    arrays = stack([to_arrays(data, dtype=single)])
    text = lowered(jax.jit(jax.vmap(program, (0, None))), stack([lane, lane]), arrays)
    assert "HIGHEST" in text
    assert not [word for word in ("xf64", "callback", "DEFAULT, DEFAULT") if word in text]


def test_theory_lowers_for_gpu_and_tpu():
    def everything(prices, money):
        at, change = (CES(), prices, money), (CES(), prices, 2 * prices, money)
        measures = nds.compensating_variation(*change), nds.equivalent_variation(*change), nds.surplus_loss(*change)
        return nds.slutsky_matrix(*at), tuple(nds.elasticities(*at)), tuple(nds.regularity(*at)), measures

    text = lowered(jax.jit(jax.vmap(everything)), np.ones((4, 3), "f4"), np.ones(4, "f4"))
    assert "stablehlo.while" in text
    assert "xf64" not in text
