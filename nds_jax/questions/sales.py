"""Units sold: from the model of quantities or, where the goods share a given income, from the shares."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.batch.batch import without_residuals
from nds_jax.batch.rows import Rows
from nds_jax.data.alignment import as_fitted
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.panel import Panel
from nds_jax.data.to_batch import placeholder_prices
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimators.endings import span_of, starting_inside
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated, check_columns, fitted_shares, rows_of
from nds_jax.estimators.quantities import model as quantity_model
from nds_jax.estimators.quantities.model import Outlook, QuantityModel
from nds_jax.io.table import count
from nds_jax.models import frisch
from nds_jax.models.frisch import Tastes
from nds_jax.questions import withheld
from nds_jax.questions.groups import Groups, answering
from nds_jax.questions.shocks import Shock, left_on_sale, price_factors, warn_if_far
from nds_jax.runtime.cache import caching
from nds_jax.trees import as_type, entry

_CELLS_AT_ONCE = 2**18
_OTHER_BASE = 1.25
_NODES = 24  # of the area under demand


def obstacle(system: FittedSystem) -> str:
    """Why a fit cannot say how many units sell; empty if it can."""
    if system.quantities is not None or system.category is not None or system.layout.has_income:
        return ""
    if system.layout.usual_budget:
        return (
            "These rows each hold a single purchase, so the fit knows which good is chosen and not how much is bought. "
            "Its predicted shares are the chances of each choice."
        )
    return "This fit was saved without a model of quantities, so it gives only shares. Fit it again."


def require_units(system: FittedSystem) -> None:
    if reason := obstacle(system):
        raise InputError(reason)


def require_free_spending(system: FittedSystem) -> None:
    require_units(system)
    if system.category is not None:
        raise InputError(
            "This fit was saved in format 3, whose units pull all goods to one elasticity. It forecasts as it did, but "
            "sets no prices and gives no other figure with spending free. Fit it again."
        )


def shares_in(system: FittedSystem, data: Panel) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From prices (N, G) and spending (N,). A first-stage residual depends on a row's own spending, and is left out."""
    rows = rows_of(system, data)
    context = without_residuals(rows.context)

    def shares_at(prices: np.ndarray, expenditure: np.ndarray) -> np.ndarray:
        moved = Rows._make([*as_type((prices, expenditure), rows.prices.dtype), rows.shares, context])
        return np.asarray(fitted_shares(system, moved), float)

    return shares_at


def sellable(numbers: Any, shares: Any) -> Any:
    """A linear model's share can fall below zero. The others then give back what they gained from that."""
    positive = numbers.maximum(shares, 0)
    return positive * (shares.sum(axis=-1, keepdims=True) / positive.sum(axis=-1, keepdims=True))


def warn_of_doubts(model: Any, data: Panel) -> None:
    """About rows for which a model of units has little to go on."""
    doubts = model.calendar.doubts(data)
    if model.units and (unseen := np.unique(data.unit[model.lines(data) < 0])).size:
        names = listing(data.units[unit] for unit in unseen) if data.units else "all rows"
        doubts.append(f"Units not seen in training are given the average unit's spending: {names}.")
    if data.period is not None and (late := starting_inside(model.spans, data)):
        doubts.append(
            f"The table starts partway through the fitted periods in {count(len(late), 'unit')}, so those start from "
            "their usual sales, not their recent ones. Give the whole table, or only the periods after it."
        )
    for doubt in doubts:
        warnings.warn(doubt, DemandWarning, stacklevel=5)


def _check_base(model: QuantityModel, real_prices: np.ndarray) -> None:
    beyond = real_prices / np.clip(real_prices, *model.price_range)
    if not 1 / _OTHER_BASE < np.nanmedian(beyond) < _OTHER_BASE:
        raise InputError(
            f"Over the {option('deflator')}, most of these prices are far from all that were fitted, by a factor of "
            f"{np.nanmedian(beyond):.3g}. Give the index on the base that it had in training."
        )


def _outlook(system: FittedSystem, data: Panel) -> Outlook:
    model = system.quantities
    assert model is not None
    check_columns(system, data)
    if system.layout.columns.deflator and data.deflator is None:
        raise InputError(f"The model was fitted with a {option('deflator')}. Read these data with `fit.read`.")
    if data.deflator is not None:
        _check_base(model, data.prices / data.deflator[:, None])
    whole, own = with_idle_rows(data)
    whole = as_fitted(whole, system.layout, needs_time=bool(model.calendar.names or model.peaks.blocks))
    warn_of_doubts(model, whole)
    found = quantity_model.outlook(model, whole)
    return found if data.idle is None else entry(found, own)


def tastes_in(system: FittedSystem, data: Panel, rows: Any = np.s_[:]) -> Tastes:
    """Of these rows of the panel, one step ahead. A replication holds each row's past as the estimate has it."""
    assert system.quantities is not None
    return entry(as_estimated(system, _outlook, data), rows).tastes(system.quantities.coefficients)


def mean_tastes(tastes: Tastes, groups: Groups) -> Tastes:
    """Each group's, over the rows in which a good is on sale."""
    is_offered = groups.mean(tastes.available) > 0
    level = np.where(is_offered, groups.mean(tastes.level, tastes.available), groups.mean(tastes.level))
    return Tastes(level + 1e-300, groups.mean(tastes.origin, tastes.available), is_offered)


def _in_runs(system: FittedSystem, data: Panel, function: Callable[[Tastes, slice], np.ndarray]) -> np.ndarray:
    """A function of some rows' tastes, for all rows in bounded memory."""
    assert system.quantities is not None
    outlook, size = as_estimated(system, _outlook, data), max(_CELLS_AT_ONCE // len(data.goods), 1)
    runs = (np.s_[start : start + size] for start in range(0, len(data), size))
    return np.concatenate([function(entry(outlook, run).tastes(system.quantities.coefficients), run) for run in runs])


@caching()
def quantities(
    system: FittedSystem, data: Panel, factors: np.ndarray | None = None, on_sale: np.ndarray | None = None
) -> np.ndarray:
    """(N, G), and 0 for an absent good. `factors` (G,) change each row's prices, with its past left as it was."""
    require_units(system)
    if system.category is not None:
        return system.category.quantities(system, data, factors)
    prices = placeholder_prices(data) * (1 if factors is None else np.where(data.available, factors, 1))
    if system.quantities is None:
        return sellable(np, shares_in(system, data)(prices, data.expenditure)) * data.expenditure[:, None] / prices
    shared, available = system.quantities.substitution, data.available if on_sale is None else on_sale
    return _in_runs(
        system,
        data,
        lambda tastes, run: frisch.quantities(shared, tastes._replace(available=available[run]), prices[run]),
    )


def _require_quantities(system: FittedSystem) -> QuantityModel:
    require_free_spending(system)
    if system.quantities is None:
        raise InputError(f"This fit has an {option('income')}, so use `predict` for the shares without a good.")
    return system.quantities


def _check_panel(data: Any) -> None:
    if not isinstance(data, Panel):
        raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `fit.read`.")


@caching()
def sales(system: FittedSystem, data: Panel, shock: Shock | None, withdraw: Sequence[Any] | str = ()) -> pd.DataFrame:
    _check_panel(data)
    require_units(system)
    factors, on_sale = price_factors(data, shock or {}), left_on_sale(data, withdraw)
    rows, is_gone = rows_of(system, data), (on_sale != data.available).any(axis=0)
    if is_gone.any():
        _require_quantities(system)
    warn_if_far(system, rows, rows.prices * factors, data)
    answering(data)
    found = quantities(system, data, factors if (factors != 1).any() else None, on_sale)
    is_changed = (factors != 1).any() or is_gone.any()
    is_unknown = withheld.rows(system, data, factors + is_gone) | bool(withheld.category(system) and is_changed)
    if data.planned.any():
        found = np.where(data.planned[:, None] & withheld.quantities(system), np.nan, found)
    return pd.DataFrame(np.where(is_unknown[:, None], np.nan, found), data.index, pd.Index(data.goods, name="good"))


@caching()
def withdrawal_loss(system: FittedSystem, data: Panel, withdraw: Sequence[Any] | str, choke: float) -> pd.Series:
    """The area under the goods' demand, from each row's prices to `choke` times those."""
    _check_panel(data)
    shared, prices = _require_quantities(system).substitution, placeholder_prices(data)
    if not 1 < choke < np.inf:
        raise InputError(f"{option('choke')} is {choke}. It is a multiple of today's price, so it must be above 1.")
    is_gone = (left_on_sale(data, withdraw) != data.available).any(axis=0)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def area(tastes: Tastes, run: slice) -> np.ndarray:
        along = (frisch.parts(shared, tastes, prices[run] * choke ** (is_gone * (1 + node) / 2)) for node in nodes)
        return np.log(choke) / 2 * weights @ np.array([each.spending @ is_gone for each in along])

    answering(data)
    is_unknown = withheld.rows(system, data, 1.0 + is_gone) | bool(withheld.category(system))
    return pd.Series(np.where(is_unknown, np.nan, _in_runs(system, data, area)), data.index, name="loss")


def category_elasticities(system: FittedSystem, data: Panel) -> tuple[float, float]:
    """At once and in the long run, and NaN where withheld. The long run stands only where that of the shares does."""
    if system.quantities is None or withheld.category(system):
        return np.nan, np.nan
    at_once, long_run = _over_training_rows(system, as_estimated(system, all_rows, data))
    return at_once, long_run if system.carryover is not None and not system.carryover.why_withheld else np.nan


def _over_training_rows(system: FittedSystem, data: Panel) -> tuple[float, float]:
    model, rows = system.quantities, np.flatnonzero(~data.is_test)[:: -(-data.prices.size // _CELLS_AT_ONCE)]
    assert model is not None
    parts = frisch.parts(model.substitution, tastes_in(system, data, rows), placeholder_prices(data)[rows])
    spending = data.weight[rows] * parts.spending.sum(axis=1)
    at_once, long_run = (np.average(model.volume_elasticity(parts, each), weights=spending) for each in (False, True))
    return float(at_once), float(long_run)


def all_rows(system: FittedSystem, data: Panel) -> Panel:
    """That the fit's units are for: with the idle ones, if it has a model of quantities."""
    return data if system.quantities is None else with_idle_rows(data)[0]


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


@caching()
def with_quantities(found: FittedSystem, model: QuantityModel, data: Panel) -> FittedSystem:
    """With this model, its figures on the panel that it was fitted to, and where each unit stands after that."""
    system, whole = dataclasses.replace(found, quantities=model), with_idle_rows(data)[0]
    with warnings.catch_warnings(action="ignore", category=DemandWarning):  # they come with a question about the rows
        estimate = dataclasses.replace(system, point_estimate=system)  # so that the outlook is found once
        *_, error = unit_errors(whole, quantities(estimate, whole)).values()
        elasticity, long_run = _over_training_rows(estimate, whole)
    model = model._replace(error=error, elasticity=elasticity, long_run=long_run)
    if model.follows_time:
        for rows in (whole.train, whole) if whole.is_test.any() else (whole,):
            model = quantity_model.ended(model, rows)
        model = model._replace(
            spans=tuple(span_of(part) for part in (whole.train, whole.take(whole.is_test)) if len(part))
        )
    return dataclasses.replace(found, quantities=model)
