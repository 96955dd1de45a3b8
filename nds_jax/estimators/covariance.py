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

from nds_jax.batch.batch import Batch
from nds_jax.data.unit_values import price_slopes
from nds_jax.estimators.replications import OF_PRIORS, Replications, direction, moved
from nds_jax.estimators.resampling import Redraw, Sample, random_groups
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.models.base import Params, SolvedModel, TrainedModel
from nds_jax.models.classic.base import ClassicModel
from nds_jax.runtime.compute import outer_jit
from nds_jax.training.influence import push, solved_again, through_first_stages
from nds_jax.training.normal_equations import NormalEquations, Split
from nds_jax.trees import entry, stack

_FOR_PRIORS = 4  # they get one direction in so many, and any that the clusters do not need
_REDRAW_STEP = 0.02  # in the clusters' weights, for the equations that are estimated again


def applies(trial: Trial, trials: Trials) -> bool:
    """Nothing is known of the derivatives of a user's own estimator."""
    return isinstance(trial.settings.model, ClassicModel) or trials.has_equations(trial.settings)


def _of_priors(equations: NormalEquations, count: int) -> Iterator[Split]:
    """Pushes on the gradient whose outer products add up to the priors' part of its covariance."""
    values, vectors = np.linalg.eigh(equations.roughness + np.diag(equations.ridge.common))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    for signs in random_groups(len(root) + equations.ridge.units.size, count):
        common, units = np.split(np.sqrt(equations.dispersion) * signs, [len(root)])
        yield Split(root @ common, np.sqrt(equations.ridge.units) * units.reshape(equations.ridge.units.shape))


class _Directions(NamedTuple):
    params: list[Params]
    deltas: np.ndarray | None = None


_through_first_stages = outer_jit(through_first_stages)


def _of_network(
    trial: Trial, trials: Trials, changes: np.ndarray, moves: np.ndarray | None, for_priors: int, with_delta: bool
) -> _Directions:
    """`moves` (R, N, G) are those of log prices that were estimated too."""
    objective, weights, equations = trials.equations(trial, with_delta)
    assert trial.start is not None
    dtype, inverse = equations.common.dtype, equations.inverse()
    is_direct = not (trial.settings.first_stage or objective.rows.context.added.spending) and moves is None
    batch = None if is_direct else trials.batch(trial)

    def of_rows(at: int) -> Split:
        change, indirect = changes[at].astype(dtype), None
        if batch is not None:
            with trials.compute.scope():
                indirect = jax.device_get(_through_first_stages(objective, weights, batch, change, entry(moves, at)))
        return push(objective, equations, change, indirect)

    pushes = [*map(of_rows, range(len(changes))), *_of_priors(equations, for_priors)]
    steps = [jax.tree.map(lambda part: -part.astype(dtype), inverse.times(each)) for each in pushes]
    still = direction(trial.start, trial.start)
    params = [still | {"weights": step.like(objective.model, weights)} for step in steps]
    shape = np.shape(trial.settings.delta)
    deltas = np.array([step.common[-math.prod(shape) :].reshape(shape) for step in steps])
    return _Directions(params, deltas if with_delta else None)


@partial(outer_jit, static_argnums=0)
def _slopes_of_solution(model: SolvedModel, batch: Batch, changes: Array, moves: Array | None) -> Params:
    """Stacked, for each line of `changes` (R, N) and of any `moves` (R, N, G)."""
    still = jnp.zeros_like(batch.weight), None if moves is None else jnp.zeros_like(batch.prices)
    params, slope = jax.linearize(partial(solved_again, model, batch), *still)

    def one(line: tuple[Array, Array | None]) -> Params:
        found = slope(*jax.tree.map(lambda part: part.astype(batch.weight.dtype), line))
        return jax.tree.map(lambda leaf, part: leaf if part.dtype == jax.dtypes.float0 else part, params, found)

    return jax.lax.map(one, (changes, moves))


def _of_classic(trial: Trial, trials: Trials, changes: np.ndarray, moves: np.ndarray | None) -> _Directions:
    batch = trials.batch(trial)
    with trials.compute.scope():
        slopes = jax.device_get(_slopes_of_solution(trial.settings.model, batch, changes, moves))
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
    every, grouping = sample.changes(count - count // _FOR_PRIORS)
    changes = every[:, sample.own]
    moves = None if sample.data.unit_values is None else price_slopes(sample.data, every, sample.own)
    model = members[0].settings.model
    try:
        if isinstance(model, TrainedModel):
            found = [
                _of_network(member, trials, changes, moves, count - len(changes), with_delta) for member in members
            ]
        else:
            found = [_of_classic(members[0], trials, changes, moves)]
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
        **sample.design,
        are_directions=True,
        deltas=found[0].deltas,
        digest=sample.digest(count),
        **{name: _redrawn(redraw, every, len(params)) for name, redraw in redraws.items()},
    )
