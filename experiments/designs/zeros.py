"""Consumers who leave some goods unbought in about half of their rows, each for a reason of another kind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.common.monte_carlo import Design
from experiments.designs.households import AIDS, ALPHA, DELTA, Coefficients, Households, almost_ideal, shares_of
from nds_jax.data.panel import Panel

# On a constant, log prices, log expenditure, children and rural.
PROBIT = np.array(
    [
        [-1.3, -0.9, 0.2, 0.0, 0.1, 0.5, 0.1, -0.2],
        [-2.7, 0.3, -1.2, 0.2, 0.0, 0.8, -0.1, 0.3],
        [-1.6, 0.0, 0.3, -1.0, 0.2, 0.6, 0.0, -0.3],
        [-0.6, 0.2, 0.0, 0.1, -0.8, 0.5, 0.1, 0.0],
    ]
)
THETA = np.array([0.015, -0.01, 0.01])
LATENT: Coefficients = {
    **{name: 0.6 * value for name, value in AIDS.items()},
    "alpha": np.array([0.2, 0.15, 0.17, 0.48]),
    "delta": DELTA / 2,
}
SELECTION = {**LATENT, "theta": np.append(THETA, np.nan), "probit": np.vstack([PROBIT[:3], np.full(8, np.nan)])}
"""All the coefficients of `selection`. The fourth good has no probit."""

Rule = Callable[[Households, Array], Array]
"""Shares, from households and standard normal draws (2, N, 4)."""


def _buys(at: Households, draws: Array) -> Array:
    regressors = jnp.column_stack([jnp.ones(len(draws)), jnp.log(at.prices), jnp.log(at.expenditure), at.covariates])
    return regressors @ PROBIT.T + draws > 0


def selection(at: Households, draws: Array) -> Array:
    """Shonkwiler and Yen's own model for three goods. What they leave goes to the fourth."""
    wanted = shares_of(almost_ideal, LATENT, at)[:, :3] + THETA * draws[0, :, :3] + 0.01 * draws[1, :, :3]
    shares = jnp.maximum(wanted, 1e-6) * _buys(at, draws[0])[:, :3]
    return jnp.column_stack([shares, 1 - shares.sum(axis=1)])


def skipping(at: Households, draws: Array) -> Array:
    """Any good may be skipped, and its money is spread over the others."""
    wanted = shares_of(almost_ideal, AIDS | {"delta": DELTA}, at) * jnp.exp(0.2 * draws[1])
    bought = _buys(at, draws[0] + 0.1)
    bought = bought.at[:, 3].set(bought[:, 3] | ~bought.any(axis=1))
    return wanted * bought / jnp.sum(wanted * bought, axis=1, keepdims=True)


def tobit(at: Households, draws: Array) -> Array:
    """Very noisy shares are cut off at zero, and scaled to sum to 1 (Wales and Woodland, 1983)."""
    errors = 0.25 * (draws[1] - draws[1].mean(axis=1, keepdims=True))
    shares = jnp.maximum(shares_of(almost_ideal, AIDS | {"delta": DELTA}, at) + errors, 0)
    return shares / shares.sum(axis=1, keepdims=True)


def corners(at: Households, draws: Array) -> Array:
    """The most of Σ aᵢ ln(qᵢ + 20), with random tastes a and no negative quantity."""
    tastes = (ALPHA[None] + at.covariates @ DELTA.T) * jnp.exp(0.75 * draws[1])
    endowed, bought = 20 * at.prices, jnp.ones_like(tastes, bool)
    for _ in range(4):
        budget = at.expenditure[:, None] + jnp.sum(endowed * bought, axis=1, keepdims=True)
        spending = bought * (tastes * budget / jnp.sum(tastes * bought, axis=1, keepdims=True) - endowed)
        bought &= spending > 0
    return spending / at.expenditure[:, None]


RULES: dict[str, Rule] = {rule.__name__: rule for rule in (selection, skipping, tobit, corners)}


@dataclass(frozen=True)
class ZerosSurvey(Design):
    rule: Rule
    rows: int

    def simulate(self, key: Array) -> tuple[Households, Array]:
        households, draws = Households.drawn(key, self.rows)
        return households, self.rule(households, draws)

    def observe(self, simulated: tuple[Households, np.ndarray]) -> Panel:
        households, shares = simulated
        return households.panel(shares)


@partial(jax.jit, static_argnums=(0, 1))
def aggregate_elasticities(rule: Rule, rows: int = 1_000_000, step: float = 0.04) -> Array:
    """Of the population's total demand: (4, 5), for each price and then for expenditure.

    They are central differences, since a derivative would miss the households that start or stop buying.
    """
    at, draws = Households.drawn(jax.random.key(2**20), rows)

    def log_spending(move: Array) -> Array:
        moved = at._replace(prices=at.prices * jnp.exp(move[None, :4]), expenditure=at.expenditure * jnp.exp(move[4]))
        return jnp.log(moved.expenditure @ rule(moved, draws))

    up, down = jnp.split(jax.lax.map(log_spending, step * jnp.vstack([jnp.eye(5), -jnp.eye(5)])), 2)
    return (up - down).T / (2 * step) - jnp.eye(4, 5)
