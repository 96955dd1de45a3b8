"""What training returns."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nds_jax.batch.timeline import trained_decay
from nds_jax.models.base import Params
from nds_jax.training.losses import EXACT_KL


class Status(IntEnum):
    """How a training ended. `Trained.status` holds one of these as an integer array, so a failed lane ends no sweep.

    Attributes:
        CONVERGED: 0. Going on along the gradient would gain next to nothing.
        NOT_CONVERGED: 1. It would gain more, or the loss ended at over twice its start.
        DIVERGED: 2. Some row's loss, or a penalty, is not finite.

    Examples:
        >>> nds.Status(0).name
        'CONVERGED'
    """

    CONVERGED = 0
    NOT_CONVERGED = 1
    DIVERGED = 2


class Trained(NamedTuple):
    """The result of `train`, a pytree of arrays.

    Attributes:
        params: The model's parameters, for `share_fn` or for `train(start=...)`.
        status: () a `Status`.
        losses: (N,) each row's loss, whatever its weight, without penalties or shrinkage.
        steps: () how many steps were taken.
        curve: The weighted mean loss at evenly spaced checks. It is empty for a model with its own estimator.

    Examples:
        >>> result = nds.train(nds.LAAIDS(), nds.to_batch(nds.sample("ces").data), jax.random.key(0))
        >>> result.losses.shape, bool(result.status == nds.Status.CONVERGED)
        ((800,), True)
    """

    params: Params
    status: Array
    losses: Array
    steps: Array
    curve: Array

    @property
    def delta(self) -> Array | None:
        """With `train_delta`: () or (G,). It is the sigmoid of `params["weights"]["logit_delta"]`."""
        return trained_decay(self.params)


def status(losses: Array, converged: Array) -> Array:
    finished = jnp.where(converged, Status.CONVERGED, Status.NOT_CONVERGED)
    return jnp.where(jnp.isfinite(losses).all(), finished, Status.DIVERGED).astype(jnp.int32)


def is_exact(misfit: Array) -> Array:
    """Whether a fit is so close that it counts as converged, though its loss may still be falling."""
    return jnp.abs(misfit) < EXACT_KL
