"""The rows to be priced, gathered into markets, with the demand that a fit gives in them."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimators.endings import last_rows
from nds_jax.estimators.fitted_system import FittedSystem, rows_of
from nds_jax.io.table import count
from nds_jax.models import frisch
from nds_jax.models.frisch import Tastes
from nds_jax.models.rational import Rational
from nds_jax.models.utility import Preferences
from nds_jax.pricing.bounds import asked_range, within_seen
from nds_jax.pricing.demand import Market, Outlet, Shoppers, all_preferences, all_units
from nds_jax.pricing.terms import Terms, price_scale
from nds_jax.questions import dynamics, sales, withheld
from nds_jax.questions.groups import Groups, mean_rows
from nds_jax.questions.shocks import warn_if_far
from nds_jax.stats.groups import places_from_last
from nds_jax.trees import as_type, entry

_LATEST_ROWS = 8


class Decision(NamedTuple):
    """For M markets of n rows."""

    factors: np.ndarray  # (M, G) on the base prices; NaN where none were found
    costs: np.ndarray  # (M, n, G) before any change in them: as stated, or else as implied


def _as_wide(tastes: Preferences, pooled: Preferences) -> Preferences:
    """A replication has one seed's nests. Repeated, they give the same shares in the pool's compiled programs."""
    return jax.tree.map(lambda part, like: np.tile(part, np.floor_divide(like.shape, part.shape)), tastes, pooled)


@dataclass(frozen=True, eq=False)
class Problem:
    system: FittedSystem
    data: Panel
    terms: Terms
    positions: np.ndarray  # (M, n) rows of the panel; a market with fewer repeats its first
    is_real: np.ndarray  # (M, n) false for those repeats
    markets: Market
    stated: np.ndarray  # (M, n, G) costs; NaN where none is given
    tastes_in: Callable[[FittedSystem, np.ndarray], Tastes]  # of some of the panel's rows, in the model of quantities
    is_asked: np.ndarray  # (M, 2, G) whether the lower and upper bounds are the user's, rather than the prices seen

    @property
    def prices(self) -> np.ndarray:
        """(M, n, G) today's."""
        return np.asarray(self.markets.outlets.row.prices, float)

    @property
    def seen(self) -> np.ndarray:
        """(2, M, G) the lowest and the highest price in training, in each market's money."""
        model, deflator = self.system.quantities, self.data.deflator
        if model is None or deflator is None or not self.system.layout.columns.deflator:
            return np.repeat(self.system.price_range[:, None], len(self.positions), axis=1)
        return model.price_range[:, None] * deflator[self.positions].mean(axis=1, keepdims=True)

    @property
    def is_on_sale(self) -> np.ndarray:
        """(M, n, G), and false for any rest of the budget."""
        return self.data.available[self.positions] & self.is_real[..., None] & self.terms.is_listed

    @property
    def is_counted(self) -> np.ndarray:
        """(M, n, G) whether a good's profit counts. One seller's held good with no cost is someone else's."""
        return self.is_on_sale & (bool(self.terms.owners) | ~np.isnan(self.stated))

    @property
    def is_free(self) -> np.ndarray:
        """(M, n, G). Goods whose prices have only a joint effect stay as they are where one of them is absent."""
        is_lacking = withheld.prices(self.system) & ~self.is_on_sale
        return self.is_on_sale & ~self.terms.is_held & ~self.terms.rules.over_lines(np.logical_or, is_lacking)

    @property
    def weight(self) -> np.ndarray:
        """(M, n)"""
        return self.data.weight[self.positions] * self.is_real

    @property
    def elasticity(self) -> float:
        """The category's: as given, or as fitted for the run. NaN where the budget is given."""
        if self.terms.category_elasticity is not None:
            return self.terms.category_elasticity
        if (model := self.system.quantities) is None:
            return np.nan
        return model.long_run if self.terms.long_run else model.elasticity

    @property
    def shoppers(self) -> Shoppers:
        if (model := self.system.quantities) is None:
            return Shoppers(self.system.params if self.markets.outlets.preferences is None else {})
        given = self.terms.category_elasticity
        return Shoppers({}, model.substitution, model.lasting(self.terms.long_run), np.nan if given is None else given)

    def call(self, function: Callable[..., Any], *more: Any) -> Any:
        """A compiled function of the model, the shoppers, the markets and `more`, with its results in NumPy."""
        system = self.system
        inputs = as_type((self.shoppers, self.markets, *more), system.compute.dtype)
        with system.compute.scope():
            return as_type(jax.device_get(function(system.model, *inputs)), float)

    def units(self, prices: np.ndarray) -> np.ndarray:
        """(M, n, G) at prices (M, n, G)."""
        return self.call(all_units, prices)

    def at(self, factors: np.ndarray) -> np.ndarray:
        """Prices (M, n, G) from factors (M, G)."""
        return np.where(self.is_free, self.markets.base * factors[:, None], self.prices)

    def net(self, prices: np.ndarray) -> np.ndarray:
        """What the seller keeps of each price, once VAT and any new tax are paid."""
        return prices / (1 + self.terms.rates) - self.terms.unit_tax

    @property
    def todays_net(self) -> np.ndarray:
        return self.prices / (1 + self.terms.vat)

    def describe(self, market: int, row: int = 0) -> str:
        return self.data.describe_row(int(self.positions[market, row]))

    def of(self, system: FittedSystem) -> "Problem":
        """With this system's demand."""
        outlets, problem = self.markets.outlets, dataclasses.replace(self, system=system)
        if (model := system.quantities) is not None:
            flat = self.tastes_in(system, self.positions.ravel())
            tastes = Tastes(*(part.reshape(*self.positions.shape, -1) for part in flat))
            parts = frisch.parts(model.substitution, tastes, self.prices)
            total = parts.spending.sum(axis=-1)
            outlets = outlets._replace(
                row=outlets.row._replace(expenditure=total),
                tastes=tastes,
                shares=parts.spending / total[..., None],
                elasticity=model.volume_elasticity(parts, self.terms.long_run),
            )
            return dataclasses.replace(problem, markets=self.markets._replace(outlets=outlets))
        if type(system.model) is Rational:
            bare = self.markets._replace(outlets=outlets._replace(preferences=None))
            found, pooled = dataclasses.replace(problem, markets=bare).call(all_preferences), outlets.preferences
            outlets = outlets._replace(preferences=found if pooled is None else _as_wide(found, pooled))
        if self.terms.long_run:
            rows = jax.tree.map(lambda part: part.reshape(self.positions.size, *part.shape[2:]), outlets.row)
            delayed = dynamics.delayed_in_each_row(system, rows)
            outlets = outlets._replace(delayed=delayed.reshape(*self.positions.shape, *delayed.shape[1:]))
        return dataclasses.replace(problem, markets=self.markets._replace(outlets=outlets))

    def but(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, terms=dataclasses.replace(self.terms, **changes))

    def take(self, markets: np.ndarray) -> "Problem":
        names = "positions", "is_real", "markets", "stated", "is_asked"
        return dataclasses.replace(self, **{name: entry(getattr(self, name), markets) for name in names})


def _priced_rows(data: Panel, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Their positions, and for each a label that it shares with the rows that it would be priced with in a chain."""
    if data.period is None:
        return np.arange(len(data)), np.zeros(len(data), int)
    if data.planned.any() and terms.periods is None:
        return np.flatnonzero(data.planned), data.period[data.planned]
    places, most = places_from_last(data.unit), terms.periods or 1
    rows = np.flatnonzero(places <= most)
    return rows, data.period[rows] if most > 1 else 0 * rows


def _grid(rows: np.ndarray, market: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, first, market = np.unique(market, return_index=True, return_inverse=True)
    place = pd.Series(market).groupby(market).cumcount().to_numpy()
    positions = np.repeat(rows[first, None], place.max() + 1, axis=1)
    is_real = np.zeros(positions.shape, bool)
    positions[market, place], is_real[market, place] = rows, True
    return positions, is_real


def _with_long_run(system: FittedSystem, data: Panel, terms: Terms) -> FittedSystem:
    what = option("run", "long")
    if not dynamics.has_dynamics(system):
        raise InputError(
            f"{what} needs the effect of past prices, which this fit did not measure. "
            f"Fit it with {option('state', 'habit')}."
        )
    carryover = dynamics.carryover_of(system, data)
    if carryover.why_withheld:
        raise InputError(f"The long run is withheld, so {what} has no prices. {carryover.why_withheld}")
    if (
        terms.category_elasticity is None
        and system.quantities
        and not (system.quantities.has_past and system.quantities.long_run <= 0)
    ):
        raise InputError(
            f"These data do not show the category's volume falling after a lasting price rise, so {what} needs a "
            f"{option('category_elasticity')}."
        )
    return dataclasses.replace(system, carryover=carryover)


def _with_withheld_prices(system: FittedSystem, terms: Terms) -> Terms:
    """A price whose effects are unknown stays as it is. Rivals' prices rest on it, so there the user must hold it."""
    reasons = " ".join(check.message for check in (*system.failures, *withheld.of_quantities(system)) if check.prices)
    unknown = terms.rules.over_lines(np.logical_or, withheld.advice(system, terms.rules.line)) & ~terms.is_held
    if unknown.any() and (terms.is_held | unknown).all():
        raise InputError(f"No price can be advised. {reasons}")
    if unknown.any() and terms.owners:
        held = option("hold", ",".join(np.array(system.goods)[unknown]))
        raise InputError(f"{reasons} An equilibrium needs them, unless {held} keeps those prices as they are.")
    if terms.category_elasticity is None and system.quantities and system.quantities.why_withheld:
        raise InputError(
            f"{system.quantities.why_withheld} To set prices, give your own with {option('category_elasticity')}."
        )
    return dataclasses.replace(terms, is_held=terms.is_held | unknown)


def _with_bounds(problem: Problem) -> Problem:
    """Where rows or goods share one price, its base is the mean of today's."""
    terms, markets, base = problem.terms, problem.markets, problem.prices
    is_free = np.asarray(problem.is_free.any(axis=1))
    part = (markets.part[..., None] + 1e-12) * problem.is_free
    if (terms.chain and not terms.owners) or terms.rules.is_tied.any():
        part = part * np.maximum(problem.units(base), 1e-100)
    spent, sold = np.sum(part * base, axis=1), np.maximum(part.sum(axis=1), 1e-300)
    today = np.where(is_free, spent / sold, 1)
    shared = np.where(is_free, terms.rules.over_lines(np.add, spent) / terms.rules.over_lines(np.add, sold), 1)
    if not terms.owners:
        base = np.where(problem.is_free, shared[:, None], base)

    allowed = asked = asked_range(problem.data, terms, today, is_free, problem.describe)
    if terms.bounds is not None or not terms.owners:
        allowed = within_seen(asked, problem.seen, terms, today, is_free)
    lower, upper = np.where(is_free, np.divide(allowed, shared), 1)
    markets = markets._replace(base=base, lower=lower, upper=upper)
    return dataclasses.replace(problem, markets=markets, is_asked=np.equal(allowed, asked).swapaxes(0, 1))


def _usual_range(data: Panel, units: Groups) -> np.ndarray:
    """(U, G) the goods on sale in at least half of a unit's latest rows. A warning names any others that it sold."""
    part = units.mean(data.available, (places_from_last(data.unit) <= _LATEST_ROWS) | (data.period is None))
    is_offered = part >= np.minimum(part.max(axis=1, keepdims=True), 0.5)
    if (gone := (units.mean(data.available) > 0) & ~is_offered).any():
        names = listing(np.array(data.goods)[gone.any(axis=0)])
        where = count(gone.any(axis=1).sum(), "unit")
        warnings.warn(
            f"Goods that have seldom been on sale lately are left out, in {where}: {names}.", DemandWarning, 5
        )
    return is_offered


def _at_means(data: Panel, rows: Rows, costs: np.ndarray) -> tuple[Panel, Rows, np.ndarray, Callable[..., Tastes]]:
    """One row for each unit, at its mean prices and context. It stands for one period, or without time for all rows."""
    labels, member = np.unique(data.unit, return_inverse=True)
    units, last = Groups(pd.Index(labels), member, data.weight + 1e-12), last_rows(data)
    is_offered, rows = _usual_range(data, units), mean_rows(rows, units)
    context = rows.context._replace(available=is_offered)  # type: ignore[arg-type]
    rows = Rows._make([np.where(is_offered, rows.prices, 1), rows.expenditure, rows.shares, context])

    def tastes_in(system: FittedSystem, some: np.ndarray) -> Tastes:
        return entry(sales.mean_tastes(sales.tastes_in(system, data), units)._replace(available=is_offered), some)

    keys, is_known = data.keys.iloc[last].reset_index(drop=True), data.available & ~np.isnan(costs)
    if data.period is not None or not data.units:
        keys[keys.columns[-1]] = "mean"
    weight = np.bincount(member, data.weight) / (1 if data.period is None else np.bincount(member))
    parts: dict[str, Any] = {"prices": np.where(is_offered, rows.prices, np.nan), "keys": keys, "period": None}
    parts["deflator"] = None if data.deflator is None else units.mean(data.deflator)
    means = dataclasses.replace(data.take(last), weight=weight, is_planned=None, **parts)
    costs = np.where(units.mean(is_known) > 0, units.mean(np.nan_to_num(costs), is_known), np.nan)
    return means, rows, costs, tastes_in


def problem_of(system: FittedSystem, data: Panel, terms: Terms, costs: np.ndarray) -> Problem:
    terms = _with_withheld_prices(system, terms)
    if terms.long_run:
        system = _with_long_run(system, data, terms)
    if (is_unknown := withheld.rows(system, data, np.ones(len(data.goods)))).any():
        raise InputError(
            f"Demand is unknown at the prices of {data.describe_row(is_unknown.argmax())}, where one whose effects are "
            "withheld has moved. Keep such prices as they were in training."
        )
    rows, whole = rows_of(system, data), data
    tastes_in: Callable[..., Tastes] = lambda system, some: sales.tastes_in(system, whole, some)  # noqa: E731
    if terms.at_means:
        data, rows, costs, tastes_in = _at_means(data, rows, costs)
    picked, periods = _priced_rows(data, terms)
    warn_if_far(system, entry(rows, picked), rows.prices[picked])
    positions, is_real = _grid(picked, periods if terms.chain else picked)
    outlets = entry(Outlet(rows, delayed=np.zeros((*data.prices.shape, 0))), positions)

    part = data.weight[positions] * is_real
    part = np.where(part.any(axis=1, keepdims=True), part, is_real)
    ones = np.ones((len(positions), len(data.goods)))
    markets = Market(outlets, part / part.sum(axis=1, keepdims=True), outlets.row.prices, ones, ones)
    is_asked = np.zeros((len(positions), 2, len(data.goods)), bool)
    return _with_bounds(
        Problem(system, data, terms, positions, is_real, markets, costs[positions], tastes_in, is_asked).of(system)
    )


def _first(problem: Problem, bad: np.ndarray) -> tuple[tuple[int, ...], str]:
    market, row, good = np.argwhere(bad)[0].tolist()
    where = f'"{problem.data.goods[good]}" at {problem.describe(market, row)} ({count(bad.sum(), "case")} in all)'
    return (market, row, good), where


def check_costs(problem: Problem) -> None:
    """One seller must state each cost. One above all prices seen is taken for a slip; one above a promotion is not."""
    terms, stated, scale = problem.terms, problem.stated, price_scale(problem.data)
    if not terms.owners and (lacking := problem.is_free & np.isnan(stated)).any():
        if problem.data.costs is None and np.isnan(stated).all():
            raise InputError(
                f"Best prices need {option('cost')} or {option('margin')}; rivals' need {option('owner')}."
            )
        where = _first(problem, lacking)[1]
        raise InputError(f"There is no cost for {where}. Give one, or keep its price with {option('hold')}.")

    seen = np.fmax(problem.seen[1, :, None], problem.prices)
    if terms.owners and terms.bounds is None:  # a change may take these prices anywhere, but today's cost is suspect
        costs, highest = stated, seen / (1 + terms.vat)
    else:
        costs = np.nan_to_num(stated) * terms.cost_factors
        highest = problem.net(np.fmax(seen, problem.at(problem.markets.upper)))
    if (hopeless := problem.is_free & (costs >= highest)).any():
        cell, where = _first(problem, hopeless)
        net = " net of tax" if terms.is_taxed or terms.vat.any() else ""
        raise InputError(
            f"The cost of {where} is {costs[cell] / scale:.4g}, at or above every price seen or allowed: the highest"
            f"{net} is {highest[cell] / scale:.4g}. Check its units, or keep its price with {option('hold')}."
        )
