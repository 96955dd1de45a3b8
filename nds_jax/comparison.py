"""Several models on one panel, side by side."""

import dataclasses
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd
from tqdm import tqdm

from nds_jax import fitting
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimators.fitted_system import fitted_shares, rows_of
from nds_jax.estimators.requests import check_taken, taken_by, to_settings
from nds_jax.estimators.resampling import check_request
from nds_jax.estimators.settings import Options
from nds_jax.fitted import Fit
from nds_jax.models.base import Model
from nds_jax.models.classic.base import Parametric
from nds_jax.models.names import MODELS, model_named, options_of
from nds_jax.questions.coefficients import names_of
from nds_jax.questions.confidence_intervals import are_matched, interval
from nds_jax.questions.groups import largest_good, ranked_shares
from nds_jax.questions.shocks import Shock, describe_shock, price_factors
from nds_jax.questions.size_limits import aggregate, bounded, elasticity_rows, is_slow_to_resample
from nds_jax.questions.welfare import STANDARD_RISE, mean_cv
from nds_jax.runtime.cache import caching
from nds_jax.runtime.compute import Compute
from nds_jax.stats.standard_errors import clustered_mean
from nds_jax.training.losses import kl_with
from nds_jax.training.train import check_model

_MANY_ZEROS = 0.01  # of the rows
_COLUMNS = (
    "rmse", "mae", "kl", "kl_gap", "kl_gap_se", "log_likelihood", "aic", "bic", "cv", "cv_lower", "cv_upper",
    "adding_up", "homogeneity", "symmetry", "curvature_violations", "negative_shares",
    "habit_cv", "habit_cv_lower", "habit_cv_upper",
)  # fmt: skip
_WORDS = ("context", "failed_checks", "error")


def _forms(name: str, has_zeros: bool) -> list[str]:
    """The versions of one model that a whole comparison has."""
    forms = [name]
    if "committed" in options_of(name) and name not in ("cobb_douglas", "les"):  # the second is the first's
        forms.append(f"{name}:committed")
    if name == "quaids" and has_zeros:
        forms.append("quaids:censored")
    return forms


def _group(name: str, data: Panel) -> list[str]:
    """The names that "systems" or "all" stands for. Any other stands for itself."""
    if name not in ("systems", "all"):
        return [name]
    has_zeros = bool(((data.shares <= 0) & data.available).any(axis=1).mean() >= _MANY_ZEROS)
    models = MODELS if name == "all" else ["rational", *names_of(Parametric)]
    return [form for each in models for form in _forms(each, has_zeros)]


def _spelt(name: str, value: Any) -> str:
    """An option as it follows a model's name."""
    text = ",".join(map(str, value)) if isinstance(value, tuple) else "false" if value is False else value
    return f":{name}" if value is True else f":{name}={text}"


def _label(model: Model) -> str:
    """Its name, and the options that differ from their defaults, as `--model` would take them."""
    check_model(model)
    label = model.name
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        if isinstance(value, str | int | float | tuple) and value != field.default:
            label += _spelt(field.name, value)
    return label


def lineup(
    models: str | Model | Sequence[Model | str] | Mapping[str, Model | str], data: Panel, **options: Any
) -> dict[str, Model]:
    """Each of the `options` goes to the models that are given by name, and have it."""
    labelled: list[tuple[str, Model | str]] = []
    if isinstance(models, Mapping):
        labelled = [(str(label), model) for label, model in models.items()]
    else:
        for each in [models] if isinstance(models, str | Model) else models:
            if isinstance(each, str):
                labelled += [(name, name) for name in _group(each, data)]
            else:
                labelled.append((_label(each), each))
    if not labelled:
        raise InputError('There are no models to compare. Name some, or give "systems".')
    for name in options:
        if not any(isinstance(model, str) and name in options_of(model) for _, model in labelled):
            raise InputError(f'None of these models has the option "{name}".')

    named: dict[str, Model] = {}
    for label, model in labelled:
        if isinstance(model, str):
            taken = {name: value for name, value in options.items() if name in options_of(model)}
            plain, model = model_named(model), model_named(model, **taken)
            changed = (name for name in taken if getattr(model, name) != getattr(plain, name))
            label += "".join(_spelt(name, taken[name]) for name in changed)
        if named.setdefault(label, model) != model:
            raise InputError(f'Two models would be labelled "{label}". Give a mapping from labels to models.')
    return named


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` found.

    Attributes:
        table: A row for each model. One that failed has its reason under `error`, and no numbers.
        elasticities: Each model's aggregate ones, a row for each, with bounds if there were replications.
        fits: Those that succeeded, under their labels.
        split: The rows that the errors are for: "test", or "train" if none were held out.
        shock: The price change that `cv` is for.
        goods: Their names, the largest first.
    """

    table: pd.DataFrame
    elasticities: pd.DataFrame
    fits: dict[str, Fit]
    split: str
    shock: str
    goods: tuple[str, ...]

    def __repr__(self) -> str:
        return repr(self.table)


def _context(fit: Fit) -> str:
    """What a model was given beyond the columns of the data."""
    settings = fit.settings
    parts = {
        str(settings.state): settings.state != "none",
        "unit effects": settings.fixed_effects,
        "calendar": fit.calendar.names,
    }
    return ", ".join(name for name, has in parts.items() if has)


@caching()
def _line(fit: Fit, data: Panel, shock: Shock, scored: np.ndarray) -> tuple[dict[str, Any], pd.DataFrame, np.ndarray]:
    """One model's line of the table, its elasticities, and each row's KL."""
    predicted, departures = fitted_shares(fit, rows_of(fit, data)), fit.regularity(data)
    line: dict[str, Any] = dict(fit.metrics.iloc[-1])
    if isinstance(fit.model, Parametric) and fit.model.has_likelihood:
        line |= dict(fit.likelihood(data)[["log_likelihood", "aic", "bic"]])

    too_slow = "Intervals for CV" if is_slow_to_resample(fit, data) else None
    cv = bounded(fit, lambda fit: mean_cv(fit, data, shock), too_slow)
    line |= dict(zip(("cv", "cv_lower", "cv_upper"), cv, strict=True))
    line |= {name: departures[f"{name}_mean"] for name in ("adding_up", "homogeneity", "symmetry")}
    line["curvature_violations"] = departures["curvature_violations"]
    line["negative_shares"] = np.average((predicted < 0).any(axis=1), weights=scored)

    found = aggregate(fit, data)
    line |= {f"own_price[{good}]": found.estimate.marshallian.loc[good, good] for good in data.goods}
    line |= {f"expenditure[{good}]": found.estimate.expenditure[good] for good in data.goods}
    line |= {"context": _context(fit), "failed_checks": ", ".join(fit.diagnostics(data).query("~passed")["check"])}
    return line, elasticity_rows(found), kl_with(np, data.shares, predicted)


def _added_by_habit(fit: Fit, data: Panel, shock: Shock, options: Mapping[str, Any]) -> dict[str, float]:
    """Mean CV, less that of the same model without its stock. `options` are those that the fit was given."""
    if fit.settings.state != "habit" or fit.replications is None or is_slow_to_resample(fit, data):
        return {}
    without = dict.fromkeys(("stock", "delta", "recent")) | {
        "state": "none",
        "fixed_effects": fit.settings.fixed_effects,
    }
    with warnings.catch_warnings(action="ignore", category=DemandWarning):  # they would pass for the fit's own
        static = fitting.fit(fit.model, data, **{**options, **without})
    if not are_matched([fit, static]):
        return {}
    added = interval(lambda habit, static: mean_cv(habit, data, shock) - mean_cv(static, data, shock), fit, static)
    return dict(zip(("habit_cv", "habit_cv_lower", "habit_cv_upper"), added, strict=True))


def _table(
    lines: Mapping[str, Mapping[str, Any]], losses: Mapping[str, np.ndarray], data: Panel, scored: np.ndarray
) -> pd.DataFrame:
    by_good = [f"{kind}[{good}]" for kind in ("own_price", "expenditure") for good in data.goods]
    table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="model"), [*_COLUMNS, *by_good, *_WORDS])
    table = table.astype(dict.fromkeys(_WORDS, object)).fillna(dict.fromkeys(_WORDS, ""))
    gaps = np.stack(list(losses.values())) - losses[str(table["kl"].idxmin())]
    table.loc[list(losses), ["kl_gap", "kl_gap_se"]] = np.column_stack(
        clustered_mean(gaps, scored, usual_clusters(data))
    )
    return table


def _pass_on(caveats: Mapping[str, Sequence[str]], fitted: int) -> None:
    """Each caveat once, with the models that it is about unless that is all of them."""
    for message, labels in caveats.items():
        about = "" if len(labels) == fitted > 1 else f"{listing(labels, 20)}: "
        warnings.warn(about + message, DemandWarning, stacklevel=3)


def compare(
    models: str | Sequence[Model | str] | Mapping[str, Model | str],
    data: Panel,
    *,
    shock: Shock | None = None,
    seed: int = 0,
    seeds: int = fitting.SEEDS,
    bootstrap: int = 0,
    resample: str | None = None,
    refit: bool = False,
    compute: Compute | None = None,
    **settings: Unpack[Options],
) -> Comparison:
    """Fits several models to one panel, and sets their errors, elasticities, CV and rationality side by side.

    A model that fails gets a row with its reason, and the others go on.

    Args:
        models: Model objects or names, which may carry options, as in "easi:order=5"; or a mapping from labels to
            those. "systems" stands for the default model and each system with coefficients, and "all" for every model.
        data: A panel, with some rows held out.
        shock: The price change that CV is for, averaged over rows. By default a 10% rise for the largest good.
        seed: As in `fit`.
        seeds: As in `fit`.
        bootstrap: As in `fit`. A model with a habit stock is then fitted without it too, for `habit_cv`.
        resample: As in `fit`.
        refit: As in `fit`.
        compute: As in `fit`.
        **settings: As in `fit`. Each model gets those that apply to it.

    Returns:
        A `Comparison`, with `.table`, `.elasticities` and `.fits`.

    Examples:
        >>> import dataclasses
        >>> survey = nds.sample("stone_geary", rows=200, noise=0.02).data
        >>> survey = dataclasses.replace(survey, is_test=survey.period >= 160)
        >>> nds.compare(["cobb_douglas", "les"], survey).table["kl"].idxmin()
        'les'
    """
    # A bad request is refused before any fit, and not reported as every model's failure.
    fitting.check_panels([data], seed, seeds)
    named = lineup(models, data)
    check_taken(list(named.values()), settings)
    taken = {label: taken_by(model, settings) for label, model in named.items()}
    for label, model in named.items():
        to_settings(model, taken[label])
    if bootstrap:
        check_request(data.train, resample, bootstrap)
    shock = shock or {largest_good(data): STANDARD_RISE}
    described = describe_shock(data.goods, price_factors(data, shock))
    split, scored = "test", data.weight * data.is_test
    if not scored.any():
        split, scored = "train", data.weight
        message = "Nothing is held out, so the errors are in-sample and favour flexible models."
        warnings.warn(f"{message} Read the data with {option('test_share', 0.2)}.", DemandWarning, stacklevel=2)

    sampling: dict[str, Any] = {"seed": seed, "seeds": seeds, "bootstrap": bootstrap, "resample": resample}
    sampling |= {"refit": refit, "compute": compute}
    fits, lines, elasticities, losses, caveats = {}, {}, {}, {}, defaultdict[str, list[str]](list)
    progress = tqdm(named.items(), "models", disable=not (compute or Compute()).progress)
    for label, model in progress:
        progress.set_postfix_str(label)
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", DemandWarning)
            try:
                fit = fitting.fit(model, data, **sampling, **taken[label])
                line, own, each_row = _line(fit, data, shock, scored)
                lines[label] = line | _added_by_habit(fit, data, shock, sampling | taken[label])
                elasticities[label], losses[label] = own, each_row
            except Exception as error:  # a user's own model may fail in any way
                lines[label] = {"error": str(error) if isinstance(error, InputError) else repr(error)}
                continue
        fits[label] = fit
        for message in dict.fromkeys(str(each.message) for each in raised):
            caveats[message].append(label)

    failures = {label: line["error"] for label, line in lines.items() if label not in fits}
    if not fits:
        reasons = {reason: label for label, reason in reversed(failures.items())}
        raise InputError(" ".join(["No model could be fitted.", *(f"{of}: {why}" for why, of in reasons.items())]))
    _pass_on(caveats, len(fits))
    for label, reason in failures.items():
        warnings.warn(f"{label} failed. {reason}", DemandWarning, stacklevel=2)
    every = pd.concat(elasticities, names=["model"]).reset_index("model").reset_index(drop=True)
    table = _table(lines, losses, data, scored)
    return Comparison(
        table,
        every,
        fits,
        split,
        described,
        tuple(good for good in ranked_shares(data).index if good != data.layout.no_purchase),
    )
