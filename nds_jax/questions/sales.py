"""Units sold: the upper-level equation's spending, divided by the share model."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from nds_jax.batch.batch import without_residuals
from nds_jax.batch.rows import Rows
from nds_jax.data.alignment import as_fitted
from nds_jax.data.panel import Panel
from nds_jax.data.to_batch import placeholder_prices
from nds_jax.errors import DemandWarning, InputError, listing
from nds_jax.estimators.category import equation
from nds_jax.estimators.category.equation import Category, SharesAt, ShareTerms
from nds_jax.estimators.category.regression import estimate_category, outline_of
from nds_jax.estimators.endings import ending_of, span_of, starting_inside
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated, fitted_shares, rows_of
from nds_jax.estimators.resampling import Redraw
from nds_jax.estimators.settings import Settings
from nds_jax.io.table import count
from nds_jax.questions import withheld
from nds_jax.questions.groups import answering
from nds_jax.questions.shocks import Shock, price_factors, warn_if_far
from nds_jax.runtime.cache import caching
from nds_jax.theory.slutsky import ShareFn
from nds_jax.trees import as_type, entry


def obstacle(system: FittedSystem) -> str:
    """Why a fit cannot say how many units sell; empty if it can."""
    if system.category is not None or system.layout.has_income:
        return ""
    if system.layout.usual_budget:
        return (
            "These rows each hold a single purchase, so the fit knows which good is chosen and not how much is bought. "
            "Its predicted shares are the chances of each choice."
        )
    return "This fit was saved without a model of the category's spending, so it gives only shares. Fit it again."


def require_units(system: FittedSystem) -> None:
    if reason := obstacle(system):
        raise InputError(reason)


def category_elasticities(system: FittedSystem) -> tuple[float, float]:
    """At once and in the long run, and NaN where withheld. The long run stands only where that of the shares does."""
    if (category := system.category) is None or withheld.category(system):
        return np.nan, np.nan
    has_long_run = system.carryover is not None and not system.carryover.why_withheld
    return category.elasticity, float(category.coefficients.long_run) - 1 if has_long_run else np.nan


def shares_in(system: FittedSystem, data: Panel) -> SharesAt:
    """A first-stage residual depends on the row's own spending, so it is left out."""
    rows = rows_of(system, data)
    context = without_residuals(rows.context)

    def shares_at(prices: np.ndarray, expenditure: np.ndarray) -> np.ndarray:
        moved = Rows._make([*as_type((prices, expenditure), rows.prices.dtype), rows.shares, context])
        return np.asarray(fitted_shares(system, moved), float)

    return shares_at


def index_function(share_fn: ShareFn, usual_prices: Array, usual_spending: Array) -> Callable[[Array], Array]:
    """One row's price index as a function of its prices."""
    return partial(equation.price_index, lambda prices: share_fn(prices, usual_spending), usual=usual_prices)


def _on_its_terms(system: FittedSystem, data: Panel) -> Panel:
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
    for why_withheld in doubts:
        warnings.warn(why_withheld, DemandWarning, stacklevel=5)
    return data


def sellable(numbers: Any, shares: Any) -> Any:
    """A linear model's share can fall below zero. The others then give back what they gained from that."""
    positive = numbers.maximum(shares, 0)
    return positive * (shares.sum(axis=-1, keepdims=True) / positive.sum(axis=-1, keepdims=True))


class Outlook(NamedTuple):
    """One step ahead, at each row's own prices."""

    spending: np.ndarray  # (N,)
    shares: np.ndarray  # (N, G) the model's, at that spending
    corrections: np.ndarray  # (N, G) factors on those, which leave their sum as it is


def _indices(system: FittedSystem, data: Panel) -> np.ndarray:
    assert system.category is not None
    return equation.indices_of(system.category, data, shares_in(system, data))


def _from_own_spending(system: FittedSystem, data: Panel) -> np.ndarray:
    """(N, G) what the shares gain when each row spends what it did, and not what was expected."""
    shares_at, prices = shares_in(system, data), placeholder_prices(data)
    return shares_at(prices, data.expenditure) - shares_at(prices, outlook(system, data).spending)


def outlook(
    system: FittedSystem, data: Panel, known: np.ndarray | None = None, share_terms: ShareTerms | None = None
) -> Outlook:
    """`known` (N,) is spending that is not to be forecast, and NaN elsewhere. `share_terms` spare taking them again."""
    shares_at, category = shares_in(system, data), system.category
    spending, prices, factors = data.expenditure, placeholder_prices(data), np.ones(data.prices.shape)
    if category is not None:
        # Replications estimate the upper-level equation on the estimate's price index, and so they use it too.
        indices = share_terms.indices if share_terms else as_estimated(system, _indices, data)
        dated = as_estimated(system, _on_its_terms, data)
        spending = equation.expected(category, dated, indices)
    if known is not None:
        spending = np.where(np.isnan(known), spending, known)
    shares = shares_at(prices, spending)
    if category is not None and category.remembers:
        if system.point_estimate is not None:
            fitted = shares + as_estimated(system, _from_own_spending, data)
        else:
            fitted = share_terms.fitted if share_terms else shares_at(prices, data.expenditure)
        factors = equation.intercept_corrections(category, dated, fitted)[0]
    shares = sellable(np, shares)
    return Outlook(spending, shares, factors * (shares.sum(axis=1) / np.sum(shares * factors, axis=1))[:, None])


def expected_rows(system: FittedSystem, data: Panel) -> tuple[Rows, np.ndarray]:
    """The rows with their expected spending in place of their own, and their intercept corrections (N, G)."""
    require_units(system)
    (prices, _, shares, context), found = rows_of(system, data), outlook(system, data)
    return Rows._make([prices, found.spending.astype(prices.dtype), shares, context]), found.corrections


@caching()
def quantities(system: FittedSystem, data: Panel, factors: np.ndarray | None = None) -> np.ndarray:
    """(N, G), and 0 for an absent good. `factors` (G,) change each row's prices, with its past left as it was."""
    require_units(system)
    prices = placeholder_prices(data)
    spending, shares, corrections = outlook(system, data)
    if factors is not None:
        shares_at, moved = shares_in(system, data), dataclasses.replace(data, prices=data.prices * factors)
        if (category := system.category) is not None:
            before, after = (equation.indices_of(category, each, shares_at)[:, 0] for each in (data, moved))
            spending = spending * np.exp(category.coefficients.slopes[0] * (after - before))
        prices = placeholder_prices(moved)
        shares = sellable(np, shares_at(prices, spending))
    return corrections * shares * spending[:, None] / prices


@caching()
def sales(system: FittedSystem, data: Panel, shock: Shock | None) -> pd.DataFrame:
    if not isinstance(data, Panel):
        raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `fit.read`.")
    require_units(system)
    factors = price_factors(data, shock or {})
    rows = rows_of(system, data)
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
    goods, weight = slice(None, -1 if data.layout.has_income else None), data.weight * ~data.planned
    actual = np.nan_to_num(sold(data))[:, goods]
    errors, totals = np.abs(predicted[:, goods] - actual).sum(axis=1), actual.sum(axis=1)
    splits = {"train": weight * ~data.is_test, "test": weight * data.is_test}
    return {split: float(each @ errors / (each @ totals)) for split, each in splits.items() if each @ totals > 0}


def ended(category: Category, data: Panel, share_terms: ShareTerms) -> Category:
    """With where each unit stands after these rows too."""
    if not category.remembers:
        return category
    of_spending = ending_of(data, equation.one_step_ahead(category, data, share_terms.indices).memory)
    of_shares = ending_of(data, equation.intercept_corrections(category, data, share_terms.fitted)[1])
    return category._replace(
        endings=(*category.endings, of_spending), share_endings=(*category.share_endings, of_shares)
    )


@caching()
def with_category(
    found: FittedSystem, data: Panel, train: Panel, given: Settings
) -> tuple[FittedSystem, dict[str, Redraw]]:
    """Estimated on `train`, the training rows of `data`. Also how a replication estimates it again."""
    if data.layout.has_income or data.layout.usual_budget:
        return found, {}
    system, outline = found, outline_of(train)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DemandWarning)  # those about held-out rows come with a question about them
        share_terms = equation.share_terms(outline, data, shares_in(system, data))
        learned = entry(share_terms, ~data.is_test) if data.is_test.any() else share_terms
        category, redraw = estimate_category(outline, train, learned, found.calendar, given.trend, given.season)
        category = ended(category, train, learned)
        spending, shares, corrections = outlook(dataclasses.replace(system, category=category), data, None, share_terms)
    *_, error = unit_errors(data, np.nan_to_num(corrections * shares * spending[:, None] / data.prices)).values()

    category = category._replace(error=error)
    if data.is_test.any():
        category = ended(category, data, share_terms)
    if category.remembers:
        category = category._replace(
            spans=tuple(span_of(part) for part in (train, data.take(data.is_test)) if len(part))
        )
    return dataclasses.replace(found, category=category), {"categories": redraw}
