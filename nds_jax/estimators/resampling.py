"""The rows and clusters whose weights a fit's replications vary."""

import dataclasses
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nds_jax.data.clusters import NOUNS, groupings
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, check_limit, option
from nds_jax.estimators.replications import Replications, errors_of_directions
from nds_jax.estimators.settings import Settings
from nds_jax.models.base import SolvedModel
from nds_jax.stats.groups import enclosing
from nds_jax.stats.standard_errors import FEWEST_CLUSTERS, Clusters, StandardErrors

Redraw = Callable[[np.ndarray], list[Any]]
"""From R lines (R, N) of relative changes in the weights of a `Sample`'s rows, to something more that is estimated."""

_DIRECTIONS = 100  # for a statistic that needs no fit
NO_INTERVALS = "There are no intervals"  # how a caveat that gives the reason starts


def check_request(data: Panel, scheme: str | None, count: int) -> None:
    if count < 6:
        raise InputError(
            f"{option('bootstrap')} is {count}. Intervals take at least 6 replications, and 0 turns them off."
        )
    check_limit("bootstrap", count)
    groupings(data, scheme)


def random_groups(size: int, groups: int) -> Iterator[np.ndarray]:
    """For each group, a sign (size,) for its members and 0 for the others. They are the same in every fit."""
    rng = np.random.default_rng([size, groups])
    group, signs = rng.permutation(size) % groups, rng.choice(np.array([-1, 1], np.int8), size)
    return (signs * (group == at) for at in range(min(size, groups)))


def _shared_out(count: int, sizes: Sequence[int]) -> list[int]:
    """Evenly, but none gets more than its size."""
    parts = [0] * len(sizes)
    for done, at in enumerate(np.argsort(sizes, kind="stable")):
        parts[at] = min(sizes[at], (count - sum(parts)) // (len(sizes) - done))
    return parts


def _centred(signs: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """So that squares add up to Σ n/(n − 1) · Σ (total − its stratum's mean)², once multiplied by G/(G − 1).

    A cluster that is alone in its stratum is set against the mean of all, as with Stata's `singleunit(centered)`.
    """
    sizes, means = np.bincount(strata)[strata], (np.bincount(strata, signs) / np.bincount(strata))[strata]
    within = np.where(sizes > 1, (signs - means) * np.sqrt(sizes / np.maximum(sizes - 1, 1)), signs)
    return (within - within.mean()) * np.sqrt(1 - 1 / len(signs))


class Sample(NamedTuple):
    data: Panel  # with the idle rows, which share the others' clusters
    own: np.ndarray  # where those others are in it
    counted: np.ndarray  # (N,) the rows that carry information
    clusters: Clusters  # of those
    strata: np.ndarray | None  # of each cluster in the first grouping, numbered from 0

    @classmethod
    def of(cls, data: Panel, scheme: str | None, settings: Settings | None = None) -> "Sample":
        data, own = with_idle_rows(data)
        counted = data.weight > 0
        if settings and settings.fixed_effects and isinstance(settings.model, SolvedModel):
            # An effect that is not shrunk fits one row exactly.
            counted &= np.bincount(data.unit, counted)[data.unit] > 1
        clusters = groupings(data if counted.all() else data.take(counted), scheme)
        enough = [name for name, ids in clusters.items() if ids.max() + 1 >= FEWEST_CLUSTERS and name != "cell"]
        if scheme is None and len(enough) == 1:  # such as a few stores over many weeks
            clusters = {enough[0]: clusters[enough[0]]}
        strata = None
        if data.stratum is not None:
            ids, stratum = next(iter(clusters.values())), np.unique(data.stratum[counted], return_inverse=True)[1]
            strata = enclosing(ids, stratum) if np.array_equal(enclosing(ids, stratum)[ids], stratum) else None
        return cls(data, own, counted, clusters, strata)

    @property
    def design(self) -> dict[str, Any]:
        """What `Replications` keep of it."""
        sizes = np.zeros(0) if self.strata is None else np.bincount(self.strata)
        strata = np.sum(sizes > 1) + np.any(sizes == 1)
        return {"groupings": tuple(self.clusters), "clusters": self.sizes, "strata": int(strata)}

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

    def changes(self, count: int, *, for_totals: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """At most `count` directions (R, N) of relative change in the rows' weights, and the grouping (R,) of each.

        An estimator's scores add up to zero. Totals do not, so even without strata their changes must.
        """
        lines, parts = [], _shared_out(count, self.sizes)
        for at, (size, groups) in enumerate(zip(self.sizes, parts, strict=True)):
            strata = self.strata if at == 0 else None
            if strata is None and for_totals:
                strata = np.zeros(size, int)
            for signs in random_groups(size, groups):
                lines.append(self.by_row(at, signs if strata is None else _centred(signs, strata), 0))
        return np.stack(lines), np.repeat(np.arange(len(parts)), parts)

    def draw(self, grouping: int, rng: np.random.Generator) -> np.ndarray:
        """Random factors on a grouping's clusters: exponential, or in strata those of Rao and Wu's (1988) bootstrap."""
        factors = rng.exponential(size=self.sizes[grouping])
        for stratum in range(self.strata.max() + 1) if grouping == 0 and self.strata is not None else ():
            if (size := np.count_nonzero(self.strata == stratum)) > 1:
                factors[self.strata == stratum] = rng.multinomial(size - 1, np.full(size, 1 / size)) * size / (size - 1)
        return factors

    def digest(self, *more: int) -> int:
        """Of the rows and their clusters, whatever the order of the goods and whatever else a fit reads."""
        data = self.data
        contents = np.array([data.expenditure, np.nansum(data.prices * data.shares, axis=1)], np.float32)
        parts = (
            contents,
            self.counted,
            *self.clusters.values(),
            np.array(more),
            *[self.strata] * (self.strata is not None),
        )
        return zlib.crc32(b"".join(np.ascontiguousarray(part).tobytes() for part in parts))


def design_errors(statistic: Callable[[np.ndarray], np.ndarray], data: Panel, step: float) -> StandardErrors:
    """Of K functions of the rows' weights (N,), under the data's clusters and strata. NaN with too few clusters.

    `step` is that of the finite differences, as a fraction of a weight.
    """
    sample, centre = Sample.of(dataclasses.replace(data, idle=None), None), statistic(data.weight)
    if sample.obstacle:
        return StandardErrors(np.full(len(centre), np.nan), np.ones(len(centre)))
    changes, grouping = sample.changes(_DIRECTIONS, for_totals=True)
    slopes = ((statistic(data.weight * (1 + step * change)) - centre) / step for change in changes)
    return errors_of_directions(Replications({}, grouping, **sample.design), slopes, len(centre))
