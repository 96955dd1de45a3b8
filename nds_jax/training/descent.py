"""Training with any Optax transformation, on all rows or on random mini-batches."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nds_jax.models.base import Params
from nds_jax.training.objective import Objective
from nds_jax.training.result import Trained, is_exact, status
from nds_jax.trees import select

DESCENT_STEPS = 1500
_NO_GRADIENT = 1e-15


class _Running(NamedTuple):
    weights: Params
    optimiser: optax.OptState


class _Checked(NamedTuple):
    weights: Params
    misfit: Array
    losses: Array


@dataclass(frozen=True)
class Descent:
    """An Optax transformation, and the loop around it."""

    optimiser: optax.GradientTransformation
    batch_size: int | None = None  # rows drawn for each step, in proportion to their weights; None for all rows
    dropout: Array | None = None
    checks: int = 4  # how often the loss of all rows is taken
    keep_best: bool = False  # return the weights of the best check, rather than the last

    def run(self, objective: Objective, weights: Params, key: Array, steps: int | Array) -> Trained:
        """With `steps` known when tracing, every loop has a fixed length, so `jax.grad` can go through it."""

        def stretch(carry: tuple[_Running, _Checked], check: Array) -> tuple[tuple[_Running, _Checked], Array]:
            running, best = carry
            first, last = steps * check // self.checks, steps * (check + 1) // self.checks
            step = jax.checkpoint(partial(self._step, objective, key, first, last), prevent_cse=False)
            running = jax.lax.fori_loop(0, -(-steps // self.checks), step, running)
            losses = objective.losses(running.weights)
            now = _Checked(running.weights, objective.misfit(losses), losses)
            return (running, select(now.misfit < best.misfit, now, best) if self.keep_best else now), now.misfit

        unchecked = _Checked(weights, jnp.asarray(jnp.inf, objective.part.dtype), jnp.inf + objective.part)
        start = _Running(weights, self.optimiser.init(weights)), unchecked
        (_, best), curve = jax.lax.scan(stretch, start, jnp.arange(self.checks, dtype=jnp.int32))
        earlier = curve[: max(1, 3 * self.checks // 4)].min()
        has_settled = best.misfit > earlier - 0.1 * jnp.abs(earlier)
        has_blown_up = best.misfit > 2 * jnp.abs(objective.misfit(objective.losses(weights)))
        converged = is_exact(best.misfit) | (has_settled & ~has_blown_up)
        return Trained(
            objective.params(best.weights),
            status(best.losses, converged),
            best.losses,
            jnp.asarray(steps, jnp.int32),
            curve + objective.perfect,
        )

    def _step(
        self, objective: Objective, key: Array, first: Array, last: Array, offset: Array, running: _Running
    ) -> _Running:
        """Step number `first + offset`. Stretches are of one length, so one that is past `last` changes nothing."""
        step = (first + offset).astype(jnp.int32)
        key = jax.random.fold_in(key, step)
        if self.batch_size is not None:
            objective = objective.sample(key, self.batch_size)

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
        return select(step < last, _Running(optax.apply_updates(running.weights, updates), state), running)

    def _parts(self, objective: Objective, key: Array, step: Array, weights: Params) -> tuple[Array, Array]:
        """L of `objective`, with any dropout, and its priors."""
        if self.dropout is None:
            return objective.parts(weights, step)
        predicted = objective.model.predict_with_dropout(objective.params(weights), objective.rows, key, self.dropout)
        return objective.parts(weights, step, predicted)


def _differentiable(gradient: Array) -> Array:
    """The same values. Adam takes a root of their squares, whose derivative at zero would make `jax.grad` give NaN."""
    return jnp.where(jnp.abs(gradient) < _NO_GRADIENT, jax.lax.stop_gradient(gradient), gradient)
