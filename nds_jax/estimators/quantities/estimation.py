"""From training rows to the model of quantities, and to its replications."""

import contextlib
from functools import partial
from typing import Any

import numpy as np

from nds_jax.data.calendar import Calendar, calendar_for, is_coded, on_offer
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.instruments import instrument_names, instrument_values, logs_if_positive
from nds_jax.data.panel import Panel
from nds_jax.data.peaks import peaks_for
from nds_jax.errors import InputError
from nds_jax.estimators.quantities import equations, solver
from nds_jax.estimators.quantities.equations import Chunk
from nds_jax.estimators.quantities.model import (
    Coefficients,
    QuantityModel,
    Wandering,
    covariates_of,
    deflator_of,
    spent_on,
    whole_units,
)
from nds_jax.estimators.quantities.regressions import checked
from nds_jax.estimators.quantities.solver import Information, Problem, State
from nds_jax.estimators.quantities.weights import Prior, prior_for
from nds_jax.estimators.resampling import Redraw
from nds_jax.estimators.settings import Settings
from nds_jax.stats.groups import group_means
from nds_jax.stats.least_squares import least_squares

_FEWEST_PERIODS = 10  # of a unit, for its past to count and for a trend to be fitted
_MOST_SHOCKS, _MOST_SHOCK_CELLS = 400, 3e7  # periods; and those times rows times goods
_MOST_EXACT = 600  # of the goods' own weights
_NUMBERS_AT_ONCE = 2**21  # in a Jacobian
_CELLS_AT_FIRST, _ROWS_AT_FIRST = 10_000, 600  # the early steps take only so many
_STEPS, _LAST_STEPS, _REFIT_STEPS = 30, 6, 5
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


def _first_stage(model: QuantityModel, data: Panel, weight: np.ndarray) -> np.ndarray:
    """(N, G, 2) each log price's residual on the instruments, and the row's mean one; (N, G, 0) without any."""
    if not instrument_names(data):
        return np.zeros((*data.prices.shape, 0))
    given = [logs_if_positive(instrument_values(data)), data.covariates, model.calendar.columns(data)]
    logs, found = np.nan_to_num(np.log(data.prices / deflator_of(data)[:, None])), np.zeros(data.prices.shape)
    effects = [np.unique(model.lines(data), return_inverse=True)[1]]
    for good, on_sale in enumerate(data.available.T):
        if weight @ on_sale:
            regressors = np.hstack([*given, data.features[:, good]])
            found[:, good] = (
                on_sale * least_squares(logs[:, good], regressors, weight * on_sale, effects=effects).residuals
            )
    mean = found.sum(axis=1, keepdims=True) / data.available.sum(axis=1, keepdims=True)
    return 10 * np.stack([found, mean * data.available], axis=2)  # so that they are about 1 in size


def _shocks(data: Panel) -> np.ndarray:
    """The periods that get an effect on all their rows. It is random, so prices that all units share still count."""
    periods = np.zeros(0, int) if data.period is None else np.unique(data.period)
    most = min(_MOST_SHOCKS, len(data) / 2, _MOST_SHOCK_CELLS / data.prices.size)
    return periods if 1 < len(periods) <= most else periods[:0]


def _prior(model: QuantityModel, data: Panel) -> Prior:
    inputs = ["feature"] * data.features.shape[2] + ["past"] * model.has_past
    inputs += ["residual"] * 2 * bool(instrument_names(data)) + ["covariate"] * model.covariates
    inputs += ["trend"] * bool(model.calendar.span) + ["wave"] * len(model.calendar.waves)
    return prior_for(inputs, model.peaks.blocks + ["periods"] * len(_shocks(data)), model.coefficients.levels[-1])


def _problem(model: QuantityModel, data: Panel, prior: Prior, rows: np.ndarray) -> Problem:
    """Of these rows, which hold whole units."""
    weight, shocks, size = data.weight / data.weight[data.weight > 0].mean(), _shocks(data), prior.mean.own.size
    residuals, is_exact = _first_stage(model, data, weight), size <= _MOST_EXACT
    width = prior.mean.flat().size - (0 if is_exact else size)
    some, chunks = data if len(rows) == len(data) else data.take(rows), []
    # Rows that share a level stay together.
    for part in whole_units(some, _NUMBERS_AT_ONCE // width) if model.units else [np.arange(len(some))]:
        chunk = Chunk.of(model, some.take(part), residuals[rows[part]], weight[rows[part]])
        if shocks.size:
            peaks = np.hstack([chunk.inputs.peaks, np.equal.outer(np.asarray(chunk.data.period), shocks)])
            chunk = chunk._replace(inputs=chunk.inputs._replace(peaks=peaks))
        chunks.append(chunk)
    return Problem(chunks, prior, is_exact, model.follows_time)


def _some_units(model: QuantityModel, data: Panel, cells: int) -> np.ndarray:
    """The rows of evenly spaced units, with up to twice so many cells."""
    every = data.prices.size // cells
    if every < 2 or (not model.units and data.period is not None):
        return np.arange(len(data))
    return np.flatnonzero((model.lines(data) if model.units else np.arange(len(data))) % every == 0)


def _reweighted(problem: Problem, model: QuantityModel, data: Panel, factors: np.ndarray) -> Problem:
    weight = np.concatenate([chunk.weight for chunk in problem.chunks]) * factors
    cuts = np.cumsum([len(chunk.weight) for chunk in problem.chunks])[:-1]
    parts = zip(problem.chunks, np.split(weight, cuts), np.split(_first_stage(model, data, weight), cuts), strict=True)
    chunks = [
        chunk._replace(weight=weight, inputs=chunk.inputs._replace(residuals=left)) for chunk, weight, left in parts
    ]
    return problem._replace(chunks=chunks)


def _pushes(problem: Problem, model: QuantityModel, data: Panel, changes: np.ndarray) -> tuple[Information, np.ndarray]:
    """How the equations move (R, W) with each line of `changes` (R, N) in the weights, through the first stage too."""
    others = [_reweighted(problem, model, data, 1 + each) for each in changes] if instrument_names(data) else []
    common, own, start, pushes = 0, 0, 0, np.zeros((len(changes), len(problem.prior.precision)))
    for at, chunk in enumerate(problem.chunks):
        here = solver.position_of(model, chunk)
        slopes = solver.jacobian_at(model, chunk, here, problem.is_exact)
        scores = slopes.scores(equations.whitened(chunk, here.residuals, model.wandering))
        pushes += changes[:, start : start + len(scores)] @ scores
        for push, other in zip(pushes, others, strict=False):
            spending = equations.point_at(model, model.coefficients.weights, other.chunks[at]).spending
            moved = equations.pearson_residuals(chunk, spending, here.variances) - here.residuals
            push += slopes.scores(equations.whitened(chunk, moved, model.wandering)).sum(axis=0)
        more = slopes.information()
        common, own, start = common + more[0], own + more[1], start + len(scores)
    return Information(np.asarray(common), np.asarray(own)), pushes


def _redrawn(problem: Problem, state: State, data: Panel, refit: bool, changes: np.ndarray) -> list[Coefficients]:
    """For each line of `changes` (R, N) in the rows' weights: one Gauss–Newton step, or else a refit.

    The priors' means move at random too, and as far as the weights do. That adds the priors' term of the sandwich.
    """
    model = state.model
    weights, mean = model.coefficients.weights, problem.prior.mean
    signs = np.random.default_rng(0).choice([-1, 1], (len(changes), len(state.precision)))
    of_priors = signs * np.sqrt(np.mean(changes**2, axis=1, keepdims=True) / state.precision)
    if not refit:
        information, pushes = _pushes(problem, model, data, changes)
        inverse = information.inverse(state.precision)
    found = []
    for at, change in enumerate(changes):
        if refit:
            prior = problem.prior._replace(mean=mean.like(mean.flat() + of_priors[at]))
            other = _reweighted(problem._replace(prior=prior), model, data, 1 + change)
            found.append(solver.solve(other, state, _REFIT_STEPS, adapts=False).model.coefficients)
            continue
        move = information.solve(inverse, pushes[at] + state.precision * of_priors[at])
        moved = model._replace(coefficients=model.coefficients._replace(weights=weights.like(weights.flat() + move)))
        if data.prices.size <= _MANY_CELLS // 4:
            moved = solver.with_levels(moved, _reweighted(problem, model, data, 1 + change).chunks)
        found.append(moved.coefficients)
    return found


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


def _with_levels(model: QuantityModel, levels: np.ndarray) -> QuantityModel:
    return model._replace(coefficients=model.coefficients._replace(levels=levels))


def estimate(train: Panel, given: Settings, refit: bool = False) -> tuple[QuantityModel, Redraw]:
    """Also how a replication estimates it again. The weights of a large panel come from a part of it."""
    whole, _ = with_idle_rows(train)
    outline = _outline(whole, given)
    rows, first_levels = _some_units(outline, whole, _MANY_CELLS), outline.coefficients.levels
    data = whole if len(rows) == len(whole) else whole.take(rows)
    prior = _prior(outline, data)
    state = State(outline._replace(coefficients=Coefficients(prior.mean, first_levels)), prior.precision)
    some, steps = _some_units(outline, data, max(_CELLS_AT_FIRST, _ROWS_AT_FIRST * len(data.goods))), _STEPS
    if len(some) < len(data):
        state = solver.solve(_problem(state.model, data, prior, some), state, steps, adapts=True)
        state, steps = state._replace(model=_with_levels(state.model, first_levels)), _LAST_STEPS
    problem = _problem(state.model, data, prior, np.arange(len(data)))
    state = solver.solve(problem, state, steps, adapts=True)
    residuals = np.concatenate([chunk.inputs.residuals for chunk in problem.chunks])
    model = checked(solver.for_forecasts(problem, state.model), data, residuals)
    model = model._replace(why_withheld=_only_purchases(whole) or model.why_withheld)
    if data is whole:
        return model, partial(_redrawn, problem, state, data, refit)

    model = _with_levels(model, first_levels)
    parts = map(whole.take, whole_units(whole))
    chunks = (Chunk.of(model, part, np.zeros((*part.prices.shape, 0)), part.weight) for part in parts)
    model = solver.with_levels(model, chunks)

    def redrawn(changes: np.ndarray) -> list[Coefficients]:
        found = _redrawn(problem, state, data, refit, changes[:, rows])
        return [each._replace(levels=model.coefficients.levels) for each in found]

    return model, redrawn
