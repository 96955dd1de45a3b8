"""Answers with their intervals where a fit has replications, within sizes that take seconds and not minutes."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.questions import elasticities
from nds_jax.questions.confidence_intervals import Interval, interval
from nds_jax.questions.groups import training_groups

_MOST_RESAMPLED_CELLS = 25_000_000  # rows × goods × replications
_MOST_RESAMPLED_AGGREGATE = 40_000_000  # rows × goods² × replications
_FEW_ROWS = 256


def cell_rows(matrices: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each cell, and a column for each of the matrices."""
    return pd.DataFrame({name: matrix.stack() for name, matrix in matrices.items()}).reset_index()


def elasticity_rows(found: Interval) -> pd.DataFrame:
    def matrix(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
        return pd.DataFrame(table).rename_axis(columns="with_respect_to")

    kinds = {
        kind: cell_rows({name: matrix(getattr(part, kind)) for name, part in found._asdict().items()})
        for kind in found.estimate._fields
    }
    lines = pd.concat(kinds, names=["kind"]).reset_index("kind").reset_index(drop=True)
    return lines.assign(at=found.estimate.marshallian.attrs["at"])


def is_slow_to_resample(fit: FittedSystem, data: Panel) -> bool:
    """Whether a pass over all rows in each replication would take minutes."""
    return fit.replications is not None and data.prices.size * fit.replications.answers > _MOST_RESAMPLED_CELLS


def bounded(fit: FittedSystem, function: Callable[[FittedSystem], Any], too_slow: str | None = None) -> Interval:
    """A value with its interval, or with blank bounds. `too_slow` is the caveat for an interval that is skipped."""
    if fit.replications is not None:
        if too_slow is None:
            return interval(function, fit)
        message = f"{too_slow} would take minutes at this size, so they are left out. `fit.interval` gives them."
        warnings.warn(message, DemandWarning, stacklevel=2)
    estimate = function(fit)
    blank = jax.tree.map(lambda part: part * np.nan, estimate)
    return Interval(estimate, blank, blank)


def over_rows(
    fit: FittedSystem, data: Panel, question: Callable[[FittedSystem, int], Any], too_slow: str | None = None
) -> Interval:
    """An aggregate over at most so many rows. Its interval's width hardly depends on which, so it is found on fewer."""
    goods, count = len(data.goods), fit.replications.answers if fit.replications else 1
    most = elasticities.most_aggregated(goods)
    few = min(most, elasticities.affordable_rows(goods, _MOST_RESAMPLED_AGGREGATE // count), _FEW_ROWS)
    estimate = question(fit, most)
    centre, *bounds = bounded(fit, lambda fit: question(fit, few), too_slow)
    return Interval(estimate, *(jax.tree.map(lambda a, b, c: a + (b - c), estimate, bound, centre) for bound in bounds))


def aggregate(fit: FittedSystem, data: Panel) -> Interval:
    """Of `ElasticityTables`, for total demand."""
    found = over_rows(fit, data, lambda fit, most: elasticities.elasticities(fit, data, "aggregate", None, None, most))
    most = elasticities.most_aggregated(len(data.goods))
    for table in found.estimate if np.count_nonzero(training_groups(data).weight) > most else ():
        table.attrs["at"] += f", for {most:,} rows drawn at random"
    return found
