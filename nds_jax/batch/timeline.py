"""The order in which a batch's rows remember each other, so that their history can be had at any δ."""

from typing import Any, NamedTuple

import jax
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.trees import entry

DECAY_WEIGHT = "logit_delta"  # among a model's weights, where δ is trained


def trained_decay(params: Any) -> Array | None:
    weights = params.get("weights")
    return jax.nn.sigmoid(weights[DECAY_WEIGHT]) if isinstance(weights, dict) and DECAY_WEIGHT in weights else None


class Timeline(NamedTuple):
    """The first three are as in `PanelArrays`."""

    grid: Array
    cell: Array
    shuffle: Array
    start: Array  # (G, H) each unit's first history

    def context_at(self, delta: Array, rows: Rows) -> Context:
        """Of all the batch's rows. Any first-stage residuals stay as they are."""
        context = rows.context
        memory, age = entry(context.memory, 0), context.age
        signals = jax.vmap(memory.signal)(rows.prices, rows.expenditure, rows.shares)
        by_cell = memory.unroll(
            delta, self.start[None], *entry((signals, context.available, age == 0, 0 * age), self.grid)
        )
        history = memory.arrange(by_cell.reshape(-1, *by_cell.shape[2:])[self.cell], self.shuffle)
        return context._replace(history=history, start_weight=memory.start_weight(delta, age))
