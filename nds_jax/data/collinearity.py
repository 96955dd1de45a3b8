"""Exact linear relations among columns."""

import numpy as np

_SAMPLE = 5000  # rows that are enough to see an exact relation


def tightest_relation(moment: np.ndarray) -> tuple[np.ndarray, float]:
    """From columns' moment matrix: a mask of those in their tightest linear relation, and the variance that it leaves.

    The columns count as standardised, so a variance of 0 is an exact relation.
    """
    spread = np.maximum(np.sqrt(np.diag(moment)), 1e-150)
    values, vectors = np.linalg.eigh(moment / np.outer(spread, spread))
    return np.abs(vectors[:, 0]) > 1e-3, float(values[0])


def collinear(columns: np.ndarray, names: np.ndarray) -> list[str]:
    """The names in one exact linear relation among columns (N, K) that vary, or none."""
    if not len(names):
        return []
    if len(columns) > _SAMPLE and not collinear(columns[np.linspace(0, len(columns) - 1, _SAMPLE, dtype=int)], names):
        return []
    centred = columns - columns.mean(axis=0)
    members, variance = tightest_relation(centred.T @ centred)
    return names[members].tolist() if variance < 1e-12 else []
