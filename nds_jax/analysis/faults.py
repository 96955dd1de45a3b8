"""Budgets at which a system's formula describes no consumer, such as one below the committed spending."""

from functools import partial

import jax
import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.estimate.system import System
from nds_jax.models.base import Params
from nds_jax.models.classic.parametric import Parametric


@partial(jax.jit, static_argnums=0)
def _faults(model: Parametric, params: Params, rows: Rows) -> dict[str, jax.Array]:
    return jax.vmap(partial(model.faults, params))(rows.prices, rows.expenditure, rows.context)


def faults(system: System, rows: Rows) -> dict[str, np.ndarray]:
    """Each fault that the model can have, in words, and the rows (N,) that have it."""
    if not isinstance(system.model, Parametric):
        return {}
    with system.compute.scope():
        return jax.device_get(_faults(system.model, system.params, rows))


def describe_faults(found: dict[str, np.ndarray], noun: str, data: Panel | None = None) -> str:
    """Sentences that count the faults, or nothing. `noun` is what the rows are, and `data` gives their keys."""
    sentences = []
    for fault, rows in found.items():
        if rows.any():
            first = "" if data is None else f" (first: {data.describe_row(int(rows.argmax()))})"
            sentences.append(f"In {rows.sum():,} of {len(rows):,} {noun}{first}, {fault}.")
    return (
        " ".join([*sentences, "The system describes no consumer there, and has no welfare figures for them."])
        if sentences
        else ""
    )
