"""From a panel's arrays to the rows that a model sees. Pure, so that a sweep can do it in each lane."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data import first_stage
from nds_jax.data.arrays import PanelArrays
from nds_jax.data.history import Memory
from nds_jax.data.rows import Context, Numbers, Rows

Calibration = dict[str, Any]
"""All that the context takes from the training rows: δ, the kind of stock, starting values and the first stage."""


class Past(NamedTuple):
    """Where each of U units stands before its first row."""

    history: Numbers  # (U, G, H)
    basket: Numbers  # (U, G)
    age: Numbers  # (U,)


def _signals(memory: Memory, source: PanelArrays, stock: Array) -> Array:
    return jax.vmap(memory.signal, (None, 0, 0, 0))(stock, source.prices, source.expenditure, source.shares)


def calibrate(
    memory: Memory, source: PanelArrays, weight: Array, delta: Array, stock: Array, levels: Array | None, units: int = 0
) -> Calibration:
    """Looks only at rows with weight. `levels` is the form of the first stage, or None for no control function."""
    seen = (weight[:, None] * source.available)[..., None]
    calibration = {
        "delta": delta,
        "stock": stock,
        "history": jnp.sum(seen * _signals(memory, source, stock), axis=0) / jnp.maximum(seen.sum(axis=0), 1e-30),
        "basket": weight @ source.shares / weight.sum(),
    }
    if levels is not None:
        calibration["first_stage"] = first_stage.estimate(assemble(memory, source, calibration), levels, weight, units)
    return calibration


def assemble(memory: Memory, source: PanelArrays, calibration: Calibration, past: Past | None = None) -> Rows:
    """Each row with its context. A unit with no `past` starts at the training means."""
    (size, goods), dtype, units = source.prices.shape, source.prices.dtype, source.grid.shape[1]
    delta, stock = calibration["delta"], calibration["stock"]
    if past is None:
        history, basket = calibration["history"], calibration["basket"]
        past = Past(jnp.tile(history, (units, 1, 1)), jnp.tile(basket, (units, 1)), jnp.zeros(units, jnp.int32))

    history = jnp.zeros((size, goods, 0), dtype)
    if memory.names:
        signals = _signals(memory, source, stock)[source.grid]
        history = memory.unroll(delta, past.history, signals, source.available[source.grid])[source.age, source.unit]
    if memory.state == "placebo":
        history = history[source.shuffle]

    age, stage = source.age + past.age[source.unit], calibration.get("first_stage")
    context = Context(
        available=source.available,
        features=source.features,
        covariates=source.covariates,
        history=history,
        residuals=jnp.zeros((size, 0), dtype),
        instruments=source.instruments,
        unit=source.effect,
        basket=jnp.where(source.age[:, None] == 0, past.basket[source.unit], jnp.roll(source.shares, 1, axis=0)),
        age=age,
        start_weight=delta ** age.astype(dtype) * (memory.state == "habit"),
        in_levels=jnp.full(size, memory.has_stock & (stock == 0), dtype),
        in_logs=jnp.full(size, memory.has_stock & (stock == 1), dtype),
    )
    rows = Rows(source.prices, source.expenditure, source.shares, context)
    return rows._replace(context=context._replace(residuals=first_stage.residuals(rows, stage))) if stage else rows


def without_residuals(context: Context) -> Context:
    """The context of a counterfactual, in which a price moves for reasons that have nothing to do with demand."""
    return context._replace(residuals=0 * context.residuals)
