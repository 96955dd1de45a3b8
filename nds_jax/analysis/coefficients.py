"""The coefficients of the AIDS family, and tests of its restrictions."""

import jax.numpy as jnp
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.estimate.system import System
from nds_jax.models.classic.aids_family import AIDSFamily


def _almost_ideal(system: System) -> AIDSFamily:
    if not isinstance(system.model, AIDSFamily):
        raise InputError(f"Coefficients and their tests are for laaids, aids and quaids, not for {system.model.name}.")
    return system.model


def coefficients(system: System) -> pd.DataFrame:
    return _almost_ideal(system).coefficients(system.params, system.labels)


def restriction_tests(system: System, data: Panel) -> pd.DataFrame:
    model, train = _almost_ideal(system), data.train
    with system.compute.scope():
        weight = jnp.asarray(train.weight, system.compute.dtype)
        return model.restriction_tests(system.rows(train), weight, len(system.labels.units))
