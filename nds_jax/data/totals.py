"""Rows that only add up other rows. They are known by their sums, whatever they are called."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.data.within import group_totals
from nds_jax.errors import option
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table, cell_text

_ROUNDING = 0.005
_MOST_ROUNDING = 0.02  # in four of five of a total's many rows, each of which may be a small number
_FEWEST_ADDED = 6  # with fewer numbers, one can be the sum of the others by chance
_MOST_COLUMNS = 4
_DRAWS = 2000
_MOST_LEVELS = 3  # of subtotals and totals, which each add up the whole table once


def _errors(claimed: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The largest relative one in each line (..., K). A total may leave some columns empty, but not all."""
    errors = np.abs(claimed - sums) / np.maximum(np.abs(sums), 1e-100) * (claimed != 0)
    return np.where(claimed.any(axis=-1), errors.max(axis=-1), np.inf)


def _adds_up_the_rest(rows: np.ndarray, sales: np.ndarray, label: np.ndarray, keys: list[np.ndarray]) -> bool:
    """Whether the masked rows, which share a `label`, hold the sums of the other rows that have the same keys."""
    group = np.zeros(len(rows), np.int64)
    for key in keys:
        if (np.bincount(key, ~rows) > 0)[key[rows]].mean() > 0.5:
            group = pd.factorize(group * (key.max() + 1) + key)[0]
    own, rest = (group_totals(sales * each[:, None], group) for each in (rows, ~rows))
    has_total = np.count_nonzero(own, axis=1) > 0
    errors, added = _errors(own, rest)[has_total], ~rows & sales.any(axis=1) & has_total[group]
    if np.median(errors) > _ROUNDING * (1 + (len(errors) > _FEWEST_ADDED)) or np.mean(errors <= _MOST_ROUNDING) < 0.8:
        return False
    if np.count_nonzero(sales[added]) < _FEWEST_ADDED or len(np.unique(label[added])) < 2:
        return False
    # In fixed proportions, as with a constant half of the budget, one good can be the sum of the others too.
    parts = pd.Series(sales[added].sum(axis=1) / np.maximum(rest.sum(axis=1), 1e-100)[group[added]])
    departures = (parts - parts.groupby(label[added]).transform("median")).abs()
    return len(errors) == 1 or bool(departures.median() > 1e-9)


def _grand_total(table: Table, sales: np.ndarray) -> np.ndarray:
    """(R,) the largest row, if it adds up all the others or those above it; with any average just below it."""
    row, places = int(sales.sum(axis=1).argmax()), np.arange(len(sales))
    for added in (places != row, places < row):
        is_enough = np.count_nonzero(sales[added]) >= _FEWEST_ADDED and added.mean() > 0.7
        if is_enough and _errors(sales[row], added @ sales) <= _ROUNDING:
            is_average = ~added & (_errors(sales, added @ sales / added.sum()) <= _MOST_ROUNDING)
            return (places == row) | is_average
    is_larger = (sales[row] > 0.95 * (sales.sum(axis=0) - sales[row])).all()
    if is_larger and not table.parts.good and row == len(sales) - 1 > _FEWEST_ADDED:
        advice = f"Remove it if it is a total, or give {option('bad_rows', 'keep')} if it is not."
        table.refuse(places == row, "the last row sold about as much as all the others, or more,", advice)
    return places < 0


def _is_dominated(draws: Iterable[object]) -> bool:
    return max(Counter(map(str, draws)).values()) > _DRAWS / (_MOST_LEVELS + 3)


def totals(table: Table, decimal: str | None) -> np.ndarray:
    """(R,) the rows of one line, good, unit or period whose sales are the sum of the others', if there is one."""
    parts = table.parts
    if not (names := [str(parts.expenditure)] if parts.shares else parts.amounts[:_MOST_COLUMNS]):
        return np.zeros(len(table), bool)
    sales = np.nan_to_num(np.column_stack([numbers(table, name, decimal) for name in names]))
    # A total holds a large part of all the sales, so its rows or its label recur among rows drawn by their sales.
    running, found = np.cumsum(np.abs(sales).sum(axis=1)), np.zeros(len(table), bool)
    drawn = np.searchsorted(running, np.random.default_rng(0).random(_DRAWS) * running[-1])
    if _is_dominated(drawn) and (found := _grand_total(table, sales)).any():
        return found
    pieces = table.pieces_of(parts.good, parts.product, parts.unit, parts.time)
    columns = [table.columns[name] for name in pieces if not pa.types.is_nested(table.columns[name].type)]
    if not any(_is_dominated(column.take(drawn).to_pylist()) for column in columns):
        return found
    encoded = [pc.dictionary_encode(column.combine_chunks(), null_encoding="encode") for column in columns]
    keys, whole = [each.indices.fill_null(0).to_numpy() for each in encoded], sales.sum(axis=0)
    for column, key in zip(encoded, keys, strict=True):
        sums = np.column_stack([np.bincount(key, each) for each in sales.T])
        label = int(sums.sum(axis=1).argmax())
        if cell_text(column.dictionary[label].as_py()).strip():
            is_large = len(sums) > 2 and (sums[label] > np.abs(whole) / (_MOST_LEVELS + 1)).any()
            is_total = is_large and _adds_up_the_rest(
                key == label, sales, key, [each for each in keys if each is not key]
            )
        else:
            levels = np.arange(1, _MOST_LEVELS + 1)[:, None]
            is_total = _errors(sums[label], levels * (whole - sums[label])).min() <= _ROUNDING
        if is_total:
            return key == label
    return found
