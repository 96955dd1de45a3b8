"""Asking something of many rows: price shocks, groups of rows, and their means."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from nds_jax.data.context import without_residuals
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Context, Rows
from nds_jax.errors import DemandWarning, InputError, listing, unknown
from nds_jax.estimate import kernels
from nds_jax.estimate.system import System
from nds_jax.models.base import Model, Params

Shock = Mapping[Any, float] | str | Sequence[str]
"""Relative price changes: `{"tea": 0.1}`, `"tea:+10%"`, or a list of such texts."""

Question = Callable[..., Any]
"""A hashable function of a row's share function, its prices and expenditure, and any further arrays of that row."""

_FAR = 1.25  # a price this many times beyond the sample's range is an extrapolation
_QUANTILES = 5


def _parse(text: str) -> tuple[str, float]:
    if not (match := re.fullmatch(r"(.+):\s*([-+−]?\d*\.?\d+)\s*%\s*", text, re.DOTALL)):
        raise InputError(f'Cannot read the shock "{text}". Write it as GOOD:+10% or GOOD:-5%.')
    return match[1].strip(), float(match[2].replace("−", "-")) / 100


def price_factors(data: Panel, shock: Shock) -> np.ndarray:
    """What each price is multiplied by, shape (G,)."""
    changes = shock.items() if isinstance(shock, Mapping) else map(_parse, [shock] if isinstance(shock, str) else shock)
    factors, seen = np.ones(len(data.goods)), set()
    for good, change in changes:
        position = data.position(good)
        if position in seen:
            raise InputError(f'The shock names "{good}" twice. Give each good one change.')
        if not -1 < change < np.inf:
            raise InputError(f'The shock changes the price of "{good}" by {change:.0%}. A price must stay positive.')
        factors[position] = 1 + change
        seen.add(position)
    return factors


def describe_shock(goods: Sequence[str], factors: np.ndarray) -> str:
    changes = [f"{good}:{100 * (factor - 1):+.6g}%" for good, factor in zip(goods, factors, strict=True) if factor != 1]
    return ", ".join(changes) or "no change"


def warn_if_far(system: System, rows: Rows, prices: np.ndarray) -> None:
    lowest, highest = system.price_range
    far = ((prices < lowest / _FAR) | (prices > highest * _FAR)) & rows.context.available
    if (goods := np.flatnonzero(far.any(axis=0))).size:
        names = listing(f"{system.goods[good]} (seen from {lowest[good]:.4g} to {highest[good]:.4g})" for good in goods)
        where = f" in {far.any(axis=1).sum():,} of {len(far):,} rows" if len(far) > 1 else ""
        message = (
            f"Prices are far outside the sample{where}, for {names}. The answer there comes from the model's form."
        )
        warnings.warn(message, DemandWarning, stacklevel=4)


class Groups(NamedTuple):
    labels: pd.Index
    member: np.ndarray  # (N,) positions in `labels`
    weight: np.ndarray  # (N,)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Weighted sums of `values` (N, ...) in each group."""
        totals = np.zeros((len(self.labels), *values.shape[1:]))
        weighted = values.reshape(len(values), -1) * self.weight[:, None]
        if len(self.labels) == 1:
            return weighted.sum(axis=0).reshape(totals.shape)
        np.add.at(totals, self.member, weighted.reshape(values.shape))
        return totals

    def mean(self, values: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """Weighted means, with further weights `among` that cover the leading axes of `values`."""
        among = np.ones(len(values)) if among is None else among
        among = among.reshape(among.shape + (1,) * (values.ndim - among.ndim))
        mass = self.total(among.astype(float))
        return self.total(values * among) / np.where(mass == 0, 1, mass)


def group_rows(data: Panel, by: Any = None) -> Groups:
    """`by` is a key column, a covariate, "expenditure" for its weighted fifths, or labels in the order of `keys`."""
    weight, levels = data.weight, data.layout.get("levels", {})
    if by is None:
        return Groups(pd.Index(["all"], name="group"), np.zeros(len(data), int), weight)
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
        cuts = np.quantile(
            data.expenditure, np.arange(1, _QUANTILES) / _QUANTILES, weights=weight, method="inverted_cdf"
        )
        values = np.char.add("fifth ", (np.searchsorted(cuts, data.expenditure) + 1).astype(str))
    else:
        raise unknown("grouping", by, ["expenditure", *data.keys, *levels, *data.covariate_names])
    labels, member = np.unique(values, return_inverse=True)
    return Groups(pd.Index(labels, name=by if isinstance(by, str) else "group"), member, weight)


def training_groups(data: Panel, by: Any = None) -> Groups:
    """Groups of training rows. One that has none uses its held-out rows, and one with no weight counts rows equally."""
    groups = group_rows(data, by)._replace(weight=data.weight * ~data.is_test)
    for fallback in (data.weight, 1.0):
        empty = groups.total(np.ones(len(data))) == 0
        groups = groups._replace(weight=np.where(empty[groups.member], fallback, groups.weight))
    return groups


def mean_rows(rows: Rows, groups: Groups) -> Rows:
    """One row for each group, at its mean prices, expenditure and context. It is the average unit unless it has one."""
    context, available = rows.context, rows.context.available
    offered, unit = groups.mean(available) > 0, groups.mean(context.unit)
    one_unit = groups.mean(context.unit.astype(float) ** 2) - unit**2 < 1e-6
    by_good = {name: groups.mean(getattr(context, name), available) for name in ("features", "history")}
    by_row = ("covariates", "instruments", "basket", "start_weight", "in_levels", "in_logs")
    means = Context(
        available=offered,
        residuals=np.zeros((len(offered), context.residuals.shape[1])),
        unit=np.where(one_unit, unit.round(), -1).astype(np.int32),
        age=np.ones(len(offered), np.int32),
        **by_good,
        **{name: groups.mean(getattr(context, name)) for name in by_row},
    )
    prices = np.where(offered, groups.mean(rows.prices, available), 1)
    expenditure = groups.mean(rows.expenditure)
    row = Rows(prices, np.where(expenditure > 0, expenditure, 1), groups.mean(rows.shares), means)
    return kernels.as_type(row, rows.prices.dtype)


@partial(jax.jit, static_argnums=(0, 1))
def _answer(question: Question, model: Model, params: Params, rows: Rows, *more: Any) -> Any:
    def one(row: Rows, *more: Any) -> Any:
        share_fn = kernels.row_share_fn(model, params, row._replace(context=without_residuals(row.context)))
        return question(share_fn, row.prices, row.expenditure, *more)

    return jax.vmap(one)(rows, *more)


def ask(system: System, question: Question, rows: Rows, *more: np.ndarray, cells: int | None = None) -> Any:
    """The answer for each row, with first-stage residuals at zero. `cells` is about how many numbers one row takes."""
    size, goods = rows.prices.shape
    batch = min(1 << (size - 1).bit_length(), max(1, 2**13 // (cells or goods)))
    inputs = rows, *kernels.as_type(more, rows.prices.dtype)

    def batches() -> Iterator[Any]:
        params = jax.device_put(system.params)
        for start in range(0, size, batch):
            positions = np.minimum(np.arange(start, start + batch), size - 1)
            yield _answer(question, system.model, params, *kernels.entry(inputs, positions))

    with system.compute.scope():
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *batches())
