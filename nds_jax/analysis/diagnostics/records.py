"""Checks that the table's gaps and zeros mean what they were taken to mean."""

import numpy as np
import pandas as pd

from nds_jax.analysis.diagnostics.check import Check
from nds_jax.data import choices
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.data.within import group_totals
from nds_jax.errors import listing, option

_OFTEN, _FEWEST = 0.05, 5  # a part of the rows, and a number of them
_SMALL_SALE = 0.25  # of the unit's median


def _is_marked(data: Panel) -> bool:
    """Whether the user has said what a gap means."""
    return bool(data.layout.get("unbought") or data.layout.get("columns", {}).get("available"))


def _unexplained_absences(data: Panel) -> np.ndarray:
    """(G,) how often a good leaves a unit and comes back or, in a survey, is absent beside rows that have it."""
    available = data.available
    if has_repeats(data):
        later = pd.DataFrame(available[::-1]).groupby(data.unit[::-1]).cummax().to_numpy()[::-1]
        return np.sum(available[:-1] & ~available[1:] & later[1:] & (np.diff(data.unit) == 0)[:, None], axis=0)
    keys = [key for key in (data.cluster, data.period) if key is not None and len(np.unique(key)) < len(key) / 3]
    keys = keys or [np.zeros(len(data))]
    group = np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
    return np.sum(~available & (group_totals(available.astype(float), group) > 0)[group], axis=0)


def missing_zeros(data: Panel) -> Check | None:
    """A good that is never on sale unbought, and is often absent, was probably recorded only when bought."""
    forced = data.layout.get("rows_without_choice", 0)
    if (data.available.all() and not forced) or _is_marked(data):
        return None
    absences, zeros = _unexplained_absences(data), np.sum(data.available & (data.shares == 0), axis=0)
    suspect = (absences >= max(_OFTEN * len(data), _FEWEST)) & (zeros < absences / 10)
    often_forced = forced >= max(_OFTEN * len(data), _FEWEST) and zeros.sum() < forced / 10
    if not suspect.any() and not often_forced:
        return Check("missing_zeros", True, "No good comes and goes as it would if only purchases were recorded.")
    goods = listing(np.array(data.goods)[suspect]) or f"{forced:,} rows were dropped for having only one"
    return Check(
        "missing_zeros",
        False,
        f"Goods come and go, and are hardly ever on sale without being bought: {goods}. "
        f"If only purchases were recorded, the elasticities are far too small: give {option('unbought', 'zero')}. "
        f"If the goods were not on sale, say so with {option('unbought', 'absent')}.",
    )


def stock_outs(data: Panel) -> Check | None:
    """Where demand runs out by itself, small sales are more common than none at all."""
    is_zero = data.available & (data.shares == 0)
    if not has_repeats(data) or not is_zero.any() or _is_marked(data) or choices.are_choices(data.shares):
        return None
    zeros, suspects = is_zero.sum(axis=0), []
    for good in np.flatnonzero((zeros >= max(0.01 * len(data), _FEWEST)) & (zeros < data.available.sum(axis=0) / 3)):
        sold = data.shares[:, good] > 0
        quantity = pd.Series((data.shares[:, good] * data.expenditure / data.prices[:, good])[sold])
        by_unit = quantity.groupby(data.unit[sold])
        # Packs that are bought one or two at a time have nothing between them and zero.
        is_divisible = np.log(quantity).round(2).groupby(data.unit[sold]).nunique().sum() > len(quantity) / 3
        if is_divisible and np.sum(quantity < _SMALL_SALE * by_unit.transform("median")) < zeros[good] / 3:
            suspects.append(data.goods[good])
    if not suspects:
        return Check("stock_outs", True, "No good's sales fall to zero as if it had run out.")
    return Check(
        "stock_outs",
        False,
        f"Sales of {listing(suspects)} often fall to zero but are seldom small, as if out of stock, which would make "
        f"demand look less elastic. Mark stock-outs with {option('available')}; the column of sales marks every zero "
        "as one.",
    )


def single_choice(data: Panel) -> Check | None:
    single = choices.single_purchases(data.shares).mean()
    if single < 0.5:
        return None
    start = f"{single:.0%} of rows hold a single purchase"
    if np.ptp(data.expenditure) == 0:
        return Check(
            "single_choice",
            True,
            f"{start}. Every row has the same budget, so that it cannot give the choice away. Shares are chances of "
            "being chosen, whose own-price elasticities are those reported plus 1. Expenditure elasticities mean "
            "nothing.",
        )
    if not choices.follows_price(data.prices, data.shares, data.expenditure):
        return Check("single_choice", True, f"{start}, but the budget does not follow its price, and was kept.")
    return Check(
        "single_choice",
        False,
        f"{start}, and their budget follows its price, which gives the choice away and flatters the fit. Add up each "
        f"unit's purchases over longer periods with {option('repeats', 'sum')}, or give {option('income')}.",
    )
