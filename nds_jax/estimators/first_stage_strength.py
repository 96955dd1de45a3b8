"""How strongly the instruments move each price, and expenditure. `batch.first_stage` has the regressions."""

from typing import Any

import numpy as np
import pandas as pd

from nds_jax.batch.first_stage import in_form
from nds_jax.batch.rows import Rows
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.estimators.fitted_system import FittedSystem, rows_of
from nds_jax.stats.least_squares import absorb, least_squares, residualise
from nds_jax.stats.weak_instruments import conditional_f


def _columns(system: FittedSystem, data: Panel, rows: Rows) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """What is instrumented, by name and value; the instruments; and the controls. All as in the first stages."""
    context, size = rows.context, len(data)
    prices, spending = system.calibration.first_stage, system.calibration.spending_stage

    names: list[str] = []
    targets, instruments = [], []
    covariates = context.covariates[:, : context.covariates.shape[1] - context.added.spending]
    controls: list[Any] = [covariates, context.features.reshape(size, -1), context.history.reshape(size, -1)]
    if instrument_names(data):
        # A model that takes the instruments itself has no control function, and uses them in levels.
        names += data.goods
        targets.append(
            np.log(rows.prices, dtype=float) if prices and not prices.levels else np.asarray(rows.prices, float)
        )
        values = np.asarray(context.instruments, float)
        instruments.append(in_form(values, np.asarray(prices.logged)) if prices else values)
    else:
        controls += [np.log(rows.prices), ~context.available]
    if spending is not None and data.expenditure_instrument is not None:
        names.append("expenditure")
        targets.append(np.log(data.expenditure)[:, None])
        instruments.append(in_form(data.expenditure_instrument[:, None], np.asarray(spending.logged[:1])))
    else:
        controls.append(np.log(data.expenditure)[:, None])
    return names, np.hstack(targets), np.hstack(instruments), np.hstack(controls, dtype=float)


def first_stage_strength(system: FittedSystem, data: Panel) -> pd.DataFrame | None:
    """A row for each price that is instrumented, and for expenditure. `data` are the training rows.

    `F`, `r2` and `partial_r2` take one target at a time and count rows as independent. `conditional_F` does neither.
    """
    if not instrument_names(data) and system.calibration.spending_stage is None:
        return None
    names, targets, instruments, controls = _columns(system, data, rows_of(system, data))
    count, clusters = len(names), usual_clusters(data)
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
        net = residualise(np.hstack([filled, instruments]), controls, weight, effects=[unit])
        target, others, excluded = net[:, at], np.delete(net[:, :count], at, axis=1), net[:, count:]
        whole = least_squares(filled[:, at], np.hstack([instruments, controls]), weight, effects=[unit])
        centred = absorb(filled[:, [at]], weight, 0 * unit)[:, 0]
        total, before, after = (max(weight @ each**2, 1e-100) for each in (centred, target, whole.residuals))
        degrees_of_freedom = np.count_nonzero(weight) - whole.rank - len(np.unique(unit))
        plain = (before - after) / instruments.shape[1] / after * degrees_of_freedom
        conditional = conditional_f(target, others, excluded, weight, clusters)
        lines.append([plain, 1 - after / total, 1 - after / before, conditional])
    return pd.DataFrame(lines, pd.Index(names, name="good"), ["F", "r2", "partial_r2", "conditional_F"])
