"""Many fits at once. A trial becomes a lane, and trials that differ only in numbers share a compiled program."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nds_jax.data.arrays import PanelArrays, to_arrays
from nds_jax.data.context import Calibration, assemble, calibrate
from nds_jax.data.history import STOCKS, Memory
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Numbers, Rows
from nds_jax.estimate.compute import Compute
from nds_jax.estimate.fisher import Fisher
from nds_jax.estimate.kernels import as_type, entry, row_losses, stack
from nds_jax.estimate.losses import Penalties
from nds_jax.estimate.minibatch import Minibatch
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.sweep import sweep
from nds_jax.estimate.training import Status, Task, Trained, Trainer
from nds_jax.models.base import Model, Params, SolvedModel, TrainedModel

SHRINKAGE, UNIT_SHRINKAGE = 10.0, 30.0
FISHER_STEPS, MINIBATCH_STEPS, PAPER_STEPS = 50, 1500, 10_000
_FISHER_WORK = 4e9  # multiplications to form the normal equations once; above it, mini-batches are faster
_DOUBLE_WORK = 5e8  # below it, float64 costs little more than float32


class Trial(NamedTuple):
    settings: Settings
    weight: np.ndarray  # (N,), 0 for rows that are only scored
    dataset: int = 0
    seed: tuple[int, int] = (0, 0)
    start: Params | None = None  # parameters to go on from
    stock_only: bool = False  # the rest of the history is zeroed, so that the network learns to ignore it


class Lane(NamedTuple):
    dataset: Numbers
    key: Numbers
    delta: Numbers
    stock: Numbers
    levels: Numbers | None
    shrinkage: Numbers
    unit_shrinkage: Numbers
    steps: Numbers
    weight: Numbers
    start: Params | None
    stock_only: Numbers
    dropout: Numbers


class Outcome(NamedTuple):
    params: Params
    status: Numbers
    steps: Numbers
    curve: Numbers  # training KL at evenly spaced checks
    calibration: Calibration
    losses: Numbers  # (N,) each row's KL


@dataclass(frozen=True)
class Program:
    """What a compiled fit depends on. Calling it with a lane and the stacked data sets does the whole fit."""

    model: Model
    memory: Memory
    units: int
    trainer: Trainer | None = None  # None for a model that solves itself

    def rows(self, lane: Lane, sources: PanelArrays) -> tuple[Rows, Calibration]:
        source = entry(sources, lane.dataset if len(sources.prices) > 1 else 0)
        calibration = calibrate(self.memory, source, lane.weight, lane.delta, lane.stock, lane.levels, self.units)
        rows = assemble(self.memory, source, calibration)
        if self.memory.recent:
            hidden = lane.stock_only & (jnp.arange(len(self.memory.names)) > 0)
            history = jnp.where(hidden[None, None], 0, rows.context.history)
            rows = rows._replace(context=rows.context._replace(history=history))
        return rows, calibration

    def __call__(self, lane: Lane, sources: PanelArrays) -> Outcome:
        rows, calibration = self.rows(lane, sources)
        if isinstance(self.model, SolvedModel):
            params, converged, steps = self.model.solve(rows, lane.weight, self.units)
            status = jnp.where(converged, Status.CONVERGED, Status.NOT_CONVERGED)
            trained = Trained(params, status, steps, jnp.zeros(0), row_losses(self.model, params, rows))
        else:
            assert isinstance(self.model, TrainedModel) and self.trainer
            start = lane.start or self.model.init(lane.key, rows, lane.weight, self.units)
            task = Task(rows, lane.weight, lane.key, lane.shrinkage, lane.unit_shrinkage, lane.steps, lane.dropout)
            trained = self.trainer.train(self.model, start, task)
        status = jnp.where(jnp.isfinite(trained.losses).all(), trained.status, Status.DIVERGED)
        return Outcome(trained.params, status, jnp.asarray(trained.steps), trained.curve, calibration, trained.losses)


class Plan(NamedTuple):
    program: Program
    steps: int  # when the settings give none
    dtype: np.dtype
    lane_bytes: int


def effect_units(data: Panel) -> tuple[str, ...]:
    """The labels of the units that have rows."""
    return tuple(data.units[unit] for unit in np.unique(data.unit)) if data.units else ()


def as_lane(trial: Trial, steps: int, dtype: np.dtype) -> Lane:
    settings = trial.settings
    lane = Lane(
        dataset=np.int32(trial.dataset),
        key=np.array(trial.seed, np.uint32),
        delta=float(settings.delta or 0),
        stock=np.int32(STOCKS.index(settings.stock or "log_share")),
        levels=None if settings.first_stage is None else settings.first_stage == "levels",
        shrinkage=float(settings.shrinkage or SHRINKAGE),
        unit_shrinkage=float(settings.unit_shrinkage or UNIT_SHRINKAGE),
        steps=np.int32(settings.steps or steps),
        weight=np.asarray(trial.weight, float),
        start=trial.start,
        stock_only=trial.stock_only,
        dropout=float(settings.dropout or 0),
    )
    return as_type(lane, dtype)


class Trials:
    """Runs trials on one panel, or on several of the same shape. `rough` is for fits that are only compared."""

    def __init__(self, panels: Sequence[Panel], compute: Compute, *, rough: bool = False) -> None:
        self.panels, self.compute, self._rough = panels, compute, rough
        self.units = effect_units(panels[0])
        self._sources: dict[np.dtype, PanelArrays] = {}
        self._plans: dict[Settings, Plan] = {}

    def sources(self, dtype: np.dtype) -> PanelArrays:
        if dtype not in self._sources:
            self._sources[dtype] = stack([to_arrays(panel, self.units, dtype) for panel in self.panels])
        return self._sources[dtype]

    def plan(self, settings: Settings) -> Plan:
        """The program for these settings, with the trainer that suits the problem's size."""
        numbers: dict[str, Any] = dict.fromkeys(("stock", "delta", "shrinkage", "unit_shrinkage", "dropout"))
        steps = settings.steps if settings.recipe == "paper" else None  # they set its number of checks
        shape = settings.but(**numbers, steps=steps, first_stage=settings.first_stage and "logs")
        if shape not in self._plans:
            self._plans[shape] = self._plan(shape)
        return self._plans[shape]

    def _plan(self, settings: Settings) -> Plan:
        model, data, dtype, single = settings.model, self.panels[0], self.compute.dtype, np.dtype("float32")
        program = Program(model, settings.memory, len(self.units) if settings.fixed_effects else 0)
        size, goods = data.prices.shape
        channels = 3 + len(data.feature_names) + len(settings.memory.names)
        row_bytes = 4 * size * (goods * channels + len(data.covariate_names))  # one copy of the rows, in float32
        if not isinstance(model, TrainedModel):
            return Plan(program, 1, dtype, 16 * row_bytes + 32 * size * program.units + 2**20)

        penalised = settings.penalties and not model.rational
        if settings.recipe == "paper":
            penalties = Penalties(giffen=False, rows=256, symmetry_rows=64) if penalised else None
            batch = 256 if size < 2000 else 512  # the paper's, for its simulations and for its scanner data
            checks = max(1, (settings.steps or PAPER_STEPS) // 50)
            trainer: Trainer = Minibatch(penalties, batch, rate=5e-4, checks=checks, paper=True)
            return Plan(dataclasses.replace(program, trainer=trainer), PAPER_STEPS, single, 4 * row_bytes + 2**23)

        def start(lane: Lane, sources: PanelArrays) -> Params:
            return model.init(lane.key, program.rows(lane, sources)[0], lane.weight, program.units)["weights"]

        with self.compute.scope():
            shapes = jax.eval_shape(start, as_lane(Trial(settings, data.weight), 1, single), self.sources(single))
        weights = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        penalties = Penalties() if penalised else None
        residuals = size * (goods - 1) + (penalties.rows * goods * (goods + 1) // 2 if penalties else 0)
        if (work := residuals * weights**2) <= _FISHER_WORK and residuals * weights <= 2**25:
            trainer = Fisher(penalties, single=work > _DOUBLE_WORK)
            if self._rough:
                trainer = Fisher(penalties, single=True, passes=2, tolerance=2.0)
            if (self._rough or work > _DOUBLE_WORK) and not self.compute.precision:
                dtype = single
            lane_bytes = 24 * weights * (residuals + weights) + 8 * row_bytes
            return Plan(dataclasses.replace(program, trainer=trainer), FISHER_STEPS, dtype, lane_bytes)
        trainer = Minibatch(penalties, batch=int(np.clip(2**13 // goods, 16, 256)))
        return Plan(dataclasses.replace(program, trainer=trainer), MINIBATCH_STEPS, single, 4 * row_bytes + 2**25)

    def run(self, trials: Sequence[Trial], label: str) -> list[Outcome]:
        groups: dict[Plan, list[int]] = defaultdict(list)
        for position, trial in enumerate(trials):
            groups[self.plan(trial.settings)].append(position)
        outcomes: dict[int, Any] = {}
        for plan, positions in groups.items():
            lanes = [as_lane(trials[position], plan.steps, plan.dtype) for position in positions]
            sources, compute = self.sources(plan.dtype), self.compute
            results = sweep(plan.program, lanes, sources, lane_bytes=plan.lane_bytes, compute=compute, label=label)
            outcomes |= dict(zip(positions, as_type(results, compute.dtype), strict=True))
        return [outcomes[position] for position in range(len(trials))]
