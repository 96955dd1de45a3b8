"""The paper's model: shares are the softmax of a network's scores. Theory enters only through penalties."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Context, Rows
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel

_EMBEDDING = 8


class Scorer(nn.Module):
    """A SiLU network, initialised as in the paper."""

    hidden: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, values: Array, keep: Array | float = 1.0) -> Array:
        for layer, width in enumerate(self.hidden):
            dense = nn.Dense(
                width, kernel_init=nn.initializers.he_normal(), param_dtype=values.dtype, name=f"hidden_{layer}"
            )
            values = nn.silu(dense(values))
        small = nn.initializers.variance_scaling(0.01, "fan_avg", "uniform")
        return nn.Dense(self.outputs, kernel_init=small, param_dtype=values.dtype, name="output")(keep * values)

    def draw(self, key: Array, size: int, dtype: jnp.dtype) -> Params:
        """Weights for `size` standardised inputs, with scores that start near zero."""
        shapes = jax.eval_shape(self.init, key, jnp.zeros(size, dtype))["params"]
        weights = inputs.random_kernels(key, shapes, dtype)
        return weights | {"output": jax.tree.map(lambda leaf: 0.05 * leaf, weights["output"])}


@dataclass(frozen=True)
class Neural(TrainedModel):
    """A small scorer on standardised inputs, beside a linear term.

    `hidden` gives the layers' widths; left out, it is chosen on validation rows. `plain` is the paper's network:
    raw inputs, no linear term, and unit effects as an embedding.
    """

    name: ClassVar[str] = "neural"
    allows_absent_goods: ClassVar[bool] = True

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
        return (
            [dataclasses.replace(self, hidden=hidden) for hidden in ((10,), (14, 14))]
            if self.hidden is None
            else [self]
        )

    def as_in_paper(self) -> Self:
        return dataclasses.replace(self, hidden=self.hidden or (128, 128, 64), plain=True)

    def _scorer(self, goods: int) -> Scorer:
        # Only differences between scores matter, so the last good's is fixed at zero.
        return Scorer(self.sizes()[0].hidden or (), goods if self.plain else goods - 1)

    def _inputs(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        scaling, weights = params["scaling"], params["weights"]
        log_prices, log_expenditure = jnp.log(prices), jnp.log(expenditure)[None]
        if self.plain:
            by_good = jnp.concatenate([log_prices[:, None], inputs.by_good(context)], axis=1)
            embedding = [inputs.unit_effect(weights["units"], context.unit)] if "units" in weights else []
            by_good = jnp.where(context.available[:, None], by_good, 0)
            return jnp.concatenate([by_good.T.ravel(), log_expenditure, context.covariates, *embedding])

        seen = inputs.standardise(scaling, weights, context)
        log_prices = (log_prices - scaling["good_centre"][:, 0]) / scaling["good_scale"][:, 0]
        # One more percent of expenditure is given no more room than one more percent of price.
        spread = jnp.maximum(scaling["row_scale"][0], scaling["good_scale"][0, 0])
        parts = [jnp.where(context.available, log_prices, 0), (log_expenditure - scaling["row_centre"][0]) / spread]
        if "start" in weights:
            # What the habitual bundle would take of this budget, squashed so that a tiny budget is no outlier.
            cost = prices * seen.bundle / expenditure
            parts.append(context.in_levels * 4 * (jnp.log1p(cost) - jnp.log1p(scaling["shares"])))
        return jnp.concatenate([*parts, seen.by_good.ravel(), seen.by_row])

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        goods, dtype = rows.prices.shape[1], rows.prices.dtype
        scaling, weights = inputs.measure(rows, weight), inputs.shared_weights(rows, units)
        if self.plain:
            weights = {"units": 0.01 * jax.random.normal(key, (units, _EMBEDDING), dtype)} if units else {}

        def first_inputs(params: Params, rows: Rows) -> Array:
            row = jax.tree.map(lambda part: part[0], rows)
            return self._inputs(params, row.prices, row.expenditure, row.context)

        size = jax.eval_shape(first_inputs, {"scaling": scaling, "weights": weights}, rows).size
        if self.plain:
            weights["scorer"] = self._scorer(goods).init(key, jnp.zeros(size, dtype))["params"]
        else:
            weights |= {
                "scorer": self._scorer(goods).draw(key, size, dtype),
                "linear": jnp.zeros((size, goods - 1), dtype),
            }
        return {"scaling": scaling, "weights": weights}

    def _scores(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        weights, values = params["weights"], self._inputs(params, prices, expenditure, context)
        scores = jnp.asarray(self._scorer(prices.size).apply({"params": weights["scorer"]}, values))
        if self.plain:
            return scores
        scores = jnp.append(scores + values @ weights["linear"], 0) + jnp.log(params["scaling"]["shares"])
        return scores + inputs.unit_effect(weights["units"], context.unit) if "units" in weights else scores

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        if "members" in params:
            scores = jax.vmap(self._scores, (0, None, None, None))(params["members"], prices, expenditure, context)
            scores = scores.mean(axis=0)
        else:
            scores = self._scores(params, prices, expenditure, context)
        return jax.nn.softmax(jnp.where(context.available, scores, -jnp.inf))

    def precision(self, path: tuple[str, ...]) -> float:
        return 0.01 if path in (("linear",), ("scorer", "output", "bias")) else 1.0

    def pool(self, members: Params) -> Params:
        return {"members": members}
