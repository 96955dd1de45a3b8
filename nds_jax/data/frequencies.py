"""Rows that stand for several like ones."""

import dataclasses

import numpy as np

from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import random_part
from nds_jax.data.panel import Panel
from nds_jax.errors import option
from nds_jax.io import limits
from nds_jax.io.table import count


def with_counts(data: Panel, counts: np.ndarray, conventions: Conventions) -> Panel:
    """Each row is written out so often, so that priors, held-out rows and intervals all count the same observations.

    A count is only a weight where nothing is fitted, or where like rows share a period, and with it every cluster.
    """
    name = data.layout.columns.frequency
    if conventions.fitted is not None:
        return dataclasses.replace(data, weight=data.weight * counts)
    if data.period is not None:
        note = f"Took the counts {name} as weights: rows of one unit and period are not independent."
        return dataclasses.replace(data, weight=data.weight * counts, notes=(*data.notes, note))

    total = int(counts.sum())
    advice = (
        f"Counts so large leave little noise of their own. Give them as {option('weight')}, with {option('cluster')}."
    )
    limits.check(data.layout.source, total * len(data.goods), limits.CELLS, "cells of counted rows × goods", advice)
    note = f"Wrote out {count(len(data), 'row')} as the {total:,} that {name} counts."
    if empty := np.count_nonzero(counts == 0):
        note += f" A count of 0 leaves out {count(empty, 'row')}."
    data = data.take(np.repeat(np.arange(len(data)), counts.astype(int)))
    if data.units:  # each copy is a unit of its own
        data = dataclasses.replace(data, units=tuple(data.units[at] for at in data.unit), unit=np.arange(total))
    is_test = random_part(total, conventions.test_share) if conventions.test_share else data.is_test
    return dataclasses.replace(data, is_test=is_test, notes=(*data.notes, note))
