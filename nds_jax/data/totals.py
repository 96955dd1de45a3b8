"""Rows that only add up other rows. They are known by their sums, whatever they are called."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.data.within import group_totals
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table, cell_text

_ROUNDING = 0.005
_FEWEST_ADDED = 6  # with fewer numbers, one can be the sum of the others by chance
_MOST_COLUMNS = 4
_MOST_LEVELS = 3  # of subtotals and totals, which each add up the whole table once


def _are_sums(claimed: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """For lines (N, K). A total may leave some columns empty."""
    agrees = (np.abs(claimed - sums) <= _ROUNDING * np.abs(sums)) | (claimed == 0)
    return agrees.all(axis=1) & claimed.any(axis=1)


def _adds_up_the_rest(rows: np.ndarray, sales: np.ndarray, label: np.ndarray, keys: list[np.ndarray]) -> bool:
    """Whether the masked rows, which share a `label`, hold the sums of the other rows that have the same keys."""
    group = np.zeros(len(rows), np.int64)
    for key in keys:
        if np.isin(key[rows], key[~rows]).all():
            group = pd.factorize(group * (key.max() + 1) + key)[0]
    own, rest = (group_totals(sales * each[:, None], group) for each in (rows, ~rows))
    added = ~rows & sales.any(axis=1)
    if np.count_nonzero(sales[added]) < _FEWEST_ADDED or len(np.unique(label[added])) < 2:
        return False
    # A good with a constant half of the budget is the sum of the others too.
    parts = pd.Series(sales[added].sum(axis=1) / np.maximum(rest.sum(axis=1), 1e-300)[group[added]])
    is_constant = group.any() and not parts.groupby(label[added]).std().max() > 1e-9
    return bool(_are_sums(own, rest)[own.any(axis=1)].all()) and not is_constant


def totals(table: Table, decimal: str | None) -> np.ndarray:
    """(R,) the rows of one good, unit, period or line whose sales are the sum of the others', if there is one."""
    parts, none = table.parts, np.zeros(len(table), bool)
    if not (names := [str(parts.expenditure)] if parts.shares else parts.amounts[:_MOST_COLUMNS]):
        return none
    sales = np.nan_to_num(np.column_stack([numbers(table, name, decimal) for name in names]))
    whole, pieces = sales.sum(axis=0), table.pieces_of(parts.good, parts.product, parts.unit, parts.time)
    columns = [table.columns[name].combine_chunks() for name in pieces]
    encoded = [
        pc.dictionary_encode(each, null_encoding="encode") for each in columns if not pa.types.is_nested(each.type)
    ]
    keys = [each.indices.fill_null(0).to_numpy() for each in encoded]

    if (halves := np.flatnonzero(np.abs(sales.sum(axis=1)) > np.abs(whole[whole != 0]).min(initial=np.inf) / 3)).size:
        for row in halves[_are_sums(sales[halves], whole - sales[halves])]:
            if _adds_up_the_rest(rows := np.arange(len(table)) == row, sales, np.arange(len(table)), []):
                return rows
    for column, key in zip(encoded, keys, strict=True):
        sums = np.column_stack([np.bincount(key, each) for each in sales.T])
        for levels in range(1, _MOST_LEVELS + 1):
            for label in np.flatnonzero(_are_sums(sums, levels * (whole - sums))):
                is_blank = not cell_text(column.dictionary[int(label)].as_py()).strip()
                others = [other for other in keys if other is not key]
                if is_blank or (levels == 1 and _adds_up_the_rest(key == label, sales, key, others)):
                    return key == label
    return none
