"""Logit shares with mean utilities linear in every price, by two-stage least squares."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.data.rows import Context
from nds_jax.errors import InputError, listing
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.identification import check_memory, check_rows, price_names
from nds_jax.models.classic.regression import Weighted, independent, shifters, solver, unit_effect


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

        inputs = jnp.hstack([_first_stage(data), data.within(data.shifters())])
        slopes, kept = _least_squares(data, inputs, data.within(utility))
        left = utility - jnp.hstack([prices, data.shifters()]) @ slopes
        alpha, effects = data.split_intercepts(data.group_means(left))
        params = {"alpha": alpha, "slopes": slopes.T, "effects": effects}
        return Solution(params, kept[: prices.shape[1]].all(), jnp.array(1))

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
            self._check_regressors(data, labels, jax.jit(_first_stage)(data), moved)
        else:
            notes.append(f"There are no instruments, so {self.name} takes prices as exogenous.")
        if zeros := np.count_nonzero((np.asarray(data.rows.shares) <= 0) & (np.asarray(data.weight) > 0)[:, None]):
            notes.append(f"Zero shares count as half of the good's smallest positive share: {zeros:,} in all.")
        return notes


def _least_squares(data: Weighted, inputs: Array, outputs: Array) -> tuple[Array, Array]:
    """Coefficients, and which inputs were not redundant."""
    moment = data.moment(inputs, inputs)
    kept = independent(moment)
    return solver(moment, kept)(data.moment(inputs, outputs)), kept


def _first_stage(data: Weighted) -> Array:
    """What the instruments and the context predict of prices, within units."""
    prices, instruments = data.within(data.rows.prices), data.rows.context.instruments
    if not instruments.shape[1]:
        return prices
    inputs = data.within(jnp.hstack([instruments, data.shifters()]))
    return inputs @ _least_squares(data, inputs, prices)[0]
