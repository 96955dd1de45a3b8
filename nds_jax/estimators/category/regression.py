"""Estimating the upper-level equation by least squares, or by two-stage least squares where prices have instruments."""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from nds_jax.data.calendar import Calendar, calendar_for, is_coded, on_offer
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.instruments import instrument_names, instrument_values, logs_if_positive
from nds_jax.data.panel import Panel
from nds_jax.data.splits import validation_rows
from nds_jax.errors import InputError
from nds_jax.estimators.category import equation
from nds_jax.estimators.category.equation import Category, CategoryCoefficients, ShareTerms
from nds_jax.estimators.habit_test.sample import DECAYS
from nds_jax.stats.groups import group_means
from nds_jax.stats.least_squares import absorb, least_squares, residualise
from nds_jax.stats.moving_average import moving_average
from nds_jax.stats.standard_errors import clustered_mean

_FEWEST_PERIODS = 10  # of a unit, for its past to count and for a trend to be offered
_WIDEST_ERROR = 0.5  # the standard error of a category elasticity past which it says little
_LEAST_SURPRISE = 0.2  # that is ever cut, in log spending
_ROUNDS = 3
_LEAST_VARIATION = 0.002  # of the log index


class _Design:
    """The training rows as columns for least squares. `weight` is 0 for rows that must not be looked at."""

    def __init__(self, category: Category, data: Panel, weight: np.ndarray) -> None:
        self.category, self.data, self.weight = category, data, weight / weight.sum()
        self.lines, self.age = category.lines(data), data.age

    def means(self, values: np.ndarray) -> np.ndarray:
        """(U + 1, K) of `values` (N, K) for each unit, and last for all rows, which a unit with no weight gets too."""
        count = len(self.category.units) + 1
        return group_means(values, self.weight, self.lines % count, count)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Less the unit's mean. A column that only rounding moves is 0."""
        count = len(self.category.units) + 1
        return absorb(values, self.weight, self.lines % count, count=count)

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """Less the unit's level at the time."""
        return self.innovations_and_recent(values)[0]

    def innovations_and_recent(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also how far they lately were from their slow averages."""
        left = self.centred(values)
        if not self.category.remembers:
            return left, np.zeros_like(left)
        slow, fast = (moving_average(left, self.age, decay) for decay in (equation.SLOW, equation.FAST))
        return left - slow, fast - slow

    def with_pasts(self, values: np.ndarray) -> np.ndarray:
        values = self.centred(values)
        return self.centred(np.hstack([values, *(moving_average(values, self.age, decay) for decay in DECAYS)]))


class _Tables(_Design):
    """With the price index and promotions. What no resample changes is found once."""

    def __init__(self, category: Category, data: Panel, weight: np.ndarray, indices: np.ndarray) -> None:
        super().__init__(category, data, weight)
        self.indices, self.regressors = indices, equation.regressors(category, data, indices)
        self._innovations, recent = self.innovations_and_recent(self.regressors)
        self._recent_index = recent[:, :1]

    def short_run(self, log_spending: np.ndarray) -> np.ndarray:
        """(N, 1 + K + 2) log spending, and then all that explains it."""
        innovations, recent = self.innovations_and_recent(log_spending[:, None])
        return np.hstack([innovations, self._innovations, recent, self._recent_index])

    @cached_property
    def long_run(self) -> np.ndarray:
        """Log spending, today's and past indices, and controls. Past spending carries tastes, so it is left out."""
        data, indices = self.data, self.indices
        assert data.period is not None
        others = np.column_stack([equation.controls(self.category, data), data.period - data.period.min()])
        parts = self.with_pasts(indices[:, :1]), self.with_pasts(indices[:, 1:]), self.centred(others)
        return np.hstack([self.centred(np.log(data.expenditure)[:, None]), *parts])


def _slopes(table: np.ndarray, weight: np.ndarray, instruments: np.ndarray | None = None) -> np.ndarray:
    """Of the first column of `table` on the others. `instruments` (N, J) stand in for the first J of those."""
    if instruments is not None:
        instruments = np.hstack([instruments, table[:, 1 + instruments.shape[1] :]])
    return least_squares(table[:, 0], table[:, 1:], weight, instruments=instruments).coefficients


def _solved(design: _Tables, log_spending: np.ndarray, instrument: np.ndarray | None, weight: np.ndarray) -> Category:
    category, data = design.category, design.data
    found = _slopes(
        design.short_run(log_spending), weight, None if instrument is None else design.innovations(instrument)
    )
    left = log_spending - design.regressors @ found[:-2]
    # A level that follows the unit only starts from its mean, so an error in that mean does not last.
    levels = (design if category.remembers else _Design(category, data, weight)).means(left[:, None])[:, 0]
    return category._replace(coefficients=CategoryCoefficients(found[:-2], found[-2:], levels, np.nan, 0.0))


def _coefficients(design: _Tables, instrument: np.ndarray | None, factors: Any = 1) -> CategoryCoefficients:
    """`factors` (N,) are a replication's, on the weights. Each round fits the spending that the last one tamed."""
    data, weight, long_run = design.data, design.weight * factors, np.nan
    winsorised = np.log(data.expenditure)
    for _ in range(_ROUNDS if design.category.remembers else 1):
        found = _solved(design, winsorised, instrument, weight)
        forecast, winsorised, _ = equation.one_step_ahead(found, data, design.indices)
    smearing = np.log((weight @ data.expenditure) / (weight @ np.exp(forecast)))
    if design.category.remembers:
        instruments = None if instrument is None else design.with_pasts(instrument)
        long_run = float(_slopes(design.long_run, weight, instruments)[: 1 + len(DECAYS)].sum())
    return found.coefficients._replace(long_run=long_run, smearing=float(smearing))


def _largest_surprise(category: Category, data: Panel, indices: np.ndarray) -> float:
    """Two standard deviations, judged by the median error."""
    found = _solved(_Tables(category, data, data.weight, indices), np.log(data.expenditure), None, data.weight)
    errors = np.abs(np.log(data.expenditure) - equation.one_step_ahead(found, data, indices).forecast)
    return max(2 * float(np.median(errors[data.weight > 0])) / 0.6745, _LEAST_SURPRISE)


def _instrument(design: _Tables) -> np.ndarray | None:
    """(N, 1) the instruments, combined into the one that best predicts the index. None without any."""
    if not instrument_names(design.data):
        return None
    values, table = logs_if_positive(instrument_values(design.data)), design.short_run(np.log(design.data.expenditure))
    slopes = _slopes(np.hstack([table[:, 1:2], design.innovations(values), table[:, 2:]]), design.weight)
    return values @ slopes[: values.shape[1], None]


def _calendars(data: Panel, own: Calendar, trend: bool | None, season: int | str | None) -> list[Calendar]:
    """Simplest first. Each has all that the share model's `own` has, and `trend` and `season` are what was asked."""
    if data.period is None or own.periods or is_coded(data):
        return [own]
    may_trend = trend is None and len(np.unique(data.period)) >= _FEWEST_PERIODS
    trends = dict.fromkeys([bool(own.span), bool(own.span) or may_trend])
    offered = on_offer(data, season)[1]
    found = []
    for cycle in dict.fromkeys([offered if own.waves else 0, offered]):
        for has_trend in trends:
            with contextlib.suppress(InputError):
                found.append(calendar_for(data, has_trend, cycle, False))
    return found or [own]


def _chosen(candidates: list[Category], data: Panel, indices: np.ndarray) -> Category:
    """The simplest whose error in log spending on the validation rows is within a standard error of the best."""
    try:
        held = validation_rows(data)[0]
    except InputError:
        return candidates[0]

    def errors(category: Category) -> np.ndarray:
        found = _coefficients(_Tables(category, data, data.weight * ~held, indices), None)._replace(smearing=0.0)
        return np.log(equation.expected(category._replace(coefficients=found), data, indices) / data.expenditure) ** 2

    if len(candidates) == 1:
        return candidates[0]
    losses, weight = np.array([errors(each) for each in candidates]), data.weight * held
    excess, error = clustered_mean(losses - losses[np.argmin(losses @ weight)], weight, usual_clusters(data))
    return candidates[np.argmax(excess <= error + 1e-12)]


def _why_withheld(category: Category, design: _Tables, instrument: np.ndarray | None) -> str:
    data, slopes = design.data, category.coefficients
    table = design.short_run(equation.one_step_ahead(category, data, design.indices).winsorised)
    mover = residualise(
        table[:, 1:2] if instrument is None else design.innovations(instrument), table[:, 2:], design.weight
    )[:, 0]
    withheld = "It is withheld, with the figures in which spending is free to follow prices."
    if design.weight @ mover**2 < _LEAST_VARIATION**2:
        return f"The category's price level barely moves apart from all else, so its elasticity is unknown. {withheld}"
    residuals = table[:, 0] - table[:, 1:] @ np.append(slopes.slopes, slopes.recent)
    error = float(clustered_mean(mover * residuals, data.weight, usual_clusters(data))[1]) / (design.weight @ mover**2)
    if error > _WIDEST_ERROR:
        return (
            f"The category elasticity has a standard error of {error:.2f}, so these data say little of it. {withheld}"
        )
    if category.elasticity > 0:
        return f"The category elasticity comes out positive, so prices probably follow demand, or inflation. {withheld}"
    return ""


def outline_of(data: Panel) -> Category:
    """What is usual in the training rows, with nothing estimated yet."""
    seen = data.weight[:, None] * data.available
    total = np.sum(seen * np.nan_to_num(np.log(data.prices)), axis=0)
    prices = np.where(seen.any(axis=0), np.exp(total / np.maximum(seen.sum(axis=0), 1e-300)), np.nan)
    present, lengths = np.unique(data.unit, return_counts=True)
    units = tuple(data.units[unit] for unit in present) if data.units and len(present) <= len(data) / 2 else ()
    remembers = data.period is not None and np.median(np.repeat(lengths, lengths)) >= _FEWEST_PERIODS
    instrument, blank = data.expenditure_instrument, np.zeros(len(units) + 1)
    outline = Category(
        prices=prices,
        shares=data.weight @ data.shares / data.weight.sum(),
        dispersion=np.zeros(0),
        units=units,
        log_spending=blank,
        usual_index=blank,
        calendar=Calendar(),
        remembers=bool(remembers),
        logs_instrument=instrument is not None and bool((instrument > 0).all()),
        coefficients=CategoryCoefficients(np.zeros(0), np.zeros(2), blank, np.nan, 0.0),
    )
    log_spending = _Design(outline, data, data.weight).means(np.log(data.expenditure)[:, None])[:, 0]
    return outline._replace(log_spending=log_spending)


def estimate_category(
    outline: Category, data: Panel, share_terms: ShareTerms, own: Calendar, trend: bool | None, season: int | str | None
) -> tuple[Category, Callable[[np.ndarray], CategoryCoefficients]]:
    """From training rows. Also a function from a replication's factors on the weights to its estimate.

    A replication keeps the price index as it is, since its weights have a far smaller error than its slope.
    """
    indices = share_terms.indices
    outline = outline._replace(dispersion=equation.dispersion(data, share_terms.fitted))
    outline = outline._replace(usual_index=_Design(outline, data, data.weight).means(indices)[:, 0])
    outline = outline._replace(largest_surprise=_largest_surprise(outline, data, indices))
    chosen = _chosen([outline._replace(calendar=each) for each in _calendars(data, own, trend, season)], data, indices)
    design = _Tables(chosen, data, data.weight, indices)
    instrument = _instrument(design)
    category = chosen._replace(coefficients=_coefficients(design, instrument))
    return category._replace(why_withheld=_why_withheld(category, design, instrument)), partial(
        _coefficients, design, instrument
    )
