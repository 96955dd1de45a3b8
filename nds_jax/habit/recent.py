"""A stock, with the recent past beside it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel, log_shares

# Each channel's decay, as a part of δ: 0 keeps the last value, and 1 a moving average.
_DECAYS = {"last log share": 0, "usual log price": 1, "last log price": 0, "usual log expenditure": 1}


@dataclass(frozen=True)
class WithRecent(HabitKernel):
    stock: HabitKernel

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.stock.channels, *_DECAYS)

    @property
    def in_units(self) -> bool:
        return self.stock.in_units

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        log_prices, log_expenditure = jnp.log(prices), jnp.full_like(prices, jnp.log(expenditure))
        recent = jnp.stack([log_shares(shares), log_prices, log_prices, log_expenditure], axis=1)
        return jnp.concatenate([self.stock.signal(prices, expenditure, shares), recent], axis=1)

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        split = len(self.stock.channels)
        stock = self.stock.advance(delta, history[:, :split], signal[:, :split])
        decay = delta * jnp.array([list(_DECAYS.values())], history.dtype)
        decay = jnp.where(delta < 1, decay, 1)  # a profile's lane without habit must see no past at all
        recent = decay * history[:, split:] + (1 - decay) * signal[:, split:]
        return jnp.concatenate([stock, recent], axis=1)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return self.stock.start_weight(delta, age)

    def bundle(self, stock: Array) -> Array:
        return self.stock.bundle(stock)
