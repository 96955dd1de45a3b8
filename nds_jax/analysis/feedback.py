"""A model run on its own output: predicted purchases feed its history.

That gives forecasts. It also gives the dynamics of a user's own habit kernel, and of a fit saved before format 3.
"""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.analysis.groups import mean_rows, training_groups
from nds_jax.analysis.shocks import warn_if_far
from nds_jax.data.arrays import to_arrays
from nds_jax.data.context import next_history, without_residuals
from nds_jax.data.one_unit import answering
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import DemandWarning
from nds_jax.estimate.system import System
from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import row_shares
from nds_jax.trees import entry

_MOST_PERIODS = 20_000  # to wait for a steady state
_OTHER_STARTS = 8
_SAME_SHARES = 1e-4


class Dynamics(NamedTuple):
    """How demand answers a lasting price change. What the data cannot support is NaN, with a warning."""

    steady_state: pd.Series  # shares before the change
    short_run: pd.DataFrame  # Marshallian elasticities in the first period: quantities by prices
    long_run: pd.DataFrame  # and once the stock has caught up
    half_life: float  # periods in which the slowest adjustment halves
    stable: bool  # False too where the long run is withheld
    unique: bool  # whether histories that favour different goods all lead here


class _Consumer(NamedTuple):
    params: Params
    delta: Array


def _period(model: Model, consumer: _Consumer, row: Rows, history: Array) -> tuple[Array, Array]:
    """The next history and this period's shares."""
    row = row._replace(context=row.context._replace(history=history))
    shares = row_shares(model, consumer.params, row)
    return next_history(consumer.delta, row._replace(shares=shares)), shares


@partial(jax.jit, static_argnums=0)
def _settle(model: Model, consumer: _Consumer, row: Rows, baskets: Array) -> tuple[Array, Array, Array]:
    """From a past of each of `baskets`: where the history ends, the shares there, and whether it came to rest."""
    tolerance = float(jnp.finfo(row.prices.dtype).eps) ** 0.75

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        history, shares = _period(model, consumer, row, state[0])
        return history, shares, jnp.all(jnp.abs(history - state[0]) <= tolerance * (1 + jnp.abs(history))), state[3] + 1

    def run(basket: Array) -> tuple[Array, Array, Array]:
        history = row.context.memory.signal(row.prices, row.expenditure, basket)
        start: tuple[Array, ...] = (history, basket, jnp.array(False), jnp.array(0))
        history, shares, rested, _ = jax.lax.while_loop(
            lambda state: ~state[2] & (state[3] < _MOST_PERIODS), step, start
        )
        return history, shares, rested

    return jax.vmap(run)(baskets)


@partial(jax.jit, static_argnums=0)
def _slopes(model: Model, consumer: _Consumer, row: Rows, history: Array) -> Array:
    """The Jacobian of (next history, shares) in (history, log prices)."""
    # The weights of a price index stay at the steady state's, as they do for any short-run elasticity.
    context = model.anchor(consumer.params, row.prices, row.expenditure, row.context._replace(history=history))

    def moved(change: Array) -> Array:
        at = context._replace(history=history + change[: history.size].reshape(history.shape))
        prices = row.prices * (1 + change[history.size :])
        shares = model.shares(consumer.params, prices, row.expenditure, at)
        after = next_history(consumer.delta, Rows(prices, row.expenditure, shares, at))
        return jnp.concatenate([after.ravel(), shares])

    return jax.jacfwd(moved)(jnp.zeros(history.size + row.prices.size, history.dtype))


@partial(jax.jit, static_argnums=0)
def _run(model: Model, consumer: _Consumer, rows: Rows, free: Array) -> Array:
    """Shares (T, U, G) of U units. Where `free`, a unit's history is the predicted one, else the one in `rows`."""

    def step(past: tuple[Array, Array], now: tuple[Rows, Array]) -> tuple[tuple[Array, Array], Array]:
        row, free = now
        history = jnp.where(free[:, None, None], past[0], row.context.history)
        row = row._replace(context=row.context._replace(basket=jnp.where(free[:, None], past[1], row.context.basket)))
        history, shares = jax.vmap(partial(_period, model, consumer))(row, history)
        return (history, shares), shares

    return jax.lax.scan(step, (rows.context.history[0], rows.context.basket[0]), (rows, free))[1]


def is_static(system: System) -> bool:
    kernel = system.settings.kernel
    return not (kernel.channels and kernel.follows_time)


def _parts(system: System) -> tuple[Model, _Consumer]:
    return system.model, _Consumer(system.params, system.calibration.delta)


def _steady(system: System, data: Panel) -> tuple[Rows, bool, bool]:
    """The mean row at its steady state, whether that was reached, and whether it is the only one found."""
    parts, row = _parts(system), entry(mean_rows(system.rows(data), training_groups(data)), 0)
    row = row._replace(context=row.context._replace(start_weight=0 * row.context.start_weight))
    warnings.warn(
        "This fit has its own habit kernel, or was saved by an earlier release. Its dynamics are at the steady state "
        "of mean prices, and take all that the past predicts for habit. `fit.habit_test` says whether that is so.",
        DemandWarning,
        5,
    )
    favoured = np.eye(len(data.goods), dtype=row.shares.dtype)[np.argsort(-row.shares)[:_OTHER_STARTS]]
    with system.compute.scope():
        baskets = np.vstack([row.shares, 0.3 * row.shares + 0.7 * favoured])
        history, shares, rested = map(np.asarray, _settle(*parts, row, baskets))
    unique = bool(rested.all() and np.ptp(shares, axis=0).max() < _SAME_SHARES)
    if not rested[0]:
        warnings.warn(
            "The steady state is unstable: purchases never settle, so there is no long run.", DemandWarning, 4
        )
    elif not unique:
        warnings.warn(
            "The steady state is not unique: where purchases settle depends on where they start.", DemandWarning, 4
        )
    return row._replace(shares=shares[0], context=row.context._replace(history=history[0])), bool(rested[0]), unique


def dynamics(system: System, data: Panel) -> Dynamics:
    row, rested, unique = _steady(system, data)
    with system.compute.scope():
        slopes = np.nan_to_num(np.asarray(_slopes(*_parts(system), row, row.context.history), float))
    size, goods = row.context.history.size, pd.Index(data.goods, name="good")
    moving = np.repeat(row.context.available, row.context.history.shape[1])
    feedback = slopes[:size, :size] * moving[:, None]
    radius = np.abs(np.linalg.eigvals(feedback)).max()
    if not (stable := bool(rested and radius < 1)) and rested:
        warnings.warn("The steady state is unstable: a small push moves purchases away for good.", DemandWarning, 3)

    short = slopes[size:, size:]
    long = short + slopes[size:, :size] @ np.linalg.lstsq(np.eye(size) - feedback, slopes[:size, size:])[0]

    def table(slope: np.ndarray) -> pd.DataFrame:
        values = (slope - np.diag(row.shares)) / np.where(row.shares == 0, np.inf, row.shares)[:, None]
        return pd.DataFrame(values, goods, goods.rename("with_respect_to"))

    half_life = float(np.log(0.5) / np.log(max(radius, 1e-300))) if stable else np.inf
    settled = 1.0 if stable and unique else np.nan
    return Dynamics(
        pd.Series(row.shares, goods) * settled, table(short), table(long) * settled, half_life, stable, unique
    )


def path(system: System, data: Panel, factors: np.ndarray, shocked: np.ndarray) -> np.ndarray:
    """Shares (T, G) from the steady state on, with prices times `factors` in the periods that are `shocked`."""
    row, time = _steady(system, data)[0], np.arange(len(shocked))
    rows = jax.tree.map(lambda part: np.repeat(np.asarray(part)[None], len(time), axis=0), row)
    rows = rows._replace(prices=np.where(shocked[:, None], rows.prices * factors, rows.prices).astype(row.prices.dtype))
    warn_if_far(system, entry(rows, [1]), rows.prices[[1]])
    with system.compute.scope():
        return np.asarray(_run(*_parts(system), entry(rows, np.s_[:, None]), (time > 0)[:, None]))[:, 0]


def forecast(system: System, data: Panel) -> pd.DataFrame:
    answering(data)
    rows, ahead = system.rows(data), data.is_test | ~data.is_test.any()
    rows = rows._replace(context=without_residuals(rows.context))
    if is_static(system):
        shares = system.shares(rows)
    else:
        source = to_arrays(data)
        free = ahead & np.roll(ahead, 1) & (source.age > 0)  # a unit's first such row still knows its true past
        with system.compute.scope():
            paths = _run(*_parts(system), entry(rows, source.grid), free[source.grid])
        shares = np.asarray(paths)[source.age, source.unit]
    return pd.DataFrame(shares, data.index, pd.Index(data.goods, name="good"))[ahead]
