"""Rows that show no choice between goods: nothing was bought, or one good was on sale. They are data on units."""

import dataclasses
from typing import Any

import numpy as np

from nds_jax.data.panel import BY_ROW, Panel

_UNLIKELY = 0.002
_IMAGINED_ROWS = 10  # of the average unit's, beside a unit's own


def closures(unit: np.ndarray, is_empty: np.ndarray) -> np.ndarray:
    """(N,) the runs of rows with no spending that would be unlikely at the unit's rate of such rows elsewhere."""
    run = np.cumsum((np.diff(unit, prepend=-1) != 0) | (np.diff(is_empty, prepend=False) != 0)) - 1
    length, rows, empty = np.bincount(run)[run], np.bincount(unit)[unit], np.bincount(unit, is_empty)[unit]
    pooled = (is_empty.sum() - length) / np.maximum(len(unit) - length, 1)
    rate = np.clip((empty - length + _IMAGINED_ROWS * pooled) / (rows - length + _IMAGINED_ROWS), 0, 1)
    return is_empty & (rate**length < _UNLIKELY) & (rows > 1)


def with_idle_rows(data: Panel) -> tuple[Panel, np.ndarray]:
    """Those rows and the panel's own in one, and where its own (N,) are in it. The keys are those of `donors`."""
    if (idle := data.idle) is None:
        return data, np.arange(len(data))
    joined = {
        name: np.concatenate([own, np.zeros(len(idle), own.dtype) if other is None else other])
        for name in BY_ROW
        for own, other in [(getattr(data, name), getattr(idle, name))]
        if own is not None and name != "costs"
    }
    order = np.lexsort((joined.get("period", joined["unit"]), joined["unit"]))
    keys = data.keys.iloc[np.append(np.arange(len(data)), _donors(data, idle))[order]].reset_index(drop=True)
    rows: dict[str, Any] = {name: values[order] for name, values in joined.items()}
    return dataclasses.replace(data, **rows, keys=keys, idle=None, costs=None), np.argsort(order)[: len(data)]


def _donors(data: Panel, idle: Panel) -> np.ndarray:
    """For each idle row, one of the panel's that lies in the same clusters as far as any does."""
    found = np.arange(len(idle)) * len(data) // max(len(idle), 1)
    for name in ("period", "market", "cluster", "unit"):
        if (own := getattr(data, name)) is None or (other := getattr(idle, name)) is None or not np.ptp(own):
            continue
        order = np.argsort(own, kind="stable")
        first, after = (np.searchsorted(own[order], other, side) for side in ("left", "right"))
        at = first
        if name == "unit" and data.period is not None and idle.period is not None:
            span = int(max(data.period.max(), idle.period.max()) - min(data.period.min(), idle.period.min())) + 1
            at = np.searchsorted(own * span + data.period, other * span + idle.period)
        found = np.where(first < after, order[np.clip(at, first, after - 1)], found)
    return found


def donors(data: Panel) -> np.ndarray:
    """For each row of `with_idle_rows`, the panel's row whose weight in a replication it shares."""
    whole, own = with_idle_rows(data)
    found = np.empty(len(whole), int)
    found[own] = np.arange(len(data))
    if data.idle is not None:
        found[np.delete(np.arange(len(whole)), own)] = _donors(data, data.idle)
    return found
