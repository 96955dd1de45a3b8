"""A fitted demand system as a flat record, and the functions that turn a panel into its rows and shares."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.batch.batch import Calibration, Past, assemble, next_history
from nds_jax.batch.rows import Rows
from nds_jax.data.alignment import as_fitted
from nds_jax.data.calendar import Calendar
from nds_jax.data.instruments import instrument_names, require_positive, spending_instrument_name
from nds_jax.data.panel import Panel, unit_positions
from nds_jax.data.schema import Schema
from nds_jax.data.to_batch import to_arrays, with_spare_units
from nds_jax.errors import DemandWarning, InputError, listing
from nds_jax.estimators.check import Check
from nds_jax.estimators.endings import Ending, ending_of, last_rows, missed_periods, resumed
from nds_jax.estimators.habit_test.results import Carryover
from nds_jax.estimators.quantities.model import QuantityModel
from nds_jax.estimators.replications import Replications
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.identification import require_goods
from nds_jax.habit.memory import Gaps, Memory
from nds_jax.models.base import Labels, Model, Params, TrainedModel
from nds_jax.runtime.cache import cached, caching
from nds_jax.runtime.compute import Compute, outer_jit
from nds_jax.runtime.row_batches import in_batches
from nds_jax.stats.groups import group_totals
from nds_jax.trees import batch_positions, entry

Answer = TypeVar("Answer")

_MOST_DOUBLE_CELLS = 2**22  # rows × goods
_FEWEST_UNITS = 64
_SHORT_DELTA_MOVE = 1e-3

_assemble = outer_jit(assemble)
_next_histories = outer_jit(jax.vmap(next_history, (None, 0)))


def _padded_positions(count: int) -> np.ndarray:
    """0 to `count` − 1, with the last repeated up to a power of two, so that few shapes are compiled."""
    return batch_positions(count, max(_FEWEST_UNITS, 1 << (count - 1).bit_length()))[0]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedSystem:
    """All that a fit holds. `storage.schema` says how each field is saved."""

    settings: Settings
    params: Params
    calibration: Calibration
    labels: Labels
    calendar: Calendar
    layout: Schema  # of the fitted panel
    compute: Compute
    price_range: np.ndarray  # (2, G) over the training rows
    input_range: np.ndarray | None  # (2, F + C + 1) over them: of the features, own covariates and expenditure
    endings: tuple[Ending, ...] = ()  # after the training rows, and after all rows
    usual: Ending | None = None  # each unit's mean history over the training rows, which a gap fades towards
    carryover: Carryover | None = None  # None where it was not measured
    quantities: QuantityModel | None = None  # None with an income, and for single choices
    category: Any = None  # in its place, in a fit of format 3: see `storage.category`
    replications: Replications | None = None  # for intervals

    solver: str  # in words; empty if it was not recorded
    converged: bool
    choices: pd.DataFrame  # each candidate that was tried, and then what was estimated
    validation: str  # the rows on which they were compared
    curves: np.ndarray  # (seeds, checks) training loss
    seeds: Params | None  # each seed's parameters, stacked, if there are several
    asked: tuple[str, ...] = ()  # the settings that were given, and not chosen
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    first_stage: pd.DataFrame | None = None  # the strength of the instruments
    failures: tuple[Check, ...] = ()  # the checks that failed on the training rows
    notes: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()

    point_estimate: "FittedSystem | None" = None  # that a replication lies around

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def goods(self) -> tuple[str, ...]:
        return self.labels.goods

    @property
    def candidates(self) -> pd.DataFrame:
        """The rows of `choices` that were compared on validation rows."""
        return self._chosen_with("validation_kl")

    @property
    def estimates(self) -> pd.DataFrame:
        """The rows of `choices` with δ and the priors' strengths."""
        return self._chosen_with("estimate")

    def _chosen_with(self, column: str) -> pd.DataFrame:
        rows = self.choices[self.choices[column].notna()] if column in self.choices else pd.DataFrame()
        return rows.dropna(axis=1, how="all")

    @property
    def own_covariates(self) -> tuple[str, ...]:
        """Those that the data bring, without the ones that the fit adds."""
        added = len(self.calendar.names) + (self.calibration.spending_stage is not None)
        return self.labels.covariates[: len(self.labels.covariates) - added]


def as_estimated(system: FittedSystem, question: Callable[..., Answer], *arguments: Any) -> Answer:
    """`question(system, *arguments)`. A replication gives the point estimate's answer, so ask what barely varies."""
    if system.point_estimate is None:
        return question(system, *arguments)
    ask = partial(question, system.point_estimate, *arguments)
    if all(isinstance(each, Panel | str | int | None) for each in arguments):
        return cached((system.point_estimate, question, arguments), ask)
    return ask()


def check_columns(system: FittedSystem, data: Panel) -> None:
    mine, spending = system.labels, system.calibration.spending_stage is not None
    used = spending or system.calibration.first_stage is not None
    if spending and data.expenditure_instrument is None:
        raise InputError("The model was fitted with an instrument for expenditure, so these data need it too.")
    for kind, fitted, given in (
        ("goods", mine.goods, data.goods),
        ("features", mine.features, data.feature_names),
        ("covariates", system.own_covariates, data.covariate_names),
        ("instruments", mine.instruments, instrument_names(data) if used else mine.instruments),
    ):
        if fitted != given:
            raise InputError(
                f"The model was fitted with the {kind} {listing(fitted) or '(none)'}, but these data have "
                f"{listing(given) or 'none'}. Read them with `fit.read`, which matches columns and goods by name."
            )
    if system.settings.kernel.channels and data.period is None:
        raise InputError("The model looks at earlier periods, so the data need a time column.")
    require_goods(system.model, data)


def _past(system: FittedSystem, data: Panel) -> Past:
    """A unit goes on from the latest ending before its first period here, or else starts at the training means."""
    units, means = len(np.unique(data.unit)), (system.calibration.history, system.calibration.basket)
    start = Past._make([*(np.repeat(part[None], units, axis=0) for part in means), np.zeros(units, np.int32)])
    return resumed(start, system.endings, data)


def gaps_of(system: FittedSystem, data: Panel) -> Gaps | None:
    """For each row; None where there are none after the training rows."""
    if system.usual is None or not system.usual.past.size:
        return None
    if not (missed := missed_periods(system.endings, as_fitted(data, system.layout, needs_time=False))).any():
        return None
    usual = np.concatenate([system.usual.past, system.calibration.history[None]]).astype(system.compute.dtype)
    return Gaps._make([missed, usual[unit_positions(data, system.usual.units)]])


def _assembled(system: FittedSystem, data: Panel) -> Rows:
    check_columns(system, data)
    data = as_fitted(data, system.layout, needs_time=bool(system.calendar.names))
    doubts = system.calendar.doubts(data)
    arrays = to_arrays(data, system.labels.units, system.compute.dtype, system.calendar)
    if stage := system.calibration.spending_stage:
        values = np.hstack([arrays.spending_instrument, arrays.instruments])
        require_positive(
            data, values, np.asarray(stage.logged), (spending_instrument_name(data), *instrument_names(data))
        )
    if stage := system.calibration.first_stage:
        require_positive(data, np.asarray(arrays.instruments), np.asarray(stage.logged))
    if system.labels.units and (unseen := np.unique(data.unit[arrays.effect < 0])).size:
        names = listing(data.units[unit] for unit in unseen) if data.units else "all rows"
        doubts.append(f"Units not seen in training get the pooled prediction: {names}.")
    for doubt in doubts:
        warnings.warn(doubt, DemandWarning, stacklevel=4)
    past, gaps = _past(system, data), gaps_of(system, data)
    if len(past.age) == len(data):  # as in each period of a forecast, from which units may drop out one by one
        units = _padded_positions(len(data))
        arrays, (past, gaps) = with_spare_units(arrays, len(units)), entry((past, gaps), units)
    with system.compute.scope():
        rows = _assemble(Memory((system.settings.kernel,)), arrays, system.calibration, past, gaps)
    return jax.tree.map(lambda part: np.asarray(part)[: len(data)], rows)


def rows_of(system: FittedSystem, data: Panel) -> Rows:
    """The panel with its context. History comes from observed purchases, so predictions are one step ahead."""
    estimate = system.point_estimate
    if estimate is not None and system.calibration is not estimate.calibration:
        return _with_other_delta(system, estimate, data)
    # Copies with other parameters, such as replications, share their rows.
    key = data, id(system.calibration), id(system.endings), id(system.usual)
    return cached(key, partial(_assembled, system, data))


def with_delta(system: FittedSystem, delta: Any) -> FittedSystem:
    """With the same weights."""
    calibration = system.calibration._replace(delta=np.asarray(delta, system.compute.dtype))  # type: ignore[arg-type]
    return dataclasses.replace(system, settings=system.settings.with_delta(delta), calibration=calibration)


def _with_other_delta(system: FittedSystem, estimate: FittedSystem, data: Panel) -> Rows:
    """A replication's rows. Over a short move in δ the history is a straight line, which is found once."""
    if np.ndim(estimate.calibration.delta):
        return cached((data, system), partial(_assembled, system, data))
    delta = float(estimate.calibration.delta)
    part = (float(system.calibration.delta) - delta) / _SHORT_DELTA_MOVE
    if abs(part) > 1:
        return _assembled(system, data)
    further = cached((estimate, "further"), partial(with_delta, estimate, delta + _SHORT_DELTA_MOVE))
    if system.endings is not estimate.endings:
        estimate, further = (dataclasses.replace(each, endings=system.endings) for each in (estimate, further))
    rows, there = rows_of(estimate, data), rows_of(further, data).context
    here = rows.context
    history = here.history + part * (there.history - here.history)
    start_weight = here.start_weight + part * (there.start_weight - here.start_weight)
    return rows._replace(context=here._replace(history=history, start_weight=start_weight))


def ending_after(system: FittedSystem, data: Panel) -> Ending:
    """Where each unit stands after its last row."""
    rows = entry(rows_of(system, data), last_rows(data))
    history = np.asarray(rows.context.history)
    if history.size:
        with system.compute.scope():
            padded = _next_histories(system.calibration.delta, entry(rows, _padded_positions(len(history))))
        history = np.asarray(padded)[: len(history)]
    return ending_of(data, Past._make([history, rows.shares, rows.context.age + 1]))


@caching()
def going_on_from(system: FittedSystem, train: Panel, data: Panel) -> FittedSystem:
    """With where each unit stands after the training rows, and after all the rows of `data`."""
    if data.period is None or not system.settings.kernel.follows_time:
        return system
    context, unit = rows_of(system, train).context, np.unique(train.unit, return_inverse=True)[1]
    earned = np.maximum(1 - np.asarray(context.start_weight, float), 1e-9)
    totals = group_totals(earned[:, None] * context.history.reshape(len(train), -1), unit)
    means = (totals / np.bincount(unit, earned)[:, None]).reshape(len(totals), *context.history.shape[1:])
    found = dataclasses.replace(system, endings=(ending_after(system, train),), usual=ending_of(train, means))
    return found if data is train else dataclasses.replace(found, endings=(*found.endings, ending_after(found, data)))


def _predict(model: Model, params: Params, rows: Rows) -> Array:
    return model.predict(params, rows)


def fitted_shares(system: FittedSystem, rows: Rows) -> np.ndarray:
    """Fitted shares, shape (N, G)."""
    compute = system.compute
    is_large = rows.prices.size > _MOST_DOUBLE_CELLS and system.point_estimate is None  # a short move needs its digits
    if is_large and isinstance(system.model, TrainedModel) and not compute.precision:
        compute = dataclasses.replace(compute, precision="float32")  # as it was trained
    found = in_batches(_predict, system.model, system.params, rows, cells=rows.prices.shape[1], compute=compute)
    return np.asarray(found, system.compute.dtype)
