"""From what a table records to what each budget faced and chose: prices, shares and expenditure."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data import choices
from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import Keys, first_rows
from nds_jax.data.markets import Markets, places, shared_prices
from nds_jax.data.offers import Offers
from nds_jax.data.price_index import ratio
from nds_jax.data.sales import levels
from nds_jax.errors import option
from nds_jax.io.labels import as_key
from nds_jax.io.numbers import numbers
from nds_jax.io.table import Table, count

SHARE_TOLERANCE = 0.02
REST = "all else"
_ROUNDING = 1e-6


class Budgets(NamedTuple):
    """N budgets sorted by unit and period, and the R rows of the table that they are made from."""

    goods: tuple[str, ...]  # the last is `REST` if the table has an income, or the choice of none if it has that
    listed: int  # how many goods the table has
    prices: np.ndarray  # (N, G)
    shares: np.ndarray  # (N, G)
    expenditure: np.ndarray  # (N,)
    keys: Keys
    position: np.ndarray  # (N,) of each budget's first row among all rows of data
    table: Table
    budget: np.ndarray  # (R,) the budget that each row belongs to
    good: np.ndarray | None  # (R,) the good that each row describes, in the long layout
    part: np.ndarray | None  # (R,) a row's weight in a mean over its cell, where a cell has several
    is_recorded: np.ndarray  # (N, G) whether the budget's own rows give the price
    markets: Markets | None
    stratum: np.ndarray | None  # (N,)
    forced: int  # budgets that were dropped for having only one good with a price
    usual_budget: float | None  # that stands in for each row's own, where that would give a single purchase away
    is_planned: np.ndarray  # (N,) their shares are NaN, and so is their expenditure unless the table gives it
    usual_quantity: float = 1.0  # of such a single purchase
    idle: "Budgets | None" = None  # those that show no choice, but are data on units


def by_budget(table: Table, budget: np.ndarray, name: str, values: np.ndarray, flag: str) -> np.ndarray:
    """The one value that all rows of a budget have."""
    common = values[first_rows(budget, int(budget.max()) + 1)]
    advice = f"{option(flag)} takes one value for each {' and '.join(table.parts.keys)}."
    if flag == "covariates":
        advice += f" Columns that vary by good go in {option('features')}."
    between = "goods" if table.parts.good else "lines"
    differs = values != common[budget]
    whole = (np.bincount(budget, differs) > 0)[budget] if differs.any() else None
    table.refuse(differs, f"{name} differs between {between}", advice, show=name, dropping=whole)
    return common


def _index_and_income(offers: Offers, conventions: Conventions) -> tuple[np.ndarray, np.ndarray]:
    """The price of the rest of the budget, and the whole budget, each (N,)."""
    table, found = offers.table, []
    for flag in ("other_price", "income"):
        name = getattr(table.parts, flag)
        values = numbers(table, name, conventions.decimal) if name else np.ones(len(table))
        if flag == "income" and conventions.log_expenditure and not table.parts.expenditure:
            values = levels(table, name, values, "log_expenditure")
        table.refuse(~(values > 0), f"{name} is not a positive number", "Give it in levels.", show=name)
        if conventions.period and flag == "other_price":
            found.append(np.bincount(offers.budget, values) / np.bincount(offers.budget))
        else:
            found.append(by_budget(table, offers.budget, name, values, flag))
    return found[0], found[1]


def _as_parts_of_income(offers: Offers, totals: np.ndarray) -> np.ndarray:
    """From the sums (N,) of shares of the whole budget."""
    if np.mean(totals[totals > 0] > 1 + SHARE_TOLERANCE) > 0.5:
        offers.table.notes.append("Read the shares as percentages.")
        return totals / 100
    if np.median(totals) > 1 - SHARE_TOLERANCE:
        raise offers.table.error(
            f"the shares sum to 1, which leaves nothing of {offers.table.parts.income}. Leave out the share of all "
            f"else; or, if they are shares of what was spent on these goods, give that as {option('expenditure')}."
        )
    return totals


def _check_rest(offers: Offers, spent: np.ndarray, income: np.ndarray, conventions: Conventions) -> None:
    table, over = offers.table, spent >= income
    advice = (
        f"The spending is {spent[offers.budget[over[offers.budget].argmax()]]:.6g}. Both must cover the same time, in "
        "the same money."
    )
    if table.parts.price_columns and not (table.parts.revenue or table.parts.revenues or conventions.price_scale):
        advice += f" For prices in cents, give {option('price_scale', 0.01)}."
    name = str(table.parts.income)
    table.refuse(over[offers.budget], f"spending leaves nothing of {name}", advice, name, droppable=over.mean() < 0.1)
    if REST in offers.goods:
        raise table.error(f'a good is named "{REST}", as the rest of the budget will be. Rename it.')
    whole = f", taken as that of a whole {conventions.period}" if conventions.period else ""
    price = (
        f"the price {table.parts.other_price}" if table.parts.other_price else "a price that is the same in all rows"
    )
    table.notes.append(f'"{REST}" is what is left of {name}{whole}, at {price}.')


def _as_fractions(offers: Offers, expenditure: np.ndarray) -> np.ndarray:
    """The shares, over 100 if they are in percent. Published estimates use shares as stored, so none is rescaled."""
    table, shares = offers.table, offers.sales.spending
    totals, spends = shares.sum(axis=1), expenditure > 0
    scale = 100.0 if spends.any() and abs(np.median(totals[spends]) - 100) < 50 else 1.0
    error = np.abs(totals / scale - 1) * spends
    bad = (error > SHARE_TOLERANCE + _ROUNDING)[offers.budget]
    advice = (
        f"There they sum to {totals[offers.budget[bad.argmax()]]:.6g}. Name every good in {option('shares')}, "
        f"or use {option('revenues')}."
    )
    table.refuse(bad, f"the shares do not sum to {scale:g}", advice)
    if scale == 100:
        table.notes.append("Read the shares as percentages.")
    if (off := error > _ROUNDING).any():
        table.notes.append(
            f"The shares miss a sum of 1 in {count(off.sum(), 'row')}, by at most {error.max():.2g}; kept as stored."
        )
    return shares / scale


def without_a_telling_budget(found: Budgets, counts: np.ndarray, conventions: Conventions) -> Budgets:
    """What a single purchase cost shows which good it was, so then all rows get one budget. `counts` are (N,)."""
    if conventions.fitted is not None:
        usual = conventions.fitted.usual_budget
    else:
        train = ~found.keys.is_test
        prices, shares, spent, counts = (
            each if train.all() else each[train] for each in (found.prices, found.shares, found.expenditure, counts)
        )
        parts = found.table.parts
        # A column of expenditure may well be an income, which bears on the choice without giving it away.
        is_telling = choices.are_choices(shares) and (
            parts.choice
            or choices.follows_price(prices, shares, spent)
            or (not parts.expenditure and choices.follows_choice(prices, shares, spent))
        )
        buyers = counts * (shares[:, -1] < 1) if conventions.no_purchase else counts
        usual = float(np.average(spent, weights=buyers if buyers.any() else None)) if is_telling else None
        if is_telling and not parts.choice:
            quantities = np.nansum(shares / prices, axis=1) * spent
            found = found._replace(usual_quantity=float(quantities @ counts / max(counts.sum(), 1)))
    if usual is None:
        return found
    found.table.notes.append(
        f"Rows hold a single purchase, whose cost would give the choice away, so each has the mean budget, {usual:.4g}."
    )
    return found._replace(expenditure=np.full(len(found.prices), usual), usual_budget=usual)


def budgets_of(offers: Offers, markets: Markets | None, conventions: Conventions) -> Budgets:
    table, goods, is_recorded = offers.table, offers.goods, ~np.isnan(offers.sales.price)
    prices = offers.sales.price if markets is None else shared_prices(offers, markets, conventions)
    if offers.expenditure is None:
        expenditure = offers.sales.spending.sum(axis=1)
        shares = offers.sales.spending / np.where(expenditure > 0, expenditure, 1)[:, None]
    else:
        expenditure, shares = (
            offers.expenditure,
            _as_fractions(offers, np.where(offers.is_planned, 0, offers.expenditure)),
        )
    if table.parts.income:
        index, income = _index_and_income(offers, conventions)
        if table.parts.shares and not table.parts.expenditure:
            expenditure = _as_parts_of_income(offers, expenditure) * income
        _check_rest(offers, np.nan_to_num(expenditure), income, conventions)
        shares = shares * ratio(expenditure, income)[:, None]
        goods, expenditure = (*goods, REST), income
        prices, shares = np.column_stack([prices, index]), np.column_stack([shares, 1 - shares.sum(axis=1)])
        is_recorded = np.column_stack([is_recorded, np.zeros(len(index), bool)])
    if conventions.no_purchase:
        # Not buying is one more good, whose price never moves. Those rows are given the budget of the others.
        is_none, paid = expenditure == 0, expenditure[~offers.keys.is_test]
        if conventions.no_purchase in goods:
            raise table.error(f'"{conventions.no_purchase}" is both a good and {option("no_purchase")}. Rename one.')
        goods, prices = (*goods, conventions.no_purchase), np.column_stack([prices, np.ones(len(prices))])
        shares, is_recorded = (
            np.column_stack([shares, is_none]),
            np.column_stack([is_recorded, np.zeros(len(prices), bool)]),
        )
        expenditure = np.where(is_none, paid[paid > 0].mean() if paid.any() else 1, expenditure)
    if offers.is_planned.any():
        shares = np.where(offers.is_planned[:, None], np.nan, shares)
        expenditure = np.where(offers.is_planned & (expenditure == 0), np.nan, expenditure)
    lines = offers.position, table, offers.budget, offers.good, offers.part
    grids = goods, len(offers.goods), prices, shares, expenditure
    return Budgets(
        *grids, offers.keys, *lines, is_recorded, markets, places(offers, "strata"), 0, None, offers.is_planned
    )


def keys_of(budgets: Budgets) -> pd.DataFrame:
    parts, unit, time, keys = budgets.table.parts, budgets.keys.unit, budgets.keys.time, {}
    if unit:
        keys[parts.unit] = as_key(unit.names).take(unit.codes).to_pandas()
    if time:
        keys[parts.time] = time.labels.take(time.codes).to_pandas()
    return pd.DataFrame(keys or {"row": budgets.position.astype(np.int64)})
