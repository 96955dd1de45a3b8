"""What the two trainers share: their task, their result and the shrinkage.

Both minimise ln(KL + penalties) + Σ precision·θ² / n, where n counts the free shares. That is a normal prior with the
noise variance profiled out, so one strength serves any data: it vanishes on an exact fit and grows with the noise.
"""

from enum import IntEnum
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Numbers, Rows
from nds_jax.models.base import Params, TrainedModel

EXACT_KL = 1e-6  # about 5e-4 in a share; a gain in fit below this is the optimiser's doing, not the data's


class Status(IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    DIVERGED = 2


class Task(NamedTuple):
    rows: Rows
    weight: Array  # (N,), 0 for rows that must not be used
    key: Array
    shrinkage: Array  # prior precision of the weights
    unit_shrinkage: Array  # prior precision of the unit effects
    steps: Array  # the most that may be taken
    dropout: Numbers = 0.0  # the part of a network that a mini-batch leaves out of each row


class Trained(NamedTuple):
    params: Params
    status: Array
    steps: Array
    curve: Array  # training KL at evenly spaced checks
    losses: Array  # (N,) each row's KL, whatever its weight


class Trainer(Protocol):
    """A hashable set of options with one pure method."""

    def train(self, model: TrainedModel, params: Params, task: Task) -> Trained: ...


def prior(model: TrainedModel, weights: Params, task: Task) -> Params:
    """Each weight's precision / n, in the shape of the weights."""
    free_shares = jnp.sum((task.weight > 0) * (task.rows.context.available.sum(axis=1) - 1)).astype(task.weight.dtype)

    def one(path: tuple[jax.tree_util.DictKey, ...], leaf: Array) -> Array:
        names = tuple(str(part.key) for part in path)
        precision = task.unit_shrinkage if names[0] == "units" else task.shrinkage * model.precision(names)
        return jnp.full_like(leaf, precision / free_shares)

    return jax.tree.map_with_path(one, weights)


def status(kl: Array, settled: Array) -> Array:
    finished = jnp.where(settled | (kl < EXACT_KL), Status.CONVERGED, Status.NOT_CONVERGED)
    return jnp.where(jnp.isfinite(kl), finished, Status.DIVERGED).astype(jnp.int32)


def pick_rows(rows: Rows, weight: Array, quantiles: Array) -> Rows:
    """The rows at these quantiles of cumulative weight, so that a row is picked in proportion to its weight."""
    cumulative = jnp.cumsum(weight)
    picked = jnp.searchsorted(cumulative, jnp.maximum(quantiles, 1e-7) * cumulative[-1])
    return jax.tree.map(lambda part: part[picked], rows)
