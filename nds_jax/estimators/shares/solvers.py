"""How `fit` trains a model: the arguments that it gives to `train`, and the steps that each kind of fit gets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from jax import Array

from nds_jax.batch.batch import Batch, make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.estimators.settings import Settings, plain
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Model, Params, TrainedModel
from nds_jax.models.prediction import all_shares
from nds_jax.runtime.compute import Compute
from nds_jax.training.descent import DESCENT_STEPS, Descent
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.iteration import ITERATION_STEPS, Solver
from nds_jax.training.losses import Loss, kl_divergence
from nds_jax.training.penalties import GivenPenalty, PenaltyFn, monotonicity_penalty, symmetry_penalty
from nds_jax.training.result import Status, Trained

OPTIMISERS = {
    "adam": optax.adam,
    "adamw": optax.adamw,
    "adabelief": optax.adabelief,
    "lion": optax.lion,
    "rmsprop": optax.rmsprop,
    "sgd": optax.sgd,
}
SOLVERS = ("fisher", *OPTIMISERS)

MONOTONICITY_WEIGHT, SYMMETRY_WEIGHT = 0.2, 0.1
PENALTY_ROWS = 32
PEAK_RATE, WARM_UP_STEPS = 0.02, 30
_LARGEST_BATCH, _MANY_ROWS, _ROWS_FOR_A_STEP, _MOST_STEPS = 256, 10_000, 4, 15_000
PAPER_RATE, PAPER_STEPS, PAPER_SYMMETRY_FROM = 5e-4, 10_000, 1000

SHRINKAGE, UNIT_SHRINKAGE = 10.0, 30.0
_FISHER_WORK = 4e9  # multiplications to form the normal equations once; above it, mini-batches are faster
_DOUBLE_WORK = 5e8  # below it, float64 costs little more than float32
_TOLERANCE = 0.3  # in twice the log-likelihood, where one standard error is worth 1
_ROUGH_FISHER = FisherScoring(tolerance=2.0, passes=2, single=True)
_SINGLE = np.dtype("float32")

MONOTONICITY: dict[str, PenaltyFn] = {
    "giffen": monotonicity_penalty,
    "printed": partial(monotonicity_penalty, giffen=False),
}


class Purpose(Enum):
    """What a fit is for."""

    CHOICE = auto()  # one of a few candidates, or a fit on the way to the last
    GRID = auto()  # one of a profile's many points, whose order settles long before their last digits
    FINAL = auto()
    REPLICATION = auto()


class Method(ABC):
    """A frozen dataclass, so that fits with equal methods share a compiled program."""

    is_descent: ClassVar[bool] = False  # an Optax solver, which never stops by itself
    shrinks: ClassVar[bool] = True  # whether the shrinkage applies
    resumes: ClassVar[bool] = True  # whether a replication starts from the estimate
    # A short run from the estimate need not pass a test of convergence.
    worst_replication: ClassVar[Status] = Status.NOT_CONVERGED

    @abstractmethod
    def describe(self) -> str:
        """For a summary."""

    @abstractmethod
    def steps(self, purpose: Purpose, given: int | None) -> int:
        """The most steps for one fit. `given` is the setting."""

    @abstractmethod
    def solver(self, steps: Array) -> Solver | Descent | None:
        """For `train`. `steps` is traced."""


@dataclass(frozen=True)
class OwnEstimator(Method):
    shrinks: ClassVar[bool] = False
    resumes: ClassVar[bool] = False
    worst_replication: ClassVar[Status] = Status.CONVERGED

    def describe(self) -> str:
        return "the model's own estimator"

    def steps(self, purpose: Purpose, given: int | None) -> int:
        return 1

    def solver(self, steps: Array) -> None:
        return None


@dataclass(frozen=True)
class Iterated(Method):
    """Fisher scoring, or a user's solver with `init` and `step`."""

    iterated: Solver

    def describe(self) -> str:
        return "Fisher scoring" if isinstance(self.iterated, FisherScoring) else plain(self.iterated)

    def steps(self, purpose: Purpose, given: int | None) -> int:
        if not isinstance(self.iterated, FisherScoring):
            return given or ITERATION_STEPS
        if purpose is Purpose.REPLICATION:
            return 20  # from the estimate, a replication's optimum is a few steps away
        # Noisy data stop Fisher scoring within tens of steps; only a nearly exact fit has use for more.
        return given or {Purpose.GRID: 20, Purpose.CHOICE: 50, Purpose.FINAL: ITERATION_STEPS}[purpose]

    def solver(self, steps: Array) -> Solver:
        return self.iterated


@dataclass(frozen=True)
class Annealed(Method):
    """An Optax solver. One given by name gets clipped gradients, and a rate that warms up and falls along a cosine."""

    is_descent: ClassVar[bool] = True

    optimiser: str | optax.GradientTransformation
    rate: float
    batch_size: int | None  # None for all rows
    dropout: float | None
    final_steps: int = field(default=DESCENT_STEPS, kw_only=True)

    def describe(self) -> str:
        rows = f"batches of {self.batch_size:,} rows" if self.batch_size else "all rows"
        rate = f" at a learning rate of {self.rate:g}" if isinstance(self.optimiser, str) else ""
        return f"{plain(self.optimiser)}{rate}, on {rows}"

    def steps(self, purpose: Purpose, given: int | None) -> int:
        # A third of the steps is known to be enough only for the default. Too few would narrow the intervals.
        is_short = purpose is Purpose.REPLICATION or (purpose is Purpose.CHOICE and not given)
        is_short &= (self.optimiser, self.rate) == ("adam", PEAK_RATE)
        usual = self.final_steps if purpose is Purpose.FINAL else DESCENT_STEPS
        return (given or usual) // 3 + 1 if is_short else given or usual

    def solver(self, steps: Array) -> Descent:
        if not isinstance(self.optimiser, str):
            return Descent(self.optimiser, self.batch_size, self.dropout)
        warm_up = optax.linear_schedule(1 / WARM_UP_STEPS, 1.0, WARM_UP_STEPS - 1)
        cosine = optax.cosine_decay_schedule(self.rate, decay_steps=1)  # of the part done, since `steps` is traced
        options: dict[str, Any] = {"b2": 0.99} if self.optimiser == "adam" else {}
        optimiser = OPTIMISERS[self.optimiser](lambda step: warm_up(step) * cosine(step / steps), **options)
        return Descent(_clipped(optimiser), self.batch_size, self.dropout)


@dataclass(frozen=True)
class PaperRecipe(Annealed):
    """A constant rate, plain weight decay, and the best of many checks. Every fit starts afresh."""

    shrinks: ClassVar[bool] = False
    resumes: ClassVar[bool] = False

    checks: int

    def steps(self, purpose: Purpose, given: int | None) -> int:
        return given or PAPER_STEPS

    def solver(self, steps: Array) -> Descent:
        optimiser = self.optimiser
        if isinstance(optimiser, str):
            optimiser = _clipped(optax.add_decayed_weights(1e-5), OPTIMISERS[optimiser](self.rate))
        return Descent(optimiser, self.batch_size, self.dropout, self.checks, keep_best=True)


def _clipped(*steps: optax.GradientTransformation) -> optax.GradientTransformation:
    # One flat vector compiles and runs faster than many small arrays.
    return optax.flatten(optax.chain(optax.clip_by_global_norm(1.0), *steps))


def is_optax(solver: Any) -> bool:
    return solver in OPTIMISERS if isinstance(solver, str) else isinstance(solver, optax.GradientTransformation)


def wants_descent(settings: Settings) -> bool:
    """Whether the settings leave no room for Fisher scoring."""
    if settings.solver is not None:
        return is_optax(settings.solver)
    scheduled = isinstance(settings.penalties, tuple) and any(callable(parts[0]) for parts in settings.penalties)
    return (
        settings.recipe == "paper"
        or scheduled
        or bool(settings.learning_rate or settings.batch_size or settings.dropout)
    )


def _batch_size(settings: Settings, rows: int, goods: int) -> int | None:
    if settings.batch_size:
        return settings.batch_size if settings.batch_size < rows else None
    if settings.recipe == "paper":
        return 256 if rows < 2000 else 512  # the paper's, for its simulations and for its scanner data
    if isinstance(settings.solver, optax.GradientTransformation):
        return None  # as in `train`; it may have a line search
    return int(np.clip(2**13 // goods, 16, _LARGEST_BATCH))


def descent_for(settings: Settings, rows: int, goods: int) -> Annealed:
    optimiser: Any = settings.solver or "adam"
    batch_size, dropout = _batch_size(settings, rows, goods), settings.dropout or None
    if settings.recipe == "paper":
        checks = max(1, (settings.steps or PAPER_STEPS) // 50)
        return PaperRecipe(optimiser, settings.learning_rate or PAPER_RATE, batch_size, dropout, checks)
    # More rows narrow the intervals, so training must come nearer the optimum. With many goods a step is too dear.
    more = max(rows - _MANY_ROWS, 0) // _ROWS_FOR_A_STEP if batch_size == _LARGEST_BATCH else 0
    steps = min(DESCENT_STEPS + more, _MOST_STEPS)
    return Annealed(optimiser, settings.learning_rate or PEAK_RATE, batch_size, dropout, final_steps=steps)


@dataclass(frozen=True)
class _Delayed:
    """A schedule that is zero at first. Unlike Optax's closures, equal ones compare equal."""

    strength: float

    def __call__(self, step: Array) -> jax.typing.ArrayLike:
        parts = [optax.constant_schedule(0.0), optax.constant_schedule(self.strength)]
        return optax.join_schedules(parts, [PAPER_SYMMETRY_FROM])(step)


def penalties_for(settings: Settings) -> tuple[GivenPenalty, ...]:
    """The user's own, or else the paper's two for a network that is not rational."""
    if isinstance(settings.penalties, tuple):
        return settings.penalties
    if not settings.penalties or settings.model.rational:
        return ()
    monotonicity = MONOTONICITY_WEIGHT if settings.monotonicity_weight is None else settings.monotonicity_weight
    symmetry = SYMMETRY_WEIGHT if settings.symmetry_weight is None else settings.symmetry_weight
    form = MONOTONICITY[settings.monotonicity or "giffen"]
    both: list[GivenPenalty]
    if settings.recipe == "paper":
        both = [(monotonicity, form, 256), (_Delayed(symmetry), symmetry_penalty, 64)]
    else:
        both = [(monotonicity, form, PENALTY_ROWS), (symmetry, symmetry_penalty, PENALTY_ROWS)]
    return tuple(penalty for penalty, weight in zip(both, (monotonicity, symmetry), strict=True) if weight)


@dataclass(frozen=True)
class Training:
    """How fits of one shape are trained."""

    method: Method
    dtype: np.dtype
    lane_bytes: int  # rough, and only sets how many run at once; asking the compiler would take seconds
    loss: Loss = kl_divergence
    penalties: tuple[GivenPenalty, ...] = ()

    def options(self, steps: Array, **priors: Any) -> dict[str, Any]:
        """The keywords of `train`, with those of the `priors` if the method has any."""
        if (solver := self.method.solver(steps)) is None:
            return {}
        options = {"solver": solver, "steps": steps, "loss": self.loss, "penalties": self.penalties}
        return options | priors if self.method.shrinks else options


_batch = jax.jit(make_batch, static_argnums=(5, 6))


def batch_shapes(arrays: PanelArrays, settings: Settings, units: int, compute: Compute) -> Batch:
    """The shapes of the batch that these settings make of a panel. Nothing is computed."""
    levels = None if settings.first_stage is None else np.array(settings.first_stage == "levels")
    with compute.scope():
        delta = np.zeros((), arrays.prices.dtype)
        return _batch.eval_shape(arrays, Memory((settings.kernel,)), arrays.expenditure, delta, levels, units, False)


def training_for(settings: Settings, batch: Batch, compute: Compute, *, rough: bool = False) -> Training:
    """The solver that the settings name, or else the one that suits the size of `batch`, which is given for its shapes.

    `rough` is for fits that are only compared.
    """
    (size, goods), context = batch.prices.shape, batch.context
    channels = 3 + context.features.shape[2] + context.history.shape[2]
    row_bytes = 4 * size * (goods * channels + context.covariates.shape[1])  # in float32
    if not isinstance(settings.model, TrainedModel):
        return Training(OwnEstimator(), compute.dtype, 16 * row_bytes + 32 * size * batch.units + 2**20)

    loss, penalties = settings.loss or kl_divergence, penalties_for(settings)
    weights = sum(
        leaf.size for leaf in jax.tree.leaves(parameter_shapes(settings.model, batch, compute).get("weights"))
    )
    probes = max((rows[0] if rows else size for _, _, *rows in penalties), default=0)
    residuals = size * (goods - 1) + probes * goods * (goods + 1) // 2
    work = residuals * weights**2
    is_large = work > _FISHER_WORK or residuals * weights > 2**25
    if wants_descent(settings) or (settings.solver is None and is_large):
        method = descent_for(settings, size, goods)
        lane_bytes = (3 if method.batch_size else 64) * row_bytes + (2**23 if settings.recipe == "paper" else 2**25)
        return Training(method, _SINGLE if method.batch_size else compute.dtype, lane_bytes, loss, penalties)

    solver: Any = settings.solver
    dtype = compute.dtype
    if solver in (None, "fisher"):
        single = rough or work > _DOUBLE_WORK
        solver = _ROUGH_FISHER if rough else FisherScoring(_TOLERANCE, single=single)
        if single and not compute.precision:
            dtype = _SINGLE
    lane_bytes = 24 * weights * (residuals + weights) + 8 * row_bytes
    return Training(Iterated(solver), dtype, lane_bytes, loss, penalties)


@partial(jax.jit, static_argnums=0)  # so that it is traced once
def _initial(model: TrainedModel, batch: Batch) -> Params:
    return model.init(jax.random.key(0), batch.rows, batch.weight, batch.units)


def parameter_shapes(model: TrainedModel, batch: Batch, compute: Compute) -> Params:
    with compute.scope():
        return _initial.eval_shape(model, batch)


def rows_kl(model: Model, batch: Batch, result: Trained, training: Training) -> Array:
    """Each row's KL (N,), by which fits are compared whatever the loss that they were trained on."""
    if training.loss is kl_divergence:
        return result.losses
    return kl_divergence(batch.shares, all_shares(model, result.params, batch.rows))
