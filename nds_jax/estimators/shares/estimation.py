"""From training rows to a fitted system: check, choose, refit on all of them, and combine the seeds."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.estimators.settings import NAMES, Settings
from nds_jax.estimators.shares import identification
from nds_jax.estimators.shares.marginal_likelihood import estimated_blocks, settle
from nds_jax.estimators.shares.selection import Choice, choose, starting_point
from nds_jax.estimators.shares.solvers import Purpose
from nds_jax.estimators.shares.trials import SMOOTHING, Trial, Trials
from nds_jax.models.base import Labels, Params, SolvedModel, TrainedModel
from nds_jax.training.losses import kl_with
from nds_jax.training.result import Status, Trained
from nds_jax.trees import entry, stack

_POOL_ALLOWANCE = 1.1  # seeds are pooled unless that fits the training rows this much worse than the best alone
_STRAGGLER = 1.5  # a seed that fits this much worse than the best is left out of the pool
_MOST_COMPARED = 2**20  # rows × goods, on which the pool is compared with the best seed


class Prepared(NamedTuple):
    choice: Choice
    notes: Sequence[str]
    asked: tuple[str, ...]


def _labels(settings: Settings, data: Panel, trials: Trials) -> Labels:
    units = trials.units if settings.fixed_effects else ()
    covariates = (*data.covariate_names, *trials.calendar(settings).names)
    if data.expenditure_instrument is not None:
        covariates += ("residual of expenditure",)
    return Labels(data.goods, data.feature_names, covariates, settings.kernel.channels, instrument_names(data), units)


def _own_checks(settings: Settings, trials: Trials, dataset: int) -> Sequence[str]:
    if not isinstance(settings.model, SolvedModel):
        return ()
    data = trials.panels[dataset]
    batch = trials.batch(Trial(settings, data.weight, dataset))
    with trials.compute.scope():
        return settings.model.check(batch.rows, batch.weight, _labels(settings, data, trials))


class Estimate(NamedTuple):
    system: FittedSystem
    members: Sequence[Trial]  # that go on from each seed in it, the best first


def _pooled(system: FittedSystem, ranked: Sequence[Trained], data: Panel) -> tuple[FittedSystem, list[Params]]:
    """`system`, which is the best seed's, with the seeds combined if that fits about as well; and the seeds in it."""
    alone = system, [system.params]
    lowest = ranked[0].losses @ data.weight
    members = [outcome.params for outcome in ranked if outcome.losses @ data.weight <= _STRAGGLER * lowest]
    if len(members) < 2 or not isinstance(system.model, TrainedModel):
        return alone
    if not (params := system.model.pool(stack(members))):
        return alone
    pooled = dataclasses.replace(system, params=params)
    some = np.s_[:: -(-data.prices.size // _MOST_COMPARED)]
    kl = kl_with(np, data.shares[some], fitted_shares(pooled, entry(rows_of(pooled, data), some))) @ data.weight[some]
    return (pooled, members) if kl <= _POOL_ALLOWANCE * (ranked[0].losses[some] @ data.weight[some]) else alone


def _conclude(final: Sequence[Trial], outcomes: Sequence[Trained], choice: Choice, trials: Trials) -> Estimate:
    settings, data = final[0].settings, trials.panels[final[0].dataset]
    finite = [outcome for outcome in outcomes if outcome.status != Status.DIVERGED]
    if not finite:
        raise InputError(f"The {settings.model.name} fit diverged. {identification.divergence_advice(settings)}")
    ranked = sorted(finite, key=lambda outcome: float(outcome.losses @ data.weight))
    best, labels = ranked[0], _labels(settings, data, trials)
    calibration, calendar = jax.device_get(trials.batch(final[0]).calibration), trials.calendar(settings)
    caveats = []
    if len(finite) < len(outcomes):
        caveats.append(f"{len(outcomes) - len(finite)} of {len(outcomes)} seeds diverged and were left out.")
    found = FittedSystem(
        settings=settings,
        params=best.params,
        calibration=calibration,
        labels=labels,
        calendar=calendar,
        layout=data.layout,
        compute=trials.compute,
        price_range=identification.price_range(data),
        input_range=identification.input_range(data),
        solver=trials.method(settings).describe(),
        converged=bool(best.status == Status.CONVERGED),
        choices=choice.table,
        validation=choice.validation,
        curves=np.stack([outcome.curve for outcome in outcomes]),
        seeds=stack([outcome.params for outcome in finite]) if len(finite) > 1 else None,
        caveats=tuple(caveats),
    )
    found, members = _pooled(found, ranked, data)
    return Estimate(found, [final[0]._replace(start=params) for params in members])


def prepare(given: Settings, trials: Trials, seeds: Sequence[int]) -> list[Prepared]:
    """Checks each panel of `trials`, and chooses its settings."""
    panels = trials.panels
    for data in panels:
        identification.check(given.model, data)
    notes = [_own_checks(starting_point(given, data), trials, dataset) for dataset, data in enumerate(panels)]
    trials.calendar(starting_point(given, panels[0]))  # what the data cannot support is refused before any fit
    choices = choose(given, trials, seeds)
    asked = tuple(name for name in NAMES if getattr(given, name) != getattr(Settings(given.model), name))
    return [Prepared(*parts, asked) for parts in zip(choices, notes, strict=True)]


def _finals(trial: Trial, trials: Trials, members: int) -> list[Trial]:
    """Fisher scoring goes on from where the priors settled. A run of so many steps starts afresh, as other seeds do."""
    settings, (seed, _) = trial.settings, trial.seed
    if trial.strengths:
        estimates = {"shrinkage": "network", "unit_shrinkage": "unit effects", "smoothing": SMOOTHING}
        settings = settings.but(**{name: trial.strengths[block] for name, block in estimates.items()})
        settings = settings if settings.fixed_effects else settings.but(unit_shrinkage=None)
    trial = trial._replace(settings=settings, purpose=Purpose.FINAL)
    fresh = [trial._replace(seed=(seed, member), start=None) for member in range(members)]
    return fresh if settings.steps or trials.method(settings).is_descent else [trial, *fresh[1:]]


def estimate(
    given: Settings, prepared: Sequence[Prepared], trials: Trials, seeds: Sequence[int], members: int
) -> list[Estimate]:
    """For each panel of `trials`, an estimate that pools `members` networks."""
    panels, (choices, notes, asked) = trials.panels, zip(*prepared, strict=True)
    members = members if isinstance(choices[0].settings.model, TrainedModel) else 1
    first = [Trial(choice.settings, panels[at].weight, at, (seeds[at], 0)) for at, choice in enumerate(choices)]
    settled = settle(first, trials, estimated_blocks(given), with_delta=given.is_delta_open)
    finals = [_finals(each.trial, trials, members) for each in settled]
    outcomes = trials.run([trial for final in finals for trial in final], "fitting")
    estimates = []
    for at, final in enumerate(finals):
        choice = choices[at]._replace(table=pd.concat([choices[at].table, settled[at].table], ignore_index=True))
        found, onward = _conclude(final, outcomes[at * members : (at + 1) * members], choice, trials)
        whole = dataclasses.replace(found, notes=tuple(notes[at]), asked=asked[at])
        estimates.append(Estimate(whole, onward))
    return estimates
