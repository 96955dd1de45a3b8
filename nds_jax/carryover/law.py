"""Purchases under a stock that is fed only with what prices alone would have people buy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.carryover.records import Records


class Law(NamedTuple):
    """For G goods. A stock in logs adds h times itself to the score; one of quantities commits to h of itself."""

    slopes: np.ndarray  # (G,) of each score in the good's own log price
    strength: np.ndarray  # (G,) h
    delta: np.ndarray  # (1,)

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def moved(self, step: np.ndarray) -> "Law":
        return Law(*np.split(self.flat() + step, np.cumsum([part.size for part in self])[:-1]))


class _Lines(NamedTuple):
    """N rows of G goods, and a stock's kind."""

    log_prices: Array
    reach: Array
    available: Array
    usual: Array  # the unit's mean quantities
    is_first: Array  # (N,)
    of_quantities: Array  # () as against shares
    in_levels: Array  # () as against logs


def _log_shares(law: Law, levels: Array, lines: _Lines) -> Array:
    """`levels` (N, G) are the scores at usual prices. The state is h times the stock, which starts as usual."""

    def step(pull: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        level, log_prices, reach, available, usual, is_first = row
        pull = jnp.where(is_first, lines.in_levels * law.strength * usual, pull)
        level = jnp.where(available, level, -1e30)
        free = jax.nn.log_softmax(level + law.slopes * log_prices + jnp.where(lines.in_levels, 0, pull))
        committed = jnp.where(lines.in_levels & available, pull / reach, 0)
        committed /= jnp.maximum(committed.sum(), 1)
        shares = committed + (1 - committed.sum()) * jnp.exp(free)
        logs = jnp.log(jnp.maximum(shares, 1e-12))
        in_logs = logs - jax.nn.log_softmax(level) - lines.of_quantities * log_prices
        signal = jnp.where(lines.in_levels, shares * reach, in_logs)
        return jnp.where(available, law.delta * pull + (1 - law.delta) * law.strength * signal, pull), logs

    return jax.lax.scan(step, jnp.zeros_like(law.slopes), (levels, *lines[:5]))[1]


@jax.jit
def _with_slopes(law: Law, levels: Array, lines: _Lines) -> tuple[Array, Array]:
    flat, unravel = ravel_pytree(law)

    def twice(flat: Array) -> tuple[Array, Array]:
        logs = _log_shares(unravel(flat), levels, lines)
        return logs, logs

    return jax.jacfwd(twice, has_aux=True)(flat)


def _host() -> jax.Device:
    """One pass down the rows in float64 is work for a CPU, unless `JAX_PLATFORMS` has left that out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def simulator(records: Records, stock: str) -> Callable[[Law, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From a law and the scores at usual prices, to shares (N, G) and the Jacobian (N, G, P) of their logs."""
    usual = records.unit_means(records.shares * records.reach)
    kind = np.float64(stock != "log_share"), np.bool_(stock == "quantity")
    lines = _Lines._make([records.log_prices, records.reach, records.available, usual, records.age == 0, *kind])

    def run(law: Law, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True), jax.default_device(_host()):
            jacobian, logs = map(np.asarray, _with_slopes(law, levels, lines))
        return np.nan_to_num(np.exp(logs)) * records.available, np.nan_to_num(jacobian, posinf=0, neginf=0)

    return run
