import inspect
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.models.base import TrainedModel
from nds_jax.models.prediction import counterfactual
from nds_jax.training.penalties import as_penalties
from nds_jax.training.priors import strengths_of
from nds_jax.training.train import prepare

KEY = jax.random.key(0)
LINEAR = nds.FlaxModel(nn.Dense(3))
FISHER = nds.FisherScoring(tolerance=1e-9)
SOLVERS = {"fisher": {"solver": FISHER, "steps": 300}, "lbfgs": {"solver": optax.lbfgs(), "steps": 200}}


@dataclass(frozen=True)
class Constant(TrainedModel):
    """The same shares in every row."""

    name = "constant"

    def init(self, key, rows, weight, units):
        return {"weights": {"scores": jnp.zeros(3)}}

    def shares(self, params, prices, expenditure, context):
        return jax.nn.softmax(params["weights"]["scores"])


def shares_of(result):
    return jax.nn.softmax(result.params["weights"]["scores"])


@pytest.fixture(scope="module")
def habit():
    return nds.sample("habit", rows=120, noise=0.05).data


@pytest.fixture(scope="module")
def batch():
    return nds.to_batch(nds.sample("stone_geary", rows=61, noise=0.2).data)


def mean_penalty(penalty, params, batch):
    def one(row):
        return penalty(nds.share_fn(LINEAR, params, batch, row), batch.prices[row], batch.expenditure[row])

    return jax.vmap(one)(jnp.arange(len(batch.prices))).mean()


def test_a_users_module_optimiser_and_penalty_find_delta_in_one_trace():
    data = nds.sample("habit").data
    model = nds.FlaxModel(nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(3)]))

    def homogeneity(share_fn, prices, expenditure):
        return jnp.sum((share_fn(1.1 * prices, 1.1 * expenditure) - share_fn(prices, expenditure)) ** 2)

    @chex.assert_max_traces(n=1)
    def run(key, delta):
        batch = nds.to_batch(data, delta=delta, stock="quantity")
        penalties = [(0.1, homogeneity, 32)]
        return nds.train(model, batch, key, solver=optax.adam(1e-2), steps=400, penalties=penalties).losses.mean()

    deltas = jnp.array([0.3, 0.5, 0.7, 0.9])
    losses = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(jax.random.split(KEY, 2), deltas)
    assert deltas[losses.argmin(axis=1)].tolist() == [0.7, 0.7]


def test_one_step_of_sgd_follows_the_gradient_of_loss_plus_penalty(batch):
    start = nds.train(LINEAR, batch, KEY, solver=optax.sgd(0.0), steps=1).params

    def total(weights):
        params = start | {"weights": weights}
        kl = nds.kl_divergence(batch.shares, LINEAR.predict(params, batch.rows)).mean()
        return kl + 0.3 * mean_penalty(nds.symmetry_penalty, params, batch)

    moved = nds.train(LINEAR, batch, KEY, solver=optax.sgd(0.5), steps=1, penalties=[(0.3, nds.symmetry_penalty)])
    expected = jax.tree.map(lambda w, g: w - 0.5 * g, start["weights"], jax.jit(jax.grad(total))(start["weights"]))
    chex.assert_trees_all_close(moved.params["weights"], expected, rtol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "loss",
    [nds.kl_divergence, lambda seen, fit: jnp.sum((seen - fit) ** 2), lambda seen, fit: -jnp.sum(seen * jnp.log(fit))],
    ids=["kl", "squares", "cross_entropy"],
)
@pytest.mark.slow
def test_a_constant_model_finds_the_weighted_mean(batch, solver, loss):
    weight = np.arange(61) % 3
    result = nds.train(Constant(), batch, KEY, loss=loss, weight=weight, **SOLVERS[solver])
    assert_allclose(shares_of(result), np.average(batch.shares, axis=0, weights=weight), rtol=1e-6)
    assert_allclose(result.losses, jax.vmap(loss, (0, None))(batch.shares, shares_of(result)), rtol=1e-9)
    assert result.status == nds.Status.CONVERGED


def test_fisher_scoring_finds_the_median_under_absolute_error(batch):
    result = nds.train(Constant(), batch, KEY, loss=lambda seen, fit: jnp.abs(seen - fit)[0], **SOLVERS["fisher"])
    assert_allclose(shares_of(result)[0], np.median(batch.shares[:, 0]), rtol=1e-4)


@pytest.mark.parametrize(
    "penalty",
    [nds.symmetry_penalty, partial(nds.monotonicity_penalty, giffen=False), lambda f, p, y: -f(2 * p, y)[0] / 10],
    ids=["symmetry", "hinge", "reward"],
)
@pytest.mark.slow
def test_a_penalty_means_the_same_under_both_solvers(batch, penalty):
    # These shares rise with their own prices, so that the hinge has something to do.
    rising = jax.nn.softmax(0.5 * jnp.log(batch.prices) + jnp.log(batch.prices[:, :1]) * jnp.array([[0, 0.4, 0]]))
    batch = type(batch)(**vars(batch) | {"shares": rising})
    found = [nds.train(LINEAR, batch, KEY, penalties=[(0.05, penalty)], **options) for options in SOLVERS.values()]
    free = nds.train(LINEAR, batch, KEY)
    fisher, lbfgs, unpenalised = (mean_penalty(penalty, each.params, batch) for each in (*found, free))
    assert_allclose(found[0].losses.mean(), found[1].losses.mean(), rtol=1e-2)
    assert_allclose(fisher, lbfgs, rtol=1e-3)
    assert fisher < unpenalised - 1e-2 * abs(unpenalised)


@pytest.mark.parametrize(
    "options", [{"solver": optax.adam(0.05), "steps": 30}, {"solver": FISHER}], ids=["adam", "fisher"]
)
@pytest.mark.slow
def test_gradients_in_delta_and_strength_match_finite_differences(habit, options):
    def held_out(point):
        batch = nds.to_batch(habit, delta=point[0], stock="quantity", weight=np.arange(120) < 90)
        penalties = [(point[1], nds.symmetry_penalty)]
        return nds.train(LINEAR, batch, KEY, penalties=penalties, shrinkage=1.0, **options).losses[90:].mean()

    point, moves = jnp.array([0.4, 0.5]), 1e-3 * jnp.eye(2)
    up, down = jax.jit(jax.vmap(held_out))(point[None] + jnp.concatenate([moves, -moves])).reshape(2, 2)
    assert_allclose(jax.jit(jax.grad(held_out))(point), (up - down) / 2e-3, rtol=5e-3)


@pytest.mark.slow
def test_a_networks_derivative_is_that_of_its_optimum_though_training_stopped_short(optimised):
    data = nds.sample("habit", rows=150, noise=0.05).data

    def held_out(delta, solver):
        batch = nds.to_batch(data, delta=delta, stock="quantity", weight=np.arange(150) < 120)
        return nds.train(nds.Neural((3,)), batch, KEY, solver=solver, shrinkage=10.0, steps=500).losses[120:].mean()

    up, down = jax.jit(jax.vmap(partial(held_out, solver=nds.FisherScoring(0.0))))(jnp.array([0.601, 0.599]))
    slope = jax.jit(jax.grad(partial(held_out, solver=nds.FisherScoring(20.0))))(0.6)
    assert_allclose(slope, (up - down) / 0.002, rtol=5e-3)


def test_where_there_is_no_optimum_the_derivative_is_nan(batch):
    def first_share(reward):  # so large that the share runs off towards 1
        penalties = [
            (reward, lambda share_fn, prices, money: -jnp.log(share_fn(prices, money)[0] / share_fn(prices, money)[1]))
        ]
        return shares_of(nds.train(Constant(), batch, KEY, penalties=penalties, steps=5))[0]

    assert np.isnan(jax.grad(first_share)(50.0))


def test_the_stock_is_differentiable_at_zero_decay(habit):
    def total(delta):
        context = nds.to_batch(habit, delta=delta).context
        return context.history.sum() + context.start_weight.sum()

    assert_allclose(jax.grad(total)(0.0), (total(1e-7) - total(0.0)) / 1e-7, rtol=1e-4)


def test_a_schedule_starts_a_penalty_late(batch):
    late = optax.join_schedules([optax.constant_schedule(0.0), optax.constant_schedule(5.0)], [7])

    def losses(steps, penalties):
        return nds.train(LINEAR, batch, KEY, solver=optax.sgd(0.1), steps=steps, penalties=penalties).losses

    assert_allclose(losses(7, [(late, nds.symmetry_penalty)]), losses(7, []), rtol=1e-12)
    assert not np.allclose(losses(8, [(late, nds.symmetry_penalty)]), losses(8, []))


def test_mini_batches_never_draw_a_row_without_weight(batch):
    weight = np.arange(61) == 17
    result = nds.train(Constant(), batch, KEY, solver=optax.sgd(1.0), steps=300, batch_size=4, weight=weight)
    assert_allclose(shares_of(result), batch.shares[17], rtol=1e-6)


def test_a_users_solver_with_init_and_step(batch):
    class State(NamedTuple):
        weights: dict
        losses: jax.Array
        done: jax.Array

    class Newton:
        def init(self, objective, weights):
            return State(weights, objective.losses(weights), jnp.array(False))

        def step(self, objective, state):
            scores = state.weights["scores"]
            slope = jax.grad(lambda scores: objective.total({"scores": scores}))
            weights = {"scores": scores - jnp.linalg.pinv(jax.jacfwd(slope)(scores), rtol=1e-8) @ slope(scores)}
            return State(weights, objective.losses(weights), jnp.abs(slope(scores)).max() < 1e-12)

    result = nds.train(Constant(), batch, KEY, solver=Newton())
    assert_allclose(shares_of(result), batch.shares.mean(axis=0), rtol=1e-10)
    assert result.steps < 10


def test_a_users_kernel_gives_its_own_law_of_motion(habit):
    class Peak(nds.HabitKernel):
        def signal(self, prices, expenditure, shares):
            return shares[:, None]

        def advance(self, delta, history, signal):
            return jnp.maximum(delta * history, signal)

    history = nds.to_batch(habit, delta=0.9, stock=Peak()).context.history[..., 0]
    assert_allclose(history[1:], np.maximum(0.9 * history[:-1], habit.shares[:-1]))


def test_an_nnx_module_trains_through_the_bridge(batch):
    nnx = pytest.importorskip("flax.nnx", reason="this Flax's NNX fails to import on this JAX", exc_type=ImportError)
    model = nds.FlaxModel(nnx.bridge.to_linen(nnx.Linear, 4, 3))
    assert_allclose(nds.train(model, batch, KEY).losses.mean(), nds.train(LINEAR, batch, KEY).losses.mean(), rtol=1e-3)


def test_a_classic_model_trains_as_fit_does():
    data = nds.sample("translog", rows=60, noise=0.05).data
    batch = nds.to_batch(data)
    result, fit = nds.train(nds.LAAIDS(), batch, KEY), nds.fit("laaids", data)
    budget = 1.1 * data.prices[3], data.expenditure[3]
    assert_allclose(nds.share_fn(fit.model, result.params, batch, 3)(*budget), fit.share_fn(data, 3)(*budget))


def test_a_diverged_lane_is_reported_and_spares_its_neighbour(batch):
    def run(rate):
        return nds.train(LINEAR, batch, KEY, solver=optax.sgd(rate), steps=400).status

    assert jax.vmap(run)(jnp.array([1.0, jnp.inf])).tolist() == [nds.Status.CONVERGED, nds.Status.DIVERGED]


@pytest.mark.parametrize("solver", [nds.FisherScoring(), optax.MultiSteps(optax.adam(0.1), 2)], ids=["fisher", "adam"])
@pytest.mark.parametrize("broken", [lambda share: jnp.log(-share), lambda share: jnp.sqrt(share - share) + 1])
def test_a_penalty_whose_value_or_slope_is_nan_diverges(batch, solver, broken):
    penalties = [(1.0, lambda f, p, y: broken(f(p, y)[0]))]
    assert nds.train(Constant(), batch, KEY, solver=solver, steps=4, penalties=penalties).status == nds.Status.DIVERGED


def test_a_mini_batch_takes_each_penalty_on_its_own_number_of_rows(batch):
    rising = partial(nds.monotonicity_penalty, giffen=False)
    given = as_penalties([(2.0, rising, 20), (3.0, nds.symmetry_penalty, 8)], float)
    whole, weights = prepare(LINEAR, nds.kl_divergence, batch, batch.weight, KEY, None, given, strengths_of(0, 0), None)

    @jax.jit
    def both(key):
        drawn = whole.sampler(20)(key)

        def of_row(row):
            budget = counterfactual(LINEAR, drawn.params(weights), row), row.prices, row.expenditure
            return nds.kl_divergence(row.shares, budget[0](*budget[1:])), rising(*budget), nds.symmetry_penalty(*budget)

        kl, hinge, asymmetry = jax.vmap(of_row)(drawn.rows)
        return drawn.total(weights), jnp.array([kl.mean(), 2 * hinge.mean(), 3 * asymmetry[:8].mean()])

    total, terms = both(KEY)
    assert terms.min() > 1e-4
    assert_allclose(total, terms.sum(), rtol=1e-10)


def test_a_run_that_blew_up_has_not_converged(batch):
    assert nds.train(LINEAR, batch, KEY, solver=optax.adam(100.0), steps=50).status == nds.Status.NOT_CONVERGED


def test_the_optimisers_step_is_at_most_four_calls_from_train(batch):
    depths = []

    def update(gradient, state, params=None):
        depths.append(sum("/nds_jax/training/" in frame.filename.replace("\\", "/") for frame in inspect.stack(0)))
        return gradient, state

    nds.train(Constant(), batch, KEY, solver=optax.GradientTransformation(lambda _: (), update), steps=1)
    assert 1 <= max(depths) <= 4


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nds.FlaxModel(nn.Dense(2)), {}, r"output of Dense has shape \(2,\), but must be \(3,\)"),
        (nn.Dense(3), {}, "Wrap a Flax module"),
        (LINEAR, {"penalties": [(1.0, lambda f, p, y: f(p, y))]}, r"penalty <lambda> has shape \(3,\).* a scalar"),
        (LINEAR, {"penalties": 100.0}, "`penalties` is 100.0"),
        (LINEAR, {"penalties": [nds.symmetry_penalty]}, r"`penalties\[0\]` is not a"),
        (LINEAR, {"penalties": [(-1.0, nds.symmetry_penalty)]}, "strength of `penalties"),
        (LINEAR, {"penalties": [(optax.constant_schedule(1.0), nds.symmetry_penalty)]}, "schedule in `penalties`"),
        (LINEAR, {"loss": jnp.subtract}, "loss subtract has shape"),
        (LINEAR, {"solver": optax.adam}, "`solver` is adam.* Call it"),
        (LINEAR, {"batch_size": 8}, "`batch_size` needs an Optax"),
        (LINEAR, {"steps": 0}, "`steps` is 0"),
        (LINEAR, {"weight": np.ones(5)}, r"`weight` has shape \(5,\)"),
        (LINEAR, {"unit_shrinkage": 1.0}, "`unit_shrinkage` is for unit effects"),
        (LINEAR, {"shrinkage_scale": 0.1}, "`shrinkage_scale` has nothing to scale"),
        (nds.FlaxModel(nn.Sequential([nn.Dense(5000), nn.Dense(3)])), {}, "for small problems"),
        (nds.LAAIDS(), {"solver": optax.adam(0.1)}, "would ignore `solver`"),
    ],
)
def test_bad_input_is_refused_by_name(batch, model, options, message):
    with pytest.raises(nds.InputError, match=message):
        nds.train(model, batch, KEY, **options)
