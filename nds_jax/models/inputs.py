"""Standardised inputs for the networks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Context, Rows
from nds_jax.models.base import Params


class Inputs(NamedTuple):
    by_good: Array  # (G, F + H [+ 1]) features, history and first-stage residual; 0 for an absent good
    by_row: Array  # (C,)
    bundle: Array  # (G,) the habit stock in quantities, or 0 where it holds shares


def by_good(context: Context) -> Array:
    """Features, history and residuals side by side, shape (..., G, channels)."""
    residuals = [context.residuals[..., None]] if context.residuals.shape[-1] else []
    return jnp.concatenate([context.features, context.history, *residuals], axis=-1)


def _mean(values: Array, weight: Array) -> Array:
    weight = jnp.expand_dims(weight, range(weight.ndim, values.ndim))
    return jnp.sum(weight * values, axis=0) / jnp.maximum(weight.sum(axis=0), 1e-30)


def _spread(variance: Array, centre: Array) -> Array:
    """A standard deviation, or 1 for a column that is constant to rounding."""
    return jnp.where(variance > (1e3 * float(jnp.finfo(centre.dtype).eps) * centre) ** 2, jnp.sqrt(variance), 1)


def measure(rows: Rows, weight: Array) -> Params:
    """Centres and scales from the rows with weight.

    Goods share a scale, so that a weight shared across goods means the same for each. A stock of quantities is the
    exception: goods may be counted in different units.
    """
    context, seen = rows.context, weight[:, None] * rows.context.available
    first = context.features.shape[-1]
    columns = jnp.concatenate([jnp.log(rows.prices)[..., None], by_good(context)], axis=-1)
    centre = _mean(columns, seen)
    variance = _mean((columns - centre[None]) ** 2, seen)
    own_scale = (jnp.arange(columns.shape[-1]) == first + 1) & (context.in_levels[0] > 0)
    scale = _spread(jnp.where(own_scale[None], variance, variance.mean(axis=0, keepdims=True)), centre)
    # Nothing can be learned about a column that is zero throughout, so later values of it are ignored.
    unseen = jnp.all((centre == 0) & (variance == 0), axis=0) & ~own_scale & (jnp.arange(own_scale.size) > 0)
    scale = jnp.where(unseen[None], jnp.inf, scale)

    by_row = jnp.concatenate([jnp.log(rows.expenditure)[:, None], context.covariates], axis=-1)
    row_centre = _mean(by_row, weight)
    return {
        "good_centre": centre,  # (G, 1 + channels), the log price first
        "good_scale": scale,
        "row_centre": row_centre,  # (1 + C,), log expenditure first
        "row_scale": _spread(_mean((by_row - row_centre[None]) ** 2, weight), row_centre),
        "shares": _mean(rows.shares, seen) + 1e-6,
    }


def shared_weights(rows: Rows, units: int) -> Params:
    """The weights that both networks have: unit effects, and a correction to the habit stock's starting guess."""
    goods, dtype = rows.prices.shape[1], rows.prices.dtype
    start = {"start": jnp.zeros(goods, dtype)} if rows.context.history.shape[-1] else {}
    return start | ({"units": jnp.zeros((units, goods), dtype)} if units else {})


def standardise(scaling: Params, weights: Params, context: Context) -> Inputs:
    centre, scale = scaling["good_centre"][:, 1:], scaling["good_scale"][:, 1:]
    columns, bundle = (by_good(context) - centre) / scale, jnp.zeros_like(scaling["shares"])
    if "start" in weights:
        stock = context.features.shape[-1]
        columns += jnp.outer(context.start_weight * weights["start"], jnp.arange(columns.shape[1]) == stock)
        level = centre[:, stock] + scale[:, stock] * columns[:, stock]
        bundle = jnp.where(context.in_levels > 0, jax.nn.relu(level), 0)
        if context.in_logs is not None:
            # The inner `where` keeps a stock in levels from overflowing, which would spoil the gradient.
            bundle = jnp.where(context.in_logs > 0, jnp.exp(jnp.where(context.in_logs > 0, level, 0)), bundle)
    return Inputs(
        by_good=jnp.where(context.available[:, None], columns, 0),
        by_row=(context.covariates - scaling["row_centre"][1:]) / scaling["row_scale"][1:],
        bundle=jnp.where(context.available, bundle, 0),
    )


def unit_effect(table: Array, unit: Array) -> Array:
    """The unit's line of a table of effects. The average unit, −1, gets their mean."""
    table = jnp.asarray(table)
    return jnp.where(unit >= 0, table[unit], table.mean(axis=0))


def random_kernels(key: Array, shapes: Params, dtype: jnp.dtype) -> Params:
    """Normal kernels of variance 1/fan-in and small biases, from one draw: a draw for each layer compiles slowly."""
    leaves, tree = jax.tree.flatten(shapes)
    draws = jax.random.normal(key, (sum(leaf.size for leaf in leaves),), jnp.float32).astype(dtype)
    parts = jnp.split(draws, [sum(leaf.size for leaf in leaves[:end]) for end in range(1, len(leaves))])
    return jax.tree.unflatten(
        tree,
        (
            part.reshape(leaf.shape) * (max(leaf.shape[0], 1) ** -0.5 if leaf.ndim == 2 else 0.5)
            for part, leaf in zip(parts, leaves, strict=True)
        ),
    )
