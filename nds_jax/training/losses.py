"""Losses: pure functions from observed and predicted shares to a number."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

Loss = Callable[[Array, Array], Array]
"""One row's observed shares (G,) and predicted shares (G,) to a scalar."""

SMALLEST_SHARE = 1e-12
EXACT_KL = 1e-6  # about 5e-4 in a share; a gain in fit below this is the optimiser's doing, not the data's


def kl_divergence(observed: Array, predicted: Array) -> Array:
    """Σᵢ wᵢ ln(wᵢ/ŵᵢ): the loss that `fit` and `train` minimise by default.

    Args:
        observed: Budget shares w, shape (..., G). Zeros are allowed.
        predicted: Shares ŵ of the same shape.

    Returns:
        The divergence, shape (...): 0 for a perfect fit, and never negative.

    Examples:
        >>> shares = jnp.array([0.25, 0.75])
        >>> float(nds.kl_divergence(shares, shares))
        0.0
    """
    return kl_with(jnp, observed, predicted)


def kl_with(xp: ModuleType, observed: Any, predicted: Any) -> Any:
    """`kl_divergence` in the array library `xp`. NumPy needs no compilation for each new shape."""
    predicted, bought = xp.maximum(predicted, SMALLEST_SHARE), observed > 0
    log_ratio = xp.log(predicted / xp.where(bought, observed, 1))
    # Adding ŵᵢ − wᵢ, which sums to zero, makes each term positive, so that a near-perfect fit is not lost to rounding.
    return xp.sum(xp.where(bought, observed * (xp.expm1(log_ratio) - log_ratio), predicted), axis=-1)
