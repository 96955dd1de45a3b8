"""`train`: the one path from a model and a batch to parameters. An option that would be ignored is refused."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.batch import Batch, as_weight
from nds_jax.batch.timeline import DECAY_WEIGHT
from nds_jax.errors import InputError, unknown
from nds_jax.models.base import BLOCKS, Model, Params, SolvedModel, TrainedModel
from nds_jax.models.prediction import all_shares, traced_once
from nds_jax.training.descent import DESCENT_STEPS, Descent
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.iteration import ITERATION_STEPS, Solver, iterate
from nds_jax.training.losses import Loss, kl_divergence
from nds_jax.training.objective import Decaying, Objective, free_shares, perfect_loss, row_losses
from nds_jax.training.penalties import GivenPenalty, Penalty, as_penalties, check_strength, name_of
from nds_jax.training.priors import Strengths, precisions, strengths_of
from nds_jax.training.result import Trained, status
from nds_jax.trees import entry, is_traced


def train(
    model: Model,
    batch: Batch,
    key: Array,
    *,
    solver: optax.GradientTransformation | Solver | Descent | None = None,
    steps: int | Array | None = None,
    loss: Loss = kl_divergence,
    penalties: Sequence[GivenPenalty] = (),
    weight: ArrayLike | None = None,
    batch_size: int | None = None,
    shrinkage: ArrayLike | Strengths | None = None,
    unit_shrinkage: ArrayLike | None = None,
    shrinkage_scale: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
    dropout: ArrayLike | None = None,
    start: Params | None = None,
    train_delta: bool = False,
) -> Trained:
    """Minimises the weighted mean loss plus each penalty's strength times its mean over the rows.

    It is a pure function, and works under `jit`, `vmap` and `grad`. The batch, the key, the weights, the strengths and
    the shrinkage may be traced. It chooses nothing on validation rows; `fit` does.

    Args:
        model: Such as `FlaxModel(module)` or `Rational()`. A classic model has its own estimator, and takes only
            `weight` and, to score its rows, `loss`.
        batch: N rows, from `to_batch`.
        key: A JAX random key, for the starting weights and any mini-batches.
        solver: Any Optax transformation, or an object with `init` and `step`. By default `FisherScoring()`.
        steps: By default 1,500 for Optax, and at most 150 for a solver that can stop by itself.
        loss: `(observed, predicted) -> scalar`, for one row's shares of shape (G,).
        penalties: Pairs of a strength and a function `(share_fn, prices, expenditure) -> scalar`. With Optax, the
            strength may be a schedule. A third entry, a number of rows, takes that penalty on so many only.
        weight: (N,) weights or a mask, in place of the batch's. Rows of weight 0 are only scored.
        batch_size: With Optax, the rows drawn for each step, in proportion to their weights. By default all rows.
        shrinkage: The prior precision of the weights, as in `fit`; or a dict with one for each of some blocks, named as
            in `Fit.choices`. By default none.
        unit_shrinkage: The same for the unit effects.
        shrinkage_scale: A factor on both, applied after the cap for the weights that set slopes. By default 1.
        smoothing: The weight of the roughness penalty on log shares, as in `fit`. By default none.
        dropout: With Optax and `Rational`, the fraction of the network that is left out of each row.
        start: The `.params` of an earlier result, to go on from.
        train_delta: Make δ a weight, which starts at the batch's. If that has one for each good, each is trained.

    Returns:
        A `Trained`, with `.params`, `.status`, `.losses` (N,) and any trained `.delta`.

    Examples:
        >>> import optax
        >>> batch = nds.to_batch(nds.sample("habit").data, delta=0.7, stock="quantity")
        >>> result = nds.train(
        ...     nds.Neural(), batch, jax.random.key(0), solver=optax.adam(1e-2), steps=200,
        ...     penalties=[(0.1, nds.symmetry_penalty)],
        ... )
        >>> result.losses.shape
        (800,)
    """
    check_inputs(model, batch, key, loss)
    solver = as_solver(solver)
    weight = batch.weight if weight is None else as_weight(weight, batch.weight)
    options: dict[str, Any] = {
        "solver": solver,
        "steps": steps,
        "penalties": as_penalties(penalties, weight.dtype) or None,
        "batch_size": batch_size,
        "shrinkage": shrinkage,
        "unit_shrinkage": unit_shrinkage,
        "shrinkage_scale": shrinkage_scale,
        "smoothing": smoothing,
        "dropout": dropout,
        "start": start,
        "train_delta": train_delta or None,
    }
    check_options(model, batch, {name: value for name, value in options.items() if value is not None})

    # Each part is compiled whole, which is far quicker than JAX's op by op. A new `partial` keeps JAX from reusing
    # an older trace. Accelerators multiply float32 matrices in fewer bits by default, which ruins the derivatives.
    with jax.default_matmul_precision("highest"):
        if isinstance(model, SolvedModel):
            return jax.jit(partial(_solve, model, loss))(batch, weight)
        assert isinstance(model, TrainedModel)
        strengths = given_strengths(shrinkage, unit_shrinkage, shrinkage_scale)
        prepared = jax.jit(partial(prepare, model, loss, train_delta=train_delta))
        objective, weights = prepared(batch, weight, key, start, options["penalties"] or (), strengths, smoothing)
        if isinstance(solver, optax.GradientTransformation):
            solver = Descent(solver, batch_size, None if dropout is None else jnp.asarray(dropout, weight.dtype))
        if isinstance(solver, Descent):
            run = partial(solver.run, key=key, steps=DESCENT_STEPS if steps is None else steps)
        else:
            run = partial(iterate, solver or FisherScoring(), steps=ITERATION_STEPS if steps is None else steps)
        return jax.jit(run)(objective, weights)


def given_strengths(
    shrinkage: ArrayLike | Strengths | None, unit_shrinkage: ArrayLike | None, scale: ArrayLike | None
) -> Strengths:
    """From the keywords of `train`."""
    found = strengths_of(0.0 if shrinkage is None else shrinkage, 0.0 if unit_shrinkage is None else unit_shrinkage)
    return found if scale is None else {block: jnp.multiply(scale, strength) for block, strength in found.items()}


def _solve(model: SolvedModel, loss: Loss, batch: Batch, weight: Array) -> Trained:
    model = traced_once(model)
    params, converged, steps = model.solve(batch.rows, weight, batch.units)
    losses = row_losses(loss, batch.shares, all_shares(model, params, batch.rows))
    return Trained(params, status(losses, converged), losses, jnp.asarray(steps, jnp.int32), jnp.zeros(0, losses.dtype))


def prepare(
    model: TrainedModel,
    loss: Loss,
    batch: Batch,
    weight: Array,
    key: Array,
    start: Params | None,
    penalties: tuple[Penalty, ...],
    strengths: Strengths,
    smoothing: Array | None,
    train_delta: bool = False,
) -> tuple[Objective, Params]:
    """The objective, and the weights to start from."""
    params = model.init(key, batch.rows, weight, batch.units) if start is None else start
    weights, part = trainable(model, params), weight / weight.sum()
    model, row = traced_once(model), entry(batch.rows, 0)
    if not model.takes_rows_last:  # a fault in a user's model then shows here, and not deep inside the solver
        model.shares(params, row.prices, row.expenditure, row.context)
    precision, count = precisions(model, weights, batch.context, strengths), free_shares(batch.rows, part)
    decaying = None
    if train_delta:
        weights = {DECAY_WEIGHT: jax.scipy.special.logit(jnp.maximum(batch.calibration.delta, 0.01))} | weights
        precision |= {DECAY_WEIGHT: jnp.zeros_like(weights[DECAY_WEIGHT])}
        decaying = Decaying(batch.timeline, batch.rows, jnp.arange(len(weight)))
    objective = Objective(
        model,
        loss,
        fixed={name: value for name, value in params.items() if name != "weights"},
        rows=batch.rows,
        row_weight=part,
        perfect=perfect_loss(loss, batch.shares, part),
        penalties=penalties,
        precision=jax.tree.map(lambda each: each / count, precision),
        decaying=decaying,
    )
    return objective if smoothing is None else objective.smoothed(smoothing), weights


def check_model(model: Any) -> None:
    if isinstance(model, type):
        raise InputError(f"`model` is the class {model.__name__}. Give an instance: {model.__name__}().")
    if not isinstance(model, SolvedModel | TrainedModel):
        raise InputError(
            f"`model` is a {type(model).__name__}, but must be a model such as `nds_jax.Rational()`. "
            "Wrap a Flax module in `nds_jax.FlaxModel`."
        )


def check_inputs(model: Model, batch: Batch, key: Any, loss: Any) -> None:
    check_model(model)
    if not isinstance(batch, Batch):
        raise InputError("`batch` must be a Batch. Make one from a panel with `nds_jax.to_batch`.")
    if batch.prices.ndim != 2:
        raise InputError(
            f"`batch` has prices of shape {batch.prices.shape}, not (N, G). Use jax.vmap for many batches."
        )
    if not _is_one_key(key):
        raise InputError("`key` must be one JAX random key, such as `jax.random.key(0)`. Use jax.vmap for many.")
    if not callable(loss):
        raise InputError(f"`loss` is {loss!r}, but must be a function of observed and predicted shares.")
    if batch.has_absent_goods and not model.allows_absent_goods:
        raise InputError(f"{type(model).__name__} needs a price for every good in every row, and `batch` lacks some.")
    if isinstance(model, SolvedModel) and model.uses_instruments and batch.calibration.first_stage is not None:
        raise InputError(f'{type(model).__name__} takes the instruments itself. Use `to_batch(first_stage="none")`.')


def _is_one_key(key: Any) -> bool:
    if not hasattr(key, "dtype"):
        return False
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key.ndim == 0
    return key.dtype == jnp.uint32 and key.ndim == 1 and key.size in (2, 4)


def as_solver(solver: Any) -> Any:
    """The solver, checked. `optax.MultiSteps` and its like are taken for the transformation that they wrap."""
    if not isinstance(solver, type) and hasattr(solver, "gradient_transformation"):
        return solver.gradient_transformation()
    if isinstance(solver, type) or not isinstance(solver, optax.GradientTransformation | Descent | Solver | None):
        called = f" Call it: {name_of(solver)}(…)." if callable(solver) else ""
        raise InputError(
            f"`solver` is {name_of(solver) if callable(solver) else repr(solver)}, but must be an Optax "
            f"transformation such as `optax.adam(1e-2)`, or `nds_jax.FisherScoring()`.{called}"
        )
    return solver


def check_options(model: Model, batch: Batch, given: dict[str, Any]) -> None:
    """`given` holds the options that are not None."""
    kind = type(model).__name__
    if isinstance(model, SolvedModel) and given:
        raise InputError(f"{kind} has an estimator of its own, which would ignore `{next(iter(given))}`. Leave it out.")
    for name in ("steps", "batch_size"):
        _check_count(name, given.get(name, 1), may_be_traced=name == "steps")
    for name in ("unit_shrinkage", "smoothing", "shrinkage_scale", "dropout"):
        check_strength(given.get(name, 0), f"`{name}`")
    shrinkage = given.get("shrinkage", 0)
    for block, strength in (shrinkage if isinstance(shrinkage, Mapping) else {BLOCKS[0]: shrinkage}).items():
        if block not in BLOCKS:
            raise unknown("block", block, BLOCKS)
        check_strength(strength, "`shrinkage`")

    if "train_delta" in given and not batch.context.history.size:
        raise InputError("`train_delta` needs a habit stock. Give `to_batch` the `delta` to start from.")
    if "start" in given and DECAY_WEIGHT in trainable(model, given["start"]) and "train_delta" not in given:
        raise InputError("`start` has a trained δ, so go on with `train_delta=True`.")
    if "unit_shrinkage" in given and not batch.units:
        raise InputError("`unit_shrinkage` is for unit effects. Leave it out, or use `to_batch(fixed_effects=True)`.")
    if "shrinkage_scale" in given and not given.keys() & {"shrinkage", "unit_shrinkage"}:
        raise InputError("`shrinkage_scale` has nothing to scale. Leave it out, or give `shrinkage`.")
    if "dropout" in given:
        if not getattr(model, "has_dropout", False):
            raise InputError(f"{kind} has no dropout. Leave out `dropout`.")
        if not is_traced(given["dropout"]) and given["dropout"] >= 1:
            raise InputError(f"`dropout` is {given['dropout']}. It must be below 1.")
    if not isinstance(given.get("solver"), optax.GradientTransformation | Descent):
        for name in ("batch_size", "dropout"):
            if name in given:
                raise InputError(f"`{name}` needs an Optax `solver`: any other takes all rows in every step.")
        if any(penalty.schedule for penalty in given.get("penalties", ())):
            raise InputError("A schedule in `penalties` needs an Optax `solver`. Give this one a fixed strength.")


def _check_count(name: str, value: Any, may_be_traced: bool) -> None:
    whole = isinstance(value, int) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.integer))
    if is_traced(value) and not may_be_traced:
        raise InputError(f"`{name}` sets the shapes of arrays, so it cannot be traced.")
    if not whole or isinstance(value, bool) or jnp.ndim(value) or not (is_traced(value) or value > 0):
        raise InputError(f"`{name}` is {value!r}. It must be a whole number above 0.")


def trainable(model: Model, params: Params) -> Params:
    """The part of the parameters that a solver moves."""
    if not (isinstance(params, dict) and jax.tree.leaves(params.get("weights"))):
        raise InputError(
            f'The parameters of {type(model).__name__} have no "weights" to train. `start` takes the `.params` of one '
            "result of `train`."
        )
    return params["weights"]
