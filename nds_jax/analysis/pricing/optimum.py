"""The best prices for one seller of all the goods, within bounds and constraints, by SciPy's solvers."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from tqdm import tqdm

from nds_jax.analysis.pricing.demand import Market, Shoppers, units
from nds_jax.analysis.pricing.problem import Decision, Problem
from nds_jax.errors import InputError, option
from nds_jax.models.base import Model
from nds_jax.trees import as_type, entry

_MOST_STEPS = 500


@partial(jax.jit, static_argnums=0)
def _takings(model: Model, shoppers: Shoppers, market: Market, kept: Array, outlays: Array, factors: Array) -> Array:
    """Lines for profit and for revenue: the value, and then its slope in each factor.

    A unit brings in its price times `kept` (n, G), less `outlays` (2, n, G).
    """

    def totals(factors: Array) -> tuple[Array, Array]:
        prices = market.base * factors[None]
        sold = market.part[:, None] * units(model, shoppers, market, prices)
        found = jnp.sum(((prices * kept)[None] - outlays) * sold[None], axis=(1, 2))
        return found, found

    slopes, values = jax.jacrev(totals, has_aux=True)(factors)
    return jnp.column_stack([values, slopes])


class _Seller:
    """In one market. Money is counted in parts of today's revenue, and only the free factors are searched over."""

    def __init__(self, problem: Problem, today: np.ndarray) -> None:
        terms, system, counted = problem.terms, problem.system, problem.is_counted[0]
        self._market, self._problem = entry(problem.markets, 0), problem
        self._free = self._market.lower < self._market.upper
        sold = self._market.part[:, None] * today * counted
        revenue = max(np.sum(sold * problem.prices[0]), 1e-300)
        self._price_weights = np.sum(sold * self._market.base, axis=0) / revenue
        costs, levy = np.nan_to_num(problem.stated[0]) * terms.cost_factors, terms.unit_tax + 0 * sold
        inputs = self._market, counted / (1 + terms.tax) / revenue, np.stack([costs + levy, levy]) * counted / revenue
        inputs = jax.device_put(as_type((problem.shoppers, *inputs), system.compute.dtype))

        @lru_cache(4)
        def takings(free: bytes) -> np.ndarray:
            factors = self._whole(np.frombuffer(free)).astype(system.compute.dtype)
            return np.asarray(_takings(system.model, *inputs, factors), float)[:, np.append(True, self._free)]

        self._takings = lambda free: takings(np.asarray(free, float).tobytes())
        self._slack = float(np.finfo(system.compute.dtype).eps) ** 0.5

    def _whole(self, free: np.ndarray) -> np.ndarray:
        factors = np.ones(len(self._free))
        factors[self._free] = free
        return factors

    def _constraints(self) -> list[dict[str, Any]]:
        terms, found = self._problem.terms, []
        if (cap := terms.cap) is not None:
            weights = self._price_weights
            found.append((lambda free: 1 + cap - weights @ self._whole(free), lambda _: -weights[self._free]))
        if terms.keep_revenue:
            found.append((lambda free: self._takings(free)[1, 0] - 1, lambda free: self._takings(free)[1, 1:]))
        return [{"type": "ineq", "fun": room, "jac": slopes} for room, slopes in found]

    def _refusal(self) -> InputError:
        problem, least = self._problem, self._price_weights @ self._market.lower - 1
        where = f"The constraints cannot all hold at {problem.describe(0)}" + " and its chain" * problem.terms.chain
        if problem.terms.cap is not None and least > problem.terms.cap:
            return InputError(
                f"{where}: {option('cap')} is {problem.terms.cap:+.1%}, and the lowest prices allowed change the "
                f"average by {least:+.1%}. Raise it, widen {option('bounds')}, or hold fewer prices."
            )
        within = "the bounds" + f" and {option('cap')}" * (problem.terms.cap is not None)
        return InputError(f"{where}: no prices within {within} were found that meet {option('keep_revenue')}.")

    def best(self) -> np.ndarray:
        """Profit need not be concave, so the search starts from today's prices and from both ends."""
        lower, upper, constraints = self._market.lower[self._free], self._market.upper[self._free], self._constraints()

        def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
            profit = self._takings(free)[0]
            return -profit[0], -profit[1:]

        options: dict[str, Any] = {"maxiter": _MOST_STEPS, "ftol": self._slack**1.5}
        search = partial(scipy.optimize.minimize, loss, jac=True, bounds=scipy.optimize.Bounds(lower, upper))
        if constraints:
            search = partial(search, method="SLSQP", constraints=constraints, options=options)
        else:
            search = partial(search, method="L-BFGS-B", options=options | {"gtol": 100 * self._slack})
        points = [np.ones(len(lower))]
        points += [np.clip(search(start).x, lower, upper) for start in (points[0], lower, upper) if len(start)]
        allowed = [point for point in points if all(each["fun"](point) > -10 * self._slack for each in constraints)]
        if not allowed:
            raise self._refusal()
        return self._whole(min(allowed, key=lambda point: loss(point)[0]))


def best_prices(problem: Problem) -> Decision:
    today, factors = problem.units(problem.prices), []
    markets = tqdm(range(len(today)), "prices", delay=2, disable=not problem.system.compute.progress)
    with problem.system.compute.scope():
        for market in markets:
            factors.append(_Seller(problem.take(np.array([market])), today[market]).best())
    return Decision(np.array(factors), problem.stated)
