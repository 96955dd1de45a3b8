"""Weighted regression with unit effects: the pieces that the classic estimators share."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from nds_jax.data.rows import Context, Rows


def rounding() -> float:
    """The relative rounding error of the floating type in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


class Weighted(NamedTuple):
    """Rows ready for estimation. A group is a unit with an effect; the last group holds all other rows."""

    rows: Rows
    weight: Array  # (N,), summing to 1
    row_count: Array  # () rows of positive weight
    group: Array  # (N,)
    mass: Array  # (groups,) each group's weight

    @property
    def intercept_count(self) -> Array:
        return jnp.sum(self.mass > 0)

    @property
    def first(self) -> Array:
        """The position of the first row that counts."""
        return jnp.argmax(self.weight > 0)

    def shifters(self, skip: int = 0) -> Array:
        return jax.vmap(lambda context: shifters(context, skip))(self.rows.context)

    def weigh(self, values: Array) -> Array:
        return jnp.expand_dims(self.weight, range(1, values.ndim)) * values

    def mean(self, values: Array) -> Array:
        return jnp.tensordot(self.weight, values, 1)

    def moment(self, left: Array, right: Array) -> Array:
        """The mean outer product of two sets of columns."""
        return self.weigh(left).T @ right

    def totals(self, values: Array) -> Array:
        """Weighted sums by group."""
        if self.mass.size == 1:
            return self.mean(values)[None]
        return jax.ops.segment_sum(self.weigh(values), self.group, self.mass.size)

    def group_means(self, columns: Array) -> Array:
        return self.totals(columns) / jnp.where(self.mass > 0, self.mass, 1)[:, None]

    def within(self, columns: Array) -> Array:
        """Columns less their group means. One that is constant within groups becomes exactly 0."""
        centred = columns - self.group_means(columns)[self.group]
        centred -= self.group_means(centred)[self.group]  # what rounding left behind in the first pass
        return centred * (self.mean(centred**2) > (100 * rounding()) ** 2 * self.mean(columns**2))

    def distinct(self, columns: Array) -> Array:
        """Which columns vary within groups, and are not combinations of those before them."""
        centred = self.within(columns)
        return independent(self.moment(centred, centred))

    def pooled(self) -> "Weighted":
        """The same rows as one group."""
        return self._replace(group=jnp.zeros_like(self.group), mass=jnp.ones(1))

    def split_intercepts(self, intercepts: Array) -> tuple[Array, Array]:
        """The average unit's intercepts, and each unit's departure from them, which is 0 for a unit with no rows."""
        average = self.mass @ intercepts
        return average, jnp.where(self.mass[:, None] > 0, intercepts - average, 0)[:-1]


def weighted(rows: Rows, weight: Array, units: int) -> Weighted:
    """Rows of weight 0 become copies of one that counts, so that not even a NaN or an extreme in them matters."""
    weight = jnp.asarray(weight, float)
    source = jnp.where(weight > 0, jnp.arange(weight.size), jnp.argmax(weight > 0))

    def cleaned(part: Array) -> Array:
        part = jnp.asarray(part)[source]
        return part.astype(float) if jnp.issubdtype(part.dtype, jnp.floating) else part

    rows, weight = jax.tree.map(cleaned, rows), weight / weight.sum()
    group = _group(rows.context.unit, units)
    mass = jax.ops.segment_sum(weight, group, units + 1)
    return Weighted(rows, weight, jnp.sum(weight > 0).astype(float), group, mass)


def _group(unit: Array, units: int) -> Array:
    return jnp.where((unit >= 0) & (unit < units), unit, units).astype(int)


def unit_effect(effects: Array, context: Context) -> Array:
    """One row's line of `effects` (units, G), or zeros for the average unit."""
    return jnp.pad(effects, ((0, 1), (0, 0)))[_group(context.unit, len(effects))]


def shifters(context: Context, skip: int = 0) -> Array:
    """One row's context as regressors, but for the first `skip` covariates."""
    by_good = context.features.ravel(), context.history.ravel(), context.residuals
    return jnp.concatenate([context.covariates[skip:], *by_good])


def own_covariates(context: Context) -> Array:
    """The user's covariates, without the calendar and the residual of expenditure."""
    return context.covariates[..., : context.covariates.shape[-1] - len(context.added)]


def add_up(values: Array, total: float = 0.0) -> Array:
    """Appends the last good's line, which adding-up determines."""
    return jnp.concatenate([values, total - values.sum(axis=0, keepdims=True)])


def inverse_root(values: Array) -> Array:
    """1/√values, and 0 where they are 0."""
    return jnp.where(values > 0, jax.lax.rsqrt(jnp.where(values > 0, values, 1)), 0)


def independent(moment: Array) -> Array:
    """Which columns are not combinations of those before them, given their moment matrix."""
    if not len(moment):
        return jnp.zeros(0, bool)
    scale = inverse_root(jnp.diag(moment))

    def eliminate(left: Array, column: Array) -> tuple[Array, Array]:
        pivot = left[column, column]
        kept = pivot > rounding() ** (2 / 3)
        return left - jnp.outer(left[column], left[column]) / jnp.where(kept, pivot, jnp.inf), kept

    return jax.lax.scan(eliminate, moment * jnp.outer(scale, scale), jnp.arange(len(moment)))[1]


def solver(
    matrix: Array, free: Array, ties: np.ndarray | None = None, damping: Array | float = 0.0
) -> Callable[[Array], Array]:
    """Solves normal equations (P, P) for a right side (P,) or (P, R).

    Parameters that are not `free` stay at 0, and those with the same number in `ties` are equal.
    """
    if not len(matrix):
        return lambda target: target
    numbers = np.arange(len(matrix)) if ties is None else np.unique(ties, return_inverse=True)[1].ravel()

    def merged(lines: Array) -> Array:
        lines = jnp.where(free[:, None], lines, 0)
        return lines if ties is None else jax.ops.segment_sum(lines, numbers, int(numbers.max()) + 1)

    reduced = merged(merged(matrix).T).T
    scale = inverse_root(jnp.abs(jnp.diag(reduced)))[:, None]
    factors = lu_factor(scale * reduced * scale.T + jnp.diag(jnp.where(scale[:, 0] > 0, damping + rounding(), 1)))

    def solve(target: Array) -> Array:
        solution = scale * lu_solve(factors, scale * merged(target.reshape(len(matrix), -1)))
        return solution[numbers].reshape(target.shape)

    return solve


class Absorbed(NamedTuple):
    """Normal equations with each group's E intercepts eliminated, so that the cost is linear in the units."""

    matrix: Array  # (P, P)
    inverse: Array  # (groups, E, E) of each group's own block
    lean: Array  # (groups, E, P): how far the intercepts fall as the other parameters rise

    def target(self, common: Array, by_group: Array) -> Array:
        """The right side that goes with `matrix`, for symmetric equations."""
        return common - jnp.einsum("uep,ue->p", self.lean, by_group)

    def intercepts(self, by_group: Array, solution: Array) -> Array:
        return jnp.einsum("uef,uf->ue", self.inverse, by_group) - self.lean @ solution


def absorb(data: Weighted, common: Array, own: Array, cross: Array, back: Array | None = None) -> Absorbed:
    """Eliminates the intercepts from [[common, backᵀ], [cross, own]], where `own` is block diagonal by group."""
    inverse = jnp.linalg.inv(jnp.where(data.mass[:, None, None] > 0, own, jnp.eye(own.shape[-1])))
    lean = inverse @ cross
    return Absorbed(common - jnp.einsum("uep,ueq->pq", cross if back is None else back, lean), inverse, lean)
