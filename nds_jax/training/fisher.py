"""Fisher scoring with Levenberg–Marquardt damping: the solver for small problems."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Rows
from nds_jax.batch.timeline import DECAY_WEIGHT
from nds_jax.errors import InputError, option
from nds_jax.models.base import Params
from nds_jax.models.prediction import gradient_matrix, per_example_gradients
from nds_jax.stats.minimise import damped_step
from nds_jax.training.losses import Whitening, whitening
from nds_jax.training.objective import Objective, row_losses
from nds_jax.training.penalties import check_strength
from nds_jax.training.roughness import third_differences
from nds_jax.trees import as_type, select

_STALLS = 3  # this many gains in a row below the tolerance end the training
_MOST_DAMPING = 1e4
_LONGEST_MOVE = 1.0  # in any one weight; a longer leap can land where the shares are flat, and stay there
_MOST_NUMBERS = 2**28  # in the Jacobian and the normal equations together


_Probes = tuple[Rows, Array] | None
"""The rows that the penalties are taken on and what each counts for, if there are penalties."""


class _Position(NamedTuple):
    """The objective at some weights."""

    flat: Array  # (W,) the weights
    value: Array
    total: Array  # L: misfit and penalties
    losses: Array  # (N,)
    predicted: Array  # (N, G)
    violations: Array  # the penalties' residuals, times their signs
    along: Array  # (4M, G) the shares along the segments


class _Linear(NamedTuple):
    """The objective around a point, as least squares."""

    whitenings: Whitening  # one for each row
    jacobian: Array  # (W, residuals), in which rows lie side by side
    information: Array  # (W, W)
    ridge: Array  # (W,)
    roughness_scale: Array  # () what the roughness terms are multiplied by, as residuals


class FisherState(NamedTuple):
    weights: Params
    probes: _Probes
    point: _Position
    damping: Array
    steps: Array
    stalls: Array

    @property
    def losses(self) -> Array:
        return self.point.losses

    @property
    def done(self) -> Array:
        return self.stalls >= _STALLS


@dataclass(frozen=True)
class FisherScoring:
    """A second-order solver for `train`. It fits a network of up to some hundreds of weights in tens of steps.

    Each step solves damped normal equations over all rows, so it costs about rows × goods × weights². It takes any
    loss and any penalty. Under `jax.grad`, the result is differentiated as an optimum, not step by step.

    Args:
        tolerance: Training ends after three steps in a row that each gain less than this in twice the log-likelihood.
        passes: How often each factorisation is used. The later passes bend the step along the curved valley of a
            network's loss, at the cost of one prediction each.
        single: Take the Jacobian and the normal equations in float32, even for data in float64.

    Examples:
        >>> batch = nds.to_batch(nds.sample("ces").data)
        >>> result = nds.train(nds.Rational(), batch, jax.random.key(0), solver=nds.FisherScoring(), steps=80)
        >>> bool(result.losses.mean() < 1e-6)
        True
    """

    tolerance: float = 0.02
    passes: int = 3
    single: bool = False

    def __post_init__(self) -> None:
        check_strength(self.tolerance, "`tolerance`")
        if not (isinstance(self.passes, int) and self.passes > 0):
            raise InputError(f"`passes` is {self.passes!r}. It must be a whole number above 0.")

    def init(self, objective: Objective, weights: Params) -> FisherState:
        """The state before the first step.

        Args:
            objective: What `train` minimises.
            weights: The trainable part of the parameters.

        Returns:
            A pytree with `weights`, `losses` (N,) and `done` ().
        """
        flat = ravel_pytree(weights)[0]
        probes = objective.probes() if objective.penalties else None
        point = _evaluate(objective, probes, weights, flat)
        residuals = point.predicted[:, 1:].size + point.violations.size
        if (residuals + flat.size) * flat.size > _MOST_NUMBERS:
            raise InputError(
                f"Fisher scoring is for small problems, and this one has {flat.size:,} weights and {residuals:,} "
                f"residuals. Give another {option('solver')}, such as Adam."
            )
        zero = jnp.zeros((), jnp.int32)
        return FisherState(weights, probes, point, jnp.asarray(1e-2, flat.dtype), steps=zero, stalls=zero)

    def step(self, objective: Objective, state: FisherState) -> FisherState:
        """One step that lowers the objective, with as much damping as that takes.

        Args:
            objective: What `train` minimises.
            state: From `init`, or from the step before.

        Returns:
            The next state.
        """
        point, unravel = state.point, ravel_pytree(state.weights)[1]
        dtype = point.flat.dtype
        linear = _linearise(objective, state, jnp.dtype(jnp.float32) if self.single else dtype)

        def attempt(_: _Position, damping: Array) -> tuple[_Position, Array]:
            moved = _descend(objective, state, linear, damping, self.passes)
            return moved, moved.value < point.value

        moved, _, damping = damped_step(attempt, point, state.damping, fall=4, rise=5, least=0, most=_MOST_DAMPING)
        free_shares = jnp.sum(objective.row_weight > 0) * (point.predicted.shape[1] - 1)
        stalls = jnp.where(point.value - moved.value < self.tolerance / free_shares, state.stalls + 1, 0)
        at_rounding = jnp.abs(moved.total) < max(1e-15, 10 * float(jnp.finfo(dtype).eps) ** 2)
        stalls = jnp.where((damping >= _MOST_DAMPING) | at_rounding, _STALLS, stalls)
        # With a NaN in the objective or its slope no step succeeds, and the start must not pass for an optimum.
        is_broken = (state.steps == 0) & ~jnp.isfinite(point.value + jnp.trace(linear.information))
        moved = moved._replace(losses=jnp.where(is_broken, jnp.nan, moved.losses))
        damping = jnp.maximum(damping, 1e-20)
        return FisherState(unravel(moved.flat), state.probes, moved, damping, state.steps + 1, stalls)


def _evaluate(objective: Objective, probes: _Probes, like: Params, flat: Array) -> _Position:
    weights = ravel_pytree(like)[1](flat)
    predicted, along = objective.outputs(weights)
    losses = row_losses(objective.loss, objective.rows.shares, predicted)
    residuals = signs = jnp.zeros(0, flat.dtype)
    if probes:
        residuals, signs = jax.vmap(partial(objective.violations, weights))(*probes)
    total = objective.misfit(losses) + jnp.sum(signs * residuals**2) / 2
    value = objective.with_priors(total, objective.shrunk(weights, objective.roughness(along)))
    return _Position(flat, value, total, losses, predicted, (signs * residuals).T.ravel(), along)


def _linearise(objective: Objective, state: FisherState, dtype: jnp.dtype) -> _Linear:
    point, probes = state.point, state.probes
    whitenings = jax.vmap(partial(whitening, objective.loss))(objective.rows.shares, point.predicted)
    noise = 2 * jnp.maximum(point.total, 0)
    ridge = noise * ravel_pytree(objective.precision)[0]
    narrow, weights = as_type((objective, state.weights), dtype)

    def violations(weights: Params, row: Rows, parts: Array) -> Array:
        return narrow.violations(weights, row, parts)[0]

    every, parts, roughness_scale = whitenings, objective.row_weight, jnp.zeros_like(noise)
    if objective.segments is not None and objective.roughness_weight is not None:
        roughness_scale, count = jnp.sqrt(noise * objective.roughness_weight), objective.segments.size
        every = jax.tree.map(lambda *each: jnp.concatenate(each), every, objective.segments.whitenings(point.along))
        parts = jnp.concatenate([parts, jnp.full(len(point.along), roughness_scale**2 / count)])
    directions = (jnp.sqrt(parts)[:, None, None] * jax.vmap(Whitening.matrix)(every)).astype(dtype)
    gradients = per_example_gradients(narrow.model, narrow.params(weights), narrow.at(weights).every_row(), directions)
    size = len(point.predicted)
    if narrow.decaying is not None:
        slopes = jnp.pad(narrow.decay_slopes(weights), ((0, len(point.along)), (0, 0), (0, 0)))
        gradients[DECAY_WEIGHT] = jnp.einsum("nrg,ngd->rdn", directions, slopes)
    lines = gradient_matrix(gradients)
    blocks = [lines] if objective.segments is None else [lines[..., :size], third_differences(lines[..., size:])]
    if probes:
        gradients = jax.vmap(partial(jax.jacrev(violations), weights), out_axes=-1)(*as_type(probes, dtype))
        blocks.append(gradient_matrix(gradients))
    jacobian = jnp.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)
    return _Linear(whitenings, jacobian, jacobian @ jacobian.T, ridge, roughness_scale)


def _descend(objective: Objective, state: FisherState, linear: _Linear, damping: Array, passes: int) -> _Position:
    """The best of this point and of `passes` moves, each from where the last one ended, with one factorisation."""
    point, dtype = state.point, linear.jacobian.dtype
    damping += 2 * jnp.finfo(dtype).eps * jnp.diagonal(linear.information)
    damped = linear.information + jnp.diag((linear.ridge + damping).astype(dtype))
    factor = jnp.linalg.cholesky(damped, symmetrize_input=False)

    def improve(_: int, pair: tuple[_Position, _Position]) -> tuple[_Position, _Position]:
        last, best = pair
        moved = jax.vmap(Whitening.whiten)(linear.whitenings, last.predicted - point.predicted)
        misfit = jnp.sqrt(objective.row_weight)[:, None] * (linear.whitenings.misfit + moved)
        residuals = [misfit.T.ravel(), linear.roughness_scale * objective.roughness(last.along), last.violations]
        # With one column, XLA from JAX 0.12 takes a loop that is 15 times as slow as this product with two.
        gradient = (linear.jacobian @ jnp.tile(jnp.concatenate(residuals).astype(dtype)[:, None], 2)).mean(axis=1)
        gradient += (linear.ridge * last.flat + damping * (last.flat - point.flat)).astype(dtype)
        move = jax.scipy.linalg.cho_solve((factor, True), gradient)
        flat = last.flat - move * jnp.minimum(1, _LONGEST_MOVE / jnp.abs(move).max())
        trial = _evaluate(objective, state.probes, state.weights, flat)
        return trial, select(trial.value < best.value, trial, best)  # a NaN is never better

    return jax.lax.fori_loop(0, passes, improve, (point, point))[1]
