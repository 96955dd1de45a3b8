"""A weighted bootstrap: each resample refits with a random weight on every cluster of rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nds_jax.data.panel import Panel
from nds_jax.data.splits import period_blocks
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimate.methods import Purpose
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.models.base import Params
from nds_jax.trees import stack

SCHEMES = ("both", "unit", "time", "row", "cluster")
_FEW_CLUSTERS = 10
_NOUNS = {
    "unit": "units",
    "time": "blocks of periods",
    "row": "rows",
    "cluster": "clusters",
    "cell": "unit × block cells",
}


class Resamples(NamedTuple):
    params: Params  # stacked on a first axis
    grouping: np.ndarray  # (R,) which of `groupings` weighted each resample
    groupings: tuple[str, ...]  # one; or units, blocks of periods and their cells, for two-way clustering
    clusters: tuple[int, ...]  # how many each grouping has
    failed: int
    is_less_shrunk: bool = False  # so that their mean's distance from the estimate shows the shrinkage's bias

    def describe(self) -> str:
        over = " and ".join(
            f"{count:,} {_NOUNS[name]}" for name, count in zip(self.groupings[:2], self.clusters, strict=False)
        )
        return f"{len(self.grouping):,} resamples of {over}" + (f"; {self.failed} more failed" if self.failed else "")


def groupings(data: Panel, scheme: str | None, count: int) -> dict[str, np.ndarray]:
    """Each row's cluster. By default the user's clusters, or else units and periods as far as the data have them."""
    if count < 6:
        raise InputError(
            f"{option('bootstrap')} is {count}. Intervals take at least 6 resamples, and 0 turns them off."
        )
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
            raise InputError(f"Resampling {_NOUNS[name]} takes two or more of them, from a {option(name)} column.")
    chosen = {name: usable[name] for name in names}
    if len(chosen) == 2:
        chosen["cell"] = np.unique(chosen["unit"] * len(data) + chosen["time"], return_inverse=True)[1]
    return chosen


def resample(
    settings: Settings, member: Params, trials: Trials, dataset: int, count: int, scheme: str | None, seed: int
) -> tuple[Resamples | None, list[str]]:
    """Refits with the settings held as chosen and the first stage estimated anew. Also returns caveats."""
    data, method = trials.panels[dataset], trials.method(settings)
    clusters, rng = groupings(data, scheme, count), np.random.default_rng(seed)
    which, ids = np.arange(count) % len(clusters), list(clusters.values())
    start = member if method.resumes else None
    weights = (data.weight * rng.exponential(size=ids[at].max() + 1)[ids[at]] for at in which)
    batch = [Trial(settings, weight, dataset, (seed, 0), Purpose.RESAMPLE, start) for weight in weights]
    outcomes = trials.run(batch, "bootstrap")

    kept = np.flatnonzero([outcome.status <= method.worst_resample for outcome in outcomes])
    sizes = tuple(int(each.max()) + 1 for each in ids)
    caveats = [
        f"The intervals rest on only {size} {_NOUNS[name]}, too few to trust them."
        for name, size in zip(clusters, sizes, strict=True)
        if size < _FEW_CLUSTERS and name != "cell"
    ]
    if np.bincount(which[kept], minlength=len(ids)).min() < 2:
        return None, [f"{count - len(kept)} of {count} resamples failed, so there are no intervals."]
    if len(kept) < count:
        caveats.append(f"{count - len(kept)} of {count} resamples failed and were left out of the intervals.")
    params = stack([outcomes[position].params for position in kept])
    return Resamples(params, which[kept], tuple(clusters), sizes, count - len(kept), method.shrinks), caveats


class Spread(NamedTuple):
    se: np.ndarray
    freedom: np.ndarray  # degrees of freedom: one fewer than the clusters that matter most

    def margin(self, level: float) -> np.ndarray:
        values, positions = np.unique(self.freedom, return_inverse=True)
        return stdtrit(values, (1 + level) / 2)[positions] * self.se


def spread(resamples: Resamples, estimate: np.ndarray, draws: Iterable[np.ndarray]) -> Spread:
    """Standard errors from a vector's value in each resample, with the bias of the shrinkage where that can be seen.

    Two-way clustering adds the variances by unit and by period and takes off that of their cells, which both count.
    One set of product weights would count it three times.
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
    variance = variances[0]
    if len(clusters) > 1:
        variance = np.maximum(variances[0] + variances[1] - variances[2], variances[:2].max(axis=0))
    bias = sums[0].sum(axis=0) / counts.sum() if resamples.is_less_shrunk else 0
    return Spread(np.sqrt(variance + bias**2), clusters[variances[:2].argmax(axis=0)] - 1)
