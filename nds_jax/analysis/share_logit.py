"""The strongest simple rival: a logit of shares with loyalty and unit effects, fitted by KL."""

from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import softmax, xlogy

from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.data.splits import ages, in_turn
from nds_jax.data.within import group_totals

_DECAYS = (0.0, 0.8)  # the last shares, and Guadagni and Little's loyalty
# Prior precisions: of what all goods share, of a good's own slope, and of a unit's effect.
_SHARED, _OWN, _UNIT = 0.01, 100.0, 1.0
_STEPS = 200


def _loyalty(data: Panel, usual: np.ndarray) -> list[np.ndarray]:
    """Moving averages of each unit's earlier shares, as logs of shape (N, G, 1). They start at the `usual` shares."""
    if data.period is None or not (by_age := in_turn(ages(data))[1:]):
        return []
    averages = []
    for decay in _DECAYS:
        stock = np.tile(usual, (len(data), 1))
        for rows in by_age:
            bought = np.where(data.available[rows - 1], data.shares[rows - 1], stock[rows - 1])
            stock[rows] = decay * stock[rows - 1] + (1 - decay) * bought
        averages.append(np.log(stock + 0.1 * usual)[..., None])
    return averages


def _standardised(columns: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Columns (N, G, K), centred for each good, on one scale for all goods, and 0 where `part` (N, G) has no good."""
    mass = np.maximum(part.sum(axis=0), 1e-300)[:, None]
    centred = (columns - np.einsum("ng,ngk->gk", part, columns) / mass).astype(np.float32)
    spread = np.sqrt(np.einsum("ng,ngk,ngk->k", part, centred, centred) / mass.sum())
    return centred / np.where(spread > 1e-9, spread, np.inf).astype(np.float32)


def share_logit(data: Panel, rows: Rows) -> np.ndarray:
    """Shares (N, G), one step ahead, from the training rows.

    A good's score is linear in its own price, features, history and loyalty, and in expenditure and the covariates.
    The priors weigh as they do in `Objective`, in proportion to the noise that is left.
    """
    weight, context, available = data.weight * ~data.is_test, rows.context, data.available
    weight = weight / weight.sum()
    usual, goods = weight @ data.shares + 1e-9, len(data.goods)
    blocks: list[Any] = [np.log(rows.prices)[..., None], context.features, context.history, *_loyalty(data, usual)]
    blocks += [context.residuals[..., None]] * bool(context.residuals.size)
    by_good = np.concatenate([_standardised(block, weight[:, None] * available) for block in blocks], axis=2)
    by_row = _standardised(np.column_stack([np.log(rows.expenditure), context.covariates])[:, None], weight[:, None])[
        :, 0
    ]
    repeats = np.bincount(data.unit, weight > 0) > 1
    unit = np.where(repeats, np.cumsum(repeats), 0)[data.unit]  # 0 for no effect
    mass = np.bincount(unit, weight)[:, None] * (np.arange(unit.max() + 1) > 0)[:, None]
    count, entropy = (
        np.sum((weight > 0) * (available.sum(axis=1) - 1)),
        -weight @ xlogy(data.shares, data.shares).sum(1),
    )

    # Each part's prior precision, and roughly the loss's curvature in it, by which L-BFGS's steps are scaled.
    curvatures = [
        np.ones(by_good.shape[2]),
        usual,
        np.outer(usual, np.ones(by_good.shape[2])),
        np.outer(np.ones(by_row.shape[1]), usual),
        mass * usual + 1e-2 / count,
    ]
    precisions = (_SHARED, _SHARED, _OWN, _OWN, _UNIT)
    prior = np.concatenate(
        [np.full(each.size, pull / count) for each, pull in zip(curvatures, precisions, strict=True)]
    )
    step = (np.concatenate([each.ravel() for each in curvatures]) + 0.01 * prior) ** -0.5
    ends = np.cumsum([each.size for each in curvatures])[:-1]

    def predict(flat: np.ndarray) -> np.ndarray:
        shared, level, own, slopes, effects = np.split(flat, ends)
        scores = np.einsum("ngk,gk->ng", by_good, (shared + own.reshape(goods, -1)).astype(np.float32))
        scores = scores + np.log(usual) + level + by_row @ slopes.reshape(-1, goods) + effects.reshape(-1, goods)[unit]
        return softmax(np.where(available, scores, -np.inf), axis=1)

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        flat = step * scaled
        predicted = predict(flat)
        loss = max(-weight @ xlogy(data.shares, predicted + 1e-300).sum(axis=1) - entropy, 0) + 1e-7
        error = weight[:, None] * (predicted - data.shares) / loss
        own = np.einsum("ng,ngk->gk", error.astype(np.float32), by_good)
        slopes = [own.sum(axis=0), error.sum(axis=0), own, by_row.T @ error, group_totals(error, unit) * (mass > 0)]
        gradient = np.concatenate([each.ravel() for each in slopes]) + 2 * prior * flat
        return np.log(loss) + prior @ flat**2, step * gradient

    found = scipy.optimize.minimize(
        objective, np.zeros(step.size), jac=True, method="L-BFGS-B", options={"maxiter": _STEPS, "ftol": 1e-6}
    )
    return predict(step * found.x)
