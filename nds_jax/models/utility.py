"""An indirect utility function that is valid whatever its parameters, and the demand that it implies.

The consumer first buys a committed bundle γ, leaving m = y − p·γ. With r = p/m, each of K nests has a CES price index
zₖ = (Σᵢ bₖᵢ rᵢ^ρₖ)^(1/ρₖ), and utility is −F = −Σₖ cₖ zₖ^λₖ / λₖ − Σᵢ aᵢ rᵢ^ηᵢ / ηᵢ. While every ρ, λ and η is below 1,
F is increasing and concave in r. A budget that cannot pay for γ buys a part of it, which is rational too.

Shapes are for one row. But for `money_metric`, all here also takes many rows on a further last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.stats.roots import find_root
from nds_jax.trees import computed_once


class OwnTerms(NamedTuple):
    """The terms of F that hold one good alone. Each part has the shape (J, G), for J seeds."""

    log_a: Array  # a is 0 for an absent good
    eta: Array
    origin: Array


class Preferences(NamedTuple):
    """One row's preferences."""

    log_b: Array  # (K, G); each line of b sums to 1, and is 0 for an absent good
    log_c: Array  # (K,)
    rho: Array  # (K,)
    lam: Array  # (K,)
    origin: Array  # (K, G) the ln r that counts as 0
    bundle: Array  # (G,) γ
    own: OwnTerms | None = None


def _nests(tastes: Preferences, prices: Array) -> tuple[Array, Array, Array]:
    """Each nest's ln z at m = 1, shape (K,); numbers (K, G) in proportion to its own shares; and their totals (K,)."""
    log_ratio, rho = jnp.log(prices)[None] - tastes.origin, tastes.rho
    tilted = computed_once(tastes.log_b + rho[:, None] * log_ratio)
    peak = jax.lax.stop_gradient(tilted.max(axis=1))
    spending = jnp.exp(tilted - peak[:, None])
    total = spending.sum(axis=1)
    # Near the Cobb–Douglas limit the quotient is 0/0; there its expansion in the moments of ln r is right to order ρ².
    flat = jnp.abs(rho) < float(jnp.finfo(rho.dtype).eps) ** (1 / 3)
    mean, square = (jnp.sum(spending * log_ratio**power, axis=1) / total for power in (1, 2))
    expansion = mean - rho * (square - mean**2) / 2
    return jnp.where(flat, expansion, (peak + jnp.log(total)) / jnp.where(flat, 1, rho)), spending, total


class _Terms(NamedTuple):
    """All T terms of F alike, the nests first: a good's own is a nest of one."""

    log_weight: Array
    exponent: Array
    log_index: Array  # at m = 1

    @classmethod
    def of(cls, tastes: Preferences, prices: Array, log_index: Array) -> "_Terms":
        nests = cls(tastes.log_c, tastes.lam, log_index)
        if (own := tastes.own) is None:
            return nests

        def joined(of_nests: Array, of_goods: Array) -> Array:
            of_goods = of_goods.reshape(-1, *of_goods.shape[2:])
            return jnp.concatenate([of_nests, of_goods])

        return jax.tree.map(joined, nests, cls(own.log_a, own.eta, jnp.log(prices)[None] - own.origin))

    def parts(self, left: Array) -> Array:
        """Each term's part of what is left after the committed bundle."""
        log_ratio = self.log_index - jnp.log(jnp.where(left > 0, left, 1))[None]
        return jax.nn.softmax(self.log_weight + self.exponent * log_ratio, axis=0)


def roy_shares(tastes: Preferences, prices: Array, expenditure: Array) -> Array:
    """Roy's identity: wᵢ = pᵢγᵢ/y + (m/y) Σₖ softmaxₖ(ln cₖ + λₖ ln zₖ) · softmaxᵢ(ln bₖᵢ + ρₖ ln rᵢ)."""
    cost = prices * tastes.bundle
    left = expenditure - cost.sum(axis=0)
    log_index, spending, total = _nests(tastes, prices)
    of_nests, of_goods = jnp.split(_Terms.of(tastes, prices, log_index).parts(left), [len(total)])
    free = jnp.sum((of_nests / total)[:, None] * spending, axis=0)
    if tastes.own is not None:
        free += of_goods.reshape(-1, *free.shape).sum(axis=0)
    return (cost + jnp.where(left > 0, left, 0)[None] * free) / jnp.maximum(expenditure, cost.sum(axis=0))[None]


def money_metric(tastes: Preferences, prices: Array, new_prices: Array, expenditure: Array) -> Array:
    """The expenditure that gives, at the new prices, the utility of the old budget: the root of F₁ = F₀."""
    cost, new_cost = jnp.sum(prices * tastes.bundle), jnp.sum(new_prices * tastes.bundle)
    before, after = (_Terms.of(tastes, each, _nests(tastes, each)[0]) for each in (prices, new_prices))
    left = expenditure - cost
    rise, parts = after.log_index - before.log_index, before.parts(left)
    lam = jnp.where(before.exponent == 0, 1e-20, before.exponent)

    def worse_off(growth: Array) -> Array:
        return jnp.sum(parts * jnp.expm1(lam * (rise - growth)) / lam, keepdims=True)

    (growth,) = find_root(worse_off, jnp.sum(parts * rise, keepdims=True), rise.min()[None] - 1, rise.max()[None] + 1)
    return jnp.where(left > 0, new_cost + left * jnp.exp(growth), expenditure * new_cost / cost)
