"""What a pricing analyst would fit in our place: a model of each good's log units, with no theory in it."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from nds_jax.stats.groups import group_means
from nds_jax.stats.least_squares import least_squares

_STEP = 0.05  # in a log price. Trees have no slope, so an elasticity is taken over a distance.
_FACTORS, _PASSES = np.linspace(0.9, 1.1, 41), 3


class Sales(NamedTuple):
    """N rows of G goods."""

    prices: np.ndarray
    display: np.ndarray
    store: np.ndarray  # (N,) from 0
    units: np.ndarray
    instruments: np.ndarray | None = None


Units = Callable[[Sales], np.ndarray]
"""The units (N, G) that a fitted model expects. It does not look at those sold."""


def _inputs(rows: Sales) -> np.ndarray:
    return np.hstack([np.log(rows.prices), rows.display])


def log_log(sales: Sales) -> Units:
    """Pooled over stores, on all log prices and displays and a dummy for each store; with instruments, by 2SLS."""

    def regressors(rows: Sales) -> np.ndarray:
        return np.hstack([_inputs(rows), np.eye(sales.store.max() + 1)[rows.store]])

    known = None if sales.instruments is None else regressors(sales._replace(prices=sales.instruments))
    slopes = least_squares(np.log(sales.units), regressors(sales), instruments=known).coefficients
    return lambda rows: np.exp(regressors(rows) @ slopes)


def boosting(sales: Sales) -> Units:
    """Trees for each good's log units less its store's mean. They may not rise with its own price."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    means, inputs = group_means(np.log(sales.units), np.ones(len(sales.store)), sales.store), _inputs(sales)
    options = {"learning_rate": 0.05, "max_iter": 400, "max_depth": 3, "early_stopping": True, "random_state": 0}
    trees = [
        HistGradientBoostingRegressor(**options, monotonic_cst=-1 * (np.arange(inputs.shape[1]) == good)).fit(
            inputs, left
        )
        for good, left in enumerate((np.log(sales.units) - means[sales.store]).T)
    ]
    return lambda rows: np.exp(means[rows.store] + np.column_stack([each.predict(_inputs(rows)) for each in trees]))


def installed() -> dict[str, Callable[[Sales], Units]]:
    return {"log-log": log_log} | ({"boosting": boosting} if find_spec("sklearn") else {})


def elasticities(units: Units, rows: Sales) -> np.ndarray:
    """(G, G) of total demand, each row weighted by its spending on the good."""

    def log_volumes(moves: np.ndarray) -> np.ndarray:
        return np.log(np.sum(rows.prices * units(rows._replace(prices=rows.prices * np.exp(moves))), axis=0))

    steps = _STEP * np.eye(rows.prices.shape[1])
    return np.column_stack([log_volumes(step) - log_volumes(-step) for step in steps]) / (2 * _STEP)


def best_prices(units: Units, rows: Sales, costs: np.ndarray) -> np.ndarray:
    """(N, G) within 10% of the rows' own, by a search over a grid, one good at a time."""
    prices, (size, goods) = rows.prices.copy(), rows.prices.shape
    row = np.tile(np.arange(size), len(_FACTORS))
    for good in np.tile(np.arange(goods), _PASSES):
        tried = prices[row]
        tried[:, good] = np.outer(_FACTORS, rows.prices[:, good]).ravel()
        sold = units(Sales(tried, rows.display[row], rows.store[row], rows.units[row]))
        profit = np.sum((tried - costs[row]) * sold, axis=1).reshape(-1, size)
        prices[:, good] = _FACTORS[profit.argmax(axis=0)] * rows.prices[:, good]
    return prices
