"""Checks that each good's price and sales can show an elasticity."""

import dataclasses

import numpy as np
import scipy.sparse.csgraph

from nds_jax.batch.rows import Rows
from nds_jax.data import misfits
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import in_command, listing, option
from nds_jax.estimators.check import Check
from nds_jax.io.table import count
from nds_jax.models.base import Model
from nds_jax.models.classic.identification import UNLIKE_UNITS
from nds_jax.models.classic.laaids import INDICES, LAAIDS
from nds_jax.stats.least_squares import least_squares, residualise

_LEAST_VARIATION = 0.01  # in log price; rounding to the cent can give half of that
_MOST_CROSS_PRICES = 40  # with more goods than this, a price is set against each other one, and not against all at once
_MOST_PAIRED = 4000  # rows, evenly spaced
_FEWEST_ROWS = 10  # with a sale of the good; and beyond one for each unit and control
_FEWEST_PERIODS = 5  # with a sale of the good
_INFLATION = 0.1  # in logs, between the first fifth of the rows and the last
_SELDOM = 0.25
_REAL_SHARE = 0.05


def _net_logs(data: Panel, rows: Rows) -> tuple[np.ndarray, list[np.ndarray]]:
    """Log prices (N, G) and each good's features (N, F), net of units and covariates; 0 where the good is absent."""
    context, available = rows.context, data.available
    unit = data.unit if has_repeats(data) else 0 * data.unit
    covariates = np.asarray(context.covariates, float)[:, : context.covariates.shape[1] - context.added.spending]
    logs, features = np.nan_to_num(np.log(data.prices)), []
    for good in range(len(data.goods)):
        own, weight = np.column_stack([logs[:, good], data.features[:, good]]), data.weight * available[:, good]
        net = residualise(own, covariates, weight + 1e-300, effects=[unit]) * available[:, [good]]
        logs[:, good] = net[:, 0]
        features.append(net[:, 1:].astype(np.float32))
    return logs, features


def _gaps(logs: np.ndarray, available: np.ndarray) -> np.ndarray:
    """(G, G) the standard deviation of the difference of two columns; infinite unless they are mostly seen together."""
    logs, seen = (each[:: -(-len(logs) // _MOST_PAIRED)] for each in (logs * available, available.astype(float)))
    both, sums, squares = seen.T @ seen, logs.T @ seen, (logs**2).T @ seen
    rows = np.maximum(both, 1)
    variance = (squares + squares.T - 2 * logs.T @ logs) / rows - ((sums - sums.T) / rows) ** 2
    is_together = both > 0.9 * np.maximum.outer(np.diag(both), np.diag(both))
    return np.where(is_together, np.sqrt(np.maximum(variance, 0)), np.inf)


def own_variation(data: Panel, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each good's price line (G,), and the standard deviation of its log price net of all outside that line.

    A line is a set of goods whose prices keep their ratios. Most goods are lines of their own.
    """
    (logs, features), available = _net_logs(data, rows), data.available
    weights = data.weight[:, None] * available
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    moves = np.sqrt(np.sum(weights * logs**2, axis=0))
    gaps = np.minimum(_gaps(logs, available), _gaps(np.nan_to_num(np.log(data.prices)), available))
    is_tied = (gaps < _LEAST_VARIATION) & (gaps < np.minimum.outer(moves, moves) / 2)
    lines, spreads = scipy.sparse.csgraph.connected_components(is_tied, directed=False)[1], np.zeros(len(moves))
    for good in np.flatnonzero(moves):
        others = logs[:, (lines != lines[good]) & (len(lines) <= _MOST_CROSS_PRICES)]
        left = least_squares(logs[:, good], np.hstack([features[good], others]), weights[:, good]).residuals
        spreads[good] = np.sqrt(weights[:, good] @ left**2)
    return lines, spreads


def price_variation(data: Panel, rows: Rows) -> Check:
    """`data` and `rows` are the training rows. Homogeneity settles the price of what lies outside the goods."""
    (lines, spreads), goods = own_variation(data, rows), np.array(data.goods)
    is_listed = np.arange(len(goods)) < len(goods) - data.layout.has_outside_good
    is_flat = is_listed & (spreads < _LEAST_VARIATION)
    shared = [line for line in np.flatnonzero(np.bincount(lines[is_listed]) > 1) if not is_flat[lines == line].any()]
    together = tuple(tuple(goods[(lines == line) & is_listed].tolist()) for line in shared)
    net = "Net of units, controls and other prices" if has_repeats(data) else "Net of controls and other prices"
    sentences = [
        f"The prices of {listing(line)} only move together, so they have a joint elasticity and none of their own."
        for line in together
    ]
    if is_flat.any():
        sentences.append(
            f"{net}, the price of {listing(goods[is_flat])} varies by less than {_LEAST_VARIATION:.0%}. These data "
            "cannot tell its elasticities, so they are withheld."
        )
    if not sentences:
        return Check(
            "price_variation", True, f"{net}, each price still varies by {spreads[is_listed].min():.1%} or more."
        )
    unknown = goods[is_listed & (is_flat | np.isin(lines, shared))]
    return Check("price_variation", False, " ".join(sentences), prices=tuple(unknown.tolist()), together=together)


def _hardly_sold(data: Panel) -> np.ndarray:
    """(G,) goods that sold in few rows or, though often on sale, in few periods."""
    sold = (data.shares > 0) & (data.weight > 0)[:, None]
    is_rare = sold.sum(axis=0) < min(_FEWEST_ROWS, len(data) / 2)
    if data.period is not None and len(np.unique(data.period)) >= _FEWEST_PERIODS / _SELDOM:
        for good in np.flatnonzero(sold.sum(axis=0) < _SELDOM * data.available.sum(axis=0)):
            is_rare[good] |= len(np.unique(data.period[sold[:, good]])) < _FEWEST_PERIODS
    return is_rare


def without_bursts(data: Panel) -> Panel:
    """With no weight on the few rows in which a good that hardly sold took a real share. Prices would get the blame."""
    is_burst = _hardly_sold(data) & ((data.shares > 0).sum(axis=0) < _SELDOM * data.available.sum(axis=0))
    rows = (data.shares[:, is_burst] > _REAL_SHARE).any(axis=1)
    return dataclasses.replace(data, weight=data.weight * ~rows) if 0 < rows.mean() < _SELDOM else data


def sales(data: Panel) -> Check:
    counts, goods = np.sum((data.shares > 0) & (data.weight > 0)[:, None], axis=0), np.array(data.goods)
    if not (is_rare := _hardly_sold(data)).any():
        return Check("sales", True, f"Each good sold in {count(counts.min(), 'training row')} or more.")
    rare = tuple(goods[is_rare].tolist())
    named = listing(f"{good} (in {count(size, 'row')})" for good, size in zip(rare, counts[is_rare], strict=True))
    message = f"These goods hardly sold in training, so their elasticities are withheld: {named}."
    if lost := np.count_nonzero(data.weight) - np.count_nonzero(without_bursts(data).weight):
        message += f" The model of shares does not learn from {count(lost, 'row')} in which they did."
    return Check("sales", False, message, prices=rare, quantities=rare)


def enough_rows(data: Panel) -> Check | None:
    """Only where it fails. A flexible model fits so few rows exactly, whatever their elasticities."""
    rows, units = np.count_nonzero(data.weight), len(np.unique(data.unit)) if has_repeats(data) else 1
    if rows >= (needed := _FEWEST_ROWS + units + len(data.feature_names) + len(data.covariate_names)):
        return None
    message = f"There are only {count(rows, 'training row')}, and it takes {needed} to tell a slope from noise."
    return Check.withholding_all("rows", message, data.goods)


def price_outliers(data: Panel) -> Check:
    """`read` leaves them out, so this fails only where they were kept. It has looked at any unit values too."""
    wild = misfits.wild_prices(data.prices, data.weight > 0) & (data.weight > 0)[:, None]
    if not wild.any() or (data.unit_values is not None and not data.layout.keeps_misfits):
        lines = 0 if data.dropped is None else np.sum(data.dropped.iloc[:, 1] == misfits.WILD)
        mended = f" Reading left out {count(lines, 'line')} where {misfits.WILD}." if lines else ""
        return Check("price_outliers", True, f"No price is wildly far from its good's usual price.{mended}")
    row, good = np.argwhere(wild)[0]
    message = (
        f"In {count(wild.sum(), 'case')} {misfits.WILD} (first: {data.prices[row, good]:g} for {data.goods[good]} at "
        f"{data.describe_row(row)}). A few such prices can set an elasticity."
    )
    if data.layout.keeps_misfits:
        return Check("price_outliers", False, f"{message} They were kept, as {option('bad_rows', 'keep')} asks.")
    return Check.withholding_all("price_outliers", f"{message} Correct or remove them.", data.goods)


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
        f"much a unit as {data.goods[usual.argmin()]}. The default index does not: use {other}.",
    )


def other_price(data: Panel) -> Check | None:
    """Only where it fails: all else has a constant price, while the goods' prices and the budgets move together."""
    if not data.layout.has_income or data.layout.columns.other_price or data.period is None:
        return None
    logs = np.column_stack([np.nanmean(np.log(data.prices[:, :-1]), axis=1), np.log(data.expenditure)])
    early, late = np.quantile(data.period, [0.2, 0.8])
    change = logs[data.period >= late].mean(axis=0) - logs[data.period <= early].mean(axis=0)
    if not (abs(change.sum()) > abs(np.ptp(change)) and np.abs(change).min() > _INFLATION):
        return None
    message = (
        f"Over time prices change by {np.expm1(change[0]):+.0%} and budgets by {np.expm1(change[1]):+.0%}, "
        f"as under inflation, but all else has a constant price. Give a price index as {option('other_price')}."
    )
    return Check.withholding_all("other_price", message, data.goods)
