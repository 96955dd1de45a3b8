"""The markets in which rows share their prices, and whose price each row gets."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data import choices
from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import Keys, first_rows
from nds_jax.data.offers import Offers
from nds_jax.data.price_index import ratio
from nds_jax.errors import DemandWarning, listing, option
from nds_jax.io.labels import labels, loosely, respelled
from nds_jax.io.table import count
from nds_jax.stats.groups import group_totals

_ROUNDING = 0.01  # of a log price
_MANY_UNITS, _FEW_WAVES = 50, 4


class Markets(NamedTuple):
    group: np.ndarray  # (N,) one for each market and period
    is_test: np.ndarray  # (N,)
    market: np.ndarray | None  # (N,) the same in all periods; None without a market column
    region: np.ndarray | None  # (N,) likewise

    def take(self, keep: np.ndarray, is_test: np.ndarray) -> "Markets":
        market, region = (None if ids is None else ids[keep] for ids in (self.market, self.region))
        return Markets(self.group[keep], is_test, market, region)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of `values` (N, G) in each row's group, where they are not NaN. A training row sees no held-out row."""
        means = np.empty_like(values)
        for good, column in enumerate(values.T):
            known = ~np.isnan(column)
            in_training, in_all = (
                ratio(np.bincount(self.group, np.where(seen, column, 0)), np.bincount(self.group, seen))[self.group]
                for seen in (known & ~self.is_test, known)
            )
            means[:, good] = np.where(self.is_test, in_all, in_training)
        return means


def places(offers: Offers, flag: str) -> np.ndarray | None:
    """Each budget's market, region or stratum (N,), numbered from 0; or None without that column."""
    table, first, name = offers.table, offers.keys.first, getattr(offers.table.parts, flag)
    if name is None or name not in table:
        return None
    found = labels(table, name, f"Every row needs a value of {option(flag)}.", is_key=True)
    codes, names = respelled(table, name, found, loosely(found.names))
    visits, pairs = pd.factorize(offers.budget.astype(np.int64) * len(names) + codes, sort=True)
    owner, place = np.divmod(pairs, len(names))
    if (is_split := np.bincount(owner) > 1).any():
        table.notes.append(
            f"Took the {name} with most lines for {count(is_split.sum(), 'row')} with several "
            f"(first: {table.where(first[is_split].min())})."
        )
    order = np.argsort(-np.bincount(visits), kind="stable")
    return place[order][first_rows(owner[order], len(first))]


def markets_of(offers: Offers, conventions: Conventions) -> Markets | None:
    """Without a market column, all units in a period are one market. None if nothing asks for markets."""
    keys, market = offers.keys, places(offers, "market")
    if market is None and not (conventions.fills_prices or conventions.market_prices or conventions.unit_values):
        return None
    group = keys.time.codes.astype(np.int64) if keys.time else np.zeros(len(keys.first), np.int64)
    if market is not None:
        group = group * (market.max() + 1) + market
    return Markets(pd.factorize(group)[0], keys.is_test, market, places(offers, "region"))


def where_shared(market: str | None, time: str | None) -> str:
    """The columns that make a market, in words."""
    return " and ".join(name for name in (market, time) if name)


def _gaps(offers: Offers, markets: Markets | None) -> np.ndarray:
    """How far each buyer's log price is from its market's mean, where the market has another buyer."""
    if markets is None:
        return np.zeros(0)
    logs = np.log(np.where(offers.sales.spending > 0, offers.sales.price, np.nan))
    has_others = group_totals(np.isfinite(logs) * 1.0, markets.group)[markets.group] > 1
    return np.abs(logs - markets.mean(logs))[np.isfinite(logs) & has_others]


def _is_survey(keys: Keys) -> bool:
    """Whether units are seen once, or many of them in a few waves."""
    if keys.time is None or keys.unit is None:
        return keys.time is None
    units = len(keys.unit.names)
    return len(keys.first) < 2 * units or (units >= _MANY_UNITS and len(keys.first) <= _FEW_WAVES * units)


def _refuse_bare_unit_values(offers: Offers, conventions: Conventions, *, has_neighbours: bool) -> None:
    """Spending over quantity is a price only where the buyer had no choice of quality, which a survey cannot show."""
    parts, is_unsaid = offers.table.parts, conventions.unit_values is None and not conventions.market_prices
    is_bare = is_unsaid and _is_survey(offers.keys) and not (parts.price_columns or parts.product)
    if not (is_bare or conventions.unit_values) or (has_neighbours and (parts.market or conventions.unit_values)):
        return
    advice = f"Give {option('market', parts.cluster)}, such as the village,"
    if parts.market:
        advice = f"No {parts.market} has two buyers of a good. Give a wider {option('market')},"
    raise offers.table.error(
        "each row's spending over its quantity is a unit value, which also reflects the quality chosen and any error "
        f"in the quantity. As a price it would bias the elasticities. {advice} to take prices from the other "
        f"households there; or {option('unit_values', False)} if these are true prices."
    )


def with_source_of_prices(offers: Offers, markets: Markets | None, conventions: Conventions) -> Conventions:
    """With `unit_values` and `market_prices` settled by what the table holds."""
    if conventions.fitted is not None:
        return (
            dataclasses.replace(conventions, unbought=conventions.unbought or "zero")
            if conventions.unit_values
            else conventions
        )

    table, parts, own = offers.table, offers.table.parts, offers.sales.price
    gaps = _gaps(offers, markets)
    differ = bool(gaps.size and gaps.mean() > _ROUNDING)
    _refuse_bare_unit_values(offers, conventions, has_neighbours=bool(gaps.size))
    rows = ~offers.keys.is_test & (offers.sales.spending.sum(axis=1) > 0)
    is_single = bool(rows.any()) and choices.are_choices(~np.isnan(own[rows])) and not parts.income
    is_open = conventions.unit_values is None and not (is_single or parts.choice or parts.frequency or parts.base_price)
    # A store that has a price in nearly every week sets it, and chooses no quality.
    is_paid = not parts.price_columns or np.isnan(own).mean() > 0.2 or (parts.market and _is_survey(offers.keys))
    is_own = is_open and differ and is_paid
    if conventions.unit_values or (is_own and parts.market):
        return dataclasses.replace(conventions, unit_values=True, unbought=conventions.unbought or "zero")
    if parts.region:
        table.notes.append(f"{parts.region} serves only unit values, and these prices are not taken as such.")
    if is_single and conventions.fills_prices and not conventions.market_prices:
        table.notes.append("Only the good chosen has a price, which would give the choice away if it were kept.")
        return dataclasses.replace(conventions, market_prices=True)
    if is_own and not conventions.market_prices:
        warnings.warn(
            "Each buyer's price is its own, which also reflects the quality or the deal that it chose, and that biases "
            f"the elasticities. {option('market_prices', True)} gives all the market's price instead.",
            DemandWarning,
            stacklevel=6,
        )
    return conventions


def shared_prices(offers: Offers, markets: Markets, conventions: Conventions) -> np.ndarray:
    """Prices (N, G), with the geometric mean of the market's where a row has none or is not to use its own.

    Unit values are kept, and their gaps get any price, until `unit_values.with_prices` replaces them all.
    """
    table, (own, _, on_sale, _) = offers.table, offers.sales
    is_guess = False if offers.is_guess is None else offers.is_guess
    market = np.where(on_sale, np.exp(markets.mean(np.log(np.where(is_guess, np.nan, own)))), np.nan)
    lacks, where = np.isnan(own), where_shared(table.parts.market, conventions.period or table.parts.time)
    if conventions.unit_values:
        anywhere = np.exp(ratio(np.nansum(np.log(own), axis=0), np.sum(~lacks, axis=0)))
        if conventions.fitted and conventions.fitted.predictor:
            anywhere = np.where(np.isnan(anywhere) & ~offers.is_planned[:, None], 1, anywhere)
        return np.where(lacks & on_sale & conventions.fills_prices, np.where(np.isnan(market), anywhere, market), own)

    def note(before: str, cells: np.ndarray, after: str) -> None:
        sizes = dict(zip(offers.goods, cells.sum(axis=0), strict=True))
        if goods := listing(f"{good} {size:,}" for good, size in sizes.items() if size):
            table.notes.append(f"{before} in {count(cells.sum(), 'case')} ({goods}), {after} in the same {where}.")

    if conventions.fills_prices:
        unbought = lacks & on_sale & ((offers.sales.spending.sum(axis=1, keepdims=True) > 0) | bool(table.parts.income))
        note("Took a good as not bought", unbought & ~np.isnan(market), "at the price that others met")
        note("Left a good absent", unbought & np.isnan(market), "since no other row has its price")
    if conventions.market_prices:
        table.notes.append(f"Every price is the geometric mean of those recorded in the same {where}.")
    wanted = np.where(lacks, conventions.fills_prices, conventions.market_prices) | is_guess
    return np.where(wanted & ~np.isnan(market), market, own)
