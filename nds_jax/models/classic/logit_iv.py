"""Logit shares with mean utilities linear in every price, by two-stage least squares."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.errors import InputError, listing
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.identification import check_memory, check_rows, price_names
from nds_jax.models.classic.weighted import Weighted, shifters, unit_effect
from nds_jax.stats.least_squares import Regression


@dataclass(frozen=True)
class LogitIV(ClassicModel):
    """w = softmax(α + γ p + δ·context), with prices in levels and no outside good.

    A zero share has no logarithm, so it counts as half of that good's smallest positive share.

    Examples:
        >>> model = nds.LogitIV()
    """

    name: ClassVar[str] = "logit_iv"
    uses_instruments: ClassVar[bool] = True

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        utility = params["slopes"] @ jnp.concatenate([prices, shifters(context)])
        return jax.nn.softmax(params["alpha"] + unit_effect(params["effects"], context) + utility)

    def _solve(self, data: Weighted) -> Solution:
        prices, shares = data.rows.prices, data.rows.shares
        positive = jnp.where(shares > 0, shares, jnp.inf)
        smallest = jnp.where((shares > 0).any(axis=0), positive.min(axis=0), positive.min())
        utility = jnp.log(jnp.where(shares > 0, shares, smallest / 2))
        utility -= utility.mean(axis=1, keepdims=True)

        found = _two_stage(data, utility)
        unexplained = utility - jnp.hstack([prices, data.shifters()]) @ found.coefficients
        alpha, effects = data.split_intercepts(data.group_means(unexplained))
        params = {"alpha": alpha, "slopes": found.coefficients.T, "effects": effects}
        return Solution(params, found.is_identified[: prices.shape[1]].all(), jnp.array(1))

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        goods, instruments = len(labels.goods), data.rows.context.instruments
        if 0 < instruments.shape[1] < goods:
            raise InputError(
                f"{self.name} needs at least one instrument for each of the {goods} prices, but has only "
                f"{listing(labels.instruments)}. Add instruments, or give none to take prices as exogenous."
            )
        columns = max(goods, instruments.shape[1]) + data.shifters().shape[1]
        check_memory(self.name, data, columns // (goods - 1))  # the equations are solved one at a time
        check_rows(self.name, data, columns)
        notes = self._check_regressors(data, labels, data.rows.prices, price_names(labels))
        if instruments.shape[1]:
            self._check_regressors(data, labels, instruments, [f'instrument "{name}"' for name in labels.instruments])
            moved = [f"what the instruments predict of {name}" for name in price_names(labels)]
            fitted = jax.jit(_two_stage)(data, data.rows.shares).design[:, :goods]
            self._check_regressors(data, labels, fitted, moved)
        else:
            notes.append(f"There are no instruments, so {self.name} takes prices as exogenous.")
        if zeros := np.count_nonzero((np.asarray(data.rows.shares) <= 0) & (np.asarray(data.weight) > 0)[:, None]):
            notes.append(f"Zero shares count as half of the good's smallest positive share: {zeros:,} in all.")
        return notes


def _two_stage(data: Weighted, utility: Array) -> Regression:
    """On the prices and the context, of which a column that repeats earlier ones is left out."""
    regressors, excluded = jnp.hstack([data.rows.prices, data.shifters()]), data.rows.context.instruments
    instruments = jnp.hstack([excluded, data.shifters()]) if excluded.shape[1] else None
    return data.regress(utility, regressors * data.distinct(regressors)[None], instruments)
