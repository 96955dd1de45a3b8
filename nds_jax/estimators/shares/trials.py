"""Many fits at once. A trial becomes a lane, and trials that differ only in numbers share a compiled program."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from nds_jax.batch.batch import Batch, make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.data.calendar import Calendar, calendar_for
from nds_jax.data.panel import Panel
from nds_jax.data.to_batch import effect_units, to_arrays
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import (
    SHRINKAGE,
    UNIT_SHRINKAGE,
    Method,
    Purpose,
    Training,
    batch_shapes,
    parameter_shapes,
    rows_kl,
    training_for,
)
from nds_jax.estimators.shares.standard_units import StandardUnits
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import STOCKS
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Model, Params, TrainedModel
from nds_jax.models.prediction import all_shares
from nds_jax.runtime.compute import Compute, outer_jit, quick_jit
from nds_jax.runtime.sweep import sweep
from nds_jax.training.normal_equations import NormalEquations, is_affordable, normal_equations
from nds_jax.training.objective import Objective
from nds_jax.training.penalties import as_penalties
from nds_jax.training.priors import strengths_of
from nds_jax.training.result import Trained
from nds_jax.training.train import prepare, train
from nds_jax.trees import as_type, entry, select, stack

SMOOTHING = "smoothing"  # the name of the prior on the roughness, beside those of `BLOCKS`


class Lane(NamedTuple):
    """The numbers in which fits of one program differ."""

    dataset: Array  # a position among the stacked panels
    key: Array
    weight: Array  # (N,)
    delta: Array
    kernel: Array | None  # a position in `Program.kernels`
    levels: Array | None  # the form of the first stage, or None for no control function
    steps: Array
    strengths: dict[str, Array]  # of the priors on the weights
    smoothing: Array | None  # None for a program without that prior
    resumes: Array  # whether it goes on from `start`, rather than from fresh weights
    start: Params | None  # zeros if it does not, so that a fit and its replications share a program


@dataclass(frozen=True)
class Program:
    """All that a compiled fit depends on."""

    model: Model
    kernels: tuple[HabitKernel, ...]
    units: int
    has_absent_goods: bool
    training: Training

    def batch(self, lane: Lane, panels: PanelArrays) -> Batch:
        arrays, memory = entry(panels, lane.dataset if len(panels.prices) > 1 else 0), Memory(self.kernels, lane.kernel)
        return make_batch(arrays, memory, lane.weight, lane.delta, lane.levels, self.units, self.has_absent_goods)

    def objective(self, lane: Lane, batch: Batch) -> tuple[Objective, Params]:
        """What the lane minimises, and the weights of its `start`."""
        assert isinstance(self.model, TrainedModel)
        priors = (lane.strengths, lane.smoothing) if self.training.method.shrinks else (strengths_of(0.0, 0.0), None)
        penalties = as_penalties(self.training.penalties, batch.weight.dtype)
        return prepare(self.model, self.training.loss, batch, batch.weight, lane.key, lane.start, penalties, *priors)

    def equations(self, lane: Lane, panels: PanelArrays, with_delta: bool) -> tuple[Objective, Params, NormalEquations]:
        """At the lane's `start`. Each δ may be one more parameter, at the end."""

        def shares(delta: Array) -> tuple[Array, Batch]:
            batch = self.batch(lane._replace(delta=delta), panels)
            assert lane.start is not None
            return all_shares(self.model, lane.start, batch.rows), batch

        if with_delta:
            slopes, batch = jax.jacfwd(shares, has_aux=True)(lane.delta)
            slopes = slopes.reshape(*batch.prices.shape, -1)
        else:
            slopes, batch = None, self.batch(lane, panels)
        objective, weights = self.objective(lane, batch)
        return objective, weights, normal_equations(objective, weights, slopes)

    def fit(self, lane: Lane, panels: PanelArrays) -> Trained:
        """The losses are each row's KL."""
        batch = self.batch(lane, panels)
        options = self.training.options(lane.steps, shrinkage=lane.strengths, smoothing=lane.smoothing)
        if lane.start is not None and isinstance(self.model, TrainedModel):
            fresh = self.model.init(lane.key, batch.rows, batch.weight, batch.units)
            options["start"] = select(lane.resumes, lane.start, fresh)
        result = train(self.model, batch, lane.key, **options)
        return result._replace(losses=rows_kl(self.model, batch, result, self.training))


def kernels_with(settings: Settings) -> tuple[HabitKernel, ...]:
    """Those that the program for these settings can choose from."""
    if settings.has_stock and not isinstance(settings.stock, HabitKernel):
        return tuple(settings.but(stock=stock).kernel for stock in STOCKS)
    return (settings.kernel,)


class Trial(NamedTuple):
    settings: Settings
    weight: np.ndarray  # (N,), 0 for rows that are only scored
    dataset: int = 0
    seed: tuple[int, int] = (0, 0)
    purpose: Purpose = Purpose.CHOICE
    start: Params | None = None  # parameters to go on from
    strengths: Mapping[str, float] | None = None  # estimated ones, in place of those that the settings stand for

    @property
    def priors(self) -> Mapping[str, float]:
        """The strength of each."""
        settings = self.settings
        given = strengths_of(settings.shrinkage or SHRINKAGE, settings.unit_shrinkage or UNIT_SHRINKAGE)
        every: dict[str, Any] = given | {SMOOTHING: settings.smoothing or 0}
        return self.strengths or {name: float(strength) for name, strength in every.items()}


@dataclasses.dataclass(frozen=True)
class Plan:
    program: Program
    calendar: Calendar
    zeros: Params | None = dataclasses.field(default=None, compare=False)  # for a lane with no start of its own

    @property
    def training(self) -> Training:
        return self.program.training


def as_lane(trial: Trial, plan: Plan, dtype: np.dtype | None = None) -> Lane:
    """By default in the type that it is trained in."""
    settings, kernels, strengths = trial.settings, plan.program.kernels, dict(trial.priors)
    smoothing = strengths.pop(SMOOTHING)
    numbers: dict[str, Any] = {
        "dataset": np.int32(trial.dataset),
        "key": np.array(trial.seed, np.uint32),
        "weight": np.asarray(trial.weight, float),
        "delta": np.asarray(settings.delta or 0, float),
        "kernel": np.int32(kernels.index(settings.kernel)) if len(kernels) > 1 else None,
        "levels": None if settings.first_stage is None else settings.first_stage == "levels",
        "steps": np.int32(plan.training.method.steps(trial.purpose, settings.steps)),
        "strengths": strengths,
        "smoothing": smoothing or None,
        "resumes": trial.start is not None,
        "start": plan.zeros if trial.start is None else trial.start,
    }
    return as_type(Lane(**numbers), plan.training.dtype if dtype is None else dtype)


@lru_cache(maxsize=64)
def _jitted_fit(program: Program) -> Any:
    return jax.jit(program.fit)


_jitted_batch = outer_jit(Program.batch, static_argnums=0)
_equations, _quick_equations = (jit(Program.equations, static_argnums=(0, 3)) for jit in (outer_jit, quick_jit))
_FEW_CELLS = 5000  # in all panels; for fewer, the equations take longer to optimise than they will ever run


class Trials:
    """Runs trials on one panel, or on several of the same shape.

    `dated` holds the periods that get a time effect, if not all do.
    """

    def __init__(self, panels: Sequence[Panel], compute: Compute, *, dated: Panel | None = None) -> None:
        self._dated = panels[0] if dated is None else dated
        self.panels, self.compute = panels, compute
        self.units = effect_units(panels[0])
        self._standard = [StandardUnits.of(panel) for panel in panels]
        self._calendars: dict[tuple[Any, ...], Calendar] = {}
        self._plans: dict[Settings, Plan] = {}

    def calendar(self, settings: Settings) -> Calendar:
        asked = settings.trend, settings.season, settings.time_effects
        if asked not in self._calendars:
            self._calendars[asked] = calendar_for(self._dated, *asked)
        return self._calendars[asked]

    def _for_sweep(self, settings: Settings, dtype: np.dtype) -> PanelArrays:
        """All panels' arrays on a first axis, in standard units if the settings allow."""
        panels = map(StandardUnits.applied_to, self._standard, self.panels) if settings.is_standardised else self.panels
        return stack([to_arrays(panel, self.units, dtype, self.calendar(settings)) for panel in panels])

    def _alone(self, settings: Settings, dataset: int) -> PanelArrays:
        """One panel's arrays in its own units, on a first axis of 1."""
        return stack([to_arrays(self.panels[dataset], self.units, self.compute.dtype, self.calendar(settings))])

    def _converted(self, trial: Trial, params: Params, *, back: bool) -> Params:
        """Parameters for standard units, if the trial runs in them, or `back` from those."""
        if not trial.settings.is_standardised:
            return params
        with self.compute.scope():
            features = len(self.panels[0].feature_names)
            return self._standard[trial.dataset].convert(params, trial.settings.kernel, features, back=back)

    def batch(self, trial: Trial) -> Batch:
        """This trial's rows, in the data's own units."""
        plan = dataclasses.replace(self.plan(trial.settings), zeros=None)
        arrays = self._alone(trial.settings, trial.dataset)
        with self.compute.scope():
            return _jitted_batch(plan.program, as_lane(trial._replace(start=None), plan, self.compute.dtype), arrays)

    def has_equations(self, settings: Settings) -> bool:
        """Whether a fit ends at the optimum of its objective, and the normal equations there are small enough."""
        plan = self.plan(settings)
        if plan.zeros is None or settings.dropout:
            return False
        assert isinstance(settings.model, TrainedModel)
        return is_affordable(settings.model, plan.zeros["weights"], *self.panels[0].prices.shape)

    def equations(self, trial: Trial, with_delta: bool) -> tuple[Objective, Params, NormalEquations]:
        """At the trial's `start`, in the data's own units and in NumPy, with its objective and its weights."""
        plan = self.plan(trial.settings)
        lane, arrays = as_lane(trial, plan, self.compute.dtype), self._alone(trial.settings, trial.dataset)
        equations = _quick_equations if sum(panel.prices.size for panel in self.panels) < _FEW_CELLS else _equations
        with self.compute.scope():
            return jax.device_get(equations(plan.program, lane, arrays, with_delta))

    def method(self, settings: Settings) -> Method:
        return self.plan(settings).training.method

    def plan(self, settings: Settings) -> Plan:
        """The program for these settings. Unless they name a solver, it has the one that suits the problem's size."""
        numbers: dict[str, Any] = dict.fromkeys(("delta", "shrinkage", "unit_shrinkage", "smoothing"))
        shape = settings.but(
            **numbers,
            stock=settings.stock if isinstance(settings.stock, HabitKernel) else None,
            first_stage=settings.first_stage and "logs",
            steps=settings.steps if settings.recipe == "paper" else None,  # they set its number of checks
        )
        if shape not in self._plans:
            self._plans[shape] = self._plan(shape)
        return self._plans[shape]

    def _plan(self, settings: Settings) -> Plan:
        units, calendar = len(self.units) if settings.fixed_effects else 0, self.calendar(settings)
        batch = batch_shapes(entry(self._alone(settings, 0), 0), settings, units, self.compute)
        training = training_for(settings, batch, self.compute)
        has_absent_goods = not all(panel.available.all() for panel in self.panels)
        program = Program(settings.model, kernels_with(settings), units, has_absent_goods, training)
        if not (training.method.resumes and isinstance(settings.model, TrainedModel)):
            return Plan(program, calendar)
        shapes = parameter_shapes(settings.model, batch, self.compute)
        return Plan(program, calendar, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))

    def _lane(self, trial: Trial) -> tuple[Plan, Lane]:
        plan, start = self.plan(trial.settings), trial.start and self._converted(trial, trial.start, back=False)
        return plan, as_lane(trial._replace(start=start), plan)

    def run(self, trials: Sequence[Trial], label: str) -> list[Trained]:
        groups: dict[Any, dict[int, Lane]] = defaultdict(dict)
        for position, trial in enumerate(trials):
            plan, lane = self._lane(trial)
            groups[plan, jax.tree.structure(lane), lane.delta.shape][position] = lane
        outcomes: dict[int, Trained] = {}
        for (plan, *_), lanes in groups.items():
            first, size = trials[min(lanes)], plan.training.lane_bytes
            inputs = stack(list(lanes.values())), self._for_sweep(first.settings, plan.training.dtype)
            with self.compute.scope():
                results = sweep(_jitted_fit(plan.program), *inputs, compute=self.compute, lane_bytes=size, label=label)
            for at, position in enumerate(lanes):
                result = entry(results, np.s_[at, ...])
                params = self._converted(trials[position], result.params, back=True)
                outcomes[position] = as_type(result._replace(params=params), self.compute.dtype)
        return [outcomes[position] for position in range(len(trials))]
