"""True demands for the simulated shops. Only the first is of the form that we fit.

Each takes one store's prices over the usual ones (G,), and its displays (G,). It gives quantities that are counted in
what costs 1 at the usual prices, and that add up to 1 there.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.datasets.consumers import NestedCES

Demand = Callable[[Array, Array], Array]

TASTES, NEST = (0.3, 0.35, 0.15, 0.2), (0, 0, 1, 1)
_DISPLAY = 0.3  # in log taste


@dataclass(frozen=True)
class NestsInCategory:
    """Nests of CES goods, in a category of constant elasticity."""

    category: float = -2.5  # the elasticity of its volume to all prices
    within: float = 4.0  # the elasticity of substitution inside a nest
    between: float = 4.0

    def __call__(self, prices: Array, display: Array) -> Array:
        consumer = NestedCES(TASTES, NEST, (self.within, self.within), self.between)
        felt = prices * jnp.exp(_DISPLAY * display / (1 - self.within))
        return consumer.price_index(felt) ** (1 + self.category) * consumer(felt, jnp.ones(())) / prices


@dataclass(frozen=True)
class LogLog:
    """Constant elasticities. They are not symmetric, so no one consumer has them."""

    own: tuple[float, ...]
    cross: float
    tastes: tuple[float, ...] = TASTES

    @property
    def elasticities(self) -> np.ndarray:
        return np.where(np.eye(len(self.own)), np.diag(self.own), self.cross)

    def __call__(self, prices: Array, display: Array) -> Array:
        return np.array(self.tastes) * jnp.exp(self.elasticities @ jnp.log(prices) + _DISPLAY * display)


@dataclass(frozen=True)
class Linear(LogLog):
    """Straight lines with those elasticities at the usual prices. A softplus keeps them above zero."""

    def __call__(self, prices: Array, display: Array) -> Array:
        line = 1 + self.elasticities @ (prices - 1) + _DISPLAY * display
        return np.array(self.tastes) * jax.nn.softplus(20 * line) / 20


@dataclass(frozen=True)
class NestedLogit:
    """Shoppers who choose one good or none."""

    sensitivity: tuple[float, ...]  # what each good's usual price costs in utility
    correlation: float  # of tastes within a nest
    buying: float = 0.5  # the part who buy at the usual prices

    def __call__(self, prices: Array, display: Array) -> Array:
        tastes, same = np.array(TASTES), np.equal.outer(NEST, NEST)
        change = _DISPLAY * display - np.array(self.sensitivity) * (prices - 1)
        appeal, usual = tastes * jnp.exp(change / (1 - self.correlation)), same @ tastes
        chances = appeal * (same @ appeal / usual) ** -self.correlation
        packs = np.array(self.sensitivity) / (tastes @ self.sensitivity)  # what the one that is bought usually costs
        return packs * chances / (1 - self.buying + self.buying * chances.sum())


@dataclass(frozen=True)
class MixedLogit:
    """The same without nests. Shoppers differ in how much they mind prices, and in their liking for the first nest."""

    sensitivity: tuple[float, ...]  # the median shopper's
    spread: float  # the standard deviation of its log
    liking: float  # the standard deviation

    def __call__(self, prices: Array, display: Array) -> Array:
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        minding, liking = (each.reshape(-1, 1) for each in np.meshgrid(nodes, nodes))
        usual = np.log(TASTES)[None] + self.liking * liking * np.equal(NEST, 0)[None]
        cost = np.exp(self.spread * minding) * (np.array(self.sensitivity) * (prices - 1))[None]

        def chances(utility: Array | np.ndarray) -> Array:
            appeal = jnp.exp(utility)
            return jnp.dot(np.outer(weights, weights).ravel(), appeal / (1 + appeal.sum(axis=1, keepdims=True)))

        packs = np.array(self.sensitivity)
        return packs * chances(usual + _DISPLAY * display[None] - cost) / (chances(usual) @ packs)
