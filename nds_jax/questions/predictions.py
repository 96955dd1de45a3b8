"""Shares as fitted, after a shock, along demand and Engel curves, and many steps ahead."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.batch.batch import next_history, without_residuals
from nds_jax.batch.rows import Rows
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.to_batch import to_arrays
from nds_jax.errors import InputError, option
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, gaps_of, rows_of
from nds_jax.habit.memory import Gaps, Memory
from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import check_row, row_shares, users_share_fn
from nds_jax.questions import withheld
from nds_jax.questions.each_row import ask
from nds_jax.questions.groups import answering, mean_rows, training_groups
from nds_jax.questions.shocks import Shock, left_on_sale, price_factors, warn_if_far
from nds_jax.runtime.cache import is_caching
from nds_jax.theory import slutsky
from nds_jax.trees import entry


def predict(system: FittedSystem, data: Panel, shock: Shock | None, withdraw: Sequence[Any] | str) -> pd.DataFrame:
    rows, withdraw = rows_of(system, data), [withdraw] if isinstance(withdraw, str | int) else withdraw
    if shock is not None or len(withdraw):
        if len(withdraw) and not system.model.allows_absent_goods:
            raise InputError(f"{system.model.name} cannot withdraw a good. Use {option('model', 'rational')}.")
        available: Any = left_on_sale(data, withdraw)
        prices = (rows.prices * price_factors(data, shock or {})).astype(rows.prices.dtype)
        rows = rows._replace(prices=prices, context=without_residuals(rows.context)._replace(available=available))
    warn_if_far(system, rows, rows.prices, data)
    answering(data)
    is_unknown = withheld.rows(system, data, price_factors(data, shock or {}))
    if len(withdraw):  # it is a rise in price, without end
        is_unknown = is_unknown | withheld.changes(system, 1.0 + np.isin(data.goods, list(map(str, withdraw))))
    return pd.DataFrame(
        np.where(is_unknown[:, None], np.nan, fitted_shares(system, rows)),
        data.index,
        pd.Index(data.goods, name="good"),
    )


def _shares(share_fn: slutsky.ShareFn, prices: Any, expenditure: Any, at: Any, budget: Any) -> Any:
    return share_fn(at, budget)


def demand_curves(system: FittedSystem, data: Panel, good: Any, points: int = 32) -> pd.DataFrame:
    """Every good's share as one price runs over its training range, all else at the means."""
    position = data.position(good)
    rows = entry(mean_rows(rows_of(system, data), training_groups(data)), np.zeros(points, int))
    prices = rows.prices.copy()
    lowest, highest = np.nan_to_num(system.price_range[:, position], nan=1.0)
    prices[:, position] = np.linspace(lowest, highest, points)
    shares = ask(system, _shares, rows, prices, rows.expenditure)
    if withheld.changes(system, 1.0 + (np.arange(len(data.goods)) == position)):
        shares = shares * np.nan
    return pd.DataFrame(shares, pd.Index(prices[:, position], name="price"), data.goods)


def engel_curves(system: FittedSystem, data: Panel, points: int = 32) -> pd.DataFrame:
    """Every good's share as expenditure runs over the middle 98% of the training rows, all else at the means."""
    groups, every = training_groups(data), rows_of(system, data)
    rows = entry(mean_rows(every, groups), np.zeros(points, int))
    lowest, highest = np.quantile(np.asarray(every.expenditure)[groups.weight > 0], [0.01, 0.99])
    budgets = np.geomspace(lowest, highest, points)
    shares = np.where(withheld.quantities(system), np.nan, ask(system, _shares, rows, rows.prices, budgets))
    return pd.DataFrame(shares, pd.Index(budgets, name="expenditure"), data.goods)


@partial(jax.jit, static_argnums=0)
def _run(
    model: Model, params: Params, memory: Memory, delta: Array, rows: Rows, free: Array, gaps: Gaps | None
) -> Array:
    """Shares (T, W, G) of W columns of rows. Where `free`, the history is the predicted one, else the one in `rows`."""

    def step(past: tuple[Array, Array], now: tuple[Rows, Array, Gaps | None]) -> tuple[tuple[Array, Array], Array]:
        row, free, gaps = now
        history = jnp.where(free[:, None, None], memory.across(delta, past[0], gaps), row.context.history)
        basket = jnp.where(free[:, None], past[1], row.context.basket)
        row = row._replace(context=row.context._replace(history=history, basket=basket))
        shares = jax.vmap(partial(row_shares, model, params))(row)
        return (jax.vmap(next_history, (None, 0))(delta, row._replace(shares=shares)), shares), shares

    return jax.lax.scan(step, (rows.context.history[0], rows.context.basket[0]), (rows, free, gaps))[1]


def is_static(system: FittedSystem) -> bool:
    kernel = system.settings.kernel
    return not (kernel.channels and kernel.follows_time)


def forecast(system: FittedSystem, data: Panel) -> pd.DataFrame:
    answering(data)
    rows, ahead = rows_of(system, data), data.is_test | ~data.is_test.any()
    rows = rows._replace(context=without_residuals(rows.context))
    if is_static(system):
        shares = fitted_shares(system, rows)
    else:
        source, memory = to_arrays(data), Memory((system.settings.kernel,))
        free = ahead & np.roll(ahead, 1) & (source.age > 0)  # a unit's first such row still knows its true past
        with system.compute.scope():
            inputs = entry((rows, free, gaps_of(system, data)), source.grid)
            paths = _run(system.model, system.params, memory, system.calibration.delta, *inputs)
        shares = np.asarray(paths).reshape(-1, len(data.goods))[source.cell]
    shares = np.where(withheld.rows(system, data, np.ones(len(data.goods)))[:, None], np.nan, shares)
    return pd.DataFrame(shares, data.index, pd.Index(data.goods, name="good"))[ahead]


def share_fn(system: FittedSystem, data: Panel, row: int) -> slutsky.ShareFn:
    check_row(row, len(data))
    answering(data)
    # Only the unit's own rows bear on this one, unless its context is drawn from other units.
    if system.settings.kernel.follows_time and not instrument_names(data) and not is_caching():
        own = np.flatnonzero(data.unit == data.unit[row])
        data, row = data.take(own), row % len(data) - int(own[0])
    return users_share_fn(system.model, system.params, entry(rows_of(system, data), row))
