"""A weighted bootstrap: each replication puts a random weight on every cluster of rows, and estimates again."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from nds_jax.data.unit_values import price_slopes
from nds_jax.estimators.replications import Replications
from nds_jax.estimators.resampling import Redraw, Sample
from nds_jax.estimators.shares.marginal_likelihood import settle
from nds_jax.estimators.shares.solvers import Purpose
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.trees import stack


def refits(
    trial: Trial, trials: Trials, sample: Sample, count: int, redraws: Mapping[str, Redraw], with_delta: bool
) -> Replications | None:
    """They go on from `trial`, with its priors, and with any first stage estimated anew. None if too many fail.

    `redraws` fill the fields of `Replications` that they are named after.
    """
    method, rng = trials.method(trial.settings), np.random.default_rng(trial.seed[0])
    grouping = np.arange(count) % len(sample.clusters)
    draws = [sample.draw(at, rng) for at in grouping.tolist()]

    def factors(position: int) -> np.ndarray:
        return sample.by_row(grouping[position], draws[position], 1)

    trial = trial._replace(purpose=Purpose.REPLICATION, start=trial.start if method.resumes else None)
    batch = [trial._replace(weight=trial.weight * factors(at)[sample.own]) for at in range(count)]
    if sample.data.unit_values is not None:
        panel, changes = trials.panels[trial.dataset], np.array([factors(at) - 1 for at in range(count)])
        moves = price_slopes(sample.data, changes, sample.own)
        trials = Trials(
            [dataclasses.replace(panel, prices=panel.prices * np.exp(move)) for move in moves], trials.compute
        )
        batch = [each._replace(dataset=at) for at, each in enumerate(batch)]
    if with_delta:
        batch = [each.trial for each in settle(batch, trials, free=(), with_delta=True)]
    outcomes = trials.run(batch, "bootstrap")
    kept = [at for at, outcome in enumerate(outcomes) if outcome.status <= method.worst_replication]
    if np.bincount(grouping[kept], minlength=len(sample.clusters)).min() < 2:
        return None
    changes = np.array([factors(at) - 1 for at in kept], np.float32)
    return Replications(
        stack([outcomes[at].params for at in kept]),
        grouping[kept],
        **sample.design,
        failed=count - len(kept),
        deltas=np.array([batch[at].settings.delta for at in kept]) if with_delta else None,
        digest=sample.digest(count, trial.seed[0], *kept),
        **{name: stack(redraw(changes)) for name, redraw in redraws.items()},
    )
