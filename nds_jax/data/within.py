"""What is left of some columns once effects and controls are taken out, by weighted least squares."""

import numpy as np
import scipy.linalg
import scipy.sparse

_SWEEPS = 30  # two sets of effects are taken out in turn; a balanced panel needs one sweep


def group_totals(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Sums of the lines of `values` (N, K) for each number in `group` (N,), from 0 to the largest."""
    size = len(group)
    return scipy.sparse.csc_array((np.ones(size), group, np.arange(size + 1)), (group.max() + 1, size)) @ values


def within(values: np.ndarray, weight: np.ndarray, *groupings: np.ndarray) -> np.ndarray:
    """`values` (N, K) less an effect for each group of each grouping."""
    groups = [np.unique(each, return_inverse=True)[1] for each in groupings]
    for group in groups * (_SWEEPS if len(groups) > 1 else 1):
        mass = np.maximum(np.bincount(group, weight), 1e-300)[:, None]
        values = values - (group_totals(weight[:, None] * values, group) / mass)[group]
    return values


def left_by(controls: np.ndarray, values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, int]:
    """The residuals of `values` (N, K) on `controls` (N, C), and how many independent controls there are."""
    sizes = np.sqrt(weight @ controls**2 / weight.sum())
    design, root = controls[:, sizes > 1e-10] / sizes[sizes > 1e-10], np.sqrt(weight)[:, None]
    if not design.shape[1]:
        return values, 0
    slopes, _, rank, _ = scipy.linalg.lstsq(root * design, root * values, cond=1e-7)
    return values - design @ slopes, int(rank)
