"""Simulated shops whose true demand is known: nests of CES goods, in a category of constant elasticity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.optimize

from nds_jax.datasets.samples import lasting

GOODS = ("beans", "blend", "decaf", "pods")
MAKERS = ("Acme", "Acme", "Brio", "Cove")
COLUMNS: dict[str, Any] = {
    "good": "coffee", "price": "price", "quantity": "units", "unit": "store", "time": "week", "features": "display",
}  # fmt: skip
_PRICES, _MARGINS = np.array([8.0, 5.0, 6.0, 10.0]), np.array([0.36, 0.44, 0.4, 0.3])
_TASTES, _NEST = np.array([0.3, 0.35, 0.15, 0.2]), np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
_DISPLAY = 0.3  # in log taste


@dataclass(frozen=True)
class Shop:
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

    def units(self, prices: np.ndarray, display: np.ndarray, size: np.ndarray) -> np.ndarray:
        """(..., G) expected, in stores that take `size` (...) at the usual prices."""
        appeal = _TASTES * np.exp(_DISPLAY * display) * (prices / _PRICES) ** (1 - self.within)
        usual, nests = _NEST @ _TASTES, appeal @ _NEST.T
        weights = usual * (nests / usual) ** ((1 - self.between) / (1 - self.within))
        total = weights.sum(axis=-1, keepdims=True)
        shares = appeal * ((weights / total / nests) @ _NEST)
        return size[..., None] * total ** ((1 + self.category) / (1 - self.between)) * shares / prices

    def draw(self, seed: int) -> pd.DataFrame:
        """A line for each good in each store and week. `size` is part of the truth, and no input."""
        rng, shape = np.random.default_rng(seed), (self.weeks, self.stores, len(GOODS))
        swings = self.swings * lasting(rng, shape[:2])
        size = 2000 * np.exp(rng.normal(0, 0.3, self.stores) + swings)
        costs = _PRICES * (1 - _MARGINS) * np.exp(rng.normal(0, 0.1, shape))
        display = 1 * (rng.uniform(size=shape) < 0.15)
        moves = rng.normal(0, 0.06, shape) - 0.1 * display + self.follows * swings[..., None]
        prices = np.round(costs / (1 - _MARGINS) * np.exp(moves), 2)
        units = self.units(prices, display, size) * np.exp(rng.normal(-(self.noise**2) / 2, self.noise, shape))
        week, store, good = np.indices(shape)
        columns = {
            "store": store + 1, "week": week + 1, "coffee": np.array(GOODS)[good], "maker": np.array(MAKERS)[good],
            "price": prices, "cost": costs.round(2), "display": display, "units": units,
            "size": size[..., None] + 0 * good,
        }  # fmt: skip
        return pd.DataFrame({name: values.swapaxes(0, 1).ravel() for name, values in columns.items()})

    def elasticities(self, table: pd.DataFrame) -> np.ndarray:
        """(G, G) of total demand with spending free, each row weighted by its spending on the good."""
        prices, _, display, size = _grids(table)
        steps = np.exp(1e-5 * np.eye(len(GOODS)))
        up, down = (
            [np.sum(prices * self.units(prices * step**sign, display, size), axis=0) for step in steps]
            for sign in (1, -1)
        )
        return np.log(np.divide(up, down)).T / 2e-5

    def profit(self, table: pd.DataFrame, prices: np.ndarray) -> float:
        """Expected in the table's rows, at a price for each of its lines."""
        _, costs, display, size = _grids(table)
        prices = np.reshape(prices, costs.shape)
        return float(np.sum((prices - costs) * self.units(prices, display, size)))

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
