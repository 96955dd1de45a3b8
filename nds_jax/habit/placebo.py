"""Another kernel's histories, dealt to the wrong rows. Any gain in fit from them is not habit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel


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
