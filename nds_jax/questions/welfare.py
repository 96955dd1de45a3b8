"""What price changes cost consumers: welfare measures and the cost of living, as labelled tables."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, listing, unknown
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated, rows_of
from nds_jax.questions import withheld
from nds_jax.questions.each_row import ask
from nds_jax.questions.elasticities import are_chances, drawn_rows
from nds_jax.questions.groups import Groups, answering, group_rows, mean_rows, training_groups
from nds_jax.questions.shocks import Shock, describe_shock, faults, price_factors, warn_if_far
from nds_jax.theory.integral import integral, range_over_orders
from nds_jax.theory.slutsky import ShareFn
from nds_jax.trees import entry

PLACES = ("total", "average", "rows", "means")
STANDARD_RISE = 0.1
_STEP = 0.03  # in log price; Runge–Kutta's error is then about 1e-9 of the answer
_ORDERS = 6  # in which several prices are moved; all of them, for three goods
_MOST_AVERAGED = 1_000_000  # rows × goods
_MEASURES = ["cv", "ev", "surplus", "first_order", "substitution", "path_dependence"]
_NEEDS_NO_SLOPE = {"expenditure", "first_order", "laspeyres"}


def _of_choices(chances: ShareFn, budget: Any, quantity: float | None) -> ShareFn:
    """Shares of someone who buys `quantity` of the good chosen, whatever their means; without one, as given."""
    if quantity is None:
        return chances
    return lambda prices, expenditure: chances(prices, budget) * quantity * prices / expenditure


def _quantity(system: FittedSystem) -> float | None:
    return system.layout.usual_quantity if are_chances(system) else None


@dataclass(frozen=True)
class _Change:
    steps: int
    compare_paths: bool
    quantity: float | None

    def __call__(self, share_fn: ShareFn, prices: Any, expenditure: Any, new_prices: Any) -> dict[str, Any]:
        share_fn = _of_choices(share_fn, expenditure, self.quantity)
        change = share_fn, prices, new_prices, expenditure, self.steps
        return {
            "cv": integral(*change, compensates=True).loss,
            "ev": -integral(share_fn, new_prices, prices, expenditure, self.steps, compensates=True).loss,
            "surplus": integral(*change, compensates=False).loss,
            "path_dependence": range_over_orders(*change, _ORDERS).loss if self.compare_paths else 0 * expenditure,
            "before": share_fn(prices, expenditure),
            "after": share_fn(new_prices, expenditure),
        }


@dataclass(frozen=True)
class Compensation:
    steps: int
    quantity: float | None

    @classmethod
    def of(cls, system: FittedSystem, factors: np.ndarray) -> "Compensation":
        return cls(_steps(factors), _quantity(system))

    def __call__(self, share_fn: ShareFn, prices: Any, expenditure: Any, new_prices: Any) -> Any:
        share_fn = _of_choices(share_fn, expenditure, self.quantity)
        return integral(share_fn, prices, new_prices, expenditure, self.steps, compensates=True).loss


@dataclass(frozen=True)
class Spending:
    """What a row spends on each good."""

    quantity: float | None

    @classmethod
    def of(cls, system: FittedSystem) -> "Spending":
        return cls(_quantity(system))

    def __call__(self, share_fn: ShareFn, prices: Any, expenditure: Any) -> Any:
        return expenditure * _of_choices(share_fn, expenditure, self.quantity)(prices, expenditure)


def _steps(factors: np.ndarray) -> int:
    return 1 << int(np.ceil(np.log2(max(np.abs(np.log(factors)).max() / _STEP, 4))))


def _measure(
    system: FittedSystem, rows: Rows, factors: np.ndarray, columns: list[str], data: Panel | None = None
) -> np.ndarray:
    """These measures for each row. `factors` multiply the prices: (G,), or (N, G) for each row's own change."""
    factors = np.where(rows.context.available, factors, 1)
    warn_if_far(system, rows, rows.prices * factors, data)
    several = not system.model.rational and bool(((factors != 1).sum(axis=1) > 1).any())
    question = _Change(_steps(factors), several, _quantity(system))
    found = ask(system, question, rows, rows.prices * factors, cells=8 * factors.shape[1])
    before, after, spent = found.pop("before"), found.pop("after"), rows.expenditure
    first_order = spent * np.sum(before * (factors - 1), axis=1)
    if are_chances(system):  # the indices are of what is spent on the goods
        is_good = np.not_equal(system.goods, system.layout.no_purchase or "")
        basket = spent * np.sum(before * is_good, axis=1)
        before, after = (each * is_good / np.sum(each * is_good, axis=1, keepdims=True) for each in (before, after))
    else:
        basket = spent
    found |= {
        "expenditure": spent,
        "first_order": first_order,
        "substitution": found["cv"] - first_order,
        "cost_of_living": 1 + found["cv"] / basket,
        "laspeyres": np.sum(before * factors, axis=1),
        "paasche": 1 / np.sum(after / factors, axis=1),
        "tornqvist": np.exp(np.sum((before + after) / 2 * np.log(factors), axis=1)),
    }
    is_unknown = withheld.changes(system, factors)
    found |= {name: np.where(is_unknown, np.nan, found[name]) for name in found.keys() - _NEEDS_NO_SLOPE}
    return np.where(
        has_no_consumer(system, rows, factors)[:, None], np.nan, np.column_stack([found[name] for name in columns])
    )


def has_no_consumer(system: FittedSystem, rows: Rows, factors: np.ndarray) -> np.ndarray:
    """(N,) where a classic system's formula describes none, before the change or after it."""
    moved = rows._replace(prices=(rows.prices * factors).astype(rows.prices.dtype))
    found = [fault for each in (rows, moved) for fault in faults(system, each).values()]
    return np.any([np.zeros(len(rows.prices), bool), *found], axis=0)


def over_consumers(combine: Callable[[Groups, np.ndarray], np.ndarray], groups: Groups, values: np.ndarray) -> Any:
    """Totals or means of `values` (N, K) without the rows that have none, and NaN for a group that has only those."""
    is_kept = ~np.isnan(values).all(axis=1)
    found = combine(groups._replace(weight=groups.weight * is_kept), np.where(is_kept[:, None], values, 0))
    return np.where(np.bincount(groups.member, is_kept, len(groups.labels))[:, None] > 0, found, np.nan)


def _for_shock(system: FittedSystem, data: Panel, shock: Shock, at: str, by: Any, columns: list[str]) -> pd.DataFrame:
    if at not in PLACES:
        raise unknown("place for welfare", at, PLACES)
    rows, factors = rows_of(system, data), price_factors(data, shock)
    if at == "means":
        groups = training_groups(data, by)
        table = pd.DataFrame(_measure(system, mean_rows(rows, groups), factors, columns), groups.labels, columns)
    else:
        values, groups = _measure(system, rows, factors, columns, data), group_rows(data, by)
        is_unknown = withheld.rows(system, data, np.ones_like(factors))
        values[np.ix_(is_unknown, np.not_equal(columns, "expenditure"))] = np.nan
        if at == "rows":
            answering(data)
            table = pd.DataFrame(values, data.index, columns)
        else:
            table = pd.DataFrame(
                over_consumers(Groups.total if at == "total" else Groups.mean, groups, values), groups.labels, columns
            )
    table.attrs = {"at": at, "shock": describe_shock(data.goods, factors)}
    return table


def welfare(system: FittedSystem, data: Panel, shock: Shock, at: str, by: Any) -> pd.DataFrame:
    return _for_shock(system, data, shock, at, by, [*_MEASURES, "expenditure"])


def mean_cv(system: FittedSystem, data: Panel, shock: Shock) -> float:
    """The `cv` of `welfare` at "average", in a third of the time. A large panel's is over a random part of its rows."""
    groups = group_rows(data)
    kept = drawn_rows(groups, _MOST_AVERAGED // len(data.goods))
    rows = entry(rows_of(system, data), kept)
    factors = np.where(rows.context.available, price_factors(data, shock), 1)
    warn_if_far(system, rows, rows.prices * factors, data.take(kept))
    losses = ask(system, Compensation.of(system, factors), rows, rows.prices * factors)
    is_unknown = has_no_consumer(system, rows, factors) | withheld.changes(system, price_factors(data, shock))
    return float(over_consumers(Groups.mean, groups.take(kept), np.where(is_unknown, np.nan, losses)[:, None])[0, 0])


def _means_for_each_good(system: FittedSystem, data: Panel) -> Rows:
    return entry(mean_rows(rows_of(system, data), training_groups(data)), np.zeros(len(data.goods), int))


def each_price_rise(system: FittedSystem, data: Panel) -> pd.DataFrame:
    """The measures at the means for a 10% rise in each good's price, one good at a time."""
    rows, columns = as_estimated(system, _means_for_each_good, data), [*_MEASURES[:-1], "expenditure"]
    values = _measure(system, rows, 1 + STANDARD_RISE * np.eye(len(data.goods)), columns)
    table = pd.DataFrame(values, pd.Index(data.goods, name="good"), columns)
    return table[table.index != system.layout.no_purchase]


def cost_of_living(system: FittedSystem, data: Panel, shock: Shock | None, at: str, by: Any) -> pd.DataFrame:
    columns = ["cost_of_living", "laspeyres", "paasche", "tornqvist"]
    if shock is not None:
        if at == "total":
            raise InputError('Indices do not add up. Take them at "average", "rows" or "means".')
        return _for_shock(system, data, shock, at, by, columns)
    if by is not None or at != "average":
        raise InputError("An index over time is for the whole panel. Give a shock to use `at` or `by`.")
    if data.period is None:
        raise InputError("An index over time needs a time column. Without one, give a shock.")
    _, first, member = np.unique(data.period, return_index=True, return_inverse=True)
    periods = Groups(pd.Index(data.keys.iloc[first, -1]), member, data.weight)
    base = entry(mean_rows(rows_of(system, data), periods), np.zeros(len(first), int))
    factors, has_other_goods = price_relatives(data, periods)
    table = pd.DataFrame(_measure(system, base, factors, columns), periods.labels, columns)
    table.loc[has_other_goods, "cost_of_living"] = np.nan
    return table


def _mean(values: np.ndarray, weight: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each good, over the rows that `counted` (N, G) marks; NaN where there are none."""
    weight = weight[:, None] * counted
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sum(weight * np.where(counted, values, 0), axis=0) / weight.sum(axis=0)


def price_relatives(data: Panel, periods: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Each period's prices over the first's (T, G), 1 for a good absent in either; and (T,) whether it has other goods.

    Each unit's price is set against its own base: its first price, deflated by the index of that time. So a unit
    moves the index only by changing its prices. Where no unit has a base, as in repeated surveys, means are compared.
    """
    order, available = np.argsort(periods.member, kind="stable"), data.available
    by_period = np.split(order, np.cumsum(np.bincount(periods.member))[:-1])
    first = _mean(data.prices[by_period[0]], data.weight[by_period[0]], available[by_period[0]])
    bases, relatives, unmatched = np.full((data.unit.max() + 1, len(data.goods)), np.nan), [], -1
    for rows in by_period:
        prices, weight, base = data.prices[rows], data.weight[rows], bases[data.unit[rows]]
        both = ~np.isnan(prices * base)
        matched = _mean(prices, weight, both) / _mean(base, weight, both)
        relative = np.where(np.isnan(matched), _mean(prices, weight, available[rows]) / first, matched)
        unmatched += bool(np.any(np.isnan(matched) & ~np.isnan(relative)))
        bases[data.unit[rows]] = np.where(np.isnan(base), prices / relative, base)
        relatives.append(relative)

    if unmatched > 0:
        message = f"compares different units in {unmatched:,} periods, where none has an earlier price to match."
        warnings.warn(f"The cost of living {message}", DemandWarning, stacklevel=4)
    on_sale = periods.total(available * 1.0) > 0
    if (differs := on_sale != on_sale[0]).any():
        warnings.warn(
            f"The true cost of living is withheld in {differs.any(axis=1).sum():,} periods, since it would need the "
            f"worth of goods that enter or leave: {listing(np.array(data.goods)[differs.any(axis=0)])}. The other "
            "indices are of the goods on sale in both periods.",
            DemandWarning,
            stacklevel=4,
        )
    return np.nan_to_num(relatives, nan=1.0), differs.any(axis=1)
