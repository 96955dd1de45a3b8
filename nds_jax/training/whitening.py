"""A row's loss near its fitted shares, as half a sum of G − 1 squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.training.losses import SMALLEST_SHARE, Loss, kl_divergence


class Whitening(NamedTuple):
    """For one row, loss(ŵ + change) ≈ constant + ‖misfit + whiten(change)‖² / 2, with the exact slope at ŵ."""

    root: Array  # (G,) square root of the loss's curvature in each share
    axis: Array  # (G,) the unit vector that root · change is orthogonal to, since shares add up
    misfit: Array  # (G − 1,)

    def whiten(self, change: Array) -> Array:
        scaled = self.root * change
        return _reflect(self.axis, scaled - self.axis * jnp.sum(self.axis * scaled))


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
