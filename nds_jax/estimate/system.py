"""A fitted demand system: a model, its parameters, and all that turns a panel into its rows."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import numpy as np

from nds_jax.carryover.results import Carryover
from nds_jax.category.equation import Category
from nds_jax.data.alignment import as_fitted
from nds_jax.data.arrays import to_arrays, with_spare_units
from nds_jax.data.calendar import Calendar
from nds_jax.data.context import Calibration, Past, assemble, next_history
from nds_jax.data.endings import Ending, ending_of, last_rows, missed_periods, resumed
from nds_jax.data.instruments import instrument_names, require_positive, spending_instrument_name
from nds_jax.data.one_unit import answering
from nds_jax.data.panel import Panel, unit_positions
from nds_jax.data.rows import Rows
from nds_jax.data.within import group_totals
from nds_jax.errors import DemandWarning, InputError, listing
from nds_jax.estimate.check import Check
from nds_jax.estimate.checks import require_goods
from nds_jax.estimate.row_batches import in_batches
from nds_jax.estimate.settings import Settings
from nds_jax.habit.memory import Gaps, Memory
from nds_jax.models.base import Labels, Model, Params, TrainedModel
from nds_jax.models.prediction import check_row, row_shares, users_share_fn
from nds_jax.theory.slutsky import ShareFn
from nds_jax.training.compute import Compute
from nds_jax.trees import batch_positions, entry

Answer = TypeVar("Answer")

_MOST_DOUBLE_CELLS = 2**22  # rows × goods
_FEWEST_UNITS = 64

_assemble = jax.jit(assemble)
_next_histories = jax.jit(jax.vmap(next_history, (None, 0)))


def _padded_positions(count: int) -> np.ndarray:
    """0 to `count` − 1, with the last repeated up to a power of two, so that few shapes are compiled."""
    return batch_positions(count, max(_FEWEST_UNITS, 1 << (count - 1).bit_length()))[0]


class Origin(NamedTuple):
    """The estimate that resamples are drawn around, and those of its answers that they hold fixed."""

    system: "System"
    answers: dict[Any, Any]


@dataclass(frozen=True, eq=False, repr=False)
class System:
    settings: Settings
    params: Params
    calibration: Calibration
    labels: Labels
    price_range: np.ndarray  # (2, G) over the training rows
    endings: tuple[Ending, ...] = ()  # after the training rows, and after all rows
    calendar: Calendar = field(default_factory=Calendar)
    compute: Compute = field(default_factory=Compute)
    layout: Mapping[str, Any] = field(default_factory=dict)  # of the fitted panel
    carryover: Carryover | None = None  # None where it was not measured
    category: Category | None = None  # the second stage; None where the budget is given, or in an older file
    failures: tuple[Check, ...] = ()  # the checks that failed on the training rows
    usual: Ending | None = None  # each unit's mean history over them, which a gap fades towards
    input_range: np.ndarray | None = None  # (2, F + C + 1) over them: of the features, own covariates and expenditure
    _rows: dict[Panel, Rows] | None = None
    _origin: Origin | None = None  # of a resample

    @property
    def model(self) -> Model:
        return self.settings.model

    @property
    def goods(self) -> tuple[str, ...]:
        return self.labels.goods

    @property
    def own_covariates(self) -> tuple[str, ...]:
        """Those that the data bring, without the ones that the fit adds."""
        added = len(self.calendar.names) + (self.calibration.spending_stage is not None)
        return self.labels.covariates[: len(self.labels.covariates) - added]

    def remembering_rows(self) -> Self:
        """A copy for a burst of questions about the same panels, which builds their rows once."""
        return self if self._rows is not None else dataclasses.replace(self, _rows={})

    @property
    def is_resample(self) -> bool:
        return self._origin is not None

    def as_estimated(self, question: Callable[..., Answer], *arguments: Any) -> Answer:
        """`question(self, *arguments)`. A resample gives the estimate's answer, so ask only what barely varies."""
        if self._origin is None:
            return question(self, *arguments)
        system, answers = self._origin
        if not all(isinstance(each, Panel | str | int | None) for each in arguments):
            return question(system, *arguments)
        if (question, arguments) not in answers:
            answers[question, arguments] = question(system, *arguments)
        return cast(Answer, answers[question, arguments])

    def _check(self, data: Panel) -> None:
        mine, spending = self.labels, self.calibration.spending_stage is not None
        used = spending or self.calibration.first_stage is not None
        if spending and data.expenditure_instrument is None:
            raise InputError("The model was fitted with an instrument for expenditure, so these data need it too.")
        for kind, fitted, given in (
            ("goods", mine.goods, data.goods),
            ("features", mine.features, data.feature_names),
            ("covariates", self.own_covariates, data.covariate_names),
            ("instruments", mine.instruments, instrument_names(data) if used else mine.instruments),
        ):
            if fitted != given:
                raise InputError(
                    f"The model was fitted with the {kind} {listing(fitted) or '(none)'}, but these data have "
                    f"{listing(given) or 'none'}. Read them with `fit.read`, which matches columns and goods by name."
                )
        if self.settings.kernel.channels and data.period is None:
            raise InputError("The model looks at earlier periods, so the data need a time column.")
        require_goods(self.model, data)

    def _past(self, data: Panel) -> Past:
        """A unit goes on from the latest ending before its first period here, or else starts at the training means."""
        units, means = len(np.unique(data.unit)), (self.calibration.history, self.calibration.basket)
        start = Past._make([*(np.repeat(part[None], units, axis=0) for part in means), np.zeros(units, np.int32)])
        return resumed(start, self.endings, data)

    def gaps(self, data: Panel) -> Gaps | None:
        """For each row; None where there are none after the training rows."""
        if self.usual is None or not self.usual.past.size:
            return None
        if not (missed := missed_periods(self.endings, as_fitted(data, self.layout, needs_time=False))).any():
            return None
        usual = np.concatenate([self.usual.past, self.calibration.history[None]]).astype(self.compute.dtype)
        return Gaps._make([missed, usual[unit_positions(data, self.usual.units)]])

    def rows(self, data: Panel) -> Rows:
        """The panel with its context. History comes from observed purchases, so predictions are one step ahead."""
        if self._rows is None:
            return self._assembled(data)
        if data not in self._rows:
            self._rows[data] = self._assembled(data)
        return self._rows[data]

    def _assembled(self, data: Panel) -> Rows:
        self._check(data)
        data = as_fitted(data, self.layout, needs_time=bool(self.calendar.names))
        doubts = self.calendar.doubts(data)
        arrays = to_arrays(data, self.labels.units, self.compute.dtype, self.calendar)
        if stage := self.calibration.spending_stage:
            values = np.hstack([arrays.spending_instrument, arrays.instruments])
            require_positive(
                data, values, np.asarray(stage.logged), (spending_instrument_name(data), *instrument_names(data))
            )
        if stage := self.calibration.first_stage:
            require_positive(data, np.asarray(arrays.instruments), np.asarray(stage.logged))
        if self.labels.units and (unseen := np.unique(data.unit[arrays.effect < 0])).size:
            names = listing(data.units[unit] for unit in unseen) if data.units else "all rows"
            doubts.append(f"Units not seen in training get the pooled prediction: {names}.")
        for doubt in doubts:
            warnings.warn(doubt, DemandWarning, stacklevel=4)
        past, gaps = self._past(data), self.gaps(data)
        if len(past.age) == len(data):  # as in each period of a forecast, from which units may drop out one by one
            units = _padded_positions(len(data))
            arrays, (past, gaps) = with_spare_units(arrays, len(units)), entry((past, gaps), units)
        with self.compute.scope():
            rows = _assemble(Memory((self.settings.kernel,)), arrays, self.calibration, past, gaps)
        return jax.tree.map(lambda part: np.asarray(part)[: len(data)], rows)

    def ending(self, data: Panel) -> Ending:
        """Where each unit stands after its last row."""
        rows = entry(self.rows(data), last_rows(data))
        history = np.asarray(rows.context.history)
        if history.size:
            with self.compute.scope():
                padded = _next_histories(self.calibration.delta, entry(rows, _padded_positions(len(history))))
            history = np.asarray(padded)[: len(history)]
        return ending_of(data, Past._make([history, rows.shares, rows.context.age + 1]))

    def going_on_from(self, train: Panel, data: Panel) -> Self:
        """With where each unit stands after the training rows, and after all the rows of `data`."""
        if data.period is None or not self.settings.kernel.follows_time:
            return self
        remembering = self.remembering_rows()
        context, unit = remembering.rows(train).context, np.unique(train.unit, return_inverse=True)[1]
        earned = np.maximum(1 - np.asarray(context.start_weight, float), 1e-9)
        totals = group_totals(earned[:, None] * context.history.reshape(len(train), -1), unit)
        means = (totals / np.bincount(unit, earned)[:, None]).reshape(len(totals), *context.history.shape[1:])
        found = dataclasses.replace(self, endings=(remembering.ending(train),), usual=ending_of(train, means))
        return found if data is train else dataclasses.replace(found, endings=(*found.endings, found.ending(data)))

    def shares(self, rows: Rows) -> np.ndarray:
        """Fitted shares, shape (N, G)."""
        compute = self.compute
        if rows.prices.size > _MOST_DOUBLE_CELLS and isinstance(self.model, TrainedModel) and not compute.precision:
            compute = dataclasses.replace(compute, precision="float32")  # as it was trained
        found = in_batches(row_shares, self.model, self.params, rows, cells=rows.prices.shape[1], compute=compute)
        return np.asarray(found, self.compute.dtype)

    def share_fn(self, data: Panel, row: int) -> ShareFn:
        """Shares as a function of prices and expenditure, with one row's context held fixed.

        A first-stage residual is set to zero, and the price of a good that is absent in that row is ignored.

        Args:
            data: A panel with the fit's columns.
            row: A position in it.

        Returns:
            A function from prices (G,), in the order of `data.goods`, and a scalar expenditure to shares (G,).

        Examples:
            >>> nds.slutsky_matrix(fit.share_fn(data, 0), data.prices[0], data.expenditure[0]).shape
            (3, 3)
        """
        check_row(row, len(data))
        answering(data)
        # Only the unit's own rows bear on this one, unless its context is drawn from other units.
        if self.settings.kernel.follows_time and not instrument_names(data) and self._rows is None:
            own = np.flatnonzero(data.unit == data.unit[row])
            data, row = data.take(own), row % len(data) - int(own[0])
        return users_share_fn(self.model, self.params, entry(self.rows(data), row))


Fitted = TypeVar("Fitted", bound=System)
