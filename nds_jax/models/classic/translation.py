"""Committed quantities, which any system can be given, and demographics that move them (Pollak and Wales, 1978).

A household first buys c = μ + ν·z, and shares what is left, ȳ = y − p·c, as the system says: w = (p c + ȳ w̄(p, ȳ)) / y.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.models.base import Params
from nds_jax.models.classic.base import VECTOR, Axes
from nds_jax.models.classic.weighted import Weighted, own_covariates

_LEAST_LEFT = 0.01  # of the budget; below it, w̄ is taken at a ȳ that levels off at half of this


class Commitment(NamedTuple):
    """The parts of one budget."""

    shares: Array  # (G,) p c / y
    left: Array  # () ȳ / y

    @classmethod
    def of(cls, params: Params, prices: Array, expenditure: Array, context: Context) -> "Commitment":
        mu, nu = params["mu"], params["nu"]
        quantities = mu @ jnp.ones(mu.shape[1]) + nu @ context.covariates[: nu.shape[1]]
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


def start(data: Weighted, committed: bool, translated: bool = True) -> tuple[Params, Params]:
    """Zeros for μ (G, 1) and ν (G, C), and which of them can be estimated. One that is not wanted has no columns."""
    goods, covariates = data.rows.prices.shape[1], own_covariates(data.rows.context)
    kept = data.pooled().distinct(covariates if translated else covariates[:, :0])
    free = {"mu": jnp.ones((goods, 1 if committed else 0), bool), "nu": jnp.tile(kept, (goods, 1))}
    return {name: jnp.zeros(part.shape) for name, part in free.items()}, free


def notes(data: Weighted, committed: bool) -> list[str]:
    """For a system whose covariates enter by translation."""
    if committed or not own_covariates(data.rows.context).size:
        return []
    return [
        "Covariates move committed quantities that have no constant. So the elasticities are the plain "
        "system's only where every covariate is 0, and depend on how the covariates are coded. The option committed "
        "adds the constant, and translation=false takes the quantities away."
    ]


def axes(params: Params, goods: Sequence[str], covariates: Sequence[str]) -> dict[str, Axes]:
    return {"mu": (goods, VECTOR * params["mu"].shape[1]), "nu": (goods, covariates[: params["nu"].shape[1]])}
