"""The control function's first stage: each price on the instruments and all of the model's other inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Rows

FORMS = ("logs", "levels")


class FirstStage(NamedTuple):
    logged: Array  # (K,) the instruments that enter in logs
    levels: Array  # () whether prices are in levels
    slopes: Array  # (regressors, G)
    intercepts: Array  # (units + 1, G), the average unit's last


def regression(rows: Rows, logged: Array, levels: Array) -> tuple[Array, Array]:
    """Prices (N, G) and their regressors (N, K + controls), instruments first. `logged` (K,) marks those in logs."""
    context, size = rows.context, len(rows.prices)
    positive = jnp.where(context.instruments > 0, context.instruments, 1)
    regressors = [
        jnp.where(logged[None], jnp.log(positive), context.instruments),
        jnp.log(rows.expenditure)[:, None],
        context.covariates,
        context.features.reshape(size, -1),
        context.history.reshape(size, -1),
    ]
    return jnp.where(levels, rows.prices, jnp.log(rows.prices)), jnp.concatenate(regressors, axis=1)


def unit_means(values: Array, weight: Array, unit: Array, units: int) -> Array:
    """Weighted means (units + 1, columns). The last line, which unit −1 picks, is the mean of all rows."""
    overall = weight @ values / jnp.maximum(weight.sum(), 1e-30)
    if not units:
        return overall[None]
    mass = jax.ops.segment_sum(weight, unit, units)[:, None]
    means = jax.ops.segment_sum(weight[:, None] * values, unit, units) / jnp.maximum(mass, 1e-30)
    return jnp.vstack([jnp.where(mass > 0, means, overall[None]), overall])


def line_of(unit: Array, units: int) -> Array:
    return unit if units else jnp.zeros_like(unit)


def estimate(rows: Rows, levels: Array, weight: Array, units: int) -> FirstStage:
    """Weighted least squares for each price, where its good is available, with an intercept for each of `units`."""
    context = rows.context
    logged = ~levels & jnp.all((context.instruments > 0) | (weight == 0)[:, None], axis=0)
    prices, regressors = regression(rows, logged, levels)

    def solve(price: Array, available: Array) -> tuple[Array, Array]:
        part = weight * available / jnp.maximum(jnp.sum(weight * available), 1e-30)
        centres = unit_means(regressors, part, context.unit, units)
        centred = regressors - centres[line_of(context.unit, units)]
        variance = part @ centred**2
        # Constant and repeated columns have no slope of their own; the small ridge keeps them harmless.
        rounding = 100 * float(jnp.finfo(price.dtype).eps)
        varies = variance > (rounding * jnp.abs(centres).max(axis=0)) ** 2
        scale = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), jnp.inf)
        design = centred / scale[None]
        moments = (design.T * part[None]) @ design + rounding * jnp.eye(scale.size, dtype=price.dtype)
        slopes = jnp.linalg.solve(moments, design.T @ (part * (price - part @ price))) / scale
        return slopes, unit_means(price[:, None], part, context.unit, units)[:, 0] - centres @ slopes

    slopes, intercepts = jax.vmap(solve, in_axes=1, out_axes=1)(prices, context.available)
    return FirstStage(logged, levels, slopes, intercepts)


def residuals(rows: Rows, stage: FirstStage) -> Array:
    """The part of each price that the first stage leaves unexplained, shape (N, G)."""
    prices, regressors = regression(rows, stage.logged, stage.levels)
    intercepts = jnp.asarray(stage.intercepts)[line_of(rows.context.unit, len(stage.intercepts) - 1)]
    return jnp.where(rows.context.available, prices - regressors @ stage.slopes - intercepts, 0)
