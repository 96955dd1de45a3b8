"""Many fits at once. A trial becomes a lane, and trials that differ only in numbers share a compiled program."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.batch import Batch, make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.data.calendar import Calendar, calendar_for
from nds_jax.data.panel import Panel
from nds_jax.data.to_batch import effect_units, to_arrays
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.convergence import is_at_optimum
from nds_jax.estimators.shares.solvers import (
    REPLICATION_SHRINKAGE,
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
from nds_jax.habit.kernels import DEFAULT_STOCK, STOCKS, Padded, kernel_for
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Model, Params, TrainedModel
from nds_jax.runtime.compute import Compute, quick_jit
from nds_jax.runtime.sweep import compile_ahead, sweep
from nds_jax.training.objective import Objective
from nds_jax.training.penalties import as_penalties
from nds_jax.training.result import Status, Trained
from nds_jax.training.train import prepare, train
from nds_jax.trees import as_type, entry, select, stack


class Lane(NamedTuple):
    """The numbers in which fits of one program differ."""

    dataset: Array  # a position among the stacked panels
    key: Array
    weight: Array  # (N,)
    delta: Array
    kernel: Array | None  # a position in `Program.kernels`
    levels: Array | None  # the form of the first stage, or None for no control function
    steps: Array
    shrinkage: Array
    unit_shrinkage: Array
    smoothing: Array | None  # None for a program without that prior
    shrinkage_scale: Array
    resumes: Array  # whether it goes on from `start`, rather than from fresh weights
    start: Params | None  # zeros if it does not, so that a fit and its replications share a program
    has_effects: Array  # whether it uses the program's unit effects
    calendar: Array  # and which of its calendar's columns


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
        effect = jnp.where(lane.has_effects, arrays.effect, -1) if self.units else arrays.effect
        arrays = arrays._replace(effect=effect, calendar=arrays.calendar * lane.calendar[None])
        return make_batch(arrays, memory, lane.weight, lane.delta, lane.levels, self.units, self.has_absent_goods)

    def objective(self, lane: Lane, batch: Batch) -> tuple[Objective, Params]:
        """What the lane minimises, and the weights of its `start`."""
        assert isinstance(self.model, TrainedModel)
        priors: list[Any] = [lane.shrinkage, lane.unit_shrinkage, lane.smoothing, lane.shrinkage_scale]
        priors = priors if self.training.method.shrinks else [0.0, 0.0, None]
        penalties = as_penalties(self.training.penalties, batch.weight.dtype)
        return prepare(self.model, self.training.loss, batch, batch.weight, lane.key, lane.start, penalties, *priors)

    def fit(self, lane: Lane, panels: PanelArrays) -> Trained:
        """The losses are each row's KL."""
        batch = self.batch(lane, panels)
        options = self.training.options(
            lane.steps,
            shrinkage=lane.shrinkage,
            unit_shrinkage=lane.unit_shrinkage if self.units else None,
            smoothing=lane.smoothing,
            shrinkage_scale=lane.shrinkage_scale,
        )
        if lane.start is not None and isinstance(self.model, TrainedModel):
            fresh = self.model.init(lane.key, batch.rows, batch.weight, batch.units)
            options["start"] = select(lane.resumes, lane.start, fresh)
        result = train(self.model, batch, lane.key, **options)
        return result._replace(losses=rows_kl(self.model, batch, result, self.training))


def kernels_with(settings: Settings) -> tuple[HabitKernel, ...]:
    """Those that the program for these settings can choose from, with narrower ones padded to share it."""
    own = [settings.kernel]
    if settings.has_stock and not isinstance(settings.stock, HabitKernel):
        own = [settings.but(stock=stock).kernel for stock in STOCKS]
    guests: list[HabitKernel] = []
    if settings.is_standardised and settings.state == "window":
        guests = [kernel_for("habit", stock, recent=True) for stock in STOCKS]
    elif settings.is_standardised and settings.state == "habit" and not settings.recent:
        guests = [kernel_for("none")]
    return (*own, *(Padded(guest, len(settings.kernel.channels)) for guest in guests))


def padded_to(candidate: Settings, start: Settings, *, is_state_free: bool) -> Settings | None:
    """The wider settings in whose compiled program a candidate runs, with the inputs that it lacks held at zero.

    That is a little slower than a program of its own, which would take far longer to compile.
    """
    if not candidate.is_standardised or candidate.model != start.model:
        return None
    effects = candidate.fixed_effects or start.fixed_effects
    padded = candidate.but(trend=start.trend, season=start.season, fixed_effects=effects)
    if is_state_free and candidate.state == "none":
        return padded.but(state="habit", stock=DEFAULT_STOCK, recent=False)
    if is_state_free and candidate.recent:
        return padded.but(state="window", stock=None, recent=None)
    return padded


class Trial(NamedTuple):
    settings: Settings
    weight: np.ndarray  # (N,), 0 for rows that are only scored
    dataset: int = 0
    seed: tuple[int, int] = (0, 0)
    purpose: Purpose = Purpose.CHOICE
    start: Params | None = None  # parameters to go on from
    is_noisy: bool = False  # known to leave errors far above float32's rounding
    padded: Settings | None = None  # wider settings whose program it runs in, which leaves its parameters meaningless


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
    settings = trial.settings
    kernels = [each.kernel if isinstance(each, Padded) else each for each in plan.program.kernels]
    numbers: dict[str, Any] = {
        "dataset": np.int32(trial.dataset),
        "key": np.array(trial.seed, np.uint32),
        "weight": np.asarray(trial.weight, float),
        "delta": float(settings.delta or 0),
        "kernel": np.int32(kernels.index(settings.kernel)) if len(kernels) > 1 else None,
        "levels": None if settings.first_stage is None else settings.first_stage == "levels",
        "steps": np.int32(plan.training.method.steps(trial.purpose, settings.steps)),
        "shrinkage": float(settings.shrinkage or SHRINKAGE),
        "unit_shrinkage": float(settings.unit_shrinkage or UNIT_SHRINKAGE),
        "smoothing": float(settings.smoothing) if settings.smoothing else None,
        "shrinkage_scale": REPLICATION_SHRINKAGE if trial.purpose is Purpose.REPLICATION else 1.0,
        "has_effects": bool(settings.fixed_effects),
        "calendar": np.ones(len(plan.calendar.names), bool),
        "resumes": trial.start is not None,
        "start": plan.zeros if trial.start is None else trial.start,
    }
    return as_type(Lane(**numbers), plan.training.dtype if dtype is None else dtype)


@lru_cache(maxsize=64)
def _jitted_fit(program: Program) -> Any:
    return jax.jit(program.fit)


_jitted_batch = jax.jit(Program.batch, static_argnums=0)
_jitted_objective = quick_jit(Program.objective, static_argnums=0)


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
        self._plans: dict[tuple[Settings, bool], Plan] = {}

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
        if trial.padded is not None or not trial.settings.is_standardised:
            return params
        with self.compute.scope():
            features = len(self.panels[0].feature_names)
            return self._standard[trial.dataset].convert(params, trial.settings.kernel, features, back=back)

    def batch(self, trial: Trial) -> Batch:
        """This trial's rows, in the data's own units."""
        plan = dataclasses.replace(self.plan(trial.settings, noisy=trial.is_noisy), zeros=None)
        arrays = self._alone(trial.settings, trial.dataset)
        with self.compute.scope():
            return _jitted_batch(plan.program, as_lane(trial._replace(start=None), plan, self.compute.dtype), arrays)

    def objective(self, trial: Trial) -> tuple[Objective, Params]:
        """What this trial minimises, in the data's own units, and the weights of its `start`."""
        plan, batch = self.plan(trial.settings, noisy=trial.is_noisy), self.batch(trial)
        with self.compute.scope():
            return _jitted_objective(plan.program, as_lane(trial, plan, self.compute.dtype), batch)

    def converged(self, trial: Trial, result: Trained) -> bool:
        """Fisher scoring stops by its Newton steps' gains, and a classic model has its own test. Others are checked."""
        plan = self.plan(trial.settings, noisy=trial.is_noisy)
        if plan.training.method.tests_convergence:
            return bool(result.status == Status.CONVERGED)
        with self.compute.scope():
            return is_at_optimum(
                *self.objective(trial._replace(start=result.params)), result.steps, plan.training.dtype
            )

    def method(self, settings: Settings) -> Method:
        return self.plan(settings).training.method

    def plan(self, settings: Settings, *, noisy: bool = False) -> Plan:
        """The program for these settings. Unless they name a solver, it has the one that suits the problem's size."""
        numbers: dict[str, Any] = dict.fromkeys(("delta", "shrinkage", "unit_shrinkage", "smoothing"))
        shape = settings.but(
            **numbers,
            stock=settings.stock if isinstance(settings.stock, HabitKernel) else None,
            first_stage=settings.first_stage and "logs",
            steps=settings.steps if settings.recipe == "paper" else None,  # they set its number of checks
        )
        if (shape, noisy) not in self._plans:
            self._plans[shape, noisy] = self._plan(shape, noisy)
        return self._plans[shape, noisy]

    def _plan(self, settings: Settings, noisy: bool) -> Plan:
        units, calendar = len(self.units) if settings.fixed_effects else 0, self.calendar(settings)
        batch = batch_shapes(entry(self._alone(settings, 0), 0), settings, units, self.compute)
        training = training_for(settings, batch, self.compute, noisy=noisy)
        has_absent_goods = not all(panel.available.all() for panel in self.panels)
        program = Program(settings.model, kernels_with(settings), units, has_absent_goods, training)
        if not (training.method.resumes and isinstance(settings.model, TrainedModel)):
            return Plan(program, calendar)
        shapes = parameter_shapes(settings.model, batch, self.compute)
        return Plan(program, calendar, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes))

    def _lane(self, trial: Trial) -> tuple[Plan, Lane]:
        plan = self.plan(trial.padded or trial.settings, noisy=trial.is_noisy)
        start = trial.start and self._converted(trial, trial.start, back=False)
        calendar: Any = np.isin(plan.calendar.names, self.calendar(trial.settings).names)
        return plan, as_lane(trial._replace(start=start), plan)._replace(calendar=calendar)

    def compile_ahead(self, trial: Trial) -> None:
        """For a trial that is likely to be run, if a core is to spare. On an accelerator the width is not yet known."""
        if self.compute.threads > 1:
            plan, lane = self._lane(trial)
            arrays, size = (
                self._for_sweep(trial.padded or trial.settings, plan.training.dtype),
                plan.training.lane_bytes,
            )
            with self.compute.scope():
                compile_ahead(_jitted_fit(plan.program), stack([lane]), arrays, compute=self.compute, lane_bytes=size)

    def run(self, trials: Sequence[Trial], label: str) -> list[Trained]:
        groups: dict[Any, dict[int, Lane]] = defaultdict(dict)
        for position, trial in enumerate(trials):
            plan, lane = self._lane(trial)
            groups[plan, jax.tree.structure(lane)][position] = lane
        outcomes: dict[int, Trained] = {}
        for (plan, *_), lanes in groups.items():
            first, size = trials[min(lanes)], plan.training.lane_bytes
            inputs = stack(list(lanes.values())), self._for_sweep(first.padded or first.settings, plan.training.dtype)
            with self.compute.scope():
                results = sweep(_jitted_fit(plan.program), *inputs, compute=self.compute, lane_bytes=size, label=label)
            for at, position in enumerate(lanes):
                result = entry(results, np.s_[at, ...])
                params = self._converted(trials[position], result.params, back=True)
                outcomes[position] = as_type(result._replace(params=params), self.compute.dtype)
        return [outcomes[position] for position in range(len(trials))]
