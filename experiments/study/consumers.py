"""A study's consumers, the samples that they give, and what is true of those."""

import importlib
import inspect
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import nds_jax as nds
from experiments.common.monte_carlo import Design, autoregressive, normals
from nds_jax.data.panel import from_arrays
from nds_jax.datasets.samples import CONSUMERS
from nds_jax.errors import InputError, check_limit, unknown
from nds_jax.stats.moving_average import updated_average
from nds_jax.theory.habit import quantities

RISE, PERIODS = 0.2, 12  # of the second good's price, and for how long its cost is followed
_BURN_IN = 60
_BUILT_IN = {name: each for name, each in CONSUMERS.items() if name not in ("endogenous_ces", "persistent_tastes")}


def consumer_named(name: str) -> Callable[..., Any]:
    source, colon, function = name.rpartition(":")
    if not colon:
        if name not in _BUILT_IN:
            raise InputError(f"{unknown('consumer', name, _BUILT_IN)} Write your own as FILE.py:FUNCTION.")
        return _BUILT_IN[name]
    try:
        names = runpy.run_path(source) if source.endswith(".py") else vars(importlib.import_module(source))
    except Exception as error:
        raise InputError(f"The consumer {name} cannot be imported. {type(error).__name__}: {error}") from error
    if not callable(names.get(function)):
        raise InputError(f'The consumer {name} cannot be imported: {source} has no function "{function}".')
    return names[function]


def has_stock(consumer: Callable[..., Any]) -> bool:
    parameters = list(inspect.signature(consumer).parameters.values())
    return len(parameters) > 2 and any(parameters[2].default is each for each in (inspect.Parameter.empty, None))


@dataclass(frozen=True)
class Cell(Design):
    """The paper's design, after a burn-in. Units face the same costs."""

    name: str
    consumer: Callable[..., Any]
    rows: float
    noise: float
    lasting_tastes: float
    delta: tuple[float, ...]  # none, one, or one for each good
    goods: int = 3
    units: int = 1
    prices: tuple[float, ...] = (1, 5)
    budgets: tuple[float, ...] = (1200, 2000)

    def labels(self) -> dict[str, Any]:
        sizes = {"rows": int(self.rows), "noise": self.noise, "lasting_tastes": self.lasting_tastes}
        return {"consumer": self.name, **sizes, "true_delta": "/".join(f"{each:g}" for each in self.delta)}

    def checked(self) -> "Cell":
        needs = {
            f"--rows must be multiples of --units, {self.units}": self.rows >= 1 and self.rows % self.units == 0,
            "--noise must be 0 or more": 0 <= self.noise < np.inf,
            "--lasting_tastes must be 0 or more": 0 <= self.lasting_tastes < np.inf,
            "--true_delta must be at least 0 and below 1": all(0 <= each < 1 for each in self.delta),
            f"--true_delta must be for all goods, or for each of {self.goods}": len(self.delta) in (0, 1, self.goods),
            "--prices must be two numbers above 0": len(self.prices) == 2 and min(self.prices) > 0,
            "--budgets must be one or two numbers above 0": len(self.budgets) <= 2 and min(self.budgets) > 0,
            "--prices and --budgets must be finite": np.isfinite(self.prices + self.budgets).all(),
        }
        for need in (need for need, holds in needs.items() if not holds):
            raise InputError(f"{need}.")
        check_limit("rows", int(self.rows))
        try:
            with nds.Compute().scope():
                shares = np.asarray(jax.jit(self.simulate)(jax.random.key(0))["expected"])
        except Exception as error:
            raise InputError(
                f"The consumer {self.name} fails on {self.goods} goods, under `jax.jit`; it must use `jax.numpy`, and "
                f"--goods must be right. {type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error
        if fault := self.fault(shares):
            raise InputError(fault)
        return self

    def fault(self, shares: np.ndarray) -> str:
        """Why a sample's `expected` shares are no consumer's, if so."""
        totals = shares.sum(axis=-1).ravel()
        if not (is_whole := np.abs(totals - 1) < 1e-4).all():
            return f"The shares of the consumer {self.name} add up to {totals[is_whole.argmin()]:.4g}, not 1."
        if shares.min() < 0:
            return f"The consumer {self.name} has a share of {shares.min():.3g}. Try other --prices or --budgets."
        return ""

    def _expected(self, prices: Array, expenditure: Array, stock: Array) -> Array:
        shares = jnp.asarray(self.consumer(prices, expenditure, *[stock] * bool(self.delta)))
        if shares.shape != prices.shape:
            raise ValueError(f"Its shares have shape {shares.shape}.")
        return shares

    def _shares(self, prices: Array, expenditure: Array, stock: Array, tastes: Array) -> Array:
        spending = tastes * self._expected(prices, expenditure, stock)
        return spending / spending.sum()

    def _signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        return getattr(self.consumer, "signal", quantities)(prices, expenditure, shares)

    def _purchase(self, stock: Array, row: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        """The next stock, which follows what was bought, noise included."""
        budget = row["prices"], row["expenditure"]
        shares = self._shares(*budget, stock, row["tastes"] * row["noise"])
        following = updated_average(stock, self._signal(*budget, shares), np.array(self.delta or 0.0))
        return following, row | {"shares": shares, "stock": stock, "expected": self._expected(*budget, stock)}

    def simulate(self, key: Array) -> dict[str, Array]:
        """Each part is (periods, units, ...), and the first `PERIODS` are not observed."""
        shape = _BURN_IN + int(self.rows) // self.units, self.units, self.goods
        costs, budgets, (supply, noise, tastes) = normals(key, (shape[0], 1, self.goods), shape[:2], (3, *shape))
        (cheapest, dearest), poorest, richest = self.prices, self.budgets[0], self.budgets[-1]
        prices = cheapest + (dearest - cheapest) * (ndtr(costs) + supply / 40)
        rows = {
            "prices": jnp.maximum(prices, min(self.prices) / 10),
            "expenditure": poorest + (richest - poorest) * ndtr(budgets),
            "tastes": jnp.exp(self.lasting_tastes * autoregressive(tastes)),
            "noise": jnp.exp(self.noise * noise),
        }
        even = jnp.full(shape[1:], 1 / self.goods)
        start = jax.vmap(self._signal)(rows["prices"].mean(axis=0), rows["expenditure"].mean(axis=0), even)
        found = jax.lax.scan(jax.vmap(self._purchase), start, rows)[1]
        return {name: part[_BURN_IN - PERIODS :] for name, part in found.items()}

    def observe(self, simulated: dict[str, np.ndarray]) -> nds.Panel:
        return from_arrays(*(_seen(simulated[name]) for name in ("prices", "shares", "expenditure")), units=self.units)

    @partial(jax.jit, static_argnums=0)
    def truth(self, simulated: dict[str, Array]) -> tuple[Array, Array]:
        """Aggregate own-price elasticities (G,), and the mean CV of the rise in its first period and in its last."""
        factors = jnp.ones(self.goods).at[1].add(RISE)
        shocked = simulated | {"prices": simulated["prices"] * factors[None, None]}

        def a_period_later(_: int, stocks: Array) -> Array:
            return jnp.roll(jax.vmap(jax.vmap(self._purchase))(stocks, shocked)[0], 1, axis=0)

        def of_row(prices: Array, expenditure: Array, tastes: Array, stocks: Array) -> tuple[Array, Array, Array]:
            def loss(stock: Array) -> Array:
                share_fn = partial(self._shares, stock=stock, tastes=tastes)
                return nds.compensating_variation(share_fn, prices, prices * factors, expenditure, steps=8)

            today = partial(self._shares, stock=stocks[0], tastes=tastes)
            own = jnp.diag(nds.elasticities(today, prices, expenditure).marshallian)
            return own, expenditure * today(prices, expenditure), jax.vmap(loss)(stocks)

        later = jax.lax.fori_loop(1, PERIODS, a_period_later, simulated["stock"])
        parts = (
            simulated["prices"],
            simulated["expenditure"],
            simulated["tastes"],
            jnp.stack([simulated["stock"], later], 2),
        )
        own, spending, losses = jax.vmap(of_row)(*map(_seen, parts))
        return jnp.sum(own * spending, axis=0) / spending.sum(axis=0), losses.mean(axis=0)


def _seen(part: Any) -> Any:
    """As rows, by unit and then by period."""
    return part[PERIODS:].swapaxes(0, 1).reshape(-1, *part.shape[2:]).copy()
