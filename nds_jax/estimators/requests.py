"""From a user's keywords to `Settings`, with every value checked."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import optax

from nds_jax.batch.first_stage import FORMS
from nds_jax.data.calendar import YEAR
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimators.settings import NAMES, Settings, Unsaved
from nds_jax.estimators.shares.solvers import MONOTONICITY, OPTIMISERS, PAPER_SYMMETRY_FROM, SOLVERS, is_optax
from nds_jax.habit.kernels import check_habit
from nds_jax.models.base import Model, SolvedModel
from nds_jax.models.names import model_named
from nds_jax.runtime.compute import Compute
from nds_jax.theory.habit import check_decay
from nds_jax.training.penalties import check_penalties
from nds_jax.training.train import as_solver, check_model

RECIPES = ("fast", "paper")
_WEIGHTS = ("monotonicity_weight", "symmetry_weight")
_SHRINKAGES = ("shrinkage", "unit_shrinkage")
_OF_PENALTIES = ("monotonicity", *_WEIGHTS)
_OF_OPTAX = ("learning_rate", "batch_size", "dropout")


def to_settings(model: Model | str, given: Mapping[str, Any]) -> Settings:
    settings = _as_given(model, given)
    _check_values(settings)
    _refuse(ignored(settings))
    if settings.unit_shrinkage:
        settings = settings.but(fixed_effects=True)
    if settings.recipe == "paper":
        _check_paper(settings)
        return settings.but(model=settings.model.as_in_paper())
    return settings


def taken_by(model: Model | str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The part of `given` that this model would not ignore, for a run over several models."""
    unused = ignored(_as_given(model, given))
    return {name: value for name, value in given.items() if name not in unused}


def check_taken(models: Sequence[Model | str], given: Mapping[str, Any]) -> None:
    """Refuses a setting that all of these models would ignore."""
    reasons = [ignored(_as_given(model, given)) for model in models]
    _refuse({name: reason for each in reasons for name, reason in each.items() if all(name in r for r in reasons)})


def _refuse(reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        raise InputError(f"{reason} Leave out {option(name)}.")


def _as_given(model: Model | str, given: Mapping[str, Any]) -> Settings:
    for name in given:
        if name not in NAMES:
            raise unknown("setting", name, NAMES)
    model = model_named(model) if isinstance(model, str) else model
    check_model(model)
    values = {name: value.item() if getattr(value, "shape", None) == () else value for name, value in given.items()}
    if isinstance(season := values.get("season"), str) and season.isdecimal():
        values["season"] = int(season)
    if np.ndim(values.get("delta", 0)):
        values["delta"] = tuple(np.asarray(values["delta"]).tolist())
    if not isinstance(values.get("solver"), str):
        values["solver"] = as_solver(values.get("solver"))
    return Settings(model, **values | {"penalties": _penalties(values.get("penalties", True))})


def _penalties(given: Any) -> Any:
    """True, False, or a tuple that can be hashed."""
    if given is None or (isinstance(given, int) and given in (0, 1)):
        return bool(given)
    if isinstance(given, Real):
        raise InputError(
            f"{option('penalties')} is {given}, but it only turns the penalties on or off, or lists them. Set their "
            f"strength with {option('monotonicity_weight')} and {option('symmetry_weight')}."
        )
    check_penalties(given)
    return tuple((first if callable(first) else float(first), *rest) for first, *rest in given) or False


def _check_number(name: str, value: Any, need: str, holds: Any) -> None:
    if value is not None and not (isinstance(value, Real) and holds(value)):
        raise InputError(f"{option(name)} is {value!r}. It must be {need}.")


def _check_values(settings: Settings) -> None:
    for name, known in (("recipe", RECIPES), ("first_stage", FORMS), ("monotonicity", MONOTONICITY)):
        if (value := getattr(settings, name)) is not None and value not in known:
            raise unknown(name.replace("_", " "), value, known)
    check_habit(settings.state, settings.stock, settings.delta, settings.recent)
    if not settings.is_delta_open:
        check_decay(settings.delta)
    for name in ("shrinkage", "unit_shrinkage", "learning_rate"):
        _check_number(name, getattr(settings, name), "a number above 0", lambda value: 0 < value < np.inf)
    _check_number("steps", settings.steps, "1 or more", lambda value: 1 <= value < np.inf)
    for name in ("recent", "fixed_effects", "trend", "time_effects"):
        _check_number(name, getattr(settings, name), "True or False", lambda value: value in (0, 1))
    if settings.season not in (None, YEAR) and not (
        isinstance(settings.season, int) and settings.season != 1 and settings.season >= 0
    ):
        raise InputError(
            f"{option('season')} is {settings.season!r}. It must be the number of periods in a cycle, 2 or more; "
            f'"{YEAR}", for dates; or 0 for none.'
        )
    for name in (*_WEIGHTS, "smoothing"):
        _check_number(name, getattr(settings, name), "a number, 0 or more", lambda value: 0 <= value < np.inf)
    _check_number("dropout", settings.dropout, "at least 0 and below 1", lambda value: 0 <= value < 1)
    _check_number(
        "batch_size", settings.batch_size, "a whole number above 0", lambda value: isinstance(value, int) and value > 0
    )
    if isinstance(settings.solver, str) and settings.solver not in SOLVERS:
        raise unknown(option("solver"), settings.solver, SOLVERS)
    if settings.loss is not None and not callable(settings.loss):
        raise InputError(f"`loss` is {settings.loss!r}, but must be a function of observed and predicted shares.")
    for field in dataclasses.fields(settings):
        try:
            hash(getattr(settings, field.name))
        except TypeError:
            raise InputError(
                f"`{field.name}` must be hashable. Use a frozen dataclass, and tuples for lists."
            ) from None


def ignored(settings: Settings) -> dict[str, str]:
    """Each setting that was given and would have no effect, with the reason."""
    model, solver = settings.model, settings.solver
    own_penalties = isinstance(settings.penalties, tuple)
    rules: list[tuple[bool, tuple[str, ...], str]] = [
        (not getattr(model, "has_dropout", False), ("dropout",), f"The {model.name} model has no dropout."),
        (
            isinstance(model, SolvedModel),
            ("solver", *_OF_OPTAX, *_OF_PENALTIES, "penalties", "loss", "smoothing", *_SHRINKAGES, "steps"),
            f"The {model.name} model has an estimator of its own.",
        ),
        (
            isinstance(model, SolvedModel) and model.uses_instruments,
            ("first_stage",),
            f"The {model.name} model takes the instruments itself.",
        ),
        (model.rational, _OF_PENALTIES, f"The {model.name} model never breaks the theory, so it has no penalties."),
        (settings.penalties is False, _OF_PENALTIES, f"{option('penalties', False)} turns the penalties off."),
        (own_penalties, _OF_PENALTIES, "A list of `penalties` takes the place of the paper's two."),
        (solver is not None and not is_optax(solver), ("dropout",), f"Dropout needs an Optax {option('solver')}."),
        (
            solver is not None and not is_optax(solver),
            _OF_OPTAX,
            f"This {option('solver')} takes all rows at once, and sets its own step.",
        ),
        (
            isinstance(solver, optax.GradientTransformation),
            ("learning_rate",),
            "An Optax transformation has its rate built in.",
        ),
        (
            settings.recipe == "paper",
            ("shrinkage", "unit_shrinkage", "smoothing"),
            "The paper's recipe has a fixed weight decay.",
        ),
        (settings.fixed_effects is False, ("unit_shrinkage",), "There are no unit effects."),
        (bool(settings.time_effects), ("trend", "season"), "Time effects leave nothing for a trend or a season."),
    ]
    given = {name for name in NAMES if getattr(settings, name) is not None}
    given -= {
        name
        for name, matters in (
            ("penalties", own_penalties),
            ("dropout", settings.dropout),
            ("trend", settings.trend),
            ("season", settings.season),
        )
        if not matters
    }
    return {name: reason for applies, names, reason in reversed(rules) if applies for name in names if name in given}


def _check_paper(settings: Settings) -> None:
    paper = option("recipe", "paper")
    if settings.model.rational:
        raise InputError(
            f"The paper has no {settings.model.name} model. With {paper}, use {option('model', 'neural')}."
        )
    if settings.solver is not None and not is_optax(settings.solver):
        raise InputError(
            f"{paper} trains on mini-batches, so {option('solver')} must be one of {', '.join(OPTIMISERS)}."
        )
    if settings.symmetry_weight and settings.steps and settings.steps <= PAPER_SYMMETRY_FROM:
        raise InputError(
            f"{paper} starts the symmetry penalty after {PAPER_SYMMETRY_FROM:,} steps, so {option('symmetry_weight')} "
            f"would have no effect with {option('steps', settings.steps)}."
        )


def compute_for(settings: Settings, given: Compute | None) -> Compute:
    """A model that solves itself inverts matrices that can be close to singular, so it keeps a GPU's float64."""
    compute = given or Compute()
    if isinstance(settings.model, SolvedModel) and not compute.precision and compute.platform == "gpu":
        compute = dataclasses.replace(compute, precision="float64")
    return compute.afresh() if settings.has_own_code else compute


def check_refittable(settings: Settings) -> None:
    for name in NAMES:
        if isinstance(value := getattr(settings, name), Unsaved):
            raise InputError(
                f"This fit was trained with your own `{name}` ({value.name}), and a saved file holds no code. "
                "Fit it again to refit it."
            )
