"""A panel as plain arrays that compiled code can take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.rows import Numbers
from nds_jax.errors import InputError, option


class PanelArrays(NamedTuple):
    prices: Numbers  # (N, G), 1 where the good is absent
    expenditure: Numbers  # (N,)
    shares: Numbers  # (N, G)
    available: Numbers  # (N, G)
    features: Numbers  # (N, G, F)
    covariates: Numbers  # (N, C)
    instruments: Numbers  # (N, K)
    effect: Numbers  # (N,) position among the units that have an effect, or −1
    unit: Numbers  # (N,) column of `grid`
    age: Numbers  # (N,) line of `grid`: how many earlier rows the unit has
    grid: Numbers  # (T, U) each unit's rows in order, its last repeated to fill the column
    shuffle: Numbers  # (N,) the placebo's permutation; it never swaps a training row with a test row


def hausman_instruments(data: Panel) -> np.ndarray:
    """Each good's price at the other units in the same period, as a revenue-weighted geometric mean, shape (N, G)."""
    if len(data.units) < 2 or data.period is None:
        raise InputError(
            "Hausman instruments are other units' prices in the same period, "
            f"so they need {option('time')} and a {option('unit')} column "
            f"with two units or more. The data have {max(len(data.units), 1)}."
        )
    _, period = np.unique(data.period, return_inverse=True)

    def others(values: np.ndarray) -> np.ndarray:
        totals = np.zeros((period.max() + 1, values.shape[1]))
        np.add.at(totals, period, values)
        return totals[period] - values

    revenue = data.shares * data.expenditure[:, None]
    log_prices, listed = np.nan_to_num(np.log(data.prices)), data.available.astype(float)
    if (alone := data.available & (others(listed) == 0)).any():
        row, good = np.argwhere(alone)[0]
        raise InputError(
            f'No other unit has a price for "{data.goods[good]}" at {data.describe_row(row)} ({alone.sum():,} such '
            f"cases), so it has no Hausman instrument. Leave those periods out, or name other {option('instruments')}."
        )
    sold = others((revenue > 0).astype(float)) > 0
    weighted = others(revenue * log_prices) / np.where(sold, others(revenue), 1)
    return np.exp(np.where(sold, weighted, others(log_prices) / np.maximum(others(listed), 1)))


def instrument_names(data: Panel) -> tuple[str, ...]:
    hausman = data.layout.get("hausman")
    return tuple(f"other units' price of {good}" for good in data.goods) if hausman else data.instrument_names


def to_arrays(data: Panel, units: Sequence[str] = (), dtype: Any = np.float64) -> PanelArrays:
    """The arrays of a panel. `units` are the labels that have an effect, in the model's order."""
    _, first, unit, counts = np.unique(data.unit, return_index=True, return_inverse=True, return_counts=True)
    positions = {label: position for position, label in enumerate(units)}
    effects = np.array([positions.get(label, -1) for label in data.units] or [-1])
    shuffle = np.arange(len(data))
    for part in (np.flatnonzero(~data.is_test), np.flatnonzero(data.is_test)):
        shuffle[part] = np.random.default_rng(0).permutation(part)

    instruments = hausman_instruments(data) if data.layout.get("hausman") else data.instruments
    return PanelArrays(
        prices=np.where(data.available, data.prices, 1).astype(dtype, copy=False),
        expenditure=np.asarray(data.expenditure, dtype),
        shares=np.asarray(data.shares, dtype),
        available=data.available,
        features=np.asarray(data.features, dtype),
        covariates=np.asarray(data.covariates, dtype),
        instruments=np.asarray(instruments, dtype),
        effect=effects[data.unit].astype(np.int32),
        unit=unit.astype(np.int32),
        age=(np.arange(len(data)) - first[unit]).astype(np.int32),
        grid=(first + np.minimum(np.arange(counts.max())[:, None], counts - 1)).astype(np.int32),
        shuffle=shuffle.astype(np.int32),
    )
