"""What a price change costs the consumer, in the units of expenditure. Positive means a loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.errors import InputError
from nds_jax.theory.slutsky import ShareFn, as_budget

# The classic Runge–Kutta stages: how far each looks ahead, and its weight.
_STAGES = np.array([[0, 1 / 6], [1 / 2, 1 / 3], [1 / 2, 1 / 3], [1, 1 / 6]])


def _as_change(prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike) -> tuple[Array, Array, Array]:
    prices, expenditure = as_budget(prices, expenditure)
    new_prices = jnp.asarray(new_prices, prices.dtype)
    if new_prices.shape != prices.shape:
        raise InputError(f"New prices have shape {new_prices.shape}, but prices have shape {prices.shape}.")
    return prices, new_prices, expenditure


def compensating_variation(
    share_fn: ShareFn, prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike, *, steps: int = 128
) -> Array:
    """The money that restores the old utility at the new prices.

    Solves d ln y = w(p, y) · d ln p along the straight line in log prices.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it.
        expenditure: A scalar, in levels.
        steps: Runge–Kutta steps.

    Returns:
        A scalar in the units of expenditure. Positive means a loss.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.compensating_variation(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        18.92
    """
    prices, new_prices, expenditure = _as_change(prices, new_prices, expenditure)
    move = jnp.log(new_prices / prices) / steps
    zero = jnp.zeros_like(expenditure)

    def step(growth: Array, position: Array) -> tuple[Array, None]:
        def stage(slope: Array, rule: Array) -> tuple[Array, Array]:
            ahead, weight = rule
            shares = share_fn(
                prices * jnp.exp((position + ahead) * move), expenditure * jnp.exp(growth + ahead * slope)
            )
            slope = jnp.sum(shares * move).astype(zero.dtype)
            return slope, weight * slope

        _, parts = jax.lax.scan(stage, zero, jnp.asarray(_STAGES, zero.dtype))
        return growth + parts.sum(), None

    with jax.default_matmul_precision("highest"):
        growth, _ = jax.lax.scan(step, zero, jnp.arange(steps, dtype=zero.dtype))
    return expenditure * jnp.expm1(growth)


def equivalent_variation(
    share_fn: ShareFn, prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike, *, steps: int = 128
) -> Array:
    """The money that, taken away at the old prices, hurts as much as the price change.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it.
        expenditure: A scalar, in levels.
        steps: Runge–Kutta steps.

    Returns:
        A scalar in the units of expenditure. Positive means a loss.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.equivalent_variation(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        15.91
    """
    return -compensating_variation(share_fn, new_prices, prices, expenditure, steps=steps)


def surplus_loss(
    share_fn: ShareFn, prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike, *, steps: int = 64
) -> Array:
    """The area left of Marshallian demand, ∫ q(p, y) · dp, along the straight line in prices.

    This is the paper's "CV" with its sign reversed.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it.
        expenditure: A scalar, in levels.
        steps: Gauss–Legendre nodes.

    Returns:
        A scalar in the units of expenditure. Positive means a loss.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.surplus_loss(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        17.33
    """
    prices, new_prices, expenditure = _as_change(prices, new_prices, expenditure)
    nodes, weights = (jnp.asarray(part, prices.dtype) for part in np.polynomial.legendre.leggauss(steps))
    move = new_prices - prices

    def height(node: Array) -> Array:
        at = prices + (node + 1) / 2 * move
        return jnp.sum(share_fn(at, expenditure) * move / at)

    with jax.default_matmul_precision("highest"):
        return expenditure * jnp.sum(weights * jax.lax.map(height, nodes)) / 2


def path_dependence(
    share_fn: ShareFn, prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike, *, steps: int = 128
) -> Array:
    """The gap in CV between moving the prices one at a time first to last, and last to first.

    It is zero for a rational consumer, and for a change in a single price.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it.
        expenditure: A scalar, in levels.
        steps: Runge–Kutta steps for each price.

    Returns:
        A scalar in the units of expenditure, 0 or more.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.path_dependence(cobb_douglas, jnp.ones(2), jnp.array([2.0, 3.0]), 100.0)), 2)
        0.0
    """
    prices, new_prices, expenditure = _as_change(prices, new_prices, expenditure)

    def leg(budget: tuple[Array, Array], good: Array) -> tuple[tuple[Array, Array], None]:
        at, money = budget
        to = at.at[good].set(new_prices[good])
        return (to, money + compensating_variation(share_fn, at, to, money, steps=steps)), None

    goods = jnp.arange(prices.size)
    ends = jax.lax.map(
        lambda order: jax.lax.scan(leg, (prices, expenditure), order)[0][1], jnp.stack([goods, goods[::-1]])
    )
    return jnp.abs(ends[0] - ends[1])
