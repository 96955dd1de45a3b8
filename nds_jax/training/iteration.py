"""Training with a solver that has `init` and `step`, until it says that it is done."""

from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.errors import InputError
from nds_jax.models.base import Params
from nds_jax.training.convergence import is_at_optimum
from nds_jax.training.fisher import FisherScoring
from nds_jax.training.implicit import with_derivative
from nds_jax.training.objective import Objective
from nds_jax.training.result import Trained, is_exact, status

ITERATION_STEPS = 150
_CHECKS = 20


@runtime_checkable
class Solver(Protocol):
    """Its state is a pytree, such as a NamedTuple, with the attributes `weights`, `losses` (N,) and `done` ()."""

    def init(self, objective: Objective, weights: Params) -> Any: ...

    def step(self, objective: Objective, state: Any) -> Any: ...


class _Course(NamedTuple):
    done: Array
    steps: Array
    curve: Array


def iterate(solver: Solver, objective: Objective, weights: Params, steps: int | Array) -> Trained:
    weights, losses, progress = _solve(solver, objective, weights, jnp.asarray(steps, jnp.int32))
    misfit = objective.misfit(losses)
    if isinstance(solver, FisherScoring):  # its steps are Newton's, so their gains are a test of the gradient
        has_crept = (progress.steps >= _CHECKS) & (jnp.abs(progress.curve[-3] / misfit - 1) < 0.01)
        has_settled = progress.done | has_crept
    else:
        has_settled = is_at_optimum(objective, weights, misfit)
    ended = status(losses, has_settled | is_exact(misfit))
    return Trained(objective.params(weights), ended, losses, progress.steps, progress.curve + objective.perfect)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solver: Solver, objective: Objective, weights: Params, most: Array) -> tuple[Params, Array, _Course]:
    def goes_on(carry: tuple[Any, Array, Array]) -> Array:
        state, steps, _ = carry
        return (steps < most) & ~state.done

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, steps, curve = carry
        state = solver.step(objective, state)
        still_to_come = jnp.arange(_CHECKS) >= steps * _CHECKS // most
        return state, steps + 1, jnp.where(still_to_come, objective.misfit(state.losses), curve)

    state = solver.init(objective, weights)
    for name in ("weights", "losses", "done"):
        if not hasattr(state, name):
            raise InputError(
                f"The state of the solver {type(solver).__name__} has no attribute `{name}`. Use a NamedTuple."
            )
    start = state, jnp.zeros((), jnp.int32), jnp.full(_CHECKS, objective.misfit(state.losses))
    state, steps, curve = jax.lax.while_loop(goes_on, advance, start)
    return state.weights, state.losses, _Course(state.done, steps, curve)


@_solve.defjvp
def _solve_jvp(solver: Solver, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The result is differentiated as an optimum, so it is first taken all the way to one."""
    objective, change = primals[0], tangents[0]
    weights, _, progress = _solve(solver, *primals)
    weights, move = with_derivative(objective, change, weights)
    losses, losses_change = jax.jvp(Objective.losses, (objective, weights), (change, move))
    return (weights, losses, progress), (move, losses_change, jax.tree.map(_no_change, progress))


def _no_change(value: Array) -> Any:
    return jnp.zeros_like(value, jax.dtypes.float0 if not jnp.issubdtype(value.dtype, jnp.floating) else None)
