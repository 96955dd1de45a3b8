"""The Flax layers and weights that the networks share."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.data.rows import Context
from nds_jax.models.base import Params


class Scorer(nn.Module):
    """A SiLU network, initialised as in the paper. `keep` is dropout's factor for the last hidden units."""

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


def redraw(key: Array, scorer: Params) -> Params:
    """A `Scorer`'s weights for standardised inputs: kernels of variance 1/fan-in, small biases, and scores near zero.

    They come from one draw, since a draw for each layer compiles slowly.
    """
    leaves, tree = jax.tree.flatten(scorer)
    ends = np.cumsum([leaf.size for leaf in leaves])
    draws = jax.random.normal(key, (ends[-1],), jnp.float32).astype(leaves[0].dtype)
    drawn = []
    for leaf, part in zip(leaves, jnp.split(draws, ends[:-1]), strict=True):
        spread = max(leaf.shape[0], 1) ** -0.5 if leaf.ndim == 2 else 0.5
        drawn.append(spread * part.reshape(leaf.shape))
    weights = jax.tree.unflatten(tree, drawn)
    return weights | {"output": jax.tree.map(lambda leaf: 0.05 * leaf, weights["output"])}


class DemandModule(nn.Module):
    """A network over one row, with the weights that every model has: unit effects and the habit stock's start."""

    units: int

    def weight(self, name: str, start: Array) -> Array:
        """A trainable array, with the value that it starts from."""
        return self.variable("params", name, lambda: start).value

    def habit_start(self, context: Context) -> Array | None:
        """A correction (G,) to the habit stock's starting guess, or None without a history."""
        goods, channels = context.history.shape
        return self.weight("start", jnp.zeros(goods, context.history.dtype)) if channels else None

    def unit_effect(self, context: Context) -> Array:
        """What the row's unit adds to each good's score, shape (G,)."""
        if not self.units:
            return jnp.zeros_like(context.basket)
        table = self.weight("units", jnp.zeros((self.units, context.basket.size), context.basket.dtype))
        return unit_line(table, context.unit)


def unit_line(table: Array, unit: Array) -> Array:
    """The unit's line of a table of effects. The average unit, −1, gets their mean."""
    table = jnp.asarray(table)
    return jnp.where(unit >= 0, table[unit], table.mean(axis=0))


def count_units(params: Params) -> int:
    """How many units have an effect in one network's parameters."""
    return len(params["weights"].get("units", ()))
