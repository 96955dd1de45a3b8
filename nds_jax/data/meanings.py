"""What a table leaves unsaid, and only its owner knows: what its gaps and zeros mean, and whether it holds logs.

Each function gives the reason to refuse the table, or nothing.
"""

import re

import numpy as np
import pandas as pd

from nds_jax.data import choices
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import listing, option
from nds_jax.io.table import count
from nds_jax.stats.groups import group_totals

_LOG_NAME = re.compile(r"^(ln|log(?![gio])|lpri)|[^a-z](ln|log)($|[^a-z]|pr)", re.IGNORECASE)
_OFTEN, _FEWEST = 0.05, 5  # a fraction of the rows, and a number of them
_SMALL_SALE = 0.25  # of the unit's median


def _is_marked(data: Panel) -> bool:
    return bool(data.layout.columns.available)


def _cases(data: Panel, cells: np.ndarray) -> str:
    row, good = np.argwhere(cells)[0]
    return f'{count(cells.sum(), "case")} (first: {data.describe_row(row)}, "{data.goods[good]}")'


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


def missing_zeros(data: Panel) -> str:
    """A good that is never on sale unbought, and is often absent, was probably recorded only when bought."""
    forced = data.layout.rows_without_choice
    if (data.available.all() and not forced) or _is_marked(data) or data.layout.unbought:
        return ""
    absences, zeros = _unexplained_absences(data), np.sum(data.available & (data.shares == 0), axis=0)
    suspect = (absences >= max(_OFTEN * len(data), _FEWEST)) & (zeros < absences / 10)
    often_forced = forced >= max(_OFTEN * len(data), _FEWEST) and zeros.sum() < forced / 10
    if not suspect.any() and not often_forced:
        return ""
    seen = f"{forced:,} rows have a price for only one good"
    if suspect.any():
        seen = f"There is no price for {listing(np.array(data.goods)[suspect])} in "
        seen += _cases(data, ~data.available & suspect)
    return (
        f"{seen}, and hardly ever a price without a sale. Say what such a gap means. {option('unbought', 'zero')}: "
        f"the good was on sale and not bought, as where only purchases are recorded. {option('unbought', 'absent')}: "
        "it was not on sale."
    )


def stock_outs(data: Panel) -> str:
    """Where demand runs out by itself, small sales are more common than none at all."""
    is_zero, is_said = data.available & (data.shares == 0), _is_marked(data) or data.layout.unbought == "zero"
    if is_said or not has_repeats(data) or not is_zero.any() or choices.are_choices(data.shares):
        return ""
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
        return ""
    columns = data.layout.columns
    sales = columns.quantity or columns.revenue
    sales = sales or ",".join(columns.quantities or columns.revenues or columns.shares or ["COL"])
    return (
        f"Sales of {listing(suspects)} are zero in {_cases(data, is_zero & np.isin(data.goods, suspects))} but are "
        f"seldom small, as if out of stock. Say what a zero means. {option('available', sales)}: the good was not on "
        f"sale; any column that is 0 for a stock-out will do. {option('unbought', 'zero')}: it was on sale and not "
        "bought."
    )


def logs(names: tuple[str, ...], flag: str) -> str:
    """Logs that are all positive pass for levels, and only their names give them away."""
    if not names or not all(map(_LOG_NAME.search, names)):
        return ""
    return (
        f"The name {names[0]} suggests logs. Give {option(flag, True)} if it holds natural logs, or "
        f"{option(flag, False)} if it holds levels."
    )
