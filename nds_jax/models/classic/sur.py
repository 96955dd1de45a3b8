"""Seemingly unrelated regressions of E = G − 1 shares on the same K regressors, with symmetry across equations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.minimise import at_root, held
from nds_jax.stats.normal_equations import independent_columns, restricted_solver, rounding

STEPS = {"ols": 1, "one_step_sur": 2, "iterated_sur": 1000}


class Point(NamedTuple):
    """The coefficients that are estimated, without those that adding-up determines."""

    intercepts: Array  # (groups, E), or (E,) for one row
    slopes: Array  # (E, K), prices first
    others: Array  # (C,) all that are neither, such as Ray's scaling


class SystemFit(NamedTuple):
    point: Point
    kept: Array  # (K,) false for regressors that were left out as redundant
    errors: Array  # (E, E) mean outer product of the residuals
    covariance: Array  # of the average unit's intercepts, then the slopes equation by equation, then the others
    converged: Array
    iterations: Array


def symmetry_ties(equations: int, columns: int, symmetric: int, extra: int = 0) -> np.ndarray | None:
    """Numbers the slopes, and `extra` parameters after them, so that γᵢⱼ and γⱼᵢ are one parameter.

    `symmetric` counts the square blocks at the start of the slopes for which that holds.
    """
    if not symmetric:
        return None
    numbers = np.arange(equations * columns + extra)
    slopes = numbers[: equations * columns].reshape(equations, columns)
    for block in np.split(slopes[:, : symmetric * equations], int(symmetric), axis=1):
        block[:] = np.minimum(block, block.T)
    return numbers


def error_covariance(data: Weighted, residuals: Array) -> Array:
    """With a floor just above rounding error, because shares without noise make it singular."""
    errors = data.moment(residuals, residuals)
    floor = max(1e-16, (30 * rounding()) ** 2) + rounding() ** (2 / 3) * jnp.trace(errors)
    return errors + floor * jnp.eye(len(errors))


def log_likelihood(data: Weighted, errors: Array) -> Array:
    """Gaussian, with the error covariance concentrated out."""
    return -data.row_count / 2 * (len(errors) * (1 + jnp.log(2 * jnp.pi)) + jnp.linalg.slogdet(errors)[1])


def degrees_of_freedom(data: Weighted, kept: Array) -> Array:
    """Rows less the parameters of one equation."""
    return jnp.maximum(data.row_count - kept.sum() - data.intercept_count, 1)


def with_intercepts(own: Array, coupling: Array, covariance: Array) -> Array:
    """The joint covariance of (u − coupling·θ, θ), for u with covariance `own` and independent of θ."""
    cross = -coupling @ covariance
    return jnp.block([[own - cross @ coupling.T, cross], [cross.T, covariance]])


def fit_linear(
    data: Weighted, regressors: Array, symmetric: int, estimator: str, instruments: Array | None = None
) -> SystemFit:
    """Least squares, then generalised least squares with the last residuals' covariance as often as `STEPS` says.

    With `instruments` (N, L), those are two-stage and three-stage least squares.
    """
    observed = data.rows.shares[:, :-1]
    equations, columns = observed.shape[1], regressors.shape[1]
    inputs, outputs = jnp.split(data.within(jnp.hstack([regressors, observed])), [columns], axis=1)
    exogenous = inputs if instruments is None else inputs - data.regress(inputs, instruments).residuals
    moment = data.moment(exogenous, exogenous)
    kept = independent_columns(moment)
    free, ties = jnp.tile(kept, equations), symmetry_ties(equations, columns, symmetric)
    # With the same regressors in each equation and no restriction across them, the weighting changes nothing.
    steps = STEPS[estimator] if symmetric else 1

    def newton(slopes: Array, errors: Array) -> tuple[Array, Callable[[Array], Array]]:
        precision = jnp.linalg.inv(errors)
        score = (precision @ data.moment(outputs - inputs @ slopes.T, exogenous)).ravel()
        return score, restricted_solver(jnp.kron(precision, moment), free, ties)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        slopes, _, _, done = state
        errors = jnp.where(done == 0, jnp.eye(equations), error_covariance(data, outputs - inputs @ slopes.T))
        score, solve = newton(slopes, errors)
        change = solve(score)
        settled = (done > 0) & (score @ change < 50 * rounding())
        return slopes + change.reshape(slopes.shape), errors, settled, done + 1

    start = jnp.zeros((equations, columns)), jnp.eye(equations), jnp.array(False), jnp.array(0)
    slopes, used, settled, done = held(lambda: jax.lax.while_loop(lambda at: ~at[2] & (at[3] < steps), step, start))
    slopes = at_root(slopes.ravel(), *newton(slopes, used)).reshape(slopes.shape)

    errors, spare = error_covariance(data, outputs - inputs @ slopes.T), degrees_of_freedom(data, kept)
    if symmetric and estimator == "ols":
        variance = jnp.trace(errors) / (equations * spare + equations * (equations - 1) / 2)
        noise = variance * jnp.eye(equations)
    else:
        noise = (used if symmetric else errors) / spare
    covariance = restricted_solver(jnp.kron(jnp.linalg.inv(noise), moment), free, ties)(jnp.eye(slopes.size))
    return SystemFit(
        point=Point(data.group_means(observed - regressors @ slopes.T), slopes, jnp.zeros(0)),
        kept=kept,
        errors=errors,
        covariance=with_intercepts(noise, jnp.kron(jnp.eye(equations), data.mean(regressors)[None]), covariance),
        converged=settled | (steps < STEPS["iterated_sur"]),
        iterations=done,
    )
