"""Share equations that are linear given a few indices, which depend on the coefficients in turn.

A row's Jacobian is then I ⊗ x plus a term of low rank, and the normal equations never need it in full.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Rows
from nds_jax.models.classic.nonlinear_sur import MOST_ITERATIONS, Linearised, each_row
from nds_jax.models.classic.sur import Point, SystemFit, degrees_of_freedom, error_covariance, fit_linear, symmetry_ties
from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.normal_equations import Concentrated, concentrate_out, restricted_solver, rounding

LINEAR_TOLERANCE = 1e-5  # on the relative change in the coefficients, as in micEconAids


@dataclass(frozen=True)
class IndexedEquations:
    data: Weighted
    indices: Callable[[Point, Rows], Array]  # one row's M indices
    regressors: Callable[[Array, Rows], Array]  # one row's K regressors, given its indices
    symmetric: bool

    def design(self, point: Point) -> Array:
        return each_row(self.data, lambda own, row: self.regressors(self.indices(own, row), row), point)

    def residuals(self, point: Point) -> Array:
        fitted = point.intercepts[self.data.group] + self.design(point) @ point.slopes.T
        return self.data.rows.shares[:, :-1] - fitted

    def linearised(self, point: Point, loadings: Array, precision: Array) -> Linearised:
        data, jacobian = self.data, _jacobian(self, point)
        by_group = data.totals(jnp.einsum("ne,nef->nf", loadings, jacobian.intercepts))
        return Linearised(_information(data, jacobian, precision), data.mean(jacobian.combined(loadings)), by_group)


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


def _jacobian(system: IndexedEquations, point: Point) -> Jacobian:
    def one(own: Point, row: Rows) -> Jacobian:
        indices, gradient = system.indices(own, row), jax.jacrev(system.indices)(own, row)
        response = own.slopes @ jax.jacfwd(system.regressors)(indices, row)
        return Jacobian(
            system.regressors(indices, row),
            response,
            jnp.hstack([gradient.slopes.reshape(len(indices), -1), gradient.others]),
            jnp.eye(len(response)) + response @ gradient.intercepts,
        )

    return each_row(system.data, one, point)


def _information(data: Weighted, jacobian: Jacobian, precision: Array) -> Concentrated:
    """The mean of Jᵀ · precision · J."""
    common = jnp.kron(precision, data.moment(jacobian.regressors, jacobian.regressors))
    common = jnp.pad(common, (0, jacobian.gradient.shape[2] - len(common)))
    for index in range(jacobian.response.shape[2]):
        loadings = jacobian.response[:, :, index] @ precision
        half = data.moment(jacobian.direct(loadings) + jacobian.combined(loadings), jacobian.gradient[:, index]) / 2
        common += half + half.T
    loadings = jacobian.intercepts.mT @ precision
    cross = jax.lax.map(lambda line: data.totals(jacobian.combined(line)), loadings.swapaxes(0, 1))
    return concentrate_out(data.mass, common, data.totals(loadings @ jacobian.intercepts), cross.swapaxes(0, 1))


def iterated_linear(
    system: IndexedEquations, start: SystemFit, coefficients: Callable[[SystemFit], Array]
) -> SystemFit:
    """Blundell and Robin's estimator: one SUR step with the indices held fixed, until `coefficients` stop moving."""

    def iterate(fit: SystemFit) -> SystemFit:
        new = fit_linear(system.data, system.design(fit.point), system.symmetric, "one_step_sur")
        change = jnp.linalg.norm(coefficients(new) - coefficients(fit)) / jnp.linalg.norm(coefficients(new))
        settled = change <= max(LINEAR_TOLERANCE, 1000 * rounding())
        return new._replace(covariance=fit.covariance, converged=settled, iterations=fit.iterations + 1)

    def going(fit: SystemFit) -> Array:
        return ~fit.converged & jnp.isfinite(fit.point.slopes).all() & (fit.iterations < MOST_ITERATIONS)

    first = start._replace(covariance=jnp.zeros(()), converged=jnp.array(False), iterations=jnp.array(1))
    fit = jax.lax.while_loop(going, iterate, first)
    errors = error_covariance(system.data, system.residuals(fit.point))
    return fit._replace(errors=errors, covariance=_sandwich(system, fit))


def _sandwich(system: IndexedEquations, fit: SystemFit) -> Array:
    """The covariance of the estimator that sets the residuals orthogonal to the regressors."""
    data, (equations, columns), size = system.data, fit.point.slopes.shape, fit.point.slopes.size
    jacobian = _jacobian(system, fit.point)
    inputs = data.within(jacobian.regressors)

    def equation(selector: Array) -> tuple[Array, Array, Array]:
        line = jacobian.combined(jnp.broadcast_to(selector, (len(inputs), equations)))
        back = (jacobian.intercepts @ selector)[:, :, None] * inputs[:, None]
        return data.moment(inputs, line), data.totals(line), data.totals(back).reshape(-1, size)

    common, cross, back = jax.lax.map(equation, jnp.eye(equations))
    back = back.swapaxes(0, 1)
    concentrated = concentrate_out(
        data.mass, common.reshape(size, size), data.totals(jacobian.intercepts), cross.swapaxes(0, 1), back
    )
    ties = symmetry_ties(equations, columns, system.symmetric)
    slopes = restricted_solver(concentrated.matrix, jnp.tile(fit.kept, equations), ties)(jnp.eye(size))

    # How the estimates move with the regressors' moments and with each group's, which are uncorrelated.
    by_common = jnp.vstack([-jnp.tensordot(data.mass, concentrated.coupling, 1) @ slopes, slopes])
    by_group = -jnp.einsum("qp,uep,uef->uqf", by_common, back, concentrated.inverse)
    by_group = by_group.at[:, :equations].add(data.mass[:, None, None] * concentrated.inverse)
    noise = fit.errors / degrees_of_freedom(data, fit.kept)
    covariance = by_common @ jnp.kron(noise, data.moment(inputs, inputs)) @ by_common.T
    return covariance + jnp.einsum("u,upe,ef,uqf->pq", data.mass, by_group, noise, by_group)
