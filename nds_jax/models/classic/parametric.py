"""Systems with coefficients to report: their table, and standard errors by the delta method."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.data.rows import Context
from nds_jax.models.base import Labels, Params
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.regression import Weighted, add_up
from nds_jax.models.classic.sur import Point

VECTOR = ("",)
Axes = tuple[Sequence[str], Sequence[str]]
"""The names of a coefficient's lines and columns. A vector has `VECTOR` for the axis that it lacks."""


@dataclass(frozen=True)
class Parametric(ClassicModel):
    @abstractmethod
    def coefficients(self, params: Params, labels: Labels) -> pd.DataFrame:
        """Every coefficient but the unit effects, with its standard error: NaN for a regressor that was left out.

        α belongs to the average unit.
        """

    def free_coefficients(self, params: Params) -> int:
        """How many were estimated, without the unit effects and those that the restrictions determine."""
        return int(params["count"])

    @property
    def has_likelihood(self) -> bool:
        """Whether its shares add up, so that the errors in all but one of them have a density."""
        return True

    def faults(self, params: Params, prices: Array, expenditure: Array, context: Context) -> dict[str, Array]:
        """Each way in which a budget can lie outside the system's theory, in words, and whether this one does."""
        return {}


def coefficient_table(estimates: Params, errors: Params, axes: Mapping[str, Axes]) -> pd.DataFrame:
    """A line for each number in the coefficients that `axes` names, in its order."""
    keys = [(name, good, other) for name, (goods, others) in axes.items() for good in goods for other in others]
    estimate, error = (np.concatenate([np.ravel(part[name]) for name in axes]) for part in (estimates, errors))
    table = pd.DataFrame(keys, columns=["parameter", "good", "with_respect_to"])
    return table.assign(estimate=estimate, se=np.where(error > 0, error, np.nan))


def average_unit(data: Weighted, point: Point) -> tuple[Point, Params]:
    """The average unit's coefficients, and each unit's `effects` on all G goods."""
    intercepts, effects = data.split_intercepts(point.intercepts)
    return point._replace(intercepts=intercepts), {"effects": add_up(effects.T).T}


def with_errors(report: Callable[[Point], Params], average: Point, covariance: Array) -> Params:
    """The coefficients that `report` makes of the average unit's, as `reported`, and their standard errors as `se`."""
    flat, as_point = ravel_pytree(average)
    reported = report(average)
    slopes = jax.jacfwd(lambda flat: ravel_pytree(report(as_point(flat)))[0])(flat)
    variances = jnp.sum(slopes @ covariance * slopes, axis=1)
    return {"reported": reported, "se": ravel_pytree(reported)[1](jnp.sqrt(jnp.maximum(variances, 0)))}
