"""Runs a habit kernel through time.

The history moves one step for each row that a unit has. A good that is absent counts as not observed rather than as
nothing bought, so its history carries over unchanged. So does all of it over a missing period, unless `Gaps` are given.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.habit.base import HabitKernel
from nds_jax.trees import with_shape


class Gaps(NamedTuple):
    """The periods that are missing before each row. They count as usual ones for its unit."""

    missed: Array  # () how many
    usual: Array  # (G, H) the unit's mean history


def _linear_recurrence(kept: Array, added: Array) -> Array:
    """xₜ = keptₜ · xₜ₋₁ + addedₜ along the first axis, where kept₀ is 0. It is Hillis and Steele's associative scan."""

    def double(done: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        # What rolls round from the end meets a factor of 0.
        kept, added = terms
        earlier_kept, earlier_added = (jnp.roll(each, 1 << done, axis=0) for each in terms)
        return kept * earlier_kept, added + kept * earlier_added

    return jax.lax.fori_loop(0, (len(kept) - 1).bit_length(), double, (kept, added))[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Memory:
    """A habit kernel as a pytree.

    It can hold several kernels with the same channels, of which a traced `choice` picks one. Fits that differ only in
    their kernel then share a compiled program.
    """

    kernels: tuple[HabitKernel, ...] = field(metadata={"static": True})
    choice: Array | None = None  # a position in `kernels`; None if there is only one

    @property
    def channels(self) -> tuple[str, ...]:
        return self.kernels[0].channels

    def _chosen(self, function: Callable[[HabitKernel], Array]) -> Array:
        results = [function(kernel) for kernel in self.kernels]
        return results[0] if self.choice is None else jax.lax.select_n(self.choice, *results)

    @property
    def in_units(self) -> Array:
        return self._chosen(lambda kernel: jnp.full(() if self.choice is None else self.choice.shape, kernel.in_units))

    def signal(self, prices: Array, expenditure: Array, shares: Array) -> Array:
        """The history, shape (G, H), of a unit that has always made this purchase."""
        signal = self._chosen(lambda kernel: kernel.signal(prices, expenditure, shares))
        return self._as_history(signal, "signal", prices)

    def advance(self, delta: Array, history: Array, signal: Array, available: Array) -> Array:
        """Next period's history, shape (G, H). `delta` is () or (G,)."""
        decay = delta[:, None] if jnp.ndim(delta) else delta
        moved = self._chosen(lambda kernel: kernel.advance(decay, history, signal))
        return jnp.where(available[:, None], self._as_history(moved, "advance", history), history)

    def _as_history(self, result: Array, method: str, like: Array) -> Array:
        shape = (len(like), len(self.channels))
        what = f"The result of {type(self.kernels[0]).__name__}.{method}"
        return with_shape(result, shape, what, f"{shape}: goods by channels").astype(like.dtype)

    def across(self, delta: Array, histories: Array, gaps: Gaps | None) -> Array:
        """The histories (W, G, H) of W units after their gaps."""
        if gaps is None:
            return histories
        advance, everything = jax.vmap(self.advance, (None, 0, 0, None)), jnp.ones(histories.shape[1], bool)

        def step(done: Array, histories: Array) -> Array:
            moved = advance(delta, histories, gaps.usual, everything)
            return jnp.where((done < gaps.missed)[:, None, None], moved, histories)

        return jax.lax.fori_loop(0, gaps.missed.max(), step, histories)

    def unroll(
        self,
        delta: Array,
        starts: Array,
        signals: Array,
        available: Array,
        is_first: Array,
        unit: Array,
        gaps: Gaps | None = None,
    ) -> Array:
        """The history before each row, shape (T, W, G, H), for W columns in which units follow one another.

        At a unit's first row, the history is its line of `starts` (U, G, H).
        """

        def step(history: Array, line: tuple[Array, Array, Array, Array, Gaps | None]) -> tuple[Array, Array]:
            signals, available, is_first, unit, gaps = line
            history = self.across(delta, jnp.where(is_first[:, None, None], starts[unit], history), gaps)
            return jax.vmap(self.advance, (None, 0, 0, 0))(delta, history, signals, available), history

        def in_turn() -> Array:
            return jax.lax.scan(step, starts[unit[0]], (signals, available, is_first, unit, gaps))[1]

        if gaps is not None or not all(kernel.is_linear for kernel in self.kernels):
            return in_turn()
        at_once = partial(self.unroll_at_once, delta, starts, signals, available, is_first, unit)
        return jax.lax.platform_dependent(cpu=in_turn, default=at_once)

    def unroll_at_once(
        self, delta: Array, starts: Array, signals: Array, available: Array, is_first: Array, unit: Array
    ) -> Array:
        """`unroll` for linear kernels, in log₂ T rounds. On an accelerator each step of a loop is a launch."""
        advance = jax.vmap(jax.vmap(partial(self.advance, delta)))
        zeros, is_new = jnp.zeros_like(signals), is_first.at[0].set(True)[..., None, None]
        kept = jnp.where(is_new, 0, jnp.roll(advance(zeros + 1, zeros, available), 1, axis=0))
        added = jnp.where(is_new, starts[unit], jnp.roll(advance(zeros, signals, available), 1, axis=0))
        return _linear_recurrence(kept, added)

    def arrange(self, history: Array, shuffle: Array) -> Array:
        return self._chosen(lambda kernel: kernel.arrange(history, shuffle))

    def start_weight(self, delta: Array, age: Array) -> Array:
        if jnp.ndim(delta):
            return jax.vmap(self.start_weight, (0, None))(delta, age).mean(axis=0)
        return self._chosen(lambda kernel: kernel.start_weight(delta, age).astype(delta.dtype))

    def bundle(self, stock: Array) -> Array:
        """The quantities that a stock stands for, shape (G,); or those of N rows, (G, N)."""
        bundles = []
        for at, kernel in enumerate(self.kernels):
            is_chosen = True if self.choice is None else (self.choice == at)[None]
            bundle = kernel.bundle if stock.ndim == 1 else jax.vmap(kernel.bundle, -1, -1)
            # A kernel that is not chosen is given zeros: another's stock could overflow in it, and spoil the gradient.
            bundles.append(jnp.where(is_chosen, bundle(jnp.where(is_chosen, stock, 0)), 0))
        return sum(bundles[1:], bundles[0])
