"""Adding the model of the category's spending to a fitted share model."""

import dataclasses
import warnings

import numpy as np

from nds_jax.analysis import sales
from nds_jax.category import equation
from nds_jax.category.regression import estimate_category, outline_of
from nds_jax.data.endings import span_of
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning
from nds_jax.estimate.bootstrap import Redraw
from nds_jax.estimate.estimation import Estimate
from nds_jax.estimate.settings import Settings
from nds_jax.trees import entry


def with_category(found: Estimate, data: Panel, train: Panel, given: Settings) -> tuple[Estimate, dict[str, Redraw]]:
    """Estimated on `train`, the training rows of `data`. Also how a resample estimates it again."""
    if sales.has_income(data.layout) or data.layout.get("usual_budget"):
        return found, {}
    system, outline = found.remembering_rows(), outline_of(train)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DemandWarning)  # those about held-out rows come with a question about them
        readings = equation.readings(outline, data, sales.shares_in(system, data))
        learned = entry(readings, ~data.is_test) if data.is_test.any() else readings
        category, redraw = estimate_category(outline, train, learned, found.calendar, given.trend, given.season)
        category = sales.ended(category, train, learned)
        spending, shares, leanings = sales.outlook(dataclasses.replace(system, category=category), data, None, readings)
    *_, error = sales.unit_errors(data, np.nan_to_num(leanings * shares * spending[:, None] / data.prices)).values()

    category = category._replace(error=error)
    if data.is_test.any():
        category = sales.ended(category, data, readings)
    if category.remembers:
        category = category._replace(
            spans=tuple(span_of(part) for part in (train, data.take(data.is_test)) if len(part))
        )
    return dataclasses.replace(found, category=category), {"categories": redraw}
