"""Shonkwiler and Yen's (1999) correction for zero purchases: a probit for each good, and then its mean share.

That is Φ(π·v) w* + θ φ(π·v), for the system's own share w* and the probit's regressors v.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import InputError, listing
from nds_jax.models.base import Labels, Params
from nds_jax.models.classic.identification import shifter_names
from nds_jax.models.classic.nonlinear_sur import AnyEquations, Start, each_row, flat_tail, maximum_likelihood
from nds_jax.models.classic.sur import Point, SystemFit
from nds_jax.models.classic.weighted import Weighted, shifters
from nds_jax.stats.minimise import Expansion, levenberg_marquardt
from nds_jax.stats.normal_equations import restricted_solver
from nds_jax.trees import map_rows

_MOST_STEPS = 50
_RIDGE = 1e-8  # on standardised slopes; it keeps them finite where a covariate sorts buyers from the rest perfectly


def _regressors(prices: Array, expenditure: Array, context: Context) -> Array:
    return jnp.concatenate([jnp.ones(1), jnp.log(prices), jnp.log(expenditure)[None], shifters(context)])


def _design(data: Weighted) -> Array:
    return jax.vmap(_regressors)(data.rows.prices, data.rows.expenditure, data.rows.context)


def regressor_names(labels: Labels, count: int) -> list[str]:
    first = ["constant", *(f"log price[{good}]" for good in labels.goods), "log expenditure"]
    return first + shifter_names(labels, count - len(first))


def mean_shares(params: Params, latent: Array, prices: Array, expenditure: Array, context: Context) -> Array:
    index = params["probit"] @ _regressors(prices, expenditure, context)
    shares = jnp.where(params["corrected"], norm.cdf(index) * latent + params["theta"] * norm.pdf(index), latent)
    return shares + params["residual"] * (1 - shares.sum())


class Roles(NamedTuple):
    zeros: Array  # (G,) the rows in which each good is not bought
    corrected: Array  # (G,) whether those are enough for a probit
    residual: Array  # (G,) true for the largest of the other goods, if there is any


@jax.jit
def roles(data: Weighted) -> Roles:
    zeros = jnp.sum((data.rows.shares <= 0) & (data.weight > 0)[:, None], axis=0)
    corrected = zeros >= _design(data).shape[1]
    largest = jnp.argmax(jnp.where(corrected, -1, data.mean(data.rows.shares)))
    return Roles(zeros, corrected, ~corrected & (jnp.arange(zeros.size) == largest))


@jax.jit
def _separating(data: Weighted) -> Array:
    """(G, L): whether a regressor alone sorts some rows into buyers or not, so that its best slope is infinite."""
    design = _design(data)

    def of_good(bought: Array) -> Array:
        def are_below(these: Array) -> Array:
            highest = jnp.max(design, axis=0, where=these[:, None], initial=-jnp.inf)
            return highest <= jnp.min(design, axis=0, where=~these[:, None], initial=jnp.inf)

        return (are_below(bought) | are_below(~bought)) & (jnp.ptp(design, axis=0) > 0)

    return jax.lax.map(of_good, data.rows.shares.T > 0) & roles(data).corrected[:, None]


class Probit(NamedTuple):
    coefficients: Array  # (L,)
    residuals: Array  # (N,) the slope of each row's log-likelihood in its index
    inverse: Array  # (L, L) of the curvature
    converged: Array


def _probit(data: Weighted, design: Array, kept: Array, bought: Array) -> Probit:
    """By maximum likelihood. Coefficients that are not `kept` (L,) stay at 0."""
    sign, ridge = 2.0 * bought - 1, _RIDGE * data.mean((design - data.mean(design)) ** 2)

    def loss(coefficients: Array) -> Array:
        return ridge @ coefficients**2 / 2 - data.mean(norm.logcdf(sign * (design @ coefficients)))

    def expand(coefficients: Array) -> Expansion:
        index = sign * (design @ coefficients)
        mills = jnp.exp(norm.logpdf(index) - norm.logcdf(index))
        curvature = data.moment((mills * (mills + index))[:, None] * design, design) + jnp.diag(ridge)

        def solve(damping: Array, score: Array) -> Array:
            return restricted_solver(curvature, kept, damping=damping)(score)

        score = data.weigh(sign * mills) @ design - ridge * coefficients
        return Expansion(loss, loss(coefficients), score, solve, (sign * mills, curvature))

    found = levenberg_marquardt(expand, jnp.zeros(kept.size), (sign, jnp.eye(kept.size)), most_steps=_MOST_STEPS)
    residuals, curvature = found.extra
    return Probit(found.position, residuals, restricted_solver(curvature, kept)(jnp.eye(kept.size)), found.converged)


def two_step(
    data: Weighted, fitted: Callable[[Point, Params, Rows], Array], start: Start, symmetric: bool
) -> tuple[SystemFit, Params]:
    """The estimate, and the parameters of the first step. `fitted` takes those, and gives all G shares of a row.

    The covariance allows for the first step and for unequal variances, and ends with the probits' coefficients.
    """
    (_, corrected, residual), design = roles(data), _design(data)
    kept = corrected[:, None] & jnp.append(True, data.pooled().distinct(design[:, 1:]))
    probits = jax.lax.map(lambda good: _probit(data, design, *good), (kept, data.rows.shares.T > 0))
    first = {"probit": probits.coefficients, "corrected": corrected, "residual": residual}

    def weighting(errors: Array) -> Array:
        # The G residuals sum to nearly 0. With their inverse covariance, the search would do little but force that.
        return jnp.diag(~residual / jnp.diag(errors))

    second = AnyEquations(data, lambda point, row: fitted(point, first, row), symmetric)
    fit = maximum_likelihood(second, start, weighting)

    def of_both(point: Point, row: Rows) -> Array:
        others, probit = jnp.split(point.others, [start.free_others.size])
        return fitted(point._replace(others=others), first | {"probit": probit.reshape(kept.shape)}, row)

    point = fit.point._replace(others=jnp.append(fit.point.others, probits.coefficients))
    both = Start(point, start.kept, jnp.pad(start.free_others, (0, kept.size)))
    influence = jnp.einsum("gn,nk,gkl->ngl", probits.residuals, design, probits.inverse).reshape(len(design), -1)
    covariance = _sandwich(AnyEquations(data, of_both, symmetric), both, weighting(fit.errors), influence)
    has_error = ~jnp.pad(_separating(data).ravel(), (len(covariance) - kept.size, 0))
    covariance *= jnp.outer(has_error, has_error)
    return fit._replace(covariance=covariance, converged=fit.converged & probits.converged.all()), first


def _sandwich(system: AnyEquations, estimate: Start, precision: Array, given: Array) -> Array:
    """The covariance of an estimate whose last coefficients π came from a first step, with influences `given` (N, ·).

    A row with the score s moves the others, θ, by M_θθ⁻¹ (s − M_θπ · given), where M is the information once the
    intercepts are eliminated. It moves the average unit's intercepts directly, and again through θ and π.
    The covariance is the sum of the outer products of those moves.
    """
    data, point = system.data, estimate.point
    information = system.linearised(point, system.residuals(point) @ precision, precision).information

    def misfit(own: Point, row: Rows) -> Array:
        residuals = row.shares - system.fitted(own, row)
        return residuals @ precision @ residuals / 2

    def without_intercepts(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, common, group = row
        return data.mass[group] * information.inverse[group] @ own, common - own @ information.coupling[group]

    gradients = each_row(data, jax.grad(misfit), point)
    scores = -gradients.intercepts, -flat_tail(gradients), data.group
    direct, common = map_rows(without_intercepts, scores, information.coupling[0].size)
    given = jnp.pad(given, ((0, 0), (common.shape[1] - given.shape[1], 0)))
    solve = restricted_solver(information.matrix, estimate.free, estimate.ties(system.symmetric))
    common = given + solve((common - given @ information.matrix).T).T
    influence = data.weigh(jnp.hstack([direct - common @ jnp.tensordot(data.mass, information.coupling, 1).T, common]))
    return influence.T @ influence


def check(data: Weighted, labels: Labels) -> list[str]:
    """Refuses goods with too few buyers, and names those with too few non-buyers."""
    zeros, corrected, residual = map(np.asarray, roles(data))
    count, needed = int(data.row_count), jax.eval_shape(_design, data).shape[1]

    def with_buyers(which: np.ndarray) -> str:
        return listing(f'"{labels.goods[at]}" (bought in {count - zeros[at]:,})' for at in np.flatnonzero(which))

    if (rare := count - zeros < needed).any():
        raise InputError(
            f"The correction for zero purchases needs {needed} rows with a purchase of each good. Of {count:,} rows, "
            f"there are fewer for {with_buyers(rare)}. Leave such a good out, or merge it with another."
        )
    notes = []
    if not corrected.all():
        notes.append(
            f"Everybody or nearly buys {with_buyers(~corrected)}, of {count:,} rows, so such a good is not corrected."
        )
    if (pairs := np.argwhere(np.asarray(_separating(data)))).size:
        names = regressor_names(labels, needed)
        sorting = listing(f'{names[column]} for "{labels.goods[good]}"' for good, column in pairs)
        notes.append(
            f"These tell perfectly whether some rows buy, so their probit coefficients mean nothing: {sorting}."
        )
    given_up = "The correction for zero purchases gives up adding-up, and homogeneity and symmetry with it"
    if corrected.all():
        return [*notes, f"{given_up}: the fitted shares need not sum to 1."]
    last = labels.goods[residual.argmax()]
    return [*notes, f'{given_up}. The shares sum to 1 only because "{last}" gets what the others leave.']
