"""Which rows of a panel may move together."""

import dataclasses

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option, unknown
from nds_jax.io.table import count
from nds_jax.stats.groups import enclosing
from nds_jax.stats.standard_errors import Clusters, clusters_of

SCHEMES = ("both", "unit", "time", "row", "cluster", "market")
NOUNS = {
    "unit": "units",
    "time": "blocks of periods",
    "row": "rows",
    "cluster": "clusters",
    "market": "markets",
    "cell": "cells",
}
_FEWEST_MARKETS = 5  # with fewer, the blocks of periods must stand for what a market's rows share


def period_blocks(period: np.ndarray) -> np.ndarray:
    """A block number for each row: runs of about T^(1/3) neighbouring periods, the usual rate for a block bootstrap."""
    distinct, position = np.unique(period, return_inverse=True)
    return position // max(1, int(len(distinct) ** (1 / 3)))


def keeps_units_whole(data: Panel, ids: np.ndarray) -> bool:
    """Whether all the rows of each unit have the same one of these `ids` (N,)."""
    return not np.any((np.diff(data.unit) == 0) & (np.diff(ids) != 0))


def _cross_section(data: Panel) -> tuple[str, np.ndarray]:
    """Markets where units stay in them, since a market's rows share both prices and local tastes; or else units."""
    if data.market is None or (data.units and not keeps_units_whole(data, data.market)):
        return "unit", data.unit
    if data.period is not None and len(np.unique(data.market)) < _FEWEST_MARKETS:
        return "unit", data.unit
    return "market", data.market


def usual_clusters(data: Panel) -> Clusters:
    """The user's clusters; or else markets or units, and blocks of periods, as far as the data have them; or rows."""
    if data.cluster is not None and np.ptp(data.cluster):
        return clusters_of(cluster=data.cluster)
    name, ids = _cross_section(data)
    blocks = {} if data.period is None else {"time": period_blocks(data.period)}
    return clusters_of(**{name: ids}, **blocks) or clusters_of(row=np.arange(len(data)))


def groupings(data: Panel, scheme: str | None) -> Clusters:
    """Those that a value of `resample` names. One that the data cannot give is refused."""
    if scheme is not None and scheme not in SCHEMES:
        raise unknown(option("resample"), scheme, SCHEMES)
    if scheme is None and data.cluster is None and len(data) > 1:
        return usual_clusters(data)
    blocks = None if data.period is None else period_blocks(data.period)
    known = {
        "unit": data.unit,
        "time": blocks,
        "cluster": data.cluster,
        "market": data.market,
        "row": np.arange(len(data)),
    }
    chosen = {}
    for name in (_cross_section(data)[0], "time") if scheme == "both" else (scheme or "cluster",):
        if (ids := known[name]) is None or not np.ptp(ids):
            raise InputError(f"Resampling {NOUNS[name]} takes two or more of them, from a {option(name)} column.")
        chosen[name] = ids
    return clusters_of(**chosen)


def _require_within(data: Panel, inner: str, ids: np.ndarray, outer: str, wider: np.ndarray) -> None:
    if (is_astray := enclosing(ids, wider)[ids] != wider).any():
        small, large = (getattr(data.layout.columns, flag) for flag in (inner, outer))
        raise InputError(
            f"{data.layout.source}: {count(len(np.unique(ids[is_astray])), 'value')} of {small} must each lie in one "
            f"{large}, and do not (first: {data.describe_row(is_astray.argmax())}). If they are numbered anew in each, "
            f"give {option(inner, f'{large},{small}')}."
        )


def with_design(data: Panel) -> Panel:
    """Refuses markets that cross regions and sampling units that cross strata, and counts the strata with only one."""
    if data.region is not None and data.market is not None:
        _require_within(data, "market", data.market, "region", data.region)
    if data.stratum is None:
        return data
    name, ids = _cross_section(data) if data.cluster is None else ("cluster", data.cluster)
    if getattr(data.layout.columns, name):
        _require_within(data, name, ids, "strata", data.stratum)
    else:
        name, ids = "row", np.arange(len(data))
    sizes = np.bincount(enclosing(ids, data.stratum)[np.unique(ids)])
    note = f"The design has {np.count_nonzero(sizes):,} strata, with {sizes.sum():,} {NOUNS[name]} as sampling units."
    if lonely := np.count_nonzero(sizes == 1):
        note += f" In {lonely:,} there is only one, which is compared with the whole sample instead."
    return dataclasses.replace(data, notes=(*data.notes, note))
