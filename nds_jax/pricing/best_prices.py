"""The best prices for one seller of all the goods, within bounds and constraints, by SciPy's solvers."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from tqdm import tqdm

from nds_jax.errors import InputError, option
from nds_jax.models.base import Model
from nds_jax.pricing.bounds import Range
from nds_jax.pricing.demand import Market, Shoppers, units
from nds_jax.pricing.problem import Decision, Problem
from nds_jax.pricing.rules import ROUNDING, Endings
from nds_jax.trees import as_type, entry

_MOST_STEPS = 500
_TRUST_RADII = 0.1 / 2 ** np.arange(8)  # the furthest that a price may move in each refinement
_NEAR = 1e-3  # a move in a price, over which profit is as good as quadratic
_REFINED_GAIN = 1e-13  # in fractions of revenue: about the square of the error that is left in a price
_TIE = 2e-6  # in fractions of revenue: a gain that float32 can see. Ties go to the search from today's prices.
_SMALLEST_WEIGHT = 1e-8
_MOST_BRANCHES = 100  # of the search over price endings, beyond those of its first way down
# SciPy's statuses for convergence, and for a line search that finds nothing better.
_AT_REST = {"L-BFGS-B": (0, 2), "SLSQP": (0, 8)}

Takings = Callable[[np.ndarray], np.ndarray]
"""From the free factors, to `_takings` with the slopes in those alone."""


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


def _by_trapezoid(takings: Takings, anchor: np.ndarray) -> Takings:
    """The change in takings from `anchor`, by the trapezoid rule on their slopes.

    Near the optimum, what a small good adds is lost in the rounding of the total. Its slope keeps its precision.
    """
    first = takings(anchor)[:, 1:]

    def change(free: np.ndarray) -> np.ndarray:
        slopes = takings(free)[:, 1:]
        return np.column_stack([(first + slopes) / 2 @ (free - anchor), slopes])

    return change


class _Seller:
    """In one market. Money is in fractions of today's revenue. The search has a factor for each price that is free."""

    def __init__(self, problem: Problem, today: np.ndarray) -> None:
        terms, system, counted = problem.terms, problem.system, problem.is_counted[0]
        self._market, self._problem = entry(problem.markets, 0), problem
        is_free = self._market.lower < self._market.upper
        lines, first = np.unique(terms.rules.line[is_free], return_index=True)
        first = np.flatnonzero(is_free)[first]
        self._members = 1.0 * (is_free[:, None] & np.equal.outer(terms.rules.line, lines))  # (G, free factors)
        self._fixed = np.where(is_free, 0, self._market.lower)
        self._range = Range(self._market.lower[first], self._market.upper[first])
        base = np.max(self._market.base * problem.is_free[0], axis=0)[first]
        self._endings = Endings(*(part[first] / base for part in terms.rules.endings))

        sold = self._market.part[:, None] * today * counted
        spent, revenue = (max(np.sum(sold * each[0]), 1e-300) for each in (problem.prices, problem.todays_net))
        self._price_weights = np.sum(sold * self._market.base, axis=0) / spent
        self._free_weights = self._price_weights @ self._members
        costs, levy = np.nan_to_num(problem.stated[0]) * terms.cost_factors, terms.unit_tax + 0 * sold
        inputs = self._market, counted / (1 + terms.rates) / revenue, np.stack([costs + levy, levy]) * counted / revenue
        inputs = jax.device_put(as_type((problem.shoppers, *inputs), system.compute.dtype))

        @lru_cache(4)
        def takings(free: bytes) -> np.ndarray:
            factors = self._whole(np.frombuffer(free)).astype(system.compute.dtype)
            found = np.asarray(_takings(system.model, *inputs, factors), float)
            return np.column_stack([found[:, 0], found[:, 1:] @ self._members])

        self._takings = lambda free: takings(np.asarray(free, float).tobytes())
        eps = float(np.finfo(system.compute.dtype).eps)
        self._rounding, self._tolerance = 10 * eps, max(eps, 1e-12)  # of profit, and of a search on its values
        self._slack = max(100 * eps, 1e-7)  # in a constraint
        self._is_constrained = np.array([terms.cap is not None, terms.keep_revenue], bool)

    def _whole(self, free: np.ndarray) -> np.ndarray:
        return self._fixed + self._members @ free

    def _profit(self, free: np.ndarray) -> float:
        return float(self._takings(free)[0, 0])

    def _room(self, takings: Takings, free: np.ndarray) -> np.ndarray:
        """A row for each constraint: how far it is from being broken, and the slopes of that."""
        weights, (revenue, *slopes) = self._price_weights, takings(free)[1]
        under_cap = 1 + (self._problem.terms.cap or 0) - weights @ self._whole(free)
        return np.array([[under_cap, *-self._free_weights], [revenue - 1, *slopes]])[self._is_constrained]

    def _is_allowed(self, free: np.ndarray) -> bool:
        return bool((self._room(self._takings, free)[:, 0] > -self._slack).all())

    def _search(
        self,
        takings: Takings,
        start: np.ndarray,
        tolerance: float,
        within: Range,
        more_room: np.ndarray | float = 0.0,
    ) -> tuple[np.ndarray, bool]:
        """Where SciPy ends, and whether it came to rest there.

        A good's curvature is in proportion to its revenue, so the search is over moves times the root of that. Its
        steps and tolerances then mean the same for any number of goods, and for small goods as for large.
        """
        scale, (lower, upper) = np.sqrt(np.maximum(self._free_weights, _SMALLEST_WEIGHT)), within
        start = np.clip(start, lower, upper)
        if (lower == upper).all():
            return start, True

        def at(move: np.ndarray) -> np.ndarray:
            return np.clip(start + move / scale, lower, upper)

        def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
            profit = takings(at(move))[0]
            return -profit[0], -profit[1:] / scale

        constraint = {
            "type": "ineq",
            "fun": lambda move: self._room(takings, at(move))[:, 0] + more_room,
            "jac": lambda move: self._room(takings, at(move))[:, 1:] / scale,
        }
        bounds = scipy.optimize.Bounds((lower - start) * scale, (upper - start) * scale)
        options = {"maxiter": _MOST_STEPS, "ftol": tolerance}
        search = partial(scipy.optimize.minimize, loss, 0 * start, jac=True, bounds=bounds)
        if self._is_constrained.any():
            method, found = "SLSQP", search(method="SLSQP", constraints=constraint, options=options)
        else:
            method, found = "L-BFGS-B", search(method="L-BFGS-B", options=options | {"gtol": _REFINED_GAIN**0.5})
        return at(found.x), bool(found.status in _AT_REST[method] and np.isfinite(found.jac).all())

    def _refined(self, point: np.ndarray, within: Range) -> tuple[np.ndarray, bool]:
        """Searches again on slopes alone, in a trust region that shrinks, since they mislead across a kink."""
        for radius in _TRUST_RADII:
            change = _by_trapezoid(self._takings, point)
            more_room = np.maximum(self._room(self._takings, point)[:, 0], 0) - self._room(change, point)[:, 0]
            region = Range(np.maximum(within.lower, point - radius), np.minimum(within.upper, point + radius))
            moved, is_at_rest = self._search(change, point, _REFINED_GAIN, region, more_room)
            is_near = np.abs(moved - point).max() < _NEAR
            if self._profit(moved) > self._profit(point) - self._rounding:
                point = moved
            if is_at_rest and is_near:
                break
        return point, is_at_rest

    def _refusal(self) -> InputError:
        problem, least = self._problem, self._price_weights @ self._market.lower - 1
        where = f"The constraints cannot all hold at {problem.describe(0)}"
        if problem.terms.chain:
            where += " and its chain"
        rules = f" or {option('rules')}" if problem.terms.rules.are_given else ""
        if problem.terms.cap is not None and least > problem.terms.cap:
            return InputError(
                f"{where}: {option('cap')} is {problem.terms.cap:+.1%}, and the lowest prices allowed change the "
                f"average by {least:+.1%}. Raise it, widen {option('bounds')}{rules}, or hold fewer prices."
            )
        given = {"rules": problem.terms.rules.are_given, "cap": problem.terms.cap is not None}
        names = [option(name) for name, is_given in given.items() if is_given]
        names += [option("keep_revenue")] * problem.terms.keep_revenue
        return InputError(f"{where}: no prices within the bounds were found that meet {' and '.join(names)}.")

    def _on_endings(self, point: np.ndarray) -> np.ndarray:
        """By branch and bound, depth first, from the best `point` without endings. It ends after so many branches."""
        waiting, best, most = [(self._profit(point), point, self._range)], None, -np.inf
        for _ in range(_MOST_BRANCHES + 3 * len(point)):
            waiting = [branch for branch in waiting if branch[0] > most]
            if not waiting:
                break
            profit, point, (lower, upper) = waiting.pop()
            below, above = self._endings.below(point), self._endings.above(point)
            if not (is_between := above - below > ROUNDING).any():
                best, most = above, profit
                continue
            is_split = np.arange(len(point)) == np.argmax(is_between * (self._free_weights + _SMALLEST_WEIGHT))
            branches = []
            for half in (
                Range(lower, np.where(is_split, below, upper)),
                Range(np.where(is_split, above, lower), upper),
            ):
                half = Range(np.minimum(*half), half.upper)  # they may cross by rounding
                found = self._search(self._takings, point, self._tolerance, half)[0]
                if self._is_allowed(found):
                    branches.append((self._profit(found), found, half))
            waiting += sorted(branches, key=lambda branch: branch[0])
        if best is None:
            raise self._refusal()
        return best

    def best(self) -> np.ndarray:
        """Profit need not be concave, so the search starts from today's prices and from both ends."""
        today = np.clip(1, *self._range)
        starts = (today, *self._range) if today.size else ()
        points = [self._search(self._takings, start, self._tolerance, self._range)[0] for start in starts]
        if not (points and self._is_allowed(points[0])):
            points.insert(0, today)
        if not (allowed := [point for point in points if self._is_allowed(point)]):
            raise self._refusal()
        if not today.size:
            return self._whole(today)

        distinct: list[np.ndarray] = []
        for point in allowed:
            if all(np.abs(point - other).max() > _NEAR for other in distinct):
                distinct.append(point)
        found = [self._refined(point, self._range) for point in distinct]
        most = max(self._profit(point) for point, _ in found)
        best, is_at_rest = next(each for each in found if not self._profit(each[0]) < most - _TIE)
        if (has_ending := ~np.isnan(self._endings.step)).any():
            best = self._on_endings(best)
            best, is_at_rest = self._refined(best, Range(*np.where(has_ending, best, self._range)))
        if not is_at_rest:
            raise InputError(
                f"The search for the best prices did not settle at {self._problem.describe(0)}, so none are advised. "
                f"Give narrower {option('bounds')}, or hold some prices."
            )
        return self._whole(best)


def best_prices(problem: Problem) -> Decision:
    today, factors = problem.units(problem.prices), []
    markets = tqdm(range(len(today)), "prices", delay=2, disable=not problem.system.compute.progress)
    with problem.system.compute.scope():
        for market in markets:
            factors.append(_Seller(problem.take(np.array([market])), today[market]).best())
    return Decision(np.array(factors), problem.stated)
