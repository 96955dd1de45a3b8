"""Budgets that have prices and no sales yet. Only a table for a fitted model may hold them."""

import dataclasses

import numpy as np
import pyarrow as pa

from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import Keys
from nds_jax.errors import in_command, listing, option
from nds_jax.io.columns import Columns
from nds_jax.io.numbers import holds_words, numbers
from nds_jax.io.table import Table, count


def outcome_columns(parts: Columns) -> list[str]:
    """Those that a table of plans may lack."""
    names = *parts.shares, *parts.quantities, *parts.revenues, parts.quantity, parts.revenue, parts.choice
    return [name for name in (*names, parts.expenditure) if name]


def with_blank_outcomes(table: Table) -> Table:
    """With a blank column for each one of sales that the table lacks. It must lack all or none."""
    names = outcome_columns(table.parts)
    if not (missing := [name for name in names if name not in table]):
        return table
    if present := [name for name in names if name in table and name != table.parts.expenditure]:
        raise table.error(
            f"there is no column {listing(missing)}, though there is {listing(present)}. Give all the columns of "
            "sales or, for a forecast, none."
        )
    if not table.parts.price_columns:
        raise table.error(
            f"there is no column {listing(missing)}, from which the model's prices were worked out. For a forecast, "
            f"name the planned prices with {option('price' if table.parts.good else 'prices')}"
            f"{'' if in_command() else ' in `fit.read`'}."
        )
    table.notes.append(f"There is no column {listing(missing)}.")
    blank = pa.chunked_array([np.full(len(table), np.nan)])
    return dataclasses.replace(table, columns=table.columns | dict.fromkeys(missing, blank))


def _is_blank(table: Table, name: str, decimal: str | None) -> np.ndarray:
    if name == table.parts.choice and holds_words(table, name):
        return np.array([not str(cell or "").strip() for cell in table.columns[name].to_pylist()])
    return np.isnan(numbers(table, name, decimal))


def planned_budgets(table: Table, keys: Keys, budget: np.ndarray, conventions: Conventions) -> np.ndarray:
    """(N,) whether a budget has a price, and is later than all the table's sales. An earlier blank is a fault."""
    parts, none = table.parts, np.zeros(len(keys.first), bool)
    if conventions.fitted is None or not parts.price_columns:
        return none
    is_blank = np.ones(len(table), bool)
    for name in outcome_columns(parts):
        if name != parts.expenditure and is_blank.any():
            is_blank &= _is_blank(table, name, conventions.decimal)
    if not is_blank.any() or not (is_blank.all() or conventions.fitted.allows_plans):
        return none
    period = keys.time.periods[keys.time.codes] if keys.time else np.zeros(len(none), int)
    is_priced = np.any([~np.isnan(numbers(table, name, conventions.decimal)) for name in parts.price_columns], axis=0)
    is_planned = (period > period[budget[~is_blank]].max(initial=period.min() - 1)) & (
        np.bincount(budget, is_priced) > 0
    )
    if is_planned.any():
        first = table.where(is_planned[budget].argmax())
        table.notes.append(f"Sales are forecast for {count(is_planned.sum(), 'row')} with none (first: {first}).")
    return is_planned
