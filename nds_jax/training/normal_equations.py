"""The objective around some weights as least squares: its Gauss–Newton Hessian, and each row's score.

They are taken in JAX. What follows from them serves NumPy too, which needs no compilation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Rows
from nds_jax.batch.timeline import DECAY_WEIGHT
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.prediction import gradient_matrix, per_example_gradients
from nds_jax.stats.groups import group_totals, namespace
from nds_jax.training.losses import Whitening, whitening
from nds_jax.training.objective import SEGMENTS, Objective, free_shares, row_losses
from nds_jax.training.roughness import third_differences
from nds_jax.trees import batch_positions, entry

_ROWS_AT_ONCE = 4 * SEGMENTS  # so that the segments' rows are one more batch
_MOST_NUMBERS, _MOST_WORK = 2**26, 1e12


def split_units(model: TrainedModel, weights: Params) -> tuple[Params, Any]:
    """The weights that all rows share, and the table (U, E) of unit effects. Without one, it is (1, 0)."""
    if model.has_unit_table and "units" in weights:
        return {name: value for name, value in weights.items() if name != "units"}, weights["units"]
    return weights, np.zeros((1, 0), jax.tree.leaves(weights)[0].dtype)


class Split(NamedTuple):
    """A vector over the weights."""

    common: Any  # (W,) those that all rows share, and then any further parameters
    units: Any  # (U, E)

    @classmethod
    def of(cls, model: TrainedModel, weights: Params, further: int = 0) -> "Split":
        """With zeros for so many `further` parameters."""
        common, units = split_units(model, weights)
        leaves = [leaf.ravel() for leaf in jax.tree.leaves(common)]
        xp = namespace(*leaves)
        return cls(xp.concatenate([*leaves, xp.zeros(further, leaves[0].dtype)]), units)

    def like(self, model: TrainedModel, weights: Params) -> Params:
        """In the shape of the weights, without any further parameters."""
        leaves, tree = jax.tree.flatten(split_units(model, weights)[0])
        parts = namespace(self.common).split(self.common, np.cumsum([leaf.size for leaf in leaves]))
        common = jax.tree.unflatten(tree, [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=False)])
        return common | ({"units": self.units} if self.units.size else {})


def is_affordable(model: TrainedModel, weights: Params, rows: int, goods: int) -> bool:
    """Whether the equations take no more than about a gigabyte and half a minute. Only shapes are looked at."""
    common, table = split_units(model, weights)
    size = sum(leaf.size for leaf in jax.tree.leaves(common)) + table.shape[1]
    numbers = size * max(4 * size, rows, 2 * _ROWS_AT_ONCE * goods, 2 * table.size)
    return numbers <= _MOST_NUMBERS and rows * goods * size**2 <= _MOST_WORK


class NormalEquations(NamedTuple):
    """In the units of L, the mean loss. Each unit's effects meet only themselves and the common weights."""

    common: Any  # (W, W) the Hessian of the loss and the penalties
    of_units: Any  # (U, E, W + E) its lines for the unit effects
    ridge: Split  # the precision of the priors on the weights
    roughness: Any  # (W, W) the precision of the prior on the roughness
    mean_roughness: Any  # () that prior's quadratic form, at the weights
    gradient: Split  # of the whole objective, times L
    scores: Any  # (N, W + E) the gradient of each row's part of L, in the common weights and its own unit's
    unit: Any  # (N,) each row's line of the table
    dispersion: Any  # () if rows were independent, the scores' covariance would be this times the Hessian

    def summed(self, factors: Any) -> Split:
        """The sum of the scores, each times its row's factor."""
        size = len(self.common)
        of_units = group_totals(factors[:, None] * self.scores[:, size:], self.unit, len(self.of_units))
        return Split(factors @ self.scores[:, :size], of_units)

    def prior_times(self, vector: Split) -> Split:
        common = self.ridge.common * vector.common + self.roughness @ vector.common
        return Split(common, self.ridge.units * vector.units)

    def times(self, vector: Split) -> Split:
        """The Hessian with the priors, times a vector."""
        xp, size, of_priors = namespace(self.common), len(self.common), self.prior_times(vector)
        coupling, own = self.of_units[..., :size], self.of_units[..., size:]
        common = self.common @ vector.common + xp.tensordot(vector.units, coupling, 2)
        units = coupling @ vector.common + (own @ vector.units[..., None])[..., 0]
        return Split(common + of_priors.common, units + of_priors.units)

    def inverse(self) -> "Inverse":
        """Of the Hessian with the priors. Unit effects are eliminated by a Schur complement."""
        xp, size = namespace(self.common), len(self.common)
        coupling, own = self.of_units[..., :size], self.of_units[..., size:]
        own_inverse = xp.linalg.inv(_with_diagonal(own, self.ridge.units))
        following = own_inverse @ coupling
        left = _with_diagonal(self.common + self.roughness, self.ridge.common)
        left -= xp.tensordot(coupling, following, ((0, 1), (0, 1)))
        return Inverse(scaled_inverse(left), own_inverse, following)


def _with_diagonal(matrix: Any, diagonal: Any) -> Any:
    """With a little more, so that a direction in which nothing changes stays clear of rounding."""
    xp = namespace(matrix)
    sizes = xp.diagonal(matrix, axis1=-2, axis2=-1)
    floor = xp.finfo(matrix.dtype).eps ** 0.75 * (sizes + 1e-3 * sizes.sum() / max(sizes.size, 1)) + 1e-30
    return matrix + (diagonal + floor)[..., None] * xp.eye(matrix.shape[-1], dtype=matrix.dtype)


def scaled_inverse(matrix: Any) -> Any:
    """Of a positive definite matrix whose diagonal may span many orders of magnitude."""
    xp = namespace(matrix)
    scale = xp.outer(*[xp.diagonal(matrix) ** -0.5] * 2)
    return xp.linalg.inv(matrix * scale) * scale


class Inverse(NamedTuple):
    common: Any  # (W, W) its block for the common weights
    own: Any  # (U, E, E) the inverse of each unit's own block
    following: Any  # (U, E, W) how far each unit's effects fall as the common weights rise

    def times(self, vector: Split) -> Split:
        xp = namespace(self.common, vector.common)
        common = self.common @ (vector.common - xp.tensordot(vector.units, self.following, 2))
        return Split(common, (self.own @ vector.units[..., None])[..., 0] - self.following @ common)

    def diagonal(self) -> Split:
        xp = namespace(self.common)
        through_common = xp.sum(self.following @ self.common * self.following, axis=-1)
        return Split(xp.diagonal(self.common), xp.diagonal(self.own, axis1=1, axis2=2) + through_common)


class _Batch(NamedTuple):
    """Rows as least squares, with R = G − 1 residuals each."""

    rows: Rows
    directions: Array  # (B, R, G) from a change in the shares to one in the residuals
    residuals: Array  # (B, R)
    further: Array  # (B, G, D) the shares' slopes in D further parameters
    in_decay: Array  # (B, G, D or 0) and in the weights for δ
    counts: Array  # (B,) false for the rows that only fill a batch, and for the segments'


def _in_batches(objective: Objective, predicted: Array, along: Array, further: Array, in_decay: Array) -> _Batch:
    """On a further first axis. Any segments make the last."""
    rows, root = objective.rows, jnp.sqrt(objective.row_weight)
    whitenings = jax.vmap(partial(whitening, objective.loss))(rows.shares, predicted)
    directions = root[:, None, None] * jax.vmap(Whitening.matrix)(whitenings)
    whole = _Batch(rows, directions, root[:, None] * whitenings.misfit, further, in_decay, root > 0)
    positions = batch_positions(len(root), _ROWS_AT_ONCE)
    is_real = np.arange(positions.size).reshape(positions.shape) < len(root)
    batches = entry(whole, positions)
    batches = batches._replace(counts=batches.counts & is_real)
    if (segments := objective.segments) is None:
        return batches
    blank = jax.tree.map(lambda part: jnp.zeros_like(part[0]), batches)
    last = blank._replace(rows=segments.rows, directions=jax.vmap(Whitening.matrix)(segments.whitenings(along)))
    return jax.tree.map(lambda parts, part: jnp.concatenate([parts, part[None]]), batches, last)


def _of_penalties(objective: Objective, weights: Params) -> tuple[Array, Array]:
    """The penalties' residuals (K,) times their signs, and the Jacobian (W, K) in the common weights."""
    common = split_units(objective.model, weights)[0]

    def violations(common: Params, row: Rows, parts: Array) -> tuple[Array, Array]:
        residuals, signs = objective.violations(weights | common, row, parts)
        return residuals, signs * residuals

    of_row = partial(jax.jacrev(violations, has_aux=True), common)
    gradients, residuals = jax.vmap(of_row, out_axes=-1)(*objective.probes())
    return residuals.ravel(), gradient_matrix(gradients).reshape(-1, residuals.size)


def normal_equations(objective: Objective, weights: Params, further: Array | None = None) -> NormalEquations:
    """`further` (N, G, D) holds the shares' slopes in D parameters that are no weights, and have no prior."""
    none = jnp.zeros((*objective.rows.prices.shape, 0), objective.row_weight.dtype)
    in_decay, objective = none if objective.decaying is None else objective.decay_slopes(weights), objective.at(weights)
    model, (predicted, along), further = (
        objective.model,
        objective.outputs(weights),
        none if further is None else further,
    )
    flat, table = Split.of(model, weights, further.shape[2])
    (units, width), size, dtype = table.shape, flat.size, flat.dtype

    def lines_of(unit: Array) -> Array:
        return jnp.clip(unit, 0, units - 1)

    def add(sums: tuple[Array, Array, Array], batch: _Batch) -> tuple[tuple[Array, Array, Array], Array]:
        common, of_units, _ = sums
        unit = lines_of(batch.rows.context.unit)
        own = jnp.asarray(table)[unit] if width else None
        gradients = per_example_gradients(model, objective.params(weights), batch.rows, batch.directions, own)
        if in_decay.size:
            gradients[DECAY_WEIGHT] = jnp.einsum("brg,bgd->rdb", batch.directions, batch.in_decay)
        parts = [gradient_matrix(split_units(model, gradients)[0])]
        parts.append(jnp.einsum("brg,bgd->drb", batch.directions, batch.further))
        parts += [gradient_matrix(gradients["units"])] if width else []
        lines = jnp.concatenate(parts)
        counted = jnp.where(batch.counts[None, None], lines, 0)
        common += jnp.tensordot(counted[:size], counted[:size], ((1, 2), (1, 2)))
        of_units = of_units.at[unit].add(jnp.einsum("erb,wrb->bew", counted[size:], counted))
        return (common, of_units, lines), jnp.sum(counted * batch.residuals.T[None], axis=1).T

    shapes = (size, size), (units, width, size + width), (size + width, predicted.shape[1] - 1, _ROWS_AT_ONCE)
    start: Any = tuple(jnp.zeros(shape, dtype) for shape in shapes)
    (common, of_units, last), scores = jax.lax.scan(
        add, start, _in_batches(objective, predicted, along, further, in_decay)
    )
    scores, unit = scores.reshape(-1, size + width)[: len(predicted)], lines_of(objective.rows.context.unit)

    total = objective.misfit(row_losses(objective.loss, objective.rows.shares, predicted))
    gradient = scores[:, :size].sum(axis=0)
    if objective.penalties:
        residuals, jacobian = _of_penalties(objective, weights)
        jacobian = jnp.pad(jacobian, ((0, further.shape[2]), (0, 0)))
        common, gradient = common + jacobian @ jacobian.T, gradient + jacobian @ residuals
        total += residuals @ jnp.abs(residuals) / 2

    noise = 2 * jnp.maximum(total, 0)
    ridge = Split(*(noise * part for part in Split.of(model, objective.precision, further.shape[2])))
    roughness, mean_roughness = jnp.zeros_like(common), jnp.zeros((), dtype)
    if objective.roughness_weight is not None:
        jacobian = third_differences(last[:size]).reshape(size, -1) / SEGMENTS**0.5
        residuals, scale = objective.roughness(along), noise * objective.roughness_weight
        roughness, mean_roughness = scale * jacobian @ jacobian.T, scale * residuals @ residuals
        gradient += scale * jacobian @ residuals
    of_table = group_totals(scores[:, size:], unit, units) + ridge.units * table
    return NormalEquations(
        common,
        of_units,
        ridge,
        roughness,
        mean_roughness,
        gradient=Split(gradient + ridge.common * flat, of_table),
        scores=scores,
        unit=unit,
        dispersion=noise / free_shares(objective.rows, objective.row_weight),
    )
