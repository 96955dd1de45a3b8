"""The library's entry points for fitting."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from nds_jax.data.calendar import Calendar
from nds_jax.data.idle import with_idle_rows
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import DemandWarning, InputError, check_limit, option
from nds_jax.estimators import covariance
from nds_jax.estimators.bootstrap import refits
from nds_jax.estimators.delta_profile.results import Profile
from nds_jax.estimators.delta_profile.search import GRID, profile
from nds_jax.estimators.first_stage_strength import first_stage_strength
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, going_on_from, rows_of
from nds_jax.estimators.habit_test.state_dependence import Measured, StateDependenceTest
from nds_jax.estimators.quantities import estimation as quantities
from nds_jax.estimators.quantities.model import QuantityModel
from nds_jax.estimators.replications import Replications
from nds_jax.estimators.requests import compute_for, to_settings
from nds_jax.estimators.resampling import NO_INTERVALS, Redraw, Sample, check_request
from nds_jax.estimators.settings import Options, Settings
from nds_jax.estimators.shares.estimation import estimate, prepare
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.fitted import Fit
from nds_jax.models.base import Model
from nds_jax.questions import accuracy, withheld
from nds_jax.questions.checks.checklist import checklist
from nds_jax.questions.checks.prices import without_bursts
from nds_jax.questions.sales import with_quantities
from nds_jax.runtime.cache import caching
from nds_jax.runtime.compute import Compute, thread_pool

SEEDS = 1


def check_panels(data: Sequence[Panel], seed: int, seeds: int) -> Sequence[Panel]:
    if seeds < 1 or not 0 <= seed < 2**31:
        raise InputError(
            f"{option('seeds')} must be 1 or more and {option('seed')} from 0 to 2³¹, not {seeds} and {seed}."
        )
    check_limit("seeds", seeds)
    if not data or not all(isinstance(panel, Panel) for panel in data):
        raise InputError("The data must be a panel. Make one from a file or a DataFrame with `nds_jax.read`.")

    if any(panel.planned.any() for panel in data):
        raise InputError("Some of these rows have forecasts in place of sales, so nothing can be fitted to them.")

    def shape(panel: Panel) -> tuple[Any, ...]:
        keys = (np.asarray(key).tolist() for key in (panel.unit, panel.period, panel.is_test))
        return (
            panel.features.shape,
            panel.covariates.shape,
            panel.instruments.shape,
            panel.expenditure_instrument is None,
            panel.units,
            *keys,
        )

    if any(shape(panel) != shape(data[0]) for panel in data[1:]):
        raise InputError("Panels that are fitted together must have the same goods, units, periods and columns.")
    return data


def _for_data(given: Settings, data: Panel) -> Settings:
    """With a model that knows the covariates which its options name, and whether the goods are a whole budget."""
    model = given.model.for_covariates(data.covariate_names)
    return given.but(model=model.for_whole_budget() if data.layout.has_income else model)


def _has_carryover(given: Settings, chosen: Settings, data: Panel) -> bool:
    """Wherever the model remembers, or was free to."""
    if chosen.state == "none":
        return given.state is None and given.is_tuned and has_repeats(data)
    return chosen.kernel.follows_time


def _carryover(
    given: Settings, chosen: Settings, train: Panel, calendar: Calendar, scheme: str | None
) -> Measured | None:
    if not _has_carryover(given, chosen, train):
        return None
    return StateDependenceTest(train, calendar, scheme, given.stock_name).measure()


def _quantities(given: Settings, train: Panel, refit: bool) -> tuple[QuantityModel, Redraw] | None:
    return None if train.layout.has_income or train.layout.usual_budget else quantities.estimate(train, given, refit)


@caching()
def _checked(found: FittedSystem, train: Panel) -> FittedSystem:
    """With the checks that it fails, and the strength of its instruments."""
    strength = first_stage_strength(found, train)
    failures = tuple(check for check in checklist(found, train, strength) if not check.passed)
    return dataclasses.replace(found, failures=failures, first_stage=strength)


def _remedy(found: FittedSystem) -> dict[str, Any]:
    """A user's own model may count on its covariates being those of the data, so it is given none."""
    return {} if found.settings.has_own_code else dict(each for check in found.failures for each in check.remedy)


def _as_mended(fit: Fit, remedy: dict[str, Any]) -> Fit:
    names = {"trend": ("A trend", False), "season": ("A season", 0)}
    notes = [
        f"{names[name][0]} was found that would pass for an effect of price, so it was fitted, as by "
        f"{option(name, value)}. {option(name, names[name][1])} leaves it out."
        for name, value in remedy.items()
    ]
    return dataclasses.replace(fit, notes=(*fit.notes, *notes))


class _Intervals(NamedTuple):
    """What was asked of them."""

    bootstrap: int
    resample: str | None
    refit: bool


def _replications(
    given: Settings, members: Sequence[Trial], trials: Trials, asked: _Intervals, redraws: Mapping[str, Redraw]
) -> tuple[Replications | None, list[str]]:
    """From the formula wherever it applies, and else from refits. Also returns caveats."""
    best = members[0]
    sample = Sample.of(trials.panels[best.dataset], asked.resample, best.settings)
    if sample.obstacle:
        return None, [sample.obstacle]
    with_delta = given.is_delta_open and best.settings.has_stock and trials.has_equations(best.settings)
    if not asked.refit and covariance.applies(best, trials):
        found = covariance.directions(members, trials, sample, asked.bootstrap, redraws, with_delta)
        reason = (
            f"the Hessian cannot be inverted, so the data leave the model undetermined. Try {option('refit', True)}."
        )
    else:
        found = refits(best, trials, sample, asked.bootstrap, redraws, with_delta)
        reason = f"nearly all of the {asked.bootstrap} refits failed."
    if found is None:
        return None, [f"{NO_INTERVALS}: {reason}"]
    failures = f"{found.failed} of {asked.bootstrap} refits failed and were left out of the intervals."
    return found, [failures] if found.failed else []


def _finish(found: FittedSystem, data: Panel, caveats: Sequence[str]) -> Fit:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DemandWarning)
        metrics = accuracy.scores(data, fitted_shares(found, rows_of(found, data)))
    of_rows = (str(each.message) for each in raised if each.category is DemandWarning)
    failures = (*found.failures, *(check for check in withheld.of_quantities(found) if not check.passed))
    caveats = (*found.caveats, *of_rows, *(check.message for check in failures), *caveats)
    for caveat in caveats:
        warnings.warn(caveat, DemandWarning, stacklevel=4)
    return Fit(**vars(dataclasses.replace(found, caveats=caveats, metrics=metrics)))


def fit_many(
    model: Model | str,
    panels: Sequence[Panel],
    *,
    seed: int = 0,
    seeds: int = SEEDS,
    bootstrap: int = 0,
    resample: str | None = None,
    refit: bool = False,
    compute: Compute | None = None,
    **settings: Unpack[Options],
) -> list[Fit]:
    """`fit` for several panels of one shape, such as simulated samples, as lanes of the same sweeps.

    Args:
        model: As in `fit`.
        panels: With the same goods, units, periods and columns.
        seed: Panel i gets the seed `seed + i`, and the result that `fit` would give it alone.
        seeds: As in `fit`.
        bootstrap: As in `fit`.
        resample: As in `fit`.
        refit: As in `fit`.
        compute: As in `fit`.
        **settings: As in `fit`.

    Returns:
        A `Fit` for each panel.

    Examples:
        >>> len(nds.fit_many("laaids", [nds.sample("ces", seed=seed).data for seed in range(3)]))
        3
    """
    given, panels = to_settings(model, settings), check_panels(panels, seed, seeds)
    given = _for_data(given, panels[0])
    trains = [panel.train for panel in panels]
    trials = Trials([without_bursts(train) for train in trains], compute_for(given, compute))
    if bootstrap:
        # A bad request is refused before the fit, not after.
        check_request(trials.panels[0], resample, bootstrap)
    elif resample is not None or refit:
        name = option("refit" if refit else "resample")
        raise InputError(f"{name} has no effect without {option('bootstrap')}. Give both, or neither.")
    asked = _Intervals(bootstrap, resample, refit)
    fits, seed_of_each = [], range(seed, seed + len(panels))
    prepared = prepare(given, trials, seed_of_each)
    # The carry-over and the quantities owe nothing to the share model, so they are estimated beside it.
    # BLAS's threads would spin against ours.
    with thread_pool(1) as pool, threadpool_limits(1, "blas"):
        beside = [
            (
                pool.submit(
                    _carryover, given, each.choice.settings, rows, trials.calendar(each.choice.settings), resample
                ),
                pool.submit(_quantities, given, rows, refit),
            )
            for each, rows in zip(prepared, trials.panels, strict=True)
        ]
        for at, (found, members) in enumerate(estimate(given, prepared, trials, seed_of_each, seeds)):
            measured, of_units = beside[at][0].result(), beside[at][1].result()
            found = _checked(found, trains[at])
            if remedy := _remedy(found):
                again: dict[str, Any] = {"seeds": seeds, **asked._asdict(), **settings, **remedy}
                fits.append(_as_mended(fit(model, panels[at], seed=seed + at, compute=compute, **again), remedy))
                continue
            with warnings.catch_warnings(action="ignore", category=DemandWarning):  # `_finish` gives them
                found = going_on_from(found, trains[at], panels[at])
            redraws: dict[str, Redraw] = {}
            if of_units is not None:
                model_of_units, redraws["quantities"] = of_units
                found = with_quantities(found, model_of_units, panels[at])
            if measured is not None:
                found = dataclasses.replace(found, carryover=measured.carryover)
                redraws["carryovers"] = partial(measured.redraws, with_idle_rows(trains[at])[1])
            caveats: list[str] = []
            if bootstrap:
                replications, caveats = _replications(given, members, trials, asked, redraws)
                found = dataclasses.replace(found, replications=replications)
            fits.append(_finish(found, panels[at], caveats))
    return fits


def fit(
    model: Model | str,
    data: Panel,
    *,
    seed: int = 0,
    seeds: int = SEEDS,
    bootstrap: int = 0,
    resample: str | None = None,
    refit: bool = False,
    compute: Compute | None = None,
    **settings: Unpack[Options],
) -> Fit:
    """Fits a model to the rows that are not held out. Settings that are left out are estimated or chosen.

    Args:
        model: A model object, or a name as `--model` takes it.
        data: A panel, from `read` or `sample`.
        seed: Of all randomness.
        seeds: How many networks are trained and combined.
        bootstrap: For `Fit.interval`: the most directions in which the covariance is kept, or the number of refits.
        resample: The clusters: "unit", "time", "both", "row", "cluster" or "market". By default, what the data have.
        refit: Take intervals from full refits under random weights, as a check on the formula.
        compute: Device, precision, memory, checkpoints and progress bars.

    Keyword Args:
        recipe (str): "fast", or "paper" for the paper's network, penalties and optimiser.
        state (str): What is remembered: "none", "habit", "window" or "placebo".
        stock (str | HabitKernel): The habit stock: "quantity", "log_quantity", "log_share", or your own kernel.
        delta (float | Sequence | str): Its decay δ, from 0 to below 1; or one for each good; or "by_good" to estimate
            those with the weights.
        recent (bool): Remember last and usual prices beside the stock.
        fixed_effects (bool): Give each unit an effect.
        first_stage (str): The control function's form, "logs" or "levels".
        trend (bool): A straight trend in each good's taste. Left out, it is fitted where it is found.
        season (int | str): How many periods make a cycle; "year" for dates; 0 for none. The same holds for it.
        time_effects (bool): An effect for each period, in place of those two.
        smoothing (float): The weight of the roughness penalty on log shares; 0 for none.
        shrinkage (float): Prior precision of the weights, in place of one estimated for each block. Those that
            set slopes get no more than 5.
        unit_shrinkage (float): Prior precision of the unit effects, which it implies.
        dropout (float): For `Rational`, the fraction of the hidden units left out of each row. It implies Adam.
        solver (str | optax.GradientTransformation): "fisher", "adam", "adamw", "adabelief", "lion", "rmsprop" or
            "sgd", or any solver that `train` takes. By default Fisher scoring if the problem is small, else Adam.
        learning_rate (float): The peak rate of an Optax solver given by name; by default 0.02. It implies Adam.
        batch_size (int): Rows in each step of an Optax solver. It implies Adam.
        steps (int): The most training steps.
        penalties (bool | list): False turns off the two penalties of a network that is not rational. A list, as in
            `train`, takes their place.
        monotonicity (str): The form of `monotonicity_penalty`: "giffen", or "printed" for the one in the paper's
            text, which punishes all inelastic demand.
        monotonicity_weight (float): The strength of `monotonicity_penalty`; by default 0.2.
        symmetry_weight (float): The strength of `symmetry_penalty`; by default 0.1.
        loss (Callable): As in `train`. Settings are still compared by KL.

    Returns:
        A `Fit`.

    Examples:
        >>> sample = nds.sample("ces", rows=200, noise=0.05).data
        >>> nds.fit(nds.Neural((4,)), sample, state="none", shrinkage=10, solver="fisher", symmetry_weight=1.0).solver
        'Fisher scoring'
    """
    options: dict[str, Any] = {"bootstrap": bootstrap, "resample": resample, "refit": refit, **settings}
    return fit_many(model, [data], seed=seed, seeds=seeds, compute=compute, **options)[0]


def profile_delta(
    model: Model | str,
    data: Panel | Sequence[Panel],
    *,
    deltas: Sequence[float] = GRID,
    seed: int = 0,
    seeds: int = 5,
    compute: Compute | None = None,
    **settings: Unpack[Options],
) -> Profile:
    """Validation KL for each habit decay δ and each seed; a 95% confidence set for δ; and the test of habit.

    Args:
        model: As in `fit`.
        data: One panel, or one for each seed.
        deltas: The grid; by default 30 points from 0.1 to 0.95.
        seed: The first seed.
        seeds: How many seeds, for one panel.
        compute: As in `fit`.
        **settings: As in `fit`, but for `delta`.

    Returns:
        A `Profile`, with `.table`, `.seeds`, `.habit_helps`, `.verdict`, `.tests` and `.summary()`.

    Examples:
        >>> sample = nds.sample("habit", rows=200).data
        >>> nds.profile_delta("rational", sample, deltas=[0.5, 0.7, 0.9], seeds=1, stock="quantity").habit_helps
        True
    """
    panels = check_panels([data] if isinstance(data, Panel) else data, seed, seeds)
    count = seeds if isinstance(data, Panel) else len(panels)
    check_limit("seeds", count)
    check_limit("deltas", len(deltas))
    given = _for_data(to_settings(model, settings), panels[0])
    return profile(given, panels, range(seed, seed + count), list(deltas), compute_for(given, compute))
