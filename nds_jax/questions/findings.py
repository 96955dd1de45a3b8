"""Every standard question about a fit, asked once for the files and the page."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.deaton import Deaton, deaton
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.habit_test.results import HabitTest
from nds_jax.models.classic.aids_family import AIDSFamily
from nds_jax.models.classic.base import Parametric
from nds_jax.questions import (
    accuracy,
    coefficients,
    confidence_intervals,
    dynamics,
    elasticities,
    predictions,
    sales,
    welfare,
    withheld,
)
from nds_jax.questions.accuracy import compare_units
from nds_jax.questions.checks.checklist import diagnostics
from nds_jax.questions.confidence_intervals import Interval
from nds_jax.questions.exogeneity_test import exogeneity_test
from nds_jax.questions.groups import group_rows, largest_good, ranked_shares
from nds_jax.questions.regularity import regularity
from nds_jax.questions.shocks import Shock, describe_shock, price_factors
from nds_jax.questions.size_limits import aggregate, bounded, is_slow_to_resample, over_rows
from nds_jax.questions.welfare_path import DISCOUNT, welfare_path
from nds_jax.runtime.cache import caching

Part = TypeVar("Part")


# Past these sizes a part would take minutes.
_MOST_WELFARE_CELLS = 4_000_000  # rows × goods
_MOST_RESAMPLED_UNITS = 25_000_000  # rows × goods × replications
_MOST_TESTED_GOODS = 40


@dataclass(frozen=True, eq=False)
class Answers:
    """A part is None where it does not apply or could not be had. Bounds are NaN where there is no interval."""

    fit: FittedSystem
    data: Panel
    shares: pd.Series  # mean training shares, largest first
    focus: str  # the good that the sentences are about
    diagnostics: pd.DataFrame
    aggregate: Interval  # of `ElasticityTables`
    elasticities: Interval  # the same, at the means
    joint: Interval | None  # aggregate, for goods whose prices only move together
    comparison: pd.DataFrame | None
    welfare: pd.DataFrame | None
    regularity: pd.Series | None
    engel_curves: Interval | None  # for a survey
    deaton: Deaton | None  # for one with unit values
    unit_errors: pd.DataFrame | None  # beside those of log-log regressions
    free: Interval | None  # unconditional aggregate Marshallian elasticities
    category: Interval | None  # its own elasticity, in the short run and the long
    habit: HabitTest | None
    dynamics: Interval | None  # of `Dynamics`
    shock: Shock  # the one given, or else a rise in the price of the focus
    response: pd.DataFrame | None  # to that shock
    welfare_path: pd.DataFrame | None  # and its cost
    estimation: dict[str, pd.DataFrame]  # such as the coefficients, and tests: those that apply
    caveats: tuple[str, ...]


def _caution(message: str) -> None:
    warnings.warn(message, DemandWarning, stacklevel=3)


def _optional(what: str, compute: Callable[[], Part]) -> Part | None:
    try:
        return compute()
    except (InputError, np.linalg.LinAlgError) as error:
        _caution(f"Left out: {what}. {error}")
        return None


def check_question(data: Panel, shock: Shock | None, by: Any, focus: Any = None) -> None:
    """Refuses a shock, a grouping or a focus that these data cannot answer, before any time is spent on a fit."""
    if by is not None and not shock:
        raise InputError(
            f"{option('by')} splits the cost of a price change into groups, so it needs a {option('shock')}."
        )
    price_factors(data, shock or {})
    group_rows(data, by)
    if focus is not None:
        data.position(focus)


@caching()
def welfare_table(fit: FittedSystem, data: Panel, shock: Shock | None = None, by: Any = None) -> pd.DataFrame:
    """The loss from `shock`, in total and for each group; or with none, from a 10% rise in each price at the means.

    The columns are `shock`, `at`, `group`, then those of `Fit.welfare`, with bounds beside `cv`, `ev` and `surplus`.
    """
    check_question(data, shock, by)
    cells = data.prices.size
    at = "total" if shock and cells <= _MOST_WELFARE_CELLS else "means"
    if shock and at == "means":
        _caution("Welfare is taken at the means: its total would take minutes at this size. `fit.welfare` gives it.")

    def measures(fit: FittedSystem) -> pd.DataFrame:
        if not shock:
            return welfare.each_price_rise(fit, data)
        table = welfare.welfare(fit, data, shock, at, by)
        if by is None:
            return table
        whole = table.sum().to_frame("all").T if at == "total" else welfare.welfare(fit, data, shock, at, None)
        return pd.concat([whole, table.rename(lambda label: f"{table.index.name} {label}")])

    slow = at == "total" and is_slow_to_resample(fit, data)
    table, lower, upper = bounded(fit, measures, "Intervals for total welfare" if slow else None)
    columns: dict[str, Any] = {"shock": table.index + f":{welfare.STANDARD_RISE:+.0%}", "at": at, "group": "all"}
    if shock:
        columns |= {"shock": describe_shock(data.goods, price_factors(data, shock)), "group": table.index}
    for name in table:
        columns[name] = table[name]
        if name in ("cv", "ev", "surplus"):
            columns |= {f"{name}_lower": lower[name], f"{name}_upper": upper[name]}
    return pd.DataFrame(columns).reset_index(drop=True)


def _engel_curves(fit: FittedSystem, data: Panel) -> Interval | None:
    """Only for households that are seen once, and whose budgets differ."""
    lowest, highest = np.quantile(data.train.expenditure, [0.01, 0.99])
    if has_repeats(data) or data.layout.usual_budget or np.isclose(lowest, highest, rtol=0.01, atol=0):
        return None
    return bounded(fit, lambda fit: predictions.engel_curves(fit, data).rename_axis(columns="good"))


def _units(fit: FittedSystem, data: Panel) -> tuple[pd.DataFrame | None, Interval | None, Interval | None]:
    if sales.obstacle(fit):
        return None, None, None
    errors = _optional("the comparison of units", lambda: compare_units(fit, data))
    if fit.quantities is None:
        return errors, None, None

    def free(fit: FittedSystem, most: int) -> pd.DataFrame:
        return elasticities.free_in_aggregate(fit, data, most)

    def of_category(fit: FittedSystem) -> dict[str, float]:
        short, long = sales.category_elasticities(fit, data)
        return {"short_run": short, "long_run": long}

    slow = is_slow_to_resample(fit, data)
    return (
        errors,
        over_rows(fit, data, free, "Intervals of unconditional elasticities" if slow else None),
        bounded(fit, of_category),
    )


def _dynamics(fit: FittedSystem, data: Panel) -> Interval:
    return over_rows(fit, data, lambda fit, most: dynamics.dynamics(fit, data, most))


def _restriction_tests(fit: FittedSystem, data: Panel) -> pd.DataFrame:
    if len(data.goods) > _MOST_TESTED_GOODS:
        raise InputError("They would take minutes with this many goods. `fit.restriction_tests` gives them.")
    return coefficients.restriction_tests(fit, data)


def _estimation(fit: FittedSystem, data: Panel) -> dict[str, pd.DataFrame]:
    tables = {"first_stage": fit.first_stage}
    if fit.calibration.first_stage and fit.replications is not None:
        tables["exogeneity"] = _optional("the test of exogeneity", lambda: exogeneity_test(fit, data))
    if isinstance(fit.model, AIDSFamily):
        tables["restriction_tests"] = _optional("the restriction tests", lambda: _restriction_tests(fit, data))
    if isinstance(fit.model, Parametric):
        if fit.model.has_likelihood:
            tables["likelihood"] = (
                coefficients.likelihood(fit, data).to_frame().T.astype({"coefficients": int, "rows": int})
            )
        tables["coefficients"] = _optional("the coefficients", lambda: coefficients.coefficients(fit))
    return {name: table for name, table in tables.items() if table is not None}


@caching()
def standard_answers(
    fit: FittedSystem, data: Panel, *, shock: Shock | None = None, by: Any = None, focus: Any = None
) -> Answers:
    """Asks a fit every standard question about the panel it was made from. A part that fails becomes a caveat."""
    check_question(data, shock, by, focus)
    shares = ranked_shares(data)
    focus = largest_good(data, ~withheld.prices(fit)) if focus is None else str(focus)
    change = shock or {focus: welfare.STANDARD_RISE}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DemandWarning)
        runs = _optional("the long run", lambda: _dynamics(fit, data)) if dynamics.has_dynamics(fit) else None
        habit = dynamics.habit_test(fit, data) if dynamics.has_dynamics(fit) else None
        response = costs = None
        if runs is not None and runs.estimate.stable and habit is not None and habit.has_effect:
            response = _optional(
                "the path after a price change", lambda: dynamics.response(fit, data, change, 26, None)
            )
            costs = _optional("its cost over time", lambda: welfare_path(fit, data, change, 12, DISCOUNT, None))
        checks = diagnostics(fit, data)
        is_joint = any(check.together for check in fit.failures)
        parts: dict[str, Any] = {
            "aggregate": aggregate(fit, data),
            "elasticities": bounded(fit, lambda fit: elasticities.elasticities(fit, data, "means", None, None)),
            "joint": bounded(fit, lambda fit: elasticities.joint(fit, data, "fixed")) if is_joint else None,
            "comparison": _optional("the comparison with baselines", lambda: accuracy.compare(fit, data)),
            "welfare": _optional("welfare", lambda: welfare_table(fit, data, shock, by)),
            "regularity": _optional("regularity", lambda: regularity(fit, data)),
            "engel_curves": _engel_curves(fit, data),
            "deaton": None if data.unit_values is None else _optional("Deaton's estimates", lambda: deaton(data)),
        }
        parts["unit_errors"], parts["free"], parts["category"] = _units(fit, data)
        parts["estimation"], parts["welfare_path"] = _estimation(fit, data), costs
    caveats = dict.fromkeys([*fit.caveats, *checks.query("~passed")["message"]])
    for each in raised:
        if str(each.message) not in caveats:
            warnings.warn(each.message, stacklevel=2)
        if issubclass(each.category, DemandWarning):
            caveats[str(each.message)] = None
    parts |= {"habit": habit, "dynamics": runs, "shock": change, "response": response, "caveats": tuple(caveats)}
    return Answers(fit, data, shares, focus, checks, **parts)


def _factor_of_error(fit: FittedSystem, data: Panel, estimate: np.ndarray) -> np.ndarray | float:
    """For a 95% interval. It is found in logs, so that no bound is negative."""
    replications = fit.replications
    if replications is None or (fit.labels.units and confidence_intervals.resamples_whole_units(replications, data)):
        return np.nan
    if estimate.size * replications.answers > _MOST_RESAMPLED_UNITS:
        message = "Intervals for each row's units would take minutes at this size, so they are left out."
        warnings.warn(f"{message} `fit.interval` gives them.", DemandWarning, stacklevel=3)
        return np.nan

    def logs(fit: FittedSystem) -> np.ndarray:
        found = sales.quantities(fit, data)
        return np.log(np.where(found > 0, found, np.nan))

    centre = np.log(np.where(estimate > 0, estimate, np.nan)).ravel()
    errors = confidence_intervals.sampling_error(logs, centre, fit)
    return np.exp(errors.margin(0.95)).reshape(estimate.shape)


@caching()
def unit_columns(
    fit: FittedSystem, data: Panel, shock: Shock | None = None, withdraw: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """The quantities sold and predicted, each (N, G); or none, if the fit cannot give them."""
    if sales.obstacle(fit):
        return {}
    try:
        estimate = sales.sales(fit, data, None).to_numpy()
    except InputError as error:
        warnings.warn(f"Left out: units. {error}", DemandWarning, stacklevel=2)
        return {}
    factor = _factor_of_error(fit, data, estimate)
    columns = {"quantity": sales.sold(data), "predicted_quantity": estimate}
    columns |= {"predicted_quantity_lower": estimate / factor, "predicted_quantity_upper": estimate * factor}
    if fit.quantities if withdraw else shock:
        columns["shocked_quantity"] = sales.sales(fit, data, shock, withdraw).to_numpy()
    return columns
