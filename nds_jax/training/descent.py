"""Training with any Optax transformation, on all rows or on random mini-batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from nds_jax.models.base import Params
from nds_jax.training.convergence import is_at_optimum
from nds_jax.training.objective import Objective
from nds_jax.training.result import Trained, is_exact, status
from nds_jax.trees import select

DESCENT_STEPS = 1500
_NO_GRADIENT = 1e-15
_CHECKED_CELLS = 2**14  # rows × goods, for the curve of the loss
_STEPS_IN_A_BLOCK = 25


class _Running(NamedTuple):
    weights: Params
    optimiser: optax.OptState
    steps: Array


class _Checked(NamedTuple):
    weights: Params
    misfit: Array


@dataclass(frozen=True)
class Descent:
    """An Optax transformation, and the loop around it."""

    optimiser: optax.GradientTransformation
    batch_size: int | None = None  # rows drawn for each step, in proportion to their weights; None for all rows
    dropout: ArrayLike | None = None
    checks: int = 4  # how often the loss is taken
    keep_best: bool = False  # return the weights of the best check, rather than the last

    def run(self, objective: Objective, weights: Params, key: Array, steps: int | Array) -> Trained:
        """With `steps` known when tracing, every loop has a fixed length, so `jax.grad` can go through it."""
        watched, places = (objective, np.s_[:]) if self.keep_best else objective.thinned(_CHECKED_CELLS)
        sample = (lambda _: objective) if self.batch_size is None else objective.sampler(self.batch_size)

        def checked(weights: Params) -> _Checked:
            return _Checked(weights, watched.misfit(watched.losses(weights)))

        def stretch(carry: tuple[_Running, _Checked], check: Array) -> tuple[tuple[_Running, _Checked], Array]:
            running, best = carry
            before = checked(running.weights)
            last = steps * (check + 1) // self.checks
            step = jax.checkpoint(partial(self._step, sample, key, last), prevent_cse=False)
            if isinstance(steps, int):
                running = jax.lax.fori_loop(0, -(-steps // self.checks), step, running)
            else:  # A GPU waits for the host in each round of a loop of unknown length, so a round is many steps.
                block = partial(jax.lax.fori_loop, 0, _STEPS_IN_A_BLOCK, step)
                running = jax.lax.while_loop(lambda running: running.steps < last, block, running)
            if self.keep_best:
                best = select((check > 0) & (before.misfit < best.misfit), before, best)
            return (running, best), before.misfit

        unchecked = _Checked(weights, jnp.asarray(jnp.inf, objective.row_weight.dtype))
        start = _Running(weights, self.optimiser.init(weights), jnp.zeros((), jnp.int32)), unchecked
        (running, best), curve = jax.lax.scan(stretch, start, jnp.arange(self.checks, dtype=jnp.int32))
        last = checked(running.weights) if self.keep_best else None
        weights = running.weights if last is None else select(last.misfit <= best.misfit, last, best).weights
        losses = objective.losses(weights)
        misfit = watched.misfit(losses[places])
        has_blown_up = misfit > 2 * jnp.abs(curve[0])  # where the shares are flat, so is the gradient
        curve = jnp.append(curve[1:], misfit if last is None else last.misfit)
        ended = status(losses, is_exact(misfit) | (is_at_optimum(objective, weights, misfit, steps) & ~has_blown_up))
        return Trained(objective.params(weights), ended, losses, jnp.asarray(steps, jnp.int32), curve + watched.perfect)

    def _step(
        self, sample: Callable[[Array], Objective], key: Array, last: Array, _: Array, running: _Running
    ) -> _Running:
        """The next step. Once `last` steps have been taken, it changes nothing."""
        step = running.steps
        key = jax.random.fold_in(key, step)
        objective = sample(key)

        parts = partial(self._parts, objective, jax.random.fold_in(key, 1), step)
        (total, shrunk), pull_back = jax.vjp(parts, running.weights)
        # The gradient of the objective, times L.
        noise = jnp.maximum(total, 0)
        gradient = jax.tree.map(_differentiable, pull_back((jnp.ones_like(total), noise))[0])

        def value_fn(weights: Params) -> Array:
            total, shrunk = parts(weights)
            return total + noise * shrunk

        updates, state = optax.with_extra_args_support(self.optimiser).update(
            gradient,
            running.optimiser,
            running.weights,
            # For line searches, such as that of `optax.lbfgs`.
            value=total + noise * shrunk,
            grad=gradient,
            value_fn=value_fn,
        )
        return select(step < last, _Running(optax.apply_updates(running.weights, updates), state, step + 1), running)

    def _parts(self, objective: Objective, key: Array, step: Array, weights: Params) -> tuple[Array, Array]:
        """L of `objective`, with any dropout, and its priors."""
        if self.dropout is None:
            return objective.parts(weights, step)
        objective = objective.at(weights)
        predicted = objective.model.predict_with_dropout(objective.params(weights), objective.rows, key, self.dropout)
        return objective.parts(weights, step, predicted)


def _differentiable(gradient: Array) -> Array:
    """The same values. Adam takes a root of their squares, whose derivative at zero would make `jax.grad` give NaN."""
    return jnp.where(jnp.abs(gradient) < _NO_GRADIENT, jax.lax.stop_gradient(gradient), gradient)
