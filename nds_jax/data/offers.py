"""A table's lines laid out by budget and good: the prices met and the sums spent, as the table records them."""

from typing import Any, NamedTuple

import numpy as np

from nds_jax.data import choices
from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import Keys, check_unique, keys_of
from nds_jax.data.plans import planned_budgets
from nds_jax.data.products import gathered
from nds_jax.data.sales import Sales, added_up, levels, sales_of
from nds_jax.errors import option
from nds_jax.io import limits
from nds_jax.io.columns import names_in
from nds_jax.io.labels import align, labels, loosely, respelled
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table


class Offers(NamedTuple):
    """N budgets of G goods, and the R rows of the table that they are made from."""

    goods: tuple[str, ...]
    sales: Sales  # of arrays (N, G)
    keys: Keys
    position: np.ndarray  # (N,) of each budget's first row among all rows of data
    table: Table
    budget: np.ndarray  # (R,) the budget that each row belongs to
    is_planned: np.ndarray  # (N,) budgets whose sales are still to come
    good: np.ndarray | None = None  # (R,) the good that each row describes, in the long layout
    part: np.ndarray | None = None  # (R,) a row's weight in a mean over its cell, where a cell has several
    expenditure: np.ndarray | None = None  # (N,) if the spending is in shares
    basket: dict[str, Any] | None = None  # the weights of the products, as JSON
    is_guess: np.ndarray | None = None  # (N, G) where a base price stands in for an index that has no weights
    shelf_prices: np.ndarray | None = None  # (R,) where lines of one good at given prices were added up


def _laid_out(lines: Sales, cell: np.ndarray, shape: tuple[int, int]) -> Sales:
    """From lines that each have a cell of their own."""
    grids = np.full(shape, np.nan), np.zeros(shape), np.ones(shape, bool)
    for grid, values in zip(grids, lines, strict=False):
        grid.reshape(-1)[cell] = values
    return Sales(*grids)


def _by_cell(table: Table, lines: Sales, cell: np.ndarray, shape: tuple[int, int], adds_up: bool) -> Sales:
    if not adds_up:
        return _laid_out(lines, cell, shape)
    price, spending, on_sale, _ = added_up(table, lines, cell, shape[0] * shape[1])
    return Sales(price.reshape(shape), spending.reshape(shape), on_sale.reshape(shape))


def long_offers(table: Table, conventions: Conventions) -> Offers:
    """From a table with a row for each good."""
    name, known = str(table.parts.good), conventions.goods(table.parts)
    found = labels(table, name, "Every row needs a good.", ignore_case=True, is_key=True)
    limits.check_goods(table.source.name, len(found.names))
    keys, budget = keys_of(table, conventions)
    found = respelled(table, name, found, loosely(found.names), budget)
    limits.check_goods(table.source.name, max(len(found.names), len(known or ())), len(keys.first))
    if not (conventions.adds_up or table.parts.product):
        check_unique(table, budget.astype(np.int64) * len(found.names) + found.codes)
    is_planned = planned_budgets(table, keys, budget, conventions)
    known_lines, chosen = ~is_planned[budget], np.zeros(len(table)) if table.parts.choice else None
    if chosen is not None and known_lines.any():
        goods_named = found._replace(codes=found.codes[known_lines])
        chosen[known_lines] = choices.marked(table.take(known_lines), goods_named, conventions)
    if chosen is not None and not conventions.adds_up:
        several = (np.bincount(budget, chosen == 1) > 1)[budget]
        table.refuse(several, "several goods are chosen at once", f"For amounts, give {option('quantity')}.")
    lines = sales_of(table, 0, conventions, ~known_lines, chosen)

    goods, good = tuple(found.names.to_pylist()), found.codes
    if known is not None:
        # A good that the model does not know does no harm while it has no price.
        is_priced = np.bincount(good, ~np.isnan(lines.price), len(goods)) > 0
        goods, good = align(table, name, found, known, "good", harmless=~is_priced)
    shape = len(keys.first), len(goods)
    cell, basket, is_guess = budget.astype(np.int64) * len(goods) + good, None, None
    part: np.ndarray | None
    if table.parts.product:
        sales, part, basket, is_guess = gathered(table, lines, cell, goods, keys, conventions)
    else:
        sales = _by_cell(table, lines, cell, shape, conventions.adds_up)
        part = None if lines.quantity is None or not conventions.adds_up else np.abs(lines.quantity)
    shelf = lines.price if conventions.adds_up and table.parts.price and not table.parts.product else None
    return Offers(goods, sales, keys, keys.first, table, budget, is_planned, good, part, None, basket, is_guess, shelf)


def _without_blank_rows(table: Table, conventions: Conventions) -> tuple[Table, np.ndarray]:
    """Also the position of each row that is left."""
    blank = np.ones(len(table), bool)
    for name in (
        *table.parts.prices,
        *table.parts.quantities,
        *table.parts.revenues,
        *table.parts.shares,
        *names_in([table.parts.income]),
    ):
        if blank.any():
            blank &= np.isnan(numbers(table, name, conventions.decimal))
    if blank.all():
        raise table.error("every price and sale is blank. Check the columns named.")
    position = table.order if table.source.is_sheet else table.lines - (table.source.place != "position")
    return table.drop(blank, "with every price and sale blank"), position[~blank]


def _expenditure(table: Table, name: str, conventions: Conventions, planned: np.ndarray) -> np.ndarray:
    values = numbers(table, name, conventions.decimal)
    table.refuse(np.isnan(values) & ~planned, f"{name} is blank", "Fill in the expenditure.")
    if conventions.log_expenditure:
        return levels(table, name, values, "log_expenditure")
    advice = f"Expenditure must be positive; for logs, give {option('log_expenditure', True)}."
    table.refuse(values < 0, f"{name} is negative", advice)
    return values


def wide_offers(table: Table, conventions: Conventions) -> Offers:
    """From a table with a column for each good."""
    parts = table.parts
    size = len(parts.prices or parts.sales_columns)
    limits.check_goods(table.source.name, size, len(table))
    table, position = _without_blank_rows(table, conventions)
    keys, budget = keys_of(table, conventions)
    if not conventions.adds_up:
        check_unique(table, budget)

    is_planned = planned_budgets(table, keys, budget, conventions)
    goods, expenditure, planned = parts.sales_columns, None, is_planned[budget]
    amounts: list[np.ndarray | None] = [None] * size
    if parts.choice:
        chosen = np.full(len(table), -1)
        if not planned.all():
            goods, chosen[~planned] = choices.chosen(table.take(~planned), conventions)
        amounts = [(chosen == good).astype(float) for good in range(size)]
    if parts.expenditure:
        expenditure = _expenditure(table, parts.expenditure, conventions, planned)
    columns = [sales_of(table, good, conventions, planned, amounts[good], expenditure) for good in range(size)]
    lines = Sales._make(None if each[0] is None else np.concatenate(each) for each in zip(*columns, strict=True))
    cell = (budget.astype(np.int64) * size + np.arange(size)[:, None]).ravel()
    sales = _by_cell(table, lines, cell, (len(keys.first), size), conventions.adds_up)
    if conventions.fitted is None and (never := np.isnan(sales.price).all(axis=0)).any():
        raise table.error(f"{(parts.prices or goods)[never.argmax()]} has no price in any row. Leave that good out.")
    return Offers(
        goods=tuple(conventions.goods(parts) or goods),
        sales=sales,
        keys=keys,
        position=position[keys.first],
        table=table,
        budget=budget,
        is_planned=is_planned,
        part=np.ones(len(table)) if conventions.adds_up else None,
        expenditure=None if expenditure is None else expenditure[keys.first],
    )
