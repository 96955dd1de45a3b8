"""The cost function of EASI at one set of prices, and the utility that a budget affords."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.models.classic.regression import rounding

_STEPS = 24
# Of log cost in utility, which is near 1 in a regular system. Derivatives grow as its inverse, so that one row
# with a slope near 0 could set an aggregate elasticity.
_LEAST_SLOPE = 0.25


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

        def search(_: object, start: Array) -> Array:
            def step(_: Array, utility: Array) -> Array:
                move = polyval(gap, utility) / jnp.maximum(polyval(slope, utility), _LEAST_SLOPE)
                return jnp.clip(utility - jnp.clip(move, -1, 1), start - self.reach, start + self.reach)

            return jax.lax.fori_loop(0, _STEPS, step, start)

        # Derivatives come from the implicit function theorem, and not from the steps of the search.
        root = jax.lax.custom_root(lambda utility: polyval(gap, utility), guess, search, _divide)
        is_solved = (jnp.abs(polyval(gap, root)) < rounding() ** 0.5) & (polyval(slope, root) > _LEAST_SLOPE)
        return jnp.where(is_solved, root, guess), is_solved


def _divide(linear: Callable[[Array], Array], target: Array) -> Array:
    return target / linear(jnp.ones_like(target))
