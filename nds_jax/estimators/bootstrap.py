"""A weighted bootstrap: each replication puts a random weight on every cluster of rows, and estimates again."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from nds_jax.data.clusters import NOUNS, groupings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, check_limit, option
from nds_jax.estimators import influence
from nds_jax.estimators.replications import Replications
from nds_jax.estimators.shares.solvers import Purpose
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.models.base import Params, SolvedModel
from nds_jax.trees import stack

_FEW_CLUSTERS = 10
_MOST_REFITTED_WORK = 2e7  # as in `Training`; below it a refit takes milliseconds
_STEP = 0.001  # short enough for a network to be linear in its weights, and long enough for float32
_DESCENT_PULL = 5.0  # Adam's steps take no weight far. This much shrinkage gives the spread of its refits.

Factors = Callable[[int], np.ndarray]
"""From a replication's position, to its factors (N,) on the rows' weights."""

Redraw = Callable[[np.ndarray], Any]
"""From a replication's factors on the rows' weights, to something more that is estimated."""


def check_request(data: Panel, scheme: str | None, count: int) -> None:
    if count < 6:
        raise InputError(
            f"{option('bootstrap')} is {count}. Intervals take at least 6 replications, and 0 turns them off."
        )
    check_limit("bootstrap", count)
    groupings(data, scheme)


def _informative_rows(trial: Trial, data: Panel) -> np.ndarray:
    """Those with weight. A unit's only row says nothing if its effect is not shrunk, and so fits it exactly."""
    counted = trial.weight > 0
    if trial.settings.fixed_effects and isinstance(trial.settings.model, SolvedModel):
        counted &= np.bincount(data.unit, counted)[data.unit] > 1
    return counted


def _is_linearised(trial: Trial, trials: Trials) -> bool:
    """Whether replications come from the influence function, which knows of no first stage, penalty or other solver."""
    settings, data, plan = trial.settings, trials.panels[0], trials.plan(trial.settings)
    return (
        (plan.training.method.is_descent or plan.training.work > _MOST_REFITTED_WORK)
        and settings.is_standardised
        and trial.start is not None
        and not (settings.solver or settings.learning_rate or settings.dropout or plan.training.penalties)
        and not (settings.first_stage or data.expenditure_instrument is not None)
        and influence.is_affordable(trial.start["weights"], *data.prices.shape)
    )


def _refitted(trial: Trial, trials: Trials, factors: Factors, count: int) -> dict[int, Params]:
    """The parameters of the replications that did not fail."""
    outcomes = trials.run([trial._replace(weight=trial.weight * factors(at)) for at in range(count)], "bootstrap")
    worst = trials.method(trial.settings).worst_replication
    return {at: outcome.params for at, outcome in enumerate(outcomes) if outcome.status <= worst}


def _linearised(trial: Trial, trials: Trials, factors: Factors, count: int) -> dict[int, Params]:
    """The same from one refit, with the data's own weights, and the slope of its optimum in them."""
    if not (refits := _refitted(trial, trials, lambda _: np.ones(len(trial.weight)), 1)):
        return {}
    centre, pull = refits[0], _DESCENT_PULL if trials.method(trial.settings).is_descent else 0.0
    with trials.compute.scope():
        slope = influence.Influence(*trials.objective(trial._replace(start=centre)), pull)
    positions = tqdm(range(count), "bootstrap", delay=2, disable=not trials.compute.progress)
    return {at: centre | {"weights": slope.moved(factors(at), _STEP)} for at in positions}


def _shortened(redraw: Redraw, step: float, rows: int) -> Redraw:
    if step == 1:
        return redraw
    centre = redraw(np.ones(rows))
    return lambda factors: jax.tree.map(lambda one, other: one + step * (other - one), centre, redraw(factors))


def resample(
    trial: Trial,
    trials: Trials,
    count: int,
    scheme: str | None,
    redraws: Mapping[str, Redraw],
) -> tuple[Replications | None, list[str]]:
    """Goes on from `trial`, with its settings, and with any first stage estimated anew. Also returns caveats.

    `redraws` fill the fields of `Replications` that they are named after.
    """
    data, method = trials.panels[trial.dataset], trials.method(trial.settings)
    counted = _informative_rows(trial, data)
    clusters = groupings(data if counted.all() else data.take(counted), scheme)
    rng = np.random.default_rng(trial.seed[0])
    which, ids = np.arange(count) % len(clusters), list(clusters.values())
    draws = [rng.exponential(size=ids[at].max() + 1) for at in which]

    def factors(position: int) -> np.ndarray:
        found = np.ones(len(data))
        found[counted] = draws[position][ids[which[position]]]
        return found

    trial = trial._replace(purpose=Purpose.REPLICATION, start=trial.start if method.resumes else None)
    estimator, step = (_linearised, _STEP) if _is_linearised(trial, trials) else (_refitted, 1.0)
    params = estimator(trial, trials, factors, count)

    kept, failed = list(params), count - len(params)
    sizes = tuple(int(each.max()) + 1 for each in ids)
    caveats = [
        f"The intervals rest on only {size} {NOUNS[name]}, too few to trust them."
        for name, size in zip(clusters, sizes, strict=True)
        if size < _FEW_CLUSTERS and name != "cell"
    ]
    if np.bincount(which[kept], minlength=len(ids)).min() < 2:
        return None, [f"{failed} of {count} replications failed, so there are no intervals."]
    if failed:
        caveats.append(f"{failed} of {count} replications failed and were left out of the intervals.")
    drawn = {}
    for name, redraw in redraws.items():
        shortened = _shortened(redraw, step, len(data))
        positions = tqdm(kept, "upper level", delay=2, disable=not trials.compute.progress)
        drawn[name] = stack([shortened(factors(at)) for at in positions])
    found = stack(list(params.values())), which[kept], tuple(clusters), sizes, failed, method.shrinks
    return Replications(*found, step=step, **drawn), caveats
