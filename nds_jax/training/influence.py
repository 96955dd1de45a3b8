"""How an estimate moves, to first order, if its rows count for more or less; and the standard errors that follow.

That is the infinitesimal jackknife. With a Gauss–Newton Hessian H, the priors' precision P and the clustered outer
product M of the scores, it gives the sandwich V = A⁻¹ (M + P) A⁻¹, where A = H + P. The P in the middle counts the bias
of shrinking.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from nds_jax.batch.batch import Batch, as_weight, has_first_stage, reweighted
from nds_jax.batch.rows import Rows
from nds_jax.batch.timeline import DECAY_WEIGHT
from nds_jax.errors import InputError
from nds_jax.models.base import Model, Params, SolvedModel, TrainedModel
from nds_jax.models.prediction import traced_once
from nds_jax.stats.groups import group_totals
from nds_jax.stats.standard_errors import FEWEST_CLUSTERS
from nds_jax.training.losses import Loss, kl_divergence
from nds_jax.training.normal_equations import NormalEquations, Split, is_affordable, normal_equations
from nds_jax.training.objective import Objective
from nds_jax.training.penalties import GivenPenalty, as_penalties
from nds_jax.training.priors import Strengths
from nds_jax.training.result import Trained
from nds_jax.training.train import check_inputs, check_options, given_strengths, prepare
from nds_jax.trees import is_traced, with_shape

STATISTICS = ("se", "log_likelihood")  # kept among a classic system's parameters, and NaN where they are undefined
_UNEXPLAINED = 0.1  # of a function's gradient; with more outside the Hessian's range, the data do not determine it


def _rows_again(batch: Batch, weight: Array, moves: Array | None) -> Rows:
    """With any first stage estimated anew, after `moves` (N, G) in log prices that are estimates themselves."""
    if moves is not None:
        batch = dataclasses.replace(batch, prices=batch.prices * (1 + moves))
    return reweighted(batch, weight)


def solved_again(model: SolvedModel, batch: Batch, changes: Array, moves: Array | None = None) -> Params:
    """The parameters with each row's weight times 1 + its change (N,)."""
    weight = batch.weight * (1 + changes)
    params = traced_once(model).solve(_rows_again(batch, weight, moves), weight, batch.units).params
    return params | {name: jax.lax.stop_gradient(params[name]) for name in STATISTICS if name in params}


def through_first_stages(
    objective: Objective, weights: Params, batch: Batch, changes: Array, moves: Array | None = None
) -> Params:
    """How the loss's gradient moves with estimated inputs, as the rows' weights move by `changes` (N,)."""

    def gradient(step: Array) -> Params:
        rows = _rows_again(batch, batch.weight * (1 + step * changes), None if moves is None else step * moves)
        moved = dataclasses.replace(objective, rows=rows)
        return jax.grad(lambda weights: moved.misfit(moved.losses(weights)))(weights)

    zero = jnp.zeros((), batch.weight.dtype)
    return jax.jvp(gradient, (zero,), (zero + 1,))[1]


def push(objective: Objective, equations: NormalEquations, changes: Any, indirect: Params | None) -> Split:
    """How the objective's gradient moves with `changes` (N,). `indirect` is from `through_first_stages`."""
    direct = equations.summed(changes - objective.row_weight @ changes)
    if indirect is None:
        return direct
    further = len(direct.common) - len(Split.of(objective.model, indirect).common)
    return jax.tree.map(lambda one, other: one + other, direct, Split.of(objective.model, indirect, further))


def _dot(one: Split, other: Split) -> Array:
    return one.common @ other.common + jnp.sum(one.units * other.units)


def _of_network(
    values: Callable[[Params], Array], objective: Objective, weights: Params, batch: Batch
) -> tuple[Array, Array]:
    """Each row's part (N, K) in the errors of K values, and the variance (K,) that does not come from sampling."""
    model, equations = objective.model, normal_equations(objective, weights)
    inverse, point = equations.inverse(), Split.of(model, weights)
    gradients = jax.jacfwd(lambda at: values(objective.params(at.like(model, weights))))(point)

    def of_value(gradient: Split) -> tuple[Array, Array]:
        dual = inverse.times(gradient)

        def moved(changes: Array) -> Array:
            indirect = through_first_stages(objective, weights, batch, changes) if has_first_stage(batch) else None
            return -_dot(dual, push(objective, equations, changes, indirect))

        of_priors = equations.dispersion * _dot(dual, equations.prior_times(dual))
        from_optimum = _dot(dual, equations.gradient)  # what a solver has left undone
        left = jax.tree.map(jnp.subtract, gradient, equations.times(dual))
        is_determined = _dot(left, left) <= _UNEXPLAINED**2 * _dot(gradient, gradient)
        return jax.grad(moved)(0 * batch.weight), jnp.where(is_determined, of_priors + from_optimum**2, jnp.nan)

    return jax.vmap(of_value, out_axes=(1, 0))(gradients)


def standard_errors(
    function: Callable[[Params], Any],
    model: Model,
    result: Trained,
    batch: Batch,
    clusters: ArrayLike | None = None,
    *,
    loss: Loss = kl_divergence,
    penalties: Sequence[GivenPenalty] = (),
    weight: ArrayLike | None = None,
    shrinkage: ArrayLike | Strengths | None = None,
    unit_shrinkage: ArrayLike | None = None,
    shrinkage_scale: ArrayLike | None = None,
    smoothing: ArrayLike | None = None,
) -> Any:
    """Clustered standard errors of any JAX function of the parameters that `train` gave.

    It is a pure function, and works under `jit` and `vmap`. Any first stage counts as estimated, and δ too if it was
    trained. For an interval, take Student's t with one degree of freedom fewer than there are clusters.

    Args:
        function: From `result.params` to a pytree of floating arrays.
        model: As given to `train`.
        result: What `train` returned.
        batch: As given to `train`.
        clusters: (N,) whole numbers, equal for rows that may move together. By default each row is by itself.
        loss: As given to `train`.
        penalties: As given to `train`.
        weight: As given to `train`.
        shrinkage: As given to `train`.
        unit_shrinkage: As given to `train`.
        shrinkage_scale: As given to `train`.
        smoothing: As given to `train`.

    Returns:
        A pytree like the function's result. It has NaN for a value that the data do not determine, and for all under 5
        clusters.

    Examples:
        >>> batch, model = nds.to_batch(nds.sample("ces", rows=200, noise=0.1).data), nds.Rational()
        >>> result = nds.train(model, batch, jax.random.key(0), shrinkage=10)
        >>> def loss(params):
        ...     shares, prices = nds.share_fn(model, params, batch, 0), batch.prices[0]
        ...     return nds.compensating_variation(shares, prices, prices.at[1].mul(1.2), batch.expenditure[0])
        >>> error = nds.standard_errors(loss, model, result, batch, shrinkage=10)
        >>> bool(0 < error < 0.1 * loss(result.params))
        True
    """
    check_inputs(model, batch, jax.random.key(0), loss)
    if not isinstance(result, Trained):
        raise InputError(f"`result` is a {type(result).__name__}. Give what `train` returned, not its `.params`.")
    batch = dataclasses.replace(batch, weight=batch.weight if weight is None else as_weight(weight, batch.weight))
    own_penalties = as_penalties(penalties, batch.weight.dtype)
    priors = {"shrinkage": shrinkage, "unit_shrinkage": unit_shrinkage, "shrinkage_scale": shrinkage_scale}
    options = priors | {"smoothing": smoothing, "penalties": own_penalties or None}
    check_options(model, batch, {name: value for name, value in options.items() if value is not None})
    ids, count = _numbered(clusters, len(batch.weight))
    strengths = given_strengths(shrinkage, unit_shrinkage, shrinkage_scale)

    def values(params: Params) -> Array:
        return ravel_pytree(function(params))[0]

    def errors(params: Params, batch: Batch, ids: Array) -> Any:
        if isinstance(model, SolvedModel):
            _, slope = jax.linearize(lambda changes: values(solved_again(model, batch, changes)), 0 * batch.weight)
            totals = jax.lax.map(lambda at: slope((ids == at).astype(batch.weight.dtype)), jnp.arange(count))
            rest = jnp.zeros_like(totals[0])
        else:
            assert isinstance(model, TrainedModel)
            if not is_affordable(model, params["weights"], *batch.prices.shape):
                raise InputError("This model has too many weights for its Hessian to be formed. Refit it on resamples.")
            parts: Any = batch.weight, jax.random.key(0), params, own_penalties, strengths, smoothing
            parts += (DECAY_WEIGHT in params["weights"],)
            influence, rest = _of_network(values, *prepare(model, loss, batch, *parts), batch)
            totals = group_totals(influence, ids, count)
        counted = jnp.count_nonzero(group_totals(batch.weight, ids, count)).astype(totals.dtype)
        variance = counted / (counted - 1) * jnp.sum(totals**2, axis=0) + rest
        return ravel_pytree(function(params))[1](jnp.where(counted >= FEWEST_CLUSTERS, jnp.sqrt(variance), jnp.nan))

    with jax.default_matmul_precision("highest"):
        return jax.jit(errors)(result.params, batch, ids)


def _numbered(clusters: ArrayLike | None, rows: int) -> tuple[Any, int]:
    """Each row's cluster from 0, and how many there can be."""
    if clusters is None:
        return np.arange(rows), rows
    labels = with_shape(clusters, (rows,), "`clusters`", f"({rows},): a whole number for each row")
    if is_traced(clusters):
        return jnp.unique(labels, return_inverse=True, size=rows)[1], rows
    distinct, ids = np.unique(np.asarray(clusters), return_inverse=True)
    return ids, len(distinct)
