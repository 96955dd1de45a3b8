"""One fit as a pure function of a lane: the same two calls, to make a batch and to train, that a user would write."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nds_jax.batch.batch import Batch, make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import Training, rows_kl
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import Padded
from nds_jax.habit.memory import Memory
from nds_jax.habit.names import DEFAULT_STOCK, STOCKS, kernel_for
from nds_jax.models.base import Model, Params, TrainedModel
from nds_jax.training.objective import Objective
from nds_jax.training.penalties import as_penalties
from nds_jax.training.result import Trained
from nds_jax.training.train import prepare, train
from nds_jax.trees import entry, select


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
    start: Params | None  # zeros if it does not, so that a fit and its resamples share a program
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
