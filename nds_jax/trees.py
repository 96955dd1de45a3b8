"""Small tools for pytrees of arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from nds_jax.errors import InputError

Tree = TypeVar("Tree")
AnyArray = np.ndarray | jax.Array
"""For code outside `jit` that takes parts of `Rows`, which hold NumPy arrays there."""

_CELLS_AT_ONCE = 2**15


def as_type(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with every floating array in `dtype`. JAX arrays stay so, and all else becomes a NumPy array."""

    def cast(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if array.dtype == dtype:
            return array
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(cast, tree)


def stack(trees: Sequence[Tree]) -> Tree:
    """NumPy arrays with a new first axis, which has an entry for each tree."""
    return jax.tree.map(lambda *leaves: np.stack(leaves) if len(leaves) > 1 else np.asarray(leaves[0])[None], *trees)


def entry(tree: Tree, position: Any) -> Tree:
    """Every array indexed along its first axis."""
    return jax.tree.map(lambda leaf: leaf[position], tree)


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    """One tree or the other, by a scalar that may be traced."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def batch_positions(size: int, batch: int) -> np.ndarray:
    """A line of positions for each batch. The last row fills the last, since a shorter one would compile again."""
    return np.minimum(np.arange(-(-size // batch) * batch), size - 1).reshape(-1, batch)


def rows_last(tree: Tree) -> Tree:
    """Every array with its first axis moved to the end."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def computed_once(tree: Tree) -> Tree:
    """The same values. Without this, XLA repeats a chain of cheap steps inside every loop of a CPU that reads it."""
    return jax.lax.optimization_barrier(tree) if jax.default_backend() == "cpu" else tree


def map_rows(function: Callable[[Any], Any], rows: Any, cells: int) -> Any:
    """`jax.vmap(function)(rows)` in bounded memory. One row takes about `cells` numbers."""
    return map_batches(jax.vmap(function), rows, cells)


def map_batches(function: Callable[[Any], Any], rows: Any, cells: int) -> Any:
    """The same for a function that takes many rows at once."""
    size, batch = len(jax.tree.leaves(rows)[0]), max(1, _CELLS_AT_ONCE // cells)
    if size <= 2 * batch:
        return function(rows)
    positions, rows = batch_positions(size, batch), jax.tree.map(jnp.asarray, rows)
    results = jax.lax.map(jax.checkpoint(lambda at: function(entry(rows, at))), positions)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:size], results)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def to_numbers(leaf: Any) -> Any:
    """A random key as its integers, which NumPy can hold. Any other array stays as it is."""
    return jax.random.key_data(leaf) if _is_key(leaf.dtype) else leaf


def from_numbers(leaf: Any, dtype: Any) -> Any:
    """Undoes `to_numbers`, given the type from before it."""
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), dtype))) if _is_key(dtype) else leaf


def is_traced(value: object) -> bool:
    """Whether a value is only a placeholder under `jit`, `vmap` or `grad`, so that it cannot be inspected."""
    return isinstance(value, jax.core.Tracer)


def nan_unless(holds: Any, tree: Tree, problem: str | Callable[[], Any]) -> Tree:
    """The tree, if the condition holds. If not, an error; or NaN, where the condition is traced."""
    if is_traced(holds):
        return jax.tree.map(lambda leaf: leaf * jnp.where(holds, 1, jnp.nan).astype(leaf.dtype), tree)
    if not holds:
        raise InputError(problem if isinstance(problem, str) else problem())
    return tree


def with_shape(value: Any, shape: tuple[int, ...], what: str, need: str) -> jax.Array:
    """`value` as an array, or an error that says "`what` has shape …, but must be `need`"."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} is a {type(value).__name__}, but must be {need}.") from None
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise InputError(f"{what} has shape {array.shape}, but must be {need}.") from None
    return array
