"""Lines that can be read but would mislead a fit: totals, wild prices and periods that the table covers in part.

They are left out and counted, unless `bad_rows="keep"`.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import keys_of
from nds_jax.data.offers import Offers
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.io.columns import names_in
from nds_jax.io.numbers import numbers
from nds_jax.io.table import BadRows, Table, cell_text, count
from nds_jax.stats.groups import group_totals

_ROUNDING = 0.005
_MOST_ROUNDING = 0.02  # in four of five of a total's many rows, each of which may be a small number
_FEWEST_ADDED = 6  # with fewer numbers, one can be the sum of the others by chance
_MOST_COLUMNS = 4
_DRAWS = 2000
_MOST_LEVELS = 3  # of subtotals and totals, which each add up the whole table once
WILD_FACTOR = 5
WILD = f"a price is over {WILD_FACTOR} times from its good's usual one"
_WILD_SPREADS = 10
_MOST_WILD = 0.1  # of the budgets; more are no slips
_PARTIAL = 0.1  # of a period; a holiday at the edge of a month is less
_LONGEST_MONTH = 31
_BESIDE = "another line of the same budget is left out"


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
    if not (names := names_in([parts.expenditure or parts.income]) if parts.shares else parts.amounts[:_MOST_COLUMNS]):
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


class MisfitRows(Exception):
    """Asks for the table to be read again without these lines."""

    def __init__(self, lines: np.ndarray, cause: str) -> None:
        self.lines, self.cause = lines, cause


def _leave_out(table: Table, rows: np.ndarray, cause: str) -> None:
    if rows.any():
        raise MisfitRows(table.lines[rows], cause)


def wild_prices(prices: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """(N, G) both `WILD_FACTOR` times and 10 robust standard deviations from the median of the `usual` rows (N,)."""
    found = np.zeros(prices.shape, bool)
    for good in np.flatnonzero(np.fmax.reduce(prices) > WILD_FACTOR * np.fmin.reduce(prices)):
        logs = np.log(prices[:, good])
        if (known := usual & ~np.isnan(logs)).any():
            away = np.abs(logs - np.median(logs[known]))
            deviation = 1.4826 * np.median(away[known])  # the standard deviation, were the logs normal
            found[:, good] = away > max(np.log(WILD_FACTOR), _WILD_SPREADS * deviation)
    return found


def _cut_short(group: np.ndarray, owner: np.ndarray, into: np.ndarray, length: np.ndarray, step: float) -> np.ndarray:
    """Which lines are in an owner's first or last period, with clearly more room at its edge than others have.

    `group` ascends with an owner's periods. Each line is `into` so many days of a period of `length` days.
    """
    found = np.zeros(len(group), bool)
    lines = pd.DataFrame({"start": into + 1, "end": length - into, "length": length, "owner": owner})
    periods = lines.groupby(group).min()
    for edge, keep in (("start", "first"), ("end", "last")):
        is_inner, room = periods["owner"].duplicated(keep), periods[edge]
        usual = room[is_inner].quantile(0.9)
        if usual <= max(_LONGEST_MONTH if step >= 28 else step, periods["length"].min() / 2):  # lines are not sporadic
            is_short = ~is_inner & (room > min(step, 28)) & (room > usual + _PARTIAL * periods["length"])
            found |= np.isin(group, periods.index[is_short])
    return found


def _partial_periods(offers: Offers, span: str) -> np.ndarray:
    """(R,) the lines of a first or last period that is covered in part: the table's, or a unit's."""
    time, unit, has_sales = offers.keys.time, offers.keys.unit, ~offers.is_planned[offers.budget]
    assert time is not None and time.days is not None
    starts = np.datetime64("0000-12-31") + time.starts.astype("m8[D]")
    months = np.timedelta64(3 if span == "quarter" else 1, "M")
    ends = starts + np.timedelta64(7, "D") if span == "week" else starts.astype("M8[M]") + months
    lengths, found = (ends.astype("M8[D]") - starts).astype(int), np.zeros(len(time.codes), bool)
    # One row for each budget and day is enough.
    budget, days = np.divmod(pd.unique((offers.budget.astype(np.int64) * 10**6 + time.days)[has_sales]), 10**6)
    if len(np.unique(period := time.codes[budget])) > 1:
        measures = days - time.starts[period], lengths[period], float(np.median(np.diff(np.unique(days))))
        found[budget[_cut_short(period, 0 * period, *measures)]] = True
        if unit is not None:
            found[budget[_cut_short(budget, unit.codes[budget], *measures)]] = True
    return found[offers.budget] & (not found.all())


def _wild_lines(offers: Offers) -> np.ndarray:
    """(N, G) where a line that was added up has a wild price of its own."""
    found, table = np.zeros(offers.sales.price.shape, bool), offers.table
    if offers.shelf_prices is not None and offers.good is not None:
        for good, lines in pd.Series(np.arange(len(table))).groupby(offers.good).indices.items():
            usual = ~offers.keys.is_test[offers.budget[lines]]
            found[offers.budget[lines[wild_prices(offers.shelf_prices[lines, None], usual)[:, 0]]], good] = True
    return found


def check_lines(table: Table, conventions: Conventions) -> None:
    if conventions.bad_rows != "keep" and not conventions.log_expenditure:
        _leave_out(table, totals(table, conventions.decimal), "its sales are the total of other lines")


def check_budgets(offers: Offers, conventions: Conventions) -> None:
    """Planned prices are the user's to choose, however far from the usual ones."""
    if conventions.bad_rows == "keep":
        return
    table, has_sales, span = offers.table, ~offers.is_planned, conventions.period
    if span and span != "day" and conventions.adds_up:
        _leave_out(table, _partial_periods(offers, span), f"the table covers only a part of its {span}")
    wild = wild_prices(offers.sales.price, has_sales & ~offers.keys.is_test) | _wild_lines(offers)
    wild &= has_sales[:, None]
    rows = wild.any(axis=1)[offers.budget]
    if conventions.bad_rows == "refuse" or (
        conventions.bad_rows is None and wild.any(axis=1).sum() > max(_MOST_WILD * len(wild), 1)
    ):
        advice = (
            f"Is {offers.goods[wild.sum(axis=0).argmax()]} priced in two units? {option('bad_rows', 'drop')} leaves "
            f"those rows out, and {option('bad_rows', 'keep')} takes their prices as true."
        )
        table.refuse(rows, WILD, advice, droppable=False)
    _leave_out(table, rows, WILD)


def _record(table: Table, causes: dict[str, np.ndarray]) -> pd.DataFrame:
    parts = []
    for cause, rows in causes.items():
        bad = table.take(rows)
        cells = {name: [cell_text(cell) for cell in column.to_pylist()] for name, column in bad.columns.items()}
        columns = [pd.Series(bad.lines, name=table.source.place), pd.Series([cause] * len(bad), name="cause")]
        parts.append(pd.concat([*columns, pd.DataFrame(cells)], axis=1))
    record = pd.concat(parts, ignore_index=True)
    return record.iloc[np.argsort(record.iloc[:, 0].to_numpy())].reset_index(drop=True)


def _budgets(table: Table, conventions: Conventions) -> np.ndarray:
    """Each row's budget. A row whose own keys are bad is in one of its own."""
    found, rows = -1 - np.arange(len(table)), np.ones(len(table), bool)
    while True:
        try:
            found[rows] = keys_of(dataclasses.replace(table.take(rows), notes=[]), conventions)[1]
        except BadRows as refusal:
            rows &= ~np.isin(table.lines, refusal.lines)
        else:
            return found


def without_bad_rows(table: Table, conventions: Conventions, read: Callable[[Table, Conventions], Panel]) -> Panel:
    """Reads again without each misfit and, if bad rows are to be dropped, without the rows of each refusal.

    Those take their whole budgets along, unless they are till lines. A budget that lacked only the bad line would
    pass for one in which that good was not on sale.
    """
    kept, causes = np.ones(len(table), bool), dict[str, np.ndarray]()
    budgets: np.ndarray | None = None  # found at the first refusal
    noun = "row" if table.source.place == "position" else table.source.place

    def leave_out(rows: np.ndarray, cause: str) -> None:
        if (rows := rows & kept).any():
            causes[cause] = causes.get(cause, False) | rows
            kept[rows] = False

    while True:
        notes = [
            f"Left out {count(rows.sum(), noun)}: {cause} (first: {table.where(rows.argmax())})."
            for cause, rows in causes.items()
        ]
        try:
            panel = read(dataclasses.replace(table.take(kept), notes=[*table.notes, *notes]), conventions)
        except MisfitRows as misfits:
            leave_out(np.isin(table.lines, misfits.lines), misfits.cause)
        except BadRows as refusal:
            if conventions.bad_rows != "drop":
                raise
            bad = np.isin(table.lines, refusal.lines)
            leave_out(bad, refusal.cause)
            if table.parts.keys and not conventions.adds_up:
                budgets = _budgets(table, conventions) if budgets is None else budgets
                leave_out(np.isin(budgets, budgets[bad]), _BESIDE)
            if kept.mean() < 0.5:
                raise InputError(
                    f"{refusal.detail} With those, {option('bad_rows', 'drop')} would leave out over half of the table."
                ) from None
        else:
            return dataclasses.replace(panel, dropped=_record(table, causes)) if causes else panel
