"""Rival owners, whose prices today are taken as an equilibrium, setting them again after a change.

The costs that would make today's prices their best are found first. A change is added to those, so any gap between
them and the stated costs stays as it was, and a price moves only because of the change.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.analysis.pricing.demand import Market, Shoppers, each_market, in_factors
from nds_jax.analysis.pricing.problem import Decision, Problem
from nds_jax.models.base import Model
from nds_jax.theory import pricing as theory


class Pressures(NamedTuple):
    """(M, G) at today's prices."""

    pass_through: np.ndarray  # of a good's own cost
    upward: np.ndarray  # as a part of the price


@partial(jax.jit, static_argnums=0)
def _implied(model: Model, shoppers: Shoppers, markets: Market, owners: Array) -> Array:
    def one(market: Market) -> Array:
        return theory.implied_costs(in_factors(model, shoppers, market), jnp.ones_like(market.lower), owners)

    return each_market(one, markets, order=1)


@partial(jax.jit, static_argnums=0)
def _equilibria(model: Model, shoppers: Shoppers, markets: Market, costs: Array, owners: Array, tax: Array) -> Array:
    """An ad valorem tax leaves profit as if costs were so much higher, and demand so much lower."""

    def one(market: Market, costs: Array) -> Array:
        demand_fn, start = in_factors(model, shoppers, market), jnp.ones_like(costs)
        bounds: dict[str, Any] = {"lower": market.lower, "upper": market.upper}
        return theory.equilibrium_prices(
            lambda at: demand_fn(at) / (1 + tax), costs * (1 + tax), owners, start, **bounds
        ).prices

    return each_market(one, markets, costs, order=2)


@partial(jax.jit, static_argnums=0)
def _pressures(model: Model, shoppers: Shoppers, markets: Market, costs: Array, owners: Array, merged: Array) -> Any:
    def one(market: Market, costs: Array) -> tuple[Array, Array]:
        demand_fn, start = in_factors(model, shoppers, market), jnp.ones_like(costs)
        passed = theory.pass_through(demand_fn, costs, owners, start, lower=market.lower, upper=market.upper)
        return jnp.diag(passed), theory.upward_pricing_pressure(demand_fn, start, costs, owners, merged)

    return each_market(one, markets, costs, order=2)


def implied_costs(problem: Problem) -> np.ndarray:
    """(M, G) as parts of the base prices."""
    owners = problem.terms.owner_codes(after=False)
    is_others = ~problem.is_counted.any(axis=(0, 1))
    return problem.call(_implied, np.where(is_others, -1 - np.arange(len(owners)), owners))


def equilibrium(problem: Problem) -> Decision:
    terms, prices, implied = problem.terms, problem.prices, implied_costs(problem)
    costs = np.where(np.isnan(problem.stated), implied[:, None] * prices, problem.stated)
    sold = problem.markets.part[..., None] * problem.units(prices)
    rise = np.sum(sold * (np.maximum(costs, 0) * (terms.cost_factors - 1) + terms.unit_tax), axis=1)
    rise /= np.maximum(np.sum(sold * prices, axis=1), 1e-300)

    before = problem.call(_equilibria, implied, terms.owner_codes(after=False), 0 * terms.tax)
    after = problem.call(_equilibria, implied + rise, terms.owner_codes(after=True), terms.tax)
    # If today's prices are no maximum at any costs, a move away from them would not be the change's doing.
    return Decision(np.where(np.abs(before - 1) < 1e-3, after, np.nan), costs)


def pressures(problem: Problem) -> Pressures:
    owners = (problem.terms.owner_codes(after=after) for after in (False, True))
    return Pressures(*problem.call(_pressures, implied_costs(problem), *owners))
