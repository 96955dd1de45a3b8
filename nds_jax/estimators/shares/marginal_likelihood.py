"""The strength of each prior by marginal likelihood, and the habit's decay δ with the weights.

Training alternates with two updates from the normal equations: Fellner and Schall's of the strengths, in the form of
Wood and Fasiolo (2017), and a Gauss–Newton step in δ.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import Purpose
from nds_jax.estimators.shares.trials import SMOOTHING, Trial, Trials
from nds_jax.models.base import BLOCKS, UNIT_BLOCKS
from nds_jax.stats.groups import group_totals
from nds_jax.training.normal_equations import Inverse, NormalEquations, Split, scaled_inverse
from nds_jax.training.priors import blocks_of
from nds_jax.training.result import Status

_ROUNDS, _DESCENT_ROUNDS = 8, 3
_SETTLED, _MOST_CHANGE = 1.5, 30.0  # factors in a strength, from one round to the next
_LONGEST_DELTA_STEP, _DELTAS = 0.15, (0.0, 0.98)
# A gamma prior on a strength, as so many imagined weights of the size that it starts with. A few real ones cannot then
# prove that all goods have one elasticity, or that a covariate does nothing.
_IMAGINED = {"slopes": 2.0, "context": 1.0, "calendar": 1.0}
_MOST = {SMOOTHING: 1e7}  # more only makes the equations harder to solve
_MOST_IN_A_BUDGET = _MOST | {"slopes": 0.3}  # its goods are not of one kind, and have no elasticity in common


class Block(NamedTuple):
    weights: float  # how many the data determine: its effective degrees of freedom
    square: float  # twice the prior's part of minus the log posterior


def estimated_blocks(given: Settings) -> list[str]:
    """Those whose strength the user left open."""
    if not given.is_tuned:
        return []
    fixed = {"common", *(UNIT_BLOCKS if given.unit_shrinkage else ())}
    if given.shrinkage:
        fixed |= set(BLOCKS) - set(UNIT_BLOCKS)
    return [block for block in BLOCKS if block not in fixed] + [SMOOTHING] * (given.smoothing is None)


def _blocks(equations: NormalEquations, inverse: Inverse, weights: Split, members: Split) -> dict[str, Block]:
    """`members` has each weight's position in `BLOCKS`."""
    size = len(weights.common)
    ridge, roughness = equations.ridge.common[:size], equations.roughness[:size, :size]
    prior = scaled_inverse(roughness + np.diag(ridge + 1e-13 * np.diag(roughness)))
    posterior = inverse.diagonal()
    freedom = Split(ridge * (np.diag(prior) - posterior.common[:size]), 1 - equations.ridge.units * posterior.units)
    squares = Split(ridge * weights.common**2, equations.ridge.units * weights.units**2)
    flat = [np.append(*each) for each in (members, freedom, squares)]
    found = {
        block: Block(flat[1][is_in].sum(), flat[2][is_in].sum() / equations.dispersion)
        for at, block in enumerate(BLOCKS)
        if (is_in := flat[0] == at).any()
    }
    if roughness.any():
        of_roughness = np.sum((prior - inverse.common[:size, :size]) * roughness)
        found[SMOOTHING] = Block(of_roughness, equations.mean_roughness / equations.dispersion)
    return found


def _design_effect(equations: NormalEquations, inverse: Inverse, data: Panel) -> float:
    """Rao and Scott's: by how much the clusters raise the common weights' variance, over that of independent rows."""
    scores, own = np.split(equations.scores, [len(equations.common)], axis=1)
    for column, following in zip(own.T, inverse.following.swapaxes(0, 1), strict=True):
        scores = scores - column[:, None] * following[equations.unit]

    def variance(scores: np.ndarray) -> float:
        return np.sum(scores @ inverse.common * scores)

    clustered = max(variance(group_totals(scores, ids)) for ids in usual_clusters(data).values())
    return max(1.0, clustered / variance(scores))


def _strength(name: str, block: Block, now: float, start: float, most: float) -> float:
    """Fellner and Schall's update."""
    imagined = _IMAGINED.get(name, 0)
    new = (max(block.weights, 1e-6) + imagined) / (block.square / now + imagined / start + 1e-300)
    return float(f"{min(np.clip(new, now / _MOST_CHANGE, now * _MOST_CHANGE), most):.3g}")


class Update(NamedTuple):
    trial: Trial  # the next
    blocks: dict[str, Block]
    is_settled: bool


def _update(trial: Trial, trials: Trials, start: Mapping[str, float], free: Sequence[str], with_delta: bool) -> Update:
    """From the optimum that `trial` starts at."""
    objective, weights, equations = trials.equations(trial, with_delta)
    if not (np.isfinite(equations.common).all() and equations.dispersion > 0):
        return Update(trial, {}, True)
    try:
        model, inverse = objective.model, equations.inverse()
    except np.linalg.LinAlgError:  # the priors stay as they are, and the intervals will say why there are none
        return Update(trial, {}, True)
    members = Split.of(model, blocks_of(model, weights, objective.rows.context))
    blocks = _blocks(equations, inverse, Split.of(model, weights), members)
    blocks = {name: block for name, block in blocks.items() if name in free}
    data = trials.panels[trial.dataset]
    effect, most = _design_effect(equations, inverse, data), _MOST_IN_A_BUDGET if data.layout.has_income else _MOST
    strengths, is_settled = dict(trial.priors), True
    for name, block in blocks.items():
        tempered = block if name in UNIT_BLOCKS else block._replace(square=block.square / effect)
        strengths[name] = _strength(name, tempered, trial.priors[name], start[name], most.get(name, np.inf))
        change = abs(np.log(strengths[name] / trial.priors[name]))
        is_settled &= change < np.log(_SETTLED) or change * block.weights < 1
    settings = trial.settings
    if with_delta:
        now = np.asarray(settings.delta, float)
        step = -inverse.times(equations.gradient).common[-now.size :].reshape(now.shape)
        delta = np.clip(
            now + step * _LONGEST_DELTA_STEP / max(np.abs(step).max(), _LONGEST_DELTA_STEP), *_DELTAS
        ).round(5)
        error = np.sqrt(equations.dispersion * np.diag(inverse.common)[-now.size :])
        is_settled &= bool(np.all(np.abs(delta - now) <= np.maximum(error / 2, 1e-4)))
        settings = settings.with_delta(delta)
    return Update(trial._replace(settings=settings, strengths=strengths), blocks, bool(is_settled))


class Settled(NamedTuple):
    trial: Trial  # with the estimates, and the last weights as its start
    table: pd.DataFrame  # for `Fit.choices`


def settle(first: Sequence[Trial], trials: Trials, free: Sequence[str], with_delta: bool) -> list[Settled]:
    """Estimates the strengths of the `free` blocks, and δ if asked to, for each trial. They run in step."""
    latest = list(first)
    lines: list[list[dict[str, Any]]] = [[] for _ in first]
    blocks: list[dict[str, Block]] = [{} for _ in first]
    running = [at for at, trial in enumerate(first) if trials.has_equations(trial.settings)]
    running = [at for at in running if free or (with_delta and first[at].settings.has_stock)]
    for done in range(_ROUNDS):
        batch = [latest[at]._replace(purpose=Purpose.CHOICE) for at in running]
        for at, outcome in zip(list(running), trials.run(batch, "estimating the priors"), strict=True):
            trial = latest[at]
            if outcome.status == Status.DIVERGED:
                running.remove(at)
                continue
            has_delta = with_delta and trial.settings.has_stock
            if has_delta:
                kl = float(np.average(outcome.losses, weights=trial.weight))
                lines[at].append({"choosing": "δ", "delta": np.mean(trial.settings.delta), "training_kl": kl})
            trial = trial._replace(start=outcome.params)
            latest[at], blocks[at], is_settled = _update(trial, trials, first[at].priors, free, has_delta)
            if is_settled or (trials.method(trial.settings).is_descent and done + 1 == _DESCENT_ROUNDS):
                running.remove(at)
    for trial, found, of_trial in zip(latest, blocks, lines, strict=True):
        if of_trial:
            deltas = np.ravel(trial.settings.delta)
            names = ["δ"] if len(deltas) == 1 else [f"δ of {good}" for good in trials.panels[0].goods]
            of_trial += [
                {"choosing": name, "estimate": delta, "weights": 1.0} for name, delta in zip(names, deltas, strict=True)
            ]
        of_trial += [
            {"choosing": name, "estimate": trial.priors[name], "weights": max(block.weights, 0)}
            for name, block in found.items()
        ]
    return [Settled(trial, pd.DataFrame(of_trial)) for trial, of_trial in zip(latest, lines, strict=True)]
