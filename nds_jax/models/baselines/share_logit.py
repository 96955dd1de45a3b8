"""The strongest simple baseline: a logit of shares with loyalty and unit effects, fitted by KL."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.scipy.special import kl_div

from nds_jax.batch.rows import Rows
from nds_jax.stats.groups import places_from_first
from nds_jax.stats.moving_average import moving_average

_DECAYS = (0.0, 0.8)  # the last shares, and Guadagni and Little's loyalty
# Prior precisions: weak for what all goods share, strong for a good's own slopes.
_PRECISIONS = {"shared": 0.01, "level": 0.01, "own": 100.0, "by_row": 100.0, "effects": 1.0}
_STEPS = 200


def _loyalty(shares: np.ndarray, available: np.ndarray, age: np.ndarray, usual: np.ndarray, decay: float) -> np.ndarray:
    """The log (N, G, 1) of a moving average of each unit's earlier shares. It starts at the `usual` ones."""
    decays = np.where(available, decay, 1)
    stocks = [moving_average(shares[:, good], age, decays[:, good], start) for good, start in enumerate(usual)]
    return np.log(np.column_stack(stocks) + 0.1 * usual)[..., None]


def _standardised(columns: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Columns (N, G, K), centred for each good, on one scale for all goods, and 0 where `part` (N, G) has no good."""
    mass = np.maximum(part.sum(axis=0), 1e-300)[:, None]
    centred = (columns - np.einsum("ng,ngk->gk", part, columns) / mass).astype(np.float32)
    deviation = np.sqrt(np.einsum("ng,ngk,ngk->k", part, centred, centred) / mass.sum())
    return centred / np.where(deviation > 1e-9, deviation, np.inf).astype(np.float32)


class _Problem(NamedTuple):
    by_good: Any  # (N, G, K)
    by_row: Any  # (N, C)
    unit: Any  # (N,) 0 for a unit with no effect
    offsets: Any  # (N, G) the log of the usual shares, and −∞ for an absent good
    shares: Any
    weight: Any  # (N,) with a sum of 1
    precisions: Any  # in the shape of the coefficients


def _predict(coefficients: dict[str, Array], problem: _Problem) -> Array:
    slopes = (coefficients["shared"][None] + coefficients["own"]).astype(problem.by_good.dtype)
    effects = jnp.where(problem.unit[:, None] > 0, coefficients["effects"][problem.unit], 0)
    scores = jnp.sum(problem.by_good * slopes[None], axis=2) + problem.by_row @ coefficients["by_row"]
    return jax.nn.softmax(problem.offsets + coefficients["level"][None] + scores + effects)


@jax.jit
@partial(jax.value_and_grad, has_aux=True)
def _objective(coefficients: dict[str, Array], problem: _Problem) -> tuple[Array, Array]:
    """The priors weigh as they do in `Objective`, in proportion to the noise that is left."""
    predicted = _predict(coefficients, problem)
    divergences = kl_div(problem.shares, jnp.maximum(predicted, 1e-30)).sum(axis=1)
    priors = sum(jnp.sum(problem.precisions[name] * values**2) for name, values in coefficients.items())
    return jnp.log(problem.weight @ divergences + 1e-7) + priors, predicted


def share_logit(rows: Rows, weight: np.ndarray, unit: np.ndarray, *, with_loyalty: bool) -> np.ndarray:
    """Shares (N, G) one step ahead, from the rows with `weight`. Rows are sorted by `unit` and then by time.

    A good's score is linear in its own price, features, history and loyalty, and in expenditure and the covariates.
    """
    weight, context, age = weight / weight.sum(), rows.context, places_from_first(unit)
    shares, available = np.asarray(rows.shares, float), np.asarray(context.available)
    usual = weight @ shares + 1e-9
    blocks: list[Any] = [np.log(rows.prices)[..., None], context.features, context.history]
    if with_loyalty and age.any():
        blocks += [_loyalty(shares, available, age, usual, decay) for decay in _DECAYS]
    if context.residuals.size:
        blocks.append(context.residuals[..., None])
    by_good = np.concatenate([_standardised(block, weight[:, None] * available) for block in blocks], axis=2)
    by_row = np.column_stack([np.log(rows.expenditure), context.covariates])
    by_row = _standardised(by_row[:, None], weight[:, None])[:, 0]
    repeats = np.bincount(unit, weight > 0) > 1
    unit = np.where(repeats, np.cumsum(repeats), 0)[unit]
    count = np.sum((weight > 0) * (available.sum(axis=1) - 1))

    # Roughly the loss's curvature in each coefficient, by which L-BFGS's steps are scaled.
    curvatures = {
        "by_row": np.outer(np.ones(by_row.shape[1]), usual),
        "effects": np.outer(np.bincount(unit, weight), usual) + 1e-2 / count,
        "level": usual,
        "own": np.outer(usual, np.ones(by_good.shape[2])),
        "shared": np.ones(by_good.shape[2]),
    }
    precisions = {name: precision / count for name, precision in _PRECISIONS.items()}
    scales = {name: (curvatures[name] + 0.01 * precisions[name]) ** -0.5 for name in curvatures}
    offsets = np.where(available, np.log(usual), -np.inf)
    problem = jax.device_put(_Problem(by_good, by_row, unit, offsets, shares, weight, precisions))
    ends = np.cumsum([scale.size for scale in scales.values()])

    def evaluate(flat: np.ndarray) -> Any:
        parts = zip(scales.items(), np.split(flat, ends[:-1]), strict=True)
        return _objective({name: scale * part.reshape(scale.shape) for (name, scale), part in parts}, problem)

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), gradient = evaluate(flat)
        return float(value), np.concatenate([np.ravel(scales[name] * np.asarray(gradient[name])) for name in scales])

    options = {"maxiter": _STEPS, "ftol": 1e-6}
    found = scipy.optimize.minimize(
        value_and_gradient, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options
    )
    (_, predicted), _ = evaluate(found.x)
    return np.asarray(predicted, float)
