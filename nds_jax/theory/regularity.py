"""How far a share function is from rational at one budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nds_jax.theory.slutsky import NOT_FINITE, ShareFn, as_budget, share_slopes, slutsky_from_slopes
from nds_jax.trees import nan_unless

_SCALINGS = (0.8, 1.2)


class Regularity(NamedTuple):
    """Scalars that are all zero, to rounding, for a rational consumer."""

    adding_up: Array  # |Σw − 1|
    homogeneity: Array  # largest change in a share when prices and expenditure scale by 0.8 or 1.2, averaged
    symmetry: Array  # ‖S − Sᵀ‖, Frobenius norm
    curvature: Array  # largest eigenvalue of (S + Sᵀ)/2 across relative prices, or 0 if that is negative
    negative_shares: Array  # how far the shares lie below zero, in all


def regularity(share_fn: ShareFn, prices: ArrayLike, expenditure: ArrayLike) -> Regularity:
    """Departures from adding-up, homogeneity, symmetry, negativity, and shares of 0 or more.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) in levels.
        expenditure: A scalar, in levels.

    Returns:
        The scalars `.adding_up`, `.homogeneity`, `.symmetry`, `.curvature` and `.negative_shares`, all 0 for a rational
        consumer.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> float(nds.regularity(cobb_douglas, jnp.ones(2), 100.0).symmetry)
        0.0
    """
    prices, expenditure = as_budget(prices, expenditure)
    slopes = share_slopes(share_fn, prices, expenditure)
    slutsky = slutsky_from_slopes(slopes)
    with jax.default_matmul_precision("highest"):
        scaled = jax.vmap(lambda c: share_fn(c * prices, c * expenditure))(jnp.asarray(_SCALINGS, prices.dtype))

    # Raising all prices together always gives a zero eigenvalue, so that direction is moved out of the way.
    symmetric = (slutsky + slutsky.T) / 2
    across = symmetric - symmetric.mean(0, keepdims=True) - symmetric.mean(1, keepdims=True) + symmetric.mean()
    largest = jnp.linalg.eigvalsh(across - 1 / prices.size)[-1]

    asymmetry = jnp.sum((slutsky - slutsky.T) ** 2)
    found = Regularity(
        adding_up=jnp.abs(slopes.shares.sum() - 1),
        homogeneity=jnp.abs(scaled - slopes.shares[None]).max(axis=1).mean(),
        symmetry=jnp.where(asymmetry == 0, 0, jnp.sqrt(jnp.where(asymmetry == 0, 1, asymmetry))),
        curvature=jnp.maximum(largest, 0),
        negative_shares=jnp.maximum(-slopes.shares, 0).sum(),
    )
    return nan_unless(jnp.isfinite(slutsky).all(), found, NOT_FINITE)
