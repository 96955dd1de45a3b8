"""The library's entry points for fitting."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from nds_jax.analysis import accuracy
from nds_jax.analysis.fitted import Fit
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option, unknown
from nds_jax.estimate import bootstrap as resampling
from nds_jax.estimate import profile
from nds_jax.estimate.compute import Compute
from nds_jax.estimate.estimation import Estimate, estimate
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.trials import Trials
from nds_jax.models.base import Model
from nds_jax.models.names import model_named

SEEDS = 4


def _settings(model: Model | str, given: dict[str, Any]) -> Settings:
    known = [field.name for field in dataclasses.fields(Settings)][1:]
    for name in given:
        if name not in known:
            raise unknown("setting", name, known)
    settings = Settings(model_named(model) if isinstance(model, str) else model, **given)
    settings.check()
    if settings.recipe == "paper" and settings.model.rational:
        raise InputError(
            f"The paper has no {settings.model.name} model. With {option('recipe', 'paper')}, "
            f"use {option('model', 'neural')}."
        )
    return settings.but(model=settings.model.as_in_paper()) if settings.recipe == "paper" else settings


def _panels(data: Sequence[Panel], seed: int, seeds: int) -> Sequence[Panel]:
    if seeds < 1 or not 0 <= seed < 2**31:
        raise InputError(
            f"{option('seeds')} must be 1 or more and {option('seed')} from 0 to 2³¹, not {seeds} and {seed}."
        )
    if not data or not all(isinstance(panel, Panel) for panel in data):
        raise InputError("The data must be a panel. Make one from a file or a DataFrame with `nds_jax.read`.")

    def shape(panel: Panel) -> tuple[Any, ...]:
        keys = (np.asarray(key).tolist() for key in (panel.unit, panel.period, panel.is_test))
        return panel.features.shape, panel.covariates.shape, panel.instruments.shape, panel.units, *keys

    if any(shape(panel) != shape(data[0]) for panel in data[1:]):
        raise InputError("Panels that are fitted together must have the same goods, units, periods and columns.")
    return data


def _finish(found: Estimate, data: Panel, resamples: resampling.Resamples | None, caveats: Sequence[str]) -> Fit:
    system = found.system.remembering_rows()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DemandWarning)
        metrics = accuracy.scores(data, system.shares(system.rows(data)))
    parts = dict.fromkeys([data.train, data]) if data.period is not None and system.settings.state != "placebo" else ()
    fields: dict[str, Any] = vars(found.system) | {"endings": tuple(system.ending(part) for part in parts)}
    fields |= {
        name: getattr(found, name) for name in ("converged", "choices", "validation", "curves", "first_stage", "notes")
    }
    caveats = (*found.caveats, *(str(each.message) for each in raised if each.category is DemandWarning), *caveats)
    for caveat in caveats:
        warnings.warn(caveat, DemandWarning, stacklevel=4)
    return Fit(**fields, metrics=metrics, resamples=resamples, caveats=caveats, layout=data.layout)


def fit_many(
    model: Model | str,
    panels: Sequence[Panel],
    *,
    seed: int = 0,
    seeds: int = SEEDS,
    bootstrap: int = 0,
    resample: str | None = None,
    compute: Compute | None = None,
    **settings: Any,
) -> list[Fit]:
    """`fit` for several panels of one shape, such as simulated samples, as lanes of the same sweeps.

    Panel i gets the seed `seed + i`, and the result that `fit` would give it alone.
    """
    given, panels = _settings(model, settings), _panels(panels, seed, seeds)
    trials = Trials([panel.train for panel in panels], compute or Compute())
    if bootstrap:
        resampling.groupings(
            trials.panels[0], resample, bootstrap
        )  # a bad request is refused before the fit, not after
    fits = []
    for at, found in enumerate(estimate(given, trials, range(seed, seed + len(panels)), seeds)):
        request = found.system.settings, found.member, trials, at, bootstrap, resample, seed + at
        fits.append(_finish(found, panels[at], *(resampling.resample(*request) if bootstrap else (None, ()))))
    return fits


def fit(
    model: Model | str,
    data: Panel,
    *,
    seed: int = 0,
    seeds: int = SEEDS,
    bootstrap: int = 0,
    resample: str | None = None,
    compute: Compute | None = None,
    **settings: Any,
) -> Fit:
    """Fits a model to the rows that are not held out.

    Args:
        model: A model object, or a name as `--model` takes it.
        seed: Of all randomness.
        seeds: How many networks are trained and combined.
        bootstrap: The number of resamples for `Fit.interval`.
        resample: What they reweight: "unit", "time", "both", "row" or "cluster". By default, what the data have.
        compute: Device, precision, memory, checkpoints and progress bars.
        **settings: `recipe`, `state`, `stock`, `delta`, `recent`, `fixed_effects`, `first_stage`, `shrinkage`,
            `unit_shrinkage`, `dropout`, `steps` and `penalties`. What is left out is chosen on validation rows.
    """
    return fit_many(
        model, [data], seed=seed, seeds=seeds, bootstrap=bootstrap, resample=resample, compute=compute, **settings
    )[0]


def profile_delta(
    model: Model | str,
    data: Panel | Sequence[Panel],
    *,
    deltas: Sequence[float] = profile.GRID,
    seed: int = 0,
    seeds: int = 5,
    compute: Compute | None = None,
    **settings: Any,
) -> profile.Profile:
    """Validation KL for each habit decay δ and each seed, refined around the minimum.

    `data` is one panel, or one for each seed. The other arguments are those of `fit`.
    """
    panels = _panels([data] if isinstance(data, Panel) else data, seed, seeds)
    count = seeds if isinstance(data, Panel) else len(panels)
    return profile.profile(
        _settings(model, settings), panels, range(seed, seed + count), list(deltas), compute or Compute()
    )
