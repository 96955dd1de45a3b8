"""Everything that is reported about a fit, gathered once for the files and the page."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from nds_jax.analysis import dynamics, elasticities, sales, welfare
from nds_jax.analysis.fitted import Fit
from nds_jax.analysis.groups import group_rows, training_groups
from nds_jax.analysis.intervals import Interval
from nds_jax.analysis.log_log import compare_units
from nds_jax.analysis.shocks import Shock, describe_shock, price_factors
from nds_jax.carryover.results import HabitTest
from nds_jax.data.budgets import REST
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.models.classic.aids_family import AIDSFamily

Part = TypeVar("Part")

# Past these sizes a part would take minutes.
_MOST_WELFARE_CELLS = 4_000_000  # rows × goods
_MOST_RESAMPLED_CELLS = 25_000_000  # rows × goods × resamples
_MOST_HISTORY = 1500  # goods × the numbers remembered about each
_MOST_RESAMPLED_HISTORY = 15_000  # that × resamples
_MOST_TESTED_GOODS = 40
_MOST_RESAMPLED_AGGREGATE = 40_000_000  # rows × goods² × resamples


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
    comparison: pd.DataFrame | None
    welfare: pd.DataFrame | None
    regularity: pd.Series | None
    unit_errors: pd.DataFrame | None  # beside those of log-log regressions
    free: Interval | None  # aggregate Marshallian elasticities, with the category's spending free
    category: Interval | None  # its own elasticity, in the short run and the long
    habit: HabitTest | None
    dynamics: Interval | None  # of `Dynamics`
    shock: Shock  # the one given, or else a rise in the price of the focus
    response: pd.DataFrame | None  # to that shock
    estimation: dict[str, pd.DataFrame]  # coefficients, restriction_tests, first_stage, exogeneity: those that apply
    caveats: tuple[str, ...]

    def tables(self) -> dict[str, pd.DataFrame | pd.Series]:
        """Each part as a table, under the name of its file."""
        parts = {
            "diagnostics": self.diagnostics,
            "aggregate_elasticities": _elasticity_lines(self.aggregate),
            "elasticities": _elasticity_lines(self.elasticities),
            "free_elasticities": None if self.free is None else _cells(self.free._asdict()),
            "benchmarks": self.comparison,
            "unit_errors": self.unit_errors,
            "welfare": self.welfare,
            "regularity": None if self.regularity is None else self.regularity.rename_axis("measure").rename("value"),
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


def _cells(matrices: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.DataFrame({name: matrix.stack() for name, matrix in matrices.items()}).reset_index()


def _elasticity_lines(found: Interval) -> pd.DataFrame:
    def matrix(table: pd.DataFrame | pd.Series) -> pd.DataFrame:
        return pd.DataFrame(table).rename_axis(columns="with_respect_to")

    kinds = {
        kind: _cells({name: matrix(getattr(part, kind)) for name, part in found._asdict().items()})
        for kind in found.estimate._fields
    }
    lines = pd.concat(kinds, names=["kind"]).reset_index("kind").reset_index(drop=True)
    return lines.assign(at=found.estimate.marshallian.attrs["at"])


def _long_run_lines(found: Interval) -> pd.DataFrame:
    suffixes = ("", "_lower", "_upper")
    return _cells(
        {
            run + suffix: getattr(part, run)
            for run in ("short_run", "long_run")
            for suffix, part in zip(suffixes, found, strict=True)
        }
    )


def _caution(message: str) -> None:
    warnings.warn(message, DemandWarning, stacklevel=3)


def _bounded(fit: Fit, function: Callable[[Fit], Any], too_slow: str | None = None) -> Interval:
    """A value with its interval, or with blank bounds. `too_slow` is the caveat for an interval that is skipped."""
    if fit.resamples is not None:
        if too_slow is None:
            return fit.interval(function)
        _caution(f"{too_slow} would take minutes at this size, so they are left out. `fit.interval` gives them.")
    estimate = function(fit)
    blank = jax.tree.map(lambda part: part * np.nan, estimate)
    return Interval(estimate, blank, blank)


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

    slow = at == "total" and fit.resamples and cells * len(fit.resamples.grouping) > _MOST_RESAMPLED_CELLS
    table, lower, upper = _bounded(fit, measures, "Intervals for total welfare" if slow else None)
    columns: dict[str, Any] = {"shock": table.index + f":{welfare.STANDARD_RISE:+.0%}", "at": at, "group": "all"}
    if shock:
        columns |= {"shock": describe_shock(data.goods, price_factors(data, shock)), "group": table.index}
    for name in table:
        columns[name] = table[name]
        if name in ("cv", "ev", "surplus"):
            columns |= {f"{name}_lower": lower[name], f"{name}_upper": upper[name]}
    return pd.DataFrame(columns).reset_index(drop=True)


def _over_rows(fit: Fit, data: Panel, question: Callable[[Fit, int], Any], too_slow: str | None = None) -> Interval:
    """An aggregate over at most so many rows. Its interval's width hardly depends on which, so it is found on fewer."""
    goods, count = len(data.goods), len(fit.resamples.grouping) if fit.resamples else 1
    most = elasticities.most_aggregated(goods)
    few = min(most, elasticities.affordable_rows(goods, _MOST_RESAMPLED_AGGREGATE // count), 1024)
    estimate = question(fit, most)
    centre, *bounds = _bounded(fit, lambda fit: question(fit, few), too_slow)
    return Interval(estimate, *(jax.tree.map(lambda a, b, c: a + (b - c), estimate, bound, centre) for bound in bounds))


def _aggregate(fit: Fit, data: Panel) -> Interval:
    found = _over_rows(fit, data, lambda fit, most: elasticities.elasticities(fit, data, "aggregate", None, None, most))
    most = elasticities.most_aggregated(len(data.goods))
    for table in found.estimate if np.count_nonzero(training_groups(data).weight) > most else ():
        table.attrs["at"] += f", for {most:,} rows drawn at random"
    return found


def _units(fit: Fit, data: Panel) -> tuple[pd.DataFrame | None, Interval | None, Interval | None]:
    if sales.obstacle(fit):
        return None, None, None
    errors = _optional("the comparison of units", lambda: compare_units(fit, data))
    if fit.category is None:
        return errors, None, None

    def free(fit: Fit, most: int) -> pd.DataFrame:
        return elasticities.elasticities(fit, data, "aggregate", None, None, most, "free").marshallian

    def of_category(fit: Fit) -> dict[str, float]:
        assert fit.category is not None
        return {"short_run": fit.category.elasticity, "long_run": float(fit.category.coefficients.long_run) - 1}

    slow = fit.resamples and data.prices.size * len(fit.resamples.grouping) > _MOST_RESAMPLED_CELLS
    return (
        errors,
        _over_rows(fit, data, free, "Intervals with spending free" if slow else None),
        _bounded(fit, of_category),
    )


def _dynamics(fit: Fit, data: Panel) -> Interval:
    if fit.carryover is not None:
        return _over_rows(fit, data, lambda fit, most: dynamics.dynamics(fit, data, most))
    size = len(data.goods) * len(fit.settings.kernel.channels)
    if size > _MOST_HISTORY:
        raise InputError("It would take minutes with this many goods. `fit.dynamics` gives it.")

    slow = fit.resamples and size * len(fit.resamples.grouping) > _MOST_RESAMPLED_HISTORY
    return _bounded(fit, lambda fit: fit.dynamics(data), "Intervals for the long run" if slow else None)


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
        tables["coefficients"] = _optional("the coefficients", fit.coefficients)
    return {name: table for name, table in tables.items() if table is not None}


def gather(fit: Fit, data: Panel, *, shock: Shock | None = None, by: Any = None, focus: Any = None) -> Findings:
    """Asks a fit every standard question about the panel it was made from. A part that fails becomes a caveat."""
    check_question(data, shock, by, focus)
    fit = fit.remembering_rows()
    shares = pd.Series(training_groups(data).mean(data.shares)[0], data.goods).sort_values(ascending=False)
    focus = next(good for good in shares.index if good != REST) if focus is None else str(focus)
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
            _aggregate(fit, data),
            _bounded(fit, lambda fit: fit.elasticities(data)),
            _optional("the comparison with benchmarks", lambda: fit.compare(data)),
            _optional("welfare", lambda: welfare_table(fit, data, shock, by)),
            _optional("regularity", lambda: fit.regularity(data)),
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
