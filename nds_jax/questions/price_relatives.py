"""How each good's price has moved since the first period, free of changes in which units sell it."""

import warnings

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, listing
from nds_jax.questions.groups import Groups


def _mean(values: np.ndarray, weight: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each good, over the rows that `counted` (N, G) marks; NaN where there are none."""
    weight = weight[:, None] * counted
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sum(weight * np.where(counted, values, 0), axis=0) / weight.sum(axis=0)


def price_relatives(data: Panel, periods: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Each period's prices over the first's (T, G), 1 for a good absent in either; and (T,) whether it has other goods.

    Each unit's price is set against its own base: its first price, deflated by the index of that time. So a unit
    moves the index only by changing its prices. Where no unit has a base, as in repeated surveys, means are compared.
    """
    order, available = np.argsort(periods.member, kind="stable"), data.available
    by_period = np.split(order, np.cumsum(np.bincount(periods.member))[:-1])
    first = _mean(data.prices[by_period[0]], data.weight[by_period[0]], available[by_period[0]])
    bases, relatives, unmatched = np.full((data.unit.max() + 1, len(data.goods)), np.nan), [], -1
    for rows in by_period:
        prices, weight, base = data.prices[rows], data.weight[rows], bases[data.unit[rows]]
        both = ~np.isnan(prices * base)
        matched = _mean(prices, weight, both) / _mean(base, weight, both)
        relative = np.where(np.isnan(matched), _mean(prices, weight, available[rows]) / first, matched)
        unmatched += bool(np.any(np.isnan(matched) & ~np.isnan(relative)))
        bases[data.unit[rows]] = np.where(np.isnan(base), prices / relative, base)
        relatives.append(relative)

    if unmatched > 0:
        message = f"compares different units in {unmatched:,} periods, where none has an earlier price to match."
        warnings.warn(f"The cost of living {message}", DemandWarning, stacklevel=4)
    on_sale = periods.total(available * 1.0) > 0
    if (differs := on_sale != on_sale[0]).any():
        warnings.warn(
            f"The true cost of living is withheld in {differs.any(axis=1).sum():,} periods, since it would need the "
            f"worth of goods that enter or leave: {listing(np.array(data.goods)[differs.any(axis=0)])}. The other "
            "indices are of the goods on sale in both periods.",
            DemandWarning,
            stacklevel=4,
        )
    return np.nan_to_num(relatives, nan=1.0), differs.any(axis=1)
