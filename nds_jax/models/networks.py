"""What the networks share: layers, unit effects, ensembles of seeds, and shares as a softmax of scores."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import flax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from nds_jax.batch.rows import Context, Rows
from nds_jax.models import inputs
from nds_jax.models.base import Params, TrainedModel
from nds_jax.trees import as_type, entry

Output = TypeVar("Output")


class Scorer(nn.Module):
    """A SiLU network, initialised as in the paper."""

    hidden: tuple[int, ...]
    outputs: int

    @nn.compact
    def __call__(self, values: Array) -> Array:
        for layer, width in enumerate(self.hidden):
            dense = nn.Dense(
                width, kernel_init=nn.initializers.he_normal(), param_dtype=values.dtype, name=f"hidden_{layer}"
            )
            values = nn.silu(dense(values))
        small = nn.initializers.variance_scaling(0.01, "fan_avg", "uniform")
        return nn.Dense(self.outputs, kernel_init=small, param_dtype=values.dtype, name="output")(values)


def redraw(key: Array, scorer: Params) -> Params:
    """A `Scorer`'s weights for standardised inputs: kernels of variance 1/fan-in, small biases, and scores near zero.

    They come from one draw, since a draw for each layer compiles slowly.
    """
    leaves, tree = jax.tree.flatten(scorer)
    ends = np.cumsum([leaf.size for leaf in leaves])
    draws = jax.random.normal(key, (ends[-1],), jnp.float32).astype(leaves[0].dtype)
    drawn = []
    for leaf, part in zip(leaves, jnp.split(draws, ends[:-1]), strict=True):
        deviation = max(leaf.shape[0], 1) ** -0.5 if leaf.ndim == 2 else 0.5
        drawn.append(deviation * part.reshape(leaf.shape))
    weights = jax.tree.unflatten(tree, drawn)
    return weights | {"output": jax.tree.map(lambda leaf: 0.05 * leaf, weights["output"])}


class DemandModule(nn.Module):
    """A network with the weights that every model has: unit effects, and the habit stock's start."""

    units: int

    def weight(self, name: str, shape: tuple[int, ...], dtype: DTypeLike, start: ArrayLike = 0.0) -> Array:
        """A trainable array, with the value that it starts from."""
        return self.variable("params", name, lambda: jnp.broadcast_to(jnp.asarray(start, dtype), shape)).value

    def habit_start(self, context: Context) -> Array | None:
        """A correction (G,) to the habit stock's starting guess, or None without a history."""
        goods, channels = context.history.shape[:2]
        return self.weight("start", (goods,), context.history.dtype) if channels else None

    def unit_effect(self, context: Context, further: int = 0) -> Array:
        """What the row's unit adds to each good's score, shape (G,); and with unit effects, so many `further` ones."""
        if not self.units:
            return jnp.zeros_like(context.basket)
        table = self.weight("units", (self.units, len(context.basket) + further), context.basket.dtype)
        return unit_line(table, context.unit)


def unit_line(table: Array, unit: Array) -> Array:
    """The unit's line of a table (U, G) of effects. The average unit, −1, gets their mean.

    For N rows the table is (U, G, 1) or (U, G, N), and the result (G, N).
    """
    table, unit = jnp.asarray(table), jnp.asarray(unit)
    if not unit.ndim:
        return jnp.where(unit >= 0, table[unit], table.mean(axis=0))
    if table.shape[-1] == 1:
        return jnp.where(unit[None] >= 0, table[unit, :, 0].T, table.mean(axis=0))
    weights = jnp.where(unit[None] >= 0, jnp.arange(len(table))[:, None] == unit[None], 1 / len(table))
    return jnp.sum(weights[:, None].astype(table.dtype) * table, axis=0)


def count_units(params: Params) -> int:
    """How many units have an effect in one network's parameters."""
    return len(params["weights"].get("units", ()))


@jax.tree_util.register_pytree_node_class
class Ensemble(dict[str, Any]):
    """Parameters with one key, "members": each seed's parameters, stacked on a first axis."""

    def tree_flatten(self) -> tuple[tuple[Params], None]:
        return (self["members"],), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Params]) -> "Ensemble":
        return cls(members=children[0])


def combined(params: Params, member: Callable[[Params], Output], join: Callable[[Output], Output]) -> Output:
    """What one network gives or, for an ensemble, `join` of what each gives, stacked on a first axis."""
    if isinstance(params, Ensemble):
        return join(jax.vmap(member)(params["members"]))
    return member(params)


@dataclass(frozen=True)
class SoftmaxNetwork(TrainedModel):
    """Seeds combine by averaging their scores."""

    allows_absent_goods: ClassVar[bool] = True
    has_unit_table: ClassVar[bool] = True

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
        return jax.nn.softmax(jnp.where(context.available, pooled, -jnp.inf))

    def pool(self, members: Params) -> Params:
        return Ensemble(members=members)
