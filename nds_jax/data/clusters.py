"""Which rows may move together, and the standard errors that follow."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from nds_jax.data.panel import Panel
from nds_jax.data.splits import period_blocks
from nds_jax.data.within import group_totals
from nds_jax.errors import InputError, option, unknown

SCHEMES = ("both", "unit", "time", "row", "cluster")
NOUNS = {
    "unit": "units",
    "time": "blocks of periods",
    "row": "rows",
    "cluster": "clusters",
    "cell": "unit × block cells",
}

Clusters = dict[str, np.ndarray]
"""Each row's cluster, numbered from 0: in one grouping, or by unit, by block of periods and by their cells."""


def groupings(data: Panel, scheme: str | None) -> Clusters:
    """By default the user's clusters, or else units and periods as far as the data have them."""
    if scheme is not None and scheme not in SCHEMES:
        raise unknown(option("resample"), scheme, SCHEMES)
    blocks = None if data.period is None else period_blocks(data.period)
    known = {"unit": data.unit, "time": blocks, "cluster": data.cluster, "row": np.arange(len(data))}
    usable = {
        name: np.unique(ids, return_inverse=True)[1] for name, ids in known.items() if ids is not None and np.ptp(ids)
    }
    names: list[str]
    if scheme is None and data.cluster is None:
        names = [name for name in ("unit", "time") if name in usable] or ["row"]
    else:
        names = ["unit", "time"] if scheme == "both" else [scheme or "cluster"]
    for name in names:
        if name not in usable:
            raise InputError(f"Resampling {NOUNS[name]} takes two or more of them, from a {option(name)} column.")
    chosen = {name: usable[name] for name in names}
    if len(chosen) == 2:
        chosen["cell"] = np.unique(chosen["unit"] * len(data) + chosen["time"], return_inverse=True)[1]
    return chosen


class Spread(NamedTuple):
    se: np.ndarray
    freedom: np.ndarray  # degrees of freedom: one fewer than the clusters that matter most

    def margin(self, level: float) -> np.ndarray:
        values, positions = np.unique(self.freedom, return_inverse=True)
        return stdtrit(values, (1 + level) / 2)[positions] * self.se

    def p_value(self, estimate: np.ndarray) -> np.ndarray:
        """Two-sided, for a true value of 0."""
        return 2 * stdtr(self.freedom, -np.abs(estimate) / np.maximum(self.se, 1e-300))


def combined(variances: np.ndarray, counts: np.ndarray) -> Spread:
    """From K variances under each grouping, shape (1 or 3, K), and the number of clusters in each.

    Two-way clustering adds the variances by unit and by period and takes off that of their cells, which both count.
    """
    variance = variances[0]
    if len(counts) > 1:
        variance = np.maximum(variances[0] + variances[1] - variances[2], variances[:2].max(axis=0))
    return Spread(np.sqrt(variance), counts[variances[:2].argmax(axis=0)] - 1)


def spread_of_sums(terms: np.ndarray, clusters: Clusters) -> Spread:
    """The standard errors of the sums of `terms` (N, K) over the rows."""
    totals = [group_totals(terms, ids) for ids in clusters.values()]
    variances = [len(each) * each.var(axis=0, ddof=1) for each in totals]
    return combined(np.array(variances), np.array([len(each) for each in totals]))
