"""Quantities as the gradient of one concave function of prices: quasilinear, or Frisch, demand.

At prices r = 1, relative to the origin, good i takes the spending eᵢ. The part πₖᵢ of it belongs to CES nest k, and the
rest to the good alone. The nests see a good's price as rᵢ^sᵢ, so the goods of one nest can differ in how much their
prices are minded. With aₖᵢ = eᵢπₖᵢ, Aₖ = Σᵢ aₖᵢ/sᵢ and zₖ = (Σᵢ (aₖᵢ/sᵢ) rᵢ^(sᵢρₖ) / Aₖ)^(1/ρₖ),

    F = Σₖ Aₖ zₖ^λₖ / λₖ + Σᵢ a₀ᵢ ∫ exp(−εᵢ (rᵢ^κᵢ − 1) / κᵢ) drᵢ.

F is concave while ρ < 1, λ < 1, 0 < s ≤ 1 and ε > 0. An absent good has an infinite price. A nest with ρ > 0 has no
limit there, so it goes on without the good. All here serves NumPy and JAX, and any leading axes of rows.
"""

from typing import Any, NamedTuple

from nds_jax.stats.groups import namespace


class Substitution(NamedTuple):
    """What all rows share."""

    allocation: Any  # (K + 1, G) π, with the goods' own parts last
    rho: Any  # (K,)
    lam: Any  # (K,)
    sensitivity: Any  # (G,) s
    elasticity: Any  # (G,) ε
    curvature: Any  # (G,) κ, never exactly 0. Near 0 the elasticity is constant, and at 1 it grows as in a logit.


class Tastes(NamedTuple):
    """A row's, each of shape (G,)."""

    level: Any  # e, in the row's money
    origin: Any  # the log price at which r is 1
    available: Any


class Parts(NamedTuple):
    log_ratio: Any  # (G,) ln r, and 0 for an absent good
    usual: Any  # (K, G) the goods' weights in each nest's price, at the origin
    within: Any  # (K, G) and at these prices
    log_index: Any  # (K,) ln z
    of_nests: Any  # (K, G) spending
    alone: Any  # (G,) spending

    @property
    def spending(self) -> Any:
        return self.of_nests.sum(axis=-2) + self.alone


def _for_rows(shared: Substitution, rows: int) -> Substitution:
    return Substitution(*(part[(None,) * rows] for part in shared))


def parts(shared: Substitution, tastes: Tastes, prices: Any) -> Parts:
    xp = namespace(prices, *shared, *tastes)
    allocation, rho, lam, sensitivity, elasticity, curvature = _for_rows(shared, prices.ndim - 1)
    log_ratio = xp.where(tastes.available, xp.log(prices) - tastes.origin, 0)
    is_counted, sensitivity = tastes.available[..., None, :] | (rho[..., None] < 0), sensitivity[..., None, :]
    weights = tastes.level[..., None, :] * (allocation[..., :-1, :] / sensitivity) * is_counted
    size = weights.sum(axis=-1, keepdims=True)
    tilted = (
        weights / size * tastes.available[..., None, :] * xp.exp(rho[..., None] * sensitivity * log_ratio[..., None, :])
    )
    total = tilted.sum(axis=-1, keepdims=True) + xp.finfo(tilted.dtype).tiny ** 0.5
    within, log_index = tilted / total, xp.log(total[..., 0]) / rho
    fall = elasticity * xp.expm1(curvature * log_ratio) / curvature
    alone = tastes.available * tastes.level * allocation[..., -1, :] * xp.exp(log_ratio - fall)
    of_nests = within * sensitivity * size * xp.exp(lam * log_index)[..., None]
    return Parts(log_ratio, weights / size, within, log_index, of_nests, alone)


def quantities(shared: Substitution, tastes: Tastes, prices: Any) -> Any:
    """∇F, and 0 for an absent good."""
    return parts(shared, tastes, prices).spending / prices


class Slopes(NamedTuple):
    """Of log spending in log prices, as a diagonal and a part of low rank: diag(own) + partᵀ · across."""

    own: Any  # (G,)
    part: Any  # (K, G) of each good's spending, that is in each nest
    across: Any  # (K, G)

    def matrix(self) -> Any:
        xp = namespace(self.own)
        return self.part.swapaxes(-1, -2) @ self.across + self.own[..., None] * xp.eye(self.own.shape[-1])


def slopes(shared: Substitution, found: Parts) -> Slopes:
    xp = namespace(*found)
    _, rho, lam, sensitivity, elasticity, curvature = _for_rows(shared, found.alone.ndim - 1)
    spending = found.spending + xp.finfo(found.alone.dtype).tiny
    part, alone = found.of_nests / spending[..., None, :], found.alone / spending
    own = sensitivity * xp.sum(part * rho[..., None], axis=-2)
    own += alone * (1 - elasticity * xp.exp(curvature * found.log_ratio))
    return Slopes(own, part, (lam - rho)[..., None] * found.within * sensitivity[..., None, :])
