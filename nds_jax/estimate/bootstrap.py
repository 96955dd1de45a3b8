"""A weighted bootstrap: each resample puts a random weight on every cluster of rows, and estimates again."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from nds_jax.category.equation import CategoryCoefficients
from nds_jax.data.clusters import NOUNS, Spread, combined, groupings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimate.methods import Purpose
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.limits import check_limit
from nds_jax.models.base import Params
from nds_jax.training import influence
from nds_jax.trees import stack

_FEW_CLUSTERS = 10
_MOST_REFITTED_WORK = 2e7  # as in `Plan`; below it a refit takes milliseconds
_REACH = 0.001  # short enough for a network to be linear in its weights, and long enough for float32
_DESCENT_PULL = 5.0  # Adam's steps take no weight far. This much shrinkage gives the spread of its refits.

Factors = Callable[[int], np.ndarray]
"""From a resample's position, to its factors (N,) on the rows' weights."""

Redraw = Callable[[np.ndarray], Any]
"""From a resample's factors on the rows' weights, to something more that is estimated."""


class Resamples(NamedTuple):
    params: Params  # stacked on a first axis
    grouping: np.ndarray  # (R,) which of `groupings` weighted each resample
    groupings: tuple[str, ...]  # one; or units, blocks of periods and their cells, for two-way clustering
    clusters: tuple[int, ...]  # how many each grouping has
    failed: int
    is_less_shrunk: bool = False  # so that their mean's distance from the estimate shows the shrinkage's bias
    carryovers: np.ndarray | None = None  # (R, G + 1) for `Carryover.redrawn`
    categories: CategoryCoefficients | None = None  # of the second stage, stacked
    reach: float = 1.0  # each lies this part of the way from their centre to where its weights would take it

    @property
    def scheme(self) -> str:
        """The value of `resample` that gives these groupings."""
        return self.groupings[0] if len(self.groupings) == 1 else "both"

    def stretched(self, factor: float, count: int | None = None) -> "Resamples":
        """The first so many, or all, each that many times as far from the centre of all."""

        def moved(values: np.ndarray) -> np.ndarray:
            if values.dtype.kind != "f" or (values == values[0]).all():
                return values[:count]
            centre = values.mean(axis=0, dtype=float)
            return (centre + factor * (values[:count] - centre)).astype(values.dtype)

        parts = {name: jax.tree.map(moved, getattr(self, name)) for name in ("params", "carryovers", "categories")}
        return self._replace(**parts, grouping=self.grouping[:count], reach=self.reach * factor)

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
    check_limit("bootstrap", count)
    groupings(data, scheme)


def _is_linearised(trial: Trial, trials: Trials) -> bool:
    """Whether resamples come from the influence function, which knows of no first stage, penalty or other solver."""
    settings, data, plan = trial.settings, trials.panels[0], trials.plan(trial.settings)
    return (
        (plan.program.method.is_descent or plan.work > _MOST_REFITTED_WORK)
        and settings.is_standardised
        and trial.start is not None
        and not (settings.solver or settings.learning_rate or settings.dropout or plan.program.penalties)
        and not (settings.first_stage or data.expenditure_instrument is not None)
        and influence.is_affordable(trial.start["weights"], *data.prices.shape)
    )


def _refitted(trial: Trial, trials: Trials, factors: Factors, count: int) -> dict[int, Params]:
    """The parameters of the resamples that did not fail."""
    outcomes = trials.run([trial._replace(weight=trial.weight * factors(at)) for at in range(count)], "bootstrap")
    worst = trials.method(trial.settings).worst_resample
    return {at: outcome.params for at, outcome in enumerate(outcomes) if outcome.status <= worst}


def _linearised(trial: Trial, trials: Trials, factors: Factors, count: int) -> dict[int, Params]:
    """The same from one refit, with the data's own weights, and the slope of its optimum in them."""
    if not (refits := _refitted(trial, trials, lambda _: np.ones(len(trial.weight)), 1)):
        return {}
    centre, pull = refits[0], _DESCENT_PULL if trials.method(trial.settings).is_descent else 0.0
    with trials.compute.scope():
        slope = influence.Influence(*trials.objective(trial._replace(start=centre)), pull)
    positions = tqdm(range(count), "bootstrap", delay=2, disable=not trials.compute.progress)
    return {at: centre | {"weights": slope.moved(factors(at), _REACH)} for at in positions}


def _shortened(redraw: Redraw, reach: float, rows: int) -> Redraw:
    if reach == 1:
        return redraw
    centre = redraw(np.ones(rows))
    return lambda factors: jax.tree.map(lambda one, other: one + reach * (other - one), centre, redraw(factors))


def resample(
    trial: Trial,
    trials: Trials,
    count: int,
    scheme: str | None,
    redraws: Mapping[str, Redraw],
) -> tuple[Resamples | None, list[str]]:
    """Goes on from `trial`, with its settings, and with any first stage estimated anew. Also returns caveats.

    `redraws` fill the fields of `Resamples` that they are named after.
    """
    data, method = trials.panels[trial.dataset], trials.method(trial.settings)
    clusters, rng = groupings(data, scheme), np.random.default_rng(trial.seed[0])
    which, ids = np.arange(count) % len(clusters), list(clusters.values())
    draws = [rng.exponential(size=ids[at].max() + 1) for at in which]

    def factors(position: int) -> np.ndarray:
        return draws[position][ids[which[position]]]

    trial = trial._replace(purpose=Purpose.RESAMPLE, start=trial.start if method.resumes else None)
    estimator, reach = (_linearised, _REACH) if _is_linearised(trial, trials) else (_refitted, 1.0)
    params = estimator(trial, trials, factors, count)

    kept, failed = list(params), count - len(params)
    sizes = tuple(int(each.max()) + 1 for each in ids)
    caveats = [
        f"The intervals rest on only {size} {NOUNS[name]}, too few to trust them."
        for name, size in zip(clusters, sizes, strict=True)
        if size < _FEW_CLUSTERS and name != "cell"
    ]
    if np.bincount(which[kept], minlength=len(ids)).min() < 2:
        return None, [f"{failed} of {count} resamples failed, so there are no intervals."]
    if failed:
        caveats.append(f"{failed} of {count} resamples failed and were left out of the intervals.")
    drawn = {}
    for name, redraw in redraws.items():
        shortened = _shortened(redraw, reach, len(data))
        positions = tqdm(kept, "second stage", delay=2, disable=not trials.compute.progress)
        drawn[name] = stack([shortened(factors(at)) for at in positions])
    found = stack(list(params.values())), which[kept], tuple(clusters), sizes, failed, method.shrinks
    return Resamples(*found, reach=reach, **drawn), caveats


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
    se, freedom = combined(variances / resamples.reach**2, clusters)
    bias = sums[0].sum(axis=0) / counts.sum() if resamples.is_less_shrunk else 0
    return Spread(np.hypot(se, bias), freedom)
