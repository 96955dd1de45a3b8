"""Household surveys in villages, with unit values, infrequent purchase, strata and unequal weights.

The consumers are quadratic almost ideal, with tastes that differ by village and household, so no model here has their
form. Quality rises with the budget, the kilos are misreported, and prices are higher in towns and in rich villages.
"""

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

_FOODS = ("meat", "grain", "dairy", "greens")
_SHARES = np.array([0.10, 0.09, 0.05, 0.04])  # at the usual budget
_OWN = np.array([-0.55, -0.5, -0.9, -1.2])  # about the elasticities there
_ENGEL = np.array([-0.2, -0.3, 0.1, -0.25])  # the slope of each share in the log budget, over the share
_QUALITY = np.array([0.15, 0.08, 0.1, 0.12])
_BOUGHT = np.array([0.7, 0.95, 0.8, 0.75])  # the chance of a purchase while the diary is kept
_LEVELS = np.array([9.0, 2.0, 4.0, 3.0])
_REGIONS = 6
RATE = 0.2  # of the tax on the first good


class Population(NamedTuple):
    """N households."""

    village: Any
    region: Any
    weight: Any
    size: Any
    budget: Any
    prices: Any  # (N, G) relative to the usual ones
    tastes: Any  # (N, G)


@dataclass(frozen=True)
class VillageSurvey(Design):
    villages: int = 300
    households: int = 8  # in each
    goods: int = 4
    kilo_error: float = 0.25
    response: float = 1.0  # of a unit value to the price
    substitution: float = 0.0  # about the elasticity of the third good to the price of the first

    @property
    def names(self) -> list[str]:
        return [_FOODS[good % 4] + str(good // 4 or "") for good in range(self.goods)]

    def _each(self, values: np.ndarray) -> np.ndarray:
        return np.resize(values, self.goods)

    def shares(self, prices: Array, budget: Array, size: Array, tastes: Array) -> Array:
        """Of one household, with all else last among the `prices` and the shares."""
        usual, logs = self._each(_SHARES) * min(1, 5 / self.goods), jnp.log(prices[:-1] / prices[-1])
        alpha = usual * tastes * (size / 4) ** 0.25
        beta = alpha * self._each(_ENGEL)
        gamma = jnp.diag(alpha * (1 + self._each(_OWN))) + 0.1 * jnp.outer(alpha, alpha)
        pair = jnp.zeros(self.goods).at[0].set(1).at[2].set(-1)
        gamma -= self.substitution * alpha[2] * jnp.outer(pair, pair)
        real = jnp.log(budget / prices[-1] / 1500) - alpha @ logs - logs @ gamma @ logs / 2
        found = alpha + gamma @ logs + beta * real - 0.2 * beta * real**2 / jnp.exp(beta @ logs)
        return jnp.append(found, 1 - found.sum())

    def population(self, key: Array, villages: int) -> Population:
        rows, goods = villages * self.households, self.goods
        local, own = normals(key, (villages, 2 * goods + 2), (rows, goods + 2))
        region = jnp.arange(villages) % _REGIONS
        is_town, wealth = region < 2, 0.3 * local[:, 0]
        common = 0.1 * is_town + 0.1 * wealth + 0.08 * local[:, 1]
        regional = 0.06 * jnp.sin(1.0 + region[:, None] * (1 + jnp.arange(goods)))
        prices = jnp.exp(common[:, None] + regional + 0.13 * local[:, 2 : 2 + goods])
        village = jnp.arange(rows) // self.households
        size = 1 + jnp.floor(7 * ndtr(own[:, 0]))
        budget = 1300 * (size / 4) ** 0.5 * jnp.exp((0.4 * is_town + wealth)[village] + 0.4 * own[:, 1])
        tastes = jnp.exp(0.08 * local[village, 2 + goods :] + 0.15 * jnp.clip(own[:, 2:], -2.5, 2.5))
        weight = jnp.where(is_town, 1600.0, 800.0)[village]
        return Population(village, region[village], weight, size, budget, prices[village], tastes)

    def _demand(self, people: Population, factor: float = 1.0) -> Array:
        """Shares (N, G + 1) with the first price times this."""
        prices = jnp.column_stack([people.prices, jnp.ones(len(people.size))]).at[:, 0].mul(factor)
        return jax.vmap(self.shares)(prices, people.budget, people.size, people.tastes)

    def simulate(self, key: Array) -> tuple[Population, Array, Array]:
        """With each household's spending and kilos, (N, G)."""
        first, second = jax.random.split(key)
        people = self.population(first, self.villages)
        buying, quality, error = normals(second, *[people.prices.shape] * 3)
        chance = self._each(_BOUGHT)
        spending = (
            jnp.maximum(self._demand(people)[:, :-1], 0) * people.budget[:, None] * (ndtr(buying) < chance) / chance
        )
        quality = (people.budget[:, None] / people.size[:, None] ** 0.5 / 750) ** self._each(_QUALITY) * jnp.exp(
            0.08 * quality
        )
        unit_values = self._each(_LEVELS) * people.prices**self.response * quality
        return people, spending, spending / unit_values * jnp.exp(self.kilo_error * error - self.kilo_error**2 / 2)

    def table(self, simulated: tuple[Population, Any, Any]) -> pd.DataFrame:
        people, spending, kilos = simulated
        keys = {name: getattr(people, name).astype(int) for name in ("village", "region", "weight", "size")}
        amounts = dict(zip(self.names, spending.T, strict=True))
        amounts |= {f"kg_{name}": each for name, each in zip(self.names, kilos.T, strict=True)}
        return pd.DataFrame(keys | {"total": people.budget} | amounts)

    def observe(self, simulated: tuple[Population, Any, Any]) -> nds.Panel:
        columns: dict[str, Any] = {"revenues": self.names, "quantities": [f"kg_{name}" for name in self.names]}
        columns |= {"income": "total", "market": "village", "region": "region", "strata": "region"}
        columns |= {"weight": "weight", "household_size": "size", "bad_rows": "drop"}
        return nds.read(self.table(simulated), **columns)

    def truth(self, villages: int = 30_000) -> dict[str, np.ndarray]:
        """In the population: aggregate elasticities, and a tax's revenue and each quintile's burden."""

        def of_household(prices: Array, budget: Array, size: Array, tastes: Array) -> tuple[Array, ...]:
            def share_fn(prices: Array, budget: Array) -> Array:
                return self.shares(prices, budget, size, tastes)

            prices = jnp.append(prices, 1)
            taxed = prices.at[0].mul(1 + RATE)
            slopes = nds.elasticities(share_fn, prices, budget).marshallian[:-1, :-1]
            revenue = budget * share_fn(taxed, budget)[0] * RATE / (1 + RATE)
            loss = nds.compensating_variation(share_fn, prices, taxed, budget, steps=8)
            return slopes, budget * share_fn(prices, budget)[:-1], revenue, loss

        with nds.Compute(device="cpu").scope():
            people = jax.device_get(jax.jit(self.population, static_argnums=1)(jax.random.key(2**30), villages))
            inputs = people.prices, people.budget, people.size, people.tastes
            slopes, spent, revenue, loss = jax.device_get(jax.jit(jax.vmap(of_household))(*inputs))
        weight, per_head = people.weight, people.budget / people.size
        cuts = np.quantile(per_head, [0.2, 0.4, 0.6, 0.8], weights=weight, method="inverted_cdf")
        quintile = np.searchsorted(cuts, per_head)
        aggregate = np.einsum("n,ng,ngk->gk", weight, spent, slopes) / (weight @ spent)[:, None]
        return {
            "own": np.diag(aggregate),
            "cross": aggregate[2, :1],
            "revenue": np.array([weight @ revenue * self.villages / villages]),
            "burden": 100 * np.bincount(quintile, weight * loss) / np.bincount(quintile, weight * people.budget),
        }
