"""The paper's model: shares are the softmax of a network's scores. Theory enters only through penalties."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.base import Params
from nds_jax.models.networks import DemandModule, Scorer, SoftmaxNetwork, redraw, unit_line

_EMBEDDING = 8
_LINEAR = (("linear",), ("scorer", "output", "bias"))
_SIZES = ((10,), (14, 14))


class _Scores(DemandModule):
    """A small scorer on standardised inputs, beside a linear term."""

    hidden: tuple[int, ...]

    @nn.compact
    def __call__(self, scaling: inputs.Scaling, prices: Array, expenditure: Array, context: Context) -> Array:
        values = inputs.as_vector(scaling, self.habit_start(context), prices, expenditure, context)
        # Only differences between scores matter, so the last good's is fixed at zero.
        free = prices.size - 1
        linear = self.weight("linear", (values.size, free), prices.dtype)
        scores = Scorer(self.hidden, free, name="scorer")(values) + values @ linear
        return jnp.append(scores, 0) + jnp.log(scaling["shares"]) + self.unit_effect(context)


class _PaperScores(DemandModule):
    """The paper's network: raw inputs, no linear term, and unit effects as an embedding."""

    hidden: tuple[int, ...]

    @nn.compact
    def __call__(self, scaling: inputs.Scaling, prices: Array, expenditure: Array, context: Context) -> Array:
        by_good = jnp.concatenate([jnp.log(prices)[:, None], inputs.by_good(context)], axis=1)
        by_good = jnp.where(context.available[:, None], by_good, 0)
        parts = [by_good.T.ravel(), jnp.log(expenditure)[None], context.covariates]
        if self.units:
            table = self.param("units", nn.initializers.normal(0.01), (self.units, _EMBEDDING), prices.dtype)
            parts.append(unit_line(table, context.unit))
        return Scorer(self.hidden, prices.size, name="scorer")(jnp.concatenate(parts))


@dataclass(frozen=True)
class Neural(SoftmaxNetwork):
    """A softmax of a small SiLU network plus a linear term. `fit` trains it with the paper's two penalties.

    Args:
        hidden: The layers' widths. Left out, `fit` chooses them on validation rows, and `train` takes (10,).
        plain: The paper's network: raw inputs, no linear term, and unit effects as an embedding.

    Examples:
        >>> model = nds.Neural(hidden=(32, 32))
    """

    name: ClassVar[str] = "neural"

    hidden: tuple[int, ...] | None = None
    plain: bool = False

    def __post_init__(self) -> None:
        if self.hidden is not None:
            widths = tuple(self.hidden) if isinstance(self.hidden, tuple | list) else (self.hidden,)
            if not all(isinstance(width, int) and width > 0 for width in widths):
                raise InputError(
                    f"The neural option hidden is {self.hidden!r}. Give the layers' widths, such as 32,32."
                )
            object.__setattr__(self, "hidden", widths)

    def sizes(self) -> Sequence[Self]:
        if self.hidden is not None:
            return [self]
        return [dataclasses.replace(self, hidden=hidden) for hidden in _SIZES]

    def as_in_paper(self) -> Self:
        return dataclasses.replace(self, hidden=self.hidden or (128, 128, 64), plain=True)

    @property
    def is_standardised(self) -> bool:
        return not self.plain

    def network(self, units: int) -> nn.Module:
        hidden = _SIZES[0] if self.hidden is None else self.hidden
        return _PaperScores(units, hidden) if self.plain else _Scores(units, hidden)

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        params = super().init(key, rows, weight, units)
        if self.plain:
            return params
        weights = params["weights"]
        return params | {"weights": weights | {"scorer": redraw(key, weights["scorer"])}}

    def precision(self, path: tuple[str, ...]) -> float:
        return 0.01 if path in _LINEAR else 1.0

    def sets_slopes(self, path: tuple[str, ...], context: Context) -> bool:
        return path in _LINEAR
