"""Whether a solver that has no test of its own ended near an optimum, judged from the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.models.base import Params
from nds_jax.training.losses import EXACT_KL
from nds_jax.training.objective import Objective, free_shares
from nds_jax.trees import select

_TRIES, _MEMORY = 16, 6
_FIRST_MOVE = 0.1  # in the weights
_NEGLIGIBLE = 0.03  # of the loss; on store panels, a gain below it moves an elasticity by about 1%
_MOST_CELLS = 2**17  # rows × goods


class _Best(NamedTuple):
    position: Array
    value: Array
    move: Array  # the next to try
    memory: optax.OptState


def gain_left(function: Callable[[Array], Array], start: Array) -> Array:
    """How far a few steps of L-BFGS lower a function of a vector. NaN if it is not finite at the start."""
    lbfgs = optax.scale_by_lbfgs(_MEMORY)

    def attempt(best: _Best, is_first: Array) -> tuple[_Best, Array]:
        position = best.position + best.move
        value, gradient = jax.value_and_grad(function)(position)
        step, memory = lbfgs.update(gradient, best.memory, position)
        length = jnp.linalg.norm(step)
        # Where the function is not convex, the step can point uphill.
        step *= jnp.where(is_first, _FIRST_MOVE / (length + 1e-30), jnp.sign(step @ gradient) / jnp.maximum(length, 1))
        found = _Best(position, value, -step, memory)
        return select(value < best.value, found, best._replace(move=best.move / 5)), value + 0 * length

    first = _Best(start, jnp.asarray(jnp.inf, start.dtype), jnp.zeros_like(start), lbfgs.init(start))
    best, values = jax.lax.scan(attempt, first, jnp.arange(_TRIES) == 0)
    return values[0] - best.value


def is_at_optimum(objective: Objective, weights: Params, misfit: Array, step: Array | int = 0) -> Array:
    """Whether the Newton decrement at `weights` is small, as far as `gain_left` can find it.

    Sampling alone is worth about 1 for each weight, in twice the log-likelihood. What training leaves must be less.
    A large panel is judged on a subset of its rows, where sampling is worth that much more.
    """
    objective, weights = jax.lax.stop_gradient((objective, weights))
    seen, (start, unravel) = objective.thinned(_MOST_CELLS)[0], ravel_pytree(weights)
    gain = gain_left(lambda flat: seen.with_priors(*seen.parts(unravel(flat), step)), start)  # in ln L
    of_all, of_seen = (start.size / 2 / free_shares(each.rows, each.row_weight) for each in (objective, seen))
    allowed = jnp.maximum(_NEGLIGIBLE, of_all) + of_seen - of_all
    return (gain < allowed) | (-jnp.expm1(-gain) * jnp.abs(misfit) < 10 * EXACT_KL)  # NaN is neither
