"""The derivative of an optimum, by the implicit function theorem.

A solver stops where further steps would be lost in the noise. A network's Hessian there can be far from the one at the
optimum, and the theorem needs that one. So Newton's method goes the rest of the way, with the exact Hessian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.models.base import Params
from nds_jax.stats.minimise import damped_step
from nds_jax.training.objective import Objective

_MOST_STEPS = 200
_STEADY = 0.02  # the most that Newton's next step may change the Hessian, as a part of itself


class _Point(NamedTuple):
    flat: Array
    value: Array
    gradient: Array
    curvatures: Array  # the Hessian's eigenvalues; infinite for the directions in which nothing changes
    axes: Array

    def solve(self, vector: Array, damping: Array | float = 0.0) -> Array:
        return self.axes @ (vector @ self.axes / (jnp.abs(self.curvatures) + damping))


class _Search(NamedTuple):
    point: _Point
    damping: Array
    steps: Array
    goes_on: Array
    is_optimum: Array


def _optimum(objective: Objective, weights: Params) -> tuple[_Point, Array]:
    """Where Newton's method ends, and whether the Hessian there is positive and steady (Kantorovich's condition)."""
    start, unravel = ravel_pytree(weights)

    def value(flat: Array) -> Array:
        return objective(unravel(flat))

    def expanded(flat: Array) -> tuple[_Point, Array]:
        (here, gradient), along = jax.linearize(jax.value_and_grad(value), flat)
        hessian = jax.vmap(along)(jnp.eye(flat.size, dtype=flat.dtype))[1]
        curvatures, axes = jnp.linalg.eigh(hessian)
        is_flat = jnp.abs(curvatures) < 10 * jnp.finfo(flat.dtype).eps * curvatures.max()
        return _Point(flat, here, gradient, jnp.where(is_flat, jnp.inf, curvatures), axes), hessian

    def advance(search: _Search) -> _Search:
        last = search.point

        def attempt(_: Array, damping: Array) -> tuple[Array, Array]:
            flat = last.flat - last.solve(last.gradient, damping)
            return flat, value(flat) <= last.value + 100 * jnp.finfo(flat.dtype).eps * (1 + jnp.abs(last.value))

        flat, improved, damping = damped_step(attempt, last.flat, search.damping, fall=4, rise=3, least=1e-10)
        point, hessian = expanded(jnp.where(improved, flat, last.flat))
        scaled = last.axes / jnp.sqrt(jnp.abs(last.curvatures))[None]
        change = scaled.T @ hessian @ scaled - jnp.diag(jnp.isfinite(last.curvatures))
        was_whole_step = improved & (damping < 0.1 * last.curvatures.min())
        is_optimum = was_whole_step & (jnp.abs(change).max() < _STEADY)
        goes_on = (improved | (search.steps == 0)) & ~is_optimum & (search.steps < _MOST_STEPS)
        return _Search(point, jnp.where(search.steps == 0, 0, damping), search.steps + 1, goes_on, is_optimum)

    # The first step goes nowhere, so that the Hessian is traced in one place.
    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    blank = _Point(start, zero + jnp.inf, zeros, zeros - jnp.inf, jnp.outer(zeros, zeros))
    first = _Search(blank, zero, jnp.array(0), jnp.array(True), jnp.array(False))
    found = jax.lax.while_loop(lambda search: search.goes_on, advance, first)
    return found.point, found.is_optimum


def with_derivative(objective: Objective, change: Objective, weights: Params) -> tuple[Params, Params]:
    """The optimum near these weights, and how it moves as the objective changes.

    Where there is none, as when weights without a prior run off along a valley, the weights stay and the move is NaN.
    """
    start, unravel = ravel_pytree(weights)
    point, is_optimum = _optimum(*jax.lax.stop_gradient((objective, weights)))
    flat = jnp.where(is_optimum, point.flat, start)

    def gradient(objective: Objective) -> Array:
        return jax.grad(lambda flat: objective(unravel(flat)))(flat)

    _, push = jax.jvp(gradient, (objective,), (change,))
    return unravel(flat), unravel(-point.solve(push) * jnp.where(is_optimum, 1, jnp.nan))
