"""Chains of stores whose shoppers have lasting tastes, and perhaps a habit. Their truth has a closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from nds_jax.data.panel import Panel, from_arrays
from nds_jax.datasets.samples import lasting
from nds_jax.estimators.habit_test.results import fading, half_life

_BURN_IN = 60


@dataclass(frozen=True)
class Chain:
    """A good's log spending is slope × log price + strength × stock + taste + noise."""

    strength: float = 0.0
    delta: float = 0.6
    slope: float = -1.0
    of_quantities: bool = False  # whether the stock holds log quantities, as against log shares
    tastes: float = 0.08  # the standard deviation of each store's, of which 90% is left in the next period
    shared_tastes: float = 0.0  # and of the whole chain's
    noise: float = 0.05
    stickiness: float = 0.0  # the autocorrelation of costs, whose logs have a standard deviation of 0.15
    common_prices: bool = False
    promotions: bool = False  # a fifth of the prices are cut by 30%
    follows: float = 0.0  # how far prices follow tastes; if they do, the costs are given as instruments
    goods: int = 3
    units: int = 10
    periods: int = 120

    @property
    def verdict(self) -> str:
        if self.strength:
            return "habit" if self.strength > 0 else "stockpiling"
        return "persistence" if self.tastes else "none"

    @property
    def half_life(self) -> float:
        return float(half_life(fading(self.strength, self.delta)))

    def own_elasticities(self, data: Panel, *, long_run: bool) -> np.ndarray:
        """Of total demand in a sample, shape (G,)."""
        spending = data.shares * data.expenditure[:, None]
        others = 1 - np.sum(spending * data.shares, axis=0) / spending.sum(axis=0)
        strength = self.strength * long_run
        return (self.slope - strength * self.of_quantities) / (1 - strength) * others - 1

    def draw(self, seed: int) -> Panel:
        rng, shape = np.random.default_rng(seed), (self.periods + _BURN_IN, self.units, self.goods)
        shared = shape[0], 1, self.goods
        of_prices = shared if self.common_prices else shape
        costs = 0.15 * lasting(rng, of_prices, self.stickiness) + np.zeros(shape)
        costs += self.promotions * np.log(0.7) * (rng.uniform(size=of_prices) < 0.2)
        tastes = self.tastes * lasting(rng, shape) + self.shared_tastes * lasting(rng, shared)
        log_prices = costs + self.follows * (tastes + rng.normal(0, 0.05, shape))
        scores = rng.normal(0, 0.2, shape[1:]) + self.slope * log_prices + tastes + rng.normal(0, self.noise, shape)

        shares, stock = np.empty(shape), np.zeros(shape[1:])
        for period in range(shape[0]):
            shares[period] = softmax(scores[period] + self.strength * stock, axis=1)
            signal = np.log(shares[period]) - self.of_quantities * log_prices[period]
            stock = self.delta * stock + (1 - self.delta) * signal

        def as_rows(values: np.ndarray) -> np.ndarray:
            return values[_BURN_IN:].swapaxes(0, 1).reshape(-1, self.goods)

        expenditure = 100 * np.exp(rng.normal(0, 0.1, self.units * self.periods))
        instruments = np.exp(as_rows(costs)) if self.follows else None
        prices = np.exp(as_rows(log_prices))
        return from_arrays(prices, as_rows(shares), expenditure, instruments=instruments, units=self.units)


CHAINS = {
    "no_memory": Chain(tastes=0.0),
    "tastes": Chain(),
    "tastes_sticky": Chain(stickiness=0.9),
    "tastes_common": Chain(common_prices=True),
    "tastes_all_shared": Chain(stickiness=0.9, common_prices=True, shared_tastes=0.08),
    "tastes_instrumented": Chain(follows=1.0),
    "habit": Chain(0.5),
    "habit_sticky": Chain(0.5, stickiness=0.9),
    "habit_common": Chain(0.5, common_prices=True),
    "habit_instrumented": Chain(0.5, follows=1.0),
    "stockpiling": Chain(-0.4),
    "stockpiling_sticky": Chain(-0.4, stickiness=0.9),
    # These played no part in setting the test.
    "promotions_tastes": Chain(slope=-2.0, stickiness=0.8, promotions=True, goods=6, units=20, periods=80, noise=0.15),
    "promotions_dip": Chain(
        -0.2, 0.3, -2.0, stickiness=0.8, promotions=True, goods=6, units=20, periods=80, noise=0.15
    ),
    "inelastic_habit": Chain(0.4, 0.75, 0.5, of_quantities=True, stickiness=0.6, goods=4, units=30, periods=60),
}
