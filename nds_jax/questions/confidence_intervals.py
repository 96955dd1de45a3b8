"""Intervals for any function of a fit that returns numbers, arrays, pandas objects, or tuples and dicts of them."""

import copy
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from nds_jax.data.clusters import keeps_units_whole
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.replications import Extrapolated, Replications, bootstrap_errors
from nds_jax.questions.groups import watching
from nds_jax.runtime.cache import caching
from nds_jax.stats.standard_errors import StandardErrors
from nds_jax.trees import entry

_MOST_BEND = 0.3  # over two short moves, as a fraction of the usual one
_ROUNDING = 1e-11
_PROBES = 8  # replications that show the size of a move, and tell a constant from a value that is stuck


class Interval(NamedTuple):
    """Each part has the shape and labels of what the function returned."""

    estimate: Any
    lower: Any
    upper: Any


class Refits:
    """Copies of a system with each replication's parameters. They all share their rows."""

    def __init__(self, system: FittedSystem) -> None:
        if system.replications is None:
            raise InputError(f"This fit has no bootstrap replications. Fit it with {option('bootstrap', 200)}.")
        self.system, self.replications, self._estimate = system, system.replications, system

    def each(self, stretch: float = 1, count: int | None = None) -> Iterator[Any]:
        """The first so many, or all. See `Replications.stretched`."""
        system, replications = (
            self.system,
            self.replications if stretch == 1 else self.replications.stretched(stretch, count),
        )
        for at in tqdm(
            range(len(replications.grouping))[:count], "intervals", delay=2, disable=not system.compute.progress
        ):
            carryover, category = system.carryover, system.category
            if carryover is not None and replications.carryovers is not None:
                carryover = carryover.redrawn(replications.carryovers[at])
            if category is not None and replications.categories is not None:
                category = category._replace(coefficients=entry(replications.categories, at))
            yield dataclasses.replace(
                system,
                params=entry(replications.params, at),
                carryover=carryover,
                category=category,
                replications=None,  # or a question that finds intervals of its own would do so in every replication
                point_estimate=self._estimate,
            )

    def extrapolated(self) -> "Refits":
        """Linearised replications at their full distance, for a function that a short move tells nothing of."""
        short, whole = self.replications, copy.copy(self)
        model = Extrapolated(self.system.model, short.step)
        whole.system = dataclasses.replace(self.system, settings=self.system.settings.but(model=model))
        params = short.params | {"centre": short.stretched(0).params}
        whole.replications = short.stretched(1 / short.step)._replace(params=params, step=1.0)
        return whole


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


def _quietly(function: Callable[[Any], Any], fits: Iterable[Any]) -> Iterator[np.ndarray]:
    """The function's values without its caveats, which the estimate has given once."""
    for fit in fits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DemandWarning)
            values = _flatten(function(fit))
        yield values


def _is_rough(function: Callable[[Any], Any], refits: Refits, first: np.ndarray) -> np.ndarray:
    """Which values a short move says nothing of: those that are rounded, that jump, or that a solver leaves noisy.

    `first` has the function's values in the first few replications.
    """
    centre, twice = (next(_quietly(function, refits.each(stretch, 1))) for stretch in (0, 2))
    step, bend = np.abs(first - centre).mean(axis=0), np.abs(twice - 2 * first[0] + centre)
    least = _ROUNDING * (1 + np.abs(centre))
    if np.sum((bend > _MOST_BEND * step) & (bend > least)) > np.sum(step > least) / 4:
        return np.isfinite(centre)
    if not (is_stuck := np.mean(first == centre, axis=0) >= 0.5).any():
        return is_stuck
    far = _quietly(function, refits.each(1 / refits.replications.step, _PROBES))
    return is_stuck & np.any([np.abs(values - centre) > least for values in far], axis=0)


@caching()
def sampling_error(function: Callable[[Any], Any], centre: np.ndarray, refits: Refits) -> StandardErrors:
    """From short moves where they serve, since those need no further compilation and keep a model rational."""
    draws = _quietly(function, refits.each())
    first = list(itertools.islice(draws, _PROBES))
    found = bootstrap_errors(refits.replications, centre, itertools.chain(first, draws))
    if refits.replications.step == 1 or not (is_rough := _is_rough(function, refits, np.stack(first))).any():
        return found
    whole = sampling_error(function, centre, refits.extrapolated())
    return StandardErrors(
        np.where(is_rough, whole.se, found.se), np.where(is_rough, whole.degrees_of_freedom, found.degrees_of_freedom)
    )


def resamples_whole_units(replications: Replications, data: Panel) -> bool:
    if len(replications.groupings) > 1:
        return False
    ids = {"unit": data.unit, "cluster": data.cluster, "market": data.market}.get(replications.groupings[0])
    return ids is not None and keeps_units_whole(data, ids)


def _is_by_unit(estimate: Any, data: Panel) -> np.ndarray:
    """For each number in the estimate, whether it is in a table that has rows for the units."""
    leaves = jax.tree.leaves(estimate)
    has_units = [
        isinstance(leaf, pd.DataFrame | pd.Series) and data.keys.columns[0] in leaf.index.names for leaf in leaves
    ]
    return np.repeat(has_units, [_numbers(leaf).size for leaf in leaves])


def _ignores_the_fit(function: Callable[[Any], Any], fit: Any, centre: np.ndarray) -> bool:
    """Replications of an exact fit can all be alike too. Other parameters tell the two cases apart."""
    moved = jax.tree.map(lambda part: part * 1.01 if np.issubdtype(part.dtype, np.floating) else part, fit.params)
    category = fit.category and fit.category._replace(
        coefficients=jax.tree.map(lambda part: part + 0.01, fit.category.coefficients)
    )
    (values,) = _quietly(function, [dataclasses.replace(fit, params=moved, category=category)])
    return np.array_equal(values, centre, equal_nan=True)


@caching()
def confidence(fit: FittedSystem, function: Callable[[Any], Any], level: float = 0.95) -> Interval:
    refits = Refits(fit)
    replications = refits.replications
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. It must lie between 0 and 1, such as 0.95.")
    with watching() as single_units:
        estimate = function(fit)
    centre = _flatten(estimate)
    found = sampling_error(function, centre, refits)
    margin = found.margin(level)
    is_withheld = centre.size and np.isnan(centre).all()
    if not is_withheld and not np.any(margin[np.isfinite(found.se)] != 0) and _ignores_the_fit(function, fit, centre):
        raise InputError(
            "The function gives the same in every replication, so it has no interval. It must put a question to the "
            "fit that it is given, as in `lambda fit: fit.elasticities(data)`, and not to a fit from outside. "
            "Settings and metrics are not estimated again."
        )
    if fit.labels.units and (whole := [data for data in single_units if resamples_whole_units(replications, data)]):
        margin = np.where(
            _is_by_unit(estimate, whole[0]) | any(not np.ptp(data.unit) for data in whole), np.nan, margin
        )
        warnings.warn(
            "The bootstrap keeps each unit's rows together, so it misses the error in a unit's own effect. One unit or "
            f"row gets no interval, and other bounds hold only over many units. Fit with {option('resample', 'both')}.",
            DemandWarning,
            3,
        )
    if lost := int(np.sum(np.isfinite(centre) & ~np.isfinite(found.se))):
        warnings.warn(
            f"{lost} values have no interval, because some replication gives no finite answer.", DemandWarning, 3
        )
    return Interval(estimate, _like(estimate, centre - margin), _like(estimate, centre + margin))


def extremes(function: Callable[[Any], Any], fit: Any, others: Iterable[Any]) -> Interval:
    estimate = function(fit)
    values = np.stack([_flatten(estimate), *_quietly(function, others)])
    return Interval(estimate, _like(estimate, values.min(axis=0)), _like(estimate, values.max(axis=0)))
