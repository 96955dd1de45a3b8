"""Baselines by least squares: LA-AIDS without restrictions, log-linear shares, and unit means."""

from typing import Any

import numpy as np

from nds_jax.batch.rows import Rows
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import least_squares

_CALIBRATIONS = 8


def regressors(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """All of a model's inputs but the unit, centred on the weighted rows. An absent good's are 0, beside a dummy."""
    context, size = rows.context, len(weight)
    seen = weight[:, None] * context.available
    blocks: list[Any] = [np.log(rows.prices)[..., None], context.features, context.history]
    if context.residuals.size:
        blocks.append(context.residuals[..., None])
    by_row = np.column_stack(
        [np.log(rows.expenditure), context.covariates, context.available[:, ~context.available.all(axis=0)]]
    )
    columns = [(by_row - weight @ by_row / weight.sum()).astype(np.float32)]
    for block in blocks:
        centre = np.einsum("ng,ngk->gk", seen, block) / np.maximum(seen.sum(axis=0), 1e-300)[:, None]
        centred = np.subtract(block, centre, out=np.empty(block.shape, np.float32), casting="same_kind")
        centred[~context.available] = 0
        columns.append(centred.reshape(size, -1))
    return np.hstack(columns)


def on_simplex(shares: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Predictions as budget shares: a floor of 1% of an equal share keeps a negative one from an endless KL."""
    shares = np.where(shares > 0, shares, 0.01 / shares.shape[1]) * available
    return shares / shares.sum(axis=1, keepdims=True)


def _means(values: np.ndarray, rows: Rows, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Of `values` (N, G) in each row's group, where the good is on sale. A group that has none gets that of all."""
    seen = weight[:, None] * rows.context.available
    totals, mass = group_totals(seen * values, group), group_totals(seen, group)
    overall = totals.sum(axis=0) / np.maximum(mass.sum(axis=0), 1e-300)
    return np.where(mass > 0, totals / np.maximum(mass, 1e-300), overall)[group]


def unit_means(rows: Rows, weight: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Shares (N, G), from the rows with `weight`."""
    return on_simplex(_means(np.asarray(rows.shares), rows, weight, unit), np.asarray(rows.context.available))


def linear_and_log_linear(rows: Rows, weight: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shares (N, G) from regressions of the shares, and of their logs, with an intercept for each `unit` (N,)."""
    shares, available = np.asarray(rows.shares, float), np.asarray(rows.context.available)
    usual = weight @ shares / weight.sum()
    # A zero share counts as half the good's smallest, which may be 1, and so as at most a tenth of its mean.
    smallest = np.where(shares > 0, shares, np.inf)[weight > 0].min(axis=0)
    logs = np.log(np.maximum(shares, np.clip(smallest / 2, 1e-12, usual / 10 + 1e-12)))
    outcomes = np.hstack([shares, np.where(available, logs, _means(logs, rows, weight, 0 * unit))])
    fitted = outcomes - least_squares(outcomes, regressors(rows, weight), weight, effects=[unit]).residuals
    linear, logs = np.hsplit(fitted, 2)
    shares = on_simplex(np.exp(logs - logs.max(axis=1, keepdims=True)), available)
    for _ in range(_CALIBRATIONS):  # the mean of logs is not the log of the mean, least of all with zeros
        shares = on_simplex(shares * (usual + 1e-12) / (weight @ shares / weight.sum() + 1e-12), available)
    return on_simplex(linear, available), shares
