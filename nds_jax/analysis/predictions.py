"""Shares as fitted, after a shock, and along demand and Engel curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.analysis import withheld
from nds_jax.analysis.each_row import ask
from nds_jax.analysis.groups import mean_rows, training_groups
from nds_jax.analysis.shocks import Shock, price_factors, warn_if_far
from nds_jax.data.context import without_residuals
from nds_jax.data.one_unit import answering
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimate.system import System
from nds_jax.theory import slutsky
from nds_jax.trees import entry


def predict(system: System, data: Panel, shock: Shock | None, withdraw: Sequence[Any] | str) -> pd.DataFrame:
    rows, withdraw = system.rows(data), [withdraw] if isinstance(withdraw, str | int) else withdraw
    if shock is not None or len(withdraw):
        if len(withdraw) and not system.model.allows_absent_goods:
            raise InputError(f"{system.model.name} cannot withdraw a good. Use {option('model', 'rational')}.")
        available = rows.context.available.copy()
        available[:, [data.position(good) for good in withdraw]] = False
        if (empty := ~available.any(axis=1)).any():
            raise InputError(
                f"Withdrawing those goods leaves nothing to buy at {data.describe_row(int(empty.argmax()))}."
            )
        prices = (rows.prices * price_factors(data, shock or {})).astype(rows.prices.dtype)
        rows = rows._replace(prices=prices, context=without_residuals(rows.context)._replace(available=available))
    warn_if_far(system, rows, rows.prices, data)
    answering(data)
    is_unknown = withheld.rows(system, data, price_factors(data, shock or {}))
    if len(withdraw):  # it is a rise in price, without end
        is_unknown = is_unknown | withheld.changes(system, 1.0 + np.isin(data.goods, list(map(str, withdraw))))
    return pd.DataFrame(
        np.where(is_unknown[:, None], np.nan, system.shares(rows)), data.index, pd.Index(data.goods, name="good")
    )


def _shares(share_fn: slutsky.ShareFn, prices: Any, expenditure: Any, at: Any, budget: Any) -> Any:
    return share_fn(at, budget)


def demand_curves(system: System, data: Panel, good: Any, points: int = 32) -> pd.DataFrame:
    """Every good's share as one price runs over its training range, all else at the means."""
    position = data.position(good)
    rows = entry(mean_rows(system.rows(data), training_groups(data)), np.zeros(points, int))
    prices = rows.prices.copy()
    lowest, highest = np.nan_to_num(system.price_range[:, position], nan=1.0)
    prices[:, position] = np.linspace(lowest, highest, points)
    shares = ask(system, _shares, rows, prices, rows.expenditure)
    if withheld.changes(system, 1.0 + (np.arange(len(data.goods)) == position)):
        shares = shares * np.nan
    return pd.DataFrame(shares, pd.Index(prices[:, position], name="price"), data.goods)


def engel_curves(system: System, data: Panel, points: int = 32) -> pd.DataFrame:
    """Every good's share as expenditure runs over the middle 98% of the training rows, all else at the means."""
    groups, every = training_groups(data), system.rows(data)
    rows = entry(mean_rows(every, groups), np.zeros(points, int))
    lowest, highest = np.quantile(np.asarray(every.expenditure)[groups.weight > 0], [0.01, 0.99])
    budgets = np.geomspace(lowest, highest, points)
    shares = np.where(withheld.quantities(system), np.nan, ask(system, _shares, rows, rows.prices, budgets))
    return pd.DataFrame(shares, pd.Index(budgets, name="expenditure"), data.goods)
