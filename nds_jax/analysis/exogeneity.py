"""The control function's test of whether prices are exogenous."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from nds_jax.analysis.groups import mean_rows, training_groups
from nds_jax.analysis.intervals import Refits, sampling_error
from nds_jax.data.panel import Panel
from nds_jax.estimate.system import System
from nds_jax.trees import entry


def exogeneity_test(data: Panel, refits: Refits) -> pd.DataFrame:
    """At the means, how far each share moves with a standard deviation of its own first-stage residual."""
    system = refits.system
    rows, goods = system.rows(data), len(system.goods)
    probes = entry(mean_rows(rows, training_groups(data)), np.zeros(2 * goods, int))
    step = np.diag(rows.context.residuals[~data.is_test].std(axis=0))
    residuals: Any = np.vstack([step, -step])
    probes = probes._replace(context=probes.context._replace(residuals=residuals))

    def effect(system: System) -> np.ndarray:
        up, down = np.split(system.shares(probes), 2)
        return np.diag(up - down) / 2

    found = effect(system)
    error = sampling_error(effect, found, refits)
    table = pd.DataFrame({"effect": found, "se": error.se}, pd.Index(system.goods, name="good"))
    table["p_value"] = 2 * stdtr(error.freedom, -(table["effect"] / table["se"]).abs())
    joint = pd.DataFrame({"p_value": min(1, goods * table["p_value"].min())}, pd.Index(["all goods"], name="good"))
    return pd.concat([table, joint])
