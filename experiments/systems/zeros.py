"""Consumers who leave some goods unbought in about half of their rows, each for a reason of another kind."""

from collections.abc import Callable

import numpy as np

from experiments.systems.consumers import AIDS, ALPHA, DELTA, Coefficients, Households, almost_ideal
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

Rule = Callable[[Households, np.ndarray], np.ndarray]
"""Shares, from households and standard normal draws (2, N, 4)."""


def _buys(at: Households, draws: np.ndarray) -> np.ndarray:
    regressors = np.column_stack([np.ones(len(draws)), np.log(at.prices), np.log(at.expenditure), at.covariates])
    return regressors @ PROBIT.T + draws > 0


def selection(at: Households, draws: np.ndarray) -> np.ndarray:
    """Shonkwiler and Yen's own model for three goods. What they leave goes to the fourth."""
    wanted = almost_ideal(LATENT, at)[:, :3] + THETA * draws[0, :, :3] + 0.01 * draws[1, :, :3]
    shares = np.maximum(wanted, 1e-6) * _buys(at, draws[0])[:, :3]
    return np.column_stack([shares, 1 - shares.sum(axis=1)])


def skipping(at: Households, draws: np.ndarray) -> np.ndarray:
    """Any good may be skipped, and its money is spread over the others."""
    wanted = almost_ideal(AIDS | {"delta": DELTA}, at) * np.exp(0.2 * draws[1])
    bought = _buys(at, draws[0] + 0.1)
    bought[~bought.any(axis=1), 3] = True
    return wanted * bought / np.sum(wanted * bought, axis=1, keepdims=True)


def tobit(at: Households, draws: np.ndarray) -> np.ndarray:
    """Very noisy shares are cut off at zero, and scaled to sum to 1 (Wales and Woodland, 1983)."""
    errors = 0.25 * (draws[1] - draws[1].mean(axis=1, keepdims=True))
    shares = np.maximum(almost_ideal(AIDS | {"delta": DELTA}, at) + errors, 0)
    return shares / shares.sum(axis=1, keepdims=True)


def corners(at: Households, draws: np.ndarray) -> np.ndarray:
    """The most of Σ aᵢ ln(qᵢ + 20), with random tastes a and no negative quantity."""
    tastes = (ALPHA + at.covariates @ DELTA.T) * np.exp(0.75 * draws[1])
    endowed, bought = 20 * at.prices, np.ones_like(tastes, bool)
    for _ in range(4):
        budget = at.expenditure[:, None] + np.sum(endowed * bought, axis=1, keepdims=True)
        spending = bought * (tastes * budget / np.sum(tastes * bought, axis=1, keepdims=True) - endowed)
        bought &= spending > 0
    return spending / at.expenditure[:, None]


RULES: dict[str, Rule] = {rule.__name__: rule for rule in (selection, skipping, tobit, corners)}


def survey(rule: Rule, seed: int, rows: int) -> Panel:
    rng = np.random.default_rng(seed)
    households = Households.drawn(rng, rows)
    return households.panel(rule(households, rng.normal(size=(2, rows, 4))))


def aggregate_elasticities(rule: Rule, rows: int = 1_000_000, step: float = 0.04) -> np.ndarray:
    """Of the population's total demand, by central differences: (4, 5), for each price and then for expenditure."""
    rng = np.random.default_rng(2**20)
    at, draws = Households.drawn(rng, rows), rng.normal(size=(2, rows, 4))

    def log_spending(move: np.ndarray) -> np.ndarray:
        moved = at._replace(prices=at.prices * np.exp(move[:4]), expenditure=at.expenditure * np.exp(move[4]))
        return np.log(moved.expenditure @ rule(moved, draws))

    slopes = np.column_stack([log_spending(move) - log_spending(-move) for move in step * np.eye(5)]) / (2 * step)
    return slopes - np.eye(4, 5)
