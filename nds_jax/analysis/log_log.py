"""The usual rival for units: a regression of each good's log quantity on log prices, with unit effects."""

import numpy as np
import pandas as pd

from nds_jax.analysis import sales
from nds_jax.analysis.groups import Groups
from nds_jax.data.calendar import Calendar
from nds_jax.data.endings import moving_average
from nds_jax.data.panel import Panel
from nds_jax.data.splits import ages, has_repeats
from nds_jax.errors import InputError
from nds_jax.estimate.system import System

_MOST_CROSS_PRICES = 40  # with more goods, the others enter through their mean
_MOST_CELLS = 4_000_000
_DECAYS = (0.0, 0.8)


def _of_good(sold: np.ndarray, inputs: np.ndarray, units: Groups, age: np.ndarray | None) -> np.ndarray:
    """Predictions (N,), NaN where the good is absent. `inputs` start with its own log price. `age` adds its past."""
    has_log, is_on_sale = sold > 0, ~np.isnan(sold)
    weight, sold = units.weight * has_log, np.nan_to_num(sold)
    if not weight.any():
        return 0 * sold
    table = np.column_stack([np.log(np.where(has_log, sold, 1)), inputs])
    has_own = units.total(1.0 * has_log)[:, None] > 0
    means = np.where(has_own, units.mean(table, has_log), weight @ table / weight.sum())[units.member]
    target, design = (table - means)[:, 0] * has_log, (table - means)[:, 1:]
    if age is not None:
        own = np.column_stack([target, design[:, 0] * is_on_sale])
        design = np.hstack([design, *(moving_average(own, age, decay) for decay in _DECAYS)])
    root = np.sqrt(weight)
    logs = means[:, 0] + design @ np.linalg.lstsq(root[:, None] * design, root * target, rcond=1e-8)[0]
    found = np.exp(np.minimum(logs, table[:, 0].max() + 5)) * is_on_sale
    # Logs give about the median of what is not zero. Scaled to the mean it may do better, and then it is.
    scaled = found * (units.weight @ sold) / (units.weight @ found)
    return min(found, scaled, key=lambda each: float(units.weight @ np.abs(each - sold)))


def log_log(data: Panel, calendar: Calendar, *, with_history: bool) -> np.ndarray:
    """Quantities (N, G), one step ahead, from the training rows."""
    labels, member = np.unique(data.unit * has_repeats(data), return_inverse=True)
    units, age = Groups(pd.Index(labels), member, data.weight * ~data.is_test), ages(data) if with_history else None
    logs, sold = np.log(data.prices), np.where(data.available, sales.sold(data), np.nan)
    logs = np.nan_to_num(logs - np.nansum(logs, axis=0) / np.maximum(data.available.sum(axis=0), 1))
    others = logs if len(data.goods) <= _MOST_CROSS_PRICES else logs.mean(axis=1)
    income = [np.log(data.expenditure)] if sales.has_income(data.layout) else []
    common = np.column_stack([others, *income, data.covariates, calendar.columns(data)])
    inputs = (np.column_stack([logs[:, good], data.features[:, good], common]) for good in range(len(data.goods)))
    return np.column_stack([_of_good(own, each, units, age) for own, each in zip(sold.T, inputs, strict=True)])


def compare_units(system: System, data: Panel) -> pd.DataFrame:
    """Absolute error over units sold, for the fit and for the rivals."""
    if data.prices.size > _MOST_CELLS:
        raise InputError("It would take minutes at this size.")
    calendar = system.category.calendar if system.category else system.calendar
    predictions = {system.model.name: sales.quantities(system, data)}
    predictions["log-log"] = log_log(data, calendar, with_history=False)
    if has_repeats(data):
        predictions["log-log with history"] = log_log(data, calendar, with_history=True)
    errors = {name: pd.Series(sales.unit_errors(data, each)) for name, each in predictions.items()}
    return pd.concat(errors, names=["model", "split"]).to_frame("wape")
