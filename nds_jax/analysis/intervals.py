"""Intervals for any function of a fit that returns numbers, arrays, pandas objects, or tuples and dicts of them."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from nds_jax.data.clusters import Spread
from nds_jax.data.one_unit import watching
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimate.bootstrap import Resamples, spread
from nds_jax.estimate.system import Fitted, Origin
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
    origin = Origin(system, {})
    positions = tqdm(range(len(resamples.grouping)), "intervals", delay=2, disable=not system.compute.progress)

    def refit(at: int) -> Fitted:
        carryover = system.carryover
        if carryover is not None and resamples.carryovers is not None:
            carryover = carryover.redrawn(resamples.carryovers[at])
        category = system.category
        if category is not None and resamples.categories is not None:
            category = category._replace(coefficients=entry(resamples.categories, at))
        parts: dict[str, Any] = {"params": entry(resamples.params, at), "carryover": carryover, "category": category}
        if "resamples" in vars(system):  # a question that finds intervals of its own would do so in every resample
            parts["resamples"] = None
        return dataclasses.replace(system, **parts, _origin=origin)

    return system, map(refit, positions), resamples


def _numbers(leaf: Any) -> np.ndarray:
    """A table's columns of text are labels, such as those of the coefficients."""
    try:
        values = leaf.to_numpy() if isinstance(leaf, pd.DataFrame | pd.Series) else leaf
        if isinstance(leaf, pd.DataFrame) and values.dtype.kind not in "fiub":
            values = leaf.select_dtypes(["number", "bool"])
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The function must return numbers, arrays or pandas objects, not {leaf!r:.60}.") from None


def _flatten(value: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(_numbers(leaf).ravel() for leaf in jax.tree.leaves(value))])


def _like(value: Any, flat: np.ndarray) -> Any:
    leaves, tree = jax.tree.flatten(value)
    numbers, shaped = [_numbers(leaf) for leaf in leaves], []
    for leaf, old, new in zip(
        leaves, numbers, np.split(flat, np.cumsum([old.size for old in numbers])[:-1]), strict=True
    ):
        new = new.reshape(old.shape)
        if isinstance(leaf, pd.DataFrame):
            table = pd.DataFrame(new, leaf.index, leaf.select_dtypes(["number", "bool"]).columns)
            has_labels = table.shape != leaf.shape
            shaped.append(
                pd.concat([leaf.drop(columns=table.columns), table], axis=1)[leaf.columns] if has_labels else table
            )
        else:
            shaped.append(pd.Series(new, leaf.index, name=leaf.name) if isinstance(leaf, pd.Series) else new[()])
    return jax.tree.unflatten(tree, shaped)


def _quietly(function: Callable[[Any], Any], fits: Iterable[Any]) -> Iterable[np.ndarray]:
    """The function's values without its caveats, which the estimate has given once."""
    for fit in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DemandWarning)
            values = _flatten(function(fit))
        yield values


def sampling_error(
    function: Callable[[Any], Any], centre: np.ndarray, refits: Iterable[Any], resamples: Resamples
) -> Spread:
    return spread(resamples, centre, _quietly(function, refits))


def keeps_units_whole(resamples: Resamples, data: Panel) -> bool:
    if resamples.groupings == ("cluster",) and data.cluster is not None:
        return not np.any((np.diff(data.unit) == 0) & (np.diff(data.cluster) != 0))
    return resamples.groupings == ("unit",)


def _ignores_the_fit(function: Callable[[Any], Any], fit: Any, centre: np.ndarray) -> bool:
    """Resamples of an exact fit can all be alike too. Other parameters tell the two cases apart."""
    moved = jax.tree.map(lambda part: part * 1.01 if np.issubdtype(part.dtype, np.floating) else part, fit.params)
    category = fit.category and fit.category._replace(
        coefficients=jax.tree.map(lambda part: part + 0.01, fit.category.coefficients)
    )
    (values,) = _quietly(function, [dataclasses.replace(fit, params=moved, category=category)])
    return np.array_equal(values, centre, equal_nan=True)


def confidence(
    function: Callable[[Any], Any], fit: Any, refits: Iterable[Any], resamples: Resamples, level: float
) -> Interval:
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. It must lie between 0 and 1, such as 0.95.")
    with watching() as single_units:
        estimate = function(fit)
    if fit.labels.units and any(keeps_units_whole(resamples, data) for data in single_units):
        warnings.warn(
            "The resamples keep each unit's rows together, so they miss the error in a unit's own effect. If this "
            f"is about one unit or row, its interval is far too narrow: fit with {option('resample', 'both')}.",
            DemandWarning,
            3,
        )
    centre = _flatten(estimate)
    margin = sampling_error(function, centre, refits, resamples).margin(level)
    is_withheld = centre.size and np.isnan(centre).all()
    if not is_withheld and not np.any(margin > 0) and _ignores_the_fit(function, fit, centre):
        raise InputError(
            "The function gives the same in every resample, so it has no interval. It must put a question to the fit "
            "that it is given, as in `lambda fit: fit.elasticities(data)`, and not to a fit from outside. Settings "
            "and metrics are not estimated again."
        )
    if lost := int(np.sum(np.isfinite(centre) & ~np.isfinite(margin))):
        warnings.warn(
            f"{lost} values have no interval, because some resample gives no finite answer.", DemandWarning, 3
        )
    return Interval(estimate, _like(estimate, centre - margin), _like(estimate, centre + margin))


def extremes(function: Callable[[Any], Any], fit: Any, others: Iterable[Any]) -> Interval:
    estimate = function(fit)
    values = np.stack([_flatten(estimate), *_quietly(function, others)])
    return Interval(estimate, _like(estimate, values.min(axis=0)), _like(estimate, values.max(axis=0)))
