"""Chains of stores whose shoppers have lasting tastes, and perhaps a habit. Their truth has a closed form."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from experiments.common.monte_carlo import Design, autoregressive, normals
from nds_jax.data.panel import Panel, from_arrays
from nds_jax.datasets.consumers import CES, Stockpiling, purchase
from nds_jax.estimators.habit_test.results import fading, half_life

_BURN_IN = 60


@dataclass(frozen=True)
class Chain(Design):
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

    def simulate(self, key: Array) -> dict[str, Array]:
        shape = (self.periods + _BURN_IN, self.units, self.goods)
        shared = shape[0], 1, self.goods
        shapes = (2, *(shared if self.common_prices else shape)), (4, *shape), shared, (1, *shape[1:])
        (cost_shocks, deals), (own_tastes, markups, noise, budgets), common_tastes, levels = normals(key, *shapes)
        costs = 0.15 * autoregressive(cost_shocks, self.stickiness) + jnp.zeros(shape)
        if self.promotions:
            costs += np.log(0.7) * (ndtr(deals) < 0.2)
        tastes = self.tastes * autoregressive(own_tastes) + self.shared_tastes * autoregressive(common_tastes)
        prices = jnp.exp(costs + self.follows * (tastes + 0.05 * markups))
        expenditure = 100 * jnp.exp(0.1 * budgets[..., 0])

        consumer = Stockpiling(CES.with_shares([1.0] * self.goods, 1 - self.slope), self.strength, self.of_quantities)
        situations = prices, expenditure, jnp.exp(0.2 * levels + tastes + self.noise * noise)
        _, shares = jax.lax.scan(jax.vmap(partial(purchase, consumer, self.delta)), jnp.zeros(shape[1:]), situations)
        by_period = {"prices": prices, "shares": shares, "expenditure": expenditure, "costs": jnp.exp(costs)}
        return {name: part[_BURN_IN:].swapaxes(0, 1).reshape(-1, *part.shape[2:]) for name, part in by_period.items()}

    def observe(self, simulated: dict[str, np.ndarray]) -> Panel:
        purchases = (np.array(simulated[name]) for name in ("prices", "shares", "expenditure"))
        return from_arrays(*purchases, instruments=simulated["costs"] if self.follows else None, units=self.units)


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
