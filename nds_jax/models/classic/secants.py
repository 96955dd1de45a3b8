"""The last few steps of a search, as a correction to a matrix that stands in for the Hessian (L-BFGS).

Shares are noisy, so Gauss and Newton's matrix can be far off along a few directions. Its steps then cross the optimum
back and forth, for hundreds of iterations or without end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_REMEMBERED = 8


class Secants(NamedTuple):
    """The latest first. A place that holds none is zero."""

    steps: Array  # (_REMEMBERED, P)
    falls: Array  # (_REMEMBERED, P) in the score over each step

    @classmethod
    def none(cls, size: int) -> "Secants":
        return cls(*jnp.zeros((2, _REMEMBERED, size)))

    def added(self, step: Array, fall: Array) -> "Secants":
        return Secants(jnp.vstack([step, self.steps[:-1]]), jnp.vstack([fall, self.falls[:-1]]))

    def kept_if(self, condition: Array) -> "Secants":
        return Secants(jnp.where(condition, self.steps, 0), jnp.where(condition, self.falls, 0))

    def corrected(self, solve: Callable[[Array], Array], score: Array) -> Array:
        """The step for `score`, where `solve` gives the uncorrected one. A secant that curves wrongly is ignored."""
        curvatures = jnp.sum(self.steps * self.falls, axis=1)
        scaled = self.steps / jnp.where(curvatures > 0, curvatures, jnp.inf)[:, None]

        def take_out(score: Array, at: Array) -> tuple[Array, Array]:
            part = scaled[at] @ score
            return score - part * self.falls[at], part

        def put_back(step: Array, at: Array) -> tuple[Array, None]:
            return step + parts[at] * self.steps[at] - (self.falls[at] @ step) * scaled[at], None

        score, parts = jax.lax.scan(take_out, score, jnp.arange(_REMEMBERED))
        return jax.lax.scan(put_back, solve(score), jnp.arange(_REMEMBERED), reverse=True)[0]
