"""Normal equations in JAX, with coefficients that are held at 0 or tied together, and intercepts concentrated out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from nds_jax.stats.least_squares import inverse_root


def rounding() -> float:
    """The relative rounding error of the floating type in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def independent_columns(moment: Array) -> Array:
    """Which columns are not combinations of those before them, given their moment matrix."""
    if not len(moment):
        return jnp.zeros(0, bool)
    scale = inverse_root(jnp.diag(moment))

    def eliminate(left: Array, column: Array) -> tuple[Array, Array]:
        pivot = left[column, column]
        kept = pivot > rounding() ** (2 / 3)
        return left - jnp.outer(left[column], left[column]) / jnp.where(kept, pivot, jnp.inf), kept

    return jax.lax.scan(eliminate, moment * jnp.outer(scale, scale), jnp.arange(len(moment)))[1]


def restricted_solver(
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


class Concentrated(NamedTuple):
    """Normal equations with each group's E intercepts eliminated by a Schur complement, at a cost linear in groups."""

    matrix: Array  # (P, P)
    inverse: Array  # (groups, E, E) of each group's own block
    coupling: Array  # (groups, E, P): how far the intercepts fall as the other parameters rise

    def solve(self, free: Array, ties: np.ndarray | None, damping: Array | float, score: Array) -> Array:
        """The damped step, for symmetric equations. It and the score are flat, with the groups' intercepts first."""
        groups, equations, _ = self.coupling.shape
        by_group, common = jnp.split(score, [groups * equations])
        by_group = by_group.reshape(groups, equations)
        target = common - jnp.einsum("uep,ue->p", self.coupling, by_group)
        change = restricted_solver(self.matrix, free, ties, damping)(target)
        intercepts = jnp.einsum("uef,uf->ue", self.inverse, by_group / (1 + damping)) - self.coupling @ change
        return jnp.append(intercepts, change)


def concentrate_out(mass: Array, common: Array, own: Array, cross: Array, back: Array | None = None) -> Concentrated:
    """Eliminates the intercepts from [[common, backᵀ], [cross, own]], where `own` is block diagonal by group.

    `mass` (groups,) is each group's weight.
    """
    inverse = jnp.linalg.inv(jnp.where(mass[:, None, None] > 0, own, jnp.eye(own.shape[-1])))
    coupling = inverse @ cross
    return Concentrated(
        common - jnp.einsum("uep,ueq->pq", cross if back is None else back, coupling), inverse, coupling
    )
