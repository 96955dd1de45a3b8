"""Surveys and chains of stores, for the study of elasticities and CV.

A taste acts as a discount: a row with tastes t buys as the consumer would at prices p·exp(−t). That keeps any consumer
rational. Each row's noise has mean zero, so the truth is the mean demand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import ndtr

import nds_jax as nds
from experiments.common.monte_carlo import Design, normals
from nds_jax.datasets.consumers import CES, Addilog, AlmostIdeal, Consumer, Mixture, NestedCES, SingleAggregator
from nds_jax.stats.moving_average import updated_average
from nds_jax.trees import entry


class Situations(NamedTuple):
    """N rows before any noise."""

    prices: Array  # (N, G)
    expenditure: Array  # (N,)
    tastes: Array  # (N, G)
    kind: Array  # (N,) a number that picks the row's consumer


class Purchases(NamedTuple):
    situations: Situations
    shares: Array  # (N, G)
    context: Array  # a survey's covariates (N, C), or where goods are promoted (N, G)
    costs: Array | None = None  # (N, G) instruments for the prices


@dataclass(frozen=True, kw_only=True)
class SimulatedMarket(Design):
    consumer: Consumer
    goods: int
    of_kind: Callable[[Array], Consumer] | None = None  # for units that differ in more than their tastes

    def share_fn(self, tastes: Array, kind: Array) -> Consumer:
        consumer = self.of_kind(kind) if self.of_kind else self.consumer
        return lambda prices, expenditure: consumer(prices * jnp.exp(-tastes), expenditure)

    def mean_shares(self, situations: Situations) -> Array:
        return jax.vmap(lambda row: self.share_fn(row.tastes, row.kind)(row.prices, row.expenditure))(situations)

    @property
    def names(self) -> list[str]:
        return [f"g{good:02}" for good in range(self.goods)]


@dataclass(frozen=True, kw_only=True)
class Survey(SimulatedMarket):
    """Households that each face their own prices, and spread a few purchases over the goods at random."""

    households: int
    purchases: int
    price_spread: float = 0.2
    covariates: int = 0
    villages: int = 0  # clusters, whose households share a part of their prices and of tastes that nobody records
    follows: float = 0.0  # how far prices follow such tastes of a household's own; costs are then instruments

    def simulate(self, key: Array) -> Purchases:
        size = self.households
        shapes = (size, self.covariates), (size, self.goods), (size,), (size, self.purchases)
        traits, price_shocks, budget_shocks, picks = normals(key, *shapes)
        slopes = np.random.default_rng(0).normal(0, 0.1, (self.covariates, self.goods))  # the same in every sample
        # Households with more of the first trait are richer, and pay more for the first good.
        first = traits[:, :1].sum(axis=1)
        prices = jnp.exp(self.price_spread * price_shocks + 0.08 * jnp.outer(first, np.eye(self.goods)[0]))
        situations = Situations(prices, jnp.exp(0.15 * first + 0.35 * budget_shocks), traits @ slopes, 0 * first)
        costs, unseen = None, jnp.zeros_like(prices)
        if self.villages:
            (shared,) = normals(jax.random.fold_in(key, 1), (2, self.villages, self.goods))
            of_prices, of_tastes = shared[:, np.arange(size) % self.villages]
            situations, unseen = situations._replace(prices=prices * jnp.exp(0.1 * of_prices)), 0.04 * of_tastes
        if self.follows:
            costs, unseen = prices, 0.08 * normals(jax.random.fold_in(key, 2), prices.shape)[0]
            situations = situations._replace(prices=prices * jnp.exp(self.follows * unseen))
        expected = self.mean_shares(situations._replace(tastes=situations.tastes + unseen))
        chosen = jnp.sum(ndtr(picks)[..., None] > jnp.cumsum(expected, axis=1)[:, None, :-1], axis=2)
        shares = jax.nn.one_hot(chosen, self.goods, dtype=prices.dtype).mean(axis=1)
        return Purchases(situations, shares, traits, costs)

    def observe(self, simulated: Purchases) -> nds.Panel:
        situations, shares, traits, costs = simulated
        columns: dict[str, Any] = {
            "prices": [f"p_{name}" for name in self.names],
            "revenues": self.names,
            "covariates": [f"trait{at}" for at in range(self.covariates)],
        }
        values = [situations.prices, shares * situations.expenditure[:, None], traits]
        if costs is not None:
            columns["instruments"] = [f"cost_{name}" for name in self.names]
            values.append(costs)
        table = pd.DataFrame(np.hstack(values), columns=[name for names in columns.values() for name in names])
        if self.villages:
            table["village"], columns["cluster"] = np.arange(len(table)) % self.villages, "village"
        return nds.read(table, **columns)


@dataclass(frozen=True, kw_only=True)
class Stores(SimulatedMarket):
    """Units followed over time. Half of the variance of prices, and half of the promotions, are chain-wide."""

    units: int
    periods: int
    noise: float = 0.2  # of the log share of a good of average size
    period_noise: float = 0.0  # of tastes that all units share in a period
    unit_spread: float = 0.15  # of tastes
    promotions: float = 0.0  # how often a good is on display, with a price cut of 10–30%
    calendar: str | None = None  # "MS" or "W" for dates, with a season and a trend that move prices and tastes together
    habit: float = 0.0  # what a moving average of log shares, with a decay of 0.6, adds to tastes

    @property
    def _times(self) -> Any:
        if self.calendar:
            return pd.date_range("2015-01-01", periods=self.periods, freq=self.calendar)
        return np.arange(self.periods)

    def _pattern(self) -> np.ndarray:
        """Shape (1, periods, G): a yearly peak at another time for each good, and a drift."""
        years = (self._times - self._times[0]).days.to_numpy() / 365.25
        peaks = np.exp(1.5 * np.cos(2 * np.pi * (years[:, None] - np.arange(self.goods) / self.goods)))
        drift = np.outer(years - years.mean(), np.linspace(-1, 1, self.goods)) / years.std()
        return ((peaks - peaks.mean(axis=0)) / peaks.std(axis=0) + 0.7 * drift)[None]

    def simulate(self, key: Array) -> Purchases:
        shape, (key, noise_key) = (self.units, self.periods, self.goods), jax.random.split(key)
        of_units, chain_wide, local = normals(key, (self.units, 1, self.goods + 2), (3, 1, *shape[1:]), (4, *shape))
        tastes = self.unit_spread * of_units[..., 2:] + jnp.zeros(shape)
        # A store that likes a good charges more for it.
        logs = 0.2 * tastes + 0.08 * (chain_wide[0] + local[0])
        promoted = ndtr(jnp.minimum(chain_wide[1], local[1])) < self.promotions / 2
        logs += promoted * jnp.log1p(-0.1 - 0.2 * ndtr(local[2]))
        tastes += promoted * np.random.default_rng(0).uniform(0.1, 0.4, (1, 1, self.goods))  # the same in every sample
        if self.calendar:
            logs, tastes = logs + 0.1 * self._pattern(), tastes + 0.12 * self._pattern()
        spending = jnp.exp(0.3 * of_units[..., 0] + 0.1 * local[3, ..., 0]).ravel()
        kind = jnp.repeat(ndtr(of_units[:, 0, 1]), self.periods)

        def by_row(values: Array) -> Array:
            return values.reshape(-1, self.goods)

        situations = Situations(by_row(jnp.exp(logs)), spending, by_row(tastes), kind)
        shocked = situations._replace(tastes=by_row(tastes + self.period_noise * chain_wide[2]))
        if not self.habit:
            return Purchases(situations, self._bought(noise_key, shocked), by_row(promoted))
        shares, acquired = self._bought_in_turn(noise_key, shocked)
        return Purchases(situations._replace(tastes=situations.tastes + acquired), shares, by_row(promoted))

    def _bought(self, key: Array, situations: Situations) -> Array:
        """Shares from a Dirichlet draw."""
        bought = jax.random.gamma(key, self.mean_shares(situations) * self.goods / self.noise**2)
        return bought / bought.sum(axis=1, keepdims=True)

    def _bought_in_turn(self, key: Array, situations: Situations) -> tuple[Array, Array]:
        """Shares, and the tastes that habit has added."""

        def period(stock: Array, now: tuple[Array, Situations]) -> tuple[Array, tuple[Array, Array]]:
            key, rows = now
            shares = self._bought(key, rows._replace(tastes=rows.tastes + self.habit * stock))
            remembered = jnp.log(self.goods * jnp.maximum(shares, 0.01))  # or a good once left out would be so for ever
            return updated_average(stock, remembered, 0.6), (shares, self.habit * stock)

        positions = np.arange(self.units * self.periods).reshape(self.units, -1).T
        periods = jax.random.split(key, self.periods), entry(situations, positions)
        shares, acquired = jax.lax.scan(period, jnp.zeros((self.units, self.goods)), periods)[1]
        return shares.swapaxes(0, 1).reshape(-1, self.goods), acquired.swapaxes(0, 1).reshape(-1, self.goods)

    def observe(self, simulated: Purchases) -> nds.Panel:
        situations, shares, promoted, _ = simulated
        index = pd.MultiIndex.from_product([range(self.units), self._times, self.names], names=["unit", "time", "good"])
        table = index.to_frame(index=False).assign(
            price=situations.prices.ravel(),
            revenue=(shares * situations.expenditure[:, None]).ravel(),
            promoted=promoted.ravel() * 1,
        )
        columns: dict[str, Any] = {name: name for name in ("good", "price", "revenue", "unit", "time")}
        return nds.read(table, **columns, features="promoted" if self.promotions else None)


_THREE, _FOUR, _FIVE = (0.45, 0.2, 0.35), (0.35, 0.15, 0.3, 0.2), (0.3, 0.1, 0.25, 0.15, 0.2)
_TEN = (0.2, 0.05, 0.1, 0.15, 0.05, 0.1, 0.08, 0.12, 0.07, 0.08)
_GAMMA = ((0.08, -0.02, -0.06), (-0.02, -0.06, 0.08), (-0.06, 0.08, -0.02))

# The estimator's defaults were set on `TUNING`, and on none of `HELD_OUT`.
TUNING: dict[str, SimulatedMarket] = {
    "survey_ces": Survey(consumer=CES.with_shares(_THREE, 2.8), goods=3, households=300, purchases=12),
    "survey_aids": Survey(
        consumer=AlmostIdeal((0.4, 0.3, 0.3), (-0.08, 0.02, 0.06), _GAMMA, reference=1.0),
        goods=3,
        households=300,
        purchases=20,
        covariates=1,
    ),
    "promotions": Stores(
        consumer=CES.with_shares(_TEN, 2.5), goods=10, units=40, periods=80, promotions=0.15, period_noise=0.03
    ),
    "unlike_goods": Stores(
        consumer=NestedCES(_FIVE, (0, 0, 1, 1, 1), within=(0.3, 4.5), across=0.6),
        goods=5,
        units=25,
        periods=80,
        promotions=0.15,
        period_noise=0.02,
    ),
    "close_substitutes": Stores(
        consumer=NestedCES(_FOUR, (0, 0, 1, 1), within=(7.0, 1.5), across=1.3), goods=4, units=12, periods=40
    ),
    "mixed_households": Stores(
        consumer=CES.with_shares(_THREE, 2.25),
        of_kind=lambda kind: CES.with_shares(_THREE, 0.5 + 3.5 * kind),
        goods=3,
        units=60,
        periods=12,
        noise=0.45,
        unit_spread=0.5,
    ),
    "seasons": Stores(consumer=CES.with_shares(_THREE, 1.6), goods=3, units=10, periods=48, calendar="MS"),
}

HELD_OUT: dict[str, SimulatedMarket] = {
    "survey_complements": Survey(
        consumer=NestedCES(_FOUR, (0, 0, 1, 1), within=(0.2, 3.0), across=2.0),
        goods=4,
        households=400,
        purchases=15,
        covariates=2,
    ),
    "survey_addilog": Survey(
        consumer=Addilog(_THREE, (-0.5, 1.5, 0.6), reference=1.0), goods=3, households=200, purchases=25
    ),
    "single_aggregator": Stores(
        consumer=SingleAggregator(_FIVE, (1.2, 5.0, 2.0, 3.5, 1.5)),
        goods=5,
        units=20,
        periods=110,
        promotions=0.2,
        period_noise=0.02,
        calendar="W",
    ),
    "mixed_shoppers": Stores(
        consumer=Mixture(
            (
                CES.with_shares((0.1, 0.1, 0.4, 0.4), 6.0),
                CES.with_shares((0.6, 0.2, 0.1, 0.1), 0.7),
                CES.with_shares(_FOUR, 2.0),
            )
        ),
        goods=4,
        units=15,
        periods=40,
        promotions=0.1,
        period_noise=0.03,
    ),
    "survey_unlike": Survey(
        consumer=SingleAggregator(_FOUR, (1.3, 3.5, 2.2, 1.6)), goods=4, households=250, purchases=30, covariates=1
    ),
    "small_chain": Stores(
        consumer=Addilog(_FOUR, (0.3, 2.5, 1.2, -0.4), reference=1.0),
        goods=4,
        units=10,
        periods=30,
        promotions=0.15,
        noise=0.3,
    ),
    "habit": Stores(
        consumer=SingleAggregator(_THREE, (1.5, 2.8, 2.0)), goods=3, units=15, periods=40, noise=0.12, habit=0.4
    ),
    "instruments": Survey(
        consumer=SingleAggregator(_THREE, (1.6, 3.2, 2.2)), goods=3, households=500, purchases=30, follows=1.5
    ),
    "eight_clusters": Survey(
        consumer=NestedCES(_FOUR, (0, 0, 1, 1), within=(3.0, 1.5), across=1.2),
        goods=4,
        households=400,
        purchases=25,
        villages=8,
    ),
}

DESIGNS = TUNING | HELD_OUT
