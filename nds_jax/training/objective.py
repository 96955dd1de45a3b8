"""What training minimises, whatever the solver.

With L the weighted mean loss above that of a perfect fit, plus the penalties, the objective is

    ln L + Σ precision · weight².

Taking the log makes the pull on the weights proportional to the noise that is left, so an exact fit is not shrunk.
Without shrinkage, the minimum is that of L.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Rows
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.prediction import all_shares, counterfactual
from nds_jax.training.losses import Loss
from nds_jax.training.penalties import Penalty, name_of
from nds_jax.trees import entry, with_shape


def row_losses(loss: Loss, observed: Array, predicted: Array) -> Array:
    """Each row's loss, shape (N,), from shares of shape (N, G)."""

    def one(observed: Array, predicted: Array) -> Array:
        return with_shape(loss(observed, predicted), (), f"The loss {name_of(loss)}", "a scalar for one row's shares")

    return jax.vmap(one)(observed, predicted).astype(predicted.dtype)


def perfect_loss(loss: Loss, shares: Array, part: Array) -> Array:
    """The mean loss of predicting the shares exactly: 0 for KL, and the entropy for cross-entropy."""
    losses = row_losses(loss, shares, shares)
    return jax.lax.stop_gradient(jnp.sum(part * jnp.where(jnp.isfinite(losses), losses, 0)))


def prior(model: TrainedModel, weights: Params, rows: Rows, part: Array, shrinkage: Array, units: Array) -> Params:
    """Each weight's precision, in the shape of the weights. `units` is the shrinkage of the unit effects."""
    free_shares = jnp.sum((part > 0) * (rows.context.available.sum(axis=1) - 1)).astype(part.dtype)

    def one(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        names = tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
        precision = units if names[:1] == ("units",) else shrinkage * model.precision(names)
        return jnp.full_like(leaf, precision / free_shares)

    return jax.tree.map_with_path(one, weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A pytree that a solver calls with weights, to get the number to minimise."""

    model: TrainedModel = field(metadata={"static": True})
    loss: Loss = field(metadata={"static": True})
    fixed: Params  # the parameters that are not trained
    rows: Rows
    part: Array  # (N,) each row's weight, adding up to 1
    perfect: Array  # see `perfect_loss`
    penalties: tuple[Penalty, ...]
    precision: Params

    def __call__(self, weights: Params) -> Array:
        return self.with_prior(self.misfit(self.losses(weights)) + self.penalty(weights), weights)

    def params(self, weights: Params) -> Params:
        return self.fixed | {"weights": weights}

    def predict(self, weights: Params) -> Array:
        """Shares, shape (N, G)."""
        return all_shares(self.model, self.params(weights), self.rows)

    def losses(self, weights: Params) -> Array:
        """Each row's loss, shape (N,)."""
        return row_losses(self.loss, self.rows.shares, self.predict(weights))

    def misfit(self, losses: Array) -> Array:
        """The weighted mean of the rows' losses, above that of a perfect fit."""
        return jnp.sum(self.part * losses) - self.perfect

    def penalty(self, weights: Params, step: Array | int = 0) -> Array:
        """The sum of strength × mean penalty. Penalties are taken with the first-stage residuals at zero."""
        total = jnp.zeros((), self.part.dtype)
        for penalty in self.penalties:

            def one(row: Rows, penalty: Penalty = penalty) -> Array:
                share_fn = counterfactual(self.model, self.params(weights), row)
                return penalty.value(share_fn, row.prices, row.expenditure)

            rows, part = self.probes(penalty)
            total += penalty.strength_at(step) * jnp.sum(part * jax.vmap(one)(rows))
        return total

    def probes(self, penalty: Penalty) -> tuple[Rows, Array]:
        """The rows that a penalty is taken on, evenly spaced by weight, and what each counts for."""
        if penalty.rows is None or penalty.rows >= len(self.part):
            return self.rows, self.part
        fewer = self.at_quantiles((jnp.arange(penalty.rows, dtype=self.part.dtype) + 0.5) / penalty.rows)
        return fewer.rows, fewer.part

    def at_quantiles(self, quantiles: Array) -> Self:
        """The objective of the rows at these quantiles of cumulative weight, which count equally."""
        cumulative = jnp.cumsum(self.part)
        picked = jnp.searchsorted(cumulative, jnp.maximum(quantiles, 1e-7) * cumulative[-1])
        rows, part = entry(self.rows, picked), jnp.full(len(picked), 1 / len(picked), self.part.dtype)
        return dataclasses.replace(self, rows=rows, part=part, perfect=perfect_loss(self.loss, rows.shares, part))

    def shrunk(self, weights: Params) -> Array:
        """Σ precision · weight²."""
        terms = jax.tree.map(lambda precision, weight: jnp.sum(precision * weight**2), self.precision, weights)
        return sum(jax.tree.leaves(terms), jnp.zeros((), self.part.dtype))

    def with_prior(self, total: Array, weights: Params) -> Array:
        """The objective, given L. Below zero, where a penalty that rewards can take it, L itself goes on falling."""
        return jnp.log(jnp.maximum(total, 0) + 1e-30) + jnp.minimum(total, 0) + self.shrunk(weights)
