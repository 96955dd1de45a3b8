"""Standardised inputs for the networks."""

from typing import NamedTuple, NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.trees import entry


class Scaling(TypedDict):
    """Centres and scales of the training rows."""

    good_centre: Array  # (G, 1 + channels), the log price first
    good_scale: Array
    row_centre: Array  # (1 + C,), log expenditure first
    row_scale: Array
    shares: Array  # (G,) mean shares
    start_weight: NotRequired[Array]  # (1,) its mean, where the rational model has both unit effects and a history


class Inputs(NamedTuple):
    by_good: Array  # (G, F + H [+ 1]) features, history and first-stage residual; 0 for an absent good
    by_row: Array  # (C,)
    bundle: Array  # (G,) the quantities that the habit stock stands for, if any


def by_good(context: Context) -> Array:
    """Features, history and residuals side by side, shape (G, channels)."""
    residuals = [context.residuals[:, None]] if len(context.residuals) else []
    return jnp.concatenate([context.features, context.history, *residuals], axis=1)


def _mean(values: Array, weight: Array) -> Array:
    weight = jnp.expand_dims(weight, range(weight.ndim, values.ndim))
    return jnp.sum(weight * values, axis=0) / jnp.maximum(weight.sum(axis=0), 1e-30)


def _spread(variance: Array, centre: Array) -> Array:
    """A standard deviation, or 1 for a column that is constant to rounding."""
    varies = variance > (1e3 * float(jnp.finfo(centre.dtype).eps) * centre) ** 2
    return jnp.sqrt(jnp.where(varies, variance, 1))


def measure(rows: Rows, weight: Array) -> Scaling:
    """Centres and scales from the rows with weight.

    Goods share a scale, so that a weight shared across goods means the same for each. A stock in the goods' own units
    is the exception.
    """
    context, seen = rows.context, weight[:, None] * rows.context.available
    columns = jnp.concatenate([jnp.log(rows.prices)[..., None], jax.vmap(by_good)(context)], axis=-1)
    centre = _mean(columns, seen)
    variance = _mean((columns - centre[None]) ** 2, seen)
    is_stock = jnp.arange(columns.shape[-1]) == 1 + context.features.shape[-1]
    own_scale = is_stock & entry(context.memory, 0).in_units
    scale = _spread(jnp.where(own_scale[None], variance, variance.mean(axis=0, keepdims=True)), centre)
    # Nothing can be learned about a column that is zero throughout, so later values of it are ignored.
    unseen = jnp.all((centre == 0) & (variance == 0), axis=0) & ~own_scale & (jnp.arange(own_scale.size) > 0)

    by_row = jnp.concatenate([jnp.log(rows.expenditure)[:, None], context.covariates], axis=-1)
    row_centre = _mean(by_row, weight)
    return Scaling(
        good_centre=centre,
        good_scale=jnp.where(unseen[None], jnp.inf, scale),
        row_centre=row_centre,
        row_scale=_spread(_mean((by_row - row_centre[None]) ** 2, weight), row_centre),
        shares=_mean(rows.shares, seen) + 1e-6,
    )


def standardise(scaling: Scaling, start: Array | None, context: Context) -> Inputs:
    """One row's context, or that of many on a last axis.

    `start` (G,) corrects the habit stock's starting guess, and is None without a history.
    """
    centre, scale = scaling["good_centre"][:, 1:], scaling["good_scale"][:, 1:]
    columns, bundle = (by_good(context) - centre) / scale, jnp.zeros_like(scaling["shares"])
    if start is not None:
        stock = context.features.shape[1]
        is_stock = np.arange(columns.shape[1]).reshape(1, -1, *[1] * context.age.ndim) == stock
        columns += jnp.where(is_stock, (context.start_weight[None] * start)[:, None], 0)
        deviation = jnp.where(jnp.isinf(scale[:, stock]), 0, scale[:, stock])
        bundle = context.memory.bundle(centre[:, stock] + deviation * columns[:, stock])
    return Inputs(
        by_good=jnp.where(context.available[:, None], columns, 0),
        by_row=(context.covariates - scaling["row_centre"][1:]) / scaling["row_scale"][1:],
        bundle=jnp.where(context.available, bundle, 0),
    )


def as_vector(scaling: Scaling, start: Array | None, prices: Array, expenditure: Array, context: Context) -> Array:
    """One row as a vector: G log prices, log expenditure, the habit's cost for each good, and then the context."""
    seen = standardise(scaling, start, context)
    log_prices = (jnp.log(prices) - scaling["good_centre"][:, 0]) / scaling["good_scale"][:, 0]
    # One more percent of expenditure is given no more room than one more percent of price.
    deviation = jnp.maximum(scaling["row_scale"][0], scaling["good_scale"][0, 0])
    log_expenditure = (jnp.log(expenditure) - scaling["row_centre"][0]) / deviation
    parts = [jnp.where(context.available, log_prices, 0), log_expenditure[None]]
    if start is not None:
        # What a stock in units would take of this budget, squashed so that a tiny budget is no outlier.
        cost = prices * seen.bundle / expenditure
        parts.append(jnp.where(context.memory.in_units, 4 * (jnp.log1p(cost) - jnp.log1p(scaling["shares"])), 0))
    return jnp.concatenate([*parts, seen.by_good.ravel(), seen.by_row])
