"""Prices from a survey's unit values: what each household spent on a good, over the quantity that it reported.

A unit value is the market's price, times the quality chosen, times an error. Quality is taken out by a regression
within markets (Deaton, 1988). A household's price is then the empirical best linear predictor of a nested-error model
(Battese, Harter and Fuller, 1988), from the other households of its market. It thus owes nothing to the household's own
error, and what it misses is unrelated to it, so slopes on it are not attenuated.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from nds_jax.data.idle import with_idle_rows
from nds_jax.data.markets import where_shared
from nds_jax.data.panel import Panel
from nds_jax.data.schema import Schema
from nds_jax.errors import listing
from nds_jax.io.table import count
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import pseudo_inverse, residualise

_CELLS_AT_ONCE = 2**18  # rows × goods²
_RIDGE = 1e-10  # a variance of log prices, for a good whose unit values never vary
_IMAGINED_PAIRS = 5
_STEP = 0.02  # in the weights, for a slope


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _numbered(*keys: np.ndarray | None) -> np.ndarray:
    return np.unique(np.column_stack([key for key in keys if key is not None]), axis=0, return_inverse=True)[1].ravel()


class Survey(NamedTuple):
    """N households and the G goods that have unit values, in real terms."""

    logs: np.ndarray  # (N, G) of the unit values, and 0 where the good was not bought
    bought: np.ndarray  # (N, G)
    controls: np.ndarray  # (N, K) log spending and the covariates, less `centre`
    centre: np.ndarray  # (K,) the household whose quality the prices are of
    market: np.ndarray  # (N,) one for each market and period
    wider: tuple[np.ndarray, ...]  # (N,) each: the period, and the region in that period, as far as there are any

    @classmethod
    def of(cls, data: Panel, centre: np.ndarray | None = None) -> Self:
        """By default the centre is the mean."""
        assert data.unit_values is not None
        values = data.unit_values[:, : len(data.goods) - data.layout.has_income] / data.price_level[:, None]
        spending = data.expenditure / data.price_level
        usual = np.median(spending[spending > 0]) if (spending > 0).any() else 1
        controls = np.column_stack([np.log(np.where(spending > 0, spending, usual)), data.covariates])
        if centre is None:
            centre = np.average(controls, axis=0, weights=data.weight)
        wider = tuple(_numbered(data.period, key) for key in (data.period, data.region) if key is not None)
        logs, market = np.nan_to_num(np.log(values)), _numbered(data.period, data.market)
        return cls(logs, ~np.isnan(values), controls - centre, centre, market, wider)

    def in_market(self, values: np.ndarray) -> np.ndarray:
        """In each row, the sums of `values` (N, K) over its market."""
        return group_totals(values, self.market)[self.market]

    def within(self, good: int) -> tuple[np.ndarray, np.ndarray]:
        """The buyers' log unit values (n,) and controls (n, K), less their markets' means."""
        rows = self.bought[:, good]
        columns, market = np.column_stack([self.logs[rows, good], self.controls[rows]]), self.market[rows]
        columns -= group_totals(columns, market, self.market.max() + 1)[market] / np.bincount(market)[market, None]
        return columns[:, 0], columns[:, 1:]

    def kinds(self) -> np.ndarray:
        """(N, 1 + K) a constant, and the mean controls of each row's market."""
        ones = np.ones((len(self.market), 1))
        return np.column_stack([ones, self.in_market(self.controls) / self.in_market(ones)])

    def elsewhere(self, values: np.ndarray, mass: np.ndarray, area: np.ndarray) -> np.ndarray:
        """(N, G) the weighted mean of `values` in the other markets of each row's area."""
        totals, masses = (group_totals(each, area)[area] - self.in_market(each) for each in (mass * values, mass))
        return _quotient(totals, np.where(masses > 1e-9 * mass.max(), masses, 0))

    def others(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N, G) each: the mean of `own` among the market's other buyers, and how many those are."""
        buyers = self.in_market(self.bought * 1.0) - self.bought
        return _quotient(self.in_market(own) - own, buyers), buyers


class Predictor(NamedTuple):
    """What is estimated. A layout keeps it, so that another table gets prices on the same terms."""

    centre: np.ndarray  # (K,)
    quality: np.ndarray  # (K, G) the slopes of log unit values within markets
    of_kind: np.ndarray  # (1 + K, G) and of log prices between them
    of_areas: np.ndarray  # (areas, G) how much of the other markets' mean carries over
    of_prices: np.ndarray  # (G, G) the covariance of the rest of a market's log prices
    of_errors: np.ndarray  # (G, G) and of a household's own errors
    is_known: np.ndarray  # (G,) whether anybody bought the good


def _slopes(values: np.ndarray, columns: np.ndarray, weight: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    return pseudo_inverse((weight * columns.T) @ columns + np.diag(ridge)) @ ((weight * values) @ columns)


def _as_covariance(moment: np.ndarray) -> np.ndarray:
    """The nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((moment + moment.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _estimate(survey: Survey, weight: np.ndarray) -> Predictor:
    """Slopes and the prices' covariance are shrunk by a few imagined households, which matters only for a rare good."""
    weight = weight / weight.mean()
    mass, kinds, ridge = weight[:, None] * survey.bought, survey.kinds(), survey.controls.var(axis=0)
    quality = np.column_stack(
        [_slopes(*survey.within(good), weight[rows], ridge) for good, rows in enumerate(survey.bought.T)]
    )
    left = survey.logs - survey.controls @ quality
    of_kind = np.column_stack(
        [_slopes(values, kinds, each, np.append(0, ridge)) for values, each in zip(left.T, mass.T, strict=True)]
    )
    left, of_areas = left - kinds @ of_kind, np.zeros((len(survey.wider), left.shape[1]))
    for part, area in zip(of_areas, survey.wider, strict=True):
        means = survey.elsewhere(left, mass, area)
        part[:] = np.clip(_quotient(np.sum(mass * left * means, axis=0), np.sum(mass * means**2, axis=0)), 0, 1)
        left = left - part * means

    own = left * survey.bought
    (others, buyers), weighted = survey.others(own), mass * own
    is_paired = survey.bought & (buyers > 0)
    of_prices = _as_covariance(weighted.T @ others / (mass.T @ (buyers > 0) + _IMAGINED_PAIRS))
    of_errors = _as_covariance(_quotient(weighted.T @ ((own - others) * is_paired), mass.T @ is_paired))
    return Predictor(survey.centre, quality, of_kind, of_areas, of_prices, of_errors, mass.any(axis=0))


def _from_neighbours(survey: Survey, own: np.ndarray, predictor: Predictor) -> np.ndarray:
    """The market's part of residuals `own` (N, G), from the other households' alone.

    All goods are taken together, since a market that is dear in one is often dear in the others.
    """
    (others, buyers), bought, goods = survey.others(own), survey.bought * 1.0, own.shape[1]
    order, found = np.argsort(survey.market, kind="stable"), np.zeros_like(own)
    step = max(1, _CELLS_AT_ONCE // goods**2)
    starts = np.unique(np.searchsorted(survey.market[order], survey.market[order][::step]))
    for rows in np.split(order, starts[1:]):  # whole markets
        market, pairs = survey.market[rows] - survey.market[rows[0]], bought[rows, :, None] * bought[rows, None]
        seen = buyers[rows] > 0
        parts = _quotient(1.0 * seen, buyers[rows])
        noise = predictor.of_errors * (group_totals(pairs, market)[market] - pairs) * parts[:, :, None] * parts[:, None]
        variance = predictor.of_prices * (seen[:, :, None] & seen[:, None]) + noise + _RIDGE * np.eye(goods)
        found[rows] = np.linalg.solve(variance, others[rows, :, None])[..., 0] @ predictor.of_prices
    return found


def _log_prices(survey: Survey, weight: np.ndarray, predictor: Predictor) -> np.ndarray:
    """(N, G) for the quality of the predictor's centre."""
    purged, expected = survey.logs - survey.controls @ predictor.quality, survey.kinds() @ predictor.of_kind
    mass, markets = weight[:, None] * survey.bought, survey.market.max() + 1
    # Another table may have another level of prices. In the fitted one this adds nothing.
    expected += _quotient(np.sum(mass * (purged - expected), axis=0), mass.sum(axis=0)) * markets / (markets + 1)
    for part, area in zip(predictor.of_areas, survey.wider, strict=True):
        expected += part * survey.elsewhere(purged - expected, mass, area)
    return expected + _from_neighbours(survey, (purged - expected) * survey.bought, predictor)


def _prices(data: Panel, predictor: Predictor) -> tuple[np.ndarray, np.ndarray]:
    """With the qualities, each (N, G). A good that nobody bought, and a plan, keep their prices."""
    survey, size = Survey.of(data, predictor.centre), len(predictor.is_known)
    prices, qualities = data.prices.copy(), np.ones_like(data.prices)
    is_new = data.available[:, :size] & ~data.planned[:, None] & predictor.is_known
    found = np.exp(_log_prices(survey, data.weight, predictor)) * data.price_level[:, None]
    prices[:, :size] = np.where(is_new, found, prices[:, :size])
    qualities[:, :size] = np.where(is_new, np.exp(survey.controls @ predictor.quality), 1)
    return prices, qualities


def _notes(data: Panel) -> list[str]:
    survey, columns = Survey.of(data), data.layout.columns
    where = where_shared(columns.market, data.layout.period or columns.time)
    is_alone = survey.in_market(survey.bought * 1.0) == survey.bought
    sizes = zip(data.goods, np.sum(is_alone & data.available[:, : is_alone.shape[1]], axis=0), strict=False)
    notes = [
        f"Took the prices as unit values. Each household gets those of the others in the same {where}, net of quality "
        "and shrunk where they are few."
    ]
    if goods := listing(f"{good} {size:,}" for good, size in sizes if size):
        source = f"its {columns.region}" if columns.region else "markets like its own"
        notes.append(
            f"A household with no other buyer in its {where} gets the price of {source} ({goods}). "
            f"In {count(np.sum(is_alone & survey.bought), 'case')} it was the only buyer."
        )
    return notes


def with_prices(data: Panel, fitted: Schema | None) -> Panel:
    """From a panel whose buyers' prices are their unit values. No training row's price rests on a held-out row."""

    def recorded(part: Panel) -> Panel:
        values = np.where((part.shares > 0) & ~part.planned[:, None], part.prices, np.nan)
        return dataclasses.replace(part, unit_values=values, quality=np.ones_like(values))

    idle = data.idle and recorded(data.idle)
    data = dataclasses.replace(recorded(data), idle=idle)
    whole, own = with_idle_rows(data)
    train = whole.take(~whole.is_test)
    if fitted and fitted.predictor:
        predictor = Predictor(**fitted.predictor)
    else:
        predictor = _estimate(Survey.of(train), train.weight)
    prices, quality = _prices(whole, predictor)
    if whole.is_test.any():
        prices[~whole.is_test], quality[~whole.is_test] = _prices(train, predictor)
    if idle:
        idle = dataclasses.replace(idle, prices=np.delete(prices, own, axis=0))
    costs = (
        data.costs * prices[own] / data.prices if data.layout.columns.margin and data.costs is not None else data.costs
    )
    layout, notes = dataclasses.replace(data.layout, predictor=predictor._asdict()), (*data.notes, *_notes(whole))
    return dataclasses.replace(
        data, prices=prices[own], quality=quality[own], costs=costs, idle=idle, layout=layout, notes=notes
    )


def price_slopes(data: Panel, changes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How the log prices of these `rows` move (R, rows, G) with each line of relative changes in the weights (R, N).

    A shift that a model's intercepts and controls would take up is left out, since it changes no answer.
    """
    survey, slopes = Survey.of(data), np.zeros((len(changes), len(rows), len(data.goods)), np.float32)
    controls = np.column_stack([np.ones(len(data)), survey.controls])

    def logs(weight: np.ndarray) -> np.ndarray:
        return _log_prices(survey, weight, _estimate(survey, weight))

    centre = logs(data.weight)
    for slope, change in zip(slopes, changes, strict=True):
        move = (logs(data.weight * (1 + _STEP * change)) - centre) / _STEP
        slope[:, : move.shape[1]] = residualise(move, controls, data.weight)[rows]
    return slopes
