"""Levenberg–Marquardt on the estimating equations, in turn with the variances and the priors' strengths."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from nds_jax.estimators.quantities import equations
from nds_jax.estimators.quantities.equations import Chunk, Jacobian, Point, Variances
from nds_jax.estimators.quantities.model import LEVEL_DECAY, Coefficients, QuantityModel, Wandering
from nds_jax.estimators.quantities.weights import Prior, Weights
from nds_jax.stats.groups import group_totals
from nds_jax.stats.moving_average import moving_average
from nds_jax.training.normal_equations import Inverse, NormalEquations, Split

_DECAYS = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
_LEAST_SPREAD = 1e-3  # with less, data without noise would leave the priors no say at all
_LEAST_PART = 0.25  # of the total's spread, or the form would bend to the shares at the total's cost
_SURPRISES = 3.0  # standard deviations
_SETTLED = 0.5  # a step's gain in twice the log posterior
_LONGEST_MOVE, _TRIES = 1.5, 8
_IMAGINED = 2.0  # a gamma prior on a block's strength, as so many weights with a tenth of the starting variance


class Problem(NamedTuple):
    chunks: Sequence[Chunk]
    prior: Prior
    is_exact: bool  # see `equations.log_slopes`


class State(NamedTuple):
    model: QuantityModel
    precision: np.ndarray  # of the flat weights
    damping: float = 1.0


class Position(NamedTuple):
    """A chunk at a state."""

    point: Point
    variances: Variances
    residuals: np.ndarray  # Pearson's


def position_of(model: QuantityModel, chunk: Chunk) -> Position:
    point = equations.point_at(model, model.coefficients.weights, chunk)
    variances = equations.variances_at(chunk, point.spending)
    return Position(point, variances, equations.pearson_residuals(chunk, point.spending, variances))


def jacobian_at(model: QuantityModel, chunk: Chunk, here: Position, is_exact: bool) -> Jacobian:
    slopes = equations.log_slopes(model, model.coefficients.weights, chunk, here.point, is_exact)
    return equations.jacobian(chunk, slopes, here.variances.shares, model.wandering)


def with_levels(model: QuantityModel, chunks: Iterable[Chunk]) -> QuantityModel:
    """Each unit's sales over what the model expects. Few sales of a good are pulled to the average unit's mix."""
    weights, levels = model.coefficients
    spent, expected, rows = np.zeros((3, *levels.shape))
    for chunk in chunks:
        spending = equations.point_at(model, weights, chunk).spending
        total, lines = spending.sum(axis=1, keepdims=True), np.unique(chunk.line)
        spent[lines] += chunk.totals(chunk.spent / total)
        expected[lines] += chunk.totals(spending / total)
        rows[lines] += chunk.totals(1.0 * chunk.inputs.available)
    own = levels * spent / (expected + 1e-300)
    average = np.sum(rows * own, axis=0) / (rows.sum(axis=0) + 1e-300)
    average = np.maximum(average, 1e-9 * average.sum())
    size = (np.sum(rows * own, axis=1) + 1e-9 * average.sum()) / (rows @ average + 1e-9 * average.sum())
    seen = rows * average / average.sum()
    trust = seen / (seen + model.wandering.spread[1] ** 2)
    return model._replace(coefficients=Coefficients(weights, trust * own + (1 - trust) * size[:, None] * average))


def _wandering(problem: Problem, follows_time: bool, residuals: Sequence[np.ndarray]) -> Wandering:
    """The decay that predicts best, with its gain by least squares."""
    age, weight = (np.concatenate(each) for each in zip(*((c.age, c.weight) for c in problem.chunks), strict=True))
    goods = np.concatenate([chunk.inputs.available.sum(axis=1) for chunk in problem.chunks])
    found = []
    for errors, free in zip(np.split(np.concatenate(residuals), [1], axis=1), (1 + 0 * goods, goods - 1), strict=True):

        def product(one: np.ndarray, other: np.ndarray) -> float:
            return float(weight @ np.einsum("ng,ng->n", one, other))

        squares, tried = product(errors, errors), [(0.0, 0.0, 0.0)]
        for decay in _DECAYS if follows_time else ():
            past = moving_average(errors, age, decay)
            shared, own = product(past, errors), product(past, past) + 1e-300
            gain = float(np.clip(shared / own, 0, 1))
            tried.append((gain * (2 * shared - gain * own), decay, gain))
        explained, decay, gain = max(tried)
        spread = max(np.sqrt(max(squares - explained, 0) / (weight @ free + 1e-300)), _LEAST_SPREAD)
        found.append((decay, gain, spread, _SURPRISES * spread))
    return Wandering(*np.array(found).T)


def _design_effect(problem: Problem, whitened: Sequence[np.ndarray]) -> float:
    """By how much the shocks that a period's rows share raise the variance of a mean."""
    period = np.unique(
        np.concatenate([np.asarray(chunk.data.period) for chunk in problem.chunks]), return_inverse=True
    )[1]
    errors = np.concatenate(whitened)
    return max(1.0, np.sum(group_totals(errors, period) ** 2) / (np.sum(errors**2) + 1e-300))


class Information(NamedTuple):
    """The Gauss–Newton Hessian of the data."""

    common: np.ndarray
    own: np.ndarray

    def split(self, flat: np.ndarray) -> Split:
        return Split(flat[: len(self.common)], flat[len(self.common) :].reshape(self.own.shape[:2]))

    def inverse(self, precision: np.ndarray) -> Inverse:
        ridge = self.split(precision)
        return NormalEquations(self.common, self.own, ridge, 0, 0, ridge, None, None, 1).inverse()

    def solve(self, inverse: Inverse, flat: np.ndarray) -> np.ndarray:
        return np.append(*inverse.times(self.split(flat)))


def _strengths(problem: Problem, state: State, information: Information, effect: float) -> np.ndarray:
    """Fellner and Schall's update, as for the share model.

    The equations count each row as news, so the priors outside any block grow with the design `effect` instead.
    """
    prior, precision = problem.prior, effect * problem.prior.precision
    determined = 1 - state.precision * np.append(*information.inverse(state.precision).diagonal())
    squares = prior.precision * (state.model.coefficients.weights.flat() - prior.mean.flat()) ** 2
    for name in set(prior.block) - {""}:
        members = prior.block == name
        factor = (determined[members].sum() + _IMAGINED) / (squares[members].sum() / effect + _IMAGINED * 0.1)
        precision[members] = factor * prior.precision[members]
    return precision


def step(problem: Problem, state: State, *, adapts: bool) -> tuple[State, float]:
    """And its gain. Unless it `adapts`, the residuals' variances and the priors stay as they are."""
    model, chunks = with_levels(state.model, problem.chunks), problem.chunks
    if adapts:
        wandering = _wandering(problem, model.follows_time, [position_of(model, each).residuals for each in chunks])
        spread = np.maximum(wandering.spread, _LEAST_PART * wandering.spread[0])
        model = model._replace(wandering=wandering._replace(spread=spread))
    weights, mean = model.coefficients.weights, problem.prior.mean.flat()
    variances, whitened, sums = [], [], [0.0, 0.0, 0.0]
    for chunk in chunks:
        here = position_of(model, chunk)
        slopes, residuals = (
            jacobian_at(model, chunk, here, problem.is_exact),
            equations.whitened(chunk, here.residuals, model.wandering),
        )
        sums = [
            one + other
            for one, other in zip(sums, (*slopes.information(), slopes.scores(residuals).sum(axis=0)), strict=True)
        ]
        variances.append(here.variances)
        whitened.append(residuals)
    common, own, score = map(np.asarray, sums)
    information, state = Information(common, own), state._replace(model=model)
    if adapts and state.damping < 1:
        effect = _design_effect(problem, whitened) if model.follows_time else 1.0
        state = state._replace(precision=_strengths(problem, state, information, effect))

    def loss(trial: Weights) -> float:
        total = state.precision @ (trial.flat() - mean) ** 2
        for chunk, held in zip(chunks, variances, strict=True):
            residuals = equations.pearson_residuals(chunk, equations.point_at(model, trial, chunk).spending, held)
            total += np.sum(equations.whitened(chunk, residuals, model.wandering) ** 2)
        return float(total)

    flat, damping = weights.flat(), state.damping
    now = state.precision @ (flat - mean) ** 2 + sum(np.sum(each**2) for each in whitened)
    for _ in range(_TRIES):
        inverse = information.inverse(state.precision + damping * problem.prior.precision)
        move = information.solve(inverse, score - state.precision * (flat - mean))
        trial = weights.like(flat + move * min(1, _LONGEST_MOVE / (np.abs(move).max() + 1e-300)))
        with np.errstate(all="ignore"):
            gain = now - loss(trial)
        if gain > 0:
            return state._replace(model=model.with_coefficients(weights=trial), damping=damping / 4), gain
        damping = max(6 * damping, 1.0)
    return state, 0.0


def solve(problem: Problem, state: State, steps: int, *, adapts: bool) -> State:
    stalls = 0
    for _ in range(steps):
        state, gain = step(problem, state, adapts=adapts)
        stalls = stalls + 1 if gain < _SETTLED else 0
        if stalls == 2:
            break
    return state._replace(model=with_levels(state.model, problem.chunks))


def for_forecasts(problem: Problem, model: QuantityModel) -> QuantityModel:
    """A forecast knows no first-stage residual or period's shock, so they are left to the wandering."""
    residuals = []
    for chunk in problem.chunks:
        known = {
            "residuals": chunk.inputs.residuals[..., :0],
            "peaks": chunk.inputs.peaks[:, : len(model.peaks.blocks)],
        }
        errors = position_of(model, chunk._replace(inputs=chunk.inputs._replace(**known))).residuals
        residuals.append(errors - model.follows_time * moving_average(errors, chunk.age, LEVEL_DECAY))
    return model._replace(wandering=_wandering(problem, model.follows_time, residuals))
