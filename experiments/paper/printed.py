"""The figures printed in Grzeskiewicz, "Neural Demand Estimation with Habit Formation and Rationality Constraints".

Its "CV" is consumer surplus with the sign reversed. It is held here as a positive `surplus`.
"""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from nds_jax.datasets.dominicks_products import GOODS as ANALGESICS
from nds_jax.datasets.samples import GOODS

SIMULATED_RMSE, CES, HABIT_KL, DECAY = "simulations: rmse", "ces consumer", "habit consumer", "habit decay"
ACCURACY, ELASTICITY, SURPLUS = "analgesics: accuracy", "analgesics: own-price elasticity", "analgesics: surplus"
REGULARITY, FIRST_STAGE = "analgesics: regularity", "analgesics: first stage"
KEYS = ["table", "row", "column"]

_CONSUMERS = ("ces", "quasilinear", "leontief", "stone_geary", "endogenous_ces", "habit")
_SIMULATIONS = {
    # RMSE for each consumer; for CES, own-price elasticities and surplus; for habit, KL.
    "laaids":          (.00979, .00003, .01884, .00581, .08610, .04625, -1.422, -1.487, -1.697, 122.0925, .00887),
    "logit_iv":        (.02207, .00577, .02762, .00478, .02902, .04771, -1.485, -1.662, -1.787, 120.4891, .01959),
    "quaids":          (.00978, .00003, .01879, .00576, .08721, .04619, -1.421, -1.487, -1.699, 122.1117, .00885),
    "series":          (.00302, .00003, .00319, .00112, .08696, .04553, -1.424, -1.478, -1.713, 122.8321, .00843),
    "linear_shared":   (.15411, .47159, .09059, .12343, .16474, .14856, -1.522, -1.613, -1.519, 92.5375, .11231),
    "linear_good":     (.15532, .47185, .09465, .12352, .16524, .14935, -1.560, -1.703, -1.555, 92.0899, .11339),
    "linear_orth":     (.02398, .00718, .02658, .00330, .08629, .04796, -1.515, -1.688, -1.838, 121.3341, .00953),
    "neural_static":   (.00063, .00001, .00076, .00188, .14214, .04617, -1.440, -1.490, -1.718, 122.6129, .00861),
    "neural_habit":    (.00109, .00001, .00076, .00215, .19115, .00852, -1.441, -1.493, -1.716, 122.5390, .00033),
    "neural_cf":       (.00075, .00001, .00082, .00194, .04062, .04616, -1.441, -1.491, -1.719, 122.6109, .00863),
    "neural_habit_cf": (.00080, .00001, .00086, .00186, .04794, .01454, -1.432, -1.480, -1.695, 122.6333, .00088),
    "truth":           (None, None, None, None, None, None, -1.438, -1.489, -1.710, 122.6243, None),
}  # fmt: skip
_ANALGESICS = {
    # RMSE and MAE; own-price elasticities; the surplus lost to a 10% rise in each price.
    "laaids":             (.07069, .05593, -0.849, -1.420, -1.140, 23.2182, 53.2076, 34.8710),
    "logit_iv":           (.07766, .05991, -0.998, -1.769, -0.587, 22.1176, 47.9725, 38.1498),
    "quaids":             (.06956, .05519, -0.882, -1.423, -1.129, 23.3916, 52.9144, 34.9710),
    "series":             (.06514, .05077, -0.708, -1.629, -1.224, 23.3300, 51.2835, 36.1016),
    "linear_shared":      (.09201, .07361, -0.163, -0.215, -0.190, 28.2325, 46.4907, 42.1538),
    "linear_good":        (.09197, .07356, -0.164, -0.205, -0.181, 28.1783, 46.5685, 42.1721),
    "linear_orth":        (.08662, .07046, -1.165, -1.125, -1.177, 24.0706, 56.5144, 31.0624),
    "neural_static":      (.06521, .05047, -0.757, -1.552, -1.284, 23.7586, 51.7759, 35.2502),
    "neural_window":      (.04872, .03661, -0.980, -1.186, -1.436, 23.7973, 56.8681, 30.6534),
    "neural_habit":       (.04762, .03574, -0.958, -1.237, -1.201, 21.1675, 49.6957, 40.6668),
    "neural_fe":          (.05902, .04506, -0.937, -1.506, -0.872, 24.2650, 49.7675, 37.4868),
    "neural_habit_fe":    (.04763, .03583, -0.956, -1.248, -1.189, 21.6053, 48.9284, 40.9997),
    "neural_cf":          (.06806, .05196, -0.845, -1.518, -0.995, 22.7475, 50.8257, 37.7469),
    "neural_habit_cf":    (.04751, .03572, -1.012, -1.341, -1.296, 20.9201, 49.2605, 40.8591),
    "neural_habit_fe_cf": (None, None, -0.962, -1.318, -1.270, 21.8383, 48.5490, 40.8201),
    "neural_placebo":     (.06646, .05139, -0.779, -1.468, -1.318, 23.6393, 52.6722, 34.6134),
}  # fmt: skip
_DASHBOARD = ("kl", "symmetry_mean", "symmetry_max", "curvature_violations", "curvature_mean", "homogeneity_mean")
_REGULARITY = {
    "neural_static_unpenalised": (.0192, .0499, .5395, .937, .0027, .0576),
    "neural_static":             (.0201, .0353, .4358, .937, .0019, .0487),
    "neural_habit_unpenalised":  (.0114, .0157, .2463, .931, .0004, .0186),
    "neural_habit":              (.0113, .0078, .1279, .930, .0001, .0109),
    "neural_fe":                 (.0164, .0438, .2553, .937, .0043, .0722),
    "neural_habit_fe":           (.0114, .0107, .1009, .937, .0003, .0175),
}  # fmt: skip
_FIRST_STAGE = ((43285.80, 0.645, 0.603), (49300.16, 0.664, 0.633), (35854.14, 0.619, 0.557))
_DECAY = {"simulation": (0.680, 0.487, 0.762), "analgesics": (0.800, 0.640, 0.900)}


def _cells(
    rows: Mapping[str, Sequence[float | None]], *tables: tuple[str, Sequence[str]]
) -> Iterator[tuple[str, str, str, float | None]]:
    """Each row's numbers run through the columns of the tables, in order."""
    headings = [(table, column) for table, columns in tables for column in columns]
    for row, values in rows.items():
        yield from ((table, row, column, value) for (table, column), value in zip(headings, values, strict=True))


def printed() -> pd.Series:
    """Every figure, by table, row and column."""
    ces = [*(f"elasticity_{good}" for good in GOODS), "surplus"]
    cells = [
        *_cells(_SIMULATIONS, (SIMULATED_RMSE, _CONSUMERS), (CES, ces), (HABIT_KL, ["kl"])),
        *_cells(_DECAY, (DECAY, ["delta_hat", "lower", "upper"])),
        *_cells(_ANALGESICS, (ACCURACY, ["rmse", "mae"]), (ELASTICITY, ANALGESICS), (SURPLUS, ANALGESICS)),
        *_cells(_REGULARITY, (REGULARITY, _DASHBOARD)),
        *_cells(dict(zip(ANALGESICS, _FIRST_STAGE, strict=True)), (FIRST_STAGE, ["F", "r2", "partial_r2"])),
    ]
    return pd.DataFrame(cells, columns=[*KEYS, "printed"]).set_index(KEYS)["printed"].dropna()
