"""Tests of homogeneity and symmetry, from fits with and without them."""

import numpy as np
from scipy.special import chdtrc

from nds_jax.models.classic.base import TableColumns
from nds_jax.models.classic.sur import SystemFit
from nds_jax.models.classic.weighted import Weighted


def restriction_table(
    data: Weighted, free: SystemFit, homogeneous: SystemFit, symmetric: SystemFit, by_likelihood: bool
) -> TableColumns:
    """Wald tests against χ², and likelihood-ratio tests too for fits `by_likelihood`."""
    # Each unit effect uses up a row, which matters in a short panel.
    count = float(data.row_count) - np.count_nonzero(data.mass) + 1
    lines = []
    for hypothesis, wide, narrow, restrictions in (
        ("homogeneity", free, homogeneous, [_homogeneity]),
        ("symmetry given homogeneity", homogeneous, symmetric, [_symmetry]),
        ("homogeneity and symmetry", free, symmetric, [_homogeneity, _symmetry]),
    ):
        contrast = np.vstack([restriction(*wide.point.slopes.shape) for restriction in restrictions])
        if not len(contrast):  # two goods leave symmetry nothing to restrict
            continue
        statistics = {"wald": _wald(wide, contrast)}
        if by_likelihood:
            gain = np.linalg.slogdet(narrow.errors)[1] - np.linalg.slogdet(wide.errors)[1]
            statistics["likelihood_ratio"] = count * max(gain, 0)
        for test, statistic in statistics.items():
            lines.append((hypothesis, test, statistic, len(contrast), chdtrc(len(contrast), statistic)))
    return dict(zip(("hypothesis", "test", "statistic", "df", "p_value"), zip(*lines, strict=True), strict=True))


def _homogeneity(equations: int, columns: int) -> np.ndarray:
    return np.kron(np.eye(equations), np.arange(columns) <= equations)


def _symmetry(equations: int, columns: int) -> np.ndarray:
    first, second = np.triu_indices(equations, 1)
    places = np.arange(equations * columns)
    return 1.0 * (places == (first * columns + second)[:, None]) - (places == (second * columns + first)[:, None])


def _wald(fit: SystemFit, contrast: np.ndarray) -> float:
    slopes = slice(len(fit.point.slopes), len(fit.point.slopes) + fit.point.slopes.size)
    gap = contrast @ np.ravel(fit.point.slopes)
    variance = contrast @ np.asarray(fit.covariance)[slopes, slopes] @ contrast.T
    return float(gap @ np.linalg.pinv(variance) @ gap) if np.isfinite(variance).all() else np.nan
