"""The control function's first stages: expenditure, and each price, on the instruments and the model's other inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Rows
from nds_jax.stats.groups import group_means, namespace
from nds_jax.stats.least_squares import least_squares

FORMS = ("logs", "levels")


class FirstStage(NamedTuple):
    """For T targets: G prices, or expenditure."""

    logged: Array  # (K,) the instruments that enter in logs
    levels: Array  # () whether prices are in levels
    slopes: Array  # (regressors, T)
    intercepts: Array  # (units + 1, T), the average unit's last
    scale: Array  # (T,) what a residual is divided by: 1 in logs, and the mean price in levels


class Equation(NamedTuple):
    targets: Array  # (N, T)
    regressors: Array  # (N, K + controls), the instruments first
    seen: Array  # (N, T) where a target has a value
    unit: Array  # (N,)


def positive(instruments: Array, weight: Array) -> Array:
    """Which instruments (N, K) have a log in all rows with weight."""
    return jnp.all((instruments > 0) | (weight == 0)[:, None], axis=0)


def in_form(values: Any, logged: Any) -> Any:
    """The columns of `values` (N, K), in logs where `logged` (K,) says so."""
    xp = namespace(values, logged)
    return xp.where(logged[None], xp.log(xp.where(values > 0, values, 1)), values)


def _controls(rows: Rows) -> list[Array]:
    context, size = rows.context, len(rows.prices)
    return [context.covariates, context.features.reshape(size, -1), context.history.reshape(size, -1)]


def of_prices(rows: Rows, logged: Array, levels: Array) -> Equation:
    """`logged` (K,) marks the instruments that enter in logs."""
    context = rows.context
    regressors = [in_form(context.instruments, logged), jnp.log(rows.expenditure)[:, None], *_controls(rows)]
    prices = jnp.where(levels, rows.prices, jnp.log(rows.prices))
    return Equation(prices, jnp.concatenate(regressors, axis=1), context.available, context.unit)


def of_spending(rows: Rows, instruments: Array, logged: Array) -> Equation:
    """`instruments` (N, 1 + K) are its own and then the prices'. Prices that have none are controls themselves."""
    prices = [] if instruments.shape[1] > 1 else [jnp.log(rows.prices), 1 - rows.context.available]
    regressors = jnp.concatenate([in_form(instruments, logged), *prices, *_controls(rows)], axis=1)
    spending = jnp.log(rows.expenditure)[:, None]
    return Equation(spending, regressors, jnp.ones(spending.shape, bool), rows.context.unit)


def _line_of(unit: Array, units: int) -> Array:
    """The average unit, −1, has the last."""
    return jnp.where((unit >= 0) & (unit < units), unit, units)


def estimate(equation: Equation, logged: Array, levels: Array, weight: Array, units: int) -> FirstStage:
    """Weighted least squares for each target, where it is seen, with an intercept for each of `units`."""
    targets, regressors, seen, unit = equation

    line = _line_of(unit, units)

    def solve(target: Array, seen: Array) -> tuple[Array, Array, Array]:
        fraction = weight * seen / jnp.maximum(jnp.sum(weight * seen), 1e-30)
        slopes = least_squares(target, regressors, fraction, effects=[line], count=units + 1).coefficients
        intercepts = group_means((target - regressors @ slopes)[:, None], fraction, line, units + 1)[:, 0]
        mean = fraction @ target
        return slopes, intercepts, jnp.where(levels & (mean > 0), mean, 1)

    return FirstStage(logged, levels, *jax.vmap(solve, in_axes=1, out_axes=(1, 1, 0))(targets, seen))


def residuals(equation: Equation, stage: FirstStage) -> Array:
    """The part of each target that the first stage leaves unexplained, shape (N, T)."""
    intercepts = jnp.asarray(stage.intercepts)[_line_of(equation.unit, len(stage.intercepts) - 1)]
    left = equation.targets - equation.regressors @ stage.slopes - intercepts
    return jnp.where(equation.seen, left / stage.scale[None], 0)
