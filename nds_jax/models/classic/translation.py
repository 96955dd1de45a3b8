"""Committed quantities, which any system can be given, and demographics that move them (Pollak and Wales, 1978).

A household first buys c = μ + ν·z, and shares what is left, ȳ = y − p·c, as the system says: w = (p c + ȳ w̄(p, ȳ)) / y.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Context
from nds_jax.models.base import Params
from nds_jax.models.classic.parametric import VECTOR, Axes
from nds_jax.models.classic.regression import Weighted, own_covariates

_LEAST_LEFT = 0.01  # of the budget; below it, w̄ is taken at a ȳ that levels off at half of this


class Commitment(NamedTuple):
    """The parts of one budget."""

    shares: Array  # (G,) p c / y
    left: Array  # () ȳ / y

    @classmethod
    def of(cls, params: Params, prices: Array, expenditure: Array, context: Context) -> "Commitment":
        quantities = params["mu"].sum(axis=1) + params["nu"] @ own_covariates(context)
        shares = prices * quantities / expenditure
        return cls(shares, 1 - shares.sum())

    @property
    def positive_left(self) -> Array:
        """`left`, kept above 0 for systems that take its log. It is smooth, so that the likelihood has no kink."""
        shortfall = jnp.minimum(self.left / _LEAST_LEFT - 1, 0)
        return jnp.where(self.left < _LEAST_LEFT, _LEAST_LEFT / 2 * (1 + jnp.exp(2 * shortfall)), self.left)

    def with_rest(self, share_fn: Callable[[Array], Array], expenditure: Array) -> Array:
        """Shares of the whole budget, where `share_fn` gives those of an amount that is left."""
        return self.shares + self.left * share_fn(self.positive_left * expenditure)

    def faults(self) -> dict[str, Array]:
        return {"committed spending is above the budget": self.left < 0}


def start(data: Weighted, committed: bool) -> tuple[Params, Params]:
    """Zeros for μ (G, 1 or 0) and ν (G, C), and which of them can be estimated."""
    goods = data.rows.prices.shape[1]
    kept = data.pooled().distinct(own_covariates(data.rows.context))
    free = {"mu": jnp.ones((goods, int(committed)), bool), "nu": jnp.tile(kept, (goods, 1))}
    return {name: jnp.zeros(part.shape) for name, part in free.items()}, free


def axes(params: Params, goods: Sequence[str], covariates: Sequence[str]) -> dict[str, Axes]:
    return {"mu": (goods, VECTOR * params["mu"].shape[1]), "nu": (goods, covariates[: params["nu"].shape[1]])}
