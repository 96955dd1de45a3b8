"""Softmax and log-sum-exp in plain steps. JAX 0.12's have custom derivatives, which `lengthwise` declines."""

import jax
import jax.numpy as jnp
from jax import Array


def _peak(scores: Array) -> Array:
    return jax.lax.stop_gradient(scores.max(axis=-1, keepdims=True))


def softmax(scores: Array) -> Array:
    """Along the last axis, on which some score must be finite."""
    weights = jnp.exp(scores - _peak(scores))
    return weights / weights.sum(axis=-1, keepdims=True)


def logsumexp(scores: Array) -> Array:
    """Over the last axis, on which some score must be finite."""
    peak = _peak(scores)
    return jnp.log(jnp.exp(scores - peak).sum(axis=-1)) + peak.squeeze(-1)
