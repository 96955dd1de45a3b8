"""From a panel's arrays to a `Batch` of rows with their context. It is pure, so a sweep can do it in each lane."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch import first_stage
from nds_jax.batch.first_stage import FirstStage
from nds_jax.batch.rows import Added, Context, PanelArrays, Rows
from nds_jax.batch.timeline import Timeline
from nds_jax.errors import InputError, option
from nds_jax.habit.memory import Gaps, Memory
from nds_jax.trees import entry, is_traced, with_shape


class Calibration(NamedTuple):
    """All that the context takes from the training rows."""

    delta: Array  # () or (G,)
    history: Array  # (G, H) where a unit starts
    basket: Array  # (G,) mean shares
    first_stage: FirstStage | None = None  # of the prices
    spending_stage: FirstStage | None = None


class Past(NamedTuple):
    """Where each of U units stands before its first row."""

    history: Array  # (U, G, H)
    basket: Array  # (U, G)
    age: Array  # (U,)


def _signals(memory: Memory, arrays: PanelArrays) -> Array:
    return jax.vmap(memory.signal)(arrays.prices, arrays.expenditure, arrays.shares)


def calibrate(
    memory: Memory, arrays: PanelArrays, weight: Array, delta: Array, levels: Array | None, units: int = 0
) -> Calibration:
    """Looks only at rows with weight. `levels` is the form of the first stage, or None for no control function."""
    seen = (weight[:, None] * arrays.available)[..., None]
    history = jnp.sum(seen * _signals(memory, arrays), axis=0) / jnp.maximum(seen.sum(axis=0), 1e-30)
    calibration = Calibration(delta, history, basket=weight @ arrays.shares / weight.sum())
    if not arrays.spending_instrument.size and levels is None:
        return calibration
    return _with_first_stages(
        calibration, assemble(memory, arrays, calibration), arrays.spending_instrument, weight, levels, units
    )


def _with_first_stages(
    calibration: Calibration, rows: Rows, spending_instrument: Array, weight: Array, levels: Array | None, units: int
) -> Calibration:
    """From rows that have no residuals yet."""
    if spending_instrument.size:
        instruments = jnp.concatenate([spending_instrument, rows.context.instruments], axis=1)
        logged = first_stage.positive(instruments, weight)
        equation = first_stage.of_spending(rows, instruments, logged)
        stage = first_stage.estimate(equation, logged, jnp.array(False), weight, units)
        calibration = calibration._replace(spending_stage=stage)
    if levels is not None:
        logged = ~levels & first_stage.positive(rows.context.instruments, weight)
        equation = first_stage.of_prices(_with_residuals(rows, spending_instrument, calibration), logged, levels)
        calibration = calibration._replace(first_stage=first_stage.estimate(equation, logged, levels, weight, units))
    return calibration


def _with_residuals(rows: Rows, spending_instrument: Array, calibration: Calibration) -> Rows:
    context = rows.context
    if stage := calibration.spending_stage:
        instruments = jnp.concatenate([spending_instrument, context.instruments], axis=1)
        left = first_stage.residuals(first_stage.of_spending(rows, instruments, stage.logged), stage)
        covariates = jnp.concatenate([context.covariates, left], axis=1)
        context = context._replace(covariates=covariates, added=Added(context.added.calendar, spending=True))
    if stage := calibration.first_stage:
        equation = first_stage.of_prices(rows._replace(context=context), stage.logged, stage.levels)
        context = context._replace(residuals=first_stage.residuals(equation, stage))
    return rows._replace(context=context)


def assemble(
    memory: Memory, arrays: PanelArrays, calibration: Calibration, past: Past | None = None, gaps: Gaps | None = None
) -> Rows:
    """Each row with its context. A unit with no `past` starts at the training means."""
    (size, goods), dtype, is_first = arrays.prices.shape, arrays.prices.dtype, arrays.age == 0
    unit = arrays.unit
    if past is None:
        past, unit = Past(calibration.history[None], calibration.basket[None], jnp.zeros(1, jnp.int32)), 0 * unit

    history = jnp.zeros((size, goods, 0), dtype)
    if memory.channels:
        seen = entry((_signals(memory, arrays), arrays.available, is_first, unit, gaps), arrays.grid)
        by_cell = memory.unroll(calibration.delta, past.history, *seen)
        history = memory.arrange(by_cell.reshape(-1, *by_cell.shape[2:])[arrays.cell], arrays.shuffle)

    age = arrays.age + past.age[unit]
    context = Context(
        available=arrays.available,
        features=arrays.features,
        covariates=jnp.concatenate([arrays.covariates, arrays.calendar], axis=1),
        history=history,
        residuals=jnp.zeros((size, 0), dtype),
        instruments=arrays.instruments,
        unit=arrays.effect,
        basket=jnp.where(is_first[:, None], past.basket[unit], jnp.roll(arrays.shares, 1, axis=0)),
        age=age,
        start_weight=memory.start_weight(calibration.delta, age),
        memory=jax.tree.map(lambda choice: jnp.full(size, choice), memory),
        added=Added(arrays.calendar.shape[1]),
    )
    rows = Rows(arrays.prices, arrays.expenditure, arrays.shares, context)
    return _with_residuals(rows, arrays.spending_instrument, calibration)


def next_history(delta: Array, row: Rows) -> Array:
    """The history after one row's purchase, shape (G, H)."""
    context = row.context
    signal = context.memory.signal(row.prices, row.expenditure, row.shares)
    return context.memory.advance(delta, context.history, signal, context.available)


def without_residuals(context: Context) -> Context:
    """The context of a counterfactual, in which a price moves for reasons that have nothing to do with demand."""
    covariates = context.covariates
    if context.added.spending:
        kept = np.arange(covariates.shape[-1]) < covariates.shape[-1] - 1
        covariates = covariates * np.expand_dims(kept, tuple(range(covariates.ndim - 1)))
    return context._replace(covariates=covariates, residuals=0 * context.residuals)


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
        spending_instrument: (N, 1) the instrument for expenditure, or (N, 0).
        timeline: The order in which the rows remember each other.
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
    spending_instrument: Array
    timeline: Timeline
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
    timeline = Timeline(arrays.grid, arrays.cell, arrays.shuffle, calibration.history)
    return Batch(*rows, weight, calibration, arrays.spending_instrument, timeline, units, has_absent_goods)


def has_first_stage(batch: Batch) -> bool:
    return batch.calibration.first_stage is not None or batch.calibration.spending_stage is not None


def reweighted(batch: Batch, weight: Array) -> Rows:
    """The rows, with the residuals of any first stages as these weights (N,) would estimate them."""
    if not has_first_stage(batch):
        return batch.rows
    context, stage = batch.context, batch.calibration.first_stage
    covariates = context.covariates[:, : context.covariates.shape[1] - context.added.spending]
    context = context._replace(covariates=covariates, residuals=covariates[:, :0], added=Added(context.added.calendar))
    bare, levels = batch.rows._replace(context=context), None if stage is None else stage.levels
    calibration = batch.calibration._replace(first_stage=None, spending_stage=None)
    calibration = _with_first_stages(calibration, bare, batch.spending_instrument, weight, levels, batch.units)
    return _with_residuals(bare, batch.spending_instrument, calibration)


def as_weight(weight: ArrayLike, like: Array) -> Array:
    """A user's weights or mask as an array `like` (N,). Only the shape of traced ones can be checked."""
    array = with_shape(weight, like.shape, option("weight"), f"{like.shape}: one for each row")
    if not is_traced(weight):
        values = np.asarray(weight, float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise InputError(f"{option('weight')} must be finite and 0 or more, and above 0 in some row.")
    return array.astype(like.dtype)
