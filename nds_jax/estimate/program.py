"""One fit as a pure function of a lane: the same two calls, to make a batch and to train, that a user would write."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from nds_jax.data.arrays import PanelArrays
from nds_jax.data.batch import Batch, make_batch
from nds_jax.estimate.methods import Method, OwnEstimator
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Model, Params, TrainedModel
from nds_jax.models.prediction import all_shares
from nds_jax.training.losses import Loss, kl_divergence
from nds_jax.training.objective import Objective
from nds_jax.training.penalties import GivenPenalty, as_penalties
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
    dropout: Array | None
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
    method: Method = dataclasses.field(default_factory=OwnEstimator)
    loss: Loss = kl_divergence
    penalties: tuple[GivenPenalty, ...] = ()

    def batch(self, lane: Lane, panels: PanelArrays) -> Batch:
        arrays, memory = entry(panels, lane.dataset if len(panels.prices) > 1 else 0), Memory(self.kernels, lane.kernel)
        effect = jnp.where(lane.has_effects, arrays.effect, -1) if self.units else arrays.effect
        arrays = arrays._replace(effect=effect, calendar=arrays.calendar * lane.calendar[None])
        return make_batch(arrays, memory, lane.weight, lane.delta, lane.levels, self.units, self.has_absent_goods)

    def fresh(self, lane: Lane, batch: Batch) -> Params:
        """Parameters before any training."""
        assert isinstance(self.model, TrainedModel)
        return self.model.init(lane.key, batch.rows, batch.weight, batch.units)

    def objective(self, lane: Lane, batch: Batch) -> tuple[Objective, Params]:
        """What the lane minimises, and the weights of its `start`."""
        assert isinstance(self.model, TrainedModel)
        priors: list[Any] = [lane.shrinkage, lane.unit_shrinkage, lane.smoothing, lane.shrinkage_scale]
        priors = priors if self.method.shrinks else [0.0, 0.0, None]
        penalties = as_penalties(self.penalties, batch.weight.dtype)
        return prepare(self.model, self.loss, batch, batch.weight, lane.key, lane.start, penalties, *priors)

    def fit(self, lane: Lane, panels: PanelArrays) -> Trained:
        """The losses are each row's KL, whatever the loss that it was trained on."""
        batch = self.batch(lane, panels)
        result = train(self.model, batch, lane.key, **self._options(lane, batch))
        if self.loss is not kl_divergence:
            predicted = all_shares(self.model, result.params, batch.rows)
            result = result._replace(losses=kl_divergence(batch.shares, predicted))
        return result

    def _options(self, lane: Lane, batch: Batch) -> dict[str, Any]:
        if (solver := self.method.solver(lane.steps, lane.dropout)) is None:
            return {}
        options: dict[str, Any] = {
            "solver": solver,
            "steps": lane.steps,
            "loss": self.loss,
            "penalties": self.penalties,
        }
        if self.method.shrinks:
            options |= {"shrinkage": lane.shrinkage, "unit_shrinkage": lane.unit_shrinkage if self.units else None}
            options |= {"smoothing": lane.smoothing, "shrinkage_scale": lane.shrinkage_scale}
        if lane.start is not None:
            options["start"] = select(lane.resumes, lane.start, self.fresh(lane, batch))
        return options
