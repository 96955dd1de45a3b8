"""How strongly the instruments move each price, and expenditure."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.data.splits import period_blocks
from nds_jax.data.within import group_totals, left_by, within
from nds_jax.errors import listing
from nds_jax.estimate.check import Check
from nds_jax.estimate.system import System

_WEAK = 10  # Staiger and Stock's rule of thumb


def _columns(system: System, data: Panel, rows: Rows) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """What is instrumented, by name and value; the instruments; and the controls. All as in the first stages."""
    context, size = rows.context, len(data)
    prices, spending = system.calibration.first_stage, system.calibration.spending_stage

    def in_form(values: np.ndarray, logged: object) -> np.ndarray:
        return np.where(np.asarray(logged), np.log(np.where(values > 0, values, 1)), values)

    names: list[str] = []
    targets, instruments = [], []
    covariates = context.covariates[:, : context.covariates.shape[1] - context.added.spending]
    controls: list[Any] = [covariates, context.features.reshape(size, -1), context.history.reshape(size, -1)]
    if instrument_names(data):
        # A model that takes the instruments itself has no control function, and uses them in levels.
        names += data.goods
        targets.append(in_form(np.asarray(rows.prices, float), prices is not None and not prices.levels))
        instruments.append(in_form(np.asarray(context.instruments, float), False if prices is None else prices.logged))
    else:
        controls += [np.log(rows.prices), ~context.available]
    if spending is not None and data.expenditure_instrument is not None:
        names.append("expenditure")
        targets.append(np.log(data.expenditure)[:, None])
        instruments.append(in_form(data.expenditure_instrument[:, None], spending.logged[0]))
    else:
        controls.append(np.log(data.expenditure)[:, None])
    return names, np.hstack(targets), np.hstack(instruments), np.hstack(controls, dtype=float)


def _clusters(data: Panel) -> list[np.ndarray]:
    """The rows, and each way in which the intervals cluster them."""
    ways = [data.unit, *([] if data.period is None else [period_blocks(data.period)])]
    ways = [np.arange(len(data)), *(ways if data.cluster is None else [data.cluster])]
    return [np.unique(ids, return_inverse=True)[1] for ids in ways if np.ptp(ids)]


def _conditional_f(targets: np.ndarray, at: int, basis: np.ndarray, clusters: list[np.ndarray]) -> float:
    """Sanderson and Windmeijer's test that the instruments move one target apart from the others.

    All is net of the controls and scaled by the roots of the weights, and `basis` is orthonormal. The signal is set
    against the trace of its clustered variance, as Montiel Olea and Pflueger do, which holds up with few clusters.
    """
    moved, others = basis.T @ targets, np.arange(targets.shape[1]) != at
    apart = targets[:, at] - targets[:, others] @ np.linalg.lstsq(moved[:, others], moved[:, at], rcond=None)[0]
    free = basis @ scipy.linalg.null_space(moved[:, others].T) if others.any() else basis
    signal, noise = free.T @ apart, apart - basis @ (basis.T @ apart)
    variances = [
        np.sum(group_totals(free * noise[:, None], ids) ** 2) * (ids.max() + 1) / ids.max() for ids in clusters
    ]
    return float(signal @ signal / (max(variances) + 1e-20 * np.sum(targets[:, at] ** 2) + 1e-300))


def strength(system: System, data: Panel) -> pd.DataFrame | None:
    """A line for each price that is instrumented, and for expenditure. `data` are the training rows.

    `F`, `r2` and `partial_r2` take one target at a time and count rows as independent. `conditional_F` does neither.
    """
    if not instrument_names(data) and system.calibration.spending_stage is None:
        return None
    names, targets, instruments, controls = _columns(system, data, system.rows(data))
    count, clusters = len(names), _clusters(data)
    unit = data.unit if system.labels.units else 0 * data.unit
    seen = np.ones(targets.shape, bool)
    if instrument_names(data):
        seen[:, : len(data.goods)] = data.available
    filled = np.where(seen, targets, np.sum(targets * seen, axis=0) / np.maximum(seen.sum(axis=0), 1))
    lines = []
    for at in range(count):
        weight = data.weight * seen[:, at]
        if not weight.any():
            lines.append([np.nan] * 4)
            continue
        net, rank = left_by(
            within(controls, weight, unit), within(np.hstack([filled, instruments]), weight, unit), weight
        )
        net *= np.sqrt(weight)[:, None]
        sizes = np.sqrt(weight @ instruments**2)
        vectors, values, _ = np.linalg.svd(net[:, count:] / sizes, full_matrices=False)
        basis, target = vectors[:, values > 1e-7], net[:, at]
        before, after = (max(np.sum(part**2), 1e-100) for part in (target, target - basis @ (basis.T @ target)))
        total = max(weight @ within(filled[:, [at]], weight, 0 * unit)[:, 0] ** 2, 1e-100)
        spare = np.count_nonzero(weight) - rank - basis.shape[1] - len(np.unique(unit))
        plain = (before - after) / instruments.shape[1] / after * spare
        conditional = _conditional_f(net[:, :count], at, basis, clusters) if basis.shape[1] >= count else 0.0
        lines.append([plain, 1 - after / total, 1 - after / before, conditional])
    return pd.DataFrame(lines, pd.Index(names, name="good"), ["F", "r2", "partial_r2", "conditional_F"])


def instruments(table: pd.DataFrame | None, goods: tuple[str, ...]) -> Check | None:
    """From `strength`."""
    if table is None:
        return None
    found = table["conditional_F"]
    if weak := [f"{name} (F = {value:.1f})" for name, value in found.items() if value < _WEAK]:
        reason = (
            f"The instruments are weak for {listing(weak)}: each needs a conditional, clustered F of {_WEAK}, which "
            "counts only what moves it apart from the rest. Find stronger ones, or leave them out."
        )
        return Check.withholding_all("instruments", reason, goods)
    return Check(
        "instruments", True, f"The instruments are strong: each conditional, clustered F is {found.min():,.0f} or more."
    )
