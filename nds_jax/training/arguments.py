"""The checks on what `train` is given. An option that would be ignored is refused."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from nds_jax.batch.batch import Batch
from nds_jax.errors import InputError
from nds_jax.models.base import Model, Params, SolvedModel, TrainedModel
from nds_jax.training.descent import Descent
from nds_jax.training.iteration import Solver
from nds_jax.training.penalties import check_strength, name_of
from nds_jax.trees import is_traced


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
    for name in ("shrinkage", "unit_shrinkage", "smoothing", "shrinkage_scale", "dropout"):
        check_strength(given.get(name, 0), f"`{name}`")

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
