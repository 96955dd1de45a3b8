"""Which budgets show a choice between goods, which count only for units, and which are left out."""

import numpy as np

from nds_jax.data.budgets import Budgets
from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import check_split
from nds_jax.errors import listing, option
from nds_jax.io.table import Table, count

_UNLIKELY = 0.002
_IMAGINED_ROWS = 10  # of the average unit's, beside a unit's own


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
            f"A row needs at least 2 goods with prices. If only purchases are recorded, give "
            f"{option('unbought', 'zero')}; for one good, give {option('income')}. Or else check the columns named, "
            f"above all {option('good')}, {option('unit')} and {option('time')}."
        )
    return ~(empty | forced)


def closures(unit: np.ndarray, is_empty: np.ndarray) -> np.ndarray:
    """(N,) the runs of rows with no spending that would be unlikely at the unit's rate of such rows elsewhere."""
    run = np.cumsum((np.diff(unit, prepend=-1) != 0) | (np.diff(is_empty, prepend=False) != 0)) - 1
    length, rows, empty = np.bincount(run)[run], np.bincount(unit)[unit], np.bincount(unit, is_empty)[unit]
    pooled = (is_empty.sum() - length) / np.maximum(len(unit) - length, 1)
    rate = np.clip((empty - length + _IMAGINED_ROWS * pooled) / (rows - length + _IMAGINED_ROWS), 0, 1)
    return is_empty & (rate**length < _UNLIKELY) & (rows > 1)


def with_a_choice(found: Budgets, conventions: Conventions) -> Budgets:
    """Without the budgets that show no choice, the goods that have no price, and the rows of absent goods."""
    table, available = found.table, ~np.isnan(found.prices)
    spends = np.where(found.is_planned, available.any(axis=1), found.expenditure)
    keep = _usable(table, found.keys.first, spends, available.sum(axis=1))
    goods = available[keep].any(axis=0)
    if known := conventions.goods(table.parts):
        goods = (np.arange(len(goods)) < len(known)) | (np.arange(len(goods)) >= found.listed)
    elif found.good is None:
        goods[:] = True
    elif not goods.all():
        unpriced = np.array(found.goods)[~goods]
        table.notes.append(f"Left out {count(len(unpriced), 'good')} with no price in any row: {listing(unpriced)}.")

    kept = _cut(found, keep, goods)._replace(forced=int(np.count_nonzero(spends[~keep])))
    units, left = found.keys.unit, kept.keys.unit
    if units and left and found.keys.time and (lost := len(units.names) - len(left.names)):
        table.notes.append(f"That leaves {count(lost, 'unit')} with no rows.")
    check_split(table, kept.keys, conventions)
    is_idle = ~keep & available[:, goods].any(axis=1)
    if is_idle.any() and found.keys.time:
        unit, train = units.codes if units else np.zeros(len(keep), int), ~found.keys.is_test
        is_closed = closures(unit, spends == 0)
        is_closed[train] = closures(unit[train], spends[train] == 0)
        is_idle &= ~is_closed
    return kept._replace(idle=_cut(found, is_idle, goods) if is_idle.any() else None)


def _cut(found: Budgets, keep: np.ndarray, goods: np.ndarray) -> Budgets:
    rows, keys = keep[found.budget], found.keys.take(keep)
    if found.good is not None:
        # A budget with no price of its own still needs a row for its other columns.
        is_recorded = found.is_recorded & goods
        rows &= is_recorded[found.budget, found.good] | (is_recorded.sum(axis=1) == 0)[found.budget]

    def cut(grid: np.ndarray) -> np.ndarray:
        return grid if keep.all() and goods.all() else grid[np.ix_(keep, goods)]

    return found._replace(
        listed=int(goods[: found.listed].sum()),
        goods=tuple(good for good, is_kept in zip(found.goods, goods, strict=True) if is_kept),
        prices=cut(found.prices),
        shares=cut(found.shares),
        is_recorded=cut(found.is_recorded),
        expenditure=found.expenditure[keep],
        keys=keys,
        is_planned=found.is_planned[keep],
        position=found.position[keep],
        table=found.table.take(rows),
        budget=(np.cumsum(keep, dtype=np.int32) - 1)[found.budget[rows]],
        good=None if found.good is None else (np.cumsum(goods, dtype=np.int32) - 1)[found.good[rows]],
        part=None if found.part is None else found.part[rows],
        markets=found.markets and found.markets.take(keep, keys.is_test),
        stratum=None if found.stratum is None else found.stratum[keep],
    )
