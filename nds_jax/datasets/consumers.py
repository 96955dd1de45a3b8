"""Consumers with known preferences. Each is a share function: call it with prices (G,) and expenditure.

They compute with NumPy when given NumPy arrays, so that `sample` compiles nothing. None uses a model's code, so they
can check the models. Their parameters may be traced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.stats.moving_average import updated_average

Vector = Any
"""G numbers: a tuple, which can be hashed, or an array."""
Consumer = Callable[..., Array]


def _like(prices: Array, values: Any) -> Array:
    return prices.__array_namespace__().asarray(values, dtype=prices.dtype)


def _normalised(spending: Array) -> Array:
    return spending / spending.sum()


@dataclass(frozen=True)
class CES:
    """U = (Σ αᵢ xᵢ^ρ)^(1/ρ)."""

    alpha: Vector = (0.4, 0.4, 0.2)
    rho: Any = 0.45

    @classmethod
    def with_shares(cls, shares: Sequence[Any], sigma: Any) -> "CES":
        """From the shares at equal prices, and the elasticity of substitution. At 1 it is Cobb–Douglas."""
        return cls(tuple(share ** (1 / sigma) for share in shares), 1 - 1 / sigma)

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        sigma = 1 / (1 - self.rho)
        return _normalised(_like(prices, self.alpha) ** sigma * prices ** (1 - sigma))


@dataclass(frozen=True)
class Quasilinear:
    """U = x₀ + Σ aᵢ ln(xᵢ + 1), with the numeraire last. The others have true zero shares at high prices."""

    a: Vector = (1.5, 0.8)

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        xp = prices.__array_namespace__()
        inside = xp.maximum(_like(prices, self.a) * prices[-1] - prices[:-1], 0) / expenditure
        return xp.concat([inside, 1 - inside.sum(keepdims=True)])


@dataclass(frozen=True)
class Leontief:
    """U = min xᵢ/aᵢ."""

    a: Vector = (1.0, 0.8, 1.5)

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        return _normalised(_like(prices, self.a) * prices)


@dataclass(frozen=True)
class StoneGeary:
    """U = Π (xᵢ − γᵢ)^αᵢ."""

    alpha: Vector = (0.5, 0.3, 0.2)
    gamma: Vector = (50.0, 30.0, 20.0)

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        committed = prices * _like(prices, self.gamma) / expenditure
        return committed + _like(prices, self.alpha) * (1 - committed.sum())


@dataclass(frozen=True)
class Habit:
    """CES in xᵢ − θ x̄ᵢ, where the stock x̄ is a moving average of purchases."""

    tastes: CES = CES()
    theta: float = 0.3

    def __call__(self, prices: Array, expenditure: Array, stock: Array) -> Array:
        committed = self.theta * prices * stock / expenditure
        # A budget too small for the habit is spent on a part of it.
        committed = committed / committed.__array_namespace__().maximum(committed.sum(), 1)
        return committed + self.tastes(prices, expenditure) * (1 - committed.sum())

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        """What the stock is a moving average of."""
        return shares * expenditure / prices


@dataclass(frozen=True)
class Stockpiling:
    """CES, with h times a moving average of log shares added to each log weight. With h above 0 it is habit."""

    tastes: CES = CES(rho=0.5)
    strength: float = -0.4
    of_quantities: bool = False  # whether the stock holds log quantities per unit of money instead

    def __call__(self, prices: Array, expenditure: Array, stock: Array) -> Array:
        xp = prices.__array_namespace__()
        return _normalised(self.tastes(prices, expenditure) * xp.exp(self.strength * xp.asarray(stock)))

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        """What the stock is a moving average of."""
        return prices.__array_namespace__().log(shares / prices if self.of_quantities else shares)


@dataclass(frozen=True)
class Addilog:
    """Houthakker's indirect utility Σ aᵢ (y/pᵢ)^bᵢ / bᵢ. The first good is inferior and the last a luxury."""

    a: Vector = (0.3, 0.35, 0.35)
    b: Vector = (-0.6, 1.0, 1.6)
    reference: float = 500.0  # the y/p at which the shares equal a

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        return _normalised(_like(prices, self.a) * (expenditure / prices / self.reference) ** _like(prices, self.b))


@dataclass(frozen=True)
class NestedCES:
    """Good i is in `nest[i]`. No elasticity of substitution may be 1."""

    shares: Vector  # at prices of 1
    nest: tuple[int, ...]
    within: tuple[float, ...]  # each nest's elasticity of substitution
    across: float

    def _weights(self, prices: Array) -> tuple[Array, Array]:
        """In proportion to each good's share of its nest (K, G), and to each nest's share of all (K,)."""
        members = np.equal.outer(np.arange(len(self.within)), self.nest) * np.array([self.shares])
        sizes, powers = members.sum(axis=1), 1 - np.array(self.within)
        within = _like(prices, members / sizes[:, None]) * prices[None] ** _like(prices, powers[:, None])
        return within, _like(prices, sizes) * within.sum(axis=1) ** _like(prices, (1 - self.across) / powers)

    def price_index(self, prices: Array) -> Array:
        return self._weights(prices)[1].sum() ** (1 / (1 - self.across))

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        within, across = self._weights(prices)
        return _normalised(across) @ (within / within.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class SingleAggregator:
    """Matsuyama and Ushchev's wᵢ = aᵢ (pᵢ/A)^(1 − σᵢ), where A makes the shares add up. Each σᵢ is above 1."""

    a: Vector
    sigma: Vector

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        powers, xp = 1 - _like(prices, self.sigma), prices.__array_namespace__()
        shares = _like(prices, self.a) * prices**powers
        for _ in range(6):  # Newton's method in ln A
            shares = shares * xp.exp(-powers * xp.log(shares.sum()) / (_normalised(shares) @ powers))
        return _normalised(shares)


@dataclass(frozen=True)
class Mixture:
    """Shoppers of several kinds, each with an equal fraction of the budget."""

    kinds: tuple[Consumer, ...]

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        return prices.__array_namespace__().stack([each(prices, expenditure) for each in self.kinds]).mean(axis=0)


@dataclass(frozen=True)
class Committed:
    """Buys some quantities first, and spends what is left as another consumer would."""

    rest: Consumer
    quantities: Vector

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        committed = prices * _like(prices, self.quantities) / expenditure
        left = 1 - committed.sum()
        return committed + left * self.rest(prices, left * expenditure)


@dataclass(frozen=True)
class BasicTranslog:
    """Christensen, Jorgenson and Lau's consumer."""

    alpha: Vector
    gamma: Vector  # (G, G)

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        terms = _like(prices, self.gamma) @ prices.__array_namespace__().log(prices / expenditure)
        return (_like(prices, self.alpha) + terms) / (1 + terms.sum())


@dataclass(frozen=True)
class ExactAffineStone:
    """Lewbel and Pendakur's consumer, with w = Σᵣ bᵣ uʳ + (A + B u) ln p at the utility u that the budget affords."""

    engel: Vector  # (G, order + 1) the bᵣ, from the power 0 up
    by_price: Vector  # (G, G) A
    by_price_and_utility: Vector  # (G, G) B

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        logs, engel = jnp.log(prices), jnp.asarray(self.engel)

        def parts(utility: Array) -> tuple[Array, Array]:
            at_base = jnp.polyval(engel.T[::-1], utility)
            return at_base, self.by_price @ logs + utility * (self.by_price_and_utility @ logs)

        def afforded(_: int, utility: Array) -> Array:
            at_base, response = parts(utility)
            return jnp.log(expenditure) - logs @ (at_base + response / 2)

        at_base, response = parts(jax.lax.fori_loop(0, 40, afforded, jnp.log(expenditure)))
        return at_base + response


@dataclass(frozen=True)
class AlmostIdeal:
    """Deaton and Muellbauer's consumer. With β = 0 it is homothetic translog, which LA-AIDS represents exactly."""

    alpha: Vector = (0.4, 0.35, 0.25)
    beta: Vector = (-0.1, 0.02, 0.08)
    gamma: Vector = ((-0.06, 0.04, 0.02), (0.04, -0.07, 0.03), (0.02, 0.03, -0.05))
    reference: Any = 500.0  # the real expenditure at which equal prices give the shares α
    quadratic: Vector = 0.0  # the λ of Banks, Blundell and Lewbel

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        xp = prices.__array_namespace__()
        logs, alpha = xp.log(prices), _like(prices, self.alpha)
        tilt = _like(prices, self.gamma) @ logs
        real = xp.log(expenditure / self.reference) - (alpha + tilt / 2) @ logs
        beta = _like(prices, self.beta)
        return alpha + tilt + beta * real + _like(prices, self.quadratic) * real**2 / xp.exp(beta @ logs)


def purchase(consumer: Any, delta: Any, stock: Array, situation: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """One period of a consumer with a stock, as a step of a scan: the next stock, and the shares.

    `situation` holds the prices, the expenditure and a factor of noise on each good's spending.
    """
    prices, expenditure, noise = situation
    shares = _normalised(noise * consumer(prices, expenditure, stock))
    return updated_average(stock, consumer.signal(prices, expenditure, shares), delta), shares
