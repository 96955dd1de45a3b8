"""From the rows of a long or wide table to prices, shares and expenditure, with one row for each budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.errors import listing, option
from nds_jax.io import limits
from nds_jax.io.labels import Coded, align, labels
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table, count
from nds_jax.io.times import Times, times

SHARE_TOLERANCE = 0.02
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Conventions:
    """How values are written, and what an earlier file has already fixed."""

    log_prices: bool
    log_expenditure: bool
    decimal: str | None
    date_order: str | None
    goods: Sequence[str] | None
    time_kind: str | None


class Budgets(NamedTuple):
    """N budgets sorted by unit and period, and the R rows of the table that they are made from."""

    goods: tuple[str, ...]
    prices: np.ndarray  # (N, G)
    shares: np.ndarray  # (N, G)
    expenditure: np.ndarray  # (N,)
    unit: Coded | None  # N codes
    time: Times | None  # N codes
    position: np.ndarray  # (N,) of each budget's first row among all rows of data
    table: Table
    budget: np.ndarray  # (R,) the budget that each row belongs to
    good: np.ndarray | None  # (R,) the good that each row describes, in the long layout


def long_budgets(table: Table, conventions: Conventions) -> Budgets:
    """Budgets from a table with a row for each good."""
    parts, name = table.parts, str(table.parts.good)
    found = labels(table, name, "Every row needs a good.", ignore_case=True)
    limits.check_goods(table.source.name, len(found.names))
    unit, time, budget, first = _keys(table, conventions)
    limits.check_goods(table.source.name, max(len(found.names), len(conventions.goods or ())), len(first))
    _check_unique(table, budget.astype(np.int64) * len(found.names) + found.codes)
    price, sales = (numbers(table, each[0], conventions.decimal) for each in (parts.price_columns, parts.sales_columns))
    price, spending = _offer(table, 0, price, sales, conventions)

    offered = ~np.isnan(price)
    keep = _usable(table, first, np.bincount(budget, spending), np.bincount(budget, offered))
    rows = offered & keep[budget]
    table, used = table.take(rows), found.take(rows)
    if conventions.goods is None:
        goods, good = tuple(used.names.to_pylist()), used.codes
        if unpriced := [each for each in found.names.to_pylist() if each not in goods]:
            table.notes.append(
                f"Left out {count(len(unpriced), 'good')} with no price in any row: {listing(unpriced)}."
            )
    else:
        goods, good = tuple(conventions.goods), align(table, name, used, conventions.goods, "good")
    budget, first = (np.cumsum(keep, dtype=np.int32) - 1)[budget[rows]], first[keep]
    prices, shares = np.full((len(first), len(goods)), np.nan), np.zeros((len(first), len(goods)))
    prices[budget, good], shares[budget, good] = price[rows], spending[rows]
    expenditure = shares.sum(axis=1)
    shares /= expenditure[:, None]
    return Budgets(goods, prices, shares, expenditure, *_at(table, unit, time, first), first, table, budget, good)


def wide_budgets(table: Table, conventions: Conventions) -> Budgets:
    """Budgets from a table with a column for each good."""
    parts, goods = table.parts, table.parts.sales_columns
    limits.check_goods(table.source.name, len(goods), len(table))
    prices, sales = (
        np.array([numbers(table, n, conventions.decimal) for n in names]) for names in (parts.prices, goods)
    )
    blank = np.isnan(prices).all(axis=0) & np.isnan(sales).all(axis=0)
    position = np.arange(len(table)) if table.source.is_sheet else table.lines - (table.source.place != "position")
    table = table.drop(blank, "with every price and sale blank")
    prices, sales, position = prices[:, ~blank], sales[:, ~blank], position[~blank]
    if not len(table):
        raise table.error("every price and sale is blank. Check the columns named.")
    unit, time, budget, first = _keys(table, conventions)
    _check_unique(table, budget)

    expenditure = _expenditure(table, parts.expenditure, conventions) if parts.expenditure else None
    if expenditure is not None:
        sales[:, expenditure == 0] = 0  # shares of nothing are often left blank
    for j in range(len(goods)):
        prices[j], sales[j] = _offer(table, j, prices[j], sales[j], conventions)
    totals = sales.sum(axis=0)
    spent = totals if expenditure is None else expenditure
    keep = _usable(table, first, spent[first], (~np.isnan(prices)).sum(axis=0)[first])
    rows, first = keep[budget], first[keep]
    table = table.take(rows)
    scale = totals[first, None] if expenditure is None else _share_scale(table, totals[rows])
    prices, shares = np.ascontiguousarray(prices.T[first]), np.ascontiguousarray(sales.T[first] / scale)
    if conventions.goods is None and (never := np.isnan(prices).all(axis=0)).any():
        raise table.error(f"{parts.prices[never.argmax()]} has no price in any row. Leave that good out.")
    budget = (np.cumsum(keep) - 1)[budget[rows]]
    names = tuple(conventions.goods or goods)
    return Budgets(
        names, prices, shares, spent[first], *_at(table, unit, time, first), position[first], table, budget, None
    )


def _keys(table: Table, conventions: Conventions) -> tuple[Coded | None, Times | None, np.ndarray, np.ndarray]:
    """Each row's unit, time and budget, and each budget's first row."""
    parts = table.parts
    unit = labels(table, parts.unit, "Every row needs a unit.") if parts.unit else None
    time = times(table, parts.time, conventions.date_order, conventions.time_kind) if parts.time else None
    key = unit.codes.astype(np.int64) if unit else np.zeros(len(table), np.int64) if time else np.arange(len(table))
    if time:
        key = key * len(time.periods) + time.codes
    budget, distinct = pd.factorize(key, sort=True)
    return unit, time, budget.astype(np.int32), first_rows(budget, len(distinct))


def first_rows(group: np.ndarray, size: int) -> np.ndarray:
    """The first row of each of `size` groups."""
    first = np.full(size, len(group))
    np.minimum.at(first, group, np.arange(len(group)))
    return first


def _at(table: Table, unit: Coded | None, time: Times | None, rows: np.ndarray) -> tuple[Coded | None, Times | None]:
    """The keys of the rows that are kept."""
    kept = unit.take(rows) if unit else None
    if unit and kept and time and (lost := len(unit.names) - len(kept.names)):
        table.notes.append(f"That leaves {count(lost, 'unit')} with no rows.")
    return kept, time._replace(codes=time.codes[rows]) if time else None


def _check_unique(table: Table, cell: np.ndarray) -> None:
    size = int(cell.max()) + 1
    seen = np.zeros(size, bool)
    seen[cell] = True
    if seen.sum() == len(cell):
        return
    first = first_rows(cell, size)[cell]
    repeated = first != np.arange(len(cell))
    parts = table.parts
    keys = ", ".join(name for name in (*parts.keys, parts.good) if name)
    missing = "" if len(parts.keys) == 2 else f", or tell them apart with {option('time' if parts.unit else 'unit')}"
    earlier = f"{table.source.place} {table.lines[first[repeated.argmax()]]}"
    table.refuse(repeated, f"duplicate keys ({keys})", f"It repeats {earlier}. Remove or add up the repeats{missing}.")


def _offer(
    table: Table, column: int, price: np.ndarray, sales: np.ndarray, conventions: Conventions
) -> tuple[np.ndarray, np.ndarray]:
    """Prices in levels, NaN where the good is absent, and revenues or shares, 0 there."""
    parts = table.parts
    price_name, sales_name = parts.price_columns[column], parts.sales_columns[column]
    if conventions.log_prices:
        price = _levels(table, price_name, price, option("log_prices"))
    table.refuse(
        price < 0, f"{price_name} is negative", f"Prices must be positive; for logs, give {option('log_prices', True)}."
    )
    table.refuse(sales < 0, f"{sales_name} is negative", "Net returns against sales, or set them to 0.")
    sold, offered = sales > 0, price > 0
    table.refuse(sold & (price == 0), f"{price_name} is 0 despite sales", "Prices must be positive.")
    table.refuse(sold & ~offered, f"{price_name} is blank despite sales", "Fill in the price that was paid.")
    advice = "Write 0 if nothing was sold, or blank the price too if the good was not on offer."
    table.refuse(offered & np.isnan(sales), f"{sales_name} is blank beside a price", advice)
    with np.errstate(over="ignore"):
        spending = np.where(offered, sales * price if parts.quantity or parts.quantities else sales, 0.0)
    table.refuse(spending > 1e300, f"{sales_name} is too large to add up", "Correct the value.", show=sales_name)
    return np.where(offered, price, np.nan), spending


def _levels(table: Table, name: str, logs: np.ndarray, flag: str) -> np.ndarray:
    table.refuse(
        np.abs(logs) > 80, f"{name} is too large for a log", f"If it is in levels, leave out {flag}.", show=name
    )
    return np.exp(logs)


def _expenditure(table: Table, name: str, conventions: Conventions) -> np.ndarray:
    values = numbers(table, name, conventions.decimal)
    table.refuse(np.isnan(values), f"{name} is blank", "Fill in the expenditure, or remove those rows.")
    if conventions.log_expenditure:
        return _levels(table, name, values, option("log_expenditure"))
    table.refuse(
        values < 0,
        f"{name} is negative",
        f"Expenditure must be positive; for logs, give {option('log_expenditure', True)}.",
    )
    return values


def _usable(table: Table, first: np.ndarray, spending: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The budgets that show a choice. The others are counted in the notes."""
    empty, forced = spending == 0, (spending > 0) & (offered == 1)
    for dropped, reason in ((empty, "no spending"), (forced, "only one good available, hence no choice")):
        if dropped.any():
            where = table.where(first[dropped].min())
            table.notes.append(f"Dropped {count(dropped.sum(), 'row')} with {reason} (first: {where}).")
    if (empty | forced).all():
        raise table.error(
            f"no usable rows: {empty.sum():,} have no spending and {forced.sum():,} have only one good available. "
            f"A row needs at least 2 goods with prices. Check the columns named, above all {option('good')}, "
            f"{option('unit')} and {option('time')}."
        )
    return ~(empty | forced)


def _share_scale(table: Table, totals: np.ndarray) -> float:
    """100 if the shares are in percent, else 1. Published estimates use shares as stored, so none is rescaled."""
    scale = 100.0 if abs(np.median(totals) - 100) < 50 else 1.0
    error = np.abs(totals / scale - 1)
    bad = error > SHARE_TOLERANCE + _ROUNDING
    advice = (
        f"There they sum to {totals[bad.argmax()]:.6g}. Name every good in {option('shares')}, "
        f"or use {option('revenues')}."
    )
    table.refuse(bad, f"the shares do not sum to {scale:g}", advice)
    if scale == 100:
        table.notes.append("Read the shares as percentages.")
    if (off := error > _ROUNDING).any():
        table.notes.append(
            f"The shares miss a sum of 1 in {count(off.sum(), 'row')}, by at most {error.max():.2g}; kept as stored."
        )
    return scale
