"""`Batch`: rows with their context and weights, ready to train on."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.batch.context import Calibration, assemble, calibrate
from nds_jax.batch.rows import Context, PanelArrays, Rows
from nds_jax.errors import InputError, option
from nds_jax.habit.memory import Memory
from nds_jax.trees import is_traced, with_shape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """N rows over G goods, in the panel's order. Make one with `to_batch`.

    Attributes:
        prices: (N, G) in levels; 1 where a good is absent.
        expenditure: (N,) in levels.
        shares: (N, G) observed budget shares.
        context: All else that a model sees, each part with a leading axis of N.
        weight: (N,) what each row counts for in training; 0 for rows that are only scored.
        calibration: What the context took from the rows with weight: starting values and the first stage.
        units: How many units have an effect of their own. It is static.
        has_absent_goods: Whether some good is not on sale in some row. It is static.

    Examples:
        >>> batch = nds.to_batch(nds.sample("ces", rows=50).data)
        >>> batch.prices.shape, batch.weight.shape
        ((50, 3), (50,))
    """

    prices: Array
    expenditure: Array
    shares: Array
    context: Context
    weight: Array
    calibration: Calibration
    units: int = field(metadata={"static": True})
    has_absent_goods: bool = field(metadata={"static": True})

    @property
    def rows(self) -> Rows:
        """Prices, expenditure, shares and context, as a model's methods take them."""
        return Rows(self.prices, self.expenditure, self.shares, self.context)


def make_batch(
    arrays: PanelArrays,
    memory: Memory,
    weight: Array,
    delta: Array,
    levels: Array | None,
    units: int,
    has_absent_goods: bool,
) -> Batch:
    """The pure part of `to_batch`, for which the data may be traced too."""
    with jax.default_matmul_precision("highest"):
        calibration = calibrate(memory, arrays, weight, delta, levels, units)
        rows = assemble(memory, arrays, calibration)
    return Batch(*rows, weight, calibration, units, has_absent_goods)


def as_weight(weight: ArrayLike, like: Array) -> Array:
    """A user's weights or mask as an array `like` (N,). Only the shape of traced ones can be checked."""
    array = with_shape(weight, like.shape, option("weight"), f"{like.shape}: one for each row")
    if not is_traced(weight):
        values = np.asarray(weight, float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
            raise InputError(f"{option('weight')} must be finite and 0 or more, and above 0 in some row.")
    return array.astype(like.dtype)
