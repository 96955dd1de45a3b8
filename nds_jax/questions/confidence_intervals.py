"""Intervals for any function of a fit that returns numbers, arrays, pandas objects, or tuples and dicts of them."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from nds_jax.data.clusters import keeps_units_whole
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.fitted_system import FittedSystem, with_delta
from nds_jax.estimators.replications import OF_PRIORS, Replications, errors_of_directions, errors_of_refits, moved
from nds_jax.estimators.resampling import NO_INTERVALS
from nds_jax.questions.groups import watching
from nds_jax.runtime.cache import caching
from nds_jax.stats.standard_errors import StandardErrors
from nds_jax.training.losses import EXACT_KL
from nds_jax.trees import entry

_STEPS = {"float64": 1e-3, "float32": 2e-2}  # of central differences, as a fraction of a direction


class Interval(NamedTuple):
    """Each part has the shape and labels of what the function returned."""

    estimate: Any
    lower: Any
    upper: Any


def replications_of(fit: FittedSystem) -> Replications:
    if fit.replications is None:
        reasons = (caveat for caveat in fit.caveats if caveat.startswith(NO_INTERVALS))
        raise InputError(next(reasons, f"This fit has no replications. Fit it with {option('bootstrap', 100)}."))
    return fit.replications


def _replicated(fit: FittedSystem, pick: Callable[[Any], Any], step: float) -> FittedSystem:
    """A copy of a fit in the replication that `pick` takes from a stack: that refit, or this step in that direction."""
    every, carryover = replications_of(fit), fit.carryover

    def there(estimate: Any, stacked: Any) -> Any:
        return moved(estimate, pick(stacked), step) if every.are_directions else pick(stacked)

    if carryover is not None and every.carryovers is not None:
        carryover = carryover.redrawn(there(np.append(carryover.strength, carryover.delta), every.carryovers))
    of_units: dict[str, Any] = {
        name: model._replace(coefficients=there(model.coefficients, stacked))
        for name, model, stacked in (
            ("quantities", fit.quantities, every.quantities),
            ("category", fit.category, every.categories),
        )
        if model is not None and stacked is not None
    }
    return dataclasses.replace(
        fit if every.deltas is None else with_delta(fit, there(fit.calibration.delta, every.deltas)),
        params=there(every.centre or fit.params, every.params),
        carryover=carryover,
        **of_units,
        replications=None,  # or a question that finds intervals of its own would do so in every replication
        point_estimate=fit,
    )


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


def _quietly(function: Callable[..., Any], *fits: Any) -> np.ndarray:
    """The function's values without its caveats, which the estimate has given once."""
    with warnings.catch_warnings(action="ignore", category=DemandWarning):
        return _flatten(function(*fits))


def _answer(function: Callable[..., Any], fits: Sequence[FittedSystem], at: int, step: float = 1) -> np.ndarray:
    """In one replication of all the fits. One that has fewer, for want of priors, stays where it is."""

    def replicated(fit: FittedSystem) -> FittedSystem:
        count = len(replications_of(fit).grouping)
        return _replicated(fit, lambda stacked: entry(stacked, min(at, count - 1)), step * (at < count))

    return _quietly(function, *map(replicated, fits))


def _moves_at_a_distance(function: Callable[..., Any], fits: Sequence[FittedSystem]) -> np.ndarray:
    """Whether each value differs between two points that lie some standard errors apart."""

    def total(stacked: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), stacked)

    up, down = (_quietly(function, *(_replicated(fit, total, step) for fit in fits)) for step in (1, -1))
    return np.abs(up - down) > 1e-6 * np.abs(up)


@caching()
def sampling_error(function: Callable[..., Any], centre: np.ndarray, *fits: FittedSystem) -> StandardErrors:
    """Of a function's values, which are `centre` at the estimates. NaN for one that jumps, and so has no slope."""
    every = max(map(replications_of, fits), key=lambda each: len(each.grouping))
    positions = tqdm(range(len(every.grouping)), "intervals", delay=2, disable=not fits[0].compute.progress)
    step = max(_STEPS[fit.compute.dtype.name] for fit in fits)
    mean, flat = np.zeros((2, centre.size))

    def changes() -> Iterator[np.ndarray]:
        nonlocal mean
        for at in positions:
            yield (change := _answer(function, fits, at) - centre)
            mean += change / len(every.grouping)

    def slopes() -> Iterator[np.ndarray]:
        nonlocal flat
        for at in positions:
            up, down = (_answer(function, fits, at, each) for each in (step, -step))
            flat += (up == down) & (every.grouping[at] != OF_PRIORS)
            yield (up - down) / (2 * step)

    if not every.are_directions:
        se, freedom = errors_of_refits(every, changes(), centre.size)
    else:
        se, freedom = errors_of_directions(every, slopes(), centre.size)
        if (is_flat := flat > np.sum(every.grouping != OF_PRIORS) / 2).any():
            se = np.where(is_flat & _moves_at_a_distance(function, fits), np.nan, se)
        if every.is_less_shrunk:
            mean = _answer(function, fits, 0, 0) - centre
    return StandardErrors(np.hypot(se, mean) if every.is_less_shrunk else se, freedom)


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


def _ignores_the_fits(function: Callable[..., Any], fits: Sequence[FittedSystem], centre: np.ndarray) -> np.ndarray:
    """For each value. Replications of an exact fit can all be alike too; other parameters tell the two cases apart."""

    def changed(fit: FittedSystem, change: float) -> FittedSystem:
        of_units: dict[str, Any] = {
            name: model._replace(coefficients=jax.tree.map(lambda part: part + change, model.coefficients))
            for name in ("quantities", "category")
            if (model := getattr(fit, name)) is not None
        }
        return dataclasses.replace(fit, params=moved(fit.params, fit.params, change), **of_units)

    others = (changed(fit, 0.01 * (1 + at)) for at, fit in enumerate(fits))
    return np.isclose(_quietly(function, *others), centre, rtol=1e-12, atol=0, equal_nan=True)


def are_matched(fits: Sequence[FittedSystem]) -> bool:
    """Whether their replications weigh the same rows alike."""
    digests = {fit.replications and fit.replications.digest for fit in fits}
    return len(digests) == 1 and None not in digests


def _check_together(fits: Sequence[FittedSystem]) -> None:
    for fit in fits:
        if not isinstance(fit, FittedSystem):
            raise InputError(f"A {type(fit).__name__} is no fit. Give the function, and then what `fit` returned.")
        replications_of(fit)
    if len(fits) > 1 and not are_matched(fits):
        found = list(map(replications_of, fits))
        if any(each.digest is None for each in found):
            cause = "One was saved before format 4: fit it again."
        elif len({(each.groupings, each.clusters, each.are_directions) for each in found}) > 1:
            cause = (
                f"These have {'; and '.join(each.describe() for each in found)}. A unit with one row is not counted "
                "where its own effect fits it exactly."
            )
        else:
            cause = f"These differ in their rows, in {option('bootstrap')}, or in the seed of their refits."
        raise InputError(f"An interval over several fits needs them to be made on the same rows and clusters. {cause}")


@caching()
def interval(function: Callable[..., Any], *fits: Any, level: float = 0.95) -> Interval:
    """A confidence interval for any function of fits to the same rows, such as the difference between two.

    The fits share their clusters, so what the sampling does to all of them alike cancels.

    Args:
        function: From the fits to numbers, arrays, pandas objects, or tuples and dicts of them.
        *fits: Made on the same rows, with the same `bootstrap`, `resample` and `refit`.
        level: Between 0 and 1.

    Returns:
        `.estimate`, `.lower` and `.upper`, each shaped like the function's result.

    Examples:
        >>> data = nds.sample("habit", rows=200, noise=0.05).data
        >>> fits = [nds.fit("laaids", data, bootstrap=40, **more) for more in ({"delta": 0.7}, {})]
        >>> def added(habit, static):
        ...     return habit.welfare(data, "fuel:+20%")["cv"] - static.welfare(data, "fuel:+20%")["cv"]
        >>> found = nds.interval(added, *fits)
        >>> bool((found.lower < found.upper).all())
        True
    """
    if not (callable(function) and fits):
        raise InputError("Give a function, and then one fit or more.")
    _check_together(fits)
    if not 0 < level < 1:
        raise InputError(f"The level is {level}. It must lie between 0 and 1, such as 0.95.")
    with watching() as single_units:
        estimate = function(*fits)
    centre = _flatten(estimate)
    found = sampling_error(function, centre, *fits)
    margin, is_known = found.margin(level), np.isfinite(centre)
    if is_known.any() and np.all(margin[is_known] == 0) and _ignores_the_fits(function, fits, centre).all():
        raise InputError(
            "The function gives the same in every replication, so it has no interval. It must put a question to the "
            "fit that it is given, as in `lambda fit: fit.elasticities(data)`, and not to a fit from outside. "
            "Metrics and choices are not estimated again."
        )
    whole = [data for data in single_units if resamples_whole_units(fits[0].replications, data)]
    has_effects, is_of_one = any(fit.labels.units for fit in fits), np.zeros(centre.size, bool)
    if whole and has_effects:
        is_of_one |= _is_by_unit(estimate, whole[0]) | any(not np.ptp(data.unit) for data in whole)
    # What a parameter fits exactly for one cluster, as its own covariate does, moves with no other cluster.
    is_still = (found.se <= 1e-7 * np.abs(centre)) | (np.isnan(found.se) & has_effects)
    if whole and is_still.any() and fits[0].metrics["kl"].iloc[0] > EXACT_KL:
        is_of_one |= is_still & is_known & ~_ignores_the_fits(function, fits, centre)
    if (whole and has_effects) or is_of_one.any():
        margin, is_known = np.where(is_of_one, np.nan, margin), is_known & ~is_of_one
        warnings.warn(
            "The clusters keep each unit's rows together, so they miss the error in a unit's own effect. One unit or "
            f"row gets no interval, and other bounds hold only over many units. Fit with {option('resample', 'both')}.",
            DemandWarning,
            3,
        )
    if lost := int(np.sum(is_known & ~np.isfinite(found.se))):
        reason = "some refit gives no finite answer"
        if fits[0].replications.are_directions:
            reason = f"they have no slope, as when rounded or counted. A fit with {option('refit', True)} needs none"
        warnings.warn(f"{lost} values have no interval, because {reason}.", DemandWarning, 3)
    return Interval(estimate, _like(estimate, centre - margin), _like(estimate, centre + margin))


def extremes(estimate: Any, others: Iterable[Any]) -> Interval:
    values = np.stack([_flatten(each) for each in (estimate, *others)])
    return Interval(estimate, _like(estimate, values.min(axis=0)), _like(estimate, values.max(axis=0)))
