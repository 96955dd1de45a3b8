"""Which rows of a panel may move together."""

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option, unknown
from nds_jax.stats.standard_errors import Clusters, clusters_of

SCHEMES = ("both", "unit", "time", "row", "cluster")
NOUNS = {
    "unit": "units",
    "time": "blocks of periods",
    "row": "rows",
    "cluster": "clusters",
    "cell": "unit × block cells",
}


def period_blocks(period: np.ndarray) -> np.ndarray:
    """A block number for each row: runs of about T^(1/3) neighbouring periods, the usual rate for a block bootstrap."""
    distinct, position = np.unique(period, return_inverse=True)
    return position // max(1, int(len(distinct) ** (1 / 3)))


def usual_clusters(data: Panel) -> Clusters:
    """The user's clusters; or else units and blocks of periods, as far as the data have them; or else rows."""
    if data.cluster is not None and np.ptp(data.cluster):
        return clusters_of(cluster=data.cluster)
    blocks = {} if data.period is None else {"time": period_blocks(data.period)}
    return clusters_of(unit=data.unit, **blocks) or clusters_of(row=np.arange(len(data)))


def groupings(data: Panel, scheme: str | None) -> Clusters:
    """Those that a value of `resample` names. One that the data cannot give is refused."""
    if scheme is not None and scheme not in SCHEMES:
        raise unknown(option("resample"), scheme, SCHEMES)
    if scheme is None and data.cluster is None and len(data) > 1:
        return usual_clusters(data)
    blocks = None if data.period is None else period_blocks(data.period)
    known = {"unit": data.unit, "time": blocks, "cluster": data.cluster, "row": np.arange(len(data))}
    chosen = {}
    for name in ("unit", "time") if scheme == "both" else (scheme or "cluster",):
        if (ids := known[name]) is None or not np.ptp(ids):
            raise InputError(f"Resampling {NOUNS[name]} takes two or more of them, from a {option(name)} column.")
        chosen[name] = ids
    return clusters_of(**chosen)
