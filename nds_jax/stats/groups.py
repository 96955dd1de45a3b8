"""Sums and means over groups of rows. Groups are numbered from 0, and traced callers give their `count`."""

from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else NumPy, which needs no compilation for each new shape."""
    spaces: list[ModuleType] = [each.__array_namespace__() for each in arrays if hasattr(each, "__array_namespace__")]
    return next((space for space in spaces if space is not np), np)


def group_totals(values: Any, group: Any, count: int | None = None) -> Any:
    """Sums of `values` (N, ...) within each `group` (N,), shape (count, ...)."""
    xp, rows, shape = namespace(values, group), len(group), values.shape[1:]
    if count is None:
        count = int(group.max()) + 1
    if count == 1:
        return values.sum(axis=0, keepdims=True)
    if xp is not np:
        return xp.zeros((count, *shape), values.dtype).at[group].add(values)
    ones = np.ones(rows, np.result_type(values, np.float32))
    membership = scipy.sparse.csc_array((ones, group, np.arange(rows + 1)), (count, rows))
    return (membership @ values.reshape(rows, -1)).reshape(count, *shape)


def group_means(values: Any, weight: Any, group: Any, count: int | None = None) -> Any:
    """Weighted means of `values` (N, K), shape (count, K). A group with no weight gets the mean of all rows."""
    xp, weight = namespace(values, weight, group), weight[:, None].astype(values.dtype)
    totals, mass = group_totals(weight * values, group, count), group_totals(weight, group, count)
    totals = xp.where(mass > 0, totals, totals.sum(axis=0, keepdims=True))
    mass = xp.where(mass > 0, mass, mass.sum())
    return totals / xp.where(mass > 0, mass, 1)


def enclosing(group: np.ndarray, wider: np.ndarray) -> np.ndarray:
    """For each `group` (N,), the `wider` one (N,) that its first row is in."""
    found = np.zeros(group.max() + 1, wider.dtype)
    found[group[::-1]] = wider[::-1]
    return found


def places_from_first(group: np.ndarray) -> np.ndarray:
    """For rows sorted by `group`: how many earlier rows each row's group has."""
    return np.arange(len(group)) - np.searchsorted(group, group)


def places_from_last(group: np.ndarray) -> np.ndarray:
    """For rows sorted by `group`: 1 for a group's last row, 2 for the one before, and so on."""
    return np.cumsum(np.bincount(group))[group] - np.arange(len(group))
