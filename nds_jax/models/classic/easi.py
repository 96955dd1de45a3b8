"""The exact affine Stone index system (Lewbel and Pendakur, 2009)."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.errors import InputError, listing, unknown
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import (
    VECTOR,
    Axes,
    Parametric,
    TableColumns,
    average_unit,
    coefficient_table,
    with_errors,
)
from nds_jax.models.classic.identification import UNLIKE_UNITS, check_memory, check_rows, price_names, shifter_names
from nds_jax.models.classic.sur import Point, SystemFit, fit_linear
from nds_jax.models.classic.weighted import Weighted, add_up, own_covariates, shifters, unit_effect
from nds_jax.stats.normal_equations import rounding
from nds_jax.stats.roots import find_root

_STEPS = 40
# Of log cost in utility, which is near 1 in a regular system. Derivatives grow as its inverse, so that one row
# with a slope near 0 could set an aggregate elasticity.
_LEAST_SLOPE = 0.25
_MOST_ITERATIONS = 200
_HIGHEST_ORDER = 10
_BY_COVARIATES = ("prices_by", "utility_by")


def polyval(coefficients: Array, at: Array) -> Array:
    """`jnp.polyval` without its loop, which is slow to differentiate and compile."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * at + coefficient
    return total


class CostCurve(NamedTuple):
    """Polynomials in utility at one set of prices, with the highest power first."""

    shares: Array  # (order + 1, G) Hicksian
    log_cost: Array  # (order + 1,)
    reach: Array  # () how far utility can be from its first guess while shares stay between 0 and 1

    def utility(self, log_expenditure: Array) -> tuple[Array, Array]:
        """The utility that costs this much, and whether there is one at which cost clearly rises.

        Where there is none it is the first guess, which deflates by the prices' effect on cost at central utility.
        """
        gap = self.log_cost.at[-1].add(-log_expenditure)
        guess, slope = -gap[-1], jnp.polyder(gap)

        start = guess[None]
        bounds = start - self.reach, start + self.reach
        (root,) = find_root(lambda utility: -polyval(gap, utility), start, *bounds, most_steps=_STEPS, longest_step=1)
        is_solved = (jnp.abs(polyval(gap, root)) < rounding() ** 0.5) & (polyval(slope, root) > _LEAST_SLOPE)
        return jnp.where(is_solved, root, guess), is_solved


@dataclass(frozen=True)
class EASI(Parametric):
    """w = α + Σᵣ bᵣ uʳ + δ·x + D z u + (A + Σₗ zₗ Aₗ + B u) ln p, where u is the utility that the budget affords.

    It is estimated by three-stage least squares, iterated on u. Covariates z are part of the context x.

    Args:
        order: The highest power of utility.
        prices_by_utility: Include B.
        prices_by: The covariates that have an Aₗ: their names, or True for all.
        utility_by: The same for D.
        base: Prices and expenditure are "given" relative to a base, as in R, or are divided by their geometric
            "mean". "auto" is the latter if two goods' usual prices differ over threefold.
        covariates: The names of all the covariates, in order. `fit` fills them in.

    Examples:
        >>> model = nds.EASI(order=5, prices_by_utility=True, prices_by=("age",), utility_by=True)
    """

    order: int = 3
    prices_by_utility: bool = False
    prices_by: bool | str | tuple[str, ...] = False
    utility_by: bool | str | tuple[str, ...] = False
    base: str = "auto"
    covariates: tuple[str, ...] | None = None

    name: ClassVar[str] = "easi"

    def __post_init__(self) -> None:
        is_order = type(self.order) is int and 1 <= self.order <= _HIGHEST_ORDER
        self._require("order", is_order, f"a whole number from 1 to {_HIGHEST_ORDER}")
        self._require_flags("prices_by_utility")
        self._require_choice("base", ["auto", "given", "mean"])
        for option in _BY_COVARIATES:
            if isinstance(value := getattr(self, option), list):
                object.__setattr__(self, option, value := tuple(value))
            self._require(option, isinstance(value, bool | str | tuple), "true, false, or names of covariates")

    def for_covariates(self, names: Sequence[str]) -> Self:
        if all(isinstance(getattr(self, option), bool) for option in _BY_COVARIATES):
            return self
        return dataclasses.replace(self, covariates=tuple(names))

    def _chosen(self, option: str, count: int) -> np.ndarray:
        """The positions, among `count` covariates, of those that an option names."""
        value, known = getattr(self, option), self.covariates
        if isinstance(value, bool):
            return np.arange(count if value else 0)
        if not known or len(known) != count:
            problem = "needs `covariates`, the names of them all" if count else "the data have none"
            raise InputError(f"The easi option {option} names covariates, but {problem}.")
        if isinstance(value, str):
            value = [value] if value in known else value.split(",")
        positions = []
        for name in (str(each).strip() for each in value):
            # A column of categories stands for all of its dummies.
            found = [at for at, each in enumerate(known) if each == name or each.startswith(f"{name}=")]
            if not found:
                raise unknown(f"covariate in {option}", name, known)
            positions += found
        return np.unique(np.array(positions, int))

    def _interacting(self, context: Context) -> tuple[Array, Array]:
        """The covariates that interact with prices, and those that interact with utility."""
        own = own_covariates(context)
        return own[..., self._chosen("prices_by", own.shape[-1])], own[..., self._chosen("utility_by", own.shape[-1])]

    def cost_curve(self, params: Params, prices: Array, context: Context) -> CostCurve:
        """ln C = u + ln p · m(u) + ½ ln pᵀ (A(z) + B u) ln p, where m is the shares at base prices.

        Here u is counted from `params["centre"]`, where its powers are far from collinear.
        """
        logs, (with_prices, with_utility) = jnp.log(prices) - params["base"], self._interacting(context)
        level = params["alpha"] + unit_effect(params["effects"], context) + params["delta"] @ shifters(context)
        # Each of these has a row for each power of u, from 0 up.
        at_base = jnp.vstack([level, params["b"].T]).at[1].add(params["D"] @ with_utility)
        by_prices = jnp.zeros_like(at_base).at[:2].set(self._price_terms(params, logs, with_prices))
        utility = jnp.zeros(self.order + 1).at[:2].set(jnp.append(params["centre"], 1))
        log_cost = utility + (at_base + by_prices / 2) @ logs
        return CostCurve((at_base + by_prices)[::-1], log_cost[::-1], 1 + 2 * jnp.ptp(logs))

    def _price_terms(self, params: Params, logs: Array, with_prices: Array) -> Array:
        """A(z) ln p and B ln p, shape (2, G)."""
        return jnp.stack([jnp.append(1, with_prices) @ (params["A"] @ logs), params["B"] @ logs])

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        curve = self.cost_curve(params, prices, context)
        return polyval(curve.shares, curve.utility(jnp.log(expenditure))[0])

    def compensating_variation(
        self, params: Params, prices: Array, new_prices: Array, expenditure: Array, context: Context
    ) -> Array:
        """In closed form: the cost of the old utility at the new prices, less the old budget."""
        utility, _ = self.cost_curve(params, prices, context).utility(jnp.log(expenditure))
        return jnp.exp(polyval(self.cost_curve(params, new_prices, context).log_cost, utility)) - expenditure

    def faults(self, params: Params, prices: Array, expenditure: Array, context: Context) -> dict[str, Array]:
        _, is_solved = self.cost_curve(params, prices, context).utility(jnp.log(expenditure))
        return {"EASI's utility has no solution at which cost clearly rises": ~is_solved}

    def _base(self, data: Weighted) -> tuple[Array, Array]:
        """The log prices of the base, and whether they are the sample's own."""
        usual = data.mean(jnp.log(data.rows.prices))
        is_own = (self.base == "mean") | ((self.base == "auto") & (jnp.ptp(usual) > math.log(UNLIKE_UNITS)))
        return jnp.where(is_own, usual, 0), is_own

    def _design(self, data: Weighted, logs: Array, utility: Array) -> Array:
        """The regressors but for the context: the symmetric blocks of A and B, then those of b and D."""
        relative, utility = logs[:, :-1] - logs[:, -1:], utility[:, None]
        with_prices, with_utility = self._interacting(data.rows.context)
        factors = jnp.hstack([jnp.ones_like(utility), with_prices, utility[:, : int(self.prices_by_utility)]])
        blocks = (factors[:, :, None] * relative[:, None]).reshape(len(logs), -1)
        return jnp.hstack([blocks, *(utility**power for power in range(1, self.order + 1)), utility * with_utility])

    def _named(self, slopes: Array, context: Context) -> Params:
        """The slopes (G − 1, K) by name, for all G goods."""
        equations, (with_prices, with_utility) = len(slopes), self._interacting(context)
        of_a = 1 + with_prices.shape[-1]  # blocks: A, and one for each covariate. B follows, if there is one.
        ends = np.cumsum([equations * (of_a + self.prices_by_utility), self.order, with_utility.shape[-1]])
        blocks, b, d, delta = jnp.split(add_up(slopes), ends, axis=1)
        blocks = jax.vmap(lambda block: add_up(block.T).T, 1)(blocks.reshape(equations + 1, -1, equations))
        by_utility = blocks[of_a] if self.prices_by_utility else jnp.zeros_like(blocks[0])
        return {"A": blocks[:of_a], "B": by_utility, "b": b, "D": d, "delta": delta}

    def _solve(self, data: Weighted) -> Solution:
        rows, (base, is_own_base) = data.rows, self._base(data)
        logs, with_prices = jnp.log(rows.prices) - base, self._interacting(rows.context)[0]
        centre, context = data.mean(_deflated(data, logs)), data.shifters()
        instruments = jnp.hstack([_instruments(self, data), context])
        stone = jnp.log(rows.expenditure) - centre - jnp.sum(logs * rows.shares, axis=1)
        symmetric = 1 + with_prices.shape[1] + self.prices_by_utility

        @jax.jit
        def three_stage(utility: Array) -> SystemFit:
            regressors = jnp.hstack([self._design(data, logs, utility), context])
            return fit_linear(data, regressors, symmetric, "one_step_sur", instruments)

        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            utility, _, iterations = state
            named = self._named(three_stage(utility).point.slopes, rows.context)
            of_a, of_b = jnp.einsum(
                "nkg,ng->kn", jax.vmap(self._price_terms, (None, 0, 0))(named, logs, with_prices), logs
            )
            new = (stone + of_a / 2) / (1 - of_b / 2)
            return new, jnp.abs(new - utility).max(), iterations + 1

        def going(state: tuple[Array, Array, Array]) -> Array:
            return (state[1] > rounding() ** 0.5) & (state[2] < _MOST_ITERATIONS)

        utility, change, iterations = jax.lax.while_loop(going, iterate, (stone, jnp.array(jnp.inf), jnp.array(0)))
        fit = three_stage(utility)
        (average, effects), equations = average_unit(data, fit.point), len(fit.point.slopes)

        def named(point: Point) -> Params:
            return {"alpha": add_up(point.intercepts, 1.0)} | self._named(point.slopes, rows.context)

        def report(point: Point) -> Params:
            shift = jnp.where(is_own_base, 0, centre)
            return self._from_zero(named(point), shift, own_covariates(rows.context).shape[1])

        params = named(average) | with_errors(report, average, fit.covariance)
        params |= effects | {"base": base, "centre": centre}
        params["count"] = equations * (1 + fit.kept.sum()) - symmetric * equations * (equations - 1) // 2
        identified = fit.kept[: symmetric * equations + self.order].all()
        return Solution(params, (change <= rounding() ** 0.5) & identified, iterations)

    def _from_zero(self, named: Params, centre: Array, covariates: int) -> Params:
        """The coefficients for utility that is counted from 0, given those for utility less `centre`."""
        powers = np.arange(self.order + 1)
        binomials = np.array([[math.comb(high, low) for low in powers] for high in powers])
        shift = binomials * (-centre) ** np.maximum(powers[:, None] - powers, 0)
        polynomial = jnp.column_stack([named["alpha"], named["b"]]) @ shift
        return named | {
            "alpha": polynomial[:, 0],
            "b": polynomial[:, 1:],
            "A": named["A"].at[0].add(-centre * named["B"]),
            "delta": named["delta"].at[:, self._chosen("utility_by", covariates)].add(-centre * named["D"]),
        }

    def _names(self, option: str, labels: Labels, count: int) -> list[str]:
        """Of the `count` covariates that an option chooses."""
        positions = self._chosen(option, len(self.covariates) if self.covariates else count)
        return [labels.covariates[at] for at in positions]

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        rows, (base, is_own_base) = data.rows, self._base(data)
        with_prices, with_utility = (
            self._names(option, labels, own_covariates(rows.context).shape[1]) for option in _BY_COVARIATES
        )
        factors = ["", *(f" times {name}" for name in with_prices), *[" times utility"] * self.prices_by_utility]
        names = [price + factor for factor in factors for price in price_names(labels, relative=True)]
        names += ["real expenditure", *(f"real expenditure to the power {r}" for r in range(2, self.order + 1))]
        names += [f"real expenditure times {name}" for name in with_utility]
        check_memory(self.name, data, len(names) + data.shifters().shape[1])
        check_rows(self.name, data, len(names) + data.shifters().shape[1], spare=len(labels.goods) - 1)
        notes = self._check_regressors(data, labels, _instruments(self, data), names)
        if is_own_base:
            means = listing(f"{good} {price:.4g}" for good, price in zip(labels.goods, np.exp(base), strict=True))
            notes.append(f"Prices are relative to their geometric means ({means}), and utility is 0 at its mean.")
        return notes

    def coefficients(self, params: Params, labels: Labels) -> TableColumns:
        goods = labels.goods
        of_a = ["A", *(f"A[{name}]" for name in self._names("prices_by", labels, len(params["A"]) - 1))]
        axes: dict[str, Axes] = {
            "alpha": (goods, VECTOR),
            "b": (goods, [f"u^{power}" for power in range(1, self.order + 1)]),
            **dict.fromkeys(of_a + ["B"] * self.prices_by_utility, (goods, goods)),
            "D": (goods, self._names("utility_by", labels, params["D"].shape[1])),
            "delta": (goods, shifter_names(labels, params["delta"].shape[1])),
        }
        estimates, errors = (
            part | dict(zip(of_a, part["A"], strict=True)) for part in (params["reported"], params["se"])
        )
        return coefficient_table(estimates, errors, axes)


def _deflated(data: Weighted, logs: Array) -> Array:
    """Log expenditure less an index of prices. Observed shares are in utility, so this has mean shares instead."""
    return jnp.log(data.rows.expenditure) - logs @ data.mean(data.rows.shares)


@partial(jax.jit, static_argnums=0)
def _instruments(model: EASI, data: Weighted) -> Array:
    logs = jnp.log(data.rows.prices) - model._base(data)[0]
    return model._design(data, logs, data.pooled().within(_deflated(data, logs)[:, None])[:, 0])
