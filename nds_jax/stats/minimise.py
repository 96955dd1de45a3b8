"""Levenberg–Marquardt minimisation in JAX, for any loss that can solve its own damped normal equations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.stats.normal_equations import rounding

Attempt = TypeVar("Attempt")


def damped_step(
    attempt: Callable[[Attempt, Array], tuple[Attempt, Array]],
    start: Attempt,
    damping: Array,
    *,
    fall: float = 10,
    rise: float = 10,
    least: float = 1e-8,
    most: float = 1e8,
) -> tuple[Attempt, Array, Array]:
    """Raises the damping until an attempt improves on the loss, and then lowers it once.

    `attempt` takes the last trial and a damping, and gives the next and whether it improved. The result is the last
    trial, whether it improved, and the damping for the next step.
    """

    def failed(search: tuple[Attempt, Array, Array]) -> Array:
        _, improved, damping = search
        return ~improved & (damping < most)

    def again(search: tuple[Attempt, Array, Array]) -> tuple[Attempt, Array, Array]:
        trial, _, damping = search
        trial, improved = attempt(trial, damping)
        return trial, improved, jnp.where(improved, damping / fall, jnp.maximum(rise * damping, least))

    return jax.lax.while_loop(failed, again, (start, jnp.array(False), damping))


def held(function: Callable[..., Attempt], *arguments: Array) -> Attempt:
    """A function's result, with no derivative in anything that it closes over. So none is traced through its loops."""
    closed, constants = jax.closure_convert(function, *arguments)
    return closed(*arguments, *jax.lax.stop_gradient(constants))


def at_root(position: Array, score: Array, solve: Callable[[Array], Array]) -> Array:
    """`position`, where a score is zero, with its derivative by the implicit function theorem.

    `solve` takes a score to Newton's step. The position itself must carry no derivative.
    """
    return position + held(solve, score - jax.lax.stop_gradient(score))


class Expansion(NamedTuple):
    """A positive loss around a point of P numbers."""

    loss: Callable[[Array], Array]  # at any point; it may hold a weighting fixed as it is here
    value: Array  # the loss here
    score: Array  # (P,) in proportion to minus its gradient
    solve: Callable[[Any, Array], Array]  # from a damping and a score to the step
    extra: Any = None  # what the caller wants back from the last expansion


class Minimum(NamedTuple):
    position: Array
    converged: Array
    iterations: Array
    extra: Any


class _Secants(NamedTuple):
    """The last few steps, the latest first, as an L-BFGS correction to a matrix that stands in for the Hessian.

    On noisy data Gauss and Newton's matrix can be far off along a few directions. Its steps then cross the optimum back
    and forth, for hundreds of iterations or without end.
    """

    steps: Array  # (memory, P); a place that holds none is zero
    falls: Array  # (memory, P) in the score over each step

    def added(self, step: Array, fall: Array) -> "_Secants":
        return _Secants(jnp.vstack([step, self.steps])[:-1], jnp.vstack([fall, self.falls])[:-1])

    def kept_if(self, condition: Array) -> "_Secants":
        return _Secants(jnp.where(condition, self.steps, 0), jnp.where(condition, self.falls, 0))

    def corrected(self, solve: Callable[[Array], Array], score: Array) -> Array:
        """The two-loop recursion around `solve`. A secant that curves wrongly is ignored."""
        curvatures = jnp.sum(self.steps * self.falls, axis=1)
        scaled = self.steps / jnp.where(curvatures > 0, curvatures, jnp.inf)[:, None]

        def take_out(score: Array, secant: tuple[Array, Array]) -> tuple[Array, Array]:
            scaled, fall = secant
            return score - (scaled @ score) * fall, scaled @ score

        def put_back(step: Array, secant: tuple[Array, ...]) -> tuple[Array, None]:
            scaled, fall, earlier, size = secant
            return step + size * earlier - (fall @ step) * scaled, None

        score, sizes = jax.lax.scan(take_out, score, (scaled, self.falls))
        return jax.lax.scan(put_back, solve(score), (scaled, self.falls, self.steps, sizes), reverse=True)[0]


class _Progress(NamedTuple):
    found: Minimum
    score: Array  # before the last step
    step: Array
    secants: _Secants
    improved: Array
    damping: Array


def levenberg_marquardt(
    expand: Callable[[Array], Expansion],
    start: Array,
    extra: Any = None,
    *,
    most_steps: int = 500,
    secants: int = 0,
    near: float = 1e-4,
) -> Minimum:
    """Newton steps, damped where they would not lower the loss, until the Newton decrement is down to rounding.

    `extra` has the shapes of `Expansion.extra`. Once the decrement is below `near`, so many `secants` correct a
    curvature that is not the Hessian. The minimum is differentiated as one, with that curvature, and not step by step.
    """

    def iterate(last: _Progress) -> _Progress:
        position = last.found.position
        here = expand(position)

        def attempt(trial: tuple[Array, _Secants], damping: Array) -> tuple[tuple[Array, _Secants], Array]:
            step = trial[1].corrected(partial(here.solve, damping), here.score)
            improved = here.loss(position + step) < here.value * (1 + 1000 * rounding())
            return (jnp.where(improved, step, 0), trial[1].kept_if(improved)), improved

        # What a full step promises, which damping cannot make look small.
        decrement = here.score @ here.solve(rounding() ** 0.75, here.score)
        remembered = last.secants.added(last.step, last.score - here.score).kept_if(decrement < near)
        (step, remembered), improved, damping = damped_step(attempt, (last.step, remembered), last.damping)
        # Where rounding error hides any further fall in the loss, a looser bound has to do.
        converged = jnp.abs(decrement) < jnp.where(improved, 2 * rounding(), rounding() ** 0.5)
        found = Minimum(position + step, converged, last.found.iterations + 1, here.extra)
        return _Progress(found, here.score, step, remembered, improved, damping)

    def goes_on(last: _Progress) -> Array:
        return ~last.found.converged & last.improved & (last.found.iterations < most_steps)

    zeros, none = jnp.zeros_like(start), _Secants(*jnp.zeros((2, secants, start.size)))
    first = Minimum(start, jnp.array(False), jnp.array(0), extra)
    begun = _Progress(first, zeros, zeros, none, jnp.array(True), jnp.zeros(()))
    found = held(lambda: jax.lax.while_loop(goes_on, iterate, begun).found)
    end = expand(found.position)
    return found._replace(position=at_root(found.position, end.score, partial(end.solve, rounding() ** 0.75)))
