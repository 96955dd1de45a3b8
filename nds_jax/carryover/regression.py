"""Scoring steps for a logit of shares with unit effects, many controls, and errors that last."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import rel_entr, softmax

from nds_jax.carryover.records import Records, for_each_good, instrument_columns
from nds_jax.data.clusters import Spread, spread_of_sums
from nds_jax.data.within import group_totals

_LAGS = 4  # of the errors' autoregression; a lasting taste beside fresh noise needs more than one
_SWEEPS = 6  # two sets of effects are taken out in turn
_MOST_STEPS = 12
_SETTLED = 0.02  # a gain, as a part of the loss; the next would be about its square
_ROUNDING = 1e-5  # the least standard error of a slope, since an exact fit leaves only rounding


def inverse(gram: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """A pseudo-inverse that ignores the columns' units. `sizes` are their sums of squares before any projection."""
    sizes = np.diag(gram) if sizes is None else sizes
    scale = np.where(sizes > 0, 1 / np.sqrt(np.where(sizes > 0, sizes, 1)), 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = scale[:, None] * vectors[:, values > 1e-10]
    return kept / values[values > 1e-10] @ kept.T


class Coefficients(NamedTuple):
    """Least squares of a target on K columns, all net of the controls."""

    values: np.ndarray  # (K,)
    influence: np.ndarray  # (N, K) each row's part in the error of the values
    is_told: np.ndarray  # (K,) whether a column has anything that the others lack

    def spread(self, records: Records) -> Spread:
        se, freedom = spread_of_sums(self.influence, records.clusters)
        return Spread(np.where(self.is_told, np.maximum(se, _ROUNDING), np.inf), freedom)


def slopes(columns: np.ndarray, target: np.ndarray) -> Coefficients:
    """`columns` are (N, G, K) and `target` is (N, G), both from `Projection.left`."""
    flat = columns.reshape(-1, columns.shape[2])
    gram = flat.T @ flat
    bread = inverse(gram)
    values = bread @ (target.ravel() @ flat)
    influence = np.einsum("ngk,ng->nk", columns, target - columns @ values) @ bread
    return Coefficients(values, influence, np.diag(bread @ gram) > 0.999)


def apart_from(given: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The residuals of `columns` (N, G, K) on `given` (N, G, L)."""
    flat = given.reshape(-1, given.shape[2])
    return columns - (flat @ (inverse(flat.T @ flat) @ (flat.T @ columns.reshape(len(flat), -1)))).reshape(
        columns.shape
    )


def each_slope(given: np.ndarray, columns: np.ndarray, target: np.ndarray) -> Coefficients:
    """The slope on each of `columns` in turn, beside those that are `given`."""
    left, target = apart_from(given, columns), apart_from(given, target[..., None])
    sizes = np.sum(left**2, axis=(0, 1))
    is_told = sizes > 1e-8 * np.sum(columns**2, axis=(0, 1))
    scaled = left / np.where(is_told, sizes, np.inf)
    values = np.sum(scaled * target, axis=(0, 1))
    return Coefficients(values, np.sum(scaled * (target - left * values), axis=1), is_told)


def _differences(errors: np.ndarray, age: np.ndarray) -> scipy.sparse.csr_array:
    """The operator (N, N) that leaves of `errors` (N, G) what the unit's earlier ones do not predict."""
    entries = []
    for order in range(_LAGS + 1):
        known = np.flatnonzero(age >= order)
        lagged = np.stack([errors[known - lag].ravel() for lag in range(order + 1)], axis=1)
        gram = lagged.T @ lagged
        filter_ = np.append(1, -inverse(gram[1:, 1:]) @ gram[1:, 0])
        size = np.sqrt((filter_ @ gram @ filter_ / max(len(lagged), 1) + 1e-14) / (np.mean(errors**2) + 1e-14))
        rows = np.flatnonzero(np.minimum(age, _LAGS) == order)
        entries += [(np.full(len(rows), each / size), rows, rows - lag) for lag, each in enumerate(filter_)]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), shape=(len(age), len(age)))


class Projection:
    """Takes the effects and the controls out of terms in the scores, weighted as at some fitted `shares` (N, G).

    With `errors` (N, G), it also takes out of each row what those of earlier rows predict.
    """

    def __init__(self, records: Records, shares: np.ndarray, errors: np.ndarray | None = None) -> None:
        self._records, self._shares = records, shares
        size, goods = shares.shape
        curvature = records.weight[:, None, None] * shares[:, :, None] * (np.eye(goods) - shares[:, None])
        totals = (group_totals(curvature.reshape(size, -1), group) for group in records.effects)
        self._inverses = [np.linalg.pinv(each.reshape(-1, goods, goods), 1e-10, hermitian=True) for each in totals]
        self._filter = scipy.sparse.diags_array(np.sqrt(records.weight)).tocsr()
        if errors is not None:
            self._filter = self._filter @ _differences(errors, records.age)
        self._controls = self._whitened(self._less_effects(records.controls))
        flat = self._controls.reshape(size * goods, -1)
        sizes = np.einsum("ng,ngk,ngk->k", shares, records.controls, records.controls)
        self._bread = inverse(flat.T @ flat, sizes)
        self._instruments = None if records.weakest_f is None else self.left(instrument_columns(records))

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - np.einsum("ng,ngk->nk", self._shares, columns)[:, None]

    def _less_effects(self, columns: np.ndarray) -> np.ndarray:
        records = self._records
        mass = (records.weight[:, None] * self._shares)[..., None]
        pairs = list(zip(records.effects, self._inverses, strict=True))
        for group, bread in pairs * (_SWEEPS if len(pairs) > 1 else 1):
            totals = group_totals((mass * self._centred(columns)).reshape(len(columns), -1), group)
            columns = columns - (bread @ totals.reshape(len(bread), *columns.shape[1:]))[group]
        return columns

    def pearson(self, columns: np.ndarray) -> np.ndarray:
        """Terms (N, G, K) on the scale of the shares' noise."""
        return np.sqrt(self._shares)[..., None] * self._centred(columns)

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        return (self._filter @ self.pearson(columns).reshape(len(columns), -1)).reshape(columns.shape)

    def _on_controls(self, whitened: np.ndarray) -> np.ndarray:
        return self._bread @ np.tensordot(self._controls, whitened, ((0, 1), (0, 1)))

    def left(self, columns: np.ndarray) -> np.ndarray:
        """What the effects and the controls leave of terms (N, G, K), whitened. Zero if that is only rounding."""
        whitened = self._whitened(self._less_effects(columns))
        left = whitened - np.tensordot(self._controls, self._on_controls(whitened), 1)
        sizes = np.einsum("ng,ngk,ngk->k", self._shares, columns, columns)
        return left * (np.einsum("ngk,ngk->k", left, left) > 1e-14 * sizes)

    def instrumented(self, columns: np.ndarray) -> np.ndarray:
        """`left`, for terms made of prices: with instruments, only the part that those explain."""
        left = self.left(columns)
        return left if self._instruments is None else left - apart_from(self._instruments, left)

    def shortfall(self, shares: np.ndarray) -> np.ndarray:
        """`left` (N, G) of the change in the scores that would turn fitted `shares` into the observed ones."""
        return self.left(shortfall(self._records.shares, shares)[..., None])[..., 0]

    def explained(self, target: np.ndarray) -> np.ndarray:
        """The change in the scores (N, G) by which the effects and the controls best meet `target`."""
        coefficients = self._on_controls(self._whitened(self._less_effects(target[..., None])))[:, 0]
        return target - self._less_effects((target - self._records.controls @ coefficients)[..., None])[..., 0]

    def misfit(self, shares: np.ndarray) -> np.ndarray:
        """Each row's whitened squared error (N,), for comparing fitted `shares`."""
        errors = (self._records.shares - shares) / np.where(self._shares > 0, self._shares, 1)
        return np.sum(self._whitened(errors[..., None]) ** 2, axis=(1, 2))


def logit(scores: np.ndarray, available: np.ndarray) -> np.ndarray:
    return softmax(np.where(available, scores, -1e30), axis=1) * available


def shortfall(observed: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The change in the scores (N, G) that would meet the observed shares, to first order."""
    return (observed - fitted) / np.maximum(fitted, 1e-12)


class Baseline(NamedTuple):
    """The logit in which only today's prices count."""

    records: Records
    scores: np.ndarray  # (N, G)
    own_slopes: np.ndarray  # (G,) of each score in the good's own log price
    errors: np.ndarray  # (N, G) Pearson's residuals
    regression: Projection  # which whitens by those errors
    own: np.ndarray  # (N, G, G) what it leaves of the own prices
    target: np.ndarray  # (N, G) and of the shortfall


def baseline(records: Records) -> Baseline:
    own, available = for_each_good(records.log_prices, len(records.goods)), records.available

    def loss(scores: np.ndarray) -> float:
        return float(records.weight @ rel_entr(records.shares, logit(scores, available) + 1e-300).sum(axis=1))

    scores, own_slopes = np.log(records.unit_means(records.shares) + 1e-12), np.zeros(len(records.goods))
    for count in range(_MOST_STEPS):
        # The first step is linearised halfway to the data, or a promotion's tenfold sales would throw it far off.
        fitted = logit(scores, available)
        shares = fitted if count else (fitted + records.shares) / 2
        target = shortfall(records.shares, shares) + np.log((shares + 1e-300) / (fitted + 1e-300))
        regression = Projection(records, shares)
        step = slopes(regression.instrumented(own), regression.left(target[..., None])[..., 0]).values
        change, before = own @ step + regression.explained(target - own @ step), loss(scores)
        # A step is halved until it helps. With instruments the slopes do not minimise the loss, so it may rise.
        allowed = before * (1 if records.weakest_f is None else 2)
        part = next((0.5**at for at in range(8) if loss(scores + 0.5**at * change) <= allowed), 0)
        scores, own_slopes = scores + part * change, own_slopes + part * step
        if count and part in (0, 1) and abs(before - loss(scores)) < _SETTLED * before + 1e-9 * len(scores):
            break

    shares = logit(scores, available)
    target = shortfall(records.shares, shares)
    errors = np.sqrt(shares * (records.weight > 0)[:, None]) * target
    regression = Projection(records, shares, errors)
    return Baseline(
        records, scores, own_slopes, errors, regression, regression.instrumented(own), regression.shortfall(shares)
    )
