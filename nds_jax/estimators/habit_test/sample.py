"""The part of a panel on which carry-over is measured, with its prices and controls."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from nds_jax.data.calendar import Calendar, calendar_for, on_offer
from nds_jax.data.clusters import groupings, usual_clusters
from nds_jax.data.instruments import instrument_names, instrument_values, logs_if_positive
from nds_jax.data.panel import Panel
from nds_jax.stats.groups import group_totals, places_from_last
from nds_jax.stats.least_squares import absorb, least_squares, residualise
from nds_jax.stats.moving_average import moving_average
from nds_jax.stats.standard_errors import Clusters
from nds_jax.stats.weak_instruments import conditional_f

DECAYS = (0.0, 0.6, 0.9)  # of the moving averages that stand for a past of unknown length
MOST_GOODS = 12  # a logit of the largest goods alone has the same slopes as that of all
_MOST_NUMBERS = 20_000_000  # rows × goods × controls
_PERIODS_FOR_A_CROSS_PRICE = 8  # with fewer for each good, the other goods' prices are no controls


@dataclass(frozen=True, eq=False)
class EstimationSample:
    """N rows and G goods, sorted by unit and then by period."""

    rows: np.ndarray  # (N,) positions in the panel
    goods: np.ndarray  # (G,) the same
    names: tuple[str, ...]
    shares: np.ndarray  # (N, G) among these goods
    available: np.ndarray  # (N, G) on sale, and bought by the unit at some time
    affordable: np.ndarray  # (N, G) the quantity that the whole budget buys
    log_prices: np.ndarray  # (N, G) less the unit's mean
    exogenous_prices: (
        np.ndarray
    )  # (N, G) the part of them that does not follow tastes: all, or what the instruments explain
    weight: np.ndarray  # (N,) with a mean of 1
    unit: np.ndarray  # (N,) from 0
    period: np.ndarray  # (N,) from 0
    age: np.ndarray  # (N,) how many earlier rows the unit has
    effects: tuple[np.ndarray, ...]  # groupings of the rows, with a taste for each group and good
    clusters: Clusters
    controls: np.ndarray  # (N, G, K) further terms in each good's score
    weakest_f: float | None = None  # of the instruments, for any price; None without instruments

    @property
    def usual_shares(self) -> np.ndarray:
        return self.weight @ self.shares / self.weight.sum()

    @property
    def lengths(self) -> np.ndarray:
        """(N,) how many rows each row's unit has."""
        return np.bincount(self.unit)[self.unit]

    @property
    def missing(self) -> float:
        """The fraction of the periods between a unit's first row and its last that have no row."""
        steps = np.diff(self.period)[self.age[1:] > 0]
        return float(1 - len(steps) / steps.sum())

    def unit_means(self, values: np.ndarray) -> np.ndarray:
        """The unit's mean of `values` (N, G) where the good is available, in each row."""
        seen = group_totals(self.available.astype(float), self.unit)
        return (group_totals(values * self.available, self.unit) / np.maximum(seen, 1))[self.unit]

    def deviations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.available, values - self.unit_means(values), 0)

    def past(self, values: np.ndarray, decay: float) -> np.ndarray:
        """A moving average of the unit's earlier `values` (N, ...), which starts at 0."""
        return moving_average(values, self.age, decay)

    def pasts(self, values: np.ndarray) -> np.ndarray:
        """`past` for each of `DECAYS`, on a new last axis."""
        return np.stack([self.past(values, decay) for decay in DECAYS], axis=-1)


def for_each_good(values: np.ndarray, goods: int) -> np.ndarray:
    """Columns (N, G, G) that give each good a slope of its own on `values` (N, G), or on (N, 1)."""
    return values[:, :, None] * np.eye(goods)


def instrument_columns(sample: EstimationSample) -> np.ndarray:
    """Terms (N, G, L) that stand in for today's and past prices."""
    terms = sample.exogenous_prices, *np.moveaxis(sample.pasts(sample.exogenous_prices), 2, 0)
    return np.concatenate([for_each_good(each, len(sample.goods)) for each in terms], axis=2)


def _varying(columns: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Those of `columns` (N, C) that the unit effects leave something of, less the unit's mean."""
    within = absorb(columns.astype(float), np.ones(len(unit)), unit)
    return within[:, within.any(axis=0)]


def _by_row(data: Panel, calendar: Calendar) -> np.ndarray:
    """Log expenditure first. There is a trend, and with enough dates a season, even where the fit has none.

    Any two series that drift, or that follow the year, move together.
    """
    assert data.period is not None
    if not calendar.waves and not calendar.periods:
        calendar = calendar_for(data, False, on_offer(data, None)[1], False)
    spending = [] if data.expenditure_instrument is None else [logs_if_positive(data.expenditure_instrument[:, None])]
    seasons = calendar._replace(span=0, periods=()).columns(data)
    trend = [] if calendar.periods else [data.period - data.period.min()]
    return np.column_stack([np.log(data.expenditure), *spending, data.covariates, seasons, *trend])


def _affordable_rows(data: Panel, goods: int, controls: int) -> np.ndarray:
    """Evenly spaced units, and of each at most so many of its latest rows."""
    most = max(_MOST_NUMBERS // (goods * controls), 1000)
    units = np.unique(data.unit)
    kept = np.isin(data.unit, units[:: min(-(-len(data) // most), max(len(units) // 20, 1))])
    later = places_from_last(data.unit) - 1
    return np.flatnonzero(kept & ((kept.sum() <= most) | (later < max(most // len(np.unique(data.unit[kept])), 50))))


def _cross_prices(log_prices: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Columns (N, G, G²) for how a price favours one other good over the rest, which leave its own slope as it is."""
    goods = len(shares)
    others = 1 - np.eye(goods)
    loadings = others[:, :, None] * (np.eye(goods)[:, None] - (shares / (1 - shares[:, None] + 1e-12))[None])
    return (log_prices[:, None, :, None] * (loadings * others[None])[None]).reshape(len(log_prices), goods, -1)


def _explained(
    sample: EstimationSample, instruments: np.ndarray, controls: list[np.ndarray]
) -> tuple[np.ndarray, float]:
    """The part of the log prices that today's and past instruments explain, and the F of the weakest.

    A price that follows its instrument slowly would otherwise pass for a purchase that follows its price slowly.
    """
    instruments = _varying(logs_if_positive(instruments), sample.unit)
    columns = np.hstack([instruments, sample.pasts(instruments).reshape(len(instruments), -1)])
    explained, strengths = np.zeros_like(sample.log_prices), []
    for good, own in enumerate(controls):
        weight = sample.weight * sample.available[:, good]
        if np.abs(sample.log_prices[:, good]).max() < 1e-9:  # a numeraire needs no instrument
            continue
        net = residualise(np.column_stack([sample.log_prices[:, good], columns]), own, weight, effects=sample.effects)
        price, excluded = net[:, 0], net[:, 1:]
        slopes = least_squares(price, excluded, weight).coefficients
        explained[:, good] = columns @ slopes
        # An instrument's moving averages are not counted as further instruments.
        as_one = conditional_f(price, excluded[:, :0], excluded @ slopes[:, None], weight, sample.clusters)
        strengths.append(as_one / max(instruments.shape[1], 1))
    return sample.deviations(explained), min(strengths, default=np.inf)


def estimation_sample(data: Panel, calendar: Calendar, scheme: str | None) -> EstimationSample:
    """`data` has training rows only, and a time column. `scheme` says how they are clustered."""
    assert data.period is not None
    usual = data.weight @ data.shares
    goods = np.sort(np.argsort(-usual, kind="stable")[: min(MOST_GOODS, np.count_nonzero(usual))])
    size, by_row = len(goods), _varying(_by_row(data, calendar), data.unit)
    has_cross_prices = size > 2 and len(np.unique(data.period)) >= _PERIODS_FOR_A_CROSS_PRICE * size
    rows = _affordable_rows(
        data, size, size * (4 + by_row.shape[1] + len(data.feature_names) + size * has_cross_prices)
    )
    part, by_row = data.take(rows), by_row[rows]
    _, first, unit = np.unique(part.unit, return_index=True, return_inverse=True)
    period, spent = np.unique(data.period[rows], return_inverse=True)[1], part.shares[:, goods].sum(axis=1)

    weight, shares = part.weight * (spent > 0), part.shares[:, goods] / np.where(spent > 0, spent, 1)[:, None]
    available = part.available[:, goods] & (group_totals(weight[:, None] * shares, unit) > 0)[unit]
    prices = np.where(available, part.prices[:, goods], 1)
    sample = EstimationSample(
        rows=rows,
        goods=goods,
        names=tuple(data.goods[good] for good in goods),
        shares=shares * available,
        available=available,
        affordable=(part.expenditure * np.where(spent > 0, spent, 1))[:, None] / prices,
        log_prices=np.log(prices),
        exogenous_prices=np.log(prices),
        weight=weight / weight.mean(),
        unit=unit,
        period=period,
        age=part.age,
        effects=(unit, period) if calendar.periods else (unit,),
        clusters=groupings(part, scheme) if scheme else usual_clusters(part),
        controls=np.zeros((len(rows), size, 0)),
    )
    log_prices = sample.deviations(sample.log_prices)
    sample = dataclasses.replace(sample, log_prices=log_prices, exogenous_prices=log_prices)

    # What comes with a price, such as a display, may have an aftermath of its own.
    by_good = [sample.deviations(feature) for feature in np.moveaxis(part.features[:, goods], 2, 0)]
    if instrument_names(data):
        controls = [np.column_stack([by_row, *(each[:, good] for each in by_good)]) for good in range(size)]
        explained, weakest = _explained(sample, instrument_values(data)[rows], controls)
        sample = dataclasses.replace(sample, exogenous_prices=explained, weakest_f=weakest)
    spending = _varying(np.log(part.expenditure)[:, None], unit)
    # What happened before a unit's first row is unknown, and fades. Its first prices are a hint of it.
    fading = np.array(DECAYS[1:]) ** sample.age[:, None]
    by_row = np.hstack([by_row, sample.past(spending, DECAYS[1]), fading])
    columns = [
        *(for_each_good(column[:, None], size)[..., 1:] for column in by_row.T),
        *(for_each_good(each, size) for each in [*by_good, sample.exogenous_prices**2]),
        *(sample.pasts(each) for each in by_good),
        sample.exogenous_prices[first[unit], :, None] * fading[:, None],
        *([_cross_prices(sample.exogenous_prices, sample.usual_shares)] if has_cross_prices else []),
    ]
    controls_of_all = np.concatenate(columns, axis=2)
    return dataclasses.replace(sample, controls=controls_of_all[..., np.any(controls_of_all, axis=(0, 1))])
