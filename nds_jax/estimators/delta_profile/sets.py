"""From each row's KL along δ, to an estimate of δ with its set, and to whether the stock helps."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import stdtrit

from nds_jax.stats.standard_errors import Clusters, clustered_errors, clustered_mean
from nds_jax.training.losses import EXACT_KL

_LEVEL = 0.95
_PAPER_ERRORS = 2  # its set holds each δ within this many standard errors of the best
_POINTS, _REACH = 5, 6  # of the window around the minimum; and its half-width, in standard errors
_HALF_WIDTHS, _LONGEST = (0.05, 0.5), -np.log(0.01)  # in the log of the memory's length, −ln(1 − δ)
_APPROXIMATION = 10 * EXACT_KL  # a KL up to this may be the model's own error, and far above it is noise


class Curve(NamedTuple):
    deltas: np.ndarray  # (K,) rising
    losses: np.ndarray  # (K, N) each row's KL; NaN for a fit that diverged

    def finite(self) -> "Curve":
        kept = np.isfinite(self.losses).all(axis=1)
        return Curve(self.deltas[kept], self.losses[kept])

    def means(self, weight: np.ndarray) -> np.ndarray:
        return np.average(self.losses, axis=1, weights=weight)


class Estimate(NamedTuple):
    delta: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def _log_length(delta: np.ndarray) -> np.ndarray:
    """In which a profile is nearly a parabola."""
    return -np.log1p(-delta)


def window(curve: Curve, weight: np.ndarray, free_shares: int) -> list[float]:
    """Points that span the minimum widely enough for the solver's own noise to matter little."""
    lengths, kl = _log_length(curve.deltas), curve.means(weight)
    best = int(kl.argmin())
    centre, half, near = lengths[best], _HALF_WIDTHS[1], np.sort(np.argsort(np.abs(np.arange(len(kl)) - best))[:5])
    if len(near) > 2:
        _, slope, bend = polynomial.polyfit(lengths[near], kl[near], 2)
        if bend > 0:
            beside = lengths[[max(best - 1, 0), min(best + 1, len(kl) - 1)]]
            centre, error = np.clip(-slope / (2 * bend), *beside), np.sqrt(max(kl[best], 0) / (free_shares * bend))
            # A coarse grid places the centre less well than the data could.
            half = np.clip(max(_REACH * error, np.ptp(beside) / 6), *_HALF_WIDTHS)
    centre = np.clip(centre, half, _LONGEST - half)
    return (-np.expm1(-centre - half * np.linspace(-1, 1, _POINTS))).round(6).tolist()


def confidence_set(curve: Curve, weight: np.ndarray, clusters: Clusters) -> Estimate:
    """The profile M-estimator with its clustered sandwich, from a cubic through each row's KL in the `window`.

    The other weights follow δ along the profile, so a row's slope is its efficient score. The variance also counts how
    far the fits lie off the cubic, and how far an error of approximation could move the minimum.
    """
    if len(curve.deltas) < _POINTS:
        return Estimate()
    lengths, part = _log_length(curve.deltas), weight / weight.sum()
    centre, half = lengths.mean(), np.ptp(lengths) / 2
    powers = polynomial.polyvander((lengths - centre) / half, 3)
    solution = np.linalg.pinv(powers)
    cubics, kl = solution @ curve.losses, curve.losses @ part
    tried = np.linspace(max(-1.5, -centre / half), 1.5, 3001)
    at = tried[polynomial.polyval(tried, cubics @ part).argmin()]
    of_slope, bend = np.array([0, 1, 2 * at, 3 * at**2]), np.array([0, 0, 2, 6 * at]) @ cubics @ part
    if abs(at) == 1.5 or not bend > 0:
        return Estimate()

    errors = clustered_errors((part * (of_slope @ cubics) / bend)[:, None], clusters)
    of_solver = np.sum((kl - powers @ cubics @ part) ** 2) * np.sum((of_slope @ solution) ** 2) / bend**2
    least = max(kl.min(), 1e-30)
    of_form = 2 * min(least, _APPROXIMATION * (_APPROXIMATION / least) ** 2) / bend
    margin = np.sqrt(errors._replace(se=np.sqrt(errors.se**2 + of_solver)).margin(_LEVEL)[0] ** 2 + of_form)
    return Estimate(*np.maximum(-np.expm1(-centre - half * (at + margin * np.array([0, -1, 1]))), 0).tolist())


def finer(curve: Curve, weight: np.ndarray) -> list[float]:
    """Points that cut into thirds the two gaps beside the minimum."""
    deltas, best = curve.deltas, int(curve.means(weight).argmin())
    beside = [deltas[at] for at in (best - 1, best + 1) if 0 <= at < len(deltas)]
    return [
        round(float(deltas[best] + (other - deltas[best]) * part), 6) for other in beside for part in (1 / 3, 2 / 3)
    ]


def papers_set(curve: Curve, weight: np.ndarray, clusters: Clusters) -> tuple[Estimate, np.ndarray]:
    """On the rows with weight; and the δ that pass. The set runs out to the nearest that fails, as none between did."""
    kl, se = clustered_mean(curve.losses, weight, clusters)
    best, deltas = int(kl.argmin()), curve.deltas
    passing = np.flatnonzero(kl <= kl[best] + _PAPER_ERRORS * se[best])
    ends = np.clip([best, passing[0] - 1, passing[-1] + 1], 0, len(deltas) - 1)
    return Estimate(*deltas[ends].tolist()), deltas[passing]


def stock_helps(with_stock: np.ndarray, static: np.ndarray, weight: np.ndarray, clusters: Clusters) -> bool:
    """A one-sided paired t-test at 5%, on rows that neither fit has seen and that did not choose δ.

    Each row's gain is relative to its own losses, or a few large gains would swell the error and hide the rest.
    """
    gain, error = clustered_mean((static - with_stock) / (static + with_stock + 1e-30), weight, clusters)
    freedom = max(min(len(np.unique(ids[weight > 0])) for ids in clusters.values()) - 1, 4)
    return bool(gain > stdtrit(freedom, _LEVEL) * error and np.average(static - with_stock, weights=weight) > EXACT_KL)
