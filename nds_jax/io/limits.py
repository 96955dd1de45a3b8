"""The largest input that is read. Each limit is checked before the memory that it guards is taken."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import InputError, option

FILE_BYTES = 3_000_000_000
UNPACKED_BYTES = 3_000_000_000
WHOLE_BYTES = 500_000_000  # of a workbook or an R file, which take far more memory than their size
LINE_CHARACTERS = 1_000_000
ROWS = 25_000_000
GOODS = 2_000
CELLS = 50_000_000
LEVELS = 500
PRODUCTS = 500_000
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
    check(name, goods, GOODS, "goods", f"{cause} To gather products into goods, name it as {option('product')}.")
    advice = f"That is {budgets:,} unit-periods × {goods:,} goods. {cause} Otherwise, use fewer of either."
    check(name, budgets * goods, CELLS, "cells of units × periods × goods", advice)


class Census:
    """`check_goods` for a long table that arrives in batches. It keeps only hashes of the goods and budgets."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._goods = np.zeros(0, np.uint64)
        self._budgets = [np.zeros(0, np.uint64)]

    def add(self, good: Sequence[pa.Array], keys: Sequence[pa.Array]) -> None:
        self._goods = np.union1d(self._goods, pd.unique(_hashes(good)))
        self._budgets.append(pd.unique(_hashes(keys)))
        check_goods(self._name, len(self._goods), len(self._budgets[-1]))

    def finish(self) -> None:
        budgets = np.concatenate(self._budgets)
        self._budgets.clear()
        budgets.sort()
        check_goods(self._name, len(self._goods), 1 + int(np.count_nonzero(budgets[1:] != budgets[:-1])))


def _hashes(columns: Sequence[pa.Array]) -> np.ndarray:
    """A number for each row's values, whatever their letter case and padding."""
    found = np.zeros(1, np.uint64)
    for column in columns:
        encoded = pc.dictionary_encode(column.cast(pa.string()).fill_null(""))
        distinct = pc.utf8_lower(pc.utf8_trim_whitespace(encoded.dictionary)).to_numpy(zero_copy_only=False)
        found = pd.util.hash_array(found) + pd.util.hash_array(distinct, categorize=False)[encoded.indices.to_numpy()]
    return found
