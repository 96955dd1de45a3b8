"""What training minimises, whatever the solver.

With L the weighted mean loss above that of a perfect fit, plus the penalties, the objective is

    ln L + Σ precision · weight² + roughness_weight · mean roughness².

Taking the log makes the pull of the two priors proportional to the noise that is left, so an exact fit is not shrunk.
Without them, the minimum is that of L.
"""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Rows
from nds_jax.batch.timeline import DECAY_WEIGHT, Timeline
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.prediction import all_shares, counterfactual
from nds_jax.theory.slutsky import ShareFn
from nds_jax.training.losses import Loss, kl_divergence
from nds_jax.training.penalties import Penalty, name_of, share_fns
from nds_jax.training.roughness import Segments, segments, spread_pairs
from nds_jax.trees import entry, with_shape

SEGMENTS = 64
_ROWS_FOR_A_SEGMENT = 16  # in a mini-batch


def row_losses(loss: Loss, observed: Array, predicted: Array) -> Array:
    """Each row's loss, shape (N,), from shares of shape (N, G)."""

    def one(observed: Array, predicted: Array) -> Array:
        return with_shape(loss(observed, predicted), (), f"The loss {name_of(loss)}", "a scalar for one row's shares")

    return jax.vmap(one)(observed, predicted).astype(predicted.dtype)


def perfect_loss(loss: Loss, shares: Array, row_weight: Array) -> Array:
    """The mean loss of predicting the shares exactly: 0 for KL, and the entropy for cross-entropy."""
    if loss is kl_divergence:
        return jnp.zeros((), row_weight.dtype)
    losses = row_losses(loss, shares, shares)
    return jax.lax.stop_gradient(jnp.sum(row_weight * jnp.where(jnp.isfinite(losses), losses, 0)))


def free_shares(rows: Rows, row_weight: Array) -> Array:
    """How many numbers the rows with weight hold, given that shares add up."""
    return jnp.sum((row_weight > 0) * (rows.context.available.sum(axis=1) - 1)).astype(row_weight.dtype)


def _at_quantiles(cumulative: Array, quantiles: Array) -> Array:
    """The positions of the rows at these quantiles of cumulative weight."""
    return jnp.searchsorted(cumulative, jnp.maximum(quantiles, 1e-7) * cumulative[-1])


def _evenly_spaced(weight: Array, count: int) -> Array:
    return _at_quantiles(jnp.cumsum(weight), (jnp.arange(count, dtype=weight.dtype) + 0.5) / count)


class Decaying(NamedTuple):
    """Where δ is a weight: what the rows' history follows from."""

    timeline: Timeline
    whole: Rows
    places: Array  # (N,) of the objective's rows in `whole`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A pytree that a solver calls with weights, to get the number to minimise."""

    model: TrainedModel = field(metadata={"static": True})
    loss: Loss = field(metadata={"static": True})
    fixed: Params  # the parameters that are not trained
    rows: Rows
    row_weight: Array  # (N,) each row's weight, adding up to 1
    perfect: Array  # see `perfect_loss`
    penalties: tuple[Penalty, ...]
    precision: Params
    roughness_weight: Array | None = None  # None for no prior on the roughness
    segments: Segments | None = None
    is_shuffled: bool = field(default=False, metadata={"static": True})  # whether the rows are a random draw
    decaying: Decaying | None = None

    def at(self, weights: Params) -> Self:
        """With the rows' history at the δ among these weights, if there is one, and fixed there."""
        if self.decaying is None:
            return self
        timeline, whole, places = self.decaying
        found = entry(timeline.context_at(jax.nn.sigmoid(weights[DECAY_WEIGHT]), whole), places)
        context = self.rows.context._replace(history=found.history, start_weight=found.start_weight)
        return dataclasses.replace(self, rows=self.rows._replace(context=context), decaying=None)

    def decay_slopes(self, weights: Params) -> Array:
        """(N, G, D) of the shares in the D weights for δ. They reach across rows, so no row's own gradient has them."""
        slopes = jax.jacfwd(lambda decay: self.predict(weights | {DECAY_WEIGHT: decay}))(weights[DECAY_WEIGHT])
        return slopes.reshape(*self.rows.prices.shape, -1)

    def _on(self, places: Array) -> Self:
        """These rows, which then count equally."""
        rows, row_weight = entry(self.rows, places), jnp.full(len(places), 1 / len(places), self.row_weight.dtype)
        decaying = self.decaying and self.decaying._replace(places=self.decaying.places[places])
        perfect = perfect_loss(self.loss, rows.shares, row_weight)
        return dataclasses.replace(self, rows=rows, row_weight=row_weight, perfect=perfect, decaying=decaying)

    def smoothed(self, smoothing: Array) -> Self:
        """With a prior on the roughness. The segments ignore the weights' sizes, so replications share them."""
        pairs = spread_pairs(self.row_weight > 0, SEGMENTS)
        drawn = segments(self.rows, *pairs, self.row_weight @ self.rows.shares)
        return dataclasses.replace(
            self, roughness_weight=smoothing / free_shares(self.rows, self.row_weight), segments=drawn
        )

    def __call__(self, weights: Params) -> Array:
        return self.with_priors(*self.parts(weights))

    def parts(self, weights: Params, step: Array | int = 0, predicted: Array | None = None) -> tuple[Array, Array]:
        """L, and the two priors' part of the objective. `predicted` is as in `total`."""
        here = self.at(weights)
        shares, along = here.outputs(weights)
        if predicted is None and self.segments is not None:
            predicted = shares
        return here.total(weights, step, predicted), self.shrunk(weights, self.roughness(along))

    def params(self, weights: Params) -> Params:
        return self.fixed | {"weights": weights}

    def predict(self, weights: Params) -> Array:
        """Shares, shape (N, G)."""
        return all_shares(self.model, self.params(weights), self.at(weights).rows)

    def every_row(self) -> Rows:
        """The N rows, and then those of the segments."""
        if self.segments is None:
            return self.rows
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self.rows, self.segments.rows)

    def outputs(self, weights: Params) -> tuple[Array, Array]:
        """Shares of the rows (N, G) and of the segments' rows (4M, G), from one pass of the model."""
        shares, size = all_shares(self.model, self.params(weights), self.at(weights).every_row()), len(self.row_weight)
        return shares[:size], shares[size:]

    def roughness(self, along: Array) -> Array:
        """From the shares of the segments' rows, a vector whose sum of squares is the mean roughness²."""
        if self.segments is None or self.roughness_weight is None:
            return jnp.zeros(0, along.dtype)
        return self.segments.roughness(along).ravel() / self.segments.size**0.5

    def losses(self, weights: Params) -> Array:
        """Each row's loss, shape (N,)."""
        return row_losses(self.loss, self.rows.shares, self.predict(weights))

    def misfit(self, losses: Array) -> Array:
        """The weighted mean of the rows' losses, above that of a perfect fit."""
        return jnp.sum(self.row_weight * losses) - self.perfect

    def total(self, weights: Params, step: Array | int = 0, predicted: Array | None = None) -> Array:
        """L. `predicted` (N, G) takes the place of the model's own shares, as for dropout."""
        penalty, shares = self.at(weights)._penalised(weights, step) if self.penalties else (0, None)
        if predicted is None:
            predicted = self.predict(weights) if shares is None else shares
        return self.misfit(row_losses(self.loss, self.rows.shares, predicted)) + penalty

    def _counts(self) -> list[int]:
        """How many rows each penalty is taken on."""
        return [min(penalty.rows or len(self.row_weight), len(self.row_weight)) for penalty in self.penalties]

    def _penalised(self, weights: Params, step: Array | int) -> tuple[Array, Array | None]:
        """The sum of the penalties; and all rows' shares, if those were found on the way."""
        (rows, parts), counts, context = self.probes(), self._counts(), self.rows.context
        parts = parts * jnp.stack([each.strength_at(step) for each in self.penalties])[None]
        total, shares = jnp.zeros((), parts.dtype), []
        # Of shuffled rows each penalty takes the first, so the later ones have fewer to answer.
        for start, stop in itertools.pairwise([0, *(sorted(set(counts)) if self.is_shuffled else [max(counts)])]):
            due = np.flatnonzero(np.array(counts) > start)
            some = dataclasses.replace(self, penalties=tuple(self.penalties[at] for at in due))
            of_row = partial(some._penalties_of_row, weights)
            values, found = jax.vmap(of_row)(entry(rows, np.s_[start:stop]))
            total += jnp.sum(parts[start:stop, due] * values)
            shares.append(found)
        is_fitted = rows is self.rows and not (context.residuals.size or context.added.spending)
        return total, jnp.concatenate(shares) if is_fitted else None

    def _penalties_of_row(self, weights: Params, row: Rows) -> tuple[Array, Array]:
        """Each penalty's value, and the shares."""
        given, budget = self.share_fns(weights, row), (row.prices, row.expenditure)
        values = [penalty.value(share_fn, *budget) for penalty, share_fn in zip(self.penalties, given, strict=True)]
        return jnp.stack(values), given[0](*budget)

    def share_fns(self, weights: Params, row: Rows) -> list[ShareFn]:
        """One for each penalty. Penalties are taken with the first-stage residuals at zero."""
        share_fn = counterfactual(self.model, self.params(weights), row)
        return share_fns(self.penalties, share_fn, row.prices, row.expenditure)

    def violations(self, weights: Params, row: Rows, parts: Array) -> tuple[Array, Array]:
        """One row's residuals and their signs: Σ sign · residual² / 2 is what its penalties add to L."""
        residuals, signs = [], []
        for at, share_fn in enumerate(self.share_fns(weights, row)):
            penalty = self.penalties[at]
            roots, sign = penalty.roots(share_fn, row.prices, row.expenditure)
            residuals.append(jnp.sqrt(2 * penalty.strength * parts[at]) * roots)
            signs.append(sign)
        return jnp.concatenate(residuals), jnp.concatenate(signs)

    def probes(self) -> tuple[Rows, Array]:
        """The K rows that the P penalties are taken on, evenly spaced by weight, and what each counts for, (K, P)."""
        counts = self._counts()
        rows, row_weight, most = self.rows, self.row_weight, max(counts)
        if self.is_shuffled:
            firsts = (np.arange(most)[:, None] < counts) / np.array(counts)
            return entry(rows, np.s_[:most]) if most < len(row_weight) else rows, jnp.asarray(firsts, row_weight.dtype)
        if most < len(row_weight):
            rows, row_weight = entry(rows, _evenly_spaced(row_weight, most)), jnp.full(most, 1 / most, row_weight.dtype)
        parts = [
            row_weight
            if count == most
            else jnp.zeros_like(row_weight).at[_evenly_spaced(row_weight, count)].add(1 / count)
            for count in counts
        ]
        return rows, jnp.stack(parts, axis=1)

    def sampler(self, size: int) -> Callable[[Array], "Objective"]:
        """From a key to the objective of a mini-batch: rows drawn by their weights, which then count equally."""
        # These two pass over all rows, so they stay out of the loop.
        cumulative, mean_shares = jnp.cumsum(self.row_weight), self.row_weight @ self.rows.shares

        def sample(key: Array) -> Objective:
            some, drawn = self._on(_at_quantiles(cumulative, jax.random.uniform(key, (size,), jnp.float32))), None
            if self.segments is not None:
                starts = jnp.arange(-(-size // _ROWS_FOR_A_SEGMENT))
                drawn = segments(some.rows, starts, size - 1 - starts, mean_shares)
            return dataclasses.replace(some, segments=drawn, is_shuffled=True)

        return sample

    def thinned(self, cells: int) -> tuple[Self, Array | slice]:
        """The objective on rows, evenly spaced by weight, that hold about so many shares; and their positions."""
        count = max(cells // self.rows.prices.shape[1], 1)
        if 2 * count > len(self.row_weight):
            return self, np.s_[:]
        places = _evenly_spaced(self.row_weight, count)
        return self._on(places), places

    def shrunk(self, weights: Params, roughness: Array) -> Array:
        """The two priors' part of the objective."""
        terms = jax.tree.map(lambda precision, weight: jnp.sum(precision * weight**2), self.precision, weights)
        return sum(
            jax.tree.leaves(terms),
            jnp.sum(roughness**2) * (0 if self.roughness_weight is None else self.roughness_weight),
        )

    def with_priors(self, total: Array, shrunk: Array) -> Array:
        """The objective, given L. Below zero, where a penalty that rewards can take it, L itself goes on falling."""
        return jnp.log(jnp.maximum(total, 0) + 1e-30) + jnp.minimum(total, 0) + shrunk
