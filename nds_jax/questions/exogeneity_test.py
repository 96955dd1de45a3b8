"""The control function's test of whether prices are exogenous."""

from typing import Any

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.questions import withheld
from nds_jax.questions.confidence_intervals import replications_of, sampling_error
from nds_jax.questions.groups import mean_rows, training_groups
from nds_jax.runtime.cache import caching
from nds_jax.trees import entry


@caching()
def exogeneity_test(system: FittedSystem, data: Panel) -> pd.DataFrame:
    """At the means, how far each share moves with a standard deviation of its own first-stage residual."""
    if system.calibration.first_stage is None:
        raise InputError(
            f"The test of exogeneity needs a control function for prices. Fit with {option('instruments')}."
        )
    replications_of(system)
    rows, goods = rows_of(system, data), len(system.goods)
    probes = entry(mean_rows(rows, training_groups(data)), np.zeros(2 * goods, int))
    step = np.diag(rows.context.residuals[~data.is_test].std(axis=0))
    residuals: Any = np.vstack([step, -step])
    probes = probes._replace(context=probes.context._replace(residuals=residuals))

    def effect(system: FittedSystem) -> np.ndarray:
        up, down = np.split(fitted_shares(system, probes), 2)
        return np.diag(up - down) / 2

    found = effect(system)
    error = sampling_error(effect, found, system)
    table = pd.DataFrame({"effect": found, "se": error.se}, pd.Index(system.goods, name="good"))
    table["p_value"] = error.p_value(found)
    joint = pd.DataFrame({"p_value": min(1, goods * table["p_value"].min())}, pd.Index(["all goods"], name="good"))
    return withheld.lines(system, pd.concat([table, joint]))
