"""Scoring steps for a logit of shares with unit effects, many controls, and errors that last."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import rel_entr, softmax

from nds_jax.estimators.habit_test.sample import EstimationSample, for_each_good, instrument_columns
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import alternating_projections, least_squares, pseudo_inverse
from nds_jax.stats.standard_errors import StandardErrors, clustered_errors

_LAGS = 4  # of the errors' autoregression; a lasting taste beside fresh noise needs more than one
_MOST_STEPS = 12
_SETTLED = 0.02  # a gain, as a fraction of the loss; the next would be about its square
_ROUNDING = 1e-5  # the least standard error of a slope, since an exact fit leaves only rounding


class Coefficients(NamedTuple):
    """Least squares of a target on K columns, all net of the controls."""

    values: np.ndarray  # (K,)
    influence: np.ndarray  # (N, K) each row's part in the error of the values
    is_identified: np.ndarray  # (K,) whether a column has anything that the others lack

    def standard_errors(self, sample: EstimationSample) -> StandardErrors:
        se, degrees_of_freedom = clustered_errors(self.influence, sample.clusters)
        return StandardErrors(np.where(self.is_identified, np.maximum(se, _ROUNDING), np.inf), degrees_of_freedom)


def _stacked(columns: np.ndarray) -> np.ndarray:
    """From (N, G, K) to a row for each row and good."""
    return columns.reshape(len(columns) * columns.shape[1], -1)


def slopes(columns: np.ndarray, target: np.ndarray) -> Coefficients:
    """`columns` are (N, G, K) and `target` is (N, G), both from `Projection.residualise`."""
    found = least_squares(target.ravel(), _stacked(columns))
    return Coefficients(found.coefficients, found.influence.reshape(columns.shape).sum(axis=1), found.is_identified)


def net_of(given: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of `columns` (N, G, K) on `given` (N, G, L)."""
    return least_squares(_stacked(columns), _stacked(given)).residuals.reshape(columns.shape)


def each_slope(given: np.ndarray, columns: np.ndarray, target: np.ndarray) -> Coefficients:
    """The slope on each of `columns` in turn, beside those that are `given`."""
    left, target = net_of(given, columns), net_of(given, target[..., None])
    sizes = np.sum(left**2, axis=(0, 1))
    is_identified = sizes > 1e-8 * np.sum(columns**2, axis=(0, 1))
    scaled = left / np.where(is_identified, sizes, np.inf)
    values = np.sum(scaled * target, axis=(0, 1))
    return Coefficients(values, np.sum(scaled * (target - left * values), axis=1), is_identified)


def _quasi_differences(errors: np.ndarray, age: np.ndarray) -> scipy.sparse.csr_array:
    """The operator (N, N) that leaves of `errors` (N, G) what the unit's earlier ones do not predict."""
    entries = []
    for order in range(_LAGS + 1):
        known = np.flatnonzero(age >= order)
        lagged = np.stack([errors[known - lag].ravel() for lag in range(order + 1)], axis=1)
        autoregression = least_squares(lagged[:, 0], lagged[:, 1:])
        filter_ = np.append(1, -autoregression.coefficients)
        variance = np.sum(autoregression.residuals**2) / max(len(lagged), 1)
        size = np.sqrt((variance + 1e-14) / (np.mean(errors**2) + 1e-14))
        rows = np.flatnonzero(np.minimum(age, _LAGS) == order)
        entries += [(np.full(len(rows), each / size), rows, rows - lag) for lag, each in enumerate(filter_)]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(len(age), len(age)))


class Projection:
    """Takes the effects and the controls out of terms in the scores, weighted as at some fitted `shares` (N, G).

    With `errors` (N, G), it also takes out of each row what those of earlier rows predict.
    """

    def __init__(self, sample: EstimationSample, shares: np.ndarray, errors: np.ndarray | None = None) -> None:
        self._sample, self._shares = sample, shares
        size, goods = shares.shape
        curvature = sample.weight[:, None, None] * shares[:, :, None] * (np.eye(goods) - shares[:, None])
        totals = (group_totals(curvature.reshape(size, -1), group) for group in sample.effects)
        self._inverses = [np.linalg.pinv(each.reshape(-1, goods, goods), 1e-10, hermitian=True) for each in totals]
        self._filter = scipy.sparse.diags_array(np.sqrt(sample.weight)).tocsr()
        if errors is not None:
            self._filter = self._filter @ _quasi_differences(errors, sample.age)
        controls = self._whitened(self._less_effects(sample.controls))
        self._controls = self._unless_rounding(controls, sample.controls, 1e-10)
        self._bread = pseudo_inverse(_stacked(self._controls).T @ _stacked(self._controls))
        self._instruments = None if sample.weakest_f is None else self.residualise(instrument_columns(sample))

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - np.einsum("ng,ngk->nk", self._shares, columns)[:, None]

    def _less_effects(self, columns: np.ndarray) -> np.ndarray:
        mass = (self._sample.weight[:, None] * self._shares)[..., None]

        def within(group: np.ndarray, inverse: np.ndarray, values: np.ndarray) -> np.ndarray:
            totals = group_totals((mass * self._centred(values)).reshape(len(values), -1), group)
            return values - (inverse @ totals.reshape(len(inverse), *values.shape[1:]))[group]

        def inner(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.einsum("ngk,ngk->k", mass * self._centred(one), self._centred(other))

        projections = [partial(within, *each) for each in zip(self._sample.effects, self._inverses, strict=True)]
        if len(projections) == 1:
            return projections[0](columns)
        return alternating_projections(columns, projections, inner, tolerance=1e-9)

    def pearson(self, columns: np.ndarray) -> np.ndarray:
        """Terms (N, G, K) on the scale of the shares' noise."""
        return np.sqrt(self._shares)[..., None] * self._centred(columns)

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        return (self._filter @ self.pearson(columns).reshape(len(columns), -1)).reshape(columns.shape)

    def _on_controls(self, whitened: np.ndarray) -> np.ndarray:
        return self._bread @ np.tensordot(self._controls, whitened, ((0, 1), (0, 1)))

    def residualise(self, columns: np.ndarray) -> np.ndarray:
        """What the effects and the controls leave of terms (N, G, K), whitened. Zero if that is only rounding."""
        whitened = self._whitened(self._less_effects(columns))
        left = whitened - np.tensordot(self._controls, self._on_controls(whitened), 1)
        return self._unless_rounding(left, columns, 1e-14)

    def _unless_rounding(self, left: np.ndarray, columns: np.ndarray, least: float) -> np.ndarray:
        sizes = np.einsum("ng,ngk,ngk->k", self._shares, columns, columns)
        return left * (np.einsum("ngk,ngk->k", left, left) > least * sizes)

    def instrumented(self, columns: np.ndarray) -> np.ndarray:
        """`residualise`, for terms made of prices: with instruments, only the part that those explain."""
        left = self.residualise(columns)
        return left if self._instruments is None else left - net_of(self._instruments, left)

    def working_residuals(self, shares: np.ndarray) -> np.ndarray:
        """`residualise` (N, G) of the change in the scores that would turn fitted `shares` into the observed ones."""
        return self.residualise(working_residuals(self._sample.shares, shares)[..., None])[..., 0]

    def explained(self, target: np.ndarray) -> np.ndarray:
        """The change in the scores (N, G) by which the effects and the controls best meet `target`."""
        coefficients = self._on_controls(self._whitened(self._less_effects(target[..., None])))[:, 0]
        return target - self._less_effects((target - self._sample.controls @ coefficients)[..., None])[..., 0]

    def misfit(self, shares: np.ndarray) -> np.ndarray:
        """Each row's whitened squared error (N,), for comparing fitted `shares`."""
        errors = (self._sample.shares - shares) / np.where(self._shares > 0, self._shares, 1)
        return np.sum(self._whitened(errors[..., None]) ** 2, axis=(1, 2))


def logit(scores: np.ndarray, available: np.ndarray) -> np.ndarray:
    return softmax(np.where(available, scores, -1e30), axis=1) * available


def working_residuals(observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The change in the scores (N, G) that would meet the observed shares, to first order."""
    return (observed - fitted) / np.maximum(fitted, 1e-12)


class StaticLogit(NamedTuple):
    """The logit in which only today's prices count."""

    sample: EstimationSample
    scores: np.ndarray  # (N, G)
    own_slopes: np.ndarray  # (G,) of each score in the good's own log price
    errors: np.ndarray  # (N, G) Pearson's residuals
    regression: Projection  # which whitens by those errors
    own: np.ndarray  # (N, G, G) what it leaves of the own prices
    target: np.ndarray  # (N, G) and of the working residuals


def static_logit(sample: EstimationSample) -> StaticLogit:
    own, available = for_each_good(sample.log_prices, len(sample.goods)), sample.available

    def loss(scores: np.ndarray) -> float:
        return float(sample.weight @ rel_entr(sample.shares, logit(scores, available) + 1e-300).sum(axis=1))

    scores, own_slopes = np.log(sample.unit_means(sample.shares) + 1e-12), np.zeros(len(sample.goods))
    for count in range(_MOST_STEPS):
        # The first step is linearised halfway to the data, or a promotion's tenfold sales would throw it far off.
        fitted = logit(scores, available)
        shares = fitted if count else (fitted + sample.shares) / 2
        target = working_residuals(sample.shares, shares) + np.log((shares + 1e-300) / (fitted + 1e-300))
        regression = Projection(sample, shares)
        step = slopes(regression.instrumented(own), regression.residualise(target[..., None])[..., 0]).values
        change, before = own @ step + regression.explained(target - own @ step), loss(scores)
        del regression  # it is as large as the controls, and the next is made before this name is set again
        # A step is halved until it helps. With instruments the slopes do not minimise the loss, so it may rise.
        allowed = before * (1 if sample.weakest_f is None else 2)
        part = next((0.5**at for at in range(8) if loss(scores + 0.5**at * change) <= allowed), 0)
        scores, own_slopes = scores + part * change, own_slopes + part * step
        if count and part in (0, 1) and abs(before - loss(scores)) < _SETTLED * before + 1e-9 * len(scores):
            break

    shares = logit(scores, available)
    target = working_residuals(sample.shares, shares)
    errors = np.sqrt(shares * (sample.weight > 0)[:, None]) * target
    regression = Projection(sample, shares, errors)
    return StaticLogit(
        sample,
        scores,
        own_slopes,
        errors,
        regression,
        regression.instrumented(own),
        regression.working_residuals(shares),
    )
