"""What each line of a table says about one good: its price and what was spent on it; and such lines added up."""

from typing import NamedTuple

import numpy as np

from nds_jax.data.conventions import Conventions
from nds_jax.data.price_index import ratio
from nds_jax.errors import option
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table, count

_ROUNDING = 1e-9  # of the gross amount: a return that cancels its sale leaves this much


class Sales(NamedTuple):
    """Arrays of one length, over lines or over the cells that they add up to."""

    price: np.ndarray  # NaN where there is none
    spending: np.ndarray  # revenue, or a share
    on_sale: np.ndarray  # false where the table marks the good as not available
    quantity: np.ndarray | None = None  # only for lines that are to be added up


def levels(table: Table, name: str, logs: np.ndarray, flag: str) -> np.ndarray:
    advice = f"If it is in levels, leave out {option(flag)}."
    table.refuse(np.abs(logs) > 80, f"{name} is too large for a log", advice, show=name)
    return np.exp(logs)


def _on_sale(table: Table, column: int, conventions: Conventions) -> np.ndarray:
    if not table.parts.available:
        return np.ones(len(table), bool)
    name = table.parts.available[column]
    values = numbers(table, name, conventions.decimal)
    table.refuse(np.isnan(values), f"{name} is blank", "Write 1 if the good was on sale, and 0 if not.")
    return values > 0


def _amount(table: Table, name: str, conventions: Conventions) -> np.ndarray:
    values = numbers(table, name, conventions.decimal)
    if not conventions.adds_up:
        can_add = table.parts.keys and not table.parts.shares
        advice = f"{option('repeats', 'sum')} nets returns against sales." if can_add else "Set it to 0."
        table.refuse(values < 0, f"{name} is negative", advice)
    table.refuse(np.abs(values) > 1e150, f"{name} is too large to add up", "Correct the value.", show=name)
    return values


def _at_unit_values(table: Table, column: int, on_sale: np.ndarray, conventions: Conventions) -> Sales:
    parts = table.parts
    units, takings = (parts.quantities or [str(parts.quantity)])[column], parts.sales_columns[column]
    quantity, revenue = _amount(table, units, conventions), _amount(table, takings, conventions)
    advice = "A price takes both units and takings."
    for name, one, other, beside in ((units, quantity, revenue, takings), (takings, revenue, quantity, units)):
        table.refuse(np.isnan(one) & (np.abs(other) > 0), f"{name} is blank beside {beside}", advice)
        if not conventions.adds_up:
            table.refuse((one == 0) & (other > 0), f"{name} is 0 beside {beside}", advice)
    quantity, revenue = np.nan_to_num(quantity), np.nan_to_num(revenue)
    table.refuse(quantity * revenue < 0, f"{units} and {takings} have opposite signs", "In a return both are negative.")
    return Sales(ratio(np.abs(revenue), np.abs(quantity) * (revenue != 0)), revenue, on_sale, quantity)


def _at_given_prices(
    table: Table, column: int, sales: np.ndarray, on_sale: np.ndarray, conventions: Conventions
) -> Sales:
    parts = table.parts
    name = parts.price_columns[column]
    price = numbers(table, name, conventions.decimal)
    if conventions.log_prices:
        price = levels(table, name, price, "log_prices")
    negative = price < 0
    advice = f"Prices must be positive; for logs, give {option('log_prices', True)}."
    if conventions.adds_up:
        advice += " In a return it is the quantity that is negative."
    table.refuse(negative, f"{name} is negative", advice, droppable=negative.mean() < 0.1)
    table.refuse(price > 1e150, f"{name} is too large to add up", "Correct the value.", show=name)
    price = price * (conventions.price_scale or 1)

    sold_in = parts.choice or parts.sales_columns[column]
    in_units = bool(parts.quantity or parts.quantities or parts.choice)
    sold, priced = np.abs(sales) > 0, price > 0
    if not (conventions.adds_up and in_units):  # among till lines, a gift lowers the mean price
        table.refuse(sold & (price == 0), f"{name} is 0 despite sales", "Prices must be positive.")
    table.refuse(sold & np.isnan(price), f"{name} is blank despite sales", "Fill in the price that was paid.")
    if not conventions.fills_prices:
        advice = (
            f"If nothing was sold, write 0 or give {option('unbought', 'zero')}; if the good was not on offer, blank "
            "the price too."
        )
        table.refuse(priced & on_sale & np.isnan(sales), f"{sold_in} is blank beside a price", advice)
    sales, price = np.nan_to_num(sales), np.where(priced, price, np.nan)
    spending = np.nan_to_num(sales * price) if in_units else sales
    quantity = None if not conventions.adds_up else sales if in_units else np.nan_to_num(sales / price)
    return Sales(price, spending, on_sale, quantity)


def sales_of(
    table: Table,
    column: int,
    conventions: Conventions,
    planned: np.ndarray,
    chosen: np.ndarray | None = None,
    expenditure: np.ndarray | None = None,
) -> Sales:
    """For the good in the wide layout's `column`, or 0 for the long layout. `chosen` stands in for its quantities.

    Lines that are `planned` count as selling nothing.
    """
    parts, on_sale = table.parts, _on_sale(table, column, conventions)
    if parts.price_columns:
        sales = _amount(table, parts.sales_columns[column], conventions) if chosen is None else chosen
        if expenditure is not None:
            sales = np.where(expenditure == 0, 0, sales)  # shares of nothing are often left blank
        found = _at_given_prices(table, column, np.where(planned, 0, sales), on_sale, conventions)
    else:
        found = _at_unit_values(table, column, on_sale, conventions)
    if not table.parts.available:
        return found
    problem = f"{table.parts.available[column]} marks a good as not on sale despite sales"
    table.refuse(~on_sale & (found.spending > 0), problem, "A good that sold at all was available.")
    if not (conventions.fills_prices or conventions.adds_up):
        advice = f"Fill in the price, or take the market's with {option('unbought', 'zero')}."
        table.refuse(on_sale & np.isnan(found.price), "a good is marked as on sale but has no price", advice)
    return found._replace(price=np.where(on_sale, found.price, np.nan))


def added_up(table: Table, lines: Sales, cell: np.ndarray, cells: int) -> Sales:
    """Net of returns, at the ratio of takings to units. `lines` are the table's rows, if wide once for each good."""
    assert lines.quantity is not None

    def total(values: np.ndarray | None) -> np.ndarray:
        return np.bincount(cell, values, cells)

    quantity, revenue = total(lines.quantity), total(lines.spending)
    gross_quantity, gross_revenue = total(np.abs(lines.quantity)), total(np.abs(lines.spending))
    sold = (quantity > _ROUNDING * gross_quantity) & (revenue > _ROUNDING * gross_revenue)
    priced = ~np.isnan(lines.price)
    shelf = ratio(total(np.where(priced, lines.price, 0)), total(priced))
    sizes = total(None)

    def note(text: str, cases: np.ndarray) -> None:
        if cases.any():
            first = table.where(cases[cell].argmax() % len(table))
            table.notes.append(f"{text} in {count(cases.sum(), 'case')} (first: {first}).")

    note("Added up lines with the same keys", sizes > 1)
    note("Netted returns against sales", sold & (total((lines.quantity < 0) | (lines.spending < 0)) > 0))
    excess = (quantity < -_ROUNDING * gross_quantity) | (revenue < -_ROUNDING * gross_revenue)
    note("Counted no sale where returns were larger than sales", excess)
    unpaired = (quantity > _ROUNDING * gross_quantity) != (revenue > _ROUNDING * gross_revenue)
    note("Counted no sale where there were units without takings, or takings without units,", unpaired & ~excess)
    on_sale = (total(lines.on_sale) > 0) | (sizes == 0)
    return Sales(np.where(sold, ratio(revenue, quantity), shelf), np.where(sold, revenue, 0), on_sale)
