"""Groups of rows, their means, and a notice of any group that is a single unit."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option, unknown
from nds_jax.stats.groups import group_totals
from nds_jax.trees import AnyArray, as_type

_ASKED: ContextVar[list[Panel] | None] = ContextVar("asked", default=None)
QUINTILE = "quintile"


@contextmanager
def watching() -> Iterator[list[Panel]]:
    """A list that gains the panel of each such question within the block."""
    asked: list[Panel] = []
    token = _ASKED.set(asked)
    try:
        yield asked
    finally:
        _ASKED.reset(token)


def answering(data: Panel, member: np.ndarray | None = None) -> None:
    """Resampling whole units gives no interval for one of them.

    Called by a question with an answer for each row, or for each group of rows with the same `member` (N,)."""
    if (asked := _ASKED.get()) is None:
        return
    if member is None or 1 in np.bincount(np.unique(np.column_stack([member, data.unit]), axis=0)[:, 0]):
        asked.append(data)


class Groups(NamedTuple):
    labels: pd.Index
    member: np.ndarray  # (N,) positions in `labels`
    weight: np.ndarray  # (N,)

    def take(self, rows: np.ndarray) -> "Groups":
        return Groups(self.labels, self.member[rows], self.weight[rows])

    def total(self, values: np.ndarray) -> np.ndarray:
        """Weighted sums of `values` (N, ...) in each group."""
        weight = self.weight.reshape(-1, *[1] * (values.ndim - 1))
        return group_totals(weight * values, self.member, len(self.labels))

    def mean(self, values: AnyArray, among: AnyArray | None = None) -> np.ndarray:
        """Weighted means, with further weights `among` that cover the leading axes of `values`."""
        values, among = np.asarray(values), np.ones(len(values)) if among is None else np.asarray(among)
        among = among.reshape(among.shape + (1,) * (values.ndim - among.ndim))
        mass = self.total(among.astype(float))
        return self.total(values * among) / np.where(mass == 0, 1, mass)


def everyone(weight: np.ndarray) -> Groups:
    return Groups(pd.Index(["all"], name="group"), np.zeros(len(weight), int), weight)


def heads(data: Panel) -> np.ndarray:
    """(N,) the size of each household, or 1 where that is unknown."""
    return np.ones(len(data)) if data.household_size is None else data.household_size


def _quintiles(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(N,) from 1 for the lowest. Equal values share one."""
    return np.searchsorted(np.quantile(values, np.arange(1, 5) / 5, weights=weight, method="inverted_cdf"), values) + 1


def group_rows(data: Panel, by: Any = None) -> Groups:
    """`by` is a key column, a covariate, "quintile" or "expenditure" as in `Fit`, or labels in the order of `keys`."""
    weight, levels = data.weight, data.layout.levels
    if by is None:
        answering(data, 0 * data.unit)
        return everyone(weight)
    if not isinstance(by, str):
        if isinstance(by, pd.Series) and not by.index.equals(data.index):
            # The panel is sorted by its keys, so the positions in a user's own table mean nothing here.
            if by.index.names != data.index.names or not by.index.is_unique:
                raise InputError(f"Index `by` with the panel's keys, {listing(data.keys)}, or read it as a covariate.")
            by = by.reindex(data.index)
        values = np.asarray(by)
        if values.shape != (len(data),) or pd.isna(values).any():
            raise InputError(f"`by` needs one label for each of the {len(data):,} rows, with none blank.")
    elif by in data.keys:
        values = data.keys[by].to_numpy()
    elif by in data.covariate_names:
        values = data.covariates[:, data.covariate_names.index(by)]
    elif by in levels:
        dummies = data.covariates[:, [data.covariate_names.index(f"{by}={level}") for level in levels[by][1:]]]
        values = np.array(levels[by])[np.column_stack([1 - dummies.sum(axis=1), dummies]).argmax(axis=1)]
    elif by == "expenditure":
        values = np.char.add("quintile ", _quintiles(data.expenditure, weight).astype(str))
    elif by == QUINTILE:
        values = _quintiles(data.expenditure / data.price_level / heads(data), weight)
    else:
        refusal = unknown("grouping", by, [QUINTILE, "expenditure", *data.keys, *levels, *data.covariate_names])
        raise InputError(f"{refusal} To group by another column, fit with it among the {option('covariates')}.")
    labels, member = np.unique(values, return_inverse=True)
    answering(data, member)
    return Groups(pd.Index(labels, name=by if isinstance(by, str) else "group"), member, weight)


def training_groups(data: Panel, by: Any = None) -> Groups:
    """Groups of training rows. One that has none uses its held-out rows, and one with no weight counts rows equally."""
    groups = group_rows(data, by)._replace(weight=data.weight * ~data.is_test)
    for fallback in (data.weight, 1.0):
        empty = groups.total(np.ones(len(data))) == 0
        groups = groups._replace(weight=np.where(empty[groups.member], fallback, groups.weight))
    return groups


def ranked_shares(data: Panel) -> pd.Series:
    """Mean training shares, the largest first."""
    return pd.Series(training_groups(data).mean(data.shares)[0], data.goods).sort_values(ascending=False)


def largest_good(data: Panel, preferred: np.ndarray | None = None) -> str:
    """The one with most spending, other than any outside good; among the `preferred` (G,), if there are any."""
    listed = data.goods[: len(data.goods) - data.layout.has_outside_good]
    chosen = [good for at, good in enumerate(listed) if preferred is None or preferred[at]] or listed
    return next(good for good in ranked_shares(data).index if good in chosen)


def mean_rows(rows: Rows, groups: Groups) -> Rows:
    """One row for each group, at its mean prices, expenditure and context. It is the average unit unless it has one."""
    context, available = rows.context, rows.context.available
    offered, unit = groups.mean(available) > 0, groups.mean(context.unit)
    one_unit = groups.mean(context.unit.astype(float) ** 2) - unit**2 < 1e-6
    by_good = {name: groups.mean(getattr(context, name), available) for name in ("features", "history")}
    by_row = {
        name: groups.mean(getattr(context, name)) for name in ("covariates", "instruments", "basket", "start_weight")
    }
    means: dict[str, Any] = {
        "available": offered,
        "residuals": np.zeros((len(offered), context.residuals.shape[1])),
        "unit": np.where(one_unit, unit.round(), -1).astype(np.int32),
        "age": np.ones(len(offered), np.int32),
        **by_good,
        **by_row,
    }
    prices = np.where(offered, groups.mean(rows.prices, available), 1)
    expenditure = groups.mean(rows.expenditure)
    budget = prices, np.where(expenditure > 0, expenditure, 1), groups.mean(rows.shares)
    return as_type(Rows._make([*budget, context._replace(**means)]), rows.prices.dtype)
