"""No memory at all."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel


@dataclass(frozen=True)
class NoHabit(HabitKernel):
    @property
    def channels(self) -> tuple[str, ...]:
        return ()

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return jnp.zeros((prices.size, 0), prices.dtype)

    def start_weight(self, delta: Array, age: Array) -> Array:
        return jnp.zeros(age.shape)
