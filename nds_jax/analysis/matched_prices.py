"""How each good's price has moved since the first period, in the units that sold it both then and now."""

import warnings

import numpy as np

from nds_jax.analysis.groups import Groups
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, listing


def _link(data: Panel, before: np.ndarray, after: np.ndarray, *, matched: bool) -> np.ndarray:
    """The ratio (G,) of mean prices between two sets of rows, or NaN for a good that cannot be compared."""
    prices = data.prices
    if matched:
        _, first, second = np.intersect1d(data.unit[before], data.unit[after], return_indices=True)
        before, after = before[first], after[second]
        both = data.weight[before, None] * ~np.isnan(prices[before] * prices[after])
        weights = [both, both]
    else:
        weights = [data.weight[rows, None] * ~np.isnan(prices[rows]) for rows in (before, after)]
    with np.errstate(invalid="ignore", divide="ignore"):
        then, now = (
            np.nansum(weight * prices[rows], axis=0) / weight.sum(axis=0)
            for weight, rows in zip(weights, (before, after), strict=True)
        )
    return now / then


def price_relatives(data: Panel, periods: Groups) -> np.ndarray:
    """Each period's prices over the first's, shape (T, G). It is 1 for a good that is absent in either.

    Where no unit links a period to the first, it is linked through the latest period that one does link it to. Where
    there is none, as in repeated surveys, all units' means are compared.
    """
    order = np.argsort(periods.member, kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(periods.member))[:-1])
    on_sale = periods.total(data.available * 1.0) > 0
    relatives, unmatched = np.full(on_sale.shape, np.nan), 0
    relatives[0, on_sale[0]] = 1
    for now in range(1, len(rows)):
        wanted = on_sale[0] & on_sale[now]
        for then in (0, *range(now - 1, 0, -1)):
            if not (open_ := wanted & np.isnan(relatives[now])).any():
                break
            relatives[now, open_] = (relatives[then] * _link(data, rows[then], rows[now], matched=True))[open_]
        if (open_ := wanted & np.isnan(relatives[now])).any():
            relatives[now, open_] = _link(data, rows[0], rows[now], matched=False)[open_]
            unmatched += 1

    _warn(np.array(data.goods), on_sale, unmatched)
    return np.nan_to_num(relatives, nan=1.0)


def _warn(goods: np.ndarray, on_sale: np.ndarray, unmatched: int) -> None:
    caveats = []
    if unmatched:
        caveats.append(f"compares different units in {unmatched:,} periods, where none has an earlier price to match.")
    if (new := ~on_sale[0] & on_sale.any(axis=0)).any():
        caveats.append(
            f"leaves out the gain from new goods, so it is too high once they are on sale: {listing(goods[new])}."
        )
    if (gone := on_sale[0] & ~on_sale.all(axis=0)).any():
        caveats.append(
            f"leaves out the loss from goods that go off sale, so it is too low then: {listing(goods[gone])}."
        )
    for caveat in caveats:
        warnings.warn(f"The cost of living {caveat}", DemandWarning, stacklevel=5)
