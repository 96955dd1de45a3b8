"""A stock of log quantities, as in the paper's simulations."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel, log_quantities


@dataclass(frozen=True)
class LogQuantityStock(HabitKernel):
    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return log_quantities(prices, expenditure, shares)[:, None]

    def bundle(self, stock: Array) -> Array:
        return jnp.exp(stock)
