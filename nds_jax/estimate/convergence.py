"""Whether a solver that has no test of its own ended near an optimum."""

from functools import partial

import jax
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.data.batch import Batch
from nds_jax.estimate.program import Lane, Program
from nds_jax.training.losses import EXACT_KL
from nds_jax.training.objective import free_shares

_STEPS = 12
_NEGLIGIBLE = 0.03  # of the loss; on store panels, a gain below it moves an elasticity by about 1%


@partial(jax.jit, static_argnums=0)
def _slope(program: Program, lane: Lane, batch: Batch, flat: Array) -> tuple[tuple[Array, Array], Array]:
    """The objective and L at these weights, and the objective's gradient."""
    objective, like = program.objective(lane, batch)

    def value(flat: Array) -> tuple[Array, Array]:
        weights = ravel_pytree(like)[1](flat)
        total, shrunk = objective.parts(weights, lane.steps)
        return objective.with_priors(total, shrunk), total

    with jax.default_matmul_precision("highest"):
        return jax.value_and_grad(value, has_aux=True)(flat)


def is_at_optimum(program: Program, lane: Lane, batch: Batch) -> bool:
    """Whether the Newton decrement at `lane.start` is small, as far as a few steps of L-BFGS on all rows can find it.

    Sampling alone is worth about 1 for each weight, in twice the log-likelihood. What training leaves must be less.
    """
    assert lane.start is not None
    start = ravel_pytree(lane.start["weights"])[0]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = _slope(program, lane, batch, flat.astype(start.dtype))
        return float(value), np.asarray(gradient, float)

    (before, total), _ = _slope(program, lane, batch, start)
    options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
    found = scipy.optimize.minimize(objective, np.asarray(start, float), jac=True, method="L-BFGS-B", options=options)
    gain = float(before) - found.fun  # in ln L
    allowed = max(_NEGLIGIBLE, start.size / 2 / float(free_shares(batch.rows, batch.weight)))
    return bool(gain < allowed or -np.expm1(-gain) * abs(total) < 10 * EXACT_KL)
