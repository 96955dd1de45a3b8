"""What a model sees: prices, expenditure and context, as arrays in their own units.

Outside compiled code the same records hold NumPy arrays.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from nds_jax.habit.kernels import NoHabit
from nds_jax.habit.memory import Memory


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
        start_weight: () the fraction of the habit stock that is still its starting guess.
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


class PanelArrays(NamedTuple):
    prices: Array  # (N, G), 1 where the good is absent
    expenditure: Array  # (N,)
    shares: Array  # (N, G)
    available: Array  # (N, G)
    features: Array  # (N, G, F)
    covariates: Array  # (N, C)
    instruments: Array  # (N, K)
    effect: Array  # (N,) position among the units that have an effect, or −1
    unit: Array  # (N,) position among the panel's units that have rows
    age: Array  # (N,) how many earlier rows the unit has
    grid: Array  # (T, W) see `packed`
    cell: Array  # (N,) each row's position in the flattened grid
    shuffle: Array  # (N,) the placebo's permutation; it never swaps a training row with a test row
    calendar: Array  # (N, columns)
    spending_instrument: Array  # (N, 0 or 1)
