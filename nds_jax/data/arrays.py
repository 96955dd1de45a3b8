"""A panel as plain arrays that compiled code can take."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from nds_jax.data.calendar import Calendar
from nds_jax.data.instruments import instrument_values
from nds_jax.data.panel import Panel
from nds_jax.data.splits import ages
from nds_jax.trees import entry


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


def placeholder_prices(data: Panel) -> np.ndarray:
    """(N, G) as a model takes them: 1 where the good is absent."""
    available = data.available
    return data.prices if available.all() else np.where(available, data.prices, 1)


def effect_units(data: Panel) -> tuple[str, ...]:
    """The labels of the units that have training rows, and so can have an effect."""
    return tuple(data.units[unit] for unit in np.unique(data.unit[~data.is_test])) if data.units else ()


def packed(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lays out the rows of units of these lengths so that a scan down the lines meets each unit's rows in order.

    Next-fit bin packing: a column is as long as the longest unit, and takes whole units until the next does not fit.
    So N rows take under 3N cells, however unequal the units are. Returns the grid of rows, and each row's cell.
    """
    depth, used, starts = int(lengths.max()), 0, []
    for length in lengths.tolist():
        if used % depth + length > depth:
            used += depth - used % depth
        starts.append(used)
        used += length
    rows, width = np.arange(lengths.sum()), -(-used // depth)
    column, line = np.divmod(rows + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths), depth)
    grid = np.zeros((depth, width), np.int32)  # a spare cell comes after its column's units, and may hold any row
    grid[line, column] = rows
    return grid, (line * width + column).astype(np.int32)


def with_spare_units(arrays: PanelArrays, size: int) -> PanelArrays:
    """Of a panel whose units have one row each: with copies of the last, up to `size` of them."""
    rows, real = np.arange(size, dtype=np.int32), len(arrays.prices)
    copied = entry(arrays._replace(grid=arrays.cell), np.minimum(rows, real - 1))
    return copied._replace(unit=rows, grid=rows[None], cell=rows)  # type: ignore[arg-type]


def to_arrays(
    data: Panel, units: Sequence[str] = (), dtype: DTypeLike = np.float64, calendar: Calendar | None = None
) -> PanelArrays:
    """The arrays of a panel. `units` are the labels that have an effect, in the model's order."""
    _, unit, lengths = np.unique(data.unit, return_inverse=True, return_counts=True)
    grid, cell = packed(lengths)
    positions = {label: position for position, label in enumerate(units)}
    effects = np.array([positions.get(label, -1) for label in data.units] or [-1])
    shuffle = np.arange(len(data))
    for part in (np.flatnonzero(~data.is_test), np.flatnonzero(data.is_test)):
        shuffle[part] = np.random.default_rng(0).permutation(part)

    spending = np.zeros((len(data), 0)) if data.expenditure_instrument is None else data.expenditure_instrument[:, None]
    parts: dict[str, Any] = {
        "prices": placeholder_prices(data).astype(dtype, copy=False),
        "expenditure": np.asarray(data.expenditure, dtype),
        "shares": np.asarray(data.shares, dtype),
        "available": data.available,
        "features": np.asarray(data.features, dtype),
        "covariates": np.asarray(data.covariates, dtype),
        "instruments": np.asarray(instrument_values(data), dtype),
        "effect": effects[data.unit].astype(np.int32),
        "unit": unit.astype(np.int32),
        "age": ages(data).astype(np.int32),
        "grid": grid,
        "cell": cell,
        "shuffle": shuffle.astype(np.int32),
        "calendar": (calendar or Calendar()).columns(data).astype(dtype),
        "spending_instrument": spending.astype(dtype),
    }
    return PanelArrays(**parts)
