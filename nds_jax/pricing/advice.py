"""From a fit, a panel and terms to new prices, with what they change and how far to trust them."""

import dataclasses
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.data.read import Data
from nds_jax.errors import DemandWarning, InputError, option, unknown
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.pricing import bertrand, best_prices, cautions, outcomes
from nds_jax.pricing.outcomes import price_list
from nds_jax.pricing.problem import Decision, Problem, check_costs, problem_of
from nds_jax.pricing.terms import OPTIONS, Terms, column_names, stated_costs, terms_of
from nds_jax.questions import confidence_intervals, forecasts, sales
from nds_jax.runtime.cache import caching

_OTHER_ELASTICITIES = (-0.3, -1.0, -1.5, -2.0, -3.0)
_MOST_RETRIED = 12  # markets that are priced again at each of them
_NO_CHANGES = pd.DataFrame(
    index=pd.MultiIndex.from_tuples([], names=outcomes.LINES),
    columns=["before", "after", *(name + end for name in ("change", "percent") for end in ("", "_lower", "_upper"))],
    dtype=float,
)


@dataclass(frozen=True, eq=False)
class Pricing:
    """What `Fit.best_prices` or `Fit.equilibrium` found. Its tables are those of `nds-jax price`.

    Attributes:
        prices: A row for each good in each priced row: the keys, `good`, `price`, `cost`, `new_price` and more.
        changes: In price, units, revenue, profit and consumers' CV, with 95% intervals; in all, by owner and by good.
            Markets with no equilibrium are left out, so it may be empty.
        category_elasticity: The one that was used; NaN for a fit with an income.
        caveats: Its warnings.
    """

    prices: pd.DataFrame
    changes: pd.DataFrame
    category_elasticity: float
    caveats: tuple[str, ...]
    problem: Problem = field(repr=False)
    decision: Decision = field(repr=False)

    def __repr__(self) -> str:
        if self.changes.empty:
            return "\n".join(map("Warning: {}".format, self.caveats))
        totals = self.changes.xs("total").xs("all")[["before", "after", "percent", "percent_lower", "percent_upper"]]
        return "\n".join(
            [totals.to_string(float_format="{:,.2f}".format, na_rep=""), *map("Warning: {}".format, self.caveats)]
        )

    @cached_property
    def curves(self) -> pd.DataFrame:
        """The percent change in its seller's profit as each of the largest goods' prices moves from the new one."""
        return pd.DataFrame() if self.changes.empty else outcomes.curves(self.problem, self.decision)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """How the answer moves with the category elasticity, in at most 12 evenly spaced markets.

        In percent: the changes in the average price and in profit that would be found, and what `prices` would earn.
        """
        count = len(self.decision.factors)
        some = np.unique(np.linspace(0, count - 1, min(count, _MOST_RETRIED)).round().astype(int))
        problem, advised, lines = self.problem.take(some), Decision(*(part[some] for part in self.decision)), {}
        used = self.category_elasticity
        others = [each for each in _OTHER_ELASTICITIES if abs(each - used) > 0.05]
        for elasticity in sorted([used, *others], reverse=True) if count and np.isfinite(used) else ():
            other = problem.but(category_elasticity=elasticity)
            lines[elasticity] = [np.nan, np.nan, outcomes.gain(other, advised)]
            try:
                decision = advised if elasticity == used else _decided(other)
            except InputError:
                continue
            lines[elasticity][:2] = outcomes.price_change(other, decision), outcomes.gain(other, decision)
        columns = ["price_change", "profit_change", "profit_change_at_new_prices"]
        table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="category_elasticity"), columns, float)
        table.attrs["markets"] = len(some)
        return table


def _decided(problem: Problem) -> Decision:
    if problem.terms.bounds is None and cautions.has_no_maximum(problem):
        raise InputError(
            f"{cautions.no_maximum(problem)} Give {option('bounds')}, or a {option('category_elasticity')} below −1."
        )
    check_costs(problem)
    return bertrand.equilibrium(problem) if problem.terms.owners else best_prices.best_prices(problem)


def _with_margins(fit: FittedSystem, problem: Problem, decision: Decision) -> tuple[pd.DataFrame, np.ndarray]:
    """The changes with their bounds, and the margins of error (M, G) of the factors.

    One seller's prices are held as advised, so the bounds are for what those would earn. Rivals set theirs again.
    """
    table = outcomes.changes(problem, decision)

    def figures(table: pd.DataFrame, decision: Decision) -> np.ndarray:
        return np.concatenate([table[["change", "percent"]].to_numpy().ravel(), decision.factors.ravel()])

    def redrawn(system: FittedSystem) -> np.ndarray:
        other = problem.of(system)
        again = bertrand.equilibrium(other) if problem.terms.owners else decision
        return figures(outcomes.changes(other, again), again)

    centre = figures(table, decision)
    margins = np.full(centre.size, np.nan)
    if fit.replications is not None:
        margins = confidence_intervals.sampling_error(redrawn, centre, fit).margin(0.95)
    of_table, of_factors = np.split(margins, [2 * len(table)])
    if not problem.terms.owners:  # advised prices have no sampling error
        of_table[np.repeat(table.index.get_level_values("measure") == "price", 2)] = np.nan
    columns = {name: table[name] for name in ("before", "after")}
    for name, margin in zip(("change", "percent"), of_table.reshape(-1, 2).T, strict=True):
        columns |= {name: table[name], f"{name}_lower": table[name] - margin, f"{name}_upper": table[name] + margin}
    return pd.DataFrame(columns), of_factors.reshape(decision.factors.shape)


@caching()
def advise(fit: FittedSystem, data: Panel, terms: Terms, costs: np.ndarray) -> Pricing:
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", DemandWarning)
        whole = problem_of(fit, data, terms, costs)
    found, implied = _decided(whole), bertrand.implied_costs(whole)
    is_solved = np.isfinite(found.factors).all(axis=1)
    problem, decision = whole.take(is_solved), Decision(*(part[is_solved] for part in found))
    changes, margins = _NO_CHANGES.copy(), np.full(found.factors.shape, np.nan)
    if is_solved.any():
        changes, margins[is_solved] = _with_margins(fit, problem, decision)

    unshocked = None
    if terms.changes_anything and not terms.owners:
        calm = whole.but(**dict.fromkeys(("cost_shock", "tax", "unit_tax"), 0 * terms.tax))
        unshocked = best_prices.best_prices(calm)
        without = outcomes.changes(calm, unshocked)
        changes["unshocked"] = without["after"].fillna(without["change"]).reindex(changes.index, fill_value=0)

    caveats = list(fit.caveats)
    caveats += [str(each.message) for each in raised if each.category is DemandWarning]
    caveats += cautions.cautions(whole, found, implied, changes, has_replications=bool(fit.replications))
    caveats = list(dict.fromkeys(caveats))
    for caveat in caveats:
        warnings.warn(caveat, DemandWarning, stacklevel=3)
    prices = price_list(whole, found, implied, margins, unshocked)
    return Pricing(prices, changes, whole.elasticity, tuple(caveats), problem, decision)


def price(fit: FittedSystem, data: Panel | Data, asked: dict[str, Any], *, has_rivals: bool | None = None) -> Pricing:
    """`asked` holds some of `OPTIONS`. Unless `has_rivals` says, there are rivals if the goods have owners."""
    sales.require_free_spending(fit)
    for name in asked.keys() - OPTIONS.keys():
        raise unknown("option", name, OPTIONS)
    columns = column_names(fit.goods, asked)
    if not isinstance(data, Panel):
        data = forecasts.read(fit, data, **columns)
    elif columns:
        name, column = next(iter(columns.items()))
        raise InputError(
            f"{option(name, column)} names a column, and a panel keeps only those that it was read with. Give the "
            f"table itself, or name the column to `fit.read`."
        )
    asked = OPTIONS | asked | dict.fromkeys(columns)
    terms = terms_of(dataclasses.replace(data, owners=(), new_owners=()) if has_rivals is False else data, asked)
    if has_rivals is False and (terms.owners or columns.keys() & {"owner", "new_owner"}):
        raise InputError("An owner is for `equilibrium`: `best_prices` has one seller of all the goods.")
    if has_rivals and not terms.owners:
        raise InputError(f"An equilibrium needs the {option('owner')} of each good.")
    return advise(fit, data, terms, stated_costs(data, asked["cost"], asked["margin"], terms.vat))
