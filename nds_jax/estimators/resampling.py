"""The rows and clusters whose weights a fit's replications vary."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nds_jax.data.clusters import NOUNS, groupings
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, check_limit, option
from nds_jax.estimators.settings import Settings
from nds_jax.models.base import SolvedModel
from nds_jax.stats.standard_errors import FEWEST_CLUSTERS, Clusters

Redraw = Callable[[np.ndarray], list[Any]]
"""From R lines (R, N) of relative changes in the weights of a `Sample`'s rows, to something more that is estimated."""

NO_INTERVALS = "There are no intervals"  # how a caveat that gives the reason starts


def check_request(data: Panel, scheme: str | None, count: int) -> None:
    if count < 6:
        raise InputError(
            f"{option('bootstrap')} is {count}. Intervals take at least 6 replications, and 0 turns them off."
        )
    check_limit("bootstrap", count)
    groupings(data, scheme)


class Sample(NamedTuple):
    data: Panel  # with the idle rows, which share the others' clusters
    own: np.ndarray  # where those others are in it
    counted: np.ndarray  # (N,) the rows that carry information
    clusters: Clusters  # of those

    @classmethod
    def of(cls, data: Panel, settings: Settings, scheme: str | None) -> "Sample":
        data, own = with_idle_rows(data)
        counted = data.weight > 0
        if settings.fixed_effects and isinstance(settings.model, SolvedModel):
            # An effect that is not shrunk fits one row exactly.
            counted &= np.bincount(data.unit, counted)[data.unit] > 1
        clusters = groupings(data if counted.all() else data.take(counted), scheme)
        enough = [name for name, ids in clusters.items() if ids.max() + 1 >= FEWEST_CLUSTERS and name != "cell"]
        if scheme is None and len(enough) == 1:  # such as a few stores over many weeks
            clusters = {enough[0]: clusters[enough[0]]}
        return cls(data, own, counted, clusters)

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many clusters each grouping has."""
        return tuple(int(ids.max()) + 1 for ids in self.clusters.values())

    @property
    def obstacle(self) -> str:
        """Why there can be no intervals; empty if there can."""
        for name, size in zip(self.clusters, self.sizes, strict=True):
            if size < FEWEST_CLUSTERS:
                return (
                    f"{NO_INTERVALS}: the data have {size} {NOUNS[name]}, and a variance takes at least "
                    f"{FEWEST_CLUSTERS}. If smaller groups are independent, name them with {option('resample')}."
                )
        return ""

    def by_row(self, grouping: int, of_clusters: np.ndarray, otherwise: int) -> np.ndarray:
        """(N,) from a value for each cluster of one grouping, and one for the rows that are not counted."""
        found = np.full(len(self.counted), otherwise, of_clusters.dtype)
        found[self.counted] = of_clusters[list(self.clusters.values())[grouping]]
        return found

    def digest(self, *more: int) -> int:
        """Of the rows and their clusters, whatever the order of the goods and whatever else a fit reads."""
        data = self.data
        contents = np.array([data.expenditure, np.nansum(data.prices * data.shares, axis=1)], np.float32)
        parts = contents, self.counted, *self.clusters.values(), np.array(more)
        return zlib.crc32(b"".join(np.ascontiguousarray(part).tobytes() for part in parts))
