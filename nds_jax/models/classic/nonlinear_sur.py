"""Maximum likelihood for share equations with Gaussian errors, which is iterated nonlinear SUR."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Rows
from nds_jax.models.classic.sur import Point, SystemFit, error_covariance, symmetry_ties, with_intercepts
from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.minimise import Expansion, levenberg_marquardt
from nds_jax.stats.normal_equations import Concentrated, concentrate_out, restricted_solver
from nds_jax.trees import entry

MOST_ITERATIONS = 500
_DERIVATIVES_AT_ONCE = 2**17


class Linearised(NamedTuple):
    """The normal equations at a point, for the P slopes and other coefficients, with J the fitted shares' Jacobian."""

    information: Concentrated  # the mean of Jᵀ · precision · J
    common: Array  # (P,) the mean of Jᵀ · precision · residuals
    by_group: Array  # (groups, E) the same for the intercepts


class Equations(Protocol):
    @property
    def data(self) -> Weighted: ...

    @property
    def symmetric(self) -> bool:
        """Whether the first E columns of the slopes are held symmetric."""

    def residuals(self, point: Point) -> Array:
        """A row for each row, and a column for each equation."""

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


def maximum_likelihood(
    system: Equations, start: Start, weighting: Callable[[Array], Array] = jnp.linalg.inv
) -> SystemFit:
    """Levenberg–Marquardt steps, each weighted by the last residuals' covariance.

    With another `weighting` of that covariance than its inverse, this is weighted least squares, and the covariance
    of the estimate that it returns does not hold.
    """
    data, (first, as_point) = system.data, ravel_pytree(start.point)
    residuals_at = jax.jit(lambda position: system.residuals(as_point(position)))

    def expand(position: Array) -> Expansion:
        residuals = residuals_at(position)
        precision = weighting(error_covariance(data, residuals))
        loadings = residuals @ precision
        information, common, by_group = system.linearised(as_point(position), loadings, precision)

        def loss(position: Array) -> Array:
            moved = residuals_at(position)
            return data.mean(moved @ precision * moved).sum()

        solve = partial(information.solve, start.free, start.ties(system.symmetric))
        return Expansion(loss, data.mean(loadings * residuals).sum(), jnp.append(by_group, common), solve, information)

    (groups, equations), size = start.point.intercepts.shape, start.free.size
    blank = Concentrated(jnp.eye(size), jnp.zeros((groups, equations, equations)), jnp.zeros((groups, equations, size)))
    end = levenberg_marquardt(expand, first, blank, most_steps=MOST_ITERATIONS, secants=8)
    covariance = with_intercepts(
        jnp.tensordot(data.mass**2, end.extra.inverse, 1),
        jnp.tensordot(data.mass, end.extra.coupling, 1),
        restricted_solver(end.extra.matrix, start.free, start.ties(system.symmetric))(jnp.eye(size)),
    )
    count = jnp.maximum(data.row_count - data.intercept_count + 1, 1)
    errors = error_covariance(data, residuals_at(end.position))
    return SystemFit(as_point(end.position), start.kept, errors, covariance / count, end.converged, end.iterations)


def flat_tail(point: Point) -> Array:
    """Derivatives by the slopes and the other coefficients, side by side on a last axis of P."""
    *leading, equations, columns = point.slopes.shape
    return jnp.concatenate([point.slopes.reshape(*leading, equations * columns), point.others], axis=-1)


@dataclass(frozen=True)
class AnyEquations:
    data: Weighted
    fitted: Callable[[Point, Rows], Array]  # one row's shares, of all goods or of all but the last
    symmetric: bool = False

    def residuals(self, point: Point) -> Array:
        fitted = each_row(self.data, self.fitted, point)
        return self.data.rows.shares[:, : fitted.shape[1]] - fitted

    def linearised(self, point: Point, loadings: Array, precision: Array) -> Linearised:
        def of_block(block: Weighted, loadings: Array) -> tuple[Array, ...]:
            jacobian = each_row(block, jax.jacrev(self.fitted), point)
            own, common = jacobian.intercepts, flat_tail(jacobian)
            weighed = precision @ common
            return (
                jnp.tensordot(block.weigh(common), weighed, ((0, 1), (0, 1))),
                block.totals(own.mT @ precision @ own),
                block.totals(own.mT @ weighed),
                block.mean(jnp.einsum("ne,nep->np", loadings, common)),
                block.totals(jnp.einsum("ne,nef->nf", loadings, own)),
            )

        cells = len(precision) * (point.slopes.size + point.others.size + len(precision))
        common, own, cross, score, by_group = self._summed(of_block, loadings, cells)
        return Linearised(concentrate_out(self.data.mass, common, own, cross), score, by_group)

    def _summed(
        self, function: Callable[[Weighted, Array], tuple[Array, ...]], values: Array, cells: int
    ) -> tuple[Array, ...]:
        """The sum of `function` over blocks of rows, with their `values`. A row takes about `cells` numbers."""
        data, size = self.data, len(values)
        blocks = -(-size // max(_DERIVATIVES_AT_ONCE // cells, data.mass.size, 64))
        positions = np.arange(blocks * -(-size // blocks)).reshape(blocks, -1)

        def of_block(at: Array) -> tuple[Array, ...]:
            rows, weight, group, own = entry((data.rows, data.weight, data.group, values), jnp.minimum(at, size - 1))
            return function(data._replace(rows=rows, weight=weight * (at < size), group=group), own)

        def add(total: tuple[Array, ...], at: Array) -> tuple[tuple[Array, ...], None]:
            return jax.tree.map(jnp.add, total, traced(at)), None

        traced = jax.jit(of_block)  # so that finding its shapes does not trace it a second time
        zeros = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(traced, positions[0]))
        return jax.lax.scan(add, zeros, jnp.asarray(positions))[0]
