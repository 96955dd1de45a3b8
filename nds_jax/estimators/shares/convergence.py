"""Whether a solver that has no test of its own ended near an optimum."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.models.base import Params
from nds_jax.runtime.compute import quick_jit
from nds_jax.training.losses import EXACT_KL
from nds_jax.training.objective import Objective, free_shares
from nds_jax.trees import as_type

_STEPS = 12
_OUT_OF_STEPS = 1  # a status of SciPy
_FLAT = 1e-12
_PROBE = 1e-3  # a step in the weights, long enough for float32
_NEGLIGIBLE = 0.03  # of the loss; on store panels, a gain below it moves an elasticity by about 1%
_MOST_CELLS = 2**19  # rows × goods


@jax.jit
def _slope(objective: Objective, like: Params, step: Array, flat: Array) -> tuple[tuple[Array, Array], Array]:
    """The objective and L at these weights, and the objective's gradient."""

    def value(flat: Array) -> tuple[Array, Array]:
        total, shrunk = objective.parts(ravel_pytree(like)[1](flat), step)
        return objective.with_priors(total, shrunk), total

    with jax.default_matmul_precision("highest"):
        return jax.value_and_grad(value, has_aux=True)(flat)


@partial(quick_jit, static_argnums=1)
def _thinned(objective: Objective, dtype: np.dtype) -> tuple[Objective, Array]:
    """The objective on few enough rows, and the free shares of all rows and of those."""
    seen = objective.thinned(_MOST_CELLS)[0]
    return as_type(seen, dtype), jnp.stack([free_shares(each.rows, each.row_weight) for each in (objective, seen)])


def _gain_left(value: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray) -> float:
    """How far a few steps of L-BFGS lower a function, which gives its value and gradient. NaN if it is not finite."""
    before, gradient = value(start)
    if not np.isfinite(before + gradient @ gradient):
        return np.nan
    # SciPy's own tolerances are absolute, and would take a gentle slope for none.
    options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(value, start, jac=True, method="L-BFGS-B", options=options)
    if found.status == _OUT_OF_STEPS:
        return float(before - found.fun)
    # It stopped early: at an optimum, at the rounding of the values, or at an overflow. The slopes tell them apart.
    after, gradient = value(found.x)
    if (slope := float(np.linalg.norm(gradient))) < _FLAT:
        return before - after
    curvature = (gradient - value(found.x - _PROBE * gradient / slope)[1]) @ gradient / slope / _PROBE
    return float(before - after + slope**2 / (2 * curvature)) if curvature > 0 else np.inf


def is_at_optimum(objective: Objective, weights: Params, step: Array, dtype: np.dtype) -> bool:
    """Whether the Newton decrement at `weights` is small, as far as a few steps of L-BFGS can find it.

    Sampling alone is worth about 1 for each weight, in twice the log-likelihood. What training leaves must be less.
    A large panel is judged on a subset of its rows, where sampling is worth that much more.
    """
    (seen, counts), weights = _thinned(objective, dtype), as_type(jax.device_get(weights), dtype)
    start = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(weights)])

    def value(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (found, _), gradient = _slope(seen, weights, step, flat.astype(start.dtype))
        return float(found), np.asarray(gradient, float)

    (_, total), _ = _slope(seen, weights, step, start)
    gain = _gain_left(value, np.asarray(start, float))  # in ln L
    of_all, of_seen = start.size / 2 / np.asarray(counts)
    allowed = max(_NEGLIGIBLE, of_all) + of_seen - of_all
    return bool(gain < allowed or -np.expm1(-gain) * abs(total) < 10 * EXACT_KL)  # NaN is neither
