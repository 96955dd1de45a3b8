"""What a fit keeps of its sampling error, and standard errors from a question's answers in each replication."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from nds_jax.data.clusters import NOUNS
from nds_jax.estimators.quantities.model import Coefficients
from nds_jax.models.base import Params
from nds_jax.stats.standard_errors import StandardErrors, combine_variances

OF_PRIORS = -1  # in place of a grouping


class Replications(NamedTuple):
    """Refits under random weights on the clusters; or directions, whose outer products add up to the covariance."""

    params: Params  # stacked on a first axis, as are the other estimates below
    grouping: np.ndarray  # (R,) which of `groupings` each belongs to, or `OF_PRIORS`
    groupings: tuple[str, ...]  # one; or units, blocks of periods and their cells, for two-way clustering
    clusters: tuple[int, ...]  # how many each grouping has
    failed: int = 0
    are_directions: bool = False
    deltas: np.ndarray | None = None  # (R,) or (R, G), where δ was estimated
    carryovers: np.ndarray | None = None  # (R, G + 1 or 2G) for `Carryover.redrawn`
    quantities: Coefficients | None = None
    categories: Any = None  # of `FittedSystem.category`
    digest: int | None = None  # equal for fits whose replications weigh the same rows alike
    # Formats 1 to 3 refitted with less shrinkage, so the distance of their centre from the estimate shows its bias.
    is_less_shrunk: bool = False
    centre: Params | None = None  # where the directions start, if not at the estimate
    strata: int = 0  # of the first grouping, with all that hold a single cluster as one

    @property
    def scheme(self) -> str:
        """The value of `resample` that gives these groupings."""
        return self.groupings[0] if len(self.groupings) == 1 else "both"

    @property
    def independent(self) -> np.ndarray:
        """For each grouping, one more than its degrees of freedom."""
        return np.array([self.clusters[0] - max(self.strata - 1, 0), *self.clusters[1:]])

    @property
    def answers(self) -> int:
        """How often a question is asked for its interval."""
        return len(self.grouping) * (1 + self.are_directions)

    def describe(self) -> str:
        over = " and ".join(
            f"{count:,} {NOUNS[name]}" for name, count in zip(self.groupings[:2], self.clusters, strict=False)
        )
        over += f" in {self.strata:,} strata" if self.strata > 1 else ""
        if self.are_directions:
            return f"a sandwich covariance over {over}, in {len(self.grouping):,} directions"
        return f"{len(self.grouping):,} refits over {over}" + (f"; {self.failed} more failed" if self.failed else "")


def _is_float(leaf: Any) -> bool:
    return np.asarray(leaf).dtype.kind == "f"


def direction(start: Any, end: Any, step: Any = 1.0) -> Any:
    """The slope of a tree that goes from `start` to `end` in this step. What is not a finite number has none."""

    def slope(start: Any, end: Any) -> np.ndarray:
        if not _is_float(end):
            return np.asarray(end)
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(start), np.subtract(end, start) / step, 0).astype(np.asarray(end).dtype)

    return jax.tree.map(slope, start, end)


def moved(start: Any, slope: Any, step: float) -> Any:
    """A tree after this step in a `direction`."""
    return jax.tree.map(lambda leaf, slope: leaf + step * slope if _is_float(leaf) else leaf, start, slope)


def errors_of_directions(replications: Replications, slopes: Iterable[np.ndarray], size: int) -> StandardErrors:
    """From the slopes of a vector of this size in each direction."""
    clusters, grouping = np.array(replications.clusters), replications.grouping
    squares = np.zeros((len(clusters) + 1, size))  # the priors' last
    for at, slope in zip(grouping, slopes, strict=True):
        squares[at] += slope**2
    # Clusters that share a direction count as one for the degrees of freedom.
    seen = np.minimum(replications.independent, np.bincount(grouping[grouping != OF_PRIORS]) + 1)
    se, freedom = combine_variances(squares[:-1] * (clusters / (clusters - 1))[:, None], seen)
    variance = se**2 + squares[-1]
    # Satterthwaite's approximation, since the priors' part is known.
    ratio = np.divide(variance, se**2, out=np.ones(size), where=se > 0)
    return StandardErrors(np.sqrt(variance), np.floor(freedom * np.minimum(ratio, 100) ** 2))


def errors_of_refits(replications: Replications, changes: Iterable[np.ndarray], size: int) -> StandardErrors:
    """From how far a vector of this size lies from its estimate in each.

    Each grouping has refits of its own, since one set of product weights would count the cells three times.
    """
    counts, clusters = np.bincount(replications.grouping)[:, None], np.array(replications.clusters)
    sums = np.zeros((2, len(counts), size))
    for grouping, change in zip(replications.grouping, changes, strict=True):
        sums[:, grouping] += change, change**2
    variances = np.maximum(sums[1] - sums[0] ** 2 / counts, 0) / (counts - 1)
    # With n clusters, exponential weights give a mean (n − 1)/(n + 1) of its usual estimated variance.
    factors = (clusters + 1) / (clusters - 1)
    factors[0] = 1 if replications.strata else factors[0]  # Rao and Wu's give all of it
    return combine_variances(variances * factors[:, None], replications.independent)
