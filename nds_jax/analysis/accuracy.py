"""How well shares are predicted, by a fit and by simple rivals that get the same inputs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from nds_jax.analysis.groups import Groups
from nds_jax.analysis.share_logit import share_logit
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import InputError
from nds_jax.estimate.system import System
from nds_jax.training.losses import kl_with

_ROWS_AT_ONCE = 4096
_CALIBRATIONS = 8


def scores(data: Panel, predicted: np.ndarray) -> pd.DataFrame:
    """Weighted RMSE and MAE over the available goods, and mean KL, for the training rows and any test rows."""
    error, kl = predicted - data.shares, kl_with(np, data.shares, predicted)
    squares, sizes, goods = np.sum(error**2, axis=1), np.abs(error).sum(axis=1), data.available.sum(axis=1)
    lines = {}
    for split, weight in (("train", data.weight * ~data.is_test), ("test", data.weight * data.is_test)):
        if weight.any():
            cells = weight @ goods
            lines[split] = (
                np.sqrt(weight @ squares / cells),
                weight @ sizes / cells,
                max(weight @ kl / weight.sum(), 0),
            )
    return pd.DataFrame.from_dict(lines, orient="index", columns=["rmse", "mae", "kl"]).rename_axis("split")


def regressors(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """All of a model's inputs but the unit, centred on the weighted rows. An absent good's are 0, beside a dummy."""
    context, size = rows.context, len(weight)
    seen = weight[:, None] * context.available
    blocks: list[Any] = [np.log(rows.prices)[..., None], context.features, context.history]
    blocks += [context.residuals[..., None]] * bool(context.residuals.size)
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


def _least_squares(inputs: np.ndarray, outputs: np.ndarray, units: Groups) -> np.ndarray:
    """Fitted values of weighted least squares with an intercept for each unit; one with no weight gets the average."""
    mass = units.total(np.ones(len(inputs)))

    def parts() -> Iterator[tuple[slice, Groups]]:
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            yield part, Groups(units.labels, units.member[part], units.weight[part])

    def centres(values: np.ndarray) -> np.ndarray:
        totals = sum(groups.total(values[part]) for part, groups in parts()) + np.zeros((1, 1))
        return np.where(mass[:, None] > 0, totals / np.maximum(mass, 1e-300)[:, None], totals.sum(axis=0) / mass.sum())

    x_centre, y_centre = centres(inputs), centres(outputs)
    moments, cross = np.zeros((inputs.shape[1],) * 2), np.zeros((inputs.shape[1], outputs.shape[1]))
    for part, groups in parts():
        root = np.sqrt(groups.weight)[:, None]
        design = root * (inputs[part] - x_centre[groups.member])
        moments += design.T @ design
        cross += design.T @ (root * (outputs[part] - y_centre[groups.member]))
    moments[np.diag_indices_from(moments)] = np.diag(moments) * (1 + 1e-9) + 1e-9 * mass.sum()
    slopes = scipy.linalg.cho_solve(scipy.linalg.cho_factor(moments, overwrite_a=True), cross)
    return np.vstack(
        [(inputs[part] - x_centre[groups.member]) @ slopes + y_centre[groups.member] for part, groups in parts()]
    )


def on_simplex(shares: np.ndarray, available: np.ndarray) -> np.ndarray:
    """Predictions as budget shares: a floor of 1% of an equal share keeps a negative one from an endless KL."""
    shares = np.where(shares > 0, shares, 0.01 / shares.shape[1]) * available
    return shares / shares.sum(axis=1, keepdims=True)


def rivals(data: Panel, rows: Rows, effects: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Predictions of LA-AIDS, log-linear shares, a share logit and each unit's mean, from the training rows."""
    weight, available, goods = data.weight * ~data.is_test, data.available, len(data.goods)
    labels, member = np.unique(data.unit, return_inverse=True)
    units, pooled = Groups(pd.Index(labels), member, weight), Groups(pd.Index([0]), 0 * member, weight)
    bought = np.where(data.shares > 0, data.shares, np.inf)
    usual = weight @ data.shares / weight.sum()
    # A zero share counts as half the good's smallest, which may be 1, and so as at most a tenth of its mean.
    floor = np.clip(bought[weight > 0].min(axis=0) / 2, 1e-12, usual / 10 + 1e-12)
    log_shares = np.log(np.maximum(data.shares, floor))
    log_shares = np.where(available, log_shares, pooled.mean(log_shares, available))

    fitted = _least_squares(
        regressors(rows, weight), np.hstack([data.shares, log_shares]), units if effects else pooled
    )
    yield "LA-AIDS", on_simplex(fitted[:, :goods], available)
    shares = on_simplex(np.exp(fitted[:, goods:] - fitted[:, goods:].max(axis=1, keepdims=True)), available)
    for _ in range(_CALIBRATIONS):  # the mean of logs is not the log of the mean, least of all with zeros
        shares = on_simplex(shares * (usual + 1e-12) / (weight @ shares / weight.sum() + 1e-12), available)
    yield "log-linear shares", shares
    yield "share logit", share_logit(data, rows)
    means = np.where(
        units.total(available * 1.0) > 0, units.mean(data.shares, available), pooled.mean(data.shares, available)
    )
    yield "unit mean" if data.units else "mean", on_simplex(means[member], available)


def compare(system: System, data: Panel, train_rmse: float) -> pd.DataFrame:
    """The scores of a fit and of its rivals. `train_rmse` is the fit's own, by which its training rows are known."""
    rows = system.rows(data)
    own = scores(data, system.shares(rows))
    if not np.isclose(own["rmse"].get("train", np.nan), train_rmse, rtol=1e-3, atol=1e-6):
        raise InputError("The rivals must learn from this fit's training rows, so give the data that it was made with.")
    tables = {system.model.name: own}
    for name, predicted in rivals(data, rows, bool(system.settings.fixed_effects)):
        tables[name] = scores(data, predicted)
    return pd.concat(tables, names=["model"])
