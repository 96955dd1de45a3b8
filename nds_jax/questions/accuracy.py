"""How well shares and units are predicted, by a fit and by simple baselines that may use the same inputs."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.calendar import Calendar
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats, validation_rows
from nds_jax.errors import InputError
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.models.baselines.linear import linear_and_log_linear, unit_means
from nds_jax.models.baselines.log_log import log_log
from nds_jax.models.baselines.share_logit import share_logit
from nds_jax.questions import sales
from nds_jax.training.losses import kl_with

_MOST_CELLS = 4_000_000  # rows × goods

T = TypeVar("T")
Predictions = Sequence[np.ndarray]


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


def _with_fewer_inputs(rows: Rows) -> list[Rows]:
    """The rows, with and without the calendar, and with all of their history or only the stock."""
    context = rows.context
    end = context.covariates.shape[1] - context.added.spending
    calendar = range(end - context.added.calendar, end)
    covariates, histories = [context.covariates], [context.history]
    if calendar:
        covariates.append(context.covariates[:, np.delete(np.arange(context.covariates.shape[1]), calendar)])
    if context.history.shape[2] > 1:
        histories.append(context.history[..., :1])
    return [
        rows._replace(context=context._replace(covariates=each, history=history))
        for each, history in itertools.product(covariates, histories)
    ]


def _best_on_validation(
    data: Panel,
    candidates: Sequence[T],
    predict: Callable[[T, np.ndarray], Predictions],
    error: Callable[[Panel, np.ndarray], float],
) -> Predictions:
    """A regression shrinks nothing, so inputs that the fit's priors took away could ruin it. It may leave them out.

    `predict` takes a candidate and the rows' weights, and each of its predictions gets its own best candidate.
    """
    weight, held = data.weight * ~data.is_test, np.zeros(len(data), bool)
    if len(candidates) > 1:
        with contextlib.suppress(InputError):  # too few periods to choose on
            held[~data.is_test] = validation_rows(data.take(~data.is_test))[0]
    if not held.any():
        return predict(candidates[0], weight)
    trial = dataclasses.replace(data, is_test=held)
    errors = [[error(trial, found) for found in predict(each, weight * ~held)] for each in candidates]
    chosen = np.argmin(errors, axis=0)
    found = {best: predict(candidates[best], weight) for best in set(chosen)}
    return [found[best][at] for at, best in enumerate(chosen)]


def share_baselines(data: Panel, rows: Rows, effects: bool) -> dict[str, np.ndarray]:
    """Each baseline's shares (N, G), from the training rows."""
    weight = data.weight * ~data.is_test
    linear, log_linear = _best_on_validation(
        data,
        _with_fewer_inputs(rows),
        partial(linear_and_log_linear, unit=data.unit * effects),
        lambda data, shares: scores(data, shares)["rmse"]["test"],
    )
    return {
        "LA-AIDS": linear,
        "log-linear shares": log_linear,
        "share logit": share_logit(rows, weight, data.unit, with_loyalty=data.period is not None),
        "unit mean" if data.units else "mean": unit_means(rows, weight, data.unit),
    }


def compare(system: FittedSystem, data: Panel) -> pd.DataFrame:
    """The scores of a fit and of its baselines. Its training rows are known by their RMSE."""
    rows = rows_of(system, data)
    own = scores(data, fitted_shares(system, rows))
    if not np.isclose(own["rmse"].get("train", np.nan), system.metrics.loc["train", "rmse"], rtol=1e-3, atol=1e-6):
        raise InputError(
            "The baselines must learn from this fit's training rows, so give the data that it was made with."
        )
    tables = {system.model.name: own}
    with system.compute.scope():
        baselines = share_baselines(data, rows, bool(system.settings.fixed_effects))
    tables |= {name: scores(data, predicted) for name, predicted in baselines.items()}
    return pd.concat(tables, names=["model"])


def unit_baseline(data: Panel, calendar: Calendar, *, with_history: bool) -> np.ndarray:
    """The log-log regressions' quantities (N, G), from the training rows."""
    income = [np.log(data.expenditure)] if data.layout.has_income else []
    sold = np.where(data.available, sales.sold(data), np.nan)
    unit, age = data.unit * has_repeats(data), data.age if with_history else None

    def predict(dates: np.ndarray, weight: np.ndarray) -> Predictions:
        controls = np.column_stack([*income, data.covariates, dates])
        return [log_log(sold, data.prices, data.features, controls, weight, unit, age)]

    dates = calendar.columns(data)
    candidates = [dates, dates[:, :0]] if dates.size else [dates]
    return _best_on_validation(data, candidates, predict, lambda data, units: sales.unit_errors(data, units)["test"])[0]


def compare_units(system: FittedSystem, data: Panel) -> pd.DataFrame:
    """Absolute error over units sold, for the fit and for the baselines."""
    if data.prices.size > _MOST_CELLS:
        raise InputError("It would take minutes at this size.")
    calendar = (system.quantities or system.category or system).calendar
    data = sales.all_rows(system, data)
    predictions = {"quantities" if system.quantities else system.model.name: sales.quantities(system, data)}
    predictions["log-log"] = unit_baseline(data, calendar, with_history=False)
    if has_repeats(data):
        predictions["log-log with history"] = unit_baseline(data, calendar, with_history=True)
    errors = {name: pd.Series(sales.unit_errors(data, each)) for name, each in predictions.items()}
    return pd.concat(errors, names=["model", "split"]).to_frame("wape")
