"""The model of quantities under other weights on its rows, for intervals."""

import numpy as np

from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.estimators.quantities import equations, solver
from nds_jax.estimators.quantities.equations import first_stage
from nds_jax.estimators.quantities.model import Coefficients, QuantityModel
from nds_jax.estimators.quantities.solver import Information, Problem, State

_REFIT_STEPS = 5
_MOST_CELLS = 2**18  # with more, the levels stay as estimated


def _reweighted(problem: Problem, model: QuantityModel, data: Panel, factors: np.ndarray) -> Problem:
    weight = np.concatenate([chunk.weight for chunk in problem.chunks]) * factors
    cuts = np.cumsum([len(chunk.weight) for chunk in problem.chunks])[:-1]
    parts = zip(problem.chunks, np.split(weight, cuts), np.split(first_stage(model, data, weight), cuts), strict=True)
    chunks = [
        chunk._replace(weight=weight, inputs=chunk.inputs._replace(residuals=left)) for chunk, weight, left in parts
    ]
    return problem._replace(chunks=chunks)


def _pushes(problem: Problem, model: QuantityModel, data: Panel, changes: np.ndarray) -> tuple[Information, np.ndarray]:
    """How the equations move (R, W) with each line of `changes` (R, N) in the weights, through the first stage too."""
    others = [_reweighted(problem, model, data, 1 + each) for each in changes] if instrument_names(data) else []
    common, own, start, pushes = 0, 0, 0, np.zeros((len(changes), len(problem.prior.precision)))
    for at, chunk in enumerate(problem.chunks):
        here = solver.position_of(model, chunk)
        slopes = solver.jacobian_at(model, chunk, here, problem.is_exact)
        scores = slopes.scores(equations.whitened(chunk, here.residuals, model.wandering))
        pushes += changes[:, start : start + len(scores)] @ scores
        for push, other in zip(pushes, others, strict=False):
            spending = equations.point_at(model, model.coefficients.weights, other.chunks[at]).spending
            moved = equations.pearson_residuals(chunk, spending, here.variances) - here.residuals
            push += slopes.scores(equations.whitened(chunk, moved, model.wandering)).sum(axis=0)
        more = slopes.information()
        common, own, start = common + more[0], own + more[1], start + len(scores)
    return Information(np.asarray(common), np.asarray(own)), pushes


def redrawn(problem: Problem, state: State, data: Panel, refit: bool, changes: np.ndarray) -> list[Coefficients]:
    """For each line of `changes` (R, N) in the rows' weights: one Gauss–Newton step, or else a refit.

    The priors' means move at random too, and as far as the weights do. That adds the priors' term of the sandwich.
    """
    model = state.model
    weights, mean = model.coefficients.weights, problem.prior.mean
    signs = np.random.default_rng(0).choice([-1, 1], (len(changes), len(state.precision)))
    of_priors = signs * np.sqrt(np.mean(changes**2, axis=1, keepdims=True) / state.precision)
    if not refit:
        information, pushes = _pushes(problem, model, data, changes)
        inverse = information.inverse(state.precision)
    found = []
    for at, change in enumerate(changes):
        if refit:
            prior = problem.prior._replace(mean=mean.like(mean.flat() + of_priors[at]))
            other = _reweighted(problem._replace(prior=prior), model, data, 1 + change)
            found.append(solver.solve(other, state, _REFIT_STEPS, adapts=False).model.coefficients)
            continue
        move = information.solve(inverse, pushes[at] + state.precision * of_priors[at])
        moved = model.with_coefficients(weights=weights.like(weights.flat() + move))
        if data.prices.size <= _MOST_CELLS:
            moved = solver.with_levels(moved, _reweighted(problem, model, data, 1 + change).chunks)
        found.append(moved.coefficients)
    return found
