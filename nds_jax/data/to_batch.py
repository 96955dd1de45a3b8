"""A panel as arrays that compiled code can take, and as a `Batch` to train on."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from nds_jax.batch.batch import Batch, as_weight, make_batch
from nds_jax.batch.first_stage import FORMS
from nds_jax.batch.rows import PanelArrays
from nds_jax.data.calendar import Calendar
from nds_jax.data.instruments import (
    check_instruments,
    check_spending_instrument,
    instrument_names,
    instrument_values,
    require_positive,
)
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option, unknown
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import check_habit, has_stock, kernel_for
from nds_jax.habit.memory import Memory
from nds_jax.theory.habit import as_decay
from nds_jax.trees import entry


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
        "age": data.age.astype(np.int32),
        "grid": grid,
        "cell": cell,
        "shuffle": shuffle.astype(np.int32),
        "calendar": (calendar or Calendar()).columns(data).astype(dtype),
        "spending_instrument": spending.astype(dtype),
    }
    return PanelArrays(**parts)


def check_context(data: Panel, state: str, fixed_effects: bool | None, first_stage: str | None) -> None:
    """Refuses a context that the panel lacks the columns for."""
    if kernel_for(state).channels and data.period is None:
        raise InputError(f"{option('state', state)} looks at earlier periods, so it needs a {option('time')} column.")
    if fixed_effects and not data.units:
        raise InputError(f"{option('fixed_effects')} gives each unit an effect, so it needs a {option('unit')} column.")
    if first_stage and not instrument_names(data):
        raise InputError(f"{option('first_stage')} needs {option('instruments')}.")


def to_batch(
    data: Panel,
    *,
    delta: ArrayLike | None = None,
    stock: str | HabitKernel | None = None,
    recent: bool = False,
    state: str | None = None,
    fixed_effects: bool = False,
    first_stage: str | None = None,
    weight: ArrayLike | None = None,
) -> Batch:
    """A panel as arrays in JAX's default floating type, with each row's habit stock and other context.

    It works under `jit`, `vmap` and `grad`: `delta` and `weight` may be traced, and the panel is closed over.

    Args:
        data: A panel of N rows, from `read` or `sample`.
        delta: The habit decay δ, from 0 to below 1: a scalar, or (G,). Without it there is no habit. A traced one
            outside that range gives NaN.
        stock: What the stock holds: "log_share" (the default), "log_quantity", "quantity", or a `HabitKernel`.
        recent: Beside the stock, remember the last share and price, and the usual price and expenditure.
        state: "placebo" shuffles the stock among the rows. "window" remembers four lags, and takes no `delta`.
        fixed_effects: Give each unit an effect of its own.
        first_stage: For a panel with instruments, the control function's form: "logs" (the default), "levels", or
            "none" to do without it.
        weight: (N,) weights or a mask. Only rows with weight set the stock's start and the first stage, and `train`
            learns from them. By default the survey weights, with 0 for held-out rows.

    Returns:
        A `Batch`, which is a pytree of arrays.

    Examples:
        >>> data = nds.sample("habit").data
        >>> nds.to_batch(data, delta=0.7, stock="quantity").context.history.shape
        (800, 3, 1)
    """
    if not isinstance(data, Panel):
        raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `nds_jax.read`.")
    check_habit(state, stock, delta, recent)
    if delta is None and (stock or recent or has_stock(state)):
        given = "stock" if stock else "recent" if recent else "state"
        raise InputError(f"`{given}` describes a habit stock, and without `delta` there is none. Give both or neither.")
    state = state or ("none" if delta is None else "habit")
    if first_stage not in (None, *FORMS, "none"):
        raise unknown("`first_stage`", first_stage, (*FORMS, "none"))
    check_context(data, state, fixed_effects, None if first_stage == "none" else first_stage)

    dtype = jnp.result_type(float)
    units = effect_units(data) if fixed_effects else ()
    arrays = to_arrays(data, units, dtype)
    levels = None
    check_spending_instrument(data.train)
    if instrument_names(data) and first_stage != "none":
        check_instruments(data.train)
        levels = jnp.asarray(first_stage == "levels")
        if first_stage != "levels":
            values = np.asarray(arrays.instruments)
            require_positive(data, values, logged=(values[~data.is_test] > 0).all(axis=0))

    arrays = jax.tree.map(jnp.asarray, arrays)
    return make_batch(
        arrays,
        Memory((kernel_for(state, stock, recent),)),
        weight=as_weight(data.weight * ~data.is_test if weight is None else weight, arrays.expenditure),
        delta=as_decay(0 if delta is None else delta, len(data.goods)).astype(dtype),
        levels=levels,
        units=len(units),
        has_absent_goods=not data.available.all(),
    )
