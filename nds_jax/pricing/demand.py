"""Units as a pure function of prices, in markets: sets of rows whose prices move together."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.batch import without_residuals
from nds_jax.batch.rows import Rows
from nds_jax.models import frisch
from nds_jax.models.base import Model, Params
from nds_jax.models.frisch import Substitution, Tastes
from nds_jax.models.prediction import counterfactual
from nds_jax.models.rational import Rational
from nds_jax.models.utility import Preferences, roy_shares
from nds_jax.questions.sales import sellable
from nds_jax.theory.integral import integral
from nds_jax.theory.pricing import DemandFn
from nds_jax.trees import map_rows

_WELFARE_STEPS = 2  # of Runge–Kutta; for a 30% rise at an elasticity of −4, the error is about 1e-5 of the answer


class Shoppers(NamedTuple):
    """What all rows share."""

    params: Params  # of the share model, where the goods share a given income
    substitution: Substitution | None = None  # or else, of the model of quantities
    lasting: Any = None  # see `QuantityModel.lasting`
    elasticity: Any = None  # the category's, if it is to take the place of each row's own; or else NaN


class Outlet(NamedTuple):
    """One row."""

    row: Rows  # with today's prices, and the spending that is expected at them
    delayed: Any  # (G, G) the elasticities that the long run adds to the share model's; (G, 0) if it adds none
    preferences: Preferences | None = None  # see `all_preferences`
    tastes: Tastes | None = None  # in the model of quantities
    shares: Any = None  # (G,) that it expects today
    elasticity: Any = None  # and its elasticity of the goods' volume to all their prices


class Market(NamedTuple):
    """n rows, in which a good's price is its `base` times one factor. Several markets add a first axis."""

    outlets: Outlet
    part: Any  # (n,) each row's weight, with a sum of 1
    base: Any  # (n, G)
    lower: Any  # (G,) bounds on the factors
    upper: Any


def _from_income(model: Model, shoppers: Shoppers, outlet: Outlet) -> Callable[..., Array]:
    row, known = outlet.row, outlet.preferences
    share_fn = counterfactual(model, shoppers.params, row) if known is None else partial(roy_shares, known)

    def quantities(prices: Array, budget: Array = row.expenditure) -> Array:
        shares = sellable(jnp, share_fn(prices, budget))
        if outlet.delayed.size:
            shares = shares * jnp.exp(outlet.delayed @ jnp.log(prices / row.prices))
            shares = shares / shares.sum()
        return shares * budget / prices

    return quantities


def _row_demand(model: Model, shoppers: Shoppers, outlet: Outlet) -> Callable[..., Array]:
    """From prices, and optionally a budget, to quantities. One category is too small to have an income effect."""
    shared, tastes = shoppers.substitution, outlet.tastes
    if shared is None or tastes is None:
        return _from_income(model, shoppers, outlet)

    def quantities(prices: Array, _: Array | None = None) -> Array:
        moves = jnp.log(prices / outlet.row.prices)
        on_tastes, on_prices = shoppers.lasting * moves[None]
        moved = tastes._replace(level=tastes.level * jnp.exp(on_tastes), origin=tastes.origin - on_prices)
        spending = frisch.parts(shared, moved, prices).spending
        index = (outlet.shares + spending / spending.sum()) @ moves / 2  # Törnqvist's
        return spending / prices * jnp.exp(jnp.nan_to_num(shoppers.elasticity - outlet.elasticity) * index)

    return quantities


def units(model: Model, shoppers: Shoppers, market: Market, prices: Array) -> Array:
    """(n, G) at prices (n, G)."""
    return jax.vmap(lambda outlet, prices: _row_demand(model, shoppers, outlet)(prices))(market.outlets, prices)


def in_factors(model: Model, shoppers: Shoppers, market: Market) -> DemandFn:
    """The market's demand if each good is counted in units that cost 1 at its base, so that a factor is its price."""
    return lambda factors: market.part @ (market.base * units(model, shoppers, market, market.base * factors[None]))


def each_market(function: Callable[..., Any], markets: Market, *more: Any, order: int = 0) -> Any:
    """`vmap` in bounded memory, for a function that takes derivatives of this `order` in the prices."""
    _, rows, goods = markets.base.shape
    cells = 2 * rows * goods * max(goods // 2, 1) ** order
    return map_rows(lambda parts: function(*parts), (markets, *more), cells)


@partial(jax.jit, static_argnums=0)
def all_preferences(model: Rational, shoppers: Shoppers, markets: Market) -> Preferences:
    """No price moves the default model's network. Run once, it stays out of each search and its derivatives."""

    def tastes(outlet: Outlet) -> Preferences:
        return model.preferences(shoppers.params, without_residuals(outlet.row.context))

    return each_market(lambda market: jax.vmap(tastes)(market.outlets), markets)


@partial(jax.jit, static_argnums=0)
def all_units(model: Model, shoppers: Shoppers, markets: Market, prices: Array) -> Array:
    """(M, n, G) at prices (M, n, G)."""
    return each_market(partial(units, model, shoppers), markets, prices)


@partial(jax.jit, static_argnums=0)
def all_losses(model: Model, shoppers: Shoppers, markets: Market, prices: Array) -> Array:
    """(M, n) the compensating variation of a move to these prices: with no income effect, the area under demand."""

    def loss(outlet: Outlet, prices: Array) -> Array:
        quantities, row = _row_demand(model, shoppers, outlet), outlet.row

        def shares(prices: Array, budget: Array) -> Array:
            return prices * quantities(prices, budget) / budget

        return integral(shares, row.prices, prices, row.expenditure, _WELFARE_STEPS, compensates=True).loss

    return each_market(lambda market, prices: jax.vmap(loss)(market.outlets, prices), markets, prices)
