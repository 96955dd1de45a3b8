"""A consumer whose shares depend on a stock of past purchases: the path, its welfare, and the long run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.errors import InputError, option
from nds_jax.stats.moving_average import updated_average
from nds_jax.theory.slutsky import Elasticities, as_budget, elasticities
from nds_jax.theory.welfare import compensating_variation, if_shares
from nds_jax.trees import is_traced, nan_unless, with_shape

StockShareFn = Callable[[Array, Array, Array], Array]
"""Prices (G,), scalar expenditure and a stock (G,), to budget shares (G,)."""
Signal = Callable[[Array, Array, Array], Array]
"""Prices (G,), scalar expenditure and shares (G,), to what the stock is a moving average of (G,)."""

_WARM_UP, _NEWTON_STEPS = 200, 12


class HabitPath(NamedTuple):
    shares: Array  # (T, G)
    stocks: Array  # (T, G) that each period starts with


def quantities(prices: Array, expenditure: Array, shares: Array) -> Array:
    return shares * expenditure / prices


def check_decay(delta: Any) -> None:
    """Of one δ or several that are known."""
    values = np.asarray(delta)
    if values.dtype.kind not in "iuf" or not np.all((values >= 0) & (values < 1)):
        raise InputError(f"{option('delta')} is {delta}. A habit decay δ must be at least 0 and below 1.")


def as_decay(delta: Any, goods: int) -> Array:
    """One δ, or one for each good. One outside [0, 1) is refused, or if it is traced becomes NaN."""
    if not any(map(is_traced, jax.tree.leaves(delta))):
        check_decay(delta)
    shape, need = (goods,) if jnp.asarray(delta).ndim else (), f"one number, or {goods}: one for each good"
    decay = with_shape(delta, shape, option("delta"), f"{need}. Use jax.vmap for many")
    return jnp.where((decay >= 0) & (decay < 1), decay, jnp.nan)


def _as_stock(stock: ArrayLike, prices: Array) -> Array:
    return with_shape(stock, prices.shape, "`stock`", f"{prices.shape}: one for each good").astype(prices.dtype)


def habit_path(
    share_fn: StockShareFn,
    prices: ArrayLike,
    expenditure: ArrayLike,
    stock: ArrayLike,
    delta: ArrayLike,
    *,
    signal: Signal = quantities,
) -> HabitPath:
    """Purchases along a path of prices. Each period the stock keeps δ of itself, and takes the rest from the signal.

    Args:
        share_fn: Prices (G,), a scalar expenditure and a stock (G,), to budget shares (G,).
        prices: (T, G) in levels.
        expenditure: A scalar, or (T,).
        stock: (G,) in the first period.
        delta: The decay, from 0 to below 1: a scalar, or (G,).
        signal: `(prices, expenditure, shares) -> (G,)`, what the stock is an average of. By default quantities.

    Returns:
        `.shares` and the `.stocks` that they were bought with, both (T, G).

    Examples:
        >>> consumer = nds.sample("habit").consumer
        >>> nds.habit_path(consumer, jnp.full((5, 3), 3.0), 1600.0, jnp.full(3, 180.0), 0.7).stocks.shape
        (5, 3)
    """
    prices, budgets = jnp.asarray(prices), jnp.asarray(expenditure)
    if prices.ndim != 2 or not len(prices) or budgets.shape not in ((), prices.shape[:1]):
        raise InputError(
            f"Prices must have shape (T, G), and expenditure () or (T,), not {prices.shape} and {budgets.shape}."
        )
    dtype = jnp.result_type(prices, budgets, float)
    prices, budgets = prices.astype(dtype), jnp.broadcast_to(budgets, len(prices)).astype(dtype)
    decay = as_decay(delta, prices.shape[1]).astype(dtype)

    def period(stock: Array, budget: tuple[Array, Array]) -> tuple[Array, HabitPath]:
        shares = share_fn(*budget, stock)
        return updated_average(stock, signal(*budget, shares), decay).astype(dtype), HabitPath(shares, stock)

    with jax.default_matmul_precision("highest"):
        path = jax.lax.scan(period, _as_stock(stock, prices[0]) + 0 * decay, (prices, budgets))[1]
    path = if_shares(path.shares.min(), path.shares.sum(axis=1).max(), path)
    is_finite = jnp.isfinite(path.shares).all() & jnp.isfinite(path.stocks).all()
    return nan_unless(is_finite, path, "The shares or the stock are not finite on this path, so it never settles.")


def habit_welfare(
    share_fn: StockShareFn,
    prices: ArrayLike,
    new_prices: ArrayLike,
    expenditure: ArrayLike,
    stock: ArrayLike,
    delta: ArrayLike,
    periods: int = 12,
    *,
    signal: Signal = quantities,
) -> Array:
    """Each period's compensating variation for a lasting price change, as the stock adapts to it.

    Demand cannot tell whether people are better off with one stock or another, so each period is judged by its own
    tastes. Nobody is compensated along the path.

    Args:
        share_fn: As in `habit_path`.
        prices: (G,) before the change, in levels.
        new_prices: (G,) from the first period on.
        expenditure: A scalar, in levels.
        stock: (G,) in the first period.
        delta: As in `habit_path`.
        periods: T.
        signal: As in `habit_path`.

    Returns:
        (T,) in the units of expenditure. Positive means a loss, and the first is today's.

    Examples:
        >>> consumer, prices = nds.sample("habit").consumer, jnp.full(3, 3.0)
        >>> losses = nds.habit_welfare(consumer, prices, prices.at[1].mul(1.2), 1600.0, jnp.full(3, 180.0), 0.7)
        >>> losses.shape
        (12,)
    """
    if not (isinstance(periods, int | np.integer) and periods > 0):
        raise InputError(f"`periods` is {periods!r}. It must be a whole number above 0.")
    new_prices, expenditure = as_budget(new_prices, expenditure)
    stocks = habit_path(share_fn, jnp.tile(new_prices, (periods, 1)), expenditure, stock, delta, signal=signal).stocks

    def loss(stock: Array) -> Array:
        return compensating_variation(lambda at, money: share_fn(at, money, stock), prices, new_prices, expenditure)

    losses = jax.vmap(loss)(stocks)
    is_known = jnp.isfinite(losses)
    return nan_unless(is_known.all(), losses, lambda: loss(stocks[is_known.argmin()]))  # which raises its own reason


def long_run_elasticities(
    share_fn: StockShareFn,
    prices: ArrayLike,
    expenditure: ArrayLike,
    stock: ArrayLike,
    delta: ArrayLike,
    *,
    signal: Signal = quantities,
) -> Elasticities:
    """Elasticities once the stock has caught up, by implicit differentiation of the steady state.

    Args:
        share_fn: As in `habit_path`.
        prices: (G,) in levels.
        expenditure: A scalar, in levels.
        stock: (G,) from which the steady state is approached.
        delta: As in `habit_path`. It decides whether the path settles, and not where.
        signal: As in `habit_path`.

    Returns:
        As `elasticities`. A path that never settles is an error, and gives NaN when traced.

    Examples:
        >>> consumer = nds.sample("habit").consumer
        >>> found = nds.long_run_elasticities(consumer, jnp.full(3, 3.0), 1600.0, jnp.full(3, 180.0), 0.7)
        >>> bool(found.marshallian[1, 1] < -1)
        True
    """
    prices, expenditure = as_budget(prices, expenditure)
    decay = as_decay(delta, prices.size)
    start = habit_path(share_fn, jnp.tile(prices, (_WARM_UP, 1)), expenditure, stock, delta, signal=signal).stocks[-1]

    def gap(stock: Array, prices: Array = prices, expenditure: Array = expenditure) -> Array:
        return signal(prices, expenditure, share_fn(prices, expenditure, stock)) - stock

    def newton(stock: Array, *budget: Array) -> Array:
        return (stock - jnp.linalg.solve(jax.jacfwd(gap)(stock), gap(stock, *budget))).astype(stock.dtype)

    with jax.default_matmul_precision("highest"):
        steady = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, stock: newton(stock), start)
        # From the steady state, one Newton step has the derivative that the implicit function theorem gives.
        found = elasticities(lambda at, money: share_fn(at, money, newton(steady, at, money)), prices, expenditure)
        motion = jnp.eye(prices.size) + (1 - decay).reshape(-1, 1) * jax.jacfwd(gap)(steady)
        # A stable motion's high powers vanish. Eigenvalues would need a CPU.
        is_stable = jnp.abs(jnp.linalg.matrix_power(motion, 2**24)).max() < 1e-2
    is_steady = jnp.abs(gap(steady)).max() <= 1e-4 * (jnp.abs(steady).max() + 1e-3)
    return nan_unless(is_stable & is_steady, found, "At these prices the stock never settles, so there is no long run.")
