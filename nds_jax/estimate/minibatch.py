"""Mini-batch Adam: the trainer for large problems, and for the paper's recipe."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from nds_jax.data.rows import Rows
from nds_jax.estimate.kernels import row_losses
from nds_jax.estimate.losses import Penalties, kl_divergence
from nds_jax.estimate.training import Task, Trained, pick_rows, prior, status
from nds_jax.models.base import Params, TrainedModel


class _Best(NamedTuple):
    weights: Params
    kl: Array
    losses: Array


@dataclass(frozen=True)
class Minibatch:
    """With `paper`, a constant rate, plain weight decay, a late start for symmetry, and the best check is kept.

    Otherwise the rate falls along a cosine, the shrinkage is that of `training`, and the last step is kept.
    """

    penalties: Penalties | None = None
    batch: int = 256
    rate: float = 0.02
    checks: int = 4
    paper: bool = False

    def train(self, model: TrainedModel, params: Params, task: Task) -> Trained:
        precision, part = prior(model, params["weights"], task), task.weight / task.weight.sum()
        decay = optax.add_decayed_weights(1e-5) if self.paper else optax.identity()
        optimiser = optax.flatten(
            optax.chain(optax.clip_by_global_norm(1.0), decay, optax.scale_by_adam(b2=0.999 if self.paper else 0.99))
        )

        def objective(weights: Params, batch: Rows, step: Array) -> Array:
            at = params | {"weights": weights}
            if self.penalties:
                loss = self.penalties.loss(model, at, batch, step >= (1000 if self.paper else 0))
            else:
                key = jax.random.fold_in(jax.random.fold_in(task.key, step), 1)
                loss = kl_divergence(batch.shares, model.predict_with_dropout(at, batch, key, task.dropout)).mean()
            if self.paper:
                return loss
            shrunk = sum(jax.tree.leaves(jax.tree.map(lambda p, w: jnp.sum(p * w**2), precision, weights)))
            return loss + jax.lax.stop_gradient(loss) * shrunk

        def update(step: Array, carry: tuple[Params, optax.OptState]) -> tuple[Params, optax.OptState]:
            weights, state = carry
            quantiles = jax.random.uniform(jax.random.fold_in(task.key, step), (self.batch,), jnp.float32)
            gradient = jax.grad(objective)(weights, pick_rows(task.rows, part, quantiles), step)
            direction, state = optimiser.update(gradient, state, weights)
            schedule = jnp.minimum((step + 1) / 30, 1) * (1 + jnp.cos(jnp.pi * step / task.steps)) / 2
            rate = jnp.asarray(self.rate * (1 if self.paper else schedule), part.dtype)
            return jax.tree.map(lambda w, d: w - rate * d, weights, direction), state

        def stretch(carry: tuple[Any, _Best], check: Array) -> tuple[tuple[Any, _Best], Array]:
            running, best = carry
            first, last = (task.steps * at // self.checks for at in (check, check + 1))
            running = jax.lax.fori_loop(first, last, update, running)
            losses = row_losses(model, params | {"weights": running[0]}, task.rows)
            kl = jnp.sum(part * losses)
            keep = (kl < best.kl) | (not self.paper)
            return (
                running,
                jax.tree.map(lambda new, old: jnp.where(keep, new, old), _Best(running[0], kl, losses), best),
            ), kl

        weights = params["weights"]
        start = (weights, optimiser.init(weights)), _Best(weights, jnp.asarray(jnp.inf, part.dtype), jnp.inf + part)
        (_, best), curve = jax.lax.scan(stretch, start, jnp.arange(self.checks, dtype=jnp.int32))
        settled = best.kl > 0.9 * curve[: max(1, 3 * self.checks // 4)].min()
        return Trained(params | {"weights": best.weights}, status(best.kl, settled), task.steps, curve, best.losses)
