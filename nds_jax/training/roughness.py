"""A roughness penalty on demand: the third difference of its log shares along segments between pairs of rows.

That is zero for a line or a parabola. So it smooths a fit without shrinking its elasticities, as a prior on the weights
would. A second difference would not do: rational demand for goods that differ in their elasticities has to curve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Rows
from nds_jax.training.losses import Whitening
from nds_jax.trees import entry

_STENCIL = (-1 / 3, 1, -1, 1 / 3)  # at four evenly spaced points
_FLOOR = 0.01  # of a good's mean share, added before the log is taken: the shape of a vanishing share does not matter
_GOLDEN = (5**0.5 - 1) / 2


class Segments(NamedTuple):
    """M segments through the inputs, each from one row towards another."""

    rows: Rows  # (4M,) the first points of all segments, then the second points, and so on
    usual: Array  # (4M, G) mean shares, among the goods on sale

    @property
    def size(self) -> int:
        return len(self.usual) // len(_STENCIL)

    def roughness(self, shares: Array) -> Array:
        """From the shares (4M, G) of `rows`: each segment's third difference, in the metric of KL, (G − 1, M)."""
        root = jnp.sqrt(self.usual)
        metric = Whitening(root, root, 0 * root[:, 1:])
        return third_differences(jax.vmap(Whitening.whiten)(metric, jnp.log(shares + _FLOOR * self.usual)).T)

    def whitenings(self, shares: Array) -> Whitening:
        """For each of `rows`, the map from a small change in its shares to what `roughness` takes differences of."""
        root = jnp.sqrt(self.usual)
        return Whitening(root / (shares + _FLOOR * self.usual), root, 0 * root[:, 1:])


def third_differences(values: Array) -> Array:
    """From (..., 4M) to (..., M)."""
    points = jnp.split(values, len(_STENCIL), axis=-1)
    return sum((factor * point for factor, point in zip(_STENCIL, points, strict=True)), jnp.zeros_like(points[0]))


def spread_pairs(counts: Array, pairs: int) -> tuple[Array, Array]:
    """Positions of starts and ends that cover the rows that `counts` (N,) marks, and their pairs, evenly."""
    starts = (np.arange(pairs) + 0.5) / pairs
    ends = (np.arange(pairs) + 0.5) * _GOLDEN % 1
    running = jnp.cumsum(counts)
    first, second = jnp.searchsorted(running, jnp.float32(np.stack([starts, ends])) * running[-1])
    return first, second


def segments(rows: Rows, starts: Array, ends: Array, mean_shares: Array) -> Segments:
    """Straight in log prices, log expenditure and the context. The unit and the goods on sale stay the start's."""
    start, end = (entry(rows, jnp.tile(positions, len(_STENCIL))) for positions in (starts, ends))
    way = np.repeat(np.linspace(0, 1, len(_STENCIL)), len(starts)).astype(rows.prices.dtype)
    way_of_good = way[:, None] * (start.context.available & end.context.available)

    def mix(one: Array, other: Array, way: Array | np.ndarray) -> Array:
        return one + jnp.expand_dims(way, range(way.ndim, one.ndim)) * (other - one) if one.size else one

    here, there = start.context, end.context
    context = here._replace(
        covariates=mix(here.covariates, there.covariates, way),
        features=mix(here.features, there.features, way_of_good),
        history=mix(here.history, there.history, way_of_good),
        residuals=mix(here.residuals, there.residuals, way_of_good),
    )
    prices = jnp.exp(mix(jnp.log(start.prices), jnp.log(end.prices), way_of_good))
    expenditure = jnp.exp(mix(jnp.log(start.expenditure), jnp.log(end.expenditure), way))
    usual = mean_shares[None] * here.available + 1e-12
    return Segments(Rows(prices, expenditure, start.shares, context), usual / usual.sum(axis=1, keepdims=True))
