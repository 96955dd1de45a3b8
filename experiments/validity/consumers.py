"""Rational consumers for the study. Each is a share function of prices (G,) and expenditure, written in JAX."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

Consumer = Callable[[Array, Array], Array]


def ces(shares: Sequence[float], sigma: ArrayLike) -> Consumer:
    """`shares` are those at equal prices."""
    return lambda prices, _: jax.nn.softmax(np.log(shares) + (1 - jnp.asarray(sigma)) * jnp.log(prices))


def nested(shares: Sequence[float], nest: Sequence[int], within: Sequence[float], across: float) -> Consumer:
    """Good i is in `nest[i]`. Each nest has its own elasticity of substitution, which must not be 1."""
    member = np.equal.outer(np.arange(len(within)), nest)
    sizes, powers = member @ np.array(shares), 1 - np.array(within)

    def consumer(prices: Array, _: Array) -> Array:
        spending = member * np.array([shares]) / sizes[:, None] * prices[None] ** powers[:, None]
        totals = spending.sum(axis=1)
        return jax.nn.softmax(np.log(sizes) + (1 - across) * jnp.log(totals) / powers) @ (spending / totals[:, None])

    return consumer


def single_aggregator(shares: Sequence[float], sigma: Sequence[float]) -> Consumer:
    """Matsuyama and Ushchev's wᵢ = aᵢ (pᵢ/A)^(1 − σᵢ), where A makes the shares add up. Each σᵢ is above 1."""
    powers = 1 - np.array(sigma)

    def consumer(prices: Array, _: Array) -> Array:
        scores = np.log(shares) + powers * jnp.log(prices)
        for _step in range(6):  # Newton's method in ln A
            scores -= powers * jax.nn.logsumexp(scores) / (jax.nn.softmax(scores) @ powers)
        return jax.nn.softmax(scores)

    return consumer


def almost_ideal(shares: Sequence[float], beta: Sequence[float], gamma: Sequence[Sequence[float]]) -> Consumer:
    """Deaton and Muellbauer's, with `shares` at prices and expenditure of 1."""

    def consumer(prices: Array, expenditure: Array) -> Array:
        logs = jnp.log(prices)
        tilt = np.array(gamma) @ logs
        real = jnp.log(expenditure) - (np.array(shares) + tilt / 2) @ logs
        return np.array(shares) + tilt + np.array(beta) * real

    return consumer


def addilog(shares: Sequence[float], powers: Sequence[float]) -> Consumer:
    """Houthakker's wᵢ ∝ aᵢ (y/pᵢ)^bᵢ."""
    return lambda prices, expenditure: jax.nn.softmax(np.log(shares) + np.array(powers) * jnp.log(expenditure / prices))


def mixture(*consumers: Consumer) -> Consumer:
    """Shoppers of several kinds, each with an equal part of the budget."""
    return lambda prices, expenditure: jnp.stack([each(prices, expenditure) for each in consumers]).mean(axis=0)
