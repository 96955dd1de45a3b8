"""How the study's samples are drawn: prices, tastes and noise around a consumer.

A taste acts as a discount: a row with tastes t buys as the consumer would at prices p·exp(−t). That keeps any consumer
rational. Each row's noise has mean zero, so the truth is the mean demand.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import nds_jax as nds
from experiments.validity.consumers import Consumer


class Situations(NamedTuple):
    """N rows before any noise."""

    prices: np.ndarray  # (N, G)
    expenditure: np.ndarray  # (N,)
    tastes: np.ndarray  # (N, G)
    kind: np.ndarray  # (N,) a number that picks the row's consumer


class Draw(NamedTuple):
    data: nds.Panel
    situations: Situations


@dataclass(frozen=True, kw_only=True)
class SimulatedMarket:
    consumer: Consumer
    goods: int
    of_kind: Callable[[Array], Consumer] | None = None  # for units that differ in more than their tastes

    def share_fn(self, tastes: Array, kind: Array) -> Consumer:
        consumer = self.of_kind(kind) if self.of_kind else self.consumer
        return lambda prices, expenditure: consumer(prices * jnp.exp(-tastes), expenditure)

    @cached_property
    def mean_shares(self) -> Callable[[Situations], Any]:
        return jax.jit(jax.vmap(lambda row: self.share_fn(row.tastes, row.kind)(row.prices, row.expenditure)))

    def draw(self, seed: int) -> Draw:
        raise NotImplementedError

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

    def draw(self, seed: int) -> Draw:
        rng, shape = np.random.default_rng(seed), (self.households, self.goods)
        traits = rng.normal(size=(self.households, self.covariates))
        slopes = np.random.default_rng(0).normal(0, 0.1, (self.covariates, self.goods))
        # Households with more of the first trait are richer, and pay more for the first good.
        first = traits[:, :1].sum(axis=1)
        prices = np.exp(rng.normal(0, self.price_spread, shape) + 0.08 * np.outer(first, np.eye(self.goods)[0]))
        situations = Situations(
            prices, np.exp(rng.normal(0.15 * first, 0.35)), traits @ slopes, np.zeros(self.households)
        )
        expected = np.asarray(self.mean_shares(situations), float)
        shares = rng.multinomial(self.purchases, expected / expected.sum(axis=1, keepdims=True)) / self.purchases
        columns = {
            "prices": [f"p_{name}" for name in self.names],
            "revenues": self.names,
            "covariates": [f"trait{at}" for at in range(self.covariates)],
        }
        values = np.hstack([prices, shares * situations.expenditure[:, None], traits])
        table = pd.DataFrame(values, columns=[name for names in columns.values() for name in names])
        return Draw(nds.read(table, **columns), situations)  # type: ignore[arg-type]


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

    def draw(self, seed: int) -> Draw:
        rng, shape = np.random.default_rng(seed), (self.units, self.periods, self.goods)
        by_unit, by_period = (self.units, 1, self.goods), (1, self.periods, self.goods)
        tastes = rng.normal(0, self.unit_spread, by_unit) + np.zeros(shape)
        # A store that likes a good charges more for it.
        logs = 0.2 * tastes + rng.normal(0, 0.08, by_period) + rng.normal(0, 0.08, shape)
        promoted = (rng.random(by_period) < self.promotions / 2) | (rng.random(shape) < self.promotions / 2)
        logs += promoted * np.log1p(-rng.uniform(0.1, 0.3, shape))
        tastes += promoted * np.random.default_rng(0).uniform(0.1, 0.4, self.goods)
        times: Any = np.arange(self.periods)
        if self.calendar:
            times = pd.date_range("2015-01-01", periods=self.periods, freq=self.calendar)
            pattern = self._pattern((times - times[0]).days.to_numpy() / 365.25)
            logs, tastes = logs + 0.1 * pattern, tastes + 0.12 * pattern

        spending = np.exp(rng.normal(0, 0.3, by_unit[:2]) + rng.normal(0, 0.1, shape[:2])).ravel()
        kind = np.repeat(rng.random(self.units), self.periods)
        situations = Situations(np.exp(logs).reshape(-1, self.goods), spending, tastes.reshape(-1, self.goods), kind)
        shocked = (tastes + rng.normal(0, self.period_noise, by_period)).reshape(-1, self.goods)
        expected = np.asarray(self.mean_shares(situations._replace(tastes=shocked)), float)
        bought = rng.gamma(expected * self.goods / self.noise**2)  # as shares, a Dirichlet draw
        table = pd.MultiIndex.from_product([range(self.units), times, self.names], names=["unit", "time", "good"])
        lines = table.to_frame(index=False).assign(
            price=situations.prices.ravel(),
            revenue=(bought / bought.sum(axis=1, keepdims=True) * spending[:, None]).ravel(),
            promoted=promoted.ravel() * 1,
        )
        columns: dict[str, Any] = {name: name for name in ("good", "price", "revenue", "unit", "time")}
        return Draw(nds.read(lines, **columns, features="promoted" if self.promotions else None), situations)

    def _pattern(self, years: np.ndarray) -> np.ndarray:
        """Shape (periods, G): a yearly peak at another time for each good, and a drift."""
        peaks = np.exp(1.5 * np.cos(2 * np.pi * (years[:, None] - np.arange(self.goods) / self.goods)))
        drift = np.outer(years - years.mean(), np.linspace(-1, 1, self.goods)) / years.std()
        return (peaks - peaks.mean(axis=0)) / peaks.std(axis=0) + 0.7 * drift
