"""Plain Poisson regressions beside the model of quantities, whose form would hide data that contradict it."""

from typing import NamedTuple

import numpy as np

from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.errors import listing
from nds_jax.estimators.check import Check
from nds_jax.estimators.quantities.model import QuantityModel, inputs_of, spent_on
from nds_jax.estimators.quantities.weights import Inputs
from nds_jax.models import frisch
from nds_jax.stats.least_squares import least_squares, residualise
from nds_jax.stats.standard_errors import clustered_mean

_ROUNDS = 3
_CLEAR, _LEAST_GAP = 3.0, 0.25  # in standard errors; and as a fraction of the elasticity, or of 1 if that is smaller
_WIDEST_ERROR = 1.0  # the standard error of a category elasticity past which it says little
_LEAST_VARIATION = 0.002  # of the log index


class _Slope(NamedTuple):
    elasticity: float
    error: float
    variation: float  # of the log price, apart from all else
    fitted: np.ndarray  # (N,)


def _regressed(
    data: Panel, line: np.ndarray, spent: np.ndarray, start: np.ndarray, weight: np.ndarray, columns: np.ndarray
) -> _Slope:
    """Of spending on a log price, the first of the `columns`, by reweighted least squares with unit effects."""
    fitted, effects = start, [np.unique(line, return_inverse=True)[1]]
    for _ in range(_ROUNDS):
        working = np.log(fitted) + spent / fitted - 1
        found = least_squares(working, columns, weight * fitted, effects=effects)
        fitted = fitted * np.exp(np.clip(working - found.residuals - np.log(fitted), -3, 3))
    mover = residualise(columns[:, :1], columns[:, 1:], found.weight, effects=effects)[:, 0]
    variance = np.average(mover**2, weights=found.weight)
    error = float(clustered_mean(mover * found.residuals, found.weight, usual_clusters(data))[1]) / (variance + 1e-300)
    return _Slope(float(found.coefficients[0]) - 1, error, float(np.sqrt(variance)), fitted)


def _why_withheld(whole: _Slope) -> str:
    withheld = "It is withheld, with the figures in which spending is free to follow prices."
    if whole.variation < _LEAST_VARIATION:
        return f"The category's price level barely moves apart from all else, so its elasticity is unknown. {withheld}"
    if whole.error > _WIDEST_ERROR:
        size = f"{whole.error:.2f}"
        return f"The category elasticity has a standard error of {size}, so these data say little of it. {withheld}"
    if whole.elasticity > 2 * whole.error:
        return f"The category elasticity comes out positive, so prices probably follow demand, or inflation. {withheld}"
    return ""


def _agreement(goods: tuple[str, ...], ours: np.ndarray, theirs: dict[int, _Slope], is_worse: np.ndarray) -> Check:
    def beside(good: int) -> str:
        return f"{goods[good]} ({ours[good]:.2f} against {theirs[good].elasticity:.2f})"

    gaps = {
        good: abs(slope.elasticity - ours[good]) / max(_CLEAR * slope.error, _LEAST_GAP * max(-ours[good], 1))
        for good, slope in theirs.items()
    }
    if doubted := [good for good, gap in gaps.items() if gap > 1 and is_worse[good]]:
        message = (
            "With spending free, the own-price elasticity clearly differs from that of a plain regression, which "
            f"predicts as well, for {listing(map(beside, doubted))}. Such a price gets no advice."
        )
        return Check("regression_agrees", False, message, prices=tuple(goods[good] for good in doubted))
    message = "No good's elasticity with spending free clearly differs from a regression that predicts as well."
    furthest = f" The furthest is that of {beside(max(gaps, key=gaps.__getitem__))}." if gaps else ""
    return Check("regression_agrees", True, message + furthest)


def _controls(model: QuantityModel, inputs: Inputs) -> np.ndarray:
    peaks = inputs.peaks @ model.coefficients.weights.peaks[: inputs.peaks.shape[1]]
    return np.column_stack([inputs.covariates, peaks, np.log(inputs.available.mean(axis=1))])


def checked(model: QuantityModel, data: Panel, residuals: np.ndarray) -> QuantityModel:
    """With what the regressions say of these training rows. `residuals` are those of the first stage."""
    (weights, levels), line, inputs = model.coefficients, model.lines(data), inputs_of(model, data)
    inputs, shared = inputs._replace(residuals=residuals), weights.substitution()
    parts = frisch.parts(shared, weights.tastes(inputs, levels[line]), inputs.prices)
    expected, spent = parts.spending / inputs.deflator[:, None] + 1e-300, spent_on(data) / inputs.deflator[:, None]
    weight, logs = data.weight / expected.sum(axis=1), (np.log(inputs.prices) - inputs.origin) * inputs.available
    mix = levels[-1] * inputs.available / (inputs.available @ levels[-1])[:, None]
    index, by_good, controls = (
        np.sum(mix * logs, axis=1),
        np.dstack([inputs.features, residuals]),
        _controls(model, inputs),
    )
    means = np.einsum("ng,ngf->nf", mix, by_good)
    whole = _regressed(
        data, line, spent.sum(axis=1), expected.sum(axis=1), weight, np.column_stack([index, means, controls])
    )

    slopes = frisch.slopes(shared, parts)
    own = slopes.own + np.sum(slopes.part * slopes.across, axis=1) - 1
    ours = data.weight @ (expected * own) / (data.weight @ expected + 1e-300)
    theirs, is_worse = {}, np.zeros(len(ours), bool)
    for good in np.flatnonzero(weight @ spent):
        counted, others = weight * inputs.available[:, good], index - mix[:, good] * logs[:, good]
        columns = np.column_stack([logs[:, good], others, by_good[:, good], means, controls])
        slope = _regressed(data, line, spent[:, good], expected[:, good], counted, columns)
        if slope.variation >= _LEAST_VARIATION:
            theirs[int(good)] = slope
            is_worse[good] = (
                counted @ (np.abs(expected[:, good] - spent[:, good]) - np.abs(slope.fitted - spent[:, good])) >= 0
            )
    return model._replace(why_withheld=_why_withheld(whole), agreement=_agreement(data.goods, ours, theirs, is_worse))
