"""A network's shares, linearised in its weights. The network itself is far from linear over a resample's whole move."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Context
from nds_jax.models.base import Model, Params


@dataclass(frozen=True)
class Extrapolated(Model):
    """Its parameters are those of `model`, which lie the part `reach` of the way from `params["centre"]`."""

    model: Model
    reach: float

    def __post_init__(self) -> None:
        for trait in ("name", "rational", "allows_absent_goods"):
            object.__setattr__(self, trait, getattr(self.model, trait))

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        def log_shares(params: Params) -> Array:
            shares = self.model.shares(params, prices, expenditure, context)
            return jnp.log(jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 2))

        centre = log_shares(params["centre"])
        moved = log_shares({name: part for name, part in params.items() if name != "centre"})
        return jax.nn.softmax(centre + (moved - centre) / self.reach, where=context.available)

    def anchor(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Context:
        return self.model.anchor(params["centre"], prices, expenditure, context)
