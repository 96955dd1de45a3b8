"""Intervals for any function of a fit that returns numbers, arrays, pandas objects, or tuples and dicts of them."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimate.bootstrap import Resamples, Spread, spread
from nds_jax.estimate.system import Fitted
from nds_jax.trees import entry


class Interval(NamedTuple):
    """Each part has the shape and labels of what the function returned."""

    estimate: Any
    lower: Any
    upper: Any


def refits(system: Fitted, resamples: Resamples | None) -> tuple[Fitted, Iterator[Fitted], Resamples]:
    """The system, a copy of it with each resample's parameters, and the resamples. They all share their rows."""
    if resamples is None:
        raise InputError(f"This fit has no resamples. Fit it with {option('bootstrap', 200)}.")
    system = system.remembering_rows()
    positions = tqdm(range(len(resamples.grouping)), "intervals", delay=2, disable=not system.compute.progress)
    return system, (dataclasses.replace(system, params=entry(resamples.params, at)) for at in positions), resamples


def _flatten(value: Any) -> np.ndarray:
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(value)])


def _like(value: Any, flat: np.ndarray) -> Any:
    leaves, tree = jax.tree.flatten(value)
    shaped = []
    for leaf, part in zip(leaves, np.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1]), strict=True):
        part = part.reshape(np.shape(leaf))
        if isinstance(leaf, pd.DataFrame):
            shaped.append(pd.DataFrame(part, leaf.index, leaf.columns))
        else:
            shaped.append(pd.Series(part, leaf.index, name=leaf.name) if isinstance(leaf, pd.Series) else part[()])
    return jax.tree.unflatten(tree, shaped)


def _quietly(function: Callable[[Any], Any], fits: Iterable[Any]) -> Iterable[np.ndarray]:
    """The function's values without its caveats, which the estimate has given once."""
    for fit in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DemandWarning)
            values = _flatten(function(fit))
        yield values


def sampling_error(function: Callable[[Any], Any], refits: Iterable[Any], resamples: Resamples) -> Spread:
    return spread(resamples, _quietly(function, refits))


def confidence(
    function: Callable[[Any], Any], fit: Any, refits: Iterable[Any], resamples: Resamples, level: float
) -> Interval:
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. It must lie between 0 and 1, such as 0.95.")
    estimate = function(fit)
    centre, margin = _flatten(estimate), sampling_error(function, refits, resamples).margin(level)
    if lost := int(np.sum(np.isfinite(centre) & ~np.isfinite(margin))):
        warnings.warn(
            f"{lost} values have no interval, because some resample gives no finite answer.", DemandWarning, 3
        )
    return Interval(estimate, _like(estimate, centre - margin), _like(estimate, centre + margin))


def extremes(function: Callable[[Any], Any], fit: Any, others: Iterable[Any]) -> Interval:
    estimate = function(fit)
    values = np.stack([_flatten(estimate), *_quietly(function, others)])
    return Interval(estimate, _like(estimate, values.min(axis=0)), _like(estimate, values.max(axis=0)))
