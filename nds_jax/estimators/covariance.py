"""The sandwich covariance of `training.influence`, as a few directions whose outer products add up to it.

A cluster's direction is how far the estimate would move without it. Where clusters outnumber the directions, they are
dealt into random groups with random signs, which leaves the variance of any question unbiased.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.batch import Batch, has_first_stage
from nds_jax.estimators.replications import OF_PRIORS, Replications, direction, moved
from nds_jax.estimators.resampling import Redraw, Sample
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.models.base import Params, SolvedModel, TrainedModel
from nds_jax.models.classic.base import ClassicModel
from nds_jax.training.influence import push, solved_again, through_first_stages
from nds_jax.training.normal_equations import NormalEquations, Split
from nds_jax.trees import entry, stack

_FOR_PRIORS = 4  # they get one direction in so many, and any that the clusters do not need
_REDRAW_STEP = 0.02  # in the clusters' weights, for the equations that are estimated again


def applies(trial: Trial, trials: Trials) -> bool:
    """Nothing is known of the derivatives of a user's own estimator."""
    return isinstance(trial.settings.model, ClassicModel) or trials.has_equations(trial.settings)


def _random_groups(size: int, groups: int) -> Iterator[np.ndarray]:
    """For each group, a sign (size,) for its members and 0 for the others. They are the same in every fit."""
    rng = np.random.default_rng([size, groups])
    group, signs = rng.permutation(size) % groups, rng.choice(np.array([-1, 1], np.int8), size)
    return (signs * (group == at) for at in range(min(size, groups)))


def _shared_out(count: int, sizes: Sequence[int]) -> list[int]:
    """Evenly, but none gets more than its size."""
    parts = [0] * len(sizes)
    for done, at in enumerate(np.argsort(sizes, kind="stable")):
        parts[at] = min(sizes[at], (count - sum(parts)) // (len(sizes) - done))
    return parts


def _changes(sample: Sample, count: int) -> tuple[np.ndarray, np.ndarray]:
    """In the rows' weights (R, N), and the grouping (R,) of each."""
    lines, parts = [], _shared_out(count, sample.sizes)
    for at, (size, groups) in enumerate(zip(sample.sizes, parts, strict=True)):
        lines += [sample.by_row(at, signs, 0) for signs in _random_groups(size, groups)]
    return np.stack(lines), np.repeat(np.arange(len(parts)), parts)


def _of_priors(equations: NormalEquations, count: int) -> Iterator[Split]:
    """Pushes on the gradient whose outer products add up to the priors' part of its covariance."""
    values, vectors = np.linalg.eigh(equations.roughness + np.diag(equations.ridge.common))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    for signs in _random_groups(len(root) + equations.ridge.units.size, count):
        common, units = np.split(np.sqrt(equations.dispersion) * signs, [len(root)])
        yield Split(root @ common, np.sqrt(equations.ridge.units) * units.reshape(equations.ridge.units.shape))


class _Directions(NamedTuple):
    params: list[Params]
    deltas: np.ndarray | None = None


_through_first_stages = jax.jit(through_first_stages)


def _of_network(trial: Trial, trials: Trials, changes: np.ndarray, for_priors: int, with_delta: bool) -> _Directions:
    objective, weights, equations = trials.equations(trial, with_delta)
    assert trial.start is not None
    dtype, inverse = equations.common.dtype, equations.inverse()
    batch = trials.batch(trial) if trial.settings.first_stage or objective.rows.context.added.spending else None

    def of_rows(change: np.ndarray) -> Split:
        with trials.compute.scope():
            is_direct = batch is None or not has_first_stage(batch)
            indirect = None if is_direct else jax.device_get(_through_first_stages(objective, weights, batch, change))
        return push(objective, equations, change, indirect)

    pushes = [*(of_rows(change.astype(dtype)) for change in changes), *_of_priors(equations, for_priors)]
    moves = [jax.tree.map(lambda part: -part.astype(dtype), inverse.times(each)) for each in pushes]
    still = direction(trial.start, trial.start)
    params = [still | {"weights": move.like(objective.model, weights)} for move in moves]
    shape = np.shape(trial.settings.delta)
    deltas = np.array([move.common[-math.prod(shape) :].reshape(shape) for move in moves])
    return _Directions(params, deltas if with_delta else None)


@partial(jax.jit, static_argnums=0)
def _slopes_of_solution(model: SolvedModel, batch: Batch, changes: Array) -> Params:
    """Stacked, for each line of `changes` (R, N)."""
    params, slope = jax.linearize(partial(solved_again, model, batch), jnp.zeros_like(batch.weight))

    def one(change: Array) -> Params:
        found = slope(change.astype(batch.weight.dtype))
        return jax.tree.map(lambda leaf, part: leaf if part.dtype == jax.dtypes.float0 else part, params, found)

    return jax.lax.map(one, changes)


def _of_classic(trial: Trial, trials: Trials, changes: np.ndarray) -> _Directions:
    batch = trials.batch(trial)
    with trials.compute.scope():
        slopes = jax.device_get(_slopes_of_solution(trial.settings.model, batch, changes))
    return _Directions([entry(slopes, at) for at in range(len(changes))])


def _pooled(model: TrainedModel, members: Sequence[Trial], slopes: Sequence[Params]) -> Params:
    """The pool's direction, from each seed's."""
    starts: Any = stack([member.start for member in members])
    return direction(model.pool(starts), model.pool(moved(starts, stack(slopes), 1.0)))


def _redrawn(redraw: Redraw, changes: np.ndarray, count: int) -> Any:
    """Stacked directions of something that is estimated again. It owes nothing to the share model's priors."""
    centre, *others = redraw(np.float32(_REDRAW_STEP) * np.vstack([0 * changes[0], changes]))
    slopes = [direction(centre, other, _REDRAW_STEP) for other in others]
    return stack([*slopes, *[direction(centre, centre)] * (count - len(slopes))])


def directions(
    members: Sequence[Trial],
    trials: Trials,
    sample: Sample,
    count: int,
    redraws: Mapping[str, Redraw],
    with_delta: bool,
) -> Replications | None:
    """At most `count`, for the estimate that pools the starts of these trials. None if the Hessian has no inverse."""
    every, grouping = _changes(sample, count - count // _FOR_PRIORS)
    changes = every[:, sample.own]
    model = members[0].settings.model
    try:
        if isinstance(model, TrainedModel):
            found = [_of_network(member, trials, changes, count - len(changes), with_delta) for member in members]
        else:
            found = [_of_classic(members[0], trials, changes)]
    except np.linalg.LinAlgError:
        return None
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)):
        return None
    params = found[0].params
    if isinstance(model, TrainedModel) and len(members) > 1:
        params = [_pooled(model, members, slopes) for slopes in zip(*(each.params for each in found), strict=True)]
    return Replications(
        stack(params),
        np.append(grouping, np.full(len(params) - len(grouping), OF_PRIORS)),
        tuple(sample.clusters),
        sample.sizes,
        are_directions=True,
        deltas=found[0].deltas,
        digest=sample.digest(count),
        **{name: _redrawn(redraw, every, len(params)) for name, redraw in redraws.items()},
    )
