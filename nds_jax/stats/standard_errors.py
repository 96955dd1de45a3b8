"""Cluster-robust standard errors, one-way and two-way (Cameron, Gelbach and Miller, 2011)."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from nds_jax.stats.groups import group_totals

FEWEST_CLUSTERS = 5  # for an interval

Clusters = dict[str, np.ndarray]
"""Each row's cluster, numbered from 0, under the name of the grouping: one, or two and then their "cell"."""


class StandardErrors(NamedTuple):
    se: np.ndarray
    degrees_of_freedom: np.ndarray  # one fewer than the clusters of the grouping with the larger variance

    def margin(self, level: float) -> np.ndarray:
        """The half-width of Student's interval."""
        values, positions = np.unique(self.degrees_of_freedom, return_inverse=True)
        return stdtrit(values, (1 + level) / 2)[positions] * self.se

    def p_value(self, estimate: np.ndarray) -> np.ndarray:
        """Two-sided, for a true value of 0."""
        return 2 * stdtr(self.degrees_of_freedom, -np.abs(estimate) / np.maximum(self.se, 1e-300))


def clusters_of(**groupings: np.ndarray) -> Clusters:
    """From one or two arrays of ids (N,). One that puts all rows together is left out."""
    clusters = {name: np.unique(ids, return_inverse=True)[1] for name, ids in groupings.items() if np.ptp(ids)}
    if len(clusters) == 2:
        first, second = clusters.values()
        clusters["cell"] = np.unique(first * len(first) + second, return_inverse=True)[1]
    return clusters


def clustered_variances(influence: np.ndarray, clusters: Clusters) -> np.ndarray:
    """Liang and Zeger's variances of the sums of `influence` (N, K), times G/(G − 1); a row for each grouping."""
    totals = [group_totals(influence, ids) for ids in clusters.values()]
    return np.array([len(each) * each.var(axis=0, ddof=1) for each in totals])


def combine_variances(variances: np.ndarray, counts: np.ndarray) -> StandardErrors:
    """From K variances under each grouping, shape (1 or 3, K), and the number of clusters in each.

    Two-way clustering adds the first two and takes off that of their cells, which both count. That can be negative, so
    it is raised to the larger of the two.
    """
    variance = variances[0]
    if len(counts) > 1:
        variance = np.maximum(variances[0] + variances[1] - variances[2], variances[:2].max(axis=0))
    return StandardErrors(np.sqrt(variance), counts[variances[:2].argmax(axis=0)] - 1)


def clustered_errors(influence: np.ndarray, clusters: Clusters) -> StandardErrors:
    """Of K estimates, from each row's part in their errors (N, K)."""
    return combine_variances(clustered_variances(influence, clusters), _counts(clusters))


def conservative_errors(
    influence: np.ndarray, clusters: Clusters, counted: np.ndarray, *, joint: bool = False
) -> np.ndarray:
    """The larger of the clustered and the unclustered errors, over the `counted` rows, which may span few clusters.

    With `joint` there is one error for all K columns: the root of the trace of their covariance.
    """
    kept = clusters_of(**{name: ids[counted] for name, ids in clusters.items() if name != "cell"})
    errors = np.zeros(1 if joint else influence.shape[1])
    for each in filter(None, (clusters_of(row=np.flatnonzero(counted)), kept)):
        variances = clustered_variances(influence[counted], each)
        if joint:
            variances = variances.sum(axis=1, keepdims=True)
        errors = np.maximum(errors, combine_variances(variances, _counts(each)).se)
    return errors


def clustered_mean(values: np.ndarray, weight: np.ndarray, clusters: Clusters) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of `values` (..., N), and their `conservative_errors`."""
    fraction = weight / weight.sum()
    mean = values @ fraction
    influence = ((values - mean[..., None]) * fraction).reshape(-1, len(weight)).T
    return mean, conservative_errors(influence, clusters, weight > 0).reshape(mean.shape)


def _counts(clusters: Clusters) -> np.ndarray:
    return np.array([ids.max() + 1 for ids in clusters.values()])
