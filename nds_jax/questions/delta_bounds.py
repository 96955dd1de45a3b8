"""Bounds on any function of a fit, over refits across the identified set of δ."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.delta_profile.search import GRID, profile
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.requests import check_refittable
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.questions.confidence_intervals import Interval, extremes
from nds_jax.runtime.compute import Compute

_POINTS = 7


class DeltaBounds(Interval):
    """An `Interval`, with `by_delta`: the function's value under each δ that was fitted."""

    by_delta: dict[float, Any]


def _across_identified_set(system: FittedSystem, data: Panel, seed: int, compute: Compute) -> list[FittedSystem]:
    """Copies of the system, each refitted with one of evenly spaced δ that the profile does not reject."""
    settings, train = system.settings, data.train
    if settings.state != "habit":
        raise InputError(f"This model has no habit stock, so it has no δ. Fit it with {option('state', 'habit')}.")
    if np.ndim(settings.delta):
        raise InputError("This fit has a δ for each good, and a profile has one. `interval` counts the error in those.")
    check_refittable(settings)
    found = profile(settings.but(delta=None), [data], [seed], GRID, compute)
    if (ends := found.seeds["identified_set"].iloc[0]) is None:
        message = (
            f"These data give no set for δ, so the bounds span {GRID[0]} to {GRID[-1]}. {found.tests[0].summary()}"
        )
        warnings.warn(message, DemandWarning, stacklevel=4)
    lower, upper = ends or (GRID[0], GRID[-1])
    grid = [settings.but(delta=float(delta)) for delta in np.linspace(lower, upper, _POINTS)]
    estimated = {line.choosing: line.estimate for line in system.estimates.itertuples() if line.choosing != "δ"}
    first = Trial(settings, train.weight, seed=(seed, 0))
    batch = [first._replace(settings=each, strengths={**first.priors, **estimated}) for each in grid]
    trials = Trials([train], compute)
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


def delta_bounds(
    system: FittedSystem, function: Callable[[Any], Any], data: Panel, seed: int, progress: bool
) -> DeltaBounds:
    compute = dataclasses.replace(system.compute, progress=progress)
    estimate, refits = function(system), _across_identified_set(system, data, seed, compute)
    with warnings.catch_warnings(action="ignore", category=DemandWarning):  # the estimate has given them
        counted = tqdm(refits, "each δ", delay=2, disable=not progress)
        values = {float(refit.calibration.delta): function(refit) for refit in counted}
    found = DeltaBounds(*extremes(estimate, values.values()))
    found.by_delta = values
    return found
