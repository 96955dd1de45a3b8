"""Price shocks: reading them, naming them, and warning of those that leave the sample or the system's theory."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, listing
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.models.base import Params
from nds_jax.models.classic.base import Parametric
from nds_jax.trees import AnyArray

Shock = Mapping[Any, float] | str | Sequence[str]
"""Relative price changes: `{"tea": 0.1}`, `"tea:+10%"`, or a list of such texts."""

_FAR = 1.25  # a price this many times beyond the sample's range is an extrapolation
_FAR_BUDGET = 3  # the same for expenditure; any other input is far once it is beyond the range by the range's width


def _parse(text: str) -> tuple[str, float]:
    if not (match := re.fullmatch(r"(.+):\s*([-+−]?\d*\.?\d+)\s*%\s*", text, re.DOTALL)):
        raise InputError(
            f'Cannot read the shock "{text}". Write a price change or a tax with %, as GOOD:+10% or GOOD:-5%.'
        )
    return match[1].strip(), float(match[2].replace("−", "-")) / 100


def price_factors(data: Panel, shock: Shock) -> np.ndarray:
    """What each price is multiplied by, shape (G,)."""
    changes = shock.items() if isinstance(shock, Mapping) else map(_parse, [shock] if isinstance(shock, str) else shock)
    factors, seen = np.ones(len(data.goods)), set()
    for good, change in changes:
        position = data.position(good)
        if good == data.layout.no_purchase:
            raise InputError(f'"{good}" is the choice of no good, and has no price to change.')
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


def warn_if_far(system: FittedSystem, rows: Rows, prices: AnyArray, data: Panel | None = None) -> None:
    """Of inputs beyond the sample's, and of budgets beyond the system's theory. `data` has the keys of the rows."""
    moved = rows._replace(prices=np.asarray(prices, rows.prices.dtype))  # type: ignore[arg-type]
    if problem := describe_faults(faults(system, moved), "budgets asked about", data):
        warnings.warn(problem, DemandWarning, stacklevel=4)
    lowest, highest = system.price_range
    far = ((prices < lowest / _FAR) | (prices > highest * _FAR)) & rows.context.available
    _warn_of("Prices", system.goods, far, system.price_range)
    if system.input_range is None:
        return
    (lowest, highest), context, split = system.input_range, rows.context, len(system.labels.features)
    least, most = 2 * lowest - highest - 1e-6 * np.abs(lowest), 2 * highest - lowest + 1e-6 * np.abs(highest)
    least[-1], most[-1] = lowest[-1] / _FAR_BUDGET, highest[-1] * _FAR_BUDGET
    by_good = ((context.features < least[:split]) | (context.features > most[:split])) & context.available[..., None]
    by_row = np.column_stack([context.covariates[:, : len(system.own_covariates)], rows.expenditure])
    far = np.hstack([by_good.any(axis=1), (by_row < least[split:]) | (by_row > most[split:])])
    _warn_of("Inputs", (*system.labels.features, *system.own_covariates, "expenditure"), far, system.input_range)


def _warn_of(what: str, names: Sequence[str], far: AnyArray, seen: np.ndarray) -> None:
    if (columns := np.flatnonzero(far.any(axis=0))).size:
        named = listing(f"{names[at]} (seen from {seen[0, at]:.4g} to {seen[1, at]:.4g})" for at in columns.tolist())
        where = f" in {far.any(axis=1).sum():,} of {len(far):,} rows" if len(far) > 1 else ""
        message = (
            f"{what} are far outside the sample{where}, for {named}. The answer there comes from the model's form."
        )
        warnings.warn(message, DemandWarning, stacklevel=5)


@partial(jax.jit, static_argnums=0)
def _faults(model: Parametric, params: Params, rows: Rows) -> dict[str, jax.Array]:
    return jax.vmap(partial(model.faults, params))(rows.prices, rows.expenditure, rows.context)


def faults(system: FittedSystem, rows: Rows) -> dict[str, np.ndarray]:
    """Each fault that the model can have, in words, and the rows (N,) that have it."""
    if not isinstance(system.model, Parametric):
        return {}
    with system.compute.scope():
        return jax.device_get(_faults(system.model, system.params, rows))


def describe_faults(found: dict[str, np.ndarray], noun: str, data: Panel | None = None) -> str:
    """Sentences that count the faults, or nothing. `noun` is what the rows are, and `data` gives their keys."""
    sentences = []
    for fault, rows in found.items():
        if rows.any():
            first = "" if data is None else f" (first: {data.describe_row(int(rows.argmax()))})"
            sentences.append(f"In {rows.sum():,} of {len(rows):,} {noun}{first}, {fault}.")
    return (
        " ".join([*sentences, "The system describes no consumer there, and has no welfare figures for them."])
        if sentences
        else ""
    )


def left_on_sale(data: Panel, withdraw: Sequence[Any] | str) -> np.ndarray:
    """(N, G) once these goods are withdrawn."""
    available = data.available
    available[:, [data.position(good) for good in ([withdraw] if isinstance(withdraw, str | int) else withdraw)]] = (
        False
    )
    if (empty := ~available.any(axis=1)).any():
        raise InputError(f"Withdrawing those goods leaves nothing to buy at {data.describe_row(int(empty.argmax()))}.")
    return available
