"""The strength of a first stage."""

import numpy as np

from nds_jax.stats.least_squares import inverse_root, least_squares, residualise
from nds_jax.stats.standard_errors import Clusters, conservative_errors

WEAK_F = 10  # Staiger and Stock's rule of thumb


def conditional_f(
    target: np.ndarray, others: np.ndarray, instruments: np.ndarray, weight: np.ndarray, clusters: Clusters
) -> float:
    """Sanderson and Windmeijer's (2016) test that `instruments` (N, L) move `target` (N,) apart from `others` (N, T).

    All are net of the controls. The signal is set against the trace of its clustered variance, as in Montiel Olea and
    Pflueger's (2013) effective F, which holds up with few clusters. With too few instruments it is 0.
    """
    structural = least_squares(target, others, weight, instruments=instruments)
    first_stage = least_squares(structural.residuals, instruments, weight)
    if first_stage.rank <= others.shape[1]:
        return 0.0
    root = np.sqrt(weight)
    spare = residualise(instruments, structural.design, weight) * inverse_root(weight @ instruments**2)
    basis = np.linalg.svd(root[:, None] * spare, full_matrices=False)[0][:, : first_stage.rank - structural.rank]
    signal = basis.T @ (root * structural.residuals)
    (error,) = conservative_errors(basis * (root * first_stage.residuals)[:, None], clusters, weight > 0, joint=True)
    return float(signal @ signal / (error**2 + 1e-20 * weight @ target**2 + 1e-300))
