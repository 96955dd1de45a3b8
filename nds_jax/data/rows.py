"""What a model sees: prices, expenditure and context, as arrays in their own units.

Outside compiled code the same records hold NumPy arrays.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.habit.memory import Memory
from nds_jax.habit.static import NoHabit


@jax.tree_util.register_static
@dataclass(frozen=True)
class Added:
    """The covariates that a fit puts after the user's own."""

    calendar: int = 0  # columns for a trend, a season or time effects
    spending: bool = False  # last of all, the first-stage residual of log expenditure

    def __len__(self) -> int:
        return self.calendar + self.spending


class Context(NamedTuple):
    """All that is held fixed while prices move. Shapes are for one row; a part that is not used has size 0.

    Attributes:
        available: (G,) whether each good is on sale.
        features: (G, F) columns that vary by good.
        covariates: (C,) columns that vary by row: the user's, and then those that `added` counts.
        history: (G, H) what the habit kernel remembers, the stock first.
        residuals: (G,) first-stage residuals of the control function.
        instruments: (K,) in levels.
        unit: () position among the units that have an effect; −1 stands for the average unit.
        basket: (G,) weights for a price index: the unit's last shares, or the mean shares in its first row.
        age: () how many earlier rows the unit has.
        start_weight: () the part of the habit stock that is still its starting guess.
        memory: The habit kernel. `memory.bundle(history[:, 0])` is the stock as quantities.
        added: How many covariates are for the calendar, and whether the last is the residual of expenditure.
    """

    available: Array
    features: Array
    covariates: Array
    history: Array
    residuals: Array
    instruments: Array
    unit: Array
    basket: Array
    age: Array
    start_weight: Array
    memory: Memory = Memory((NoHabit(),))
    added: Added = Added()

    # The next two are only for models written against release 0.1, whose context had them as fields.

    @property
    def in_levels(self) -> Array:
        """1 where the habit stock is a bundle of quantities, else 0. Prefer `memory.bundle`, which fits any kernel."""
        return self.memory.in_units * jnp.ones_like(self.start_weight)

    @property
    def in_logs(self) -> Array:
        """1 where the habit stock is the log of such a bundle, so that a stock of 0 stands for one unit."""
        memory = jax.tree.map(lambda choice: choice.ravel()[0], self.memory)
        return (memory.bundle(jnp.zeros(1))[0] == 1) * jnp.ones_like(self.start_weight)


class Rows(NamedTuple):
    """N rows. The price of an absent good is 1, a placeholder that no result may depend on.

    Attributes:
        prices: (N, G) in levels.
        expenditure: (N,) in levels.
        shares: (N, G) observed budget shares.
        context: Each part with a leading axis of N.
    """

    prices: Array
    expenditure: Array
    shares: Array
    context: Context
