"""What a habit kernel is."""

from abc import ABC, abstractmethod

import jax.numpy as jnp
from jax import Array

from nds_jax.stats.moving_average import updated_average

_LOWEST_SHARE = 1e-3  # as a fraction of an equal share


class HabitKernel(ABC):
    """A way of remembering purchases: H numbers for each of G goods, which a model sees as `context.history`.

    Write `signal`, and the stock is its moving average with decay δ. Override `advance` for another law of motion.
    A kernel with options should be a frozen dataclass. Give it as `stock=` to `to_batch`, `fit` or `profile_delta`.

    Examples:
        >>> class Shares(nds.HabitKernel):
        ...     def signal(self, prices, expenditure, shares):
        ...         return shares[:, None]
        >>> nds.to_batch(nds.sample("habit").data, delta=0.7, stock=Shares()).context.history.shape
        (800, 3, 1)
    """

    @property
    def channels(self) -> tuple[str, ...]:
        """Names for the H numbers. The first is the stock."""
        return ("habit stock",)

    @property
    def in_units(self) -> bool:
        """Whether the stock is counted in each good's own units, so that goods cannot share a scale."""
        return False

    @property
    def follows_time(self) -> bool:
        """Whether a row's history comes from its own unit's earlier rows, and from no others."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether `advance` is each number times a decay, plus a term in the signal, and so needs no loop."""
        return type(self).advance is HabitKernel.advance

    @abstractmethod
    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        """The history, shape (G, H), of a unit that has always made this purchase."""

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        """Next period's history, shape (G, H). `delta` is () or (G, 1). At δ = 1 the stock must not move."""
        return updated_average(history, signal, delta)

    def start_weight(self, delta: Array, age: Array) -> Array:
        """The fraction of the stock that is still its starting guess after `age` periods, in the shape of `age`."""
        return delta**age

    def bundle(self, stock: Array) -> Array:
        """The quantities, shape (G,), that a stock (G,) stands for. The rational model commits to a fraction."""
        return jnp.zeros_like(stock)

    def arrange(self, history: Array, shuffle: Array) -> Array:
        """The histories (N, G, H) that the rows get, from those that they earned. `shuffle` is a permutation."""
        return history


def log_shares(shares: Array) -> Array:
    """Logs that stay finite where nothing was bought."""
    return jnp.log(jnp.maximum(shares, _LOWEST_SHARE / shares.size))


def log_quantities(prices: Array, expenditure: Array, shares: Array) -> Array:
    return log_shares(shares) + jnp.log(expenditure) - jnp.log(prices)
