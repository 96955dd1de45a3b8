"""The last few prices and quantities, with no decay."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel, log_quantities

_LAGS = 4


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
