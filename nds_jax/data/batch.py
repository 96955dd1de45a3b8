"""A panel as a pytree of arrays, ready to train on."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.data.arrays import PanelArrays, effect_units, to_arrays
from nds_jax.data.context import Calibration, assemble, calibrate
from nds_jax.data.first_stage import FORMS
from nds_jax.data.instruments import check_instruments, check_spending_instrument, instrument_names, require_positive
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Context, Rows
from nds_jax.errors import InputError, option, unknown
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.memory import Memory
from nds_jax.habit.names import check_habit, has_stock, kernel_for
from nds_jax.trees import is_traced, with_shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """N rows over G goods, in the panel's order. Make one with `to_batch`.

    Attributes:
        prices: (N, G) in levels; 1 where a good is absent.
        expenditure: (N,) in levels.
        shares: (N, G) observed budget shares.
        context: All else that a model sees, each part with a leading axis of N.
        weight: (N,) what each row counts for in training; 0 for rows that are only scored.
        calibration: What the context took from the rows with weight: starting values and the first stage.
        units: How many units have an effect of their own. It is static.
        has_absent_goods: Whether some good is not on sale in some row. It is static.

    Examples:
        >>> batch = nds.to_batch(nds.sample("ces", rows=50).data)
        >>> batch.prices.shape, batch.weight.shape
        ((50, 3), (50,))
    """

    prices: Array
    expenditure: Array
    shares: Array
    context: Context
    weight: Array
    calibration: Calibration
    units: int = field(metadata={"static": True})
    has_absent_goods: bool = field(metadata={"static": True})

    @property
    def rows(self) -> Rows:
        """Prices, expenditure, shares and context, as a model's methods take them."""
        return Rows(self.prices, self.expenditure, self.shares, self.context)


def make_batch(
    arrays: PanelArrays,
    memory: Memory,
    weight: Array,
    delta: Array,
    levels: Array | None,
    units: int,
    has_absent_goods: bool,
) -> Batch:
    """The pure part of `to_batch`, for which the data may be traced too."""
    with jax.default_matmul_precision("highest"):
        calibration = calibrate(memory, arrays, weight, delta, levels, units)
        rows = assemble(memory, arrays, calibration)
    return Batch(*rows, weight, calibration, units, has_absent_goods)


def as_weight(weight: ArrayLike, like: Array) -> Array:
    """A user's weights or mask as an array `like` (N,). Only the shape of traced ones can be checked."""
    array = with_shape(weight, like.shape, option("weight"), f"{like.shape}: one for each row")
    if not is_traced(weight):
        values = np.asarray(weight, float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise InputError(f"{option('weight')} must be finite and 0 or more, and above 0 in some row.")
    return array.astype(like.dtype)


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
        delta: The habit decay δ, a scalar from 0 to below 1. Without it there is no habit.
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
        delta=jnp.asarray(0 if delta is None else delta, dtype),
        levels=levels,
        units=len(units),
        has_absent_goods=not data.available.all(),
    )
