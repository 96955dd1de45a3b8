"""Simulated shops whose true demand is known: nests of CES goods, in a category of constant elasticity."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

import nds_jax as nds
from experiments.common.monte_carlo import Design, autoregressive, normals
from nds_jax.datasets.consumers import NestedCES

GOODS = ("beans", "blend", "decaf", "pods")
MAKERS = ("Acme", "Acme", "Brio", "Cove")
COLUMNS: dict[str, Any] = {
    "good": "coffee", "price": "price", "quantity": "units", "unit": "store", "time": "week", "features": "display",
}  # fmt: skip
_PRICES, _MARGINS = np.array([8.0, 5.0, 6.0, 10.0]), np.array([0.36, 0.44, 0.4, 0.3])
_TASTES, _NEST = (0.3, 0.35, 0.15, 0.2), (0, 0, 1, 1)
_DISPLAY = 0.3  # in log taste


@dataclass(frozen=True)
class Shop(Design):
    category: float = -2.5  # the elasticity of its volume to all prices
    within: float = 4.0  # the elasticity of substitution inside a nest
    between: float = 4.0
    noise: float = 0.1  # of each good's log units
    swings: float = 0.0  # the standard deviation of a store's log demand, of which 90% is left in the next week
    follows: float = 0.0  # how far prices follow those swings; if they do, the costs are given as instruments
    stores: int = 10
    weeks: int = 100

    @property
    def columns(self) -> dict[str, Any]:
        return COLUMNS | ({"instruments": "cost"} if self.follows else {})

    @partial(jax.jit, static_argnums=0)
    def units(self, prices: ArrayLike, display: ArrayLike, size: ArrayLike) -> Array:
        """(..., G) expected, in stores that take `size` (...) at the usual prices."""
        consumer = NestedCES(_TASTES, _NEST, (self.within, self.within), self.between)

        @partial(jnp.vectorize, signature="(g),(g),()->(g)")
        def of_store(prices: Array, display: Array, size: Array) -> Array:
            felt = prices / _PRICES * jnp.exp(_DISPLAY * display / (1 - self.within))
            return size * consumer.price_index(felt) ** (1 + self.category) * consumer(felt, size) / prices

        return of_store(prices, display, size)

    def simulate(self, key: Array) -> dict[str, Array]:
        """Each part has the shape (weeks, stores, G). `size` is part of the truth, and no input."""
        shape = self.weeks, self.stores, len(GOODS)
        sizes, demand, (cost_shocks, deals, markups, noise) = normals(key, (1, self.stores), shape[:2], (4, *shape))
        swings = self.swings * autoregressive(demand)
        size, display = 2000 * jnp.exp(0.3 * sizes + swings), 1 * (ndtr(deals) < 0.15)
        usual = _PRICES[None, None] * jnp.exp(0.1 * cost_shocks)
        prices = jnp.round(usual * jnp.exp(0.06 * markups - 0.1 * display + self.follows * swings[..., None]), 2)
        return {
            "price": prices,
            "cost": jnp.round(usual * (1 - _MARGINS[None, None]), 2),
            "display": display,
            "units": self.units(prices, display, size) * jnp.exp(self.noise * noise - self.noise**2 / 2),
            "size": jnp.broadcast_to(size[..., None], shape),
        }

    def table(self, simulated: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each good in each store and week."""
        week, store, good = np.indices(simulated["price"].shape)
        keys = {"store": store + 1, "week": week + 1, "coffee": np.array(GOODS)[good], "maker": np.array(MAKERS)[good]}
        return pd.DataFrame({name: values.swapaxes(0, 1).ravel() for name, values in (keys | simulated).items()})

    def observe(self, simulated: dict[str, np.ndarray]) -> nds.Panel:
        return nds.read(self.table(simulated), **self.columns)

    def elasticities(self, table: pd.DataFrame) -> np.ndarray:
        """(G, G) of total demand with spending free, each row weighted by its spending on the good."""
        prices, _, display, size = _grids(table)

        def log_volumes(moves: Array) -> Array:
            return jnp.log(jnp.sum(prices * self.units(prices * jnp.exp(moves)[None], display, size), axis=0))

        return np.asarray(jax.jit(jax.jacfwd(log_volumes))(np.zeros(len(GOODS))))

    def profit(self, table: pd.DataFrame, prices: np.ndarray) -> float:
        """Expected in the table's rows, at a price for each of them."""
        _, costs, display, size = _grids(table)
        prices = np.reshape(prices, costs.shape)
        return float(np.sum((prices - costs) * np.asarray(self.units(prices, display, size))))

    def best_profit(self, table: pd.DataFrame, bound: float = 0.1) -> float:
        prices = table["price"].to_numpy()
        today = self.profit(table, prices)
        found = scipy.optimize.minimize(
            lambda factors: -self.profit(table, prices * factors) / today,
            np.ones(len(prices)),
            bounds=[(1 - bound, 1 + bound)] * len(prices),
            options={"ftol": 1e-14, "gtol": 1e-9},
        )
        return float(-found.fun * today)


def _grids(table: pd.DataFrame) -> tuple[np.ndarray, ...]:
    prices, costs, display, size = (
        table[name].to_numpy().reshape(-1, len(GOODS)) for name in ("price", "cost", "display", "size")
    )
    return prices, costs, display, size[:, 0]


SHOPS = {
    "plain": Shop(),
    "nested": Shop(category=-1.5, within=5.0, between=2.0, swings=0.1),
    "one_store": Shop(category=-2.0, within=3.0, between=3.0, stores=1, weeks=1000),
    "instrumented": Shop(swings=0.15, follows=0.3),
}
