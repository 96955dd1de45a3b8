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
from nds_jax.errors import listing
from nds_jax.io.table import count
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import Regression, least_squares, residualise

_CELLS_AT_ONCE = 2**18  # rows × goods²
_RIDGE = 1e-10  # a variance of log prices, for a good whose unit values never vary
_STEP = 0.02  # in the weights, for a slope


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.inf)


def _numbered(*keys: np.ndarray | None) -> np.ndarray:
    return np.unique(np.column_stack([key for key in keys if key is not None]), axis=0, return_inverse=True)[1].ravel()


class Survey(NamedTuple):
    """N households and the G goods that have unit values."""

    logs: np.ndarray  # (N, G) of the unit values, and 0 where the good was not bought
    bought: np.ndarray  # (N, G)
    controls: np.ndarray  # (N, K) log spending and the covariates, less their means
    market: np.ndarray  # (N,) one for each market and period
    wider: tuple[np.ndarray, ...]  # (N,) each: the period, and the region in that period, as far as there are any

    @classmethod
    def of(cls, data: Panel) -> Self:
        assert data.unit_values is not None
        values, spends = data.unit_values[:, : len(data.goods) - data.layout.has_income], data.expenditure > 0
        spending = np.log(np.where(spends, data.expenditure, np.median(data.expenditure[spends])))
        controls = np.column_stack([spending, data.covariates])
        wider = [_numbered(data.period, key) for key in (data.period, data.region) if key is not None]
        centred = controls - np.average(controls, axis=0, weights=data.weight)
        return cls(
            np.nan_to_num(np.log(values)), ~np.isnan(values), centred, _numbered(data.period, data.market), tuple(wider)
        )

    def in_market(self, values: np.ndarray) -> np.ndarray:
        """In each row, the sums of `values` (N, K) over its market."""
        return group_totals(values, self.market)[self.market]

    def quality(self, good: int, weight: np.ndarray) -> Regression:
        """Of the buyers' log unit values on the controls, within markets."""
        rows = self.bought[:, good]
        return least_squares(self.logs[rows, good], self.controls[rows], weight[rows], effects=[self.market[rows]])


def _expected(survey: Survey, purged: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A market's log prices (N, G) before its own unit values are seen: from its kind of household, and its region."""
    sizes = survey.in_market(np.ones((len(weight), 1)))
    kind = np.column_stack([np.ones(len(weight)), survey.in_market(survey.controls) / sizes])
    mass = weight[:, None] * survey.bought
    expected = (
        kind
        @ np.array(
            [least_squares(*each).coefficients for each in zip(purged.T, [kind] * mass.shape[1], mass.T, strict=True)]
        ).T
    )
    for area in survey.wider:
        left = purged - expected
        totals, masses = (group_totals(each, area)[area] - survey.in_market(each) for each in (mass * left, mass))
        elsewhere = _quotient(totals, np.where(masses > 1e-9 * mass.max(), masses, 0))
        reliability = _quotient(np.sum(mass * left * elsewhere, axis=0), np.sum(mass * elsewhere**2, axis=0))
        expected = expected + np.clip(reliability, 0, 1) * elsewhere
    return expected


def _as_covariance(moment: np.ndarray) -> np.ndarray:
    """The nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((moment + moment.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _predicted(survey: Survey, own: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The market's part of residuals `own` (N, G), from the other households' alone.

    All goods are taken together, since a market that is dear in one is often dear in the others.
    """
    bought, goods = survey.bought * 1.0, own.shape[1]
    buyers = survey.in_market(bought) - bought
    others, is_seen = _quotient(survey.in_market(own) - own, buyers), buyers > 0
    weighted, mass = weight[:, None] * own, weight[:, None] * bought
    of_prices = _as_covariance(_quotient(weighted.T @ others, mass.T @ is_seen))
    of_errors = _as_covariance(_quotient(weighted.T @ ((own - others) * is_seen * bought), mass.T @ (is_seen * bought)))

    order, found = np.argsort(survey.market, kind="stable"), np.zeros_like(own)
    step = max(1, _CELLS_AT_ONCE // goods**2)
    starts = np.unique(np.searchsorted(survey.market[order], survey.market[order][::step]))
    for rows in np.split(order, starts[1:]):  # whole markets
        market, pairs = survey.market[rows] - survey.market[rows[0]], bought[rows, :, None] * bought[rows, None]
        seen, parts = is_seen[rows], _quotient(1.0 * is_seen[rows], buyers[rows])
        noise = of_errors * (group_totals(pairs, market)[market] - pairs) * parts[:, :, None] * parts[:, None]
        variance = of_prices * (seen[:, :, None] & seen[:, None]) + noise + _RIDGE * np.eye(goods)
        found[rows] = np.linalg.solve(variance, others[rows, :, None])[..., 0] @ of_prices
    return found


def _log_prices(survey: Survey, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of the average household's quality, and how far each household's quality lies from it; each (N, G)."""
    quality = np.zeros_like(survey.logs)
    for good in np.flatnonzero(survey.bought.any(axis=0)).tolist():
        quality[:, good] = survey.controls @ survey.quality(good, weight).coefficients
    purged = survey.logs - quality
    expected = _expected(survey, purged, weight)
    return expected + _predicted(survey, (purged - expected) * survey.bought, weight), quality


def _estimated(data: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Prices and qualities (N, G). A good that nobody bought, and a plan, keep their prices."""
    survey = Survey.of(data)
    logs, quality, size = *_log_prices(survey, data.weight), survey.logs.shape[1]
    prices, qualities = data.prices.copy(), np.ones_like(data.prices)
    is_new = data.available[:, :size] & ~data.planned[:, None] & (data.weight @ survey.bought > 0)
    prices[:, :size] = np.where(is_new, np.exp(logs), prices[:, :size])
    qualities[:, :size] = np.where(is_new, np.exp(quality), 1)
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


def with_prices(data: Panel) -> Panel:
    """From a panel whose buyers' prices are their unit values. No training row's price rests on a held-out row."""

    def recorded(part: Panel) -> Panel:
        values = np.where((part.shares > 0) & ~part.planned[:, None], part.prices, np.nan)
        return dataclasses.replace(part, unit_values=values, quality=np.ones_like(values))

    idle = data.idle and recorded(data.idle)
    data = dataclasses.replace(recorded(data), idle=idle)
    whole, own = with_idle_rows(data)
    prices, quality = _estimated(whole)
    if whole.is_test.any():
        prices[~whole.is_test], quality[~whole.is_test] = _estimated(whole.take(~whole.is_test))
    if idle:
        idle = dataclasses.replace(idle, prices=np.delete(prices, own, axis=0))
    costs = (
        data.costs * prices[own] / data.prices if data.layout.columns.margin and data.costs is not None else data.costs
    )
    notes = (*data.notes, *_notes(whole))
    return dataclasses.replace(data, prices=prices[own], quality=quality[own], costs=costs, idle=idle, notes=notes)


def price_slopes(data: Panel, changes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How the log prices of these `rows` move (R, rows, G) with each line of relative changes in the weights (R, N).

    A shift that a model's intercepts and controls would take up is left out, since it changes no answer.
    """
    survey, slopes = Survey.of(data), np.zeros((len(changes), len(rows), len(data.goods)), np.float32)
    centre, controls = _log_prices(survey, data.weight)[0], np.column_stack([np.ones(len(data)), survey.controls])
    for slope, change in zip(slopes, changes, strict=True):
        move = (_log_prices(survey, data.weight * (1 + _STEP * change))[0] - centre) / _STEP
        slope[:, : move.shape[1]] = residualise(move, controls, data.weight)[rows]
    return slopes
