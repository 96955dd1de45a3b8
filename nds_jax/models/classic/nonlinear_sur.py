"""Share equations that are linear given a few indices, which depend on the coefficients in turn.

A row's Jacobian is then I ⊗ x plus a term of low rank, and the normal equations never need it in full.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Rows
from nds_jax.models.classic.regression import Absorbed, Weighted, absorb, rounding, solver
from nds_jax.models.classic.sur import (
    SystemFit,
    degrees_of_freedom,
    error_covariance,
    fit_linear,
    symmetry_ties,
    with_intercepts,
)

MOST_ITERATIONS = 500
LINEAR_TOLERANCE = 1e-5  # on the relative change in the coefficients, as in micEconAids


class Point(NamedTuple):
    intercepts: Array  # (groups, E), or (E,) for one row
    slopes: Array  # (E, K)
    rho: Array  # (C,)


class Equations(NamedTuple):
    data: Weighted
    indices: Callable[[Point, Rows], Array]  # one row's M indices
    regressors: Callable[[Array, Rows], Array]  # one row's K regressors, given its indices
    symmetric: bool

    def each_row(self, function: Callable[[Point, Rows], Any], point: Point) -> Any:
        by_row = point._replace(intercepts=point.intercepts[self.data.group])
        return jax.vmap(function, (Point(0, None, None), 0))(by_row, self.data.rows)  # type: ignore[arg-type]

    def design(self, point: Point) -> Array:
        return self.each_row(lambda own, row: self.regressors(self.indices(own, row), row), point)

    def residuals(self, point: Point) -> Array:
        fitted = point.intercepts[self.data.group] + self.design(point) @ point.slopes.T
        return self.data.rows.shares[:, :-1] - fitted


class Jacobian(NamedTuple):
    """Of the fitted shares in each row, for the P slopes and ρ: I ⊗ regressors + response · gradient."""

    regressors: Array  # (N, K)
    response: Array  # (N, E, M) of the shares to the indices
    gradient: Array  # (N, M, P) of the indices
    intercepts: Array  # (N, E, E) of the shares to the row's own intercepts

    def direct(self, loadings: Array) -> Array:
        """loadingsᵀ (I ⊗ regressors) in each row, shape (N, P)."""
        product = (loadings[:, :, None] * self.regressors[:, None]).reshape(len(loadings), -1)
        return jnp.pad(product, ((0, 0), (0, self.gradient.shape[2] - product.shape[1])))

    def combined(self, loadings: Array) -> Array:
        """loadingsᵀ J in each row, shape (N, P)."""
        through = (loadings[:, :, None] * self.response).sum(axis=1)
        return self.direct(loadings) + sum(through[:, m, None] * self.gradient[:, m] for m in range(through.shape[1]))


def _jacobian(system: Equations, point: Point) -> Jacobian:
    def one(own: Point, row: Rows) -> Jacobian:
        indices, gradient = system.indices(own, row), jax.jacrev(system.indices)(own, row)
        response = own.slopes @ jax.jacfwd(system.regressors)(indices, row)
        return Jacobian(
            system.regressors(indices, row),
            response,
            jnp.hstack([gradient.slopes.reshape(len(indices), -1), gradient.rho]),
            jnp.eye(len(response)) + response @ gradient.intercepts,
        )

    return system.each_row(one, point)


def _information(data: Weighted, jacobian: Jacobian, precision: Array) -> Absorbed:
    """The mean of Jᵀ · precision · J."""
    common = jnp.kron(precision, data.moment(jacobian.regressors, jacobian.regressors))
    common = jnp.pad(common, (0, jacobian.gradient.shape[2] - len(common)))
    for index in range(jacobian.response.shape[2]):
        loadings = jacobian.response[:, :, index] @ precision
        half = data.moment(jacobian.direct(loadings) + jacobian.combined(loadings), jacobian.gradient[:, index]) / 2
        common += half + half.T
    loadings = jacobian.intercepts.mT @ precision
    cross = jax.lax.map(lambda line: data.totals(jacobian.combined(line)), loadings.swapaxes(0, 1))
    return absorb(data, common, data.totals(loadings @ jacobian.intercepts), cross.swapaxes(0, 1))


class _Backtracking(NamedTuple):
    point: Point
    damping: Array
    improved: Array


class _Progress(NamedTuple):
    search: _Backtracking
    information: Absorbed
    settled: Array
    iterations: Array


def maximum_likelihood(system: Equations, start: SystemFit, free_rho: Array) -> SystemFit:
    """Levenberg–Marquardt steps, each weighted by the last residuals' covariance. `free_rho` (C,) says which ρ move."""
    data, (equations, columns) = system.data, start.slopes.shape
    free = jnp.concatenate([jnp.tile(start.kept, equations), free_rho])
    ties = symmetry_ties(equations, columns, system.symmetric, free_rho.size)

    def iterate(progress: _Progress) -> _Progress:
        point = progress.search.point
        residuals, jacobian = system.residuals(point), _jacobian(system, point)
        precision = jnp.linalg.inv(error_covariance(data, residuals))
        information, loadings = _information(data, jacobian, precision), residuals @ precision
        by_group = data.totals(jnp.einsum("ne,nef->nf", loadings, jacobian.intercepts))
        score = information.target(data.mean(jacobian.combined(loadings)), by_group)
        loss = data.mean(loadings * residuals).sum()

        def attempt(search: _Backtracking) -> _Backtracking:
            change = solver(information.matrix, free, ties, search.damping)(score)
            trial = Point(
                point.intercepts + information.intercepts(by_group / (1 + search.damping), change),
                point.slopes + change[: point.slopes.size].reshape(equations, columns),
                point.rho + change[point.slopes.size :],
            )
            left = system.residuals(trial)
            improved = data.mean(left @ precision * left).sum() < loss * (1 + 1000 * rounding())
            best = jax.tree.map(lambda new, old: jnp.where(improved, new, old), trial, point)
            damping = jnp.where(improved, search.damping / 10, jnp.maximum(10 * search.damping, 1e-8))
            return _Backtracking(best, damping, improved)

        # The gain that a full step promises, which damping cannot make look small.
        gain = score @ solver(information.matrix, free, ties, rounding() ** 0.75)(score)
        gain += jnp.einsum("ue,uef,uf->", by_group, information.inverse, by_group)
        fresh = progress.search._replace(improved=jnp.array(False))
        search = jax.lax.while_loop(lambda search: ~search.improved & (search.damping < 1e8), attempt, fresh)
        # Where rounding error hides any further fall in the loss, a looser bound has to do.
        settled = jnp.abs(gain) < jnp.where(search.improved, 2 * rounding(), rounding() ** 0.5)
        return _Progress(search, information, settled, progress.iterations + 1)

    def going(progress: _Progress) -> Array:
        return ~progress.settled & progress.search.improved & (progress.iterations < MOST_ITERATIONS)

    groups, size = data.mass.size, free.size
    blank = Absorbed(jnp.eye(size), jnp.zeros((groups, equations, equations)), jnp.zeros((groups, equations, size)))
    first = _Backtracking(
        Point(start.intercepts, start.slopes, jnp.zeros(free_rho.size)), jnp.zeros(()), jnp.array(True)
    )
    search, information, settled, iterations = jax.lax.while_loop(
        going, iterate, _Progress(first, blank, jnp.array(False), jnp.array(0))
    )
    covariance = with_intercepts(
        jnp.tensordot(data.mass**2, information.inverse, 1),
        jnp.tensordot(data.mass, information.lean, 1),
        solver(information.matrix, free, ties)(jnp.eye(size)),
    )
    count = jnp.maximum(data.row_count - data.intercept_count + 1, 1)
    errors = error_covariance(data, system.residuals(search.point))
    return SystemFit(*search.point, start.kept, errors, covariance / count, settled, iterations)


def iterated_linear(system: Equations, start: SystemFit, coefficients: Callable[[SystemFit], Array]) -> SystemFit:
    """Blundell and Robin's estimator: one SUR step with the indices held fixed, until `coefficients` stop moving."""

    def iterate(fit: SystemFit) -> SystemFit:
        new = fit_linear(system.data, system.design(Point(*fit[:3])), system.symmetric, "one_step_sur")
        change = jnp.linalg.norm(coefficients(new) - coefficients(fit)) / jnp.linalg.norm(coefficients(new))
        settled = change <= max(LINEAR_TOLERANCE, 1000 * rounding())
        return new._replace(covariance=fit.covariance, converged=settled, iterations=fit.iterations + 1)

    def going(fit: SystemFit) -> Array:
        return ~fit.converged & jnp.isfinite(fit.slopes).all() & (fit.iterations < MOST_ITERATIONS)

    first = start._replace(covariance=jnp.zeros(()), converged=jnp.array(False), iterations=jnp.array(1))
    fit = jax.lax.while_loop(going, iterate, first)
    errors = error_covariance(system.data, system.residuals(Point(*fit[:3])))
    return fit._replace(errors=errors, covariance=_sandwich(system, fit))


def _sandwich(system: Equations, fit: SystemFit) -> Array:
    """The covariance of the estimator that sets the residuals orthogonal to the regressors."""
    data, (equations, columns), size = system.data, fit.slopes.shape, fit.slopes.size
    jacobian = _jacobian(system, Point(*fit[:3]))
    inputs = data.within(jacobian.regressors)

    def equation(selector: Array) -> tuple[Array, Array, Array]:
        line = jacobian.combined(jnp.broadcast_to(selector, (len(inputs), equations)))
        back = (jacobian.intercepts @ selector)[:, :, None] * inputs[:, None]
        return data.moment(inputs, line), data.totals(line), data.totals(back).reshape(-1, size)

    common, cross, back = jax.lax.map(equation, jnp.eye(equations))
    back = back.swapaxes(0, 1)
    absorbed = absorb(data, common.reshape(size, size), data.totals(jacobian.intercepts), cross.swapaxes(0, 1), back)
    ties = symmetry_ties(equations, columns, system.symmetric)
    slopes = solver(absorbed.matrix, jnp.tile(fit.kept, equations), ties)(jnp.eye(size))

    # How the estimates move with the regressors' moments and with each group's, which are uncorrelated.
    by_common = jnp.vstack([-jnp.tensordot(data.mass, absorbed.lean, 1) @ slopes, slopes])
    by_group = -jnp.einsum("qp,uep,uef->uqf", by_common, back, absorbed.inverse)
    by_group = by_group.at[:, :equations].add(data.mass[:, None, None] * absorbed.inverse)
    noise = fit.errors / degrees_of_freedom(data, fit.kept)
    covariance = by_common @ jnp.kron(noise, data.moment(inputs, inputs)) @ by_common.T
    return covariance + jnp.einsum("u,upe,ef,uqf->pq", data.mass, by_group, noise, by_group)
