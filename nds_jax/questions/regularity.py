"""How far a fit is from rational, over many rows."""

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.estimators.fitted_system import FittedSystem, rows_of
from nds_jax.questions.each_row import ask
from nds_jax.questions.groups import group_rows
from nds_jax.theory import regularity as theory
from nds_jax.trees import entry

_CURVATURE_TOLERANCE = 1e-6


def regularity(system: FittedSystem, data: Panel) -> pd.Series:
    """The paper's dashboard, on evenly spaced rows: the held-out ones if there are any."""
    goods, chosen = len(data.goods), np.flatnonzero(data.is_test | ~data.is_test.any())
    chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), 2048, max(4, 2**18 // goods**2)), dtype=int)]
    found = ask(system, theory.regularity, entry(rows_of(system, data), chosen), cells=goods**2)
    groups = group_rows(data.take(chosen))
    means = {f"{name}_mean": groups.mean(values)[0] for name, values in found._asdict().items()}
    worst = {f"{name}_max": values.max() for name, values in found._asdict().items()}
    return pd.Series(means | worst | {"curvature_violations": groups.mean(found.curvature > _CURVATURE_TOLERANCE)[0]})
