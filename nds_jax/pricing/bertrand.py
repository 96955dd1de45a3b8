"""Rival owners, whose prices today are taken as an equilibrium, setting them again after a change.

The costs that would make today's prices their best are found first. A change is added to those, so any gap between
them and the stated costs stays as it was, and a price moves only because of the change.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.models.base import Model
from nds_jax.pricing.demand import Market, Shoppers, each_market, in_factors
from nds_jax.pricing.problem import Decision, Problem
from nds_jax.theory import pricing as theory


@partial(jax.jit, static_argnums=0)
def _today(
    model: Model, shoppers: Shoppers, markets: Market, owners: Array, new_owners: Array, vat: Array
) -> tuple[Array, Array]:
    """Implied costs and upward pricing pressure, without VAT."""

    def one(market: Market) -> tuple[Array, Array]:
        demand_fn, today = in_factors(model, shoppers, market), jnp.ones_like(market.lower)
        net_fn = jax.jit(lambda at: demand_fn(at) / (1 + vat))
        costs = theory.implied_costs(net_fn, today, owners)
        return costs / (1 + vat), theory.upward_pricing_pressure(net_fn, today, costs, owners, new_owners) / (1 + vat)

    return each_market(one, markets, order=1)


@partial(jax.jit, static_argnums=0)
def _equilibria(model: Model, shoppers: Shoppers, markets: Market, costs: Array, owners: Array, tax: Array) -> Any:
    """Factors, and the pass-through of each good's own cost."""

    def one(market: Market, costs: Array) -> tuple[Array, Array]:
        demand_fn, start = in_factors(model, shoppers, market), jnp.ones_like(costs)

        def solved(costs: Array) -> tuple[Array, Array]:
            # An ad valorem tax leaves profit as if costs were so much higher, and demand so much lower.
            found = theory.equilibrium_prices(
                lambda at: demand_fn(at) / (1 + tax),
                costs * (1 + tax),
                owners,
                start,
                lower=market.lower,
                upper=market.upper,
            )
            return found.prices, found.prices

        slopes, factors = jax.jacfwd(solved, has_aux=True)(costs)
        return factors, jnp.diag(slopes)

    return each_market(one, markets, costs, order=2)


def _at_todays_prices(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    is_others = ~problem.is_counted.any(axis=(0, 1))
    apart = -1 - np.arange(len(problem.data.goods))
    owners = (np.where(is_others, apart, problem.terms.owner_codes(after=each)) for each in (False, True))
    return problem.call(_today, *owners, problem.terms.vat)


def implied_costs(problem: Problem) -> np.ndarray:
    """(M, G) as fractions of the base prices."""
    return _at_todays_prices(problem)[0]


def upward_pressure(problem: Problem) -> np.ndarray:
    """(M, G) as fractions of the base prices."""
    return _at_todays_prices(problem)[1]


def _unchanged(problem: Problem, implied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return problem.call(_equilibria, implied, problem.terms.owner_codes(after=False), problem.terms.vat)


def equilibrium(problem: Problem) -> Decision:
    terms, prices, implied = problem.terms, problem.prices, implied_costs(problem)
    costs = np.where(np.isnan(problem.stated), implied[:, None] * prices, problem.stated)
    sold = problem.markets.part[..., None] * problem.units(prices)
    rise = np.sum(sold * (np.maximum(costs, 0) * (terms.cost_factors - 1) + terms.unit_tax), axis=1)
    rise /= np.maximum(np.sum(sold * prices, axis=1), 1e-300)
    after = problem.call(_equilibria, implied + rise, terms.owner_codes(after=True), terms.rates)[0]
    # If today's prices are no maximum at any costs, a move away from them would not be the change's doing.
    return Decision(np.where(np.abs(_unchanged(problem, implied)[0] - 1) < 1e-3, after, np.nan), costs)


def pass_through(problem: Problem, implied: np.ndarray) -> np.ndarray:
    """(M, G) of a good's own cost, at today's prices."""
    return _unchanged(problem, implied)[1]
