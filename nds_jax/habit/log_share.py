"""A stock of log budget shares, which is blind to a unit's size."""

from dataclasses import dataclass

from jax import Array

from nds_jax.habit.base import HabitKernel, log_shares


@dataclass(frozen=True)
class LogShareStock(HabitKernel):
    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return log_shares(shares)[:, None]
