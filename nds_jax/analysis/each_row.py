"""Asking the same thing of each row's share function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from nds_jax.data.context import without_residuals
from nds_jax.data.rows import Context, Rows
from nds_jax.estimate.row_batches import in_batches
from nds_jax.estimate.system import System
from nds_jax.models.base import Model, Params
from nds_jax.trees import AnyArray, as_type

Question = Callable[..., Any]
"""A hashable function of a row's share function, its prices and expenditure, and any further arrays of that row."""


@partial(jax.jit, static_argnums=0)  # traced once, however many questions call it, and however often
def _shares(model: Model, params: Params, context: Context, prices: Array, expenditure: Array) -> Array:
    return model.shares(params, prices, expenditure, context)


@dataclass(frozen=True)
class _Asked:
    question: Question

    def __call__(self, model: Model, params: Params, row: Rows, *more: Any) -> Any:
        context = model.anchor(params, row.prices, row.expenditure, without_residuals(row.context))
        return self.question(partial(_shares, model, params, context), row.prices, row.expenditure, *more)


def ask(system: System, question: Question, rows: Rows, *more: AnyArray, cells: int | None = None) -> Any:
    """The answer for each row, with first-stage residuals at zero. `cells` is about how many numbers one row takes."""
    inputs, cells = (rows, *as_type(more, rows.prices.dtype)), cells or rows.prices.shape[1]
    return in_batches(_Asked(question), system.model, system.params, *inputs, cells=cells, compute=system.compute)
