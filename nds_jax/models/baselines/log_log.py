"""The usual baseline for units: a regression of each good's log quantity on log prices, with unit effects."""

import numpy as np

from nds_jax.stats.groups import group_means
from nds_jax.stats.least_squares import absorb, least_squares
from nds_jax.stats.moving_average import moving_average

_MOST_CROSS_PRICES = 40  # with more goods, the others enter through their mean
_DECAYS = (0.0, 0.8)


def _of_good(
    sold: np.ndarray, inputs: np.ndarray, weight: np.ndarray, unit: np.ndarray, age: np.ndarray | None
) -> np.ndarray:
    """Predictions (N,). `inputs` start with the good's own log price."""
    has_log, is_on_sale, sold = sold > 0, ~np.isnan(sold), np.nan_to_num(sold)
    if not (weight * has_log).any():
        return 0 * sold
    table = np.column_stack([np.log(np.where(has_log, sold, 1)), inputs])
    means = group_means(table, weight * has_log, unit)[unit]
    target, design = (table - means)[:, 0] * has_log, absorb(inputs, weight * has_log, unit)
    if age is not None:
        own = np.column_stack([target, design[:, 0] * is_on_sale])
        design = np.hstack([design, *(moving_average(own, age, decay) for decay in _DECAYS)])
    logs = means[:, 0] + design @ least_squares(target, design, weight * has_log).coefficients
    found = np.exp(np.minimum(logs, table[:, 0].max() + 5)) * is_on_sale
    # Logs give about the median of what is not zero. Scaled to the mean it may do better, and then it is.
    scaled = found * (weight @ sold) / (weight @ found)
    return min(found, scaled, key=lambda each: float(weight @ np.abs(each - sold)))


def log_log(
    sold: np.ndarray,
    prices: np.ndarray,
    features: np.ndarray,
    controls: np.ndarray,
    weight: np.ndarray,
    unit: np.ndarray,
    age: np.ndarray | None,
) -> np.ndarray:
    """Quantities (N, G) one step ahead, from the rows with `weight`.

    `sold` and `prices` (N, G) are NaN where a good is absent. With the rows' `age`, each good's own past enters too.
    """
    logs, goods = np.log(prices), prices.shape[1]
    logs = np.nan_to_num(logs - np.nansum(logs, axis=0) / np.maximum(np.isfinite(logs).sum(axis=0), 1))
    common = np.column_stack([logs if goods <= _MOST_CROSS_PRICES else logs.mean(axis=1), controls])
    predictions = []
    for good in range(goods):
        inputs = np.column_stack([logs[:, good], features[:, good], common])
        predictions.append(_of_good(sold[:, good], inputs, weight, unit, age))
    return np.column_stack(predictions)
