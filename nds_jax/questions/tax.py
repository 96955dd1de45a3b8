"""What a tax raises and costs: for each row, and added up over groups of rows."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.data.price_index import ratio
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimators.fitted_system import FittedSystem, rows_of
from nds_jax.questions import withheld
from nds_jax.questions.amounts import amount, amounts
from nds_jax.questions.each_row import ask
from nds_jax.questions.groups import Groups, answering, everyone, group_rows, heads, mean_rows, training_groups
from nds_jax.questions.shocks import Shock, describe_shock, price_factors, warn_if_far
from nds_jax.questions.welfare import PLACES, Compensation, Spending, has_no_consumer, over_consumers

_MOST_PASSED_ON = 3
_ROUNDS = 4  # for the rebate; each leaves the part of the error that the tax takes of one more unit of spending


class Levy(NamedTuple):
    """A tax, once checked."""

    rates: np.ndarray  # (G,) on the seller's price
    per_unit: np.ndarray  # (G,) in money
    pass_through: float
    has_rebate: bool

    @property
    def is_taxed(self) -> np.ndarray:
        return (self.rates != 0) | (self.per_unit != 0)


def levy_of(data: Panel, rates: Shock, unit_tax: Any, pass_through: float | str, rebate: bool) -> Levy:
    passed = amount(pass_through, "pass_through", is_part=str(pass_through).strip().endswith("%"))
    if not 0 <= passed <= _MOST_PASSED_ON:
        raise InputError(
            f"{option('pass_through')} is {pass_through}. Give the part of the tax that buyers pay, such as 80%."
        )
    if rebate and not data.layout.has_income:
        raise InputError(
            f"A rebate would be spent on everything, so it needs the whole budget. Fit again with {option('income')}."
        )
    per_unit = amounts(unit_tax, "unit_tax", data, is_part=False) * np.not_equal(
        data.goods, data.layout.no_purchase or ""
    )
    return Levy(price_factors(data, rates) - 1, per_unit, passed, bool(rebate))


class Households(NamedTuple):
    rows: Rows
    quality: np.ndarray  # (N, G) what a physical unit costs each, over the price
    heads: np.ndarray  # (N,)
    weight: np.ndarray  # (N,)

    @classmethod
    def of(cls, system: FittedSystem, data: Panel) -> "Households":
        quality = np.ones_like(data.prices) if data.quality is None else data.quality
        return cls(rows_of(system, data), quality, heads(data), data.weight)


class Account(NamedTuple):
    """Of n households or groups. Every part adds up over households."""

    revenue: np.ndarray
    paid: np.ndarray  # the part of it that buyers pay in higher prices
    cv: np.ndarray
    ev: np.ndarray  # with any rebate in hand
    spent: np.ndarray  # (n, G) before the tax
    before: np.ndarray  # (n, G) physical quantities
    after: np.ndarray  # (n, G)
    expenditure: np.ndarray
    heads: np.ndarray

    def added(self, groups: Groups) -> "Account":
        """Without the households for which the system describes no consumer."""
        found = over_consumers(Groups.total, groups, np.column_stack(self))
        parts = np.split(found, np.cumsum([part[0].size for part in self])[:-1], axis=1)
        return Account(*(part.reshape(-1, *own.shape[1:]) for part, own in zip(parts, self, strict=True)))


def accounts(
    system: FittedSystem, households: Households, levy: Levy, data: Panel | None = None, *, is_rough: bool = False
) -> Account:
    """Each household's. `data` has the keys of the rows, if they are its own. A rough one serves for slopes."""
    rows, quality, size, weight = households
    unit_values, available = rows.prices * quality, rows.context.available
    per_unit = np.where(available, levy.per_unit / unit_values, 0)
    factors = np.where(available, 1 + levy.pass_through * (levy.rates + per_unit), 1)
    if (factors <= 0).any():
        raise InputError(f'The subsidy on "{system.goods[factors.min(axis=0).argmin()]}" is larger than its price.')
    taxed = 1 - (factors - per_unit) / (1 + levy.rates) / factors  # of what buyers spend; the rest is the seller's
    warn_if_far(system, rows, rows.prices * factors, data)
    is_counted = ~has_no_consumer(system, rows, factors)

    def after_tax(rebate: float) -> tuple[Rows, np.ndarray]:
        new = rows._replace(prices=rows.prices * factors, expenditure=rows.expenditure + rebate * size)
        return new, np.where(is_counted[:, None], ask(system, Spending.of(system), new), 0)

    new, spending = after_tax(0)
    for _ in range(_ROUNDS * levy.has_rebate):
        new, spending = after_tax(weight @ np.sum(spending * taxed, axis=1) / (weight @ (size * is_counted)))
    spent, compensation = ask(system, Spending.of(system), rows), Compensation.of(system, factors)
    if is_rough:
        compensation = dataclasses.replace(compensation, steps=compensation.steps // 4)
    is_unknown = withheld.changes(system, factors)
    if data is not None:
        is_unknown |= withheld.rows(system, data, np.ones(len(data.goods)))
    effects: list[Any] = [
        np.sum(spending * taxed, axis=1),
        np.sum(spending * (1 - 1 / factors), axis=1),
        ask(system, compensation, rows, new.prices),
        -ask(system, compensation, new, rows.prices),
        spent,
        spent / unit_values,
        spending / (unit_values * factors),
    ]
    parts: list[Any] = [*(np.where(is_unknown, np.nan, part.T).T for part in effects), rows.expenditure, size]
    return Account(*(np.where(is_counted, part.T, np.nan).T for part in parts))


def measures(part: Account, whole: Account, levy: Levy, *, has_budget: bool) -> dict[str, np.ndarray]:
    """For each line of `part`. The one line of `whole` sets the rebate."""
    volume = np.where(levy.is_taxed & (part.spent != 0), part.spent * ratio(part.after, part.before), 0).sum(axis=1)
    found = {
        "revenue": part.revenue,
        "ev": part.ev,
        "deadweight_loss": part.ev - part.paid,
        "expenditure": part.expenditure,
        "cv": part.cv,
        "quantity_change": 100 * (ratio(volume, part.spent @ levy.is_taxed) - 1),
    }
    if has_budget:
        found["burden"] = 100 * ratio(part.cv, part.expenditure)
    if levy.pass_through != 1:
        found["borne_by_sellers"] = part.revenue - part.paid
    if levy.has_rebate:
        found["rebate"] = part.heads * whole.revenue / whole.heads
        found["net_burden"] = 100 * ratio(part.cv - found["rebate"], part.expenditure)
    return found


def tax(system: FittedSystem, data: Panel, levy: Levy, at: str, by: Any) -> pd.DataFrame:
    if at not in PLACES:
        raise unknown("place for welfare", at, PLACES)
    households, groups = Households.of(system, data), (training_groups if at == "means" else group_rows)(data, by)
    labels = groups.labels
    if at == "means":
        means = mean_rows(households.rows, groups), groups.mean(households.quality), groups.mean(households.heads)
        households = Households(*means, groups.total(np.ones(len(data))))
    part = each = accounts(system, households, levy, None if at == "means" else data)
    if at == "rows":
        answering(data)
        labels = data.index
    elif at == "total":
        part = each.added(groups)
    elif at == "average":
        sizes = groups.total(np.isfinite(each.heads) * 1.0)
        part = each.added(groups._replace(weight=groups.weight / np.where(sizes > 0, sizes, 1)[groups.member]))
    found = measures(part, each.added(everyone(households.weight)), levy, has_budget=system.layout.has_income)
    table = pd.DataFrame(found, labels)
    table.attrs = {"at": at, "shock": describe_shock(data.goods, 1 + levy.rates)}
    return table
