"""The coefficients of a classic system, its likelihood, and tests of its restrictions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from nds_jax.batch.rows import Rows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.models.classic.aids_family import AIDSFamily
from nds_jax.models.classic.base import Parametric
from nds_jax.models.classic.sur import error_covariance, log_likelihood
from nds_jax.models.classic.weighted import weighted
from nds_jax.models.names import MODELS
from nds_jax.questions import withheld
from nds_jax.questions.confidence_intervals import sampling_error


@partial(jax.jit, static_argnums=2)
def _likelihood(rows: Rows, weight: jax.Array, units: int, predicted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Gaussian log-likelihood of the errors in `predicted` shares, and how many units have intercepts."""
    data = weighted(rows, weight, units)
    residuals = jnp.where(data.weight[:, None] > 0, data.rows.shares - predicted, 0)[:, :-1]
    return log_likelihood(data, error_covariance(data, residuals)), data.intercept_count


def names_of(kind: type) -> list[str]:
    """The models of one kind."""
    return [name for name, model in MODELS.items() if issubclass(model, kind)]


def _not_for(system: FittedSystem, what: str, kind: type) -> InputError:
    return InputError(f"{what} for {listing(names_of(kind), 20)}; not for {system.model.name}.")


def coefficients(system: FittedSystem) -> pd.DataFrame:
    if not isinstance(system.model, Parametric):
        raise _not_for(system, "Coefficients are", Parametric)
    model, columns = system.model, system.layout.columns
    table = pd.DataFrame(model.coefficients(system.params, system.labels))
    if system.replications and (columns.strata or columns.cluster or system.layout.unit_values):

        def estimates(fit: FittedSystem) -> np.ndarray:
            return np.asarray(model.coefficients(fit.params, fit.labels)["estimate"])

        errors = sampling_error(estimates, estimates(system), system)
        table["se"] = np.where(table["se"].isna(), np.nan, errors.se)
    return withheld.lines(system, table)


def likelihood(system: FittedSystem, data: Panel) -> pd.Series:
    if not isinstance(model := system.model, Parametric):
        raise _not_for(system, "A likelihood is", Parametric)
    if not model.has_likelihood:
        raise InputError("A censored system is estimated in two steps, and has no likelihood. Compare held-out errors.")
    rows = rows_of(system, data)
    if not (weight := data.weight * ~data.is_test).any():
        raise InputError("The likelihood is that of the training rows, and these data have none.")
    with system.compute.scope():
        weight = weight.astype(system.compute.dtype)
        value, intercepts = map(float, _likelihood(rows, weight, len(system.labels.units), fitted_shares(system, rows)))
    count = model.free_coefficients(system.params) + (intercepts - 1) * (len(data.goods) - 1)
    size = np.count_nonzero(weight)
    criteria = {"aic": 2 * count - 2 * value, "bic": np.log(size) * count - 2 * value}
    return pd.Series({"log_likelihood": value, **criteria, "coefficients": count, "rows": size})


def restriction_tests(system: FittedSystem, data: Panel) -> pd.DataFrame:
    if not isinstance(model := system.model, AIDSFamily):
        raise _not_for(system, "Tests of homogeneity and symmetry are", AIDSFamily)
    train = data.train
    with system.compute.scope():
        weight = jnp.asarray(train.weight, system.compute.dtype)
        return pd.DataFrame(model.restriction_tests(rows_of(system, train), weight, len(system.labels.units)))
