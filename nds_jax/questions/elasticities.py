"""Elasticities and diversion ratios, as labelled tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated, rows_of
from nds_jax.models import frisch
from nds_jax.questions import sales, withheld
from nds_jax.questions.each_row import ask
from nds_jax.questions.groups import Groups, answering, mean_rows, training_groups
from nds_jax.questions.shocks import warn_if_far
from nds_jax.runtime.cache import caching
from nds_jax.theory import slutsky
from nds_jax.trees import entry

PLACES = {
    "means": "at the mean prices, expenditure and context",
    "rows": "at each row",
    "average": "averaged over rows",
    "aggregate": "of total demand: rows weighted by their fitted spending on the good",
}
SPENDING = ("fixed", "free")
_MOST_NUMBERS = 10**8
_MOST_AGGREGATED = 20_000_000  # rows × goods²


class ElasticityTables(NamedTuple):
    """Rows are quantities and columns are prices. Each table's `attrs["at"]` says where it was taken."""

    marshallian: pd.DataFrame
    hicksian: pd.DataFrame
    expenditure: pd.Series


def _elasticities(share_fn: slutsky.ShareFn, prices: Any, expenditure: Any) -> Any:
    return slutsky.elasticities(share_fn, prices, expenditure), share_fn(prices, expenditure)


def _at_prices(system: FittedSystem, data: Panel, rows: Rows, prices: Mapping[Any, float] | Sequence[float]) -> Rows:
    if not isinstance(prices, Mapping | pd.Series):
        if len(prices) != len(data.goods):
            raise InputError(f"There are {len(prices)} prices for {len(data.goods)} goods.")
        prices = dict(zip(data.goods, prices, strict=True))
    given = rows.prices.copy()
    for good, price in prices.items():
        if not 0 < price < np.inf:
            raise InputError(f'The price of "{good}" is {price}. Prices must be positive.')
        given[:, data.position(good)] = price
    warn_if_far(system, rows, given)
    return rows._replace(prices=given)


def drawn_rows(groups: Groups, most: int) -> np.ndarray:
    """The positions of the rows with weight, or of `most` of them at random."""
    kept = np.flatnonzero(groups.weight)
    return kept[np.sort(np.random.default_rng(0).choice(len(kept), most, replace=False))] if len(kept) > most else kept


def of_rows(system: FittedSystem, rows: Rows) -> tuple[slutsky.Elasticities, np.ndarray]:
    """Each row's elasticities and fitted shares."""
    goods = rows.prices.shape[1]
    return ask(system, _elasticities, rows, cells=goods * (goods + 1) // 4 + 1)


class _Place(NamedTuple):
    """Where elasticities are taken: in n rows, which are a panel's own or its groups' means."""

    rows: Rows
    groups: Groups
    kept: Any  # the panel's rows that are looked at


def _place(system: FittedSystem, data: Panel, at: str, by: Any, prices: Any, most_rows: int | None) -> _Place:
    if at not in PLACES:
        raise unknown("place for elasticities", at, PLACES)
    groups, rows, goods = training_groups(data, by), rows_of(system, data), len(data.goods)
    kept: Any = np.s_[:]
    if at == "means":
        rows = mean_rows(rows, groups)
    elif at == "rows":
        answering(data)
    elif most_rows is not None:
        kept = drawn_rows(groups, most_rows)
        rows, groups = entry(rows, kept), groups.take(kept)
    if len(rows.prices) * goods**2 > _MOST_NUMBERS:
        raise InputError(f"{len(rows.prices):,} matrices of {goods:,} goods are too many. Take them at the means.")
    if prices is not None:
        rows = _at_prices(system, data, rows, prices)
    return _Place(rows, groups, kept)


def _is_free(system: FittedSystem, spending: str) -> bool:
    """Whether the model of quantities answers. With an income, spending is free already."""
    if spending not in SPENDING:
        raise unknown(option("spending"), spending, SPENDING)
    if spending == "free":
        sales.require_free_spending(system)
    return spending == "free" and system.quantities is not None


@caching()
def _unconditional(
    system: FittedSystem, data: Panel, at: str, by: Any, prices: Any, most_rows: int | None
) -> np.ndarray:
    """(n, G, G) for each group or row."""
    assert system.quantities is not None
    rows, groups, kept = as_estimated(system, _place, data, at, by, prices, most_rows)
    tastes, shared = sales.tastes_in(system, data, kept), system.quantities.substitution
    tastes = sales.mean_tastes(tastes, groups) if at == "means" else tastes
    parts = frisch.parts(shared, tastes, np.asarray(rows.prices, float))
    found = (frisch.slopes(shared, parts).matrix() - np.eye(len(data.goods))) * tastes.available[..., None]
    if at in ("average", "aggregate"):
        return groups.mean(found, parts.spending if at == "aggregate" else tastes.available)
    return found


def free_in_aggregate(system: FittedSystem, data: Panel, most_rows: int) -> pd.DataFrame:
    """The Marshallian table with spending free, without the cost of the other two."""
    found = reported(system, _unconditional(system, data, "aggregate", None, None, most_rows))
    return _matrix(found * (np.nan if withheld.category(system) else 1), None, data.goods, "with_respect_to")


@caching()
def _measure(
    system: FittedSystem,
    data: Panel,
    at: str,
    by: Any,
    prices: Any,
    most_rows: int | None = None,
    spending: str = "fixed",
) -> tuple[slutsky.Elasticities, np.ndarray, Rows, pd.Index | None]:
    """Elasticities and fitted shares for each group or row, the rows at which they were taken, and their labels."""
    is_free = _is_free(system, spending)
    rows, groups, _ = as_estimated(system, _place, data, at, by, prices, most_rows)
    found, shares = of_rows(system, rows)
    if at in ("average", "aggregate"):
        among = shares * rows.expenditure[:, None] if at == "aggregate" else rows.context.available
        found = jax.tree.map(lambda part: groups.mean(part, among), found)
    if is_free:
        unconditional: Any = _unconditional(system, data, at, by, prices, most_rows)
        found = found._replace(marshallian=unconditional)
    return found, shares, rows, data.index if at == "rows" else None if by is None else groups.labels


def _lines(outer: pd.Index | None, goods: Sequence[str]) -> pd.Index:
    if outer is None:
        return pd.Index(goods, name="good")
    levels = [outer.get_level_values(level).repeat(len(goods)) for level in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(np.tile(goods, len(outer)), name="good")])


def _matrix(values: np.ndarray, outer: pd.Index | None, goods: Sequence[str], columns: str) -> pd.DataFrame:
    return pd.DataFrame(values.reshape(-1, len(goods)), _lines(outer, goods), pd.Index(goods, name=columns))


def are_chances(system: FittedSystem) -> bool:
    """Whether each row is one choice, so that a share is the chance of it."""
    return bool(system.layout.usual_budget)


def _of_chances(system: FittedSystem, marshallian: Any) -> np.ndarray:
    """A chance is a share, which is not divided by its price. An absent good's own elasticity stays 0."""
    values = np.asarray(marshallian)
    return values + np.eye(len(system.goods)) * (values != 0) if are_chances(system) else values


def reported(system: FittedSystem, marshallian: Any) -> np.ndarray:
    """Matrices (..., G, G) as a user gets them: of the chances if the rows are choices, and NaN where withheld."""
    return np.where(withheld.cells(system), np.nan, _of_chances(system, marshallian))


def joint(system: FittedSystem, data: Panel, spending: str) -> pd.DataFrame:
    lines = [line for check in system.failures for line in check.together]
    found = _measure(system, data, "aggregate", None, None, most_aggregated(len(data.goods)), spending)[0]
    members = np.array([np.isin(data.goods, line) for line in lines], float).reshape(-1, len(data.goods))
    of_goods = _of_chances(system, found.marshallian)[0] @ members.T
    of_goods[withheld.quantities(system) | bool(spending == "free" and withheld.category(system))] = np.nan
    spent = members * training_groups(data).mean(data.shares, data.expenditure)
    of_lines = np.nansum(spent[..., None] * of_goods, axis=1) / spent.sum(axis=1, keepdims=True)
    of_lines[:, np.isnan(of_goods).all(axis=0)] = np.nan
    names = [" + ".join(line) for line in lines]
    index, columns = pd.Index([*names, *data.goods], name="good"), pd.Index(names, name="with_respect_to")
    return pd.DataFrame(np.vstack([of_lines, of_goods]), index, columns)


def elasticities(
    system: FittedSystem,
    data: Panel,
    at: str,
    by: Any,
    prices: Any,
    most_rows: int | None = None,
    spending: str = "fixed",
) -> ElasticityTables:
    """`most_rows` takes an average or an aggregate over a random subset of the rows."""
    found, _, _, outer = _measure(system, data, at, by, prices, most_rows, spending)
    marshallian = reported(system, found.marshallian)
    if spending == "free" and withheld.category(system):
        marshallian *= np.nan
    # Choices all have one budget, so they cannot show what another would do.
    is_unknown = withheld.quantities(system) | are_chances(system)
    hicksian = np.where(withheld.cells(system) | is_unknown[:, None], np.nan, found.hicksian)
    tables = ElasticityTables(
        _matrix(marshallian, outer, data.goods, "with_respect_to"),
        _matrix(hicksian, outer, data.goods, "with_respect_to"),
        pd.Series(
            np.where(is_unknown, np.nan, found.expenditure).ravel(), _lines(outer, data.goods), name="expenditure"
        ),
    )
    for table in tables:
        table.attrs["at"] = PLACES[at] + (", with the given prices" if prices is not None else "")
        table.attrs["spending"] = spending
    return tables


def affordable_rows(goods: int, numbers: int) -> int:
    """How many rows' matrices of elasticities hold so many numbers; at least a few."""
    return max(numbers // goods**2, 16)


def most_aggregated(goods: int) -> int:
    """How many rows a report's aggregate is taken over."""
    return affordable_rows(goods, _MOST_AGGREGATED)


def own_in_aggregate(system: FittedSystem, data: Panel) -> np.ndarray:
    """Own-price elasticities (G,), quickly: on few rows, which are the same for every system."""
    most = min(affordable_rows(len(data.goods), 10**6), 512)
    return np.diag(_of_chances(system, _measure(system, data, "aggregate", None, None, most)[0].marshallian[0]))


def diversion(system: FittedSystem, data: Panel, by: Any, prices: Any) -> pd.DataFrame:
    found, shares, rows, outer = _measure(system, data, "means", by, prices)
    amounts = shares if are_chances(system) else shares / rows.prices
    change = reported(system, found.marshallian) * amounts[..., None]  # ∂qᵢ/∂ln pⱼ, over expenditure
    lost = -np.einsum("nii->ni", change)[..., None]
    ratios = change.swapaxes(1, 2) / np.where(lost == 0, np.nan, lost)
    table = _matrix(np.where(np.eye(len(data.goods), dtype=bool), np.nan, ratios), outer, data.goods, "to")
    table.attrs["at"] = PLACES["means"]
    return table
