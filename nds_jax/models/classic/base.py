"""What the classic models have in common: how they take rows in, check them, and report their coefficients."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import InputError, unknown
from nds_jax.models.base import Labels, Params, Solution, SolvedModel
from nds_jax.models.classic.identification import Regressors, check_columns, shifter_names
from nds_jax.models.classic.sur import Point
from nds_jax.models.classic.weighted import Weighted, add_up, weighted

_weighted = jax.jit(weighted, static_argnums=2)
VECTOR = ("",)
Axes = tuple[Sequence[str], Sequence[str]]
"""The names of a coefficient's lines and columns. A vector has `VECTOR` for the axis that it lacks."""


TableColumns = dict[str, Any]
"""Columns under their names."""


@dataclass(frozen=True)
class ClassicModel(SolvedModel):
    """A regression on prices, expenditure and context. Subclasses see rows only after `regression.weighted`."""

    @abstractmethod
    def _solve(self, data: Weighted) -> Solution: ...

    @abstractmethod
    def _check(self, data: Weighted, labels: Labels) -> list[str]: ...

    def _usable(self, rows: Rows, weight: Array) -> Array:
        """The weights, with 0 for rows that this model cannot learn from."""
        return weight

    def _prepared(self, rows: Rows, weight: Array, units: int) -> Weighted:
        return _weighted(rows, self._usable(rows, weight), units)

    def solve(self, rows: Rows, weight: Array, units: int) -> Solution:
        # Accelerators multiply float32 matrices in fewer bits by default, which ruins normal equations.
        with jax.default_matmul_precision("highest"):
            params, converged, iterations = self._solve(self._prepared(rows, weight, units))
        finite = jnp.stack([jnp.isfinite(part).all() for part in jax.tree.leaves(params)]).all()
        return Solution(params, converged & finite, jnp.asarray(iterations, int))

    def check(self, rows: Rows, weight: Array, labels: Labels) -> Sequence[str]:
        return self._check(self._prepared(rows, weight, len(labels.units)), labels)

    def _check_regressors(
        self, data: Weighted, labels: Labels, leading: Array, names: Sequence[str], skip: int = 0
    ) -> list[str]:
        """Checks the `leading` columns, which must all vary, together with the context.

        The first `skip` covariates are no regressors. They enter otherwise, so they need only vary between units.
        """
        apart = Regressors(data.rows.context.covariates[:, :skip], labels.covariates[:skip], skip)
        notes, context = check_columns(data.pooled(), apart, 0) if skip else [], data.shifters(skip)
        every = [*names, *shifter_names(labels, context.shape[1], skip)]
        columns = Regressors(jnp.hstack([leading, context]), every, len(names) + len(labels.covariates) - skip)
        return notes + check_columns(data, columns, first_context=len(names))

    def _require_choice(self, option: str, choices: Sequence[str]) -> None:
        if getattr(self, option) not in choices:
            raise unknown(f"{self.name} {option}", getattr(self, option), choices)

    def _require(self, option: str, valid: bool, what: str) -> None:
        if not valid:
            raise InputError(f"The {self.name} option {option} is {getattr(self, option)!r}. It must be {what}.")

    def _require_flags(self, *options: str) -> None:
        for option in options:
            self._require(option, isinstance(getattr(self, option), bool), "true or false")


@dataclass(frozen=True)
class Parametric(ClassicModel):
    @abstractmethod
    def coefficients(self, params: Params, labels: Labels) -> TableColumns:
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


def coefficient_table(estimates: Params, errors: Params, axes: Mapping[str, Axes]) -> TableColumns:
    """A row for each number in the coefficients that `axes` names, in its order."""
    keys = [(name, good, other) for name, (goods, others) in axes.items() for good in goods for other in others]
    estimate, error = (np.concatenate([np.ravel(part[name]) for name in axes]) for part in (estimates, errors))
    labels = dict(zip(("parameter", "good", "with_respect_to"), zip(*keys, strict=True), strict=True))
    return labels | {"estimate": estimate, "se": np.where(error > 0, error, np.nan)}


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
