"""Lines that can be read but would mislead a fit: totals, wild prices and periods that the table covers in part.

They are left out and counted, unless `bad_rows="keep"`.
"""

import numpy as np

from nds_jax.data.conventions import Conventions
from nds_jax.data.offers import Offers
from nds_jax.data.totals import totals
from nds_jax.errors import option
from nds_jax.io.table import Table

WILD_FACTOR = 5
WILD = f"a price is over {WILD_FACTOR} times from its good's usual one"
_WILD_SPREADS = 10
_MOST_WILD = 0.1  # of the budgets; more are no slips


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


def _partial_periods(offers: Offers, span: str) -> np.ndarray:
    """(N,) the first or last period, if it has room for another date at its edge, as nine in ten others have not."""
    time, has_sales = offers.keys.time, ~offers.is_planned[offers.budget]
    assert time is not None and time.days is not None
    codes, days = time.codes[offers.budget[has_sales]], time.days[has_sales]
    if len(seen := np.unique(codes)) < 2:
        return np.zeros(len(time.codes), bool)
    first, last = np.full(len(time.starts), days.max()), np.full(len(time.starts), days.min())
    np.minimum.at(first, codes, days)
    np.maximum.at(last, codes, days)
    starts = np.datetime64("0000-12-31") + time.starts
    ends = starts + 7 if span == "week" else starts.astype("M8[M]") + (3 if span == "quarter" else 1)
    lengths = (ends.astype("M8[D]") - starts).astype(int)
    late, early = (first - time.starts + 1)[seen], (time.starts + lengths - last)[seen]
    step = min(np.median(np.diff(np.unique(days))), 28)
    is_partial = [
        room[at] > max(np.quantile(np.delete(room, at), 0.9) + step / 8, step)  # months are of uneven length
        for room, at in ((late, 0), (early, -1))
    ]
    return np.isin(time.codes, seen[[0, -1]][is_partial]) & (len(seen) > sum(is_partial))


def check_lines(table: Table, conventions: Conventions) -> None:
    if conventions.bad_rows != "keep" and not conventions.log_expenditure:
        _leave_out(table, totals(table, conventions.decimal), "its sales are the total of other lines")


def check_budgets(offers: Offers, conventions: Conventions) -> None:
    """Planned prices are the user's to choose, however far from the usual ones."""
    if conventions.bad_rows == "keep":
        return
    table, has_sales, span = offers.table, ~offers.is_planned, conventions.period
    if span and span != "day" and conventions.adds_up:
        partial = _partial_periods(offers, span)
        _leave_out(table, partial[offers.budget], f"the table covers only a part of its {span}")
    wild = wild_prices(offers.sales.price, has_sales & ~offers.keys.is_test) & has_sales[:, None]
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
