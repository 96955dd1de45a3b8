"""How demand responds to prices: elasticities, diversion, counterfactual shares and regularity, as labelled tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.analysis.questions import Shock, ask, group_rows, mean_rows, price_factors, training_groups, warn_if_far
from nds_jax.data.context import without_residuals
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimate import kernels
from nds_jax.estimate.system import System
from nds_jax.theory import regularity as theory
from nds_jax.theory import slutsky

PLACES = {
    "means": "at the mean prices, expenditure and context",
    "rows": "at each row",
    "average": "averaged over rows",
    "aggregate": "of total demand: rows weighted by their fitted spending on the good",
}
_MOST_NUMBERS = 10**8
_CURVATURE_TOLERANCE = 1e-6


class ElasticityTables(NamedTuple):
    """Lines are quantities and columns are prices. Each table's `attrs["at"]` says where it was taken."""

    marshallian: pd.DataFrame
    hicksian: pd.DataFrame
    expenditure: pd.Series


def _elasticities(share_fn: slutsky.ShareFn, prices: Any, expenditure: Any) -> Any:
    return slutsky.elasticities(share_fn, prices, expenditure), share_fn(prices, expenditure)


def _at_prices(system: System, data: Panel, rows: Rows, prices: Mapping[Any, float] | Sequence[float]) -> Rows:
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


def _measure(
    system: System, data: Panel, at: str, by: Any, prices: Any
) -> tuple[slutsky.Elasticities, np.ndarray, Rows, pd.Index | None]:
    """Elasticities and fitted shares for each group or row, the rows at which they were taken, and their labels."""
    if at not in PLACES:
        raise unknown("place for elasticities", at, PLACES)
    groups, rows, goods = training_groups(data, by), system.rows(data), len(data.goods)
    if at == "means":
        rows = mean_rows(rows, groups)
    if len(rows.prices) * goods**2 > _MOST_NUMBERS:
        raise InputError(f"{len(rows.prices):,} matrices of {goods:,} goods are too many. Take them at the means.")
    if prices is not None:
        rows = _at_prices(system, data, rows, prices)
    found, shares = ask(system, _elasticities, rows, cells=goods * (goods + 1) // 4 + 1)
    if at in ("average", "aggregate"):
        among = shares * rows.expenditure[:, None] if at == "aggregate" else rows.context.available
        found = found._make(groups.mean(part, among) for part in found)
    return found, shares, rows, data.index if at == "rows" else None if by is None else groups.labels


def _lines(outer: pd.Index | None, goods: Sequence[str]) -> pd.Index:
    if outer is None:
        return pd.Index(goods, name="good")
    levels = [outer.get_level_values(level).repeat(len(goods)) for level in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(np.tile(goods, len(outer)), name="good")])


def _matrix(values: np.ndarray, outer: pd.Index | None, goods: Sequence[str], columns: str) -> pd.DataFrame:
    return pd.DataFrame(values.reshape(-1, len(goods)), _lines(outer, goods), pd.Index(goods, name=columns))


def elasticities(system: System, data: Panel, at: str, by: Any, prices: Any) -> ElasticityTables:
    found, _, _, outer = _measure(system, data, at, by, prices)
    tables = ElasticityTables(
        _matrix(np.asarray(found.marshallian), outer, data.goods, "with_respect_to"),
        _matrix(np.asarray(found.hicksian), outer, data.goods, "with_respect_to"),
        pd.Series(np.ravel(found.expenditure), _lines(outer, data.goods), name="expenditure"),
    )
    for table in tables:
        table.attrs["at"] = PLACES[at] + (", with the given prices" if prices is not None else "")
    return tables


def diversion(system: System, data: Panel, by: Any, prices: Any) -> pd.DataFrame:
    found, shares, rows, outer = _measure(system, data, "means", by, prices)
    change = np.asarray(found.marshallian) * (shares / rows.prices)[..., None]  # ∂qᵢ/∂ln pⱼ, over expenditure
    lost = -np.einsum("nii->ni", change)[..., None]
    ratios = change.swapaxes(1, 2) / np.where(lost == 0, np.nan, lost)
    table = _matrix(np.where(np.eye(len(data.goods), dtype=bool), np.nan, ratios), outer, data.goods, "to")
    table.attrs["at"] = PLACES["means"]
    return table


def predict(system: System, data: Panel, shock: Shock | None, withdraw: Sequence[Any] | str) -> pd.DataFrame:
    rows, withdraw = system.rows(data), [withdraw] if isinstance(withdraw, str | int) else withdraw
    if shock is not None or len(withdraw):
        if len(withdraw) and not system.model.allows_absent_goods:
            raise InputError(f"{system.model.name} cannot withdraw a good. Use {option('model', 'rational')}.")
        available = rows.context.available.copy()
        available[:, [data.position(good) for good in withdraw]] = False
        if (empty := ~available.any(axis=1)).any():
            raise InputError(
                f"Withdrawing those goods leaves nothing to buy at {data.describe_row(int(empty.argmax()))}."
            )
        prices = (rows.prices * price_factors(data, shock or {})).astype(rows.prices.dtype)
        rows = rows._replace(prices=prices, context=without_residuals(rows.context)._replace(available=available))
    warn_if_far(system, rows, rows.prices)
    return pd.DataFrame(system.shares(rows), data.index, pd.Index(data.goods, name="good"))


def _shares(share_fn: slutsky.ShareFn, prices: Any, expenditure: Any, at: Any) -> Any:
    return share_fn(at, expenditure)


def demand_curves(system: System, data: Panel, good: Any, points: int = 32) -> pd.DataFrame:
    """Every good's share as one price runs over its training range, all else at the means."""
    position = data.position(good)
    rows = kernels.entry(mean_rows(system.rows(data), training_groups(data)), np.zeros(points, int))
    prices = rows.prices.copy()
    lowest, highest = np.nan_to_num(system.price_range[:, position], nan=1.0)
    prices[:, position] = np.linspace(lowest, highest, points)
    return pd.DataFrame(ask(system, _shares, rows, prices), pd.Index(prices[:, position], name="price"), data.goods)


def regularity(system: System, data: Panel) -> pd.Series:
    """The paper's dashboard, on evenly spaced rows: the held-out ones if there are any."""
    goods, chosen = len(data.goods), np.flatnonzero(data.is_test | ~data.is_test.any())
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), 2048, max(4, 2**18 // goods**2)), dtype=int)]
    found = ask(system, theory.regularity, kernels.entry(system.rows(data), chosen), cells=goods**2)
    groups = group_rows(data.take(chosen))
    means = {f"{name}_mean": groups.mean(values)[0] for name, values in found._asdict().items()}
    worst = {f"{name}_max": values.max() for name, values in found._asdict().items()}
    return pd.Series(means | worst | {"curvature_violations": groups.mean(found.curvature > _CURVATURE_TOLERANCE)[0]})
