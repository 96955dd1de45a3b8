"""Normal priors on a model's weights. The weights fall into blocks, and each block has a strength of its own."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.rows import Context
from nds_jax.models.base import BLOCKS, UNIT_BLOCKS, Params, TrainedModel
from nds_jax.stats.groups import namespace

SLOPE_SHRINKAGE = 5.0  # the most that one number for all blocks gives to those that set slopes

Strengths = Mapping[str, ArrayLike]
"""Under the names in `BLOCKS`."""


def strengths_of(shrinkage: ArrayLike | Strengths, unit_shrinkage: ArrayLike) -> dict[str, ArrayLike]:
    """From one number for all blocks but the unit effects, or from one for each of some blocks."""
    of_units = dict.fromkeys(UNIT_BLOCKS, unit_shrinkage)
    if isinstance(shrinkage, Mapping):
        return {**dict.fromkeys(BLOCKS, 0.0), **of_units, **shrinkage}
    capped = namespace(shrinkage).minimum(shrinkage, SLOPE_SHRINKAGE)
    return {**dict.fromkeys(BLOCKS, capped), "network": shrinkage, "history": shrinkage, **of_units}


def _names(path: jax.tree_util.KeyPath) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def blocks_of(model: TrainedModel, weights: Params, context: Context) -> Params:
    """Each weight's position in `BLOCKS`, in the shape of the weights. `context` is given for its shapes."""

    def one(path: jax.tree_util.KeyPath, leaf: Array) -> np.ndarray:
        block = model.block(_names(path), context)
        return np.broadcast_to(np.vectorize(BLOCKS.index, [int])(block), leaf.shape)

    return jax.tree.map_with_path(one, weights)


def precisions(model: TrainedModel, weights: Params, context: Context, strengths: Strengths) -> Params:
    """Each weight's precision, in the shape of the weights."""
    of_blocks = jnp.stack([jnp.asarray(strengths[block], float) for block in BLOCKS])

    def one(path: jax.tree_util.KeyPath, leaf: Array, blocks: np.ndarray) -> Array:
        names = _names(path)
        relative = 1.0 if names[:1] == ("units",) else model.precision(names)
        along_last = blocks.reshape(-1, blocks.shape[-1])[0] if blocks.ndim and blocks.size else blocks
        return jnp.broadcast_to(relative * of_blocks[along_last], leaf.shape).astype(leaf.dtype)

    return jax.tree.map_with_path(one, weights, blocks_of(model, weights, context))
