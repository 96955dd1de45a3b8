"""From training rows to the model of quantities."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from nds_jax.data.calendar import Calendar, calendar_for, is_coded, on_offer
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.peaks import peaks_for
from nds_jax.errors import InputError
from nds_jax.estimators.quantities import solver
from nds_jax.estimators.quantities.equations import Chunk, first_stage
from nds_jax.estimators.quantities.model import (
    Coefficients,
    QuantityModel,
    Wandering,
    covariates_of,
    deflator_of,
    spent_on,
    whole_units,
)
from nds_jax.estimators.quantities.redraws import redrawn
from nds_jax.estimators.quantities.regressions import checked
from nds_jax.estimators.quantities.solver import Problem, State
from nds_jax.estimators.quantities.weights import Prior, prior_for
from nds_jax.estimators.resampling import Redraw
from nds_jax.estimators.settings import Settings
from nds_jax.stats.groups import group_means

_FEWEST_PERIODS = 10  # of a unit, for its past to count and for a trend to be fitted
_MOST_SHOCKS, _MOST_SHOCK_CELLS = 400, 3e7  # periods; and those times rows times goods
_DRIFT_DEGREE = 4
_MOST_EXACT = 600  # of the goods' own weights
_NUMBERS_AT_ONCE = 2**21  # in a Jacobian
_CELLS_AT_FIRST, _ROWS_AT_FIRST = 10_000, 600  # the early steps take only so many
_STEPS, _LAST_STEPS = 30, 6
_MANY_CELLS = 2**20
_MANY_GAPS = 0.2


def _calendar(data: Panel, given: Settings) -> Calendar:
    """All that the periods can support, since the priors take away what is not there."""
    if data.period is None or is_coded(data):
        return Calendar()
    trend = len(np.unique(data.period)) >= _FEWEST_PERIODS if given.trend is None else given.trend
    with contextlib.suppress(InputError):
        return calendar_for(data, trend, on_offer(data, given.season)[1], False)
    return Calendar()


def _follows_time(data: Panel) -> bool:
    lengths = np.bincount(data.unit)[data.unit]
    return data.period is not None and bool(np.median(lengths) >= _FEWEST_PERIODS)


def _outline(data: Panel, given: Settings) -> QuantityModel:
    """What is usual in the training rows, with no weights yet."""
    seen, deflator = data.weight[:, None] * data.available, deflator_of(data)[:, None]
    logs = np.nan_to_num(np.log(data.prices / deflator))
    log_prices = np.sum(seen * logs, axis=0) / (seen.sum(axis=0) + 1e-300)
    present = np.unique(data.unit)
    units = tuple(data.units[unit] for unit in present) if data.units and len(present) <= len(data) / 2 else ()
    line, lines = np.searchsorted(present, data.unit) * bool(units), len(units) + 1
    on_sale = group_means(1.0 * data.available, data.weight, line, lines) + 1e-300
    unit_prices = group_means((logs - log_prices) * data.available, data.weight, line, lines) / on_sale
    levels = group_means(spent_on(data) / deflator, data.weight, line, lines) / on_sale

    instrument = data.expenditure_instrument
    logs_instrument = instrument is not None and bool((instrument > 0).all())
    columns = [(each.ravel(), seen.ravel()) for each in np.moveaxis(data.features, 2, 0)]
    columns += [(each, data.weight) for each in covariates_of(data, logs_instrument).T]
    centre = np.array([np.average(each, weights=weight) for each, weight in columns])
    scale = np.sqrt(
        [np.average((each - at) ** 2, weights=weight) for (each, weight), at in zip(columns, centre, strict=True)]
    )
    calendar = _calendar(data, given)
    blank: Any = None
    return QuantityModel(
        log_prices=log_prices,
        price_range=np.array([each.reduce(data.prices / deflator) for each in (np.fmin, np.fmax)]),
        units=units,
        unit_prices=unit_prices if _follows_time(data) and given.state != "none" else unit_prices[:, :0],
        centre=centre,
        scale=np.where(scale > 1e-9 * np.abs(centre), scale, np.inf),
        covariates=len(centre) - data.features.shape[2],
        logs_instrument=logs_instrument,
        follows_time=_follows_time(data),
        calendar=calendar,
        peaks=peaks_for(data, calendar),
        coefficients=Coefficients(blank, levels + 0.01 * levels[-1] + 1e-9 * levels[-1].sum()),
        wandering=Wandering(np.zeros(2), np.zeros(2), np.full(2, 0.1), np.ones(2)),
    )


def _shocks(data: Panel) -> np.ndarray:
    """The periods that get an effect on all their rows. It is random, so prices that all units share still count."""
    periods = np.zeros(0, int) if data.period is None else np.unique(data.period)
    most = min(_MOST_SHOCKS, len(data) / 2, _MOST_SHOCK_CELLS / data.prices.size)
    return periods if 1 < len(periods) <= most else periods[:0]


def _drifts(model: QuantityModel, data: Panel) -> np.ndarray:
    """(N, D) smooth bends in the trend. Uneven inflation, for one, moves all prices slowly and no quantity."""
    if not model.calendar.span:
        return np.zeros((len(data), 0))
    period = np.asarray(data.period)
    return np.polynomial.legendre.legvander(2 * (period - period.min()) / np.ptp(period) - 1, _DRIFT_DEGREE)[:, 2:]


def _prior(model: QuantityModel, data: Panel) -> Prior:
    inputs = ["feature"] * data.features.shape[2] + ["past"] * model.has_past
    inputs += ["residual"] * 2 * bool(instrument_names(data)) + ["covariate"] * model.covariates
    inputs += ["trend"] * bool(model.calendar.span) + ["wave"] * len(model.calendar.waves)
    in_training = ["drifts"] * _drifts(model, data).shape[1] + ["periods"] * len(_shocks(data))
    return prior_for(inputs, model.peaks.blocks + in_training, model.coefficients.levels[-1])


def _problem(model: QuantityModel, data: Panel, prior: Prior, rows: np.ndarray) -> Problem:
    """Of these rows, which hold whole units."""
    weight, shocks, size = data.weight / data.weight[data.weight > 0].mean(), _shocks(data), prior.mean.own.size
    residuals, is_exact = first_stage(model, data, weight), size <= _MOST_EXACT
    width = prior.mean.flat().size - (0 if is_exact else size)
    some, chunks = data if len(rows) == len(data) else data.take(rows), []
    drifts = _drifts(model, data)[rows]
    # Rows that share a level stay together.
    for part in whole_units(some, _NUMBERS_AT_ONCE // width) if model.units else [np.arange(len(some))]:
        chunk = Chunk.of(model, some.take(part), residuals[rows[part]], weight[rows[part]])
        of_periods = np.equal.outer(np.asarray(chunk.data.period), shocks) if shocks.size else drifts[part, :0]
        peaks = np.hstack([chunk.inputs.peaks, drifts[part], of_periods])
        chunks.append(chunk._replace(inputs=chunk.inputs._replace(peaks=peaks)))
    return Problem(chunks, prior, is_exact)


def _some_units(model: QuantityModel, data: Panel, cells: int) -> np.ndarray:
    """The rows of evenly spaced units, with up to twice so many cells."""
    every = data.prices.size // cells
    if every < 2 or (not model.units and data.period is not None):
        return np.arange(len(data))
    return np.flatnonzero((model.lines(data) if model.units else np.arange(len(data))) % every == 0)


def _only_purchases(data: Panel) -> str:
    """Why the response to prices is unknown, if the table seems to lack the periods in which a unit bought nothing."""
    if data.layout.unbought != "zero" or data.period is None or not _follows_time(data):
        return ""
    steps = np.diff(np.unique(data.period, return_inverse=True)[1])[np.diff(data.unit) == 0]
    if (missing := 1 - len(steps) / steps.sum()) < _MANY_GAPS:
        return ""
    return (
        f"Units have no line in {missing:.0%} of their periods, so forecasts are for periods with a purchase, "
        "and miss the shoppers whom a price keeps away. The figures in which spending is free to follow prices are "
        "withheld. Add a line with 0 sold for each such period."
    )


def estimate(train: Panel, given: Settings, refit: bool = False) -> tuple[QuantityModel, Redraw]:
    """Also how a replication estimates it again. The weights of a large panel come from a part of it."""
    whole, _ = with_idle_rows(train)
    outline = _outline(whole, given)
    rows, first_levels = _some_units(outline, whole, _MANY_CELLS), outline.coefficients.levels
    data = whole if len(rows) == len(whole) else whole.take(rows)
    prior = _prior(outline, data)
    state = State(outline.with_coefficients(weights=prior.mean), prior.precision)
    some, steps = _some_units(outline, data, max(_CELLS_AT_FIRST, _ROWS_AT_FIRST * len(data.goods))), _STEPS
    if len(some) < len(data):
        state = solver.solve(_problem(state.model, data, prior, some), state, steps, adapts=True)
        state, steps = state._replace(model=state.model.with_coefficients(levels=first_levels)), _LAST_STEPS
    problem = _problem(state.model, data, prior, np.arange(len(data)))
    state = solver.solve(problem, state, steps, adapts=True)
    residuals = np.concatenate([chunk.inputs.residuals for chunk in problem.chunks])
    model = checked(solver.for_forecasts(problem, state.model), data, residuals)
    model = model._replace(why_withheld=_only_purchases(whole) or model.why_withheld)
    if data is whole:
        return model, partial(redrawn, problem, state, data, refit)

    model = model.with_coefficients(levels=first_levels)
    parts = map(whole.take, whole_units(whole))
    chunks = (Chunk.of(model, part, np.zeros((*part.prices.shape, 0)), part.weight) for part in parts)
    model = solver.with_levels(model, chunks)

    def with_all_levels(changes: np.ndarray) -> list[Coefficients]:
        found = redrawn(problem, state, data, refit, changes[:, rows])
        return [each._replace(levels=model.coefficients.levels) for each in found]

    return model, with_all_levels
