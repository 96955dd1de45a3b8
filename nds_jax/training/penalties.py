"""The paper's two penalties as pure functions, and any penalty with its strength."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from nds_jax.errors import InputError
from nds_jax.theory.slutsky import NOT_FINITE, ShareFn, Slopes, share_slopes, slutsky_matrix
from nds_jax.trees import is_traced, nan_unless, with_shape

PenaltyFn = Callable[[ShareFn, Array, Array], Array]
"""A share function, prices (G,) and a scalar expenditure, to a scalar."""

GivenPenalty = tuple[Any, PenaltyFn] | tuple[Any, PenaltyFn, int]
"""A strength or an Optax schedule of strengths, a penalty, and perhaps how many rows it is taken on."""


def monotonicity_penalty(share_fn: ShareFn, prices: Array, expenditure: Array, *, giffen: bool = True) -> Array:
    """The mean over goods of max(∂wᵢ/∂ln pᵢ − wᵢ, 0): zero unless a quantity rises with its own price.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) in levels.
        expenditure: A scalar, in levels.
        giffen: False gives the paper's form, without the wᵢ, which punishes all inelastic demand too.

    Returns:
        A scalar, 0 or more.

    Examples:
        >>> float(nds.monotonicity_penalty(lambda p, y: (1 / p) / (1 / p).sum(), jnp.array([1.0, 2.0]), 10.0))
        0.0
    """
    slopes = share_slopes(share_fn, prices, expenditure)
    own = jnp.sum(slopes.price * np.eye(slopes.shares.size, dtype=bool), axis=1)
    excess = own - giffen * slopes.shares
    return nan_unless(jnp.isfinite(excess).all(), jnp.where(excess > 0, excess, 0).mean(), NOT_FINITE)


def _asymmetry(share_fn: ShareFn, prices: Array, expenditure: Array) -> Array:
    """One number for each pair of goods. Their squares add up to ‖S − Sᵀ‖²."""
    slutsky = slutsky_matrix(share_fn, prices, expenditure)
    return 2**0.5 * (slutsky - slutsky.T)[np.triu_indices(len(slutsky), 1)]


def symmetry_penalty(share_fn: ShareFn, prices: Array, expenditure: Array) -> Array:
    """‖S − Sᵀ‖², the squared Frobenius norm, where S is the exact Slutsky matrix from `jax.jacfwd`.

    Args:
        share_fn: Prices (G,) and a scalar expenditure to budget shares (G,).
        prices: (G,) in levels.
        expenditure: A scalar, in levels.

    Returns:
        A scalar, 0 or more.

    Examples:
        >>> ces = lambda p, y: (1 / p) / (1 / p).sum()
        >>> bool(nds.symmetry_penalty(ces, jnp.array([1.0, 2.0]), 10.0) < 1e-12)
        True
    """
    return jnp.sum(_asymmetry(share_fn, prices, expenditure) ** 2)


# What is known about the paper's penalties saves time, and changes no result. Both look only at first derivatives
# at the row's own budget, so one pass can serve them. One is a sum of squares, whose terms Fisher scoring can use.
_FIRST_ORDER: tuple[PenaltyFn, ...] = (monotonicity_penalty, symmetry_penalty)
_SQUARES: dict[PenaltyFn, PenaltyFn] = {symmetry_penalty: _asymmetry}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Penalty:
    """A penalty with its strength, as a pytree. It is averaged over `rows` rows, or over all that a step sees."""

    strength: Array
    function: PenaltyFn = field(metadata={"static": True})
    rows: int | None = field(default=None, metadata={"static": True})
    schedule: optax.Schedule | None = field(default=None, metadata={"static": True})  # multiplies the strength

    @property
    def is_first_order(self) -> bool:
        function = self.function.func if isinstance(self.function, partial) else self.function
        return any(function is known for known in _FIRST_ORDER)

    def strength_at(self, step: Array | int) -> Array:
        if self.schedule is None:
            return self.strength
        factor = with_shape(self.schedule(step), (), f"The schedule of {name_of(self.function)}", "a scalar")
        return self.strength * factor.astype(self.strength.dtype)

    def value(self, share_fn: ShareFn, prices: Array, expenditure: Array) -> Array:
        """The penalty of one row, without its strength."""
        what = f"The penalty {name_of(self.function)}"
        result = with_shape(self.function(share_fn, prices, expenditure), (), what, "a scalar: take its sum or mean")
        return result.astype(prices.dtype)

    def roots(self, share_fn: ShareFn, prices: Array, expenditure: Array) -> tuple[Array, Array]:
        """`value` as Σ sign · root², for least squares. Returns the roots and their signs, as vectors."""
        for known, terms in _SQUARES.items():
            if self.function is known:
                roots = terms(share_fn, prices, expenditure)
                return roots, jnp.ones_like(roots)
        value = self.value(share_fn, prices, expenditure)[None]
        # The square root has no derivative at zero, which is where a penalty that is satisfied sits.
        root = jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, jnp.abs(value))))
        return root, jnp.sign(value)


def _slopes_in_reverse(share_fn: ShareFn, prices: Array, expenditure: Array) -> Slopes:
    """`share_slopes` in G − 1 passes and not G + 1. The last good's follow, since shares add up."""
    shares, pull_back = jax.vjp(share_fn, prices, expenditure)
    found = jax.vmap(pull_back)(jnp.eye(prices.size - 1, prices.size, dtype=shares.dtype))
    by_price, by_expenditure = (jnp.concatenate([each, -each.sum(axis=0, keepdims=True)]) for each in found)
    return Slopes(shares, by_price * prices[None], by_expenditure * expenditure)


def share_fns(penalties: Sequence[Penalty], share_fn: ShareFn, prices: Array, expenditure: Array) -> list[ShareFn]:
    """What each penalty is given for one row: `share_fn`, or its tangent plane there if that is all that it uses."""
    if not any(penalty.is_first_order for penalty in penalties):
        return [share_fn] * len(penalties)
    needs_slutsky = any(penalty.function is symmetry_penalty for penalty in penalties)
    slopes = (share_slopes if needs_slutsky else _slopes_in_reverse)(share_fn, prices, expenditure)

    def plane(other_prices: Array, other_expenditure: Array) -> Array:
        by_price = jnp.sum(slopes.price * ((other_prices - prices) / prices)[None], axis=1)
        return slopes.shares + by_price + slopes.expenditure * (other_expenditure - expenditure) / expenditure

    return [plane if penalty.is_first_order else share_fn for penalty in penalties]


def name_of(function: Any) -> str:
    """What to call a user's function in a message."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def check_strength(value: Any, what: str) -> None:
    """Refuses all but one finite number, 0 or more. Only the shape of a traced one can be checked."""
    if is_traced(value) or not isinstance(value, int | float):
        with_shape(value, (), what, "one number; use jax.vmap for many")
    if not is_traced(value) and not 0 <= float(value) < np.inf:
        raise InputError(f"{what} is {value}. It must be finite, and 0 or more.")


def check_penalties(given: Sequence[GivenPenalty]) -> None:
    example = "such as [(0.1, nds.symmetry_penalty)]"
    if not isinstance(given, list | tuple):
        raise InputError(f"`penalties` is {given!r}, but must be a list of (strength, penalty) pairs, {example}.")
    for position, parts in enumerate(given):
        what = f"`penalties[{position}]`"
        if not (isinstance(parts, list | tuple) and len(parts) in (2, 3) and callable(parts[1])):
            raise InputError(f"{what} is not a (strength, penalty) pair. Give a list of them, {example}.")
        strength, _, *rows = parts
        if not callable(strength):
            check_strength(strength, f"The strength of {what}")
        if rows and not (isinstance(rows[0], int | np.integer) and rows[0] > 0):
            raise InputError(f"{what} is to be taken on {rows[0]!r} rows. Give a whole number above 0.")


def as_penalties(given: Sequence[GivenPenalty], dtype: jnp.dtype) -> tuple[Penalty, ...]:
    check_penalties(given)
    penalties = []
    for strength, function, *rows in given:
        schedule = strength if callable(strength) else None
        factor = jnp.asarray(1 if schedule else strength, dtype)
        penalties.append(Penalty(factor, function, int(rows[0]) if rows else None, schedule))
    return tuple(penalties)
