"""A weighted bootstrap: each resample refits with a random weight on every cluster of rows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from nds_jax.category.equation import CategoryCoefficients
from nds_jax.data.clusters import NOUNS, Spread, combined, groupings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimate.methods import Purpose
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.models.base import Params
from nds_jax.trees import stack

_FEW_CLUSTERS = 10

Redraw = Callable[[Params, np.ndarray], Any]
"""From a resample's parameters and its factors on the rows' weights, to something more that is estimated."""


class Resamples(NamedTuple):
    params: Params  # stacked on a first axis
    grouping: np.ndarray  # (R,) which of `groupings` weighted each resample
    groupings: tuple[str, ...]  # one; or units, blocks of periods and their cells, for two-way clustering
    clusters: tuple[int, ...]  # how many each grouping has
    failed: int
    is_less_shrunk: bool = False  # so that their mean's distance from the estimate shows the shrinkage's bias
    carryovers: np.ndarray | None = None  # (R, G + 1) for `Carryover.redrawn`
    categories: CategoryCoefficients | None = None  # of the second stage, stacked

    @property
    def scheme(self) -> str:
        """The value of `resample` that gives these groupings."""
        return self.groupings[0] if len(self.groupings) == 1 else "both"

    def describe(self) -> str:
        over = " and ".join(
            f"{count:,} {NOUNS[name]}" for name, count in zip(self.groupings[:2], self.clusters, strict=False)
        )
        return f"{len(self.grouping):,} resamples of {over}" + (f"; {self.failed} more failed" if self.failed else "")


def check_request(data: Panel, scheme: str | None, count: int) -> None:
    if count < 6:
        raise InputError(
            f"{option('bootstrap')} is {count}. Intervals take at least 6 resamples, and 0 turns them off."
        )
    groupings(data, scheme)


def resample(
    settings: Settings,
    member: Params,
    trials: Trials,
    dataset: int,
    count: int,
    scheme: str | None,
    seed: int,
    redraws: Mapping[str, Redraw],
) -> tuple[Resamples | None, list[str]]:
    """Refits with the settings held as chosen and the first stage estimated anew. Also returns caveats.

    `redraws` fill the fields of `Resamples` that they are named after.
    """
    data, method = trials.panels[dataset], trials.method(settings)
    clusters, rng = groupings(data, scheme), np.random.default_rng(seed)
    which, ids = np.arange(count) % len(clusters), list(clusters.values())
    start = member if method.resumes else None
    draws = [rng.exponential(size=ids[at].max() + 1) for at in which]

    def factors(position: int) -> np.ndarray:
        return draws[position][ids[which[position]]]

    batch = [
        Trial(settings, data.weight * factors(at), dataset, (seed, 0), Purpose.RESAMPLE, start) for at in range(count)
    ]
    outcomes = trials.run(batch, "bootstrap")

    kept = np.flatnonzero([outcome.status <= method.worst_resample for outcome in outcomes])
    sizes = tuple(int(each.max()) + 1 for each in ids)
    caveats = [
        f"The intervals rest on only {size} {NOUNS[name]}, too few to trust them."
        for name, size in zip(clusters, sizes, strict=True)
        if size < _FEW_CLUSTERS and name != "cell"
    ]
    if np.bincount(which[kept], minlength=len(ids)).min() < 2:
        return None, [f"{count - len(kept)} of {count} resamples failed, so there are no intervals."]
    if len(kept) < count:
        caveats.append(f"{count - len(kept)} of {count} resamples failed and were left out of the intervals.")
    params = stack([outcomes[position].params for position in kept])
    drawn = [
        {name: redraw(outcomes[at].params, factors(at)) for name, redraw in redraws.items()}
        for at in tqdm(kept.tolist(), "second stage", delay=2, disable=not trials.compute.progress)
    ]
    failed = count - len(kept)
    return Resamples(params, which[kept], tuple(clusters), sizes, failed, method.shrinks, **stack(drawn)), caveats


def spread(resamples: Resamples, estimate: np.ndarray, draws: Iterable[np.ndarray]) -> Spread:
    """Standard errors from a vector's value in each resample, with the bias of the shrinkage where that can be seen.

    Each grouping has resamples of its own, since one set of product weights would count the cells three times.
    """
    counts = np.bincount(resamples.grouping)[:, None]
    sums = np.zeros((2, len(counts), estimate.size))
    for grouping, draw in zip(resamples.grouping, draws, strict=True):
        sums[:, grouping] += draw - estimate, (draw - estimate) ** 2
    clusters = np.array(resamples.clusters)
    # With n clusters, exponential weights give a mean (n − 1)/(n + 1) of its usual estimated variance.
    variances = (
        np.maximum(sums[1] - sums[0] ** 2 / counts, 0) / (counts - 1) * ((clusters + 1) / (clusters - 1))[:, None]
    )
    se, freedom = combined(variances, clusters)
    bias = sums[0].sum(axis=0) / counts.sum() if resamples.is_less_shrunk else 0
    return Spread(np.hypot(se, bias), freedom)
