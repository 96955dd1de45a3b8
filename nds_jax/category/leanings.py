"""A factor on each good's units, for how the unit's shares have lately departed from the model's.

Tastes drift after a fit. No price moves these factors, so they change forecasts and leave a row's elasticities alone.
"""

import numpy as np

from nds_jax.category.equation import SLOW, Category, ages
from nds_jax.data.endings import Ending, ending_of, last_rows, moving_average, resumed
from nds_jax.data.panel import Panel

_FOLLOWED = 0.5  # of a departure; the rest is taken for noise


def dispersion(data: Panel, fitted: np.ndarray) -> np.ndarray:
    """(G,) the share below which a good's departures are mostly noise: their variance, over its mean share."""
    return data.weight @ (data.shares - fitted) ** 2 / np.maximum(data.weight @ np.abs(fitted), 1e-300) + 1e-12


def _averages(category: Category, data: Panel, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 2, G) of the shares bought and of those `fitted`, before each row and after it."""
    age, news = ages(data), np.maximum(np.stack([data.shares, fitted], axis=1), 0)
    start = np.tile(category.shares, (int(np.sum(age == 0)), 2, 1))
    start = resumed(start, category.share_endings, data)[np.cumsum(age == 0) - 1]
    before = moving_average(news, age, SLOW) + SLOW ** age[:, None, None] * start
    return before, SLOW * before + (1 - SLOW) * news


def ending(category: Category, data: Panel, fitted: np.ndarray) -> Ending:
    return ending_of(data, _averages(category, data, fitted)[1][last_rows(data)])


def leanings(category: Category, data: Panel, fitted: np.ndarray) -> np.ndarray:
    """(N, G), from the model's shares at what each row spent. A row's own do not enter its factors."""
    bought, expected = _averages(category, data, fitted)[0].swapaxes(0, 1)
    return 1 + _FOLLOWED * (bought - expected) / (expected + category.dispersion)
