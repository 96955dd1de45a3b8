"""Shares as the softmax of a Flax module's scores."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import flax
import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Context, Rows
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel
from nds_jax.models.ensemble import Ensemble, combined
from nds_jax.models.layers import count_units
from nds_jax.models.softmax import softmax
from nds_jax.trees import as_type, entry


@dataclass(frozen=True)
class SoftmaxNetwork(TrainedModel):
    """Seeds combine by averaging their scores."""

    allows_absent_goods: ClassVar[bool] = True

    @abstractmethod
    def network(self, units: int) -> nn.Module:
        """The module from (scaling, prices, expenditure, context) to G scores."""

    def init(self, key: Array, rows: Rows, weight: Array, units: int) -> Params:
        scaling, row = inputs.measure(rows, weight), entry(rows, 0)
        variables = self.network(units).init(key, scaling, row.prices, row.expenditure, row.context)
        variables = as_type(flax.core.unfreeze(variables), row.prices.dtype)
        params = {"scaling": scaling, "weights": variables.pop("params", {})}
        return params | {"constants": variables} if variables else params

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        def scores(member: Params) -> Array:
            variables = {"params": member["weights"], **member.get("constants", {})}
            network = self.network(count_units(member))
            return jnp.asarray(network.apply(variables, member["scaling"], prices, expenditure, context))

        pooled = combined(params, scores, join=lambda each: each.mean(axis=0))
        return softmax(jnp.where(context.available, pooled, -jnp.inf))

    def pool(self, members: Params) -> Params:
        return Ensemble(members=members)
