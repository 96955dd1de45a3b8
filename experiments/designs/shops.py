"""Simulated shops whose true demand is known."""

from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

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
from experiments.designs.shop_demands import Demand, Linear, LogLog, MixedLogit, NestedLogit, NestsInCategory

GOODS = ("beans", "blend", "decaf", "pods")
MAKERS = ("Acme", "Acme", "Brio", "Cove")
COLUMNS: dict[str, Any] = {
    "good": "coffee", "price": "price", "quantity": "units", "unit": "store", "time": "week", "features": "display",
}  # fmt: skip


class Shelf(NamedTuple):
    """Each part has an entry for each good."""

    goods: tuple[str, ...]
    makers: tuple[str, ...]
    prices: tuple[float, ...]  # the usual ones
    margins: tuple[float, ...]


_COFFEES = Shelf(GOODS, MAKERS, (8.0, 5.0, 6.0, 10.0), (0.36, 0.44, 0.4, 0.3))
_CES = NestsInCategory()


@dataclass(frozen=True)
class Shop(Design):
    demand: Demand = _CES
    shelf: Shelf = _COFFEES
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
        usual = np.array(self.shelf.prices)

        @partial(jnp.vectorize, signature="(g),(g),()->(g)")
        def of_store(prices: Array, display: Array, size: Array) -> Array:
            return size * self.demand(prices / usual, display) / usual

        return of_store(prices, display, size)

    def offers(self, shocks: Array, swings: Array) -> tuple[Any, Any, Any]:
        """Prices, costs and displays (weeks, stores, G), from three standard normal `shocks` of that shape."""
        cost_shocks, deals, markups = shocks
        usual, display = np.array(self.shelf.prices)[None, None] * jnp.exp(0.1 * cost_shocks), 1 * (ndtr(deals) < 0.15)
        prices = usual * jnp.exp(0.06 * markups - 0.1 * display + self.follows * swings[..., None])
        return jnp.round(prices, 2), jnp.round(usual * (1 - np.array(self.shelf.margins)[None, None]), 2), display

    def simulate(self, key: Array) -> dict[str, Array]:
        """Each part has the shape (weeks, stores, G). `size` is part of the truth, and no input."""
        shape = self.weeks, self.stores, len(self.shelf.goods)
        sizes, demand, shocks = normals(key, (1, self.stores), shape[:2], (4, *shape))
        swings = self.swings * autoregressive(demand)
        size, (prices, costs, display) = 2000 * jnp.exp(0.3 * sizes + swings), self.offers(shocks[:3], swings)
        return {
            "price": prices,
            "cost": costs,
            "display": display,
            "units": self.units(prices, display, size) * jnp.exp(self.noise * shocks[3] - self.noise**2 / 2),
            "size": jnp.broadcast_to(size[..., None], shape),
        }

    def table(self, simulated: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for each good in each store and week."""
        week, store, good = np.indices(simulated["price"].shape)
        goods, makers = np.array(self.shelf[:2])
        keys = {"store": store + 1, "week": week + 1, "coffee": goods[good], "maker": makers[good]}
        return pd.DataFrame({name: values.swapaxes(0, 1).ravel() for name, values in (keys | simulated).items()})

    def observe(self, simulated: dict[str, np.ndarray]) -> nds.Panel:
        return nds.read(self.table(simulated), **self.columns)

    def elasticities(self, table: pd.DataFrame) -> np.ndarray:
        """(G, G) of total demand with spending free, each row weighted by its spending on the good."""
        prices, _, display, size = self.grids(table)

        def log_volumes(moves: Array) -> Array:
            return jnp.log(jnp.sum(prices * self.units(prices * jnp.exp(moves)[None], display, size), axis=0))

        return np.asarray(jax.jit(jax.jacfwd(log_volumes))(np.zeros(prices.shape[1])))

    def profit(self, table: pd.DataFrame, prices: np.ndarray) -> float:
        """Expected in the table's rows, at a price for each of them."""
        _, costs, display, size = self.grids(table)
        prices = np.reshape(prices, costs.shape)
        return float(np.sum((prices - costs) * np.asarray(self.units(prices, display, size))))

    def best_prices(self, table: pd.DataFrame, bound: float = 0.1) -> np.ndarray:
        """One for each of the table's rows."""
        prices = table["price"].to_numpy()
        today = self.profit(table, prices)
        found = scipy.optimize.minimize(
            lambda factors: -self.profit(table, prices * factors) / today,
            np.ones(len(prices)),
            bounds=[(1 - bound, 1 + bound)] * len(prices),
            options={"ftol": 1e-14, "gtol": 1e-9, "maxfun": 10**6},
        )
        return prices * found.x

    def grids(self, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """Prices, costs and displays (N, G), and sizes (N,)."""
        names, goods = ("price", "cost", "display", "size"), len(self.shelf.goods)
        prices, costs, display, size = (table[name].to_numpy().reshape(-1, goods) for name in names)
        return prices, costs, display, size[:, 0]


@cache
def _pretzels(folder: Path) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """Prices and displays (weeks, stores, G), and a line for each good. A gap has the last price seen."""
    table = pd.read_csv(folder / "pretzels.csv.gz").query("price > 0")
    wide = table.pivot_table(["price", "display"], "week", ["store", "product"], dropna=False)
    prices = wide["price"].ffill().bfill().T.groupby("product").transform(lambda each: each.fillna(each.mean())).T
    shape = len(wide), table["store"].nunique(), -1
    goods = table.eval("revenue = price * units").groupby("product")
    lines = goods.agg(maker=("manufacturer", "first"), price=("price", "median"), revenue=("revenue", "sum"))
    return prices.to_numpy().reshape(shape), wide["display"].fillna(0).to_numpy().reshape(shape), lines


@dataclass(frozen=True)
class Pretzels(Shop):
    """dunnhumby's real prices and displays, with simulated units. Each maker's goods have one elasticity."""

    folder: Path = Path()

    @classmethod
    def read(cls, folder: Path) -> "Pretzels":
        prices, _, lines = _pretzels(folder)
        own = np.resize([-2.5, -0.5, -2.2, -0.4, -2.0], len(lines))[pd.factorize(lines["maker"], sort=True)[0]]
        demand = LogLog(tuple(own), cross=0.02, tastes=tuple(lines["revenue"] / lines["revenue"].sum()))
        shelf = Shelf(tuple(lines.index), tuple(lines["maker"]), tuple(lines["price"]), (0.55,) * len(lines))
        return cls(demand, shelf, noise=0.25, swings=0.1, weeks=len(prices), stores=prices.shape[1], folder=folder)

    def offers(self, shocks: Array, swings: Array) -> tuple[Any, Any, Any]:
        prices, display, _ = _pretzels(self.folder)
        return (
            prices,
            np.broadcast_to(np.multiply(self.shelf.prices, 1 - np.array(self.shelf.margins)), prices.shape),
            display,
        )


# Nothing in the estimator may be set by what it does in `HELD_OUT`.
TUNING = {
    "plain": Shop(),
    "nested": Shop(NestsInCategory(-1.5, within=5.0, between=2.0), swings=0.1),
    "one_store": Shop(NestsInCategory(-2.0, within=3.0, between=3.0), stores=1, weeks=1000),
    "instrumented": Shop(swings=0.15, follows=0.3),
    "log_log": Shop(LogLog((-0.5, -1.2, -2.0, -3.0), cross=0.1), swings=0.1),
    "nested_logit": Shop(NestedLogit((2.4, 1.5, 1.8, 3.0), correlation=0.5), swings=0.1),
}
HELD_OUT = {
    "linear": Shop(Linear((-2.6, -0.9, -3.0, -1.6), cross=0.15), swings=0.1),
    "mixed_logit": Shop(MixedLogit((3.6, 2.25, 2.7, 4.5), spread=0.5, liking=1.5), swings=0.1),
}
SHOPS = TUNING | HELD_OUT
