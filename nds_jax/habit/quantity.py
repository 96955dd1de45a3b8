"""A stock of the quantities bought."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel


@dataclass(frozen=True)
class QuantityStock(HabitKernel):
    @property
    def in_units(self) -> bool:
        return True

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return (shares * expenditure / prices)[:, None]

    def bundle(self, stock: Array) -> Array:
        return jnp.where(stock > 0, stock, 0)
