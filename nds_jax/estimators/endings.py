"""What is remembered of each unit after its last row, from which a later table goes on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nds_jax.data.panel import Panel, unit_positions
from nds_jax.trees import Tree

_LONGEST_GAP = 1000  # periods, after which nothing is left to fade


class Ending(NamedTuple):
    """Where U units stood after their last row."""

    units: list[str]
    period: np.ndarray  # (U,)
    past: Any  # arrays with a first axis of U


def last_rows(data: Panel) -> np.ndarray:
    return np.flatnonzero(np.append(np.diff(data.unit), 1))


def ending_of(data: Panel, past: Any) -> Ending:
    assert data.period is not None
    last = last_rows(data)
    return Ending([data.units[unit] if data.units else "" for unit in data.unit[last]], data.period[last], past)


def span_of(data: Panel) -> Ending:
    """With each unit's first period as its past."""
    assert data.period is not None
    return ending_of(data, data.period[np.unique(data.unit, return_index=True)[1]])


def starting_inside(spans: Sequence[Ending], data: Panel) -> list[str]:
    """The units whose first row here is partway through a span, where no ending says how they stood."""
    here, found = span_of(data), []
    for span in spans:
        periods = dict(zip(span.units, zip(span.past, span.period, strict=True), strict=True))
        starts = ((unit, first) for unit, first in zip(here.units, here.past, strict=True) if unit in periods)
        found += [unit for unit, first in starts if periods[unit][0] < first <= periods[unit][1]]
    return found


def resumed(start: Tree, endings: Sequence[Ending], data: Panel) -> Tree:
    """Each unit's past, from the latest ending before its first period here, or else from its line of `start`."""
    if data.period is None:
        return start
    first = np.unique(data.unit, return_index=True)[1]
    past = jax.tree.map(np.array, start)
    for ending in endings:
        saved = unit_positions(data, ending.units)[first]
        goes_on = (saved >= 0) & (ending.period[saved] < data.period[first])
        for part, ended in zip(jax.tree.leaves(past), jax.tree.leaves(ending.past), strict=True):
            part[goes_on] = ended[saved[goes_on]]
    return past


def missed_periods(endings: Sequence[Ending], data: Panel) -> np.ndarray:
    """(N,) how many periods are missing before each row that is later than the first ending, that of training."""
    if data.period is None or not endings or not (step := data.layout.time_step):
        return np.zeros(len(data), np.int32)
    first = np.unique(data.unit, return_index=True)[1]
    before = np.roll(data.period, 1)
    before[first] = resumed(data.period[first], [each._replace(past=each.period) for each in endings], data)
    last_trained = np.append(endings[0].period, -np.inf)[unit_positions(data, endings[0].units)]
    missed = np.clip(np.round((data.period - before) / step) - 1, 0, _LONGEST_GAP)
    return np.where(data.period > last_trained, missed, 0).astype(np.int32)
