"""The control function's first stages: expenditure, and each price, on the instruments and the model's other inputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Rows

FORMS = ("logs", "levels")


class FirstStage(NamedTuple):
    """For T targets: G prices, or expenditure."""

    logged: Array  # (K,) the instruments that enter in logs
    levels: Array  # () whether prices are in levels
    slopes: Array  # (regressors, T)
    intercepts: Array  # (units + 1, T), the average unit's last
    scale: Array  # (T,) what a residual is divided by: 1 in logs, and the mean price in levels


class Regression(NamedTuple):
    targets: Array  # (N, T)
    regressors: Array  # (N, K + controls), the instruments first
    seen: Array  # (N, T) where a target has a value
    unit: Array  # (N,)


def positive(instruments: Array, weight: Array) -> Array:
    """Which instruments (N, K) have a log in all rows with weight."""
    return jnp.all((instruments > 0) | (weight == 0)[:, None], axis=0)


def _in_form(instruments: Array, logged: Array) -> Array:
    return jnp.where(logged[None], jnp.log(jnp.where(instruments > 0, instruments, 1)), instruments)


def _controls(rows: Rows) -> list[Array]:
    context, size = rows.context, len(rows.prices)
    return [context.covariates, context.features.reshape(size, -1), context.history.reshape(size, -1)]


def of_prices(rows: Rows, logged: Array, levels: Array) -> Regression:
    """`logged` (K,) marks the instruments that enter in logs."""
    context = rows.context
    regressors = [_in_form(context.instruments, logged), jnp.log(rows.expenditure)[:, None], *_controls(rows)]
    prices = jnp.where(levels, rows.prices, jnp.log(rows.prices))
    return Regression(prices, jnp.concatenate(regressors, axis=1), context.available, context.unit)


def of_spending(rows: Rows, instruments: Array, logged: Array) -> Regression:
    """`instruments` (N, 1 + K) are its own and then the prices'. Prices that have none are controls themselves."""
    prices = [] if instruments.shape[1] > 1 else [jnp.log(rows.prices), 1 - rows.context.available]
    regressors = jnp.concatenate([_in_form(instruments, logged), *prices, *_controls(rows)], axis=1)
    spending = jnp.log(rows.expenditure)[:, None]
    return Regression(spending, regressors, jnp.ones(spending.shape, bool), rows.context.unit)


def _unit_means(values: Array, weight: Array, unit: Array, units: int) -> Array:
    """Weighted means (units + 1, columns). The last line, which unit −1 picks, is the mean of all rows."""
    overall = weight @ values / jnp.maximum(weight.sum(), 1e-30)
    if not units:
        return overall[None]
    mass = jax.ops.segment_sum(weight, unit, units)[:, None]
    means = jax.ops.segment_sum(weight[:, None] * values, unit, units) / jnp.maximum(mass, 1e-30)
    return jnp.vstack([jnp.where(mass > 0, means, overall[None]), overall])


def _line_of(unit: Array, units: int) -> Array:
    return unit if units else jnp.zeros_like(unit)


def estimate(regression: Regression, logged: Array, levels: Array, weight: Array, units: int) -> FirstStage:
    """Weighted least squares for each target, where it is seen, with an intercept for each of `units`."""
    targets, regressors, seen, unit = regression

    def solve(target: Array, seen: Array) -> tuple[Array, Array, Array]:
        part = weight * seen / jnp.maximum(jnp.sum(weight * seen), 1e-30)
        centres = _unit_means(regressors, part, unit, units)
        centred = regressors - centres[_line_of(unit, units)]
        variance = part @ centred**2
        # Constant and repeated columns have no slope of their own; the small ridge keeps them harmless.
        rounding = 100 * float(jnp.finfo(target.dtype).eps)
        varies = variance > (rounding * jnp.abs(centres).max(axis=0)) ** 2
        spread = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), jnp.inf)
        design, mean = centred / spread[None], part @ target
        moments = (design.T * part[None]) @ design + rounding * jnp.eye(spread.size, dtype=target.dtype)
        slopes = jnp.linalg.solve(moments, design.T @ (part * (target - mean))) / spread
        intercepts = _unit_means(target[:, None], part, unit, units)[:, 0] - centres @ slopes
        return slopes, intercepts, jnp.where(levels & (mean > 0), mean, 1)

    return FirstStage(logged, levels, *jax.vmap(solve, in_axes=1, out_axes=(1, 1, 0))(targets, seen))


def residuals(regression: Regression, stage: FirstStage) -> Array:
    """The part of each target that the first stage leaves unexplained, shape (N, T)."""
    intercepts = jnp.asarray(stage.intercepts)[_line_of(regression.unit, len(stage.intercepts) - 1)]
    left = regression.targets - regression.regressors @ stage.slopes - intercepts
    return jnp.where(regression.seen, left / stage.scale[None], 0)
