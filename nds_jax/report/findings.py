"""Everything that is reported about a fit, gathered once for the files and the page."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from nds_jax.analysis import dynamics, elasticities, sales, welfare, withheld
from nds_jax.analysis.bounded import (
    aggregate,
    bounded,
    cell_lines,
    elasticity_lines,
    is_slow_to_resample,
    over_rows,
)
from nds_jax.analysis.fitted import Fit
from nds_jax.analysis.groups import group_rows, largest_good, ranked_shares
from nds_jax.analysis.intervals import Interval
from nds_jax.analysis.log_log import compare_units
from nds_jax.analysis.shocks import Shock, describe_shock, price_factors
from nds_jax.carryover.results import HabitTest
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.models.classic.aids_family import AIDSFamily
from nds_jax.models.classic.parametric import Parametric

Part = TypeVar("Part")

# Past these sizes a part would take minutes.
_MOST_WELFARE_CELLS = 4_000_000  # rows × goods
_MOST_TESTED_GOODS = 40


@dataclass(frozen=True, eq=False)
class Findings:
    """A part is None where it does not apply or could not be had. Bounds are NaN where there is no interval."""

    fit: Fit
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
    unit_errors: pd.DataFrame | None  # beside those of log-log regressions
    free: Interval | None  # aggregate Marshallian elasticities, with the category's spending free
    category: Interval | None  # its own elasticity, in the short run and the long
    habit: HabitTest | None
    dynamics: Interval | None  # of `Dynamics`
    shock: Shock  # the one given, or else a rise in the price of the focus
    response: pd.DataFrame | None  # to that shock
    estimation: dict[str, pd.DataFrame]  # such as the coefficients, and tests: those that apply
    caveats: tuple[str, ...]

    def tables(self) -> dict[str, pd.DataFrame | pd.Series]:
        """Each part as a table, under the name of its file."""
        parts = {
            "diagnostics": self.diagnostics,
            "aggregate_elasticities": elasticity_lines(self.aggregate),
            "elasticities": elasticity_lines(self.elasticities),
            "free_elasticities": None if self.free is None else cell_lines(self.free._asdict()),
            "joint_elasticities": None if self.joint is None else cell_lines(self.joint._asdict()),
            "benchmarks": self.comparison,
            "unit_errors": self.unit_errors,
            "welfare": self.welfare,
            "regularity": None if self.regularity is None else self.regularity.rename_axis("measure").rename("value"),
            "engel_curves": None if self.engel_curves is None else cell_lines(self.engel_curves._asdict()),
            "long_run": None if self.dynamics is None else _long_run_lines(self.dynamics),
            "choices": self.fit.choices
            if len(self.fit.choices)
            else pd.DataFrame(columns=["choosing", "validation_kl"]),
        }
        return {name: table for name, table in parts.items() if table is not None} | self.estimation

    def metrics(self) -> dict[str, Any]:
        """The errors of the fit and of its benchmarks, with its settings and caveats."""

        def by_split(table: pd.DataFrame) -> dict[str, Any]:
            return {"train": None, "test": None} | table.to_dict("index")

        rivals = [] if self.comparison is None else self.comparison.index.unique("model")[1:]
        return by_split(self.fit.metrics) | {
            "converged": self.fit.converged,
            "solver": self.fit.solver,
            "habit": self.habit and asdict(self.habit),
            "benchmarks": {name: by_split(self.comparison.loc[name]) for name in rivals if self.comparison is not None},
            "category_elasticity": self.category and self.category.estimate,
            "settings": self.fit.settings.describe(),
            "warnings": list(self.caveats),
        }


def _long_run_lines(found: Interval) -> pd.DataFrame:
    suffixes = ("", "_lower", "_upper")
    return cell_lines(
        {
            run + suffix: getattr(part, run)
            for run in ("short_run", "long_run")
            for suffix, part in zip(suffixes, found, strict=True)
        }
    )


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


def welfare_table(fit: Fit, data: Panel, shock: Shock | None = None, by: Any = None) -> pd.DataFrame:
    """The loss from `shock`, in total and for each group; or with none, from a 10% rise in each price at the means.

    The columns are `shock`, `at`, `group`, then those of `Fit.welfare`, with bounds beside `cv`, `ev` and `surplus`.
    """
    check_question(data, shock, by)
    fit, cells = fit.remembering_rows(), data.prices.size
    at = "total" if shock and cells <= _MOST_WELFARE_CELLS else "means"
    if shock and at == "means":
        _caution("Welfare is taken at the means: its total would take minutes at this size. `fit.welfare` gives it.")

    def measures(fit: Fit) -> pd.DataFrame:
        if not shock:
            return welfare.each_price_rise(fit, data)
        table = fit.welfare(data, shock, at=at, by=by)
        if by is None:
            return table
        whole = table.sum().to_frame("all").T if at == "total" else fit.welfare(data, shock, at=at)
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


def _engel_curves(fit: Fit, data: Panel) -> Interval | None:
    """Only for households that are seen once, and whose budgets differ."""
    lowest, highest = np.quantile(data.train.expenditure, [0.01, 0.99])
    if has_repeats(data) or data.layout.get("usual_budget") or np.isclose(lowest, highest, rtol=0.01, atol=0):
        return None
    return bounded(fit, lambda fit: fit.engel_curves(data).rename_axis(columns="good"))


def _units(fit: Fit, data: Panel) -> tuple[pd.DataFrame | None, Interval | None, Interval | None]:
    if sales.obstacle(fit):
        return None, None, None
    errors = _optional("the comparison of units", lambda: compare_units(fit, data))
    if fit.category is None:
        return errors, None, None

    def free(fit: Fit, most: int) -> pd.DataFrame:
        return elasticities.elasticities(fit, data, "aggregate", None, None, most, "free").marshallian

    def of_category(fit: Fit) -> dict[str, float]:
        short, long = sales.category_elasticities(fit)
        return {"short_run": short, "long_run": long}

    slow = is_slow_to_resample(fit, data)
    return (
        errors,
        over_rows(fit, data, free, "Intervals with spending free" if slow else None),
        bounded(fit, of_category),
    )


def _dynamics(fit: Fit, data: Panel) -> Interval:
    return over_rows(fit, data, lambda fit, most: dynamics.dynamics(fit, data, most))


def _restriction_tests(fit: Fit, data: Panel) -> pd.DataFrame:
    if len(data.goods) > _MOST_TESTED_GOODS:
        raise InputError("They would take minutes with this many goods. `fit.restriction_tests` gives them.")
    return fit.restriction_tests(data)


def _estimation(fit: Fit, data: Panel) -> dict[str, pd.DataFrame]:
    tables = {"first_stage": fit.first_stage}
    if fit.calibration.first_stage and fit.resamples is not None:
        tables["exogeneity"] = _optional("the test of exogeneity", lambda: fit.exogeneity_test(data))
    if isinstance(fit.model, AIDSFamily):
        tables["restriction_tests"] = _optional("the restriction tests", lambda: _restriction_tests(fit, data))
    if isinstance(fit.model, Parametric):
        if fit.model.has_likelihood:
            tables["likelihood"] = fit.likelihood(data).to_frame().T.astype({"coefficients": int, "rows": int})
        tables["coefficients"] = _optional("the coefficients", fit.coefficients)
    return {name: table for name, table in tables.items() if table is not None}


def gather(fit: Fit, data: Panel, *, shock: Shock | None = None, by: Any = None, focus: Any = None) -> Findings:
    """Asks a fit every standard question about the panel it was made from. A part that fails becomes a caveat."""
    check_question(data, shock, by, focus)
    fit = fit.remembering_rows()
    shares = ranked_shares(data)
    focus = largest_good(data, ~withheld.prices(fit)) if focus is None else str(focus)
    change = shock or {focus: welfare.STANDARD_RISE}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DemandWarning)
        runs = _optional("the long run", lambda: _dynamics(fit, data)) if dynamics.has_dynamics(fit) else None
        habit = fit.habit_test(data) if dynamics.has_dynamics(fit) else None
        response = None
        if runs is not None and runs.estimate.stable and habit is not None and habit.has_effect:
            response = _optional("the path after a price change", lambda: fit.response(data, change))
        diagnostics = fit.diagnostics(data)
        parts: tuple[Any, ...] = (
            aggregate(fit, data),
            bounded(fit, lambda fit: fit.elasticities(data)),
            bounded(fit, lambda fit: fit.joint_elasticities(data)) if any(c.together for c in fit.failures) else None,
            _optional("the comparison with benchmarks", lambda: fit.compare(data)),
            _optional("welfare", lambda: welfare_table(fit, data, shock, by)),
            _optional("regularity", lambda: fit.regularity(data)),
            _engel_curves(fit, data),
            *_units(fit, data),
        )
        estimation = _estimation(fit, data)
    caveats = dict.fromkeys([*fit.caveats, *diagnostics.query("~passed")["message"]])
    for each in raised:
        if str(each.message) not in caveats:
            warnings.warn(each.message, stacklevel=2)
        if issubclass(each.category, DemandWarning):
            caveats[str(each.message)] = None
    parts += habit, runs, change, response, estimation, tuple(caveats)
    return Findings(fit, data, shares, focus, diagnostics, *parts)
