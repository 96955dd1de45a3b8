"""A model run on its own output, for forecasts many steps ahead: predicted purchases feed its history."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.analysis import withheld
from nds_jax.data.arrays import to_arrays
from nds_jax.data.context import next_history, without_residuals
from nds_jax.data.one_unit import answering
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.estimate.system import System
from nds_jax.habit.memory import Gaps, Memory
from nds_jax.models.base import Model, Params
from nds_jax.models.prediction import row_shares
from nds_jax.trees import entry


@partial(jax.jit, static_argnums=0)
def _run(
    model: Model, params: Params, memory: Memory, delta: Array, rows: Rows, free: Array, gaps: Gaps | None
) -> Array:
    """Shares (T, W, G) of W columns of rows. Where `free`, the history is the predicted one, else the one in `rows`."""

    def step(past: tuple[Array, Array], now: tuple[Rows, Array, Gaps | None]) -> tuple[tuple[Array, Array], Array]:
        row, free, gaps = now
        history = jnp.where(free[:, None, None], memory.across(delta, past[0], gaps), row.context.history)
        basket = jnp.where(free[:, None], past[1], row.context.basket)
        row = row._replace(context=row.context._replace(history=history, basket=basket))
        shares = jax.vmap(partial(row_shares, model, params))(row)
        return (jax.vmap(next_history, (None, 0))(delta, row._replace(shares=shares)), shares), shares

    return jax.lax.scan(step, (rows.context.history[0], rows.context.basket[0]), (rows, free, gaps))[1]


def is_static(system: System) -> bool:
    kernel = system.settings.kernel
    return not (kernel.channels and kernel.follows_time)


def forecast(system: System, data: Panel) -> pd.DataFrame:
    answering(data)
    rows, ahead = system.rows(data), data.is_test | ~data.is_test.any()
    rows = rows._replace(context=without_residuals(rows.context))
    if is_static(system):
        shares = system.shares(rows)
    else:
        source, memory = to_arrays(data), Memory((system.settings.kernel,))
        free = ahead & np.roll(ahead, 1) & (source.age > 0)  # a unit's first such row still knows its true past
        with system.compute.scope():
            inputs = entry((rows, free, system.gaps(data)), source.grid)
            paths = _run(system.model, system.params, memory, system.calibration.delta, *inputs)
        shares = np.asarray(paths).reshape(-1, len(data.goods))[source.cell]
    shares = np.where(withheld.rows(system, data, np.ones(len(data.goods)))[:, None], np.nan, shares)
    return pd.DataFrame(shares, data.index, pd.Index(data.goods, name="good"))[ahead]
