"""Consumers with known preferences. Each is a share function: call it with prices (G,) and expenditure.

They compute with NumPy when given NumPy arrays, so that drawing a sample compiles nothing.
"""

from dataclasses import dataclass
from typing import Any

from jax import Array

Vector = tuple[float, ...]


def _like(prices: Array, values: Any) -> Array:
    return prices.__array_namespace__().asarray(values, dtype=prices.dtype)


def _normalised(spending: Array) -> Array:
    return spending / spending.sum()


@dataclass(frozen=True)
class CES:
    """U = (Σ αᵢ xᵢ^ρ)^(1/ρ)."""

    alpha: Vector = (0.4, 0.4, 0.2)
    rho: float = 0.45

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

    def __call__(self, prices: Array, expenditure: Array, stock: Array) -> Array:
        xp = prices.__array_namespace__()
        return _normalised(self.tastes(prices, expenditure) * xp.exp(self.strength * xp.asarray(stock)))

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        """What the stock is a moving average of."""
        return prices.__array_namespace__().log(shares)


@dataclass(frozen=True)
class Addilog:
    """Houthakker's indirect utility Σ aᵢ (y/pᵢ)^bᵢ / bᵢ. The first good is inferior and the last a luxury."""

    a: Vector = (0.3, 0.35, 0.35)
    b: Vector = (-0.6, 1.0, 1.6)
    reference: float = 500.0  # the y/p at which the shares equal a

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        return _normalised(_like(prices, self.a) * (expenditure / prices / self.reference) ** _like(prices, self.b))


@dataclass(frozen=True)
class Complements:
    """Nested CES: the first two goods go together, and the pair competes with the third."""

    inner: float = 0.2  # elasticity of substitution within the pair
    outer: float = 2.5

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        pair = _like(prices, (0.6, 0.4)) * prices[:2] ** (1 - self.inner)
        outer = 0.65 * pair.sum() ** ((1 - self.outer) / (1 - self.inner)), 0.35 * prices[2:] ** (1 - self.outer)
        return _normalised(prices.__array_namespace__().concat([outer[0] * _normalised(pair), outer[1]]))


@dataclass(frozen=True)
class AlmostIdeal:
    """Deaton and Muellbauer's consumer. With β = 0 it is homothetic translog, which LA-AIDS represents exactly."""

    alpha: Vector = (0.4, 0.35, 0.25)
    beta: Vector = (-0.1, 0.02, 0.08)
    gamma: tuple[Vector, ...] = ((-0.06, 0.04, 0.02), (0.04, -0.07, 0.03), (0.02, 0.03, -0.05))
    reference: float = 500.0  # the real expenditure at which equal prices give the shares α

    def __call__(self, prices: Array, expenditure: Array) -> Array:
        xp = prices.__array_namespace__()
        logs, alpha = xp.log(prices), _like(prices, self.alpha)
        tilt = _like(prices, self.gamma) @ logs
        real = xp.log(expenditure / self.reference) - (alpha + tilt / 2) @ logs
        return alpha + tilt + _like(prices, self.beta) * real
