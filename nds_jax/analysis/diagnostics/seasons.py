"""Whether prices and unexplained sales share a cycle that the model was not told of."""

import numpy as np
from scipy.special import fdtrc

from nds_jax.analysis.diagnostics.check import Check
from nds_jax.data.calendar import YEAR, is_dated, periods_in_a_year, usual_step
from nds_jax.data.panel import Panel
from nds_jax.data.within import group_totals, within
from nds_jax.errors import option

_FEWEST_PERIODS, _FEWEST_CYCLES, _LONGEST_CYCLE = 16, 2, 400
_LEVEL = 0.01  # for each of prices and sales, after Bonferroni's correction for the cycles and goods tried


def _cycle_p_values(series: np.ndarray, time: np.ndarray, cycle: int) -> np.ndarray:
    """For each column of `series` (T, K): an F test of one wave, beside a trend and the column's last value."""
    angle = 2 * np.pi * time[1:] / cycle
    plain = np.column_stack([np.ones(len(angle)), time[1:] / time[-1]])
    errors = []
    for design in (plain, np.column_stack([plain, np.cos(angle), np.sin(angle)])):
        inverse = np.linalg.pinv(design, rcond=1e-8)
        now, last = (part - design @ (inverse @ part) for part in (series[1:], series[:-1]))
        explained = np.sum(now * last, axis=0) ** 2 / (np.sum(last**2, axis=0) + 1e-300)
        errors.append(np.sum(now**2, axis=0) - explained + 1e-12)
    spare = len(angle) - 5
    return fdtrc(2, spare, np.maximum(errors[0] / errors[1] - 1, 0) * spare / 2)


def seasons(data: Panel, fitted: np.ndarray) -> Check | None:
    """`data` are the training rows, and `fitted` their shares. Short data have no such check."""
    if data.period is None or len(distinct := np.unique(data.period)) < _FEWEST_PERIODS:
        return None
    position, goods = np.searchsorted(distinct, data.period), len(data.goods)
    logs = np.ma.masked_invalid(np.log(data.prices))
    columns = np.hstack([data.shares - fitted, np.ma.filled(logs - logs.mean(axis=0), 0)])
    totals = group_totals(data.weight[:, None] * within(columns, data.weight, data.unit), position)
    series = totals / np.maximum(np.bincount(position, data.weight), 1e-300)[:, None]
    time = (distinct - distinct[0]) / usual_step(data)

    cycles = range(2, min(int((time[-1] + 1) / _FEWEST_CYCLES), _LONGEST_CYCLE) + 1)
    p_values = np.array([_cycle_p_values(series, time, cycle) for cycle in cycles])
    both = np.maximum(p_values[:, :goods], p_values[:, goods:])
    at, good = np.unravel_index(both.argmin(), both.shape)
    if both[at, good] * both.size > _LEVEL:
        return Check("seasons", True, "Prices share no cycle with the sales that the model leaves unexplained.")
    cycle = cycles[at]
    is_year = is_dated(data) and abs(cycle * usual_step(data) / periods_in_a_year(data) - 1) < 0.1
    return Check(
        "seasons",
        False,
        f"The price of {data.goods[good]} and its unexplained sales both repeat about every {cycle} periods, so a "
        f"season may pass for an effect of price. Fit with {option('season', YEAR if is_year else cycle)}.",
    )
