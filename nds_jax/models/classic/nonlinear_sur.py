"""Maximum likelihood for share equations with Gaussian errors, which is iterated nonlinear SUR."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.data.rows import Rows
from nds_jax.models.classic.regression import Absorbed, Weighted, rounding, solver
from nds_jax.models.classic.secants import Secants
from nds_jax.models.classic.sur import Point, SystemFit, error_covariance, symmetry_ties, with_intercepts

MOST_ITERATIONS = 500
_NEAR = 1e-4  # a gain in twice the log-likelihood of a row, below which the curvature hardly changes between steps


class Linearised(NamedTuple):
    """The normal equations at a point, for the P slopes and other coefficients, with J the fitted shares' Jacobian."""

    information: Absorbed  # the mean of Jᵀ · precision · J
    common: Array  # (P,) the mean of Jᵀ · precision · residuals
    by_group: Array  # (groups, E) the same for the intercepts


class Equations(Protocol):
    @property
    def data(self) -> Weighted: ...

    @property
    def symmetric(self) -> bool:
        """Whether the first E columns of the slopes are held symmetric."""

    def residuals(self, point: Point) -> Array:
        """A line for each row, and a column for each equation."""

    def linearised(self, point: Point, loadings: Array, precision: Array) -> Linearised:
        """`loadings` are the residuals times `precision`."""


def each_row(data: Weighted, function: Callable[[Point, Rows], Any], point: Point) -> Any:
    """A function of each row, and of the coefficients with that row's own intercepts."""
    by_row = point._replace(intercepts=point.intercepts[data.group])
    return jax.vmap(function, (Point(0, None, None), 0))(by_row, data.rows)  # type: ignore[arg-type]


class Start(NamedTuple):
    point: Point
    kept: Array  # (K,) the columns of slopes that move
    free_others: Array  # (C,) the other coefficients that do

    @property
    def free(self) -> Array:
        """Which of the P coefficients move."""
        return jnp.concatenate([jnp.tile(self.kept, len(self.point.slopes)), self.free_others])

    def ties(self, symmetric: bool) -> np.ndarray | None:
        equations, columns = self.point.slopes.shape
        return symmetry_ties(equations, columns, symmetric, self.free_others.size)


class _Backtracking(NamedTuple):
    step: Array  # in all coefficients, flat
    damping: Array
    secants: Secants
    improved: Array


class _Progress(NamedTuple):
    position: Array  # all coefficients, flat
    score: Array  # before the last step
    search: _Backtracking
    information: Absorbed
    settled: Array
    iterations: Array


def _step(information: Absorbed, start: Start, symmetric: bool, damping: Array | float, score: Array) -> Array:
    """Solves the damped normal equations. The score and the step are flat, with the groups' intercepts first."""
    by_group, common = jnp.split(score, [start.point.intercepts.size])
    by_group = by_group.reshape(start.point.intercepts.shape)
    change = solver(information.matrix, start.free, start.ties(symmetric), damping)(
        information.target(common, by_group)
    )
    return jnp.append(information.intercepts(by_group / (1 + damping), change), change)


def maximum_likelihood(
    system: Equations, start: Start, weighting: Callable[[Array], Array] = jnp.linalg.inv
) -> SystemFit:
    """Levenberg–Marquardt steps, each weighted by the last residuals' covariance.

    With another `weighting` of that covariance than its inverse, this is weighted least squares, and the covariance
    of the estimate that it returns does not hold.
    """
    data, (first, as_point) = system.data, ravel_pytree(start.point)
    residuals_at = jax.jit(lambda position: system.residuals(as_point(position)))

    def iterate(progress: _Progress) -> _Progress:
        residuals = residuals_at(progress.position)
        precision = weighting(error_covariance(data, residuals))
        loadings = residuals @ precision
        information, common, by_group = system.linearised(as_point(progress.position), loadings, precision)
        score, loss = jnp.append(by_group, common), data.mean(loadings * residuals).sum()
        solve = partial(_step, information, start, system.symmetric)

        def attempt(search: _Backtracking) -> _Backtracking:
            step = search.secants.corrected(partial(solve, search.damping), score)
            left = residuals_at(progress.position + step)
            improved = data.mean(left @ precision * left).sum() < loss * (1 + 1000 * rounding())
            damping = jnp.where(improved, search.damping / 10, jnp.maximum(10 * search.damping, 1e-8))
            return _Backtracking(jnp.where(improved, step, 0), damping, search.secants.kept_if(improved), improved)

        # The gain that a full step promises, which damping cannot make look small.
        gain = score @ solve(rounding() ** 0.75, score)
        secants = progress.search.secants.added(progress.search.step, progress.score - score).kept_if(gain < _NEAR)
        fresh = progress.search._replace(secants=secants, improved=jnp.array(False))
        search = jax.lax.while_loop(lambda search: ~search.improved & (search.damping < 1e8), attempt, fresh)
        # Where rounding error hides any further fall in the loss, a looser bound has to do.
        settled = jnp.abs(gain) < jnp.where(search.improved, 2 * rounding(), rounding() ** 0.5)
        return _Progress(progress.position + search.step, score, search, information, settled, progress.iterations + 1)

    def going(progress: _Progress) -> Array:
        return ~progress.settled & progress.search.improved & (progress.iterations < MOST_ITERATIONS)

    (groups, equations), size, zeros = start.point.intercepts.shape, start.free.size, jnp.zeros_like(first)
    blank = Absorbed(jnp.eye(size), jnp.zeros((groups, equations, equations)), jnp.zeros((groups, equations, size)))
    search = _Backtracking(zeros, jnp.zeros(()), Secants.none(first.size), jnp.array(True))
    end = jax.lax.while_loop(going, iterate, _Progress(first, zeros, search, blank, jnp.array(False), jnp.array(0)))
    covariance = with_intercepts(
        jnp.tensordot(data.mass**2, end.information.inverse, 1),
        jnp.tensordot(data.mass, end.information.lean, 1),
        solver(end.information.matrix, start.free, start.ties(system.symmetric))(jnp.eye(size)),
    )
    count = jnp.maximum(data.row_count - data.intercept_count + 1, 1)
    errors = error_covariance(data, residuals_at(end.position))
    return SystemFit(as_point(end.position), start.kept, errors, covariance / count, end.settled, end.iterations)
