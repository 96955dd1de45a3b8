"""A factor on each good's units, for how the unit's shares have lately departed from the model's.

Tastes drift after a fit. No price moves these factors, so they change forecasts and leave a row's elasticities alone.
"""

import numpy as np

from nds_jax.category.equation import SLOW, Category
from nds_jax.data.endings import resumed
from nds_jax.data.panel import Panel
from nds_jax.data.splits import ages, in_turn

_FOLLOWED = 0.5  # of a departure; the rest is taken for noise


def dispersion(data: Panel, fitted: np.ndarray) -> np.ndarray:
    """(G,) the share below which a good's departures are mostly noise: their variance, over its mean share."""
    return data.weight @ (data.shares - fitted) ** 2 / np.maximum(data.weight @ np.abs(fitted), 1e-300) + 1e-12


def followed(category: Category, data: Panel, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors (N, G), from the model's shares at what the earlier rows spent; and the last averages (U, 2, G)."""
    age, factors = ages(data), np.ones(fitted.shape)
    unit = np.cumsum(age == 0) - 1
    averages = resumed(np.tile(category.shares, (unit[-1] + 1, 2, 1)), category.share_endings, data)
    for rows in in_turn(age):
        bought, expected = averages[unit[rows]].swapaxes(0, 1)
        factors[rows] += _FOLLOWED * (bought - expected) / (expected + category.dispersion)
        news = np.maximum(np.stack([data.shares[rows], fitted[rows]], axis=1), 0)
        averages[unit[rows]] = SLOW * averages[unit[rows]] + (1 - SLOW) * news
    return factors, averages
