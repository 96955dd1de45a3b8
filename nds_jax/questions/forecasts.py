"""Filling in rows that have no sales yet, since each feeds the share model's history of the next."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from nds_jax.data.alignment import as_fitted
from nds_jax.data.panel import Panel
from nds_jax.data.read import Data, read_like
from nds_jax.data.to_batch import placeholder_prices
from nds_jax.errors import DemandWarning
from nds_jax.estimators.endings import Ending
from nds_jax.estimators.fitted_system import FittedSystem, ending_after
from nds_jax.questions import sales
from nds_jax.runtime.cache import caching


def needed(endings: tuple[Ending, ...]) -> tuple[Ending, ...]:
    """Without those that the last one takes the place of."""
    if not endings:
        return endings
    periods = dict(zip(endings[-1].units, endings[-1].period.tolist(), strict=True))

    def is_replaced(ending: Ending) -> bool:
        return all(periods.get(unit, -np.inf) >= period for unit, period in zip(*ending[:2], strict=True))

    return (*(ending for ending in endings[:-1] if not is_replaced(ending)), endings[-1])


def _after(system: FittedSystem, data: Panel) -> FittedSystem:
    """The system, going on from these rows."""
    endings = (*system.endings, ending_after(system, data)) if system.settings.kernel.follows_time else ()
    return dataclasses.replace(
        system, endings=needed(endings), category=system.category and system.category.after(system, data)
    )


@caching()
def _predicted(system: FittedSystem, data: Panel) -> Panel:
    """Rows that do not depend on each other's purchases, with the planned ones filled in."""
    # No prediction looks at its own row's sales, so any finite figures can stand in for them.
    known = data.expenditure
    data = dataclasses.replace(data, expenditure=np.nan_to_num(known, nan=1), shares=np.nan_to_num(data.shares))
    if system.category is None:
        spending = data.expenditure
        shares = sales.sellable(np, sales.shares_in(system, data)(placeholder_prices(data), spending))
    else:
        spending, shares = system.category.predicted(system, data, known)
    return dataclasses.replace(data, expenditure=spending, shares=np.where(data.planned[:, None], shares, data.shares))


def _from_quantities(system: FittedSystem, data: Panel) -> Panel:
    """A planned row brings that model no news, so all periods are forecast at once."""
    spent = sales.quantities(system, data) * placeholder_prices(data) + 1e-300 * data.available
    total = spent.sum(axis=1)
    shares = np.where(data.planned[:, None], spent / total[:, None], data.shares)
    return dataclasses.replace(
        data, shares=shares, expenditure=np.where(np.isnan(data.expenditure), total, data.expenditure)
    )


def _filled(system: FittedSystem, data: Panel) -> Panel:
    """The panel with forecasts for the shares and the spending of its planned rows."""
    if not data.planned.any():
        return data
    if np.isnan(data.expenditure).any():
        sales.require_units(system)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DemandWarning)  # each question about the panel will raise them
        if system.quantities is not None:
            return _from_quantities(system, data)
        if data.period is None:
            return _predicted(system, data)
        is_known = data.period < data.period[data.planned].min()
        if is_known.any():
            system = _after(system, data.take(is_known))
        shares, expenditure = data.shares.copy(), data.expenditure.copy()
        for period in tqdm(np.unique(data.period[~is_known]), "forecast", delay=2, disable=not system.compute.progress):
            rows = data.period == period
            now = _predicted(system, data.take(rows))
            shares[rows], expenditure[rows], system = now.shares, now.expenditure, _after(system, now)
    return dataclasses.replace(data, shares=shares, expenditure=expenditure)


def read(system: FittedSystem, source: Data, **overrides: Any) -> Panel:
    """For a fit that gives no units, blanks in a table that has sales stay faults."""
    data = read_like(source, dataclasses.replace(system.layout, allows_plans=not sales.obstacle(system)), **overrides)
    return _filled(system, as_fitted(data, system.layout, needs_time=False))
