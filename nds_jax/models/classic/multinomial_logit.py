"""Minimises mean KL plus an L2 penalty, for softmax shares of linear scores with unit effects."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.minimise import Expansion, levenberg_marquardt
from nds_jax.stats.normal_equations import concentrate_out

MOST_ITERATIONS = 100
# The paper's schedule is RATE / (1 + step / DECAY). It gives no number of steps; its code takes 3,000.
RATE, DECAY, STEPS = 0.05, 1000, 3000
GRADIENT_TOLERANCE = 1e-5  # how far above its minimum the schedule may leave the loss and count as converged

Coefficients = tuple[Array, Array]
"""The effects (groups, G) and θ (G, K)."""


class SoftmaxProblem(NamedTuple):
    data: Weighted
    features: Array  # (N, G, K)
    ties: np.ndarray  # (G, K): places with the same number share one coefficient
    l2: float

    @property
    def copies(self) -> np.ndarray:
        """How many places each coefficient fills, so that it is penalised once."""
        return np.bincount(self.ties.ravel())[self.ties]

    @property
    def has_effect(self) -> Array:
        return (jnp.arange(self.data.mass.size) < self.data.mass.size - 1)[:, None]

    def zeros(self) -> Coefficients:
        return jnp.zeros((self.data.mass.size, len(self.ties))), jnp.zeros(self.ties.shape)

    def log_shares(self, at: Coefficients) -> Array:
        effects, theta = at
        return jax.nn.log_softmax(
            (self.features * theta[None]).sum(axis=2) + (effects * self.has_effect)[self.data.group]
        )

    def loss(self, at: Coefficients) -> Array:
        """Effects are penalised in proportion to their unit's weight, so many small units are not shrunk harder."""
        effects, theta = at
        penalty = jnp.sum(theta**2 / self.copies) + jnp.sum(self.data.mass @ effects**2)
        return self.l2 / 2 * penalty - self.data.mean(self.data.rows.shares * self.log_shares(at)).sum()


def _expansion(problem: SoftmaxProblem, at: Coefficients) -> Expansion:
    """The loss with its exact gradient and Hessian."""
    data, features, (goods, columns) = problem.data, problem.features, problem.ties.shape
    shares = jnp.exp(problem.log_shares(at))
    loaded = shares[:, :, None] * features
    flat = loaded.reshape(len(shares), -1)
    common = block_diag(*jnp.einsum("ngk,ngl->gkl", data.weigh(loaded), features)) - data.moment(flat, flat)
    common += jnp.diag(problem.l2 / problem.copies.ravel())
    own = problem.l2 * data.mass[:, None, None] * jnp.eye(goods)[None]
    cross = jnp.zeros((data.mass.size, goods, goods * columns))
    if data.mass.size > 1:
        curvature = shares[:, :, None] * (jnp.eye(goods)[None] - shares[:, None])
        lines = jax.lax.map(lambda line: data.totals(line[:, :, None] * features), curvature.swapaxes(0, 1))
        own += data.totals(curvature)
        cross = lines.swapaxes(0, 1).reshape(cross.shape) * problem.has_effect[:, None]

    flat, as_coefficients = ravel_pytree(at)
    hessian = concentrate_out(data.mass, common, own, cross)

    def loss(flat: Array) -> Array:
        return problem.loss(as_coefficients(flat))

    value, gradient = jax.value_and_grad(loss)(flat)
    return Expansion(loss, value, -gradient, partial(hessian.solve, jnp.ones(len(common), bool), problem.ties.ravel()))


def newton(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """The minimum, whether it was reached, and the number of iterations."""
    start, as_coefficients = ravel_pytree(problem.zeros())
    found = levenberg_marquardt(
        lambda flat: _expansion(problem, as_coefficients(flat)), start, most_steps=MOST_ITERATIONS
    )
    return as_coefficients(found.position), found.converged, found.iterations


def gradient_descent(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """Where the paper's schedule ends, whether that is the minimum, and the number of steps."""

    def descend(step: Array, at: Coefficients) -> Coefficients:
        effects, theta = jax.grad(problem.loss)(at)
        theta = jax.ops.segment_sum(theta.ravel(), problem.ties.ravel(), theta.size)[problem.ties]
        return jax.tree.map(lambda old, slope: old - RATE / (1 + step / DECAY) * slope, at, (effects, theta))

    at = jax.lax.fori_loop(0, STEPS, descend, problem.zeros())
    end = _expansion(problem, at)
    return at, jnp.abs(end.score @ end.solve(0.0, end.score)) / 2 < GRADIENT_TOLERANCE, jnp.array(STEPS)
