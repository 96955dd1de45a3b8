"""Many fits at once. A trial becomes a lane, and trials that differ only in numbers share a compiled program."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from nds_jax.data.arrays import PanelArrays, effect_units, to_arrays
from nds_jax.data.batch import Batch
from nds_jax.data.panel import Panel
from nds_jax.estimate import methods
from nds_jax.estimate.methods import Method, Purpose
from nds_jax.estimate.program import Lane, Outcome, Program
from nds_jax.estimate.settings import Settings
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.names import DEFAULT_STOCK, STOCKS
from nds_jax.models.base import Params, TrainedModel
from nds_jax.training.compute import Compute
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.losses import kl_divergence
from nds_jax.training.sweep import sweep
from nds_jax.trees import as_type, entry, stack

SHRINKAGE, UNIT_SHRINKAGE = 10.0, 30.0
_FISHER_WORK = 4e9  # multiplications to form the normal equations once; above it, mini-batches are faster
_DOUBLE_WORK = 5e8  # below it, float64 costs little more than float32
_SINGLE = np.dtype("float32")


class Trial(NamedTuple):
    settings: Settings
    weight: np.ndarray  # (N,), 0 for rows that are only scored
    dataset: int = 0
    seed: tuple[int, int] = (0, 0)
    purpose: Purpose = Purpose.CHOICE
    start: Params | None = None  # parameters to go on from
    stock_only: bool = False  # the rest of the history is zeroed, so that the network learns to ignore it


@dataclasses.dataclass(frozen=True)
class Plan:
    program: Program
    dtype: np.dtype
    lane_bytes: int
    zeros: Params | None = dataclasses.field(default=None, compare=False)  # for a lane with no start of its own


def _stocks(settings: Settings) -> list[str | HabitKernel | None]:
    """The stocks that share a program with these settings' own: all built-in ones, if it is one of them."""
    return list(STOCKS) if settings.has_stock and not isinstance(settings.stock, HabitKernel) else [settings.stock]


def as_lane(trial: Trial, plan: Plan) -> Lane:
    settings, stocks = trial.settings, _stocks(trial.settings)
    seen = settings.but(recent=False) if trial.stock_only else settings
    numbers: dict[str, Any] = {
        "dataset": np.int32(trial.dataset),
        "key": np.array(trial.seed, np.uint32),
        "weight": np.asarray(trial.weight, float),
        "delta": float(settings.delta or 0),
        "kernel": np.int32(stocks.index(settings.stock or DEFAULT_STOCK)) if len(stocks) > 1 else None,
        "channels": np.int32(len(seen.kernel.channels)),
        "levels": None if settings.first_stage is None else settings.first_stage == "levels",
        "steps": np.int32(plan.program.method.steps(trial.purpose, settings.steps)),
        "shrinkage": float(settings.shrinkage or SHRINKAGE),
        "unit_shrinkage": float(settings.unit_shrinkage or UNIT_SHRINKAGE),
        "dropout": float(settings.dropout or 0),
        "resumes": trial.start is not None,
        "start": plan.zeros if trial.start is None else trial.start,
    }
    return as_type(Lane(**numbers), plan.dtype)


@lru_cache(maxsize=64)
def _jitted_fit(program: Program) -> Any:
    return jax.jit(program.fit)


_jitted_batch = jax.jit(Program.batch, static_argnums=0)


class Trials:
    """Runs trials on one panel, or on several of the same shape. `rough` is for fits that are only compared."""

    def __init__(self, panels: Sequence[Panel], compute: Compute, *, rough: bool = False) -> None:
        self.panels, self.compute, self._rough = panels, compute, rough
        self.units = effect_units(panels[0])
        self._arrays: dict[np.dtype, PanelArrays] = {}
        self._plans: dict[Settings, Plan] = {}

    def arrays(self, dtype: np.dtype) -> PanelArrays:
        """The panels, stacked on a first axis."""
        if dtype not in self._arrays:
            self._arrays[dtype] = stack([to_arrays(panel, self.units, dtype) for panel in self.panels])
        return self._arrays[dtype]

    def batch(self, trial: Trial) -> Batch:
        """What this trial would train on."""
        plan = self.plan(trial.settings)
        with self.compute.scope():
            return _jitted_batch(plan.program, as_lane(trial, plan), self.arrays(plan.dtype))

    def method(self, settings: Settings) -> Method:
        return self.plan(settings).program.method

    def in_effect(self, settings: Settings) -> Settings:
        """Without a dropout that its solver ignores."""
        return settings if not settings.dropout or self.method(settings).is_descent else settings.but(dropout=None)

    def plan(self, settings: Settings) -> Plan:
        """The program for these settings. Unless they name a solver, it has the one that suits the problem's size."""
        numbers: dict[str, Any] = dict.fromkeys(("delta", "shrinkage", "unit_shrinkage", "dropout"))
        shape = settings.but(
            **numbers,
            stock=_stocks(settings)[0],
            first_stage=settings.first_stage and "logs",
            steps=settings.steps if settings.recipe == "paper" else None,  # they set its number of checks
        )
        if shape not in self._plans:
            plan = self._plan(shape)
            # Rough fits have no resamples to share a program with.
            self._plans[shape] = dataclasses.replace(plan, zeros=None) if self._rough else plan
        return self._plans[shape]

    def _plan(self, settings: Settings) -> Plan:
        data = self.panels[0]
        size, goods = data.prices.shape
        program = Program(
            settings.model,
            kernels=tuple(settings.but(stock=stock).kernel for stock in _stocks(settings)),
            units=len(self.units) if settings.fixed_effects else 0,
            has_absent_goods=not all(panel.available.all() for panel in self.panels),
        )
        # The bytes of a lane are rough, and only set how many run at once. Asking the compiler would take seconds.
        channels = 3 + len(data.feature_names) + len(settings.kernel.channels)
        row_bytes = 4 * size * (goods * channels + len(data.covariate_names))  # one copy of the rows, in float32
        if not isinstance(settings.model, TrainedModel):
            return Plan(program, self.compute.dtype, 16 * row_bytes + 32 * size * program.units + 2**20)

        loss, penalties = settings.loss or kl_divergence, methods.penalties_for(settings)
        program = dataclasses.replace(program, loss=loss, penalties=penalties)
        zeros = self._zeros(settings, program)
        if not methods.wants_descent(settings) and (plan := self._iterated(settings, program, zeros, row_bytes)):
            return plan
        method = methods.descent_for(settings, size, goods)
        step_bytes = 2**23 if settings.recipe == "paper" else 2**25
        lane_bytes = (4 if method.batch_size else 64) * row_bytes + step_bytes
        dtype = _SINGLE if method.batch_size else self.compute.dtype
        return Plan(dataclasses.replace(program, method=method), dtype, lane_bytes, zeros if method.resumes else None)

    def _iterated(self, settings: Settings, program: Program, zeros: Params, row_bytes: int) -> Plan | None:
        """A plan for the user's solver, or for Fisher scoring. None if that was not asked for, and would be slow."""
        size, goods = self.panels[0].prices.shape
        weights = sum(leaf.size for leaf in jax.tree.leaves(zeros.get("weights")))
        probes = max((rows[0] if rows else size for _, _, *rows in program.penalties), default=0)
        residuals = size * (goods - 1) + probes * goods * (goods + 1) // 2
        work, dtype = residuals * weights**2, self.compute.dtype
        if settings.solver is None and (work > _FISHER_WORK or residuals * weights > 2**25):
            return None
        solver: Any = settings.solver
        if solver in (None, "fisher"):
            single = self._rough or work > _DOUBLE_WORK
            solver = (
                FisherScoring(tolerance=2.0, passes=2, single=True) if self._rough else FisherScoring(single=single)
            )
            dtype = _SINGLE if single and not self.compute.precision else dtype
        lane_bytes = 24 * weights * (residuals + weights) + 8 * row_bytes
        return Plan(dataclasses.replace(program, method=methods.Iterated(solver)), dtype, lane_bytes, zeros)

    def _zeros(self, settings: Settings, program: Program) -> Params:
        """Zeros in the shape of the parameters."""

        def fresh(lane: Lane, panels: PanelArrays) -> Params:
            return program.fresh(lane, program.batch(lane, panels))

        lane = as_lane(Trial(settings, self.panels[0].weight), Plan(program, _SINGLE, 0))
        with self.compute.scope():
            shapes = jax.eval_shape(fresh, lane, self.arrays(_SINGLE))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    def run(self, trials: Sequence[Trial], label: str) -> list[Outcome]:
        groups: dict[Plan, list[int]] = defaultdict(list)
        for position, trial in enumerate(trials):
            groups[self.plan(trial.settings)].append(position)
        outcomes: dict[int, Outcome] = {}
        for plan, positions in groups.items():
            lanes = stack([as_lane(trials[position], plan) for position in positions])
            with self.compute.scope():
                results = sweep(
                    _jitted_fit(plan.program),
                    lanes,
                    self.arrays(plan.dtype),
                    compute=self.compute,
                    lane_bytes=plan.lane_bytes,
                    label=label,
                )
            results = as_type(results, self.compute.dtype)
            outcomes |= {position: entry(results, np.s_[at, ...]) for at, position in enumerate(positions)}
        return [outcomes[position] for position in range(len(trials))]
