"""From training rows to a fitted system: check, choose, refit on all of them, and combine the seeds."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from nds_jax.data.arrays import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.estimate import checks, kernels
from nds_jax.estimate.fisher import Fisher
from nds_jax.estimate.selection import choose, starting_point
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.system import System
from nds_jax.estimate.training import Status
from nds_jax.estimate.trials import FISHER_STEPS, Outcome, Trial, Trials, as_lane
from nds_jax.models.base import Labels, Params, SolvedModel, TrainedModel

_POOL_ALLOWANCE = 1.1  # seeds are pooled unless that fits the training rows this much worse than the best alone
_HEDGED = "Validation could not tell whether recent prices and shares help, so half of the seeds see only the stock."
_STRAGGLER = 1.5  # a seed that fits this much worse than the best is left out of the pool


class Estimate(NamedTuple):
    system: System
    member: Params  # the best single seed, from which resamples start
    converged: bool
    choices: pd.DataFrame
    validation: str
    curves: np.ndarray  # (seeds, checks) training KL
    first_stage: pd.DataFrame | None
    notes: tuple[str, ...]
    caveats: tuple[str, ...]


def _labels(settings: Settings, data: Panel, trials: Trials) -> Labels:
    units = trials.units if settings.fixed_effects else ()
    return Labels(
        data.goods, data.feature_names, data.covariate_names, settings.memory.names, instrument_names(data), units
    )


def _own_checks(settings: Settings, trials: Trials, dataset: int) -> Sequence[str]:
    if not isinstance(settings.model, SolvedModel):
        return ()
    data, plan = trials.panels[dataset], trials.plan(settings)
    lane = as_lane(Trial(settings, data.weight, dataset), 1, plan.dtype)
    with trials.compute.scope():
        rows, _ = _program_rows(plan.program, lane, trials.sources(plan.dtype))
        return settings.model.check(rows, lane.weight, _labels(settings, data, trials))


_program_rows = jax.jit(lambda program, lane, sources: program.rows(lane, sources), static_argnums=0)


def _combine(
    settings: Settings, outcomes: Sequence[Outcome], data: Panel, trials: Trials
) -> tuple[System, Outcome, list[str]]:
    finite = sorted(
        (outcome for outcome in outcomes if outcome.status != Status.DIVERGED),
        key=lambda each: each.losses @ data.weight,
    )
    if not finite:
        raise InputError(
            f"The {settings.model.name} fit diverged. Look for extreme prices, expenditures or covariates."
        )
    best, caveats = finite[0], []
    if len(finite) < len(outcomes):
        caveats.append(f"{len(outcomes) - len(finite)} of {len(outcomes)} seeds diverged and were left out.")
    labels = _labels(settings, data, trials)
    system = System(settings, best.params, best.calibration, labels, checks.price_range(data), compute=trials.compute)

    lowest = best.losses @ data.weight
    members = [outcome.params for outcome in finite if outcome.losses @ data.weight <= _STRAGGLER * lowest]
    if (
        len(members) > 1
        and isinstance(settings.model, TrainedModel)
        and (params := settings.model.pool(kernels.stack(members)))
    ):
        pooled = dataclasses.replace(system, params=params)
        with trials.compute.scope():
            if (
                np.asarray(kernels.row_losses(settings.model, params, pooled.rows(data))) @ data.weight
                <= _POOL_ALLOWANCE * lowest
            ):
                system = pooled
    return system, best, caveats


def estimate(given: Settings, trials: Trials, seeds: Sequence[int], members: int) -> list[Estimate]:
    """One estimate for each panel of `trials`, with its seed. Each pools `members` networks."""
    given.check()
    panels = trials.panels
    caveats = [checks.check(given.model, data) for data in panels]
    notes = [_own_checks(starting_point(given, data), trials, dataset) for dataset, data in enumerate(panels)]
    choices = choose(given, trials, seeds)

    def final(settings: Settings) -> Settings:
        # Noisy data stop Fisher scoring within tens of steps; only a nearly exact fit has use for more.
        longer = not settings.steps and isinstance(trials.plan(settings).program.trainer, Fisher)
        return settings.but(steps=3 * FISHER_STEPS) if longer else settings

    members = members if isinstance(given.model, TrainedModel) else 1
    # Where validation cannot tell whether the recent past helps, the seeds hedge: every other one does without it.
    hedged = [choice.undecided and members > 1 for choice in choices]
    choices = [
        choice._replace(settings=choice.settings.but(recent=True)) if hedge else choice
        for choice, hedge in zip(choices, hedged, strict=True)
    ]
    batch = [
        Trial(
            final(choice.settings),
            panels[dataset].weight,
            dataset,
            (seeds[dataset], member),
            stock_only=hedged[dataset] and member % 2 == 0,
        )
        for dataset, choice in enumerate(choices)
        for member in range(members)
    ]
    outcomes, estimates = trials.run(batch, "fitting"), []
    for dataset, (data, choice) in enumerate(zip(panels, choices, strict=True)):
        own = outcomes[dataset * members : (dataset + 1) * members]
        system, best, more = _combine(choice.settings, own, data, trials)
        if not (converged := bool(best.status == Status.CONVERGED)):
            more.append(f"The {given.model.name} fit did not converge in {int(best.steps):,} steps.")
        strength: Any = None
        if instrument_names(data):
            in_levels = {"logged": np.zeros(len(instrument_names(data)), bool), "levels": np.array(True)}
            with trials.compute.scope():
                stage = best.calibration.get("first_stage", in_levels)
                strength = checks.first_stage_strength(data, system.rows(data), stage, len(system.labels.units))
            more += checks.weak_instruments(strength)
        curves = np.stack([outcome.curve for outcome in own])
        found = (converged, choice.table, choice.validation, curves, strength)
        estimates.append(
            Estimate(
                system, best.params, *found, (*notes[dataset], *[_HEDGED] * hedged[dataset]), (*caveats[dataset], *more)
            )
        )
    return estimates
