"""The built-in habit kernels, and what the options `state`, `stock` and `recent` stand for."""

from collections.abc import Hashable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.errors import InputError, option, unknown
from nds_jax.habit.base import HabitKernel, log_quantities, log_shares
from nds_jax.stats.moving_average import updated_average

_LAGS = 4
# Each channel's decay, as a fraction of δ: 0 keeps the last value, and 1 a moving average.
_DECAYS = {"last log share": 0, "usual log price": 1, "last log price": 0, "usual log expenditure": 1}


@dataclass(frozen=True)
class NoHabit(HabitKernel):
    @property
    def channels(self) -> tuple[str, ...]:
        return ()

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return jnp.zeros((prices.size, 0), prices.dtype)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return jnp.zeros(age.shape)


@dataclass(frozen=True)
class QuantityStock(HabitKernel):
    @property
    def in_units(self) -> bool:
        return True

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return (shares * expenditure / prices)[:, None]

    def bundle(self, stock: Array) -> Array:
        return jnp.where(stock > 0, stock, 0)


@dataclass(frozen=True)
class LogQuantityStock(HabitKernel):
    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return log_quantities(prices, expenditure, shares)[:, None]

    def bundle(self, stock: Array) -> Array:
        return jnp.exp(stock)


@dataclass(frozen=True)
class LogShareStock(HabitKernel):
    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return log_shares(shares)[:, None]


@dataclass(frozen=True)
class Window(HabitKernel):
    @property
    def channels(self) -> tuple[str, ...]:
        return tuple(f"log {what}, lag {lag + 1}" for lag in range(_LAGS) for what in ("price", "quantity"))

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return jnp.stack([jnp.log(prices), log_quantities(prices, expenditure, shares)] * _LAGS, axis=1)

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        return jnp.concatenate([signal[:, :2], history[:, :-2]], axis=1)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return jnp.zeros(age.shape)


@dataclass(frozen=True)
class WithRecent(HabitKernel):
    stock: HabitKernel

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.stock.channels, *_DECAYS)

    @property
    def in_units(self) -> bool:
        return self.stock.in_units

    @property
    def is_linear(self) -> bool:
        return self.stock.is_linear

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        log_prices, log_expenditure = jnp.log(prices), jnp.full_like(prices, jnp.log(expenditure))
        recent = jnp.stack([log_shares(shares), log_prices, log_prices, log_expenditure], axis=1)
        return jnp.concatenate([self.stock.signal(prices, expenditure, shares), recent], axis=1)

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        split = len(self.stock.channels)
        stock = self.stock.advance(delta, history[:, :split], signal[:, :split])
        decay = delta * jnp.array([list(_DECAYS.values())], history.dtype)
        decay = jnp.where(delta < 1, decay, 1)  # a profile's lane without habit must see no past at all
        recent = updated_average(history[:, split:], signal[:, split:], decay)
        return jnp.concatenate([stock, recent], axis=1)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return self.stock.start_weight(delta, age)

    def bundle(self, stock: Array) -> Array:
        return self.stock.bundle(stock)


@dataclass(frozen=True)
class Placebo(HabitKernel):
    shuffled: HabitKernel

    @property
    def channels(self) -> tuple[str, ...]:
        return self.shuffled.channels

    @property
    def in_units(self) -> bool:
        return self.shuffled.in_units

    @property
    def is_linear(self) -> bool:
        return self.shuffled.is_linear

    @property
    def follows_time(self) -> bool:
        return False

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return self.shuffled.signal(prices, expenditure, shares)

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        return self.shuffled.advance(delta, history, signal)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return jnp.zeros(age.shape)

    def bundle(self, stock: Array) -> Array:
        return self.shuffled.bundle(stock)

    def arrange(self, history: Array, shuffle: Array) -> Array:
        return history[shuffle]


STOCKS: dict[str, HabitKernel] = {
    "quantity": QuantityStock(),
    "log_quantity": LogQuantityStock(),
    "log_share": LogShareStock(),
}
DEFAULT_STOCK = "log_share"
STATIC_DELTA = 1.0  # the stock then never moves, so the static model is one more lane of the same program
BY_GOOD = "by_good"  # in place of a δ: one is estimated for each good
STATES = ("none", "habit", "window", "placebo")

_WITHOUT_STOCK: dict[str, HabitKernel] = {"none": NoHabit(), "window": Window()}


def has_stock(state: str | None) -> bool:
    """Whether `stock`, `delta` and `recent` apply in this state."""
    return state is not None and state not in _WITHOUT_STOCK


def kernel_for(state: str, stock: str | HabitKernel | None = None, recent: bool | None = False) -> HabitKernel:
    if not has_stock(state):
        return _WITHOUT_STOCK[state]
    kernel = stock if isinstance(stock, HabitKernel) else STOCKS[stock or DEFAULT_STOCK]
    if recent:
        kernel = WithRecent(kernel)
    return Placebo(kernel) if state == "placebo" else kernel


def check_habit(state: str | None, stock: str | HabitKernel | None, delta: object, recent: bool | None) -> None:
    """Refuses options that are unknown or that contradict each other. None means not given."""
    if state is not None and state not in STATES:
        raise unknown("state", state, STATES)
    if isinstance(stock, HabitKernel):
        if not isinstance(stock, Hashable):
            raise InputError(f"The habit kernel {type(stock).__name__} must be hashable. Make it a frozen dataclass.")
    elif isinstance(stock, type):
        raise InputError(f"{option('stock')} is the class {stock.__name__}. Give an instance: {stock.__name__}().")
    elif stock is not None and not (isinstance(stock, str) and stock in STOCKS):
        raise unknown("stock", stock, STOCKS)
    if state is not None and not has_stock(state) and (stock or delta is not None or recent):
        raise InputError(
            f"{option('stock')}, {option('delta')} and {option('recent')} describe a habit stock, "
            f"and {option('state', state)} has none."
        )
