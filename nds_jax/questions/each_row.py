"""Asking the same thing of each row's share function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from nds_jax.batch.rows import Rows
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import counterfactual
from nds_jax.runtime.row_batches import in_batches
from nds_jax.trees import AnyArray, as_type

Question = Callable[..., Any]
"""A hashable function of a row's share function, its prices and expenditure, and any further arrays of that row."""


@dataclass(frozen=True)
class _Asked:
    question: Question

    def __call__(self, model: Model, params: Params, rows: Rows, *more: Any) -> Any:
        def of_row(row: Rows, *more: Any) -> Any:
            return self.question(counterfactual(model, params, row), row.prices, row.expenditure, *more)

        return jax.vmap(of_row)(rows, *more)


def ask(system: FittedSystem, question: Question, rows: Rows, *more: AnyArray, cells: int | None = None) -> Any:
    """The answer for each row, with first-stage residuals at zero. `cells` is about how many numbers one row takes."""
    inputs, cells = (rows, *as_type(more, rows.prices.dtype)), cells or rows.prices.shape[1]
    return in_batches(_Asked(question), system.model, system.params, *inputs, cells=cells, compute=system.compute)
