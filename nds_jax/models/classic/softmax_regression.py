"""Minimises mean KL plus an L2 penalty, for softmax shares of linear scores with unit effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from nds_jax.models.classic.regression import Weighted, absorb, rounding, solver

MOST_ITERATIONS = 100
# The paper's schedule is RATE / (1 + step / DECAY). It gives no number of steps; its code takes 3,000.
RATE, DECAY, STEPS = 0.05, 1000, 3000
GRADIENT_TOLERANCE = 1e-5  # how far above its minimum the schedule may leave the loss and count as converged

Coefficients = tuple[Array, Array]
"""θ (G, K) and the effects (groups, G)."""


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
        return jnp.zeros(self.ties.shape), jnp.zeros((self.data.mass.size, len(self.ties)))

    def log_shares(self, at: Coefficients) -> Array:
        theta, effects = at
        return jax.nn.log_softmax(
            (self.features * theta[None]).sum(axis=2) + (effects * self.has_effect)[self.data.group]
        )

    def loss(self, at: Coefficients) -> Array:
        """Effects are penalised in proportion to their unit's weight, so many small units are not shrunk harder."""
        theta, effects = at
        penalty = jnp.sum(theta**2 / self.copies) + jnp.sum(self.data.mass @ effects**2)
        return self.l2 / 2 * penalty - self.data.mean(self.data.rows.shares * self.log_shares(at)).sum()


def _newton_step(problem: SoftmaxProblem, at: Coefficients) -> tuple[Coefficients, Array]:
    """The step, and the fall in the loss that it promises."""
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

    absorbed, (score, by_group) = absorb(data, common, own, cross), jax.grad(lambda at: -problem.loss(at))(at)
    solve = solver(absorbed.matrix, jnp.ones(score.size, bool), problem.ties.ravel())
    change = solve(absorbed.target(score.ravel(), by_group))
    effects = absorbed.intercepts(by_group, change)
    return (change.reshape(goods, columns), effects), (score.ravel() @ change + jnp.sum(by_group * effects)) / 2


def newton(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """The minimum, whether it was reached, and the number of iterations."""

    def iterate(state: tuple[Coefficients, Array, Array]) -> tuple[Coefficients, Array, Array]:
        at, _, iterations = state
        (step, gain), ceiling = _newton_step(problem, at), problem.loss(at) + 100 * rounding()

        def moved(length: Array) -> Coefficients:
            return jax.tree.map(lambda old, change: old + length * change, at, step)

        def too_long(length: Array) -> Array:
            return ~(problem.loss(moved(length)) <= ceiling - length * gain / 10) & (length > 1e-8)

        length = jax.lax.while_loop(too_long, lambda length: length / 2, jnp.ones(()))
        return moved(length), jnp.abs(gain) < 50 * rounding(), iterations + 1

    start = problem.zeros(), jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(lambda state: ~state[1] & (state[2] < MOST_ITERATIONS), iterate, start)


def gradient_descent(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """Where the paper's schedule ends, whether that is the minimum, and the number of steps."""

    def descend(step: Array, at: Coefficients) -> Coefficients:
        theta, effects = jax.grad(problem.loss)(at)
        theta = jax.ops.segment_sum(theta.ravel(), problem.ties.ravel(), theta.size)[problem.ties]
        return jax.tree.map(lambda old, slope: old - RATE / (1 + step / DECAY) * slope, at, (theta, effects))

    at = jax.lax.fori_loop(0, STEPS, descend, problem.zeros())
    return at, jnp.abs(_newton_step(problem, at)[1]) < GRADIENT_TOLERANCE, jnp.array(STEPS)
