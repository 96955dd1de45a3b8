"""The basic translog system (Christensen, Jorgenson and Lau, 1975)."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.models.base import Params
from nds_jax.models.classic.nonlinear_system import NonlinearSystem
from nds_jax.models.classic.translation import Commitment
from nds_jax.models.classic.weighted import Weighted


@dataclass(frozen=True)
class Translog(NonlinearSystem):
    """wᵢ = (aᵢ + Σⱼ γᵢⱼ ln(pⱼ/y)) / (1 + Σᵢⱼ γᵢⱼ ln(pⱼ/y)), with γ symmetric.

    Args:
        committed: Add committed quantities, which gives the generalised translog (Pollak and Wales, 1980).
        translation: Covariates move committed quantities. With False they shift a, like the rest of the context.

    Examples:
        >>> model = nds.Translog(committed=True)
    """

    name: ClassVar[str] = "translog"

    def start(self, data: Weighted) -> tuple[Params, Params]:
        # The denominator is 1 at the sample's centre while it is estimated. At p = y, which may be far from the data,
        # it can be near 0 or negative, and a search that fixed it at 1 there could not get to the estimate.
        rows, goods = data.rows, data.rows.prices.shape[1]
        centre = data.mean(jnp.log(rows.prices / rows.expenditure[:, None]))
        return {"gamma": jnp.zeros(goods * (goods + 1) // 2)}, {"centre": centre}

    def form(self, params: Params, tastes: Array, prices: Array, expenditure: Array) -> Array:
        terms = _terms(params, prices, expenditure)
        return (tastes + terms) / (1 + terms.sum())

    def report(self, params: Params, own: Params) -> Params:
        terms = _gamma(params) @ -params["centre"]
        numerators = {"alpha": own["alpha"] + terms, "gamma": _gamma(params), "delta": own["delta"]}
        return {name: part / (1 + terms.sum()) for name, part in numerators.items()}

    def faults(self, params: Params, prices: Array, expenditure: Array, context: Context) -> dict[str, Array]:
        commitment = Commitment.of(params, prices, expenditure, context)
        denominator = 1 + _terms(params, prices, commitment.positive_left * expenditure).sum()
        return commitment.faults() | {"utility falls as the budget grows": denominator <= 0}


def _gamma(params: Params) -> Array:
    """The symmetric matrix, from its lower triangle."""
    lines, columns = np.indices((params["centre"].size,) * 2)
    line, column = np.maximum(lines, columns), np.minimum(lines, columns)
    return params["gamma"][line * (line + 1) // 2 + column]


def _terms(params: Params, prices: Array, expenditure: Array) -> Array:
    return _gamma(params) @ (jnp.log(prices / expenditure) - params["centre"])
