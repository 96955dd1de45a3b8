"""Many fits at once. A trial becomes a lane, and trials that differ only in numbers share a compiled program."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from nds_jax.data.arrays import PanelArrays, effect_units, to_arrays
from nds_jax.data.batch import Batch
from nds_jax.data.calendar import Calendar, calendar_for
from nds_jax.data.panel import Panel
from nds_jax.estimate import methods
from nds_jax.estimate.convergence import is_at_optimum
from nds_jax.estimate.hosts import kernels_with
from nds_jax.estimate.methods import Method, Purpose
from nds_jax.estimate.program import Lane, Program
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.standard_units import StandardUnits
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.padded import Padded
from nds_jax.models.base import Params, TrainedModel
from nds_jax.training.compute import Compute, quick_jit
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.losses import kl_divergence
from nds_jax.training.objective import Objective
from nds_jax.training.result import Status, Trained
from nds_jax.training.sweep import compile_ahead, sweep
from nds_jax.trees import as_type, entry, stack

SHRINKAGE, UNIT_SHRINKAGE = 10.0, 30.0
_RESAMPLE_SHRINKAGE = 0.1  # of the estimate's: it holds resamples together, and would hide its own error
_FISHER_WORK = 4e9  # multiplications to form the normal equations once; above it, mini-batches are faster
_DOUBLE_WORK = 5e8  # below it, float64 costs little more than float32
_TOLERANCE = 0.3  # in twice the log-likelihood, where one standard error is worth 1
_ROUGH_FISHER = FisherScoring(tolerance=2.0, passes=2, single=True)
_SINGLE = np.dtype("float32")


class Trial(NamedTuple):
    settings: Settings
    weight: np.ndarray  # (N,), 0 for rows that are only scored
    dataset: int = 0
    seed: tuple[int, int] = (0, 0)
    purpose: Purpose = Purpose.CHOICE
    start: Params | None = None  # parameters to go on from
    is_noisy: bool = False  # known to leave errors far above float32's rounding
    host: Settings | None = None  # wider settings whose program it runs in, which leaves its parameters meaningless


@dataclasses.dataclass(frozen=True)
class Plan:
    program: Program
    dtype: np.dtype
    lane_bytes: int
    calendar: Calendar
    zeros: Params | None = dataclasses.field(default=None, compare=False)  # for a lane with no start of its own
    work: float = 0  # multiplications to form the normal equations once; 0 for a solver that has none


def as_lane(trial: Trial, plan: Plan) -> Lane:
    settings = trial.settings
    kernels = [each.kernel if isinstance(each, Padded) else each for each in plan.program.kernels]
    numbers: dict[str, Any] = {
        "dataset": np.int32(trial.dataset),
        "key": np.array(trial.seed, np.uint32),
        "weight": np.asarray(trial.weight, float),
        "delta": float(settings.delta or 0),
        "kernel": np.int32(kernels.index(settings.kernel)) if len(kernels) > 1 else None,
        "levels": None if settings.first_stage is None else settings.first_stage == "levels",
        "steps": np.int32(plan.program.method.steps(trial.purpose, settings.steps)),
        "shrinkage": float(settings.shrinkage or SHRINKAGE),
        "unit_shrinkage": float(settings.unit_shrinkage or UNIT_SHRINKAGE),
        "smoothing": float(settings.smoothing) if settings.smoothing else None,
        "shrinkage_scale": _RESAMPLE_SHRINKAGE if trial.purpose is Purpose.RESAMPLE else 1.0,
        "dropout": float(settings.dropout) if settings.dropout else None,
        "has_effects": bool(settings.fixed_effects),
        "calendar": np.ones(len(plan.calendar.names), bool),
        "resumes": trial.start is not None,
        "start": plan.zeros if trial.start is None else trial.start,
    }
    return as_type(Lane(**numbers), plan.dtype)


@lru_cache(maxsize=64)
def _jitted_fit(program: Program) -> Any:
    return jax.jit(program.fit)


_jitted_batch = jax.jit(Program.batch, static_argnums=0)
_jitted_objective = quick_jit(Program.objective, static_argnums=0)


class Trials:
    """Runs trials on one panel, or on several of the same shape.

    `rough` is for fits that are only compared. `dated` holds the periods that get a time effect, if not all do.
    """

    def __init__(
        self, panels: Sequence[Panel], compute: Compute, *, rough: bool = False, dated: Panel | None = None
    ) -> None:
        self._dated = panels[0] if dated is None else dated
        self.panels, self.compute, self._rough = panels, compute, rough
        self.units = effect_units(panels[0])
        self._standard = [StandardUnits.of(panel) for panel in panels]
        self._calendars: dict[tuple[Any, ...], Calendar] = {}
        self._zeros: dict[Settings, Params] = {}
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
        if trial.host is not None or not trial.settings.is_standardised:
            return params
        with self.compute.scope():
            features = len(self.panels[0].feature_names)
            return self._standard[trial.dataset].convert(params, trial.settings.kernel, features, back=back)

    def batch(self, trial: Trial) -> Batch:
        """This trial's rows, in the data's own units."""
        plan = dataclasses.replace(self._in_data_units(trial), zeros=None)
        arrays = self._alone(trial.settings, trial.dataset)
        with self.compute.scope():
            return _jitted_batch(plan.program, as_lane(trial._replace(start=None), plan), arrays)

    def objective(self, trial: Trial) -> tuple[Objective, Params]:
        """What this trial minimises, in the data's own units, and the weights of its `start`."""
        plan, batch = self._in_data_units(trial), self.batch(trial)
        with self.compute.scope():
            return _jitted_objective(plan.program, as_lane(trial, plan), batch)

    def _in_data_units(self, trial: Trial) -> Plan:
        return dataclasses.replace(self.plan(trial.settings, noisy=trial.is_noisy), dtype=self.compute.dtype)

    def converged(self, trial: Trial, result: Trained) -> bool:
        """Fisher scoring stops by its Newton steps' gains, and a classic model has its own test. Others are checked."""
        plan = self.plan(trial.settings, noisy=trial.is_noisy)
        if plan.program.method.tests_convergence:
            return bool(result.status == Status.CONVERGED)
        with self.compute.scope():
            return is_at_optimum(*self.objective(trial._replace(start=result.params)), result.steps, plan.dtype)

    def method(self, settings: Settings) -> Method:
        return self.plan(settings).program.method

    def in_effect(self, settings: Settings) -> Settings:
        """Without a dropout that its solver ignores."""
        return settings if not settings.dropout or self.method(settings).is_descent else settings.but(dropout=None)

    def plan(self, settings: Settings, *, noisy: bool = False) -> Plan:
        """The program for these settings. Unless they name a solver, it has the one that suits the problem's size."""
        numbers: dict[str, Any] = dict.fromkeys(("delta", "shrinkage", "unit_shrinkage", "smoothing", "dropout"))
        shape = settings.but(
            **numbers,
            stock=settings.stock if isinstance(settings.stock, HabitKernel) else None,
            first_stage=settings.first_stage and "logs",
            steps=settings.steps if settings.recipe == "paper" else None,  # they set its number of checks
        )
        if (shape, noisy) not in self._plans:
            plan = self._plan(shape, noisy)
            # Rough fits have no resamples to share a program with.
            self._plans[shape, noisy] = dataclasses.replace(plan, zeros=None) if self._rough else plan
        return self._plans[shape, noisy]

    def _plan(self, settings: Settings, noisy: bool) -> Plan:
        data, calendar = self.panels[0], self.calendar(settings)
        size, goods = data.prices.shape
        program = Program(
            settings.model,
            kernels=kernels_with(settings),
            units=len(self.units) if settings.fixed_effects else 0,
            has_absent_goods=not all(panel.available.all() for panel in self.panels),
        )
        # The bytes of a lane are rough, and only set how many run at once. Asking the compiler would take seconds.
        channels = 3 + len(data.feature_names) + len(settings.kernel.channels)
        row_bytes = 4 * size * (goods * channels + len(data.covariate_names) + len(calendar.names))  # in float32
        if not isinstance(settings.model, TrainedModel):
            return Plan(program, self.compute.dtype, 16 * row_bytes + 32 * size * program.units + 2**20, calendar)

        loss, penalties = settings.loss or kl_divergence, methods.penalties_for(settings)
        program = dataclasses.replace(program, loss=loss, penalties=penalties)
        if settings not in self._zeros:
            self._zeros[settings] = self._zeros_for(settings, program)
        zeros = self._zeros[settings]
        if not methods.wants_descent(settings) and (plan := self._iterated(settings, program, row_bytes, noisy)):
            return plan
        method = methods.descent_for(settings, size, goods)
        step_bytes = 2**23 if settings.recipe == "paper" else 2**25
        lane_bytes = (3 if method.batch_size else 64) * row_bytes + step_bytes
        dtype = _SINGLE if method.batch_size else self.compute.dtype
        program = dataclasses.replace(program, method=method)
        return Plan(program, dtype, lane_bytes, calendar, zeros if method.resumes else None)

    def _iterated(self, settings: Settings, program: Program, row_bytes: int, noisy: bool) -> Plan | None:
        """A plan for the user's solver, or for Fisher scoring. None if that was not asked for, and would be slow."""
        (size, goods), zeros = self.panels[0].prices.shape, self._zeros[settings]
        weights = sum(leaf.size for leaf in jax.tree.leaves(zeros.get("weights")))
        probes = max((rows[0] if rows else size for _, _, *rows in program.penalties), default=0)
        residuals = size * (goods - 1) + probes * goods * (goods + 1) // 2
        work, dtype = residuals * weights**2, self.compute.dtype
        if settings.solver is None and (work > _FISHER_WORK or residuals * weights > 2**25):
            return None
        solver: Any = settings.solver
        if solver in (None, "fisher"):
            single = self._rough or (noisy and not self.compute.precision) or work > _DOUBLE_WORK
            solver = _ROUGH_FISHER if self._rough else FisherScoring(_TOLERANCE, single=single)
            dtype = _SINGLE if single and not self.compute.precision else dtype
        lane_bytes = 24 * weights * (residuals + weights) + 8 * row_bytes
        program = dataclasses.replace(program, method=methods.Iterated(solver))
        return Plan(program, dtype, lane_bytes, self.calendar(settings), zeros, work)

    def _zeros_for(self, settings: Settings, program: Program) -> Params:
        """Zeros in the shape of the parameters."""

        def fresh(lane: Lane, panels: PanelArrays) -> Params:
            return program.fresh(lane, program.batch(lane, panels))

        lane = as_lane(
            Trial(settings, self.panels[0].weight), Plan(program, self.compute.dtype, 0, self.calendar(settings))
        )
        with self.compute.scope():
            shapes = jax.eval_shape(fresh, lane, self._alone(settings, 0))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def _lane(self, trial: Trial) -> tuple[Plan, Lane]:
        plan = self.plan(trial.host or trial.settings, noisy=trial.is_noisy)
        start = trial.start and self._converted(trial, trial.start, back=False)
        calendar: Any = np.isin(plan.calendar.names, self.calendar(trial.settings).names)
        return plan, as_lane(trial._replace(start=start), plan)._replace(calendar=calendar)

    def _sweep(self, how: Callable[..., Any], plan: Plan, trial: Trial, lanes: list[Lane]) -> Any:
        arrays = self._for_sweep(trial.host or trial.settings, plan.dtype)
        with self.compute.scope():
            return how(
                _jitted_fit(plan.program), stack(lanes), arrays, compute=self.compute, lane_bytes=plan.lane_bytes
            )

    def compile_ahead(self, trial: Trial) -> None:
        """For a trial that is likely to be run, if a core is to spare. On an accelerator the width is not yet known."""
        if self.compute.threads > 1:
            plan, lane = self._lane(trial)
            self._sweep(compile_ahead, plan, trial, [lane])

    def run(self, trials: Sequence[Trial], label: str) -> list[Trained]:
        groups: dict[Any, dict[int, Lane]] = defaultdict(dict)
        for position, trial in enumerate(trials):
            plan, lane = self._lane(trial)
            groups[plan, jax.tree.structure(lane)][position] = lane
        outcomes: dict[int, Trained] = {}
        for (plan, *_), lanes in groups.items():
            results = self._sweep(partial(sweep, label=label), plan, trials[min(lanes)], list(lanes.values()))
            for at, position in enumerate(lanes):
                result = entry(results, np.s_[at, ...])
                params = self._converted(trials[position], result.params, back=True)
                outcomes[position] = as_type(result._replace(params=params), self.compute.dtype)
        return [outcomes[position] for position in range(len(trials))]
