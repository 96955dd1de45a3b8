"""Losses, which are pure functions from observed and predicted shares to a number, and their least-squares form."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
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


class Whitening(NamedTuple):
    """For one row, loss(ŵ + change) ≈ constant + ‖misfit + whiten(change)‖² / 2, with the exact slope at ŵ."""

    root: Array  # (G,) square root of the loss's curvature in each share
    axis: Array  # (G,) the unit vector that root · change is orthogonal to, since shares add up
    misfit: Array  # (G − 1,)

    def whiten(self, change: Array) -> Array:
        scaled = self.root * change
        return _reflect(self.axis, scaled - self.axis * jnp.sum(self.axis * scaled))

    def matrix(self) -> Array:
        """`whiten` as a matrix (G − 1, G)."""
        return jax.vmap(self.whiten, out_axes=1)(jnp.eye(self.root.size, dtype=self.root.dtype))


def _reflect(axis: Array, vector: Array) -> Array:
    """Householder's reflection of a vector that is orthogonal to `axis`. Its last entry is then zero, and left out."""
    return vector[:-1] - axis[:-1] * vector[-1] / (1 + axis[-1])


def whitening(loss: Loss, observed: Array, predicted: Array) -> Whitening:
    """The curvature is taken as if the fit were perfect. For KL that is the Fisher information, 1/ŵ."""
    predicted = jnp.maximum(predicted, 2 * SMALLEST_SHARE)
    if loss is kl_divergence:  # the closed form compiles faster
        axis = jnp.sqrt(predicted)
        return Whitening(1 / axis, axis, _reflect(axis, (predicted - observed) / axis))
    slope = jax.grad(loss, argnums=1)(observed, predicted)
    curvature = jnp.diagonal(jax.hessian(loss, argnums=1)(predicted, predicted))
    # A loss with a kink at a perfect fit, such as absolute error, gets the weights of reweighted least squares.
    secant = jnp.abs(slope) / jnp.maximum(jnp.abs(predicted - observed), 1e-6)
    usable = jnp.isfinite(curvature) & (curvature > 0)
    root = jnp.sqrt(jnp.where(usable, curvature, jnp.maximum(secant, 1e-6)))
    axis = 1 / root / jnp.sqrt(jnp.sum(1 / root**2))
    # A slope that all shares have in common does nothing, so the part of it along `axis` is taken out.
    along = jnp.sum(axis * slope / root)
    return Whitening(root, axis, _reflect(axis, slope / root - along * axis))
