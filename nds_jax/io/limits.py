"""The largest input that is read. Each limit is checked before the memory that it guards is taken."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import InputError, option

FILE_BYTES = 3_000_000_000
UNPACKED_BYTES = 3_000_000_000
WORKBOOK_BYTES = 500_000_000
LINE_CHARACTERS = 1_000_000
ROWS = 25_000_000
GOODS = 2_000
CELLS = 50_000_000
LEVELS = 500
DATES = 100_000

_SMALLER = "Keep only the columns and periods that you need."


def check(name: str, size: int, limit: int, what: str, advice: str = _SMALLER) -> None:
    """Refuse a size past its limit. Counting may have stopped early, so the size is a lower bound."""
    if size > limit:
        raise InputError(f"{name}: past the limit of {limit:,} {what} (it has at least {size:,}). {advice}")


def check_unpacked(name: str, size: int) -> None:
    check(name, size, UNPACKED_BYTES, "bytes of unpacked size")


def check_goods(name: str, goods: int, budgets: int = 0) -> None:
    """Refuse too many goods, or a grid of budgets by goods that is too large."""
    cause = f"The usual cause is an id column given as {option('good')}."
    check(name, goods, GOODS, "goods", f"{cause} Otherwise, group the goods.")
    advice = f"That is {budgets:,} unit-periods × {goods:,} goods. {cause} Otherwise, use fewer of either."
    check(name, budgets * goods, CELLS, "cells of units × periods × goods", advice)


class Census:
    """`check_goods` for a long table that arrives in batches. It keeps only hashes of the goods and budgets."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._goods = np.zeros(0, np.uint64)
        self._budgets = [np.zeros(0, np.uint64)]

    def add(self, good: pa.Array, *keys: pa.Array) -> None:
        self._goods = np.union1d(self._goods, pd.unique(_hashes(good)))
        budget = np.zeros(len(good), np.uint64)
        for key in keys:
            budget = pd.util.hash_array(budget) + _hashes(key)
        self._budgets.append(pd.unique(budget))
        check_goods(self._name, len(self._goods), len(self._budgets[-1]))

    def finish(self) -> None:
        budgets = np.concatenate(self._budgets)
        self._budgets.clear()
        budgets.sort()
        check_goods(self._name, len(self._goods), 1 + int(np.count_nonzero(budgets[1:] != budgets[:-1])))


def _hashes(column: pa.Array) -> np.ndarray:
    encoded = pc.dictionary_encode(column.cast(pa.string()).fill_null(""))
    distinct = pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary)).to_numpy(zero_copy_only=False)
    return pd.util.hash_array(distinct, categorize=False)[encoded.indices.to_numpy()]
