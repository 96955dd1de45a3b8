"""Generalised estimating equations for the model of quantities, as least squares.

A row has one residual for its total, with a variance as in a gamma model, and one for each share, as in a multinomial.
Each unit's level for each good is concentrated out, and what a residual's own past predicts is taken from it. All of
that is linear in the sales, so zeros are data, and only the model of the mean needs to be right.
"""

from typing import NamedTuple

import numpy as np

from nds_jax.data.instruments import instrument_names, instrument_values, logs_if_positive
from nds_jax.data.panel import Panel
from nds_jax.estimators.quantities.model import QuantityModel, Wandering, deflator_of, inputs_of, past_prices, spent_on
from nds_jax.estimators.quantities.weights import NESTS, Inputs, Weights
from nds_jax.models import frisch
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import least_squares
from nds_jax.stats.moving_average import moving_average

_TINY = 1e-30
_DECAY_STEP = 1e-5
_NOISY = 0.02  # with a smaller spread of the residuals, rounding in float32 would outweigh the priors


def first_stage(model: QuantityModel, data: Panel, weight: np.ndarray) -> np.ndarray:
    """(N, G, 2) each log price's residual on the instruments, and the row's mean one; (N, G, 0) without any."""
    if not instrument_names(data):
        return np.zeros((*data.prices.shape, 0))
    given = [logs_if_positive(instrument_values(data)), data.covariates, model.calendar.columns(data)]
    logs, found = np.nan_to_num(np.log(data.prices / deflator_of(data)[:, None])), np.zeros(data.prices.shape)
    effects = [np.unique(model.lines(data), return_inverse=True)[1]]
    for good, on_sale in enumerate(data.available.T):
        if weight @ on_sale:
            regressors = np.hstack([*given, data.features[:, good]])
            found[:, good] = (
                on_sale * least_squares(logs[:, good], regressors, weight * on_sale, effects=effects).residuals
            )
    mean = found.sum(axis=1, keepdims=True) / data.available.sum(axis=1, keepdims=True)
    return 10 * np.stack([found, mean * data.available], axis=2)  # so that they are about 1 in size


class Chunk(NamedTuple):
    """Some whole units."""

    data: Panel
    inputs: Inputs
    spent: np.ndarray  # (N, G)
    line: np.ndarray  # (N,) in the table of levels
    group: np.ndarray  # (N,) the same, numbered from 0 in this chunk
    age: np.ndarray  # (N,)
    weight: np.ndarray  # (N,)

    @classmethod
    def of(cls, model: QuantityModel, data: Panel, residuals: np.ndarray, weight: np.ndarray) -> "Chunk":
        line, inputs = model.lines(data), inputs_of(model, data)._replace(residuals=residuals)
        return cls(data, inputs, spent_on(data), line, np.unique(line, return_inverse=True)[1], data.age, weight)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Weighted sums over each unit's rows."""
        return group_totals(self.weight.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype) * values, self.group)


class Point(NamedTuple):
    """A chunk's demand under some weights."""

    inputs: Inputs
    parts: frisch.Parts
    spending: np.ndarray  # (N, G)


def point_at(model: QuantityModel, weights: Weights, chunk: Chunk) -> Point:
    inputs = chunk.inputs
    if model.has_past:
        past = past_prices(model, chunk.data, weights.price_decay).before
        inputs = inputs._replace(features=np.concatenate([inputs.features[..., :-1], past[..., None]], axis=2))
    tastes = weights.tastes(inputs, model.coefficients.levels[chunk.line])
    parts = frisch.parts(weights.substitution(), tastes, inputs.prices)
    return Point(inputs, parts, parts.spending)


class Variances(NamedTuple):
    """The expected sales that scale the residuals. They stay as they are during a step."""

    total: np.ndarray  # (N, 1)
    shares: np.ndarray  # (N, G)


def level_factors(chunk: Chunk, spending: np.ndarray, total: np.ndarray) -> np.ndarray:
    """(U, G) by which each unit's expected sales would add up to its real ones."""
    return chunk.totals(chunk.spent / total) / (chunk.totals(spending / total) + _TINY)


def variances_at(chunk: Chunk, spending: np.ndarray) -> Variances:
    total = spending.sum(axis=1, keepdims=True)
    fitted = spending * np.maximum(level_factors(chunk, spending, total), 1e-9)[chunk.group]
    total = fitted.sum(axis=1, keepdims=True)
    return Variances(total, fitted / total)


def pearson_residuals(chunk: Chunk, spending: np.ndarray, variances: Variances) -> np.ndarray:
    """(N, 1 + G) of the total, and then of the shares."""
    total, shares = variances
    errors = (chunk.spent - spending * level_factors(chunk, spending, total)[chunk.group]) / total
    of_total = errors.sum(axis=1, keepdims=True)
    return np.hstack([of_total, (errors - shares * of_total) / np.sqrt(shares + _TINY)])


def _innovations(chunk: Chunk, values: np.ndarray, wandering: Wandering, kind: int) -> np.ndarray:
    """Less what their past predicts, and scaled so that each row counts by its weight."""
    decay, gain, spread, _ = (float(part[kind]) for part in wandering)
    if gain:
        values = values - gain * moving_average(values, chunk.age, decay).astype(values.dtype, copy=False)
    return values * (np.sqrt(chunk.weight) / spread).astype(values.dtype).reshape(-1, *[1] * (values.ndim - 1))


def whitened(chunk: Chunk, residuals: np.ndarray, wandering: Wandering) -> np.ndarray:
    """Residuals (N, 1 + G, ...), or their slopes, made independent with a variance of 1."""
    parts = np.split(residuals, [1], axis=1)
    return np.concatenate([_innovations(chunk, part, wandering, kind) for kind, part in enumerate(parts)], axis=1)


def log_slopes(
    model: QuantityModel, weights: Weights, chunk: Chunk, point: Point, is_exact: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of log spending: (N, G, W) in the flat weights, and (N, G, P) of each good in its own that those leave out.

    The second is empty if `is_exact`. If not, it ignores how one good's weights move the nests' prices.
    """
    shared, (inputs, parts, spending) = weights.substitution(), point
    own, part, across = frisch.slopes(shared, parts)
    (rows, goods), ratio, (rho, lam) = spending.shape, parts.log_ratio, shared[1:3]
    alone, allocation = parts.alone / (spending + _TINY), shared.allocation[:-1]
    in_taste = ((lam - rho) / rho)[:, None] * (parts.within - parts.usual)  # of each nest's log spending on a good

    # A good's weights move its own terms, and through each nest all the goods in it.
    growth = np.expm1(shared.curvature * ratio) / shared.curvature
    bend = (ratio * (1 + shared.curvature * growth) - growth) / shared.curvature
    for_tastes, features = inputs.for_tastes(), inputs.features
    felt, room = shared.sensitivity * ratio, 1 - shared.sensitivity
    in_sensitivity = room * (across * ratio[:, None] - in_taste)
    of_own_term = -alone * shared.elasticity * np.array([growth, bend])
    of_form = np.stack([room * felt * (rho @ part), *of_own_term], axis=2)
    direct = np.concatenate(
        [for_tastes, own[..., None] * features, (part - allocation).swapaxes(1, 2), of_form], axis=2
    )
    moves = np.eye(NESTS)[:, None] - allocation.T
    through = [
        (in_taste, for_tastes[:, None]),
        (across, features[:, None]),
        (in_taste, moves[None]),
        (in_sensitivity, np.ones((1, 1, goods, 1))),
    ]
    of_nests = [np.einsum("...g,...gp->...p", slope, column) for slope, column in through]
    of_shared = direct + part.swapaxes(1, 2) @ np.concatenate([*of_nests, np.zeros((rows, NESTS, 2))], axis=2)

    index, mean = parts.log_index[..., None], np.sum(parts.within * felt[:, None], axis=2, keepdims=True)
    in_rho = (felt[:, None] - index + ((lam - rho) / rho)[:, None] * (mean - index)) * weights.rho()[1][:, None]
    in_lam = index * (lam - 1)[:, None]
    in_decay = np.zeros((rows, goods))
    if model.has_past:
        further = weights._replace(decay=weights.decay + _DECAY_STEP)
        in_decay = (point_at(model, further, chunk).spending - spending) / (_DECAY_STEP * (spending + _TINY))
    peaks = np.broadcast_to(inputs.peaks[:, None], (rows, goods, inputs.peaks.shape[1]))
    common = [of_shared, peaks, (part * in_rho).swapaxes(1, 2), (part * in_lam).swapaxes(1, 2), in_decay[..., None]]
    if not is_exact:
        return np.concatenate(common, axis=2), direct

    by_good = [slope[..., None] * column for slope, column in through]
    in_own = np.concatenate([*by_good, np.zeros((rows, NESTS, goods, 2))], axis=3)
    of_own = (part.swapaxes(1, 2) @ in_own.reshape(rows, NESTS, -1)).reshape(rows, goods, goods, -1)
    of_own[:, np.arange(goods), np.arange(goods)] += direct
    return np.concatenate([*common, of_own.reshape(rows, goods, -1)], axis=2), direct[..., :0]


class Jacobian(NamedTuple):
    """Of the whitened expected sales."""

    common: np.ndarray  # (N, 1 + G, W)
    own: np.ndarray  # (N, G, P or 0)

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        """(N, W + G·P) from whitened residuals (N, 1 + G)."""
        own = (self.own * residuals[:, 1:, None]).reshape(len(residuals), -1)
        return np.hstack([(residuals[:, None].astype(self.common.dtype) @ self.common)[:, 0], own])

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """(W, W) and (G, P, W + P), as `NormalEquations` has them."""
        flat, own = self.common.reshape(-1, self.common.shape[2]), self.own.transpose(1, 2, 0)
        of_own = np.concatenate([own @ self.common[:, 1:].swapaxes(0, 1), own @ own.swapaxes(1, 2)], 2)
        return (flat.T @ flat).astype(float), of_own.astype(float)


def jacobian(chunk: Chunk, slopes: tuple[np.ndarray, np.ndarray], shares: np.ndarray, wandering: Wandering) -> Jacobian:
    """From `log_slopes`."""
    dtype = np.float32 if wandering.spread.min() > _NOISY else float
    shares, slopes = shares.astype(dtype), (slopes[0].astype(dtype), slopes[1].astype(dtype))
    means = 1 / (chunk.totals(shares) + _TINY)[..., None]
    common, own = (part - (chunk.totals(shares[..., None] * part) * means)[chunk.group] for part in slopes)
    of_total, root = shares[:, None] @ common, np.sqrt(shares)[..., None]
    both = np.concatenate([of_total, root * (common - of_total)], axis=1)
    return Jacobian(whitened(chunk, both, wandering), _innovations(chunk, root * own, wandering, 1))
