"""Asking the same thing of each row's share function, in batches."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from nds_jax.data.rows import Rows
from nds_jax.estimate.system import System
from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import counterfactual
from nds_jax.trees import AnyArray, as_type, entry

Question = Callable[..., Any]
"""A hashable function of a row's share function, its prices and expenditure, and any further arrays of that row."""


@partial(jax.jit, static_argnums=(0, 1))
def _answer(question: Question, model: Model, params: Params, rows: Rows, *more: Any) -> Any:
    def one(row: Rows, *more: Any) -> Any:
        share_fn = jax.jit(counterfactual(model, params, row))  # traced once, however often the question calls it
        return question(share_fn, row.prices, row.expenditure, *more)

    return jax.vmap(one)(rows, *more)


def ask(system: System, question: Question, rows: Rows, *more: AnyArray, cells: int | None = None) -> Any:
    """The answer for each row, with first-stage residuals at zero. `cells` is about how many numbers one row takes."""
    size, goods = rows.prices.shape
    batch = min(1 << (size - 1).bit_length(), max(1, 2**13 // (cells or goods)))
    inputs = rows, *as_type(more, rows.prices.dtype)

    def batches() -> Iterator[Any]:
        params = jax.device_put(system.params)
        for start in range(0, size, batch):
            positions = np.minimum(np.arange(start, start + batch), size - 1)
            yield _answer(question, system.model, params, *entry(inputs, positions))

    with system.compute.scope():
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *batches())
