"""A short account of a panel, to read before fitting."""

import numpy as np

from nds_jax.data.instruments import spending_instrument_name
from nds_jax.data.panel import Panel
from nds_jax.errors import listing
from nds_jax.io.table import count

_MOST_NAMED = 40


def account(panel: Panel) -> list[str]:
    """Sentences on the goods, units, periods, gaps, zeros, absent goods and held-out rows, then the panel's notes."""
    source = f" from {panel.layout.source}" if panel.layout.source else ""
    lines = [f"Read {count(len(panel), 'row')}{source}, with {len(panel.goods):,} goods: {listing(panel.goods)}."]
    lines += _prices(panel)
    if panel.units:
        lines.append(f"{count(len(np.unique(panel.unit)), 'unit')} ({panel.keys.columns[0]}).")
    if panel.period is not None and len(panel):
        lines += _time(panel, panel.period)
    lines += _zeros(panel)
    context = {"Features": panel.feature_names, "Covariates": panel.covariate_names}
    context["Instruments"] = ("prices in other units",) if panel.layout.hausman else panel.instrument_names
    if panel.expenditure_instrument is not None:
        context["Instrument for expenditure"] = (spending_instrument_name(panel),)
    lines += [f"{kind}: {listing(names)}." for kind, names in context.items() if names]
    if panel.is_test.any():
        start = ""
        if panel.period is not None and panel.period[panel.is_test].min() > panel.period[~panel.is_test].max(
            initial=-(2**62)
        ):
            first = np.flatnonzero(panel.is_test)[panel.period[panel.is_test].argmin()]
            start = f", from {panel.keys.columns[-1]} {panel.keys.iloc[first, -1]} on"
        lines.append(
            f"Held out {count(panel.is_test.sum(), 'row')}{start}; {(~panel.is_test).sum():,} left for training."
        )
    return lines + list(panel.notes)


def _prices(panel: Panel) -> list[str]:
    """Which column each good's price came from, and its range, which shows a wrong column or a code for missing."""
    columns = panel.layout.columns
    sources = [*columns.prices, columns.other_price or "a constant"] if columns.income else columns.prices
    lines = []
    if len(sources) == len(panel.goods):
        pairs = (f"{price} for {good}" for price, good in zip(sources, panel.goods, strict=True))
        lines.append(f"Prices: {listing(pairs, _MOST_NAMED)}.")
    if len(panel):
        bounds = zip(panel.goods, np.fmin.reduce(panel.prices), np.fmax.reduce(panel.prices), strict=True)
        ranges = (f"{good} {low:.4g} to {high:.4g}" for good, low, high in bounds if low > 0)
        lines.append(f"Price ranges: {listing(ranges, _MOST_NAMED)}.")
    return lines


def _time(panel: Panel, period: np.ndarray) -> list[str]:
    distinct, labels = np.unique(period), panel.keys.iloc[:, -1]
    span = f"{labels.iloc[period.argmin()]} to {labels.iloc[period.argmax()]}"
    lines = [f"{count(len(distinct), 'period')} ({labels.name} {span})."]
    if len(distinct) > 1:
        steps, frequency = np.unique(np.diff(distinct), return_counts=True)
        gap = (np.diff(period) > steps[frequency.argmax()]) & (np.diff(panel.unit) == 0)
        if gap.any():
            within = f" in {count(len(np.unique(panel.unit[1:][gap])), 'unit')}" if panel.units else ""
            lines.append(
                f"{count(gap.sum(), 'gap')} in time{within} (first: after {panel.describe_row(gap.argmax())})."
            )
        else:
            lines.append("No gaps in time.")
    return lines


def _zeros(panel: Panel) -> list[str]:
    available, goods = panel.available, np.array(panel.goods)
    lines = []
    for cells, what in ((available & (panel.shares == 0), "a zero share"), (~available, "an absent good")):
        if cells.any():
            lines.append(f"{count(cells.any(axis=1).sum(), 'row')} with {what} ({listing(goods[cells.any(axis=0)])}).")
    if (unsold := ~panel.shares[~panel.is_test].any(axis=0)).any():
        lines.append(f"Never bought{' in the training rows' if panel.is_test.any() else ''}: {listing(goods[unsold])}.")
    return lines or ["No zero shares and no absent goods."]
