"""Derivatives of a share function: the Slutsky matrix and elasticities."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nds_jax.errors import InputError

ShareFn = Callable[[Array, Array], Array]
"""Prices (G,) and scalar expenditure, both in levels, to budget shares (G,)."""

NOT_FINITE = "The shares or their slopes are not finite at these prices."


class Slopes(NamedTuple):
    shares: Array  # (G,)
    price: Array  # (G, G): ∂wᵢ/∂ln pⱼ
    expenditure: Array  # (G,): ∂wᵢ/∂ln y


class Elasticities(NamedTuple):
    """Percent change in quantity i for one percent more of price j, or of expenditure."""

    marshallian: Array  # (G, G), expenditure held fixed
    hicksian: Array  # (G, G), utility held fixed
    expenditure: Array  # (G,)


def as_budget(prices: ArrayLike, expenditure: ArrayLike) -> tuple[Array, Array]:
    """Prices and expenditure as arrays of one floating type, with their shapes checked."""
    prices, expenditure = jnp.asarray(prices), jnp.asarray(expenditure)
    try:
        chex.assert_rank([prices, expenditure], [1, 0])
    except AssertionError:
        raise InputError(
            f"Prices must have shape (G,) and expenditure must be a scalar, not {prices.shape} and "
            f"{expenditure.shape}. Use jax.vmap for many rows."
        ) from None
    dtype = jnp.result_type(prices, expenditure, float)
    return prices.astype(dtype), expenditure.astype(dtype)


def share_slopes(share_fn: ShareFn, prices: ArrayLike, expenditure: ArrayLike) -> Slopes:
    """Shares and their derivatives in log prices and log expenditure, from one forward-mode pass."""
    prices, expenditure = as_budget(prices, expenditure)

    def moved(change: Array) -> tuple[Array, Array]:
        shares = share_fn(prices * (1 + change[:-1]), expenditure * (1 + change[-1]))
        return shares, shares

    # Accelerators multiply float32 matrices in fewer bits by default, which ruins a Jacobian.
    with jax.default_matmul_precision("highest"):
        slopes, shares = jax.jacfwd(moved, has_aux=True)(jnp.zeros(prices.size + 1, prices.dtype))
    return Slopes(shares, slopes[:, :-1], slopes[:, -1])


def slutsky_from_slopes(slopes: Slopes) -> Array:
    shares = slopes.shares
    return slopes.price + jnp.outer(slopes.expenditure + shares, shares) - jnp.diag(shares)


def slutsky_matrix(share_fn: ShareFn, prices: ArrayLike, expenditure: ArrayLike) -> Array:
    """Compensated price effects in share form, pᵢpⱼ/y · ∂hᵢ/∂pⱼ.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) in levels.
        expenditure: A scalar, in levels.

    Returns:
        A (G, G) matrix, from `jax.jacfwd`. It is symmetric and negative semidefinite for a rational consumer.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> nds.slutsky_matrix(cobb_douglas, jnp.ones(2), 100.0).tolist()
        [[-0.1875, 0.1875], [0.1875, -0.1875]]
    """
    return slutsky_from_slopes(share_slopes(share_fn, prices, expenditure))


def per_share(change: Array, shares: Array) -> Array:
    """Row i of `change` over share i, and 0 where that share is 0, with finite gradients."""
    shares = jnp.expand_dims(shares, range(1, change.ndim))
    return jnp.where(shares == 0, 0, change / jnp.where(shares == 0, 1, shares))


def elasticities(share_fn: ShareFn, prices: ArrayLike, expenditure: ArrayLike) -> Elasticities:
    """Marshallian, Hicksian and expenditure elasticities of quantity. A good with a zero share gets zeros.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) in levels.
        expenditure: A scalar, in levels.

    Returns:
        `.marshallian` and `.hicksian`, (G, G) with quantities down and prices across, and `.expenditure`, (G,).

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> jnp.diagonal(nds.elasticities(cobb_douglas, jnp.ones(2), 100.0).marshallian).tolist()
        [-1.0, -1.0]
    """
    slopes = share_slopes(share_fn, prices, expenditure)
    shares = slopes.shares
    return Elasticities(
        marshallian=per_share(slopes.price - jnp.diag(shares), shares),
        hicksian=per_share(slutsky_from_slopes(slopes), shares),
        expenditure=per_share(slopes.expenditure + shares, shares),
    )
