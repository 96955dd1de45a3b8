"""How `fit` trains a model: the arguments that it gives to `train`, and the steps that each kind of fit gets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from jax import Array

from nds_jax.estimate.settings import Settings, plain
from nds_jax.training.descent import DESCENT_STEPS, Descent
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.iteration import ITERATION_STEPS, Solver
from nds_jax.training.penalties import GivenPenalty, PenaltyFn, monotonicity_penalty, symmetry_penalty
from nds_jax.training.result import Status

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
PAPER_RATE, PAPER_STEPS, PAPER_SYMMETRY_FROM = 5e-4, 10_000, 1000

MONOTONICITY: dict[str, PenaltyFn] = {
    "giffen": monotonicity_penalty,
    "printed": partial(monotonicity_penalty, giffen=False),
}


class Purpose(Enum):
    """What a fit is for."""

    CHOICE = auto()  # one of a few candidates
    GRID = auto()  # one of a profile's many points, whose order settles long before their last digits
    FINAL = auto()
    RESAMPLE = auto()


class Method(ABC):
    """A frozen dataclass, so that fits with equal methods share a compiled program."""

    is_descent: ClassVar[bool] = False  # an Optax solver, which can use dropout and never stops by itself
    shrinks: ClassVar[bool] = True  # whether the shrinkage applies
    resumes: ClassVar[bool] = True  # whether a resample starts from the estimate
    # A short run from the estimate need not pass a test of convergence.
    worst_resample: ClassVar[Status] = Status.NOT_CONVERGED

    @property
    def tests_convergence(self) -> bool:
        """Whether its status rests on a gradient, and not only on a loss that has stopped falling."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """For a summary."""

    @abstractmethod
    def steps(self, purpose: Purpose, given: int | None) -> int:
        """The most steps for one fit. `given` is the setting."""

    @abstractmethod
    def solver(self, steps: Array, dropout: Array | None) -> Solver | Descent | None:
        """For `train`. The arguments are traced."""


@dataclass(frozen=True)
class OwnEstimator(Method):
    shrinks: ClassVar[bool] = False
    resumes: ClassVar[bool] = False
    worst_resample: ClassVar[Status] = Status.CONVERGED

    @property
    def tests_convergence(self) -> bool:
        return True

    def describe(self) -> str:
        return "the model's own estimator"

    def steps(self, purpose: Purpose, given: int | None) -> int:
        return 1

    def solver(self, steps: Array, dropout: Array | None) -> None:
        return None


@dataclass(frozen=True)
class Iterated(Method):
    """Fisher scoring, or a user's solver with `init` and `step`."""

    iterated: Solver

    @property
    def tests_convergence(self) -> bool:
        return isinstance(self.iterated, FisherScoring)

    def describe(self) -> str:
        return "Fisher scoring" if isinstance(self.iterated, FisherScoring) else plain(self.iterated)

    def steps(self, purpose: Purpose, given: int | None) -> int:
        if not isinstance(self.iterated, FisherScoring):
            return given or ITERATION_STEPS
        if purpose is Purpose.RESAMPLE:
            return 20  # from the estimate, a resample's optimum is a few steps away
        # Noisy data stop Fisher scoring within tens of steps; only a nearly exact fit has use for more.
        return given or {Purpose.GRID: 20, Purpose.CHOICE: 50, Purpose.FINAL: ITERATION_STEPS}[purpose]

    def solver(self, steps: Array, dropout: Array | None) -> Solver:
        return self.iterated


@dataclass(frozen=True)
class Annealed(Method):
    """An Optax solver. One given by name gets clipped gradients, and a rate that warms up and falls along a cosine."""

    is_descent: ClassVar[bool] = True

    optimiser: str | optax.GradientTransformation
    rate: float
    batch_size: int | None  # None for all rows

    def describe(self) -> str:
        rows = f"batches of {self.batch_size:,} rows" if self.batch_size else "all rows"
        rate = f" at a learning rate of {self.rate:g}" if isinstance(self.optimiser, str) else ""
        return f"{plain(self.optimiser)}{rate}, on {rows}"

    def steps(self, purpose: Purpose, given: int | None) -> int:
        # A third of the steps is known to be enough only for the default. Too few would narrow the intervals.
        is_short = purpose is Purpose.RESAMPLE and (self.optimiser, self.rate) == ("adam", PEAK_RATE)
        return (given or DESCENT_STEPS) // 3 + 1 if is_short else given or DESCENT_STEPS

    def solver(self, steps: Array, dropout: Array | None) -> Descent:
        if not isinstance(self.optimiser, str):
            return Descent(self.optimiser, self.batch_size, dropout)
        warm_up = optax.linear_schedule(1 / WARM_UP_STEPS, 1.0, WARM_UP_STEPS - 1)
        cosine = optax.cosine_decay_schedule(self.rate, decay_steps=1)  # of the part done, since `steps` is traced
        options: dict[str, Any] = {"b2": 0.99} if self.optimiser == "adam" else {}
        optimiser = OPTIMISERS[self.optimiser](lambda step: warm_up(step) * cosine(step / steps), **options)
        return Descent(_clipped(optimiser), self.batch_size, dropout)


@dataclass(frozen=True)
class PaperRecipe(Annealed):
    """A constant rate, plain weight decay, and the best of many checks. Every fit starts afresh."""

    shrinks: ClassVar[bool] = False
    resumes: ClassVar[bool] = False

    checks: int

    def steps(self, purpose: Purpose, given: int | None) -> int:
        return given or PAPER_STEPS

    def solver(self, steps: Array, dropout: Array | None) -> Descent:
        optimiser = self.optimiser
        if isinstance(optimiser, str):
            optimiser = _clipped(optax.add_decayed_weights(1e-5), OPTIMISERS[optimiser](self.rate))
        return Descent(optimiser, self.batch_size, dropout, self.checks, keep_best=True)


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
    return settings.recipe == "paper" or scheduled or bool(settings.learning_rate or settings.batch_size)


def _batch_size(settings: Settings, rows: int, goods: int) -> int | None:
    if settings.batch_size:
        return settings.batch_size if settings.batch_size < rows else None
    if settings.recipe == "paper":
        return 256 if rows < 2000 else 512  # the paper's, for its simulations and for its scanner data
    if isinstance(settings.solver, optax.GradientTransformation):
        return None  # as in `train`; it may have a line search
    return int(np.clip(2**13 // goods, 16, 256))


def descent_for(settings: Settings, rows: int, goods: int) -> Annealed:
    optimiser: Any = settings.solver or "adam"
    batch_size = _batch_size(settings, rows, goods)
    if settings.recipe == "paper":
        checks = max(1, (settings.steps or PAPER_STEPS) // 50)
        return PaperRecipe(optimiser, settings.learning_rate or PAPER_RATE, batch_size, checks)
    return Annealed(optimiser, settings.learning_rate or PEAK_RATE, batch_size)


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
