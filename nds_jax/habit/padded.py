"""A kernel with further channels that stay zero, so that kernels of unlike widths can share a compiled program."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel


@dataclass(frozen=True)
class Padded(HabitKernel):
    kernel: HabitKernel
    width: int

    @property
    def channels(self) -> tuple[str, ...]:
        return (*self.kernel.channels, *["padding"] * (self.width - len(self.kernel.channels)))

    @property
    def in_units(self) -> bool:
        return self.kernel.in_units

    def _widened(self, history: Array) -> Array:
        return jnp.pad(history, ((0, 0), (0, self.width - history.shape[1])))

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return self._widened(self.kernel.signal(prices, expenditure, shares))

    def advance(self, delta: Array, history: Array, signal: Array) -> Array:
        own = len(self.kernel.channels)
        return self._widened(self.kernel.advance(delta, history[:, :own], signal[:, :own]))

    def start_weight(self, delta: Array, age: Array) -> Array:
        return self.kernel.start_weight(delta, age)

    def bundle(self, stock: Array) -> Array:
        return self.kernel.bundle(stock)

    def arrange(self, history: Array, shuffle: Array) -> Array:
        return self.kernel.arrange(history, shuffle)
