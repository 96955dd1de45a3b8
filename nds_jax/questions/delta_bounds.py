"""Bounds on any function of a fit, over refits across the identified set of δ."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimators.delta_profile import GRID, profile
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.requests import check_refittable
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.questions.confidence_intervals import Interval, extremes

_POINTS = 7


def _across_identified_set(system: FittedSystem, data: Panel, seed: int) -> list[FittedSystem]:
    """Copies of the system, each refitted with one of evenly spaced δ that the profile does not reject."""
    settings, train = system.settings, data.train
    if settings.state != "habit":
        raise InputError(f"This model has no habit stock, so it has no δ. Fit it with {option('state', 'habit')}.")
    check_refittable(settings)
    found = profile(settings.but(delta=None), [data], [seed], GRID, system.compute)
    # Where habit adds nothing, no δ is rejected.
    lower, upper = found.seeds[["lower", "upper"]].iloc[0] if found.habit_helps else (GRID[0], GRID[-1])
    grid = [settings.but(delta=float(delta)) for delta in np.linspace(lower, upper, _POINTS)]
    estimated = {line.choosing: line.estimate for line in system.estimates.itertuples() if line.choosing != "δ"}
    first = Trial(settings, train.weight, seed=(seed, 0))
    batch = [first._replace(settings=each, strengths={**first.priors, **estimated}) for each in grid]
    trials = Trials([train], system.compute)
    return [
        dataclasses.replace(
            system,
            settings=trial.settings,
            params=outcome.params,
            calibration=jax.device_get(trials.batch(trial).calibration),
            endings=(),
        )
        for trial, outcome in zip(batch, trials.run(batch, "bounds"), strict=True)
    ]


def delta_bounds(system: FittedSystem, function: Callable[[Any], Any], data: Panel, seed: int) -> Interval:
    return extremes(function, system, _across_identified_set(system, data, seed))
