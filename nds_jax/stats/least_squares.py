"""Weighted least squares, with instruments and absorbed fixed effects, for NumPy and for traced arrays."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nds_jax.errors import InputError
from nds_jax.stats.groups import group_means, namespace

_ROWS_AT_ONCE = 4096
_MOST_ROUNDS = 10_000
_SAMPLE = 5000  # rows that are enough to see an exact relation


class Regression(NamedTuple):
    """Of an outcome (N,), or of M outcomes (N, M), on K regressors."""

    coefficients: Any  # (K,) or (K, M); among collinear regressors, the shortest once they are standardised
    residuals: Any  # in the shape of the outcome; rows of weight 0 get their errors of prediction
    design: Any  # (N, K) the regressors net of the effects; with instruments, their first-stage fitted values
    weight: Any  # (N,)
    bread: Any  # (K, K) the pseudo-inverse of the design's moment matrix
    identification: Any  # (K,) 1 for a regressor that has something which the others lack, and else less

    @property
    def is_identified(self) -> Any:
        return self.identification > 0.999

    @property
    def rank(self) -> int:
        return round(float(self.identification.sum()))

    @property
    def influence(self) -> Any:
        """For one outcome, each row's part (N, K) in the error of the coefficients, as `clustered_errors` takes it."""
        return (self.weight * self.residuals)[:, None] * self.design @ self.bread


def least_squares(
    outcome: Any,
    regressors: Any,
    weight: Any = None,
    *,
    instruments: Any = None,
    effects: Sequence[Any] = (),
    count: int | None = None,
) -> Regression:
    """Weighted least squares or, with `instruments` (N, L), two-stage least squares. It adds no constant.

    The instruments include any exogenous regressors. Each of the `effects` (N,) numbers the rows' groups, whose
    intercepts are absorbed. Traced callers give one set of effects, and the `count` of its groups.
    """
    xp = namespace(outcome, regressors, weight)
    if weight is None:
        weight = xp.ones(len(outcome), outcome.dtype)
    outcomes = outcome if outcome.ndim == 2 else outcome[:, None]
    if effects:
        outcomes = _demeaned(outcomes, weight, effects, count)
        regressors = absorb(regressors, weight, *effects, count=count)
    design = regressors
    if instruments is not None:
        design = regressors - least_squares(regressors, instruments, weight, effects=effects, count=count).residuals
        design = _unless_rounding(design, regressors, weight)
    moment = _moment(design, design, weight)
    bread = pseudo_inverse(moment)
    coefficients = bread @ _moment(design, outcomes, weight)
    residuals = outcomes - regressors @ coefficients.astype(regressors.dtype)
    if outcome.ndim == 1:
        coefficients, residuals = coefficients[:, 0], residuals[:, 0]
    return Regression(coefficients, residuals, design, weight, bread, xp.sum(bread * moment, axis=1))


def absorb(columns: Any, weight: Any, *effects: Any, count: int | None = None) -> Any:
    """The within transformation of `columns` (N, K). One that the effects explain becomes exactly 0."""
    return _unless_rounding(_demeaned(columns, weight, effects, count), columns, weight)


def residualise(columns: Any, controls: Any, weight: Any = None, *, effects: Sequence[Any] = ()) -> Any:
    """The residuals of `columns` (N, K) on `controls` (N, C). One that they explain becomes exactly 0."""
    found = least_squares(columns, controls, weight, effects=effects)
    return _unless_rounding(found.residuals, columns, found.weight)


def pseudo_inverse(moment: Any) -> Any:
    """Of a moment matrix (K, K), whatever the units of its columns."""
    if not len(moment):
        return moment
    xp = namespace(moment)
    scale = inverse_root(xp.diag(moment))
    scales, cutoff = xp.outer(scale, scale), max(1e-11, 10 * float(xp.finfo(moment.dtype).eps))
    return scales * xp.linalg.pinv(scales * moment, rtol=cutoff, hermitian=True)


def inverse_root(values: Any) -> Any:
    """1/√values, and 0 where they are 0."""
    xp = namespace(values)
    return xp.where(values > 0, 1 / xp.sqrt(xp.where(values > 0, values, 1)), 0)


def _demeaned(columns: Any, weight: Any, effects: Sequence[Any], count: int | None) -> Any:
    def within(group: Any, values: Any) -> Any:
        return values - group_means(values, weight, group, count)[group]

    if len(effects) == 1:  # twice, the second time for what rounding left
        return within(effects[0], within(effects[0], columns))
    tolerance = 50 * np.finfo(np.result_type(columns, np.float32)).eps
    projections = [partial(within, group) for group in effects]
    return alternating_projections(columns, projections, lambda one, other: weight @ (one * other), tolerance)


def alternating_projections(
    columns: np.ndarray,
    projections: Sequence[Callable[[np.ndarray], np.ndarray]],
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray],
    tolerance: float,
) -> np.ndarray:
    """What is left of NumPy `columns` (..., K) once all of several sets of effects are taken out.

    Each of the `projections` takes out one set, and is orthogonal under the `inner` product, which has shape (K,).
    Where units come and go, plain turns would take thousands of rounds, so conjugate gradients speed them up
    (Hernández-Ramos, Escalante and Raydan, 2011), as in Stata's reghdfe.
    """

    def taken_in_a_round(values: np.ndarray) -> np.ndarray:
        left = values
        for project in (*projections[1:], *projections[-2::-1]):
            left = project(left)
        return values - left

    negligible = tolerance**2 * inner(columns, columns)
    columns = projections[0](columns)
    direction = residual = taken_in_a_round(columns)
    size = inner(residual, residual)
    for _ in range(_MOST_ROUNDS):
        if not (is_open := size > negligible).any():
            return columns
        taken = taken_in_a_round(direction)
        step = np.divide(size, inner(direction, taken), out=np.zeros_like(size), where=is_open)
        columns, residual = columns - step * direction, residual - step * taken
        before, size = size, inner(residual, residual)
        direction = residual + np.divide(size, before, out=np.zeros_like(size), where=is_open) * direction
    raise InputError("The units share too few periods for their effects to be told from the time effects.")


def _unless_rounding(left: Any, columns: Any, weight: Any) -> Any:
    xp = namespace(left)
    least, weight = max(1e-20, (100 * float(xp.finfo(left.dtype).eps)) ** 2), weight.astype(left.dtype)
    return left * (weight @ left**2 > least * (weight @ columns**2))[None]


def _moment(left: Any, right: Any, weight: Any) -> Any:
    """leftᵀ · diag(weight) · right. NumPy takes it a block at a time, so that wide float32 columns are not copied."""
    if namespace(left, right, weight) is not np:
        return (weight[:, None] * left).T @ right
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(weight), _ROWS_AT_ONCE):
        rows = np.s_[start : start + _ROWS_AT_ONCE]
        total += (weight[rows, None].astype(float) * left[rows]).T @ right[rows]
    return total


def tightest_relation(moment: np.ndarray) -> tuple[np.ndarray, float]:
    """From columns' moment matrix: a mask of those in their tightest linear relation, and the variance that it leaves.

    The columns count as standardised, so a variance of 0 is an exact relation.
    """
    scale = np.maximum(np.sqrt(np.diag(moment)), 1e-150)
    values, vectors = np.linalg.eigh(moment / np.outer(scale, scale))
    return np.abs(vectors[:, 0]) > 1e-3, float(values[0])


def collinear(columns: np.ndarray, names: np.ndarray) -> list[str]:
    """The names in one exact linear relation among columns (N, K) that vary, or none."""
    if not len(names):
        return []
    if len(columns) > _SAMPLE and not collinear(columns[np.linspace(0, len(columns) - 1, _SAMPLE, dtype=int)], names):
        return []
    centred = columns - columns.mean(axis=0)
    members, variance = tightest_relation(centred.T @ centred)
    return names[members].tolist() if variance < 1e-12 else []
