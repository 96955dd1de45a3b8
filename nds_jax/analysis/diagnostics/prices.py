"""Checks on the prices themselves."""

import numpy as np

from nds_jax.analysis.diagnostics.check import Check
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.data.splits import has_repeats
from nds_jax.data.within import left_by, within
from nds_jax.errors import in_command, listing
from nds_jax.models.base import Model
from nds_jax.models.classic.identification import UNLIKE_UNITS
from nds_jax.models.classic.laaids import INDICES, LAAIDS

_LEAST_VARIATION = 0.01  # in log price; rounding to the cent can give half of that
_MOST_RIVALS = 40  # with more goods than this, a price need not move apart from all the others
# A wild price is both this many times above or below its good's median, and this many standard deviations off.
_WILD_FACTOR, _WILD_SPREADS = 5, 10


def _own_variation(data: Panel, rows: Rows) -> np.ndarray:
    """Each log price's standard deviation, net of units, covariates, the good's features, and the other prices."""
    context, goods = rows.context, len(data.goods)
    unit = data.unit if has_repeats(data) else 0 * data.unit
    covariates = np.asarray(context.covariates, float)[:, : context.covariates.shape[1] - context.added.spending]
    logs, left = np.nan_to_num(np.log(data.prices)), np.zeros(data.prices.shape)
    available = data.available
    for good in np.flatnonzero(data.weight @ available):
        weight = data.weight * available[:, good]
        columns = within(np.column_stack([logs[:, good], covariates, data.features[:, good]]), weight, unit)
        left[:, good] = np.sqrt(weight / weight.sum()) * left_by(columns[:, 1:], columns[:, :1], weight)[0][:, 0]
    if goods > _MOST_RIVALS:
        return np.linalg.norm(left, axis=0)
    return np.diag(np.linalg.inv(left.T @ left + 1e-14 * np.eye(goods))) ** -0.5


def price_variation(data: Panel, rows: Rows) -> Check:
    """`data` and `rows` are the training rows."""
    spread, goods = _own_variation(data, rows), np.array(data.goods)
    net = "Net of " + "units, " * has_repeats(data) + "controls and other prices"
    if (flat := ~(spread >= _LEAST_VARIATION)).any():
        return Check(
            "price_variation",
            False,
            f"{net}, the price of {listing(goods[flat])} varies by less than {_LEAST_VARIATION:.0%}. "
            "These data cannot tell its elasticities.",
        )
    return Check("price_variation", True, f"{net}, each price still varies by {spread.min():.1%} or more.")


def price_outliers(data: Panel) -> Check:
    distance = np.zeros(data.prices.shape)  # of the wild prices
    for good in np.flatnonzero(np.fmax.reduce(data.prices) > _WILD_FACTOR * np.fmin.reduce(data.prices)):
        logs = np.log(data.prices[:, good])
        away = np.abs(logs - np.nanmedian(logs))
        spread = 1.4826 * np.nanmedian(away)  # the standard deviation, were the logs normal
        distance[:, good] = np.where(away > max(np.log(_WILD_FACTOR), _WILD_SPREADS * spread), away, 0)
    wild = (distance > 0) & (data.weight > 0)[:, None]
    if not wild.any():
        return Check("price_outliers", True, "No price is wildly far from its good's usual price.")
    cells = np.argwhere(wild)
    cells = cells[np.argsort(-distance[wild], kind="stable")]
    named = [
        f"{data.prices[row, good]:g} for {data.goods[good]} at {data.describe_row(row)}" for row, good in cells[:3]
    ]
    more = f"; and {len(cells) - 3:,} more" if len(cells) > 3 else ""
    return Check(
        "price_outliers",
        False,
        f"Some prices are over {_WILD_FACTOR} times from their good's usual price: {'; '.join(named)}{more}. "
        "A few such prices can set an elasticity. If they are codes or slips, correct them or remove those rows.",
    )


def price_index(model: Model, data: Panel) -> Check | None:
    """Only for an index whose weights move and whose prices are not relative to a base (Moschini, 1995)."""
    if not isinstance(model, LAAIDS) or INDICES[model.index].relative or not INDICES[model.index].moving:
        return None
    usual = np.exp(np.log(data.prices).mean(axis=0))
    if (ratio := usual.max() / usual.min()) <= UNLIKE_UNITS:
        return Check("price_index", True, "The goods' prices are alike in size, as the Stone index needs.")
    other = "--option=index=laspeyres" if in_command() else '`LAAIDS(index="laspeyres")`'
    return Check(
        "price_index",
        False,
        f"The Stone index depends on the goods' units, and {data.goods[usual.argmax()]} costs {ratio:,.0f} times as "
        f"much a unit as {data.goods[usual.argmin()]}. The Laspeyres index does not: use "
        f"{other}.",
    )
