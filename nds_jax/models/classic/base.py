"""What the classic models have in common: how they take rows in, and how they check them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.data.rows import Rows
from nds_jax.errors import InputError, unknown
from nds_jax.models.base import Labels, Solution, SolvedModel
from nds_jax.models.classic.identification import Regressors, check_columns, shifter_names
from nds_jax.models.classic.regression import Weighted, weighted

_weighted = jax.jit(weighted, static_argnums=2)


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
