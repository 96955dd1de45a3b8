"""Sellers who each set the prices of their own goods for the most profit, given the others' prices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from nds_jax.errors import InputError
from nds_jax.stats.roots import find_root, is_at_bound
from nds_jax.theory.slutsky import per_share
from nds_jax.trees import is_traced, with_shape

DemandFn = Callable[[Array], Array]
"""Prices (G,) in levels to quantities (G,)."""


class Equilibrium(NamedTuple):
    prices: Array  # (G,) NaN unless it converged
    converged: Array  # () whether the first- and second-order conditions hold


def _as_prices(prices: ArrayLike, name: str = "prices") -> Array:
    array = jnp.asarray(prices)
    if array.ndim != 1:
        raise InputError(f"`{name}` must have shape (G,), not {array.shape}. Use jax.vmap for many markets.")
    if not is_traced(array) and (np.asarray(array) <= 0).any():
        raise InputError(f"`{name}` must be positive, and in levels.")
    return array.astype(jnp.result_type(array, float))


def _for_each_good(values: ArrayLike, name: str, prices: Array) -> Array:
    return with_shape(values, prices.shape, f"`{name}`", f"{prices.shape}: a number for each good")


def _same_owner(owners: ArrayLike, prices: Array, name: str = "owners") -> Array:
    owners = _for_each_good(owners, name, prices)
    return owners[:, None] == owners[None]


def _response(demand_fn: DemandFn, prices: Array) -> tuple[Array, Array]:
    """Quantities (G,), and (G, G) how each line's price moves each column's quantity."""

    def twice(prices: Array) -> tuple[Array, Array]:
        quantities = _for_each_good(demand_fn(prices), "demand_fn(prices)", prices)
        return quantities, quantities

    with jax.default_matmul_precision("highest"):
        slopes, quantities = jax.jacfwd(twice, has_aux=True)(prices)
    return quantities, slopes.T


def _margins_for(gain: Array, slopes: Array, same_owner: Array, quantities: Array) -> Array:
    """The margins at which an owner's lost sales just cancel a `gain` from raising each price. 0 for what is unsold."""
    unsold = jnp.diag(quantities == 0)
    return -jnp.linalg.solve(slopes * same_owner + unsold, gain)


def implied_costs(demand_fn: DemandFn, prices: ArrayLike, owners: ArrayLike) -> Array:
    """The marginal costs at which no owner gains from a small change in these prices.

    A negative cost shows that the demand is too inelastic for the prices to be the owners' best.

    Args:
        demand_fn: Prices (G,) to quantities (G,).
        prices: (G,) in levels.
        owners: (G,) integers; goods with the same one are priced together.

    Returns:
        (G,) costs, in the units of the prices.

    Examples:
        >>> linear = lambda prices: 10 - 2 * prices + prices[::-1]
        >>> nds.implied_costs(linear, jnp.array([4.0, 4.0]), jnp.array([0, 1])).tolist()
        [1.0, 1.0]
    """
    prices = _as_prices(prices)
    quantities, slopes = _response(demand_fn, prices)
    return prices - _margins_for(quantities, slopes, _same_owner(owners, prices), quantities)


def equilibrium_prices(
    demand_fn: DemandFn,
    costs: ArrayLike,
    owners: ArrayLike,
    start: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Equilibrium:
    """Bertrand prices: each owner's are a local maximum of its profit, given the others'.

    They are differentiable in the costs, and in whatever `demand_fn` closes over.

    Args:
        demand_fn: Prices (G,) to quantities (G,).
        costs: (G,) marginal costs.
        owners: (G,) integers; goods with the same one are priced together.
        start: (G,) the prices from which the search starts.
        lower: (G,) the lowest prices allowed.
        upper: (G,) the highest. A price whose bounds are equal is held there.

    Returns:
        `.prices` (G,) and `.converged`. If no such prices are found, or they are no maximum for some owner, the
        prices are NaN and `converged` is false.

    Examples:
        >>> linear = lambda prices: 10 - 2 * prices + prices[::-1]
        >>> merged = nds.equilibrium_prices(linear, jnp.ones(2), jnp.array([0, 0]), start=jnp.array([4.0, 4.0]))
        >>> [round(float(price), 3) for price in merged.prices], bool(merged.converged)
        ([5.5, 5.5], True)
    """
    start = _as_prices(start, "start")
    costs, same_owner = _for_each_good(costs, "costs", start), _same_owner(owners, start)
    start = start.astype(
        jnp.result_type(start, costs, jax.eval_shape(lambda at: jnp.asarray(demand_fn(at)), start).dtype)
    )
    lowest, highest = (
        jnp.full_like(start, none) if bound is None else jnp.log(_for_each_good(bound, name, start).astype(start.dtype))
        for name, bound, none in (("lower", lower, -jnp.inf), ("upper", upper, jnp.inf))
    )

    @jax.jit
    def gains(log_prices: Array) -> tuple[Array, Array]:
        """What each price's owner gains from raising it, and the quantities."""
        prices = jnp.exp(log_prices)
        quantities, slopes = _response(demand_fn, prices)
        return quantities + jnp.sum(slopes * same_owner * (prices - costs)[None], axis=1), quantities

    found = find_root(lambda log_prices: per_share(*gains(log_prices)), jnp.log(start), lowest, highest)

    def checked(log_prices: Array) -> Array:
        (curvature, _), (gain, quantities) = jax.jacfwd(lambda at: (gains(at),) * 2, has_aux=True)(log_prices)
        residual, tolerance = per_share(gain, quantities), float(jnp.finfo(start.dtype).eps) ** 0.5
        is_free = ~is_at_bound(residual, log_prices, lowest, highest)
        # Scaled by revenue on both sides, each owner's Hessian has entries of order 1.
        prices = jnp.exp(log_prices)
        root = jnp.sqrt(jnp.abs(prices * quantities))
        hessian = prices[:, None] * curvature / jnp.outer(root, root)
        hessian = jnp.where(same_owner & jnp.outer(is_free, is_free), hessian, -jnp.eye(start.size, dtype=start.dtype))
        is_level = jnp.all(~is_free | ((jnp.abs(residual) < tolerance) & (quantities > 0)))
        return is_level & (jnp.linalg.eigvalsh(hessian).max() < -10 * tolerance)

    converged = checked(jax.lax.stop_gradient(found))
    return Equilibrium(jnp.exp(found) * jnp.where(converged, 1, jnp.nan).astype(start.dtype), converged)


def pass_through(
    demand_fn: DemandFn, costs: ArrayLike, owners: ArrayLike, start: ArrayLike, **bounds: ArrayLike
) -> Array:
    """How far each equilibrium price rises for a unit more of each cost, by implicit differentiation.

    Args:
        demand_fn: Prices (G,) to quantities (G,).
        costs: (G,) marginal costs.
        owners: (G,) integers; goods with the same one are priced together.
        start: (G,) the prices from which the search starts.
        **bounds: `lower` and `upper`, as in `equilibrium_prices`.

    Returns:
        (G, G), with prices down and costs across. It is NaN if there is no equilibrium.

    Examples:
        >>> linear = lambda prices: 10 - 2 * prices
        >>> round(float(nds.pass_through(linear, jnp.ones(1), jnp.array([0]), start=jnp.array([4.0]))[0, 0]), 3)
        0.5
    """
    start = _as_prices(start, "start")
    costs = _for_each_good(costs, "costs", start)
    costs = costs.astype(jnp.result_type(costs, start))
    return jax.jacfwd(lambda costs: equilibrium_prices(demand_fn, costs, owners, start, **bounds).prices)(costs)


def upward_pricing_pressure(
    demand_fn: DemandFn, prices: ArrayLike, costs: ArrayLike, owners: ArrayLike, new_owners: ArrayLike
) -> Array:
    """The rise in each good's cost that would push on its price as a merger does (Jaffe and Weyl, 2013).

    For owners of one good each, it is the diversion ratio to the partner times the partner's margin.

    Args:
        demand_fn: Prices (G,) to quantities (G,).
        prices: (G,) before the merger.
        costs: (G,) marginal costs.
        owners: (G,) integers, before the merger.
        new_owners: (G,) and after it.

    Returns:
        (G,) in the units of the prices, before any savings. It is 0 for the goods of other owners.

    Examples:
        >>> linear = lambda prices: 10 - 2 * prices + prices[::-1]
        >>> nds.upward_pricing_pressure(linear, jnp.array([4.0, 4.0]), jnp.ones(2), [0, 1], [0, 0]).tolist()
        [1.5, 1.5]
    """
    prices = _as_prices(prices)
    before, after = _same_owner(owners, prices), _same_owner(new_owners, prices, "new_owners")
    quantities, slopes = _response(demand_fn, prices)
    margins = prices - _for_each_good(costs, "costs", prices)
    recaptured = jnp.sum((slopes * after - slopes * before) * margins[None], axis=1)
    return _margins_for(recaptured, slopes, before, quantities)
