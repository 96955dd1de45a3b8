"""Lines that can be read but would mislead a fit: totals, wild prices and periods that the table covers in part.

They are left out and counted, unless `bad_rows="keep"`.
"""

import numpy as np
import pandas as pd

from nds_jax.data.conventions import Conventions
from nds_jax.data.offers import Offers
from nds_jax.data.totals import totals
from nds_jax.errors import option
from nds_jax.io.table import Table

WILD_FACTOR = 5
WILD = f"a price is over {WILD_FACTOR} times from its good's usual one"
_WILD_SPREADS = 10
_MOST_WILD = 0.1  # of the budgets; more are no slips
_PARTIAL = 0.1  # of a period; a holiday at the edge of a month is less
_LONGEST_MONTH = 31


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
            spread = 1.4826 * np.median(away[known])  # the standard deviation, were the logs normal
            found[:, good] = away > max(np.log(WILD_FACTOR), _WILD_SPREADS * spread)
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
    # One line for each budget and day is enough.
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
