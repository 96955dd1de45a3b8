from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.estimators.requests import check_taken, taken_by
from nds_jax.models.base import TrainedModel

SMALL = nds.Neural((3,))
PLAIN = {"state": "none", "shrinkage": 1.0, "seeds": 1}


@pytest.fixture(scope="module")
def data():
    return nds.sample("stone_geary", rows=80, noise=0.2).data


@pytest.mark.slow
def test_fit_gives_what_train_gives(data):
    solver, penalties = optax.adam(0.01), [(0.5, nds.symmetry_penalty)]
    fit = nds.fit(SMALL, data, solver=solver, steps=40, penalties=penalties, seed=3, smoothing=1e3, **PLAIN)
    key = np.array([3, 0], np.uint32)
    priors = {"shrinkage": 1.0, "smoothing": 1e3}
    result = nds.train(SMALL, nds.to_batch(data), key, solver=solver, steps=40, penalties=penalties, **priors)
    assert_allclose(fit.metrics.loc["train", "kl"], result.losses.mean(), rtol=1e-9)
    assert "Solver: an Optax transformation, on all rows." in fit.summary()
    assert "penalties=0.5 × symmetry_penalty" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "Fisher scoring"),
        ({"learning_rate": 0.01, "batch_size": 32}, "adam at a learning rate of 0.01, on batches of 32"),
    ],
    ids=["fisher", "adam"],
)
@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.slow
def test_the_symmetry_weight_buys_symmetry_and_the_summary_names_the_solver(data, options, named):
    weak, strong = (nds.fit(SMALL, data, symmetry_weight=weight, **options, **PLAIN) for weight in (0, 100))
    assert strong.regularity(data)["symmetry_mean"] < weak.regularity(data)["symmetry_mean"] / 5
    assert f"Solver: {named}" in strong.summary()


def test_resuming_after_a_models_code_was_edited_trains_it_again(data, tmp_path):
    def version(sign):
        @dataclass(frozen=True)
        class Edited(TrainedModel):
            name, rational = "edited", True

            def init(self, key, rows, weight, units):
                return {"weights": {"taste": jnp.zeros(3)}}

            def shares(self, params, prices, expenditure, context):
                return jax.nn.softmax(sign * params["weights"]["taste"])

        return nds.fit(Edited(), data, compute=nds.Compute(checkpoints=tmp_path), **PLAIN).params["weights"]["taste"]

    assert_allclose(version(1), -version(-1), rtol=1e-6)


def test_a_second_fit_sees_the_values_that_a_users_code_reads_now(data):
    sign = 1

    @dataclass(frozen=True)
    class Reads(TrainedModel):
        name, rational = "reads", True

        def init(self, key, rows, weight, units):
            return {"weights": {"taste": jnp.zeros(3)}}

        def shares(self, params, prices, expenditure, context):
            return jax.nn.softmax(sign * params["weights"]["taste"])

    first = nds.fit(Reads(), data, **PLAIN)
    sign = -1
    second = nds.fit(Reads(), data, **PLAIN)
    assert_allclose(second.params["weights"]["taste"], -first.params["weights"]["taste"], rtol=1e-6)
    assert_allclose(second.predict(data).iloc[0], data.shares.mean(axis=0), rtol=1e-2)


def test_modules_that_hold_arrays_can_be_told_apart():
    class Masked(nn.Module):
        mask: jax.Array

    one, other = (nds.FlaxModel(Masked(jnp.full(3, value))) for value in (1, 2))
    assert len({one, other, one}) == 2


def test_a_profile_takes_a_users_kernel_and_refuses_one_that_moves_at_one():
    class Spending(nds.HabitKernel):
        def signal(self, prices, expenditure, shares):
            return (shares * expenditure / prices)[:, None]

    class Last(Spending):
        def advance(self, delta, history, signal):
            return signal

    data = nds.sample("habit", rows=200).data
    found = nds.profile_delta(SMALL, data, stock=Spending(), deltas=[0.1, 0.7, 0.95], seeds=1, penalties=False)
    assert abs(found.seeds["delta_hat"][0] - 0.7) < 0.1
    assert "The Spending stock helps" in found.summary()
    with pytest.raises(nds.InputError, match="Last moves at δ = 1"):
        nds.profile_delta(SMALL, data, stock=Last())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("neural", {"penalties": 100.0}, "`penalties` is 100.0.*`symmetry_weight`"),
        ("neural", {"penalties": False, "symmetry_weight": 1.0}, "Leave out `symmetry_weight`"),
        ("neural", {"monotonicity": "paper"}, "Unknown monotonicity"),
        ("rational", {"monotonicity": "printed"}, "has no penalties"),
        ("neural", {"monotonicity_weight": -1}, "`monotonicity_weight` is -1"),
        ("neural", {"solver": "adma"}, 'Did you mean "adam"'),
        ("neural", {"solver": "fisher", "learning_rate": 0.1}, "Leave out `learning_rate`"),
        ("neural", {"solver": optax.adam(0.1), "learning_rate": 0.1}, "Leave out `learning_rate`"),
        ("neural", {"batch_size": 2.5}, "`batch_size` is 2.5"),
        ("neural", {"recipe": "paper", "solver": "fisher"}, "trains on mini-batches"),
        ("neural", {"recipe": "paper", "steps": 500, "symmetry_weight": 1}, "after 1,000 steps"),
        ("rational", {"symmetry_weight": 1.0}, "Leave out `symmetry_weight`"),
        ("neural", {"steps": 0.5}, "`steps` is 0.5"),
        ("neural", {"recent": "no"}, "`recent` is 'no'"),
        ("laaids", {"solver": "adam"}, "Leave out `solver`"),
        ("laaids", {"shrinkage": 10}, "Leave out `shrinkage`"),
        ("laaids", {"steps": 10}, "Leave out `steps`"),
        ("logit_iv", {"first_stage": "logs"}, "Leave out `first_stage`"),
        ("laaids", {"resample": "row"}, "`resample` has no effect without `bootstrap`"),
        ("rational", {"unit_shrinkage": 10, "fixed_effects": False}, "Leave out `unit_shrinkage`"),
        ("rational", {"dropout": 0.1, "solver": "fisher"}, "Leave out `dropout`"),
        ("laaids", {"seeds": 0}, "^`seeds` must be"),
    ],
)
def test_a_setting_that_is_wrong_or_would_be_ignored_is_refused_by_name(data, model, options, message):
    with pytest.raises(nds.InputError, match=message):
        nds.fit(model, data, **options)


@pytest.mark.slow
def test_dropout_implies_adam_and_changes_the_fit(data):
    options = {"stock": "log_share", "deltas": [0.5], "seeds": 1, "steps": 20}
    plain, dropped = (
        nds.profile_delta(nds.Rational(2, 4), data, **each, **options)
        for each in ({"solver": "adam"}, {"dropout": 0.5})
    )
    assert plain.solver == dropped.solver
    assert 0 < abs(dropped.table["kl"][0] / plain.table["kl"][0] - 1) < 0.5


def test_a_run_over_several_models_gives_each_the_settings_that_it_takes():
    given = {"dropout": 0.1, "symmetry_weight": 1.0, "state": "none"}
    assert [list(taken_by(model, given)) for model in ("rational", "neural", "aids")] == [
        ["dropout", "state"],
        ["symmetry_weight", "state"],
        ["state"],
    ]
    with pytest.raises(nds.InputError, match="Leave out `symmetry_weight`"):
        check_taken(["rational", "aids"], given)
