"""Weighted rows with unit effects, as the classic estimators take them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.stats.groups import group_means, group_totals
from nds_jax.stats.least_squares import Regression, absorb, least_squares
from nds_jax.stats.normal_equations import independent_columns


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
        return group_totals(self.weigh(values), self.group, self.mass.size)

    def group_means(self, columns: Array) -> Array:
        return group_means(columns, self.weight, self.group, self.mass.size)

    def within(self, columns: Array) -> Array:
        return absorb(columns, self.weight, self.group, count=self.mass.size)

    def regress(self, outcomes: Array, regressors: Array, instruments: Array | None = None) -> Regression:
        """Least squares with an intercept for each group."""
        return least_squares(
            outcomes, regressors, self.weight, instruments=instruments, effects=[self.group], count=self.mass.size
        )

    def distinct(self, columns: Array) -> Array:
        """Which columns vary within groups, and are not combinations of those before them."""
        centred = self.within(columns)
        return independent_columns(self.moment(centred, centred))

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
    mass = group_totals(weight, group, units + 1)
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
