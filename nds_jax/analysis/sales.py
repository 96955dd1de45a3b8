"""Units sold: the second stage's spending, divided by the share model."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from nds_jax.analysis import withheld
from nds_jax.analysis.shocks import Shock, price_factors, warn_if_far
from nds_jax.category import equation, leanings
from nds_jax.category.equation import Category, Readings, SharesAt
from nds_jax.data.alignment import as_fitted
from nds_jax.data.arrays import placeholder_prices
from nds_jax.data.context import without_residuals
from nds_jax.data.endings import ending_of, starting_inside
from nds_jax.data.one_unit import answering
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import DemandWarning, InputError, listing
from nds_jax.estimate.system import System
from nds_jax.io.table import count
from nds_jax.theory.slutsky import ShareFn
from nds_jax.trees import as_type


def has_income(layout: Any) -> bool:
    """Whether the goods share a given budget with all else, so that their spending is free already."""
    return bool(layout.get("columns", {}).get("income"))


def obstacle(system: System) -> str:
    """Why a fit cannot say how many units sell; empty if it can."""
    if system.category is not None or has_income(system.layout):
        return ""
    if system.layout.get("usual_budget"):
        return (
            "These rows each hold a single purchase, so the fit knows which good is chosen and not how much is bought. "
            "Its predicted shares are the chances of each choice."
        )
    return "This fit was saved without a model of the category's spending, so it gives only shares. Fit it again."


def require_units(system: System) -> None:
    if reason := obstacle(system):
        raise InputError(reason)


def category_elasticities(system: System) -> tuple[float, float]:
    """At once and in the long run, and NaN where withheld. The long run stands only where that of the shares does."""
    if (category := system.category) is None or withheld.category(system):
        return np.nan, np.nan
    has_long_run = system.carryover is not None and not system.carryover.doubt
    return category.elasticity, float(category.coefficients.long_run) - 1 if has_long_run else np.nan


def shares_in(system: System, data: Panel) -> SharesAt:
    """A first-stage residual depends on the row's own spending, so it is left out."""
    rows = system.rows(data)
    context = without_residuals(rows.context)

    def shares_at(prices: np.ndarray, expenditure: np.ndarray) -> np.ndarray:
        moved = Rows._make([*as_type((prices, expenditure), rows.prices.dtype), rows.shares, context])
        return np.asarray(system.shares(moved), float)

    return shares_at


def index_function(share_fn: ShareFn, usual_prices: Array, usual_spending: Array) -> Callable[[Array], Array]:
    """One row's price index as a function of its prices."""
    return partial(equation.price_index, lambda prices: share_fn(prices, usual_spending), usual=usual_prices)


def _on_its_terms(system: System, data: Panel) -> Panel:
    category = system.category
    assert category is not None
    data = as_fitted(data, system.layout, needs_time=bool(category.calendar.names))
    doubts = category.calendar.doubts(data)
    if category.units and (unseen := np.unique(data.unit[category.lines(data) < 0])).size:
        names = listing(data.units[unit] for unit in unseen) if data.units else "all rows"
        doubts.append(f"Units not seen in training are given the average unit's spending: {names}.")
    if data.period is not None and (late := starting_inside(category.spans, data)):
        doubts.append(
            f"The table starts partway through the fitted periods in {count(len(late), 'unit')}, so those start from "
            "their usual sales, not their recent ones. Give the whole table, or only the periods after it."
        )
    for doubt in doubts:
        warnings.warn(doubt, DemandWarning, stacklevel=5)
    return data


def sellable(numbers: Any, shares: Any) -> Any:
    """A linear model's share can fall below zero. The others then give back what they gained from that."""
    positive = numbers.maximum(shares, 0)
    return positive * (shares.sum(axis=-1, keepdims=True) / positive.sum(axis=-1, keepdims=True))


class Outlook(NamedTuple):
    """One step ahead, at each row's own prices."""

    spending: np.ndarray  # (N,)
    shares: np.ndarray  # (N, G) the model's, at that spending
    leanings: np.ndarray  # (N, G) factors on those, which leave their sum as it is


def _appeals(system: System, data: Panel) -> np.ndarray:
    assert system.category is not None
    return equation.appeal(system.category, data, shares_in(system, data))


def _from_own_spending(system: System, data: Panel) -> np.ndarray:
    """(N, G) what the shares gain when each row spends what it did, and not what was expected."""
    shares_at, prices = shares_in(system, data), placeholder_prices(data)
    return shares_at(prices, data.expenditure) - shares_at(prices, outlook(system, data).spending)


def outlook(system: System, data: Panel, known: np.ndarray | None = None, readings: Readings | None = None) -> Outlook:
    """`known` (N,) is spending that is not to be forecast, and NaN elsewhere. `readings` spare taking them again."""
    shares_at, category = shares_in(system, data), system.category
    spending, prices, factors = data.expenditure, placeholder_prices(data), np.ones(data.prices.shape)
    if category is not None:
        # Resamples estimate the second stage on the estimate's price index, and so they use it too.
        appeals = readings.appeals if readings else system.as_estimated(_appeals, data)
        dated = system.as_estimated(_on_its_terms, data)
        spending = equation.expected(category, dated, appeals)
    if known is not None:
        spending = np.where(np.isnan(known), spending, known)
    shares = shares_at(prices, spending)
    if category is not None and category.remembers:
        if system.is_resample:
            fitted = shares + system.as_estimated(_from_own_spending, data)
        else:
            fitted = readings.fitted if readings else shares_at(prices, data.expenditure)
        factors = leanings.followed(category, dated, fitted)[0]
    shares = sellable(np, shares)
    return Outlook(spending, shares, factors * (shares.sum(axis=1) / np.sum(shares * factors, axis=1))[:, None])


def expected_rows(system: System, data: Panel) -> tuple[Rows, np.ndarray]:
    """The rows, with the spending that is expected in them in place of their own; and their leanings (N, G)."""
    require_units(system)
    (prices, _, shares, context), found = system.rows(data), outlook(system, data)
    return Rows._make([prices, found.spending.astype(prices.dtype), shares, context]), found.leanings


def quantities(system: System, data: Panel, factors: np.ndarray | None = None) -> np.ndarray:
    """(N, G), and 0 for an absent good. `factors` (G,) change each row's prices, with its past left as it was."""
    require_units(system)
    system, prices = system.remembering_rows(), placeholder_prices(data)
    spending, shares, leaning = outlook(system, data)
    if factors is not None:
        shares_at, moved = shares_in(system, data), dataclasses.replace(data, prices=data.prices * factors)
        if (category := system.category) is not None:
            before, after = (equation.appeal(category, each, shares_at)[:, 0] for each in (data, moved))
            spending = spending * np.exp(category.coefficients.slopes[0] * (after - before))
        prices = placeholder_prices(moved)
        shares = sellable(np, shares_at(prices, spending))
    return leaning * shares * spending[:, None] / prices


def sales(system: System, data: Panel, shock: Shock | None) -> pd.DataFrame:
    require_units(system)
    system, factors = system.remembering_rows(), price_factors(data, shock or {})
    rows = system.rows(data)
    warn_if_far(system, rows, rows.prices * factors, data)
    answering(data)
    found = quantities(system, data, factors if (factors != 1).any() else None)
    is_unknown = withheld.rows(system, data, factors) | bool(withheld.category(system) and (factors != 1).any())
    if data.planned.any():
        found = np.where(data.planned[:, None] & withheld.quantities(system), np.nan, found)
    return pd.DataFrame(np.where(is_unknown[:, None], np.nan, found), data.index, pd.Index(data.goods, name="good"))


def sold(data: Panel) -> np.ndarray:
    """(N, G) the quantities that the rows record; NaN in a planned row."""
    found = np.nan_to_num(data.shares * data.expenditure[:, None] / data.prices)
    return np.where(data.planned[:, None], np.nan, found)


def unit_errors(data: Panel, predicted: np.ndarray) -> dict[str, float]:
    """Absolute error over units sold, for the training rows and any test rows. Any rest of the budget is left out."""
    goods, weight = slice(None, -1 if has_income(data.layout) else None), data.weight * ~data.planned
    actual = np.nan_to_num(sold(data))[:, goods]
    errors, totals = np.abs(predicted[:, goods] - actual).sum(axis=1), actual.sum(axis=1)
    splits = {"train": weight * ~data.is_test, "test": weight * data.is_test}
    return {split: float(each @ errors / (each @ totals)) for split, each in splits.items() if each @ totals > 0}


def ended(category: Category, data: Panel, readings: Readings) -> Category:
    """With where each unit stands after these rows too."""
    if not category.remembers:
        return category
    of_spending = ending_of(data, equation.course(category, data, readings.appeals).memory)
    of_shares = ending_of(data, leanings.followed(category, data, readings.fitted)[1])
    return category._replace(
        endings=(*category.endings, of_spending), share_endings=(*category.share_endings, of_shares)
    )
