"""What a price change costs the consumer, in the units of expenditure. Positive means a loss.

What cannot be answered is an error, and gives NaN when traced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.errors import InputError
from nds_jax.theory.integral import Integral, integral, range_over_orders
from nds_jax.theory.slutsky import ShareFn, as_budget
from nds_jax.trees import Tree, nan_unless

_ROUNDING = 1e-4  # in a share, or in their sum
_MOST_ERROR = 0.01  # as a part of the loss
_ORDERS = 24


def _as_change(
    prices: ArrayLike, new_prices: ArrayLike, expenditure: ArrayLike, steps: int | None
) -> tuple[Array, Array, Array]:
    prices, expenditure = as_budget(prices, expenditure)
    new_prices = jnp.asarray(new_prices, prices.dtype)
    if new_prices.shape != prices.shape:
        raise InputError(f"New prices have shape {new_prices.shape}, but prices have shape {prices.shape}.")
    if steps is not None and not (isinstance(steps, int | np.integer) and steps > 0):
        raise InputError(f"`steps` is {steps!r}. It must be a whole number above 0.")
    is_valid = jnp.all((prices > 0) & (new_prices > 0)) & (expenditure > 0)
    return prices, new_prices, nan_unless(is_valid, expenditure, "Prices and expenditure must be above 0.")


def if_shares(least: Array, greatest_total: Array, found: Tree) -> Tree:
    """What was found, if the least share and the greatest sum of shares that were met are a consumer's."""
    least, total = jax.lax.stop_gradient((least, greatest_total))
    found = nan_unless(
        ~(total > 1 + _ROUNDING),
        found,
        lambda: f"The shares add up to {total:.4g}. They must be fractions of expenditure, and not in percent.",
    )
    problem = "A share falls to {:.3g} on the way, so the function describes no consumer there."
    return nan_unless(~(least < -_ROUNDING), found, lambda: problem.format(least))


def _checked(found: Integral, expenditure: Array, steps: int | None) -> tuple[Array, Array]:
    """The loss and its error."""
    both = if_shares(found.least_share, found.greatest_total, (found.loss, found.error))
    both = nan_unless(jnp.isfinite(found.loss), both, "The shares are not finite between these prices.")
    # Gains and losses on several prices may cancel, so errors are also set against the budget.
    allowed = _MOST_ERROR * jnp.abs(found.loss)
    both = nan_unless(
        found.tail <= allowed + 1e-6 * expenditure,
        both,
        "The share of a good at an infinite price does not fade, or too slowly for this precision, so the loss may "
        "have no bound. Give a finite price at which nobody is taken to buy.",
    )
    is_accurate = (found.error <= allowed + 5e-3 * expenditure) | bool(steps)
    return nan_unless(is_accurate, both, "The loss cannot be found to within 1%. Give many `steps`, and `with_error`.")


def compensating_variation(
    share_fn: ShareFn,
    prices: ArrayLike,
    new_prices: ArrayLike,
    expenditure: ArrayLike,
    *,
    steps: int | None = None,
    with_error: bool = False,
) -> Any:
    """The money that restores the old utility at the new prices.

    Solves d ln y = w(p, y) · d ln p along the straight line in log prices.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it. An infinite one takes the good away.
        expenditure: A scalar, in levels.
        steps: Even Runge–Kutta steps. By default they gather where the shares change fastest.
        with_error: Also return an estimate of the integration's error, which is seldom too low.

    Returns:
        A scalar in the units of expenditure. Positive means a loss. With `with_error`, that and its error.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.compensating_variation(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        18.92
    """
    change = _as_change(prices, new_prices, expenditure, steps)
    loss, error = _checked(integral(share_fn, *change, steps, compensates=True), change[2], steps)
    return (loss, error) if with_error else loss


def equivalent_variation(
    share_fn: ShareFn,
    prices: ArrayLike,
    new_prices: ArrayLike,
    expenditure: ArrayLike,
    *,
    steps: int | None = None,
    with_error: bool = False,
) -> Any:
    """The money that, taken away at the old prices, hurts as much as the price change.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it. An infinite one takes the good away.
        expenditure: A scalar, in levels.
        steps: Even Runge–Kutta steps. By default they gather where the shares change fastest.
        with_error: Also return an estimate of the integration's error, which is seldom too low.

    Returns:
        A scalar in the units of expenditure. Positive means a loss. With `with_error`, that and its error.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.equivalent_variation(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        15.91
    """
    change = _as_change(new_prices, prices, expenditure, steps)
    gain, error = _checked(integral(share_fn, *change, steps, compensates=True), change[2], steps)
    return (-gain, error) if with_error else -gain


def surplus_loss(
    share_fn: ShareFn,
    prices: ArrayLike,
    new_prices: ArrayLike,
    expenditure: ArrayLike,
    *,
    steps: int | None = None,
    with_error: bool = False,
) -> Any:
    """The area left of Marshallian demand, ∫ q(p, y) · dp, along the straight line in prices.

    This is the paper's "CV" with its sign reversed.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it. An infinite one takes the good away.
        expenditure: A scalar, in levels.
        steps: Even Runge–Kutta steps. By default they gather where the shares change fastest.
        with_error: Also return an estimate of the integration's error, which is seldom too low.

    Returns:
        A scalar in the units of expenditure. Positive means a loss. With `with_error`, that and its error.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.surplus_loss(cobb_douglas, jnp.ones(2), jnp.array([2.0, 1.0]), 100.0)), 2)
        17.33
    """
    change = _as_change(prices, new_prices, expenditure, steps)
    loss, error = _checked(integral(share_fn, *change, steps, compensates=False), change[2], steps)
    return (loss, error) if with_error else loss


def path_dependence(
    share_fn: ShareFn,
    prices: ArrayLike,
    new_prices: ArrayLike,
    expenditure: ArrayLike,
    *,
    steps: int | None = None,
) -> Array:
    """The range of CV over the orders in which the prices can be moved one at a time.

    It is zero for a rational consumer, and for a change in a single price. Up to four goods all orders are tried, and
    with more, 24 of them.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) before the change, in levels.
        new_prices: (G,) after it.
        expenditure: A scalar, in levels.
        steps: For each price, as in `compensating_variation`.

    Returns:
        A scalar in the units of expenditure, 0 or more.

    Examples:
        >>> cobb_douglas = lambda prices, expenditure: jnp.array([0.25, 0.75])
        >>> round(float(nds.path_dependence(cobb_douglas, jnp.ones(2), jnp.array([2.0, 3.0]), 100.0)), 2)
        0.0
    """
    change = _as_change(prices, new_prices, expenditure, steps)
    return _checked(range_over_orders(share_fn, *change, steps, _ORDERS), change[2], steps)[0]
