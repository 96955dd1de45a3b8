"""What a model sees: prices, expenditure and context, as arrays in their own units."""

from typing import Any, NamedTuple

Numbers = Any  # a NumPy array, or a JAX array inside compiled code


class Context(NamedTuple):
    """All that is held fixed while prices move. Shapes are for one row; a part that is not used has size 0."""

    available: Numbers  # (G,) bool
    features: Numbers  # (G, F)
    covariates: Numbers  # (C,)
    history: Numbers  # (G, H): the habit stock first, or a window of lags
    residuals: Numbers  # (G,) first-stage residuals of the control function
    instruments: Numbers  # (K,)
    unit: Numbers  # () position among the units that have an effect; −1 stands for the average unit
    basket: Numbers  # (G,) weights for a price index: the unit's last shares, or the mean shares in its first row
    age: Numbers  # () how many earlier rows the unit has
    start_weight: Numbers  # () the part of the habit stock that is still its starting guess, δ^age
    in_levels: Numbers  # () 1 where the habit stock is a bundle of quantities, else 0
    in_logs: Numbers = None  # () 1 where it is the log of such a bundle, else 0


class Rows(NamedTuple):
    """N rows. The price of an absent good is 1, a placeholder that no result may depend on."""

    prices: Numbers  # (N, G)
    expenditure: Numbers  # (N,)
    shares: Numbers  # (N, G)
    context: Context  # each part with a leading axis of N
