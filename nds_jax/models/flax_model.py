"""A user's own Flax module as a demand system."""

from dataclasses import dataclass
from typing import ClassVar

import flax.linen as nn
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.errors import InputError
from nds_jax.models import inputs
from nds_jax.models.networks import DemandModule, SoftmaxNetwork
from nds_jax.trees import with_shape


class _OwnScores(DemandModule):
    module: nn.Module

    @nn.compact
    def __call__(self, scaling: inputs.Scaling, prices: Array, expenditure: Array, context: Context) -> Array:
        values = inputs.as_vector(scaling, self.habit_start(context), prices, expenditure, context)
        what, need = f"The output of {type(self.module).__name__}", f"{prices.shape}: one score for each good"
        scores = with_shape(self.module(values), prices.shape, what, need)
        return scores.astype(prices.dtype) + self.unit_effect(context)


@dataclass(frozen=True)
class FlaxModel(SoftmaxNetwork):
    """Shares are the softmax of your module's scores, plus any unit effects. Absent goods get nothing.

    The module maps one row's standardised inputs to G scores. The vector starts with the G log prices and log
    expenditure. With a history, G entries for the cost of a stock of quantities follow. Then come each good's features,
    history and first-stage residual, and last the covariates. Its weights are `params["weights"]["module"]`.

    Args:
        module: A `flax.linen.Module`. Wrap the class of an NNX module in `flax.nnx.bridge.to_linen`.

    Examples:
        >>> import flax.linen as nn
        >>> model = nds.FlaxModel(nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(3)]))
    """

    name: ClassVar[str] = "flax"

    module: nn.Module

    def __post_init__(self) -> None:
        if isinstance(self.module, type):
            name = self.module.__name__
            raise InputError(f"`module` is the class {name}. Give an instance: FlaxModel({name}()).")
        if not isinstance(self.module, nn.Module):
            raise InputError(
                f"`module` is a {type(self.module).__name__}, but must be a flax.linen.Module. "
                "Wrap the class of an NNX module in flax.nnx.bridge.to_linen."
            )

    def __hash__(self) -> int:
        return hash(type(self.module))  # a module often holds lists, which have no hash

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, FlaxModel) and type(other) is type(self) and bool(self.module == other.module)
        except ValueError:  # the modules hold arrays, and not the same ones
            return False

    def network(self, units: int) -> nn.Module:
        # Without a name of its own, the module's weights are always found under "module".
        return _OwnScores(units, self.module.clone(name=None))
