"""The linear approximation to the almost ideal demand system (Deaton and Muellbauer, 1980)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models.base import Labels, Params
from nds_jax.models.classic.aids_family import AIDSFamily
from nds_jax.models.classic.sur import STEPS, SystemFit, fit_linear
from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.normal_equations import rounding


class PriceIndex(NamedTuple):
    """ln P = Σ (moving · basket + (1 − moving) · base shares) · ln p, with p over base prices if `relative`."""

    moving: float
    relative: bool


INDICES = {
    "stone": PriceIndex(1.0, relative=False),
    "lagged_stone": PriceIndex(1.0, relative=False),
    "paasche": PriceIndex(1.0, relative=True),
    "laspeyres": PriceIndex(0.0, relative=True),
    "simplified_laspeyres": PriceIndex(0.0, relative=False),
    "tornqvist": PriceIndex(0.5, relative=True),
}


@dataclass(frozen=True)
class LAAIDS(AIDSFamily):
    """wᵢ = αᵢ + δᵢ·context + Σⱼ γᵢⱼ ln pⱼ + βᵢ ln(y/P), where P is an index of prices.

    Args:
        homogeneity: Impose it. Symmetry implies it, so False lifts both.
        symmetry: Impose it.
        index: "laspeyres", which depends neither on the goods' units nor on the row's own shares (Moschini, 1995);
            or "stone", "lagged_stone", "paasche", "simplified_laspeyres" or "tornqvist".
        estimator: "iterated_sur", "one_step_sur" or "ols".
        base: Base prices and shares are the sample's "mean", or those of its "first" row.
        censored: Correct for zero purchases, in Shonkwiler and Yen's two steps. That gives up adding-up.

    Examples:
        >>> model = nds.LAAIDS(index="paasche", symmetry=False)
    """

    index: str = "laspeyres"
    estimator: str = "iterated_sur"
    base: str = "mean"

    name: ClassVar[str] = "laaids"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("index", list(INDICES))
        self._require_choice("estimator", list(STEPS))
        self._require_choice("base", ["mean", "first"])
        self._require(
            "estimator", self.estimator == "iterated_sur" or not self.censored, "left out when it is censored"
        )

    def as_in_paper(self) -> Self:
        index = "stone" if self.index == "laspeyres" else self.index
        return dataclasses.replace(self, index=index, estimator="ols", homogeneity=False, symmetry=False)

    def _latent(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        return self._equation(params, prices, self._real(params, prices, expenditure, context.basket), context)

    def anchor(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Context:
        """The basket that equals the shares it predicts. The lagged index needs it only in a unit's first row."""

        def with_basket(basket: Array) -> Array:
            return self.shares(params, prices, expenditure, context._replace(basket=basket))

        # Shares are a straight line in basket · logs, so one slope gives the solution.
        logs = self._logs(params, prices)
        towards = logs / jnp.maximum(logs @ logs, rounding())
        empty, slope = jax.jvp(with_basket, (jnp.zeros_like(logs),), (towards,))
        fitted = empty + slope * (empty @ logs) / (1 - slope @ logs)
        if self.index == "lagged_stone":
            fitted = jnp.where(context.age > 0, context.basket, fitted)
        return context._replace(basket=fitted)

    def check(self, rows: Rows, weight: Array, labels: Labels) -> Sequence[str]:
        if self.index != "lagged_stone":
            return super().check(rows, weight, labels)
        usable = np.count_nonzero(self._usable(rows, weight))
        if not usable:
            raise InputError(
                "The lagged Stone index needs each unit's earlier shares, and no row has any. "
                "Name the time column, or choose another index."
            )
        lost = np.count_nonzero(weight) - usable
        note = f"The lagged Stone index leaves out each unit's first row, which has no earlier shares: {lost:,} in all."
        return [*super().check(rows, weight, labels), *([note] if lost else [])]

    def _logs(self, base: Params, prices: Array) -> Array:
        return jnp.log(prices / base["base_prices"] if INDICES[self.index].relative else prices)

    def _real(self, base: Params, prices: Array, expenditure: Array, basket: Array) -> Array:
        moving = INDICES[self.index].moving
        weights = moving * basket + (1 - moving) * base["base_shares"]
        return (jnp.log(expenditure) - weights @ self._logs(base, prices))[None]

    def _usable(self, rows: Rows, weight: Array) -> Array:
        return jnp.where(rows.context.age > 0, weight, 0) if self.index == "lagged_stone" else weight

    def _by_likelihood(self) -> Self:
        return dataclasses.replace(self, estimator="iterated_sur")

    def _in_estimation(self, row: Rows) -> Context:
        return row.context if self.index == "lagged_stone" else row.context._replace(basket=row.shares)

    def _fit(self, data: Weighted) -> tuple[SystemFit, Params]:
        def at_base(values: Array) -> Array:
            return data.mean(values) if self.base == "mean" else values[data.first]

        base = {"base_prices": at_base(data.rows.prices), "base_shares": at_base(data.rows.shares)}

        def regressors(row: Rows) -> Array:
            basket = self._in_estimation(row).basket
            return self._regressors(row.prices, self._real(base, row.prices, row.expenditure, basket), row.context)

        linear = fit_linear(data, jax.vmap(regressors)(data.rows), self._symmetric, self.estimator)
        return self._fit_any_form(data, linear, {"rho": jnp.zeros(0, bool)}, base) if self.censored else (linear, base)
