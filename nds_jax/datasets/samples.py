"""Samples from the simulated consumers, in the paper's design."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from nds_jax.data.panel import Panel, from_arrays
from nds_jax.datasets import consumers
from nds_jax.errors import InputError, check_limit, option, unknown

CONSUMERS: dict[str, Callable[..., Any]] = {
    "ces": consumers.CES(),
    "quasilinear": consumers.Quasilinear(),
    "leontief": consumers.Leontief(),
    "stone_geary": consumers.StoneGeary(),
    "endogenous_ces": consumers.CES(),
    "habit": consumers.Habit(),
    "addilog": consumers.Addilog(),
    "complements": consumers.NestedCES((0.39, 0.26, 0.35), nest=(0, 0, 1), within=(0.2, 0.2), across=2.5),
    "almost_ideal": consumers.AlmostIdeal(),
    "translog": consumers.AlmostIdeal(beta=(0.0, 0.0, 0.0)),
    "persistent_tastes": consumers.CES(),
    "stockpiling": consumers.Stockpiling(),
}
PERSISTENCE = 0.9  # the part of a lasting taste shock that is left in the next period
_PERSISTENT_TASTES = 0.2
GOODS = ("food", "fuel", "other")
SHOCK = np.array([1.0, 1.2, 1.0])  # the paper's counterfactual: fuel costs 20% more


@dataclass(frozen=True, eq=False)
class Sample:
    """A simulated panel and the truth behind it."""

    data: Panel  # as observed; only `endogenous_ces` shows its instruments
    shocked: Panel  # the same budgets with fuel 20% dearer: true shares, with no noise and no taste shock
    costs: np.ndarray  # (N, G) the cost shifters, which are valid instruments for every consumer
    consumer: Callable[..., Any]
    stocks: np.ndarray | None  # (N, G) the consumer's stock, if it has one, in each row of `data`

    def share_fn(self, row: int | None = None) -> Callable[[Any, Any], Any]:
        """The true share function, with the habit stock of one row or, by default, its mean."""
        if self.stocks is None:
            return self.consumer
        return partial(self.consumer, stock=self.stocks.mean(axis=0) if row is None else self.stocks[row])


def _buy(
    consumer: Callable[..., Any], prices: np.ndarray, budgets: np.ndarray, noise: np.ndarray, periods: int, delta: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's shares, and the habit stock if there is one. The stock follows what was bought, noise included."""
    if not hasattr(consumer, "signal"):
        spent = noise * np.array([consumer(price, budget) for price, budget in zip(prices, budgets, strict=True)])
        return spent / spent.sum(axis=1, keepdims=True), None
    start = consumer.signal(np.full(len(GOODS), prices.mean()), budgets.mean(), np.full(len(GOODS), 1 / len(GOODS)))
    shares, stocks, stock = np.empty_like(prices), np.empty_like(prices), start
    for row, situation in enumerate(zip(prices, budgets, noise, strict=True)):
        stocks[row] = stock = start if row % periods == 0 else stock
        stock, shares[row] = consumers.purchase(consumer, delta, stock, situation)
    return shares, stocks


def _lasting(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Standard normal draws that follow an AR(1) along the first axis."""
    draws = rng.normal(size=shape)
    for period in range(1, len(draws)):
        draws[period] = PERSISTENCE * draws[period - 1] + np.sqrt(1 - PERSISTENCE**2) * draws[period]
    return draws


def sample(
    dgp: str,
    *,
    rows: int = 800,
    seed: int = 0,
    noise: float = 0.0,
    true_delta: float | Sequence[float] = 0.7,
    units: int = 1,
    period_noise: float = 0.0,
    lasting_tastes: float | None = None,
) -> Sample:
    """A simulated consumer's purchases. Costs are U(1, 5), prices lie around them, and expenditure is U(1200, 2000).

    Args:
        dgp: The consumer: "ces", "quasilinear", "leontief", "stone_geary", "endogenous_ces", "habit", "addilog",
            "complements", "almost_ideal", "translog", "persistent_tastes" or "stockpiling".
        rows: N, over all units.
        seed: Of the draws.
        noise: Each share is multiplied by a log-normal draw of this size.
        true_delta: The decay of the stock, for "habit" and "stockpiling"; or one for each of the three goods.
        units: Several act as a chain: they face the same costs in each period.
        period_noise: Like `noise`, but all units share the draw in a period.
        lasting_tastes: Like `noise`, but 90% of a unit's draw is left in its next period. By default 0, and 0.2 for
            "persistent_tastes", which is otherwise "ces".

    Returns:
        A `Sample`. Its `.data` is a panel of three goods, and `.share_fn()` is the true share function.

    Examples:
        >>> nds.sample("habit", rows=100, noise=0.05).data
        Panel(100 rows, 3 goods, 1 units)
    """
    if dgp not in CONSUMERS:
        raise unknown("consumer", dgp, CONSUMERS)
    delta = np.asarray(true_delta)
    if delta.shape not in ((), (len(GOODS),)) or not np.all((delta >= 0) & (delta < 1)):
        need = "at least 0 and below 1: one, or one for each of the three goods"
        raise InputError(f"{option('true_delta')} is {true_delta}. A habit decay must be {need}.")
    if lasting_tastes is None:
        lasting_tastes = _PERSISTENT_TASTES if dgp == "persistent_tastes" else 0
    for name, size in (("noise", noise), ("period_noise", period_noise), ("lasting_tastes", lasting_tastes)):
        if not 0 <= size < np.inf:
            raise InputError(f"{option(name)} is {size}. It must be 0 or more.")
    if rows < 1 or units < 1 or rows % units:
        raise InputError(f"{option('rows')} is {rows}. It must be a positive multiple of the number of units, {units}.")
    check_limit("rows", rows)

    rng, consumer, periods = np.random.default_rng(seed), CONSUMERS[dgp], rows // units
    shape, endogenous = (rows, len(GOODS)), dgp == "endogenous_ces"
    costs = np.tile(rng.uniform(1, 5, (periods, len(GOODS))), (units, 1))
    supply, budgets = rng.normal(0, 0.1, shape), rng.uniform(1200, 2000, rows)
    taste = rng.normal(0, 0.5, shape) * endogenous
    prices = np.maximum(costs + supply + taste, 0.1)
    log_noise = noise * rng.normal(size=shape)
    log_noise += period_noise * np.tile(rng.normal(size=(periods, len(GOODS))), (units, 1))
    log_noise += lasting_tastes * _lasting(rng, (periods, units, len(GOODS))).swapaxes(0, 1).reshape(shape)
    if isinstance(consumer, consumers.CES):
        log_noise += taste / (1 - consumer.rho)  # αᵢ·exp(ξᵢ) multiplies spending on i by exp(σξᵢ)

    shares, stocks = _buy(consumer, prices, budgets, np.exp(log_noise), periods, delta)
    after, _ = _buy(consumer, prices * SHOCK, budgets, np.ones(shape), periods, delta)
    data = from_arrays(prices, shares, budgets, goods=GOODS, instruments=costs if endogenous else None, units=units)
    return Sample(data, dataclasses.replace(data, prices=prices * SHOCK, shares=after), costs, consumer, stocks)
