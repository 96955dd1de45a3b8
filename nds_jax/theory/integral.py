"""The line integral of shares over log prices, on which every welfare measure rests."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.theory.slutsky import ShareFn

# The classic Runge–Kutta stages: how far each looks ahead, its weight, and its weight in the estimate of the error.
_STAGES = np.array([[0, 1 / 6, 1 / 3], [1 / 2, 1 / 3, -1 / 3], [1 / 2, 1 / 3, -1 / 3], [1, 1 / 6, 1 / 3]])
_STEPS, _MESHES = 96, 4
_FAR = 1e24  # times its other price, in place of an infinite one
_TAIL = 10  # what lies beyond a far price, as a multiple of the share there; exact at an elasticity of −1.1


class _Path(NamedTuple):
    """Functions of a position from 0 to 1."""

    moves: Callable[[Array], Array]  # the log changes (G,) in the prices
    progress: Callable[[Array], Array]  # how much of the line lies behind


class Integral(NamedTuple):
    """Scalars."""

    loss: Array  # in money
    error: Array
    tail: Array  # the part of that error which lies beyond the far price that stands for an infinite one
    least_share: Array  # met on the way
    greatest_total: Array  # of the shares


def _in_logs(moves: Array) -> _Path:
    return _Path(lambda position: position * moves, lambda position: position)


def _in_levels(moves: Array) -> _Path:
    """The straight line in prices, at a pace that is even in the logs of the largest rise and the largest fall."""
    rise, fall = jax.lax.stop_gradient((jnp.maximum(moves.max(), 1e-3), jnp.minimum(moves.min(), 0)))
    span, is_short = rise - fall, jnp.abs(moves) < 0.5  # where the plain form would round a small change away

    def parts(position: Array) -> tuple[Array, Array]:
        done, left = jnp.expm1(span * position) * jnp.exp(-rise), -jnp.expm1(span * (position - 1))
        return done / (done + left), left / (done + left)

    def logs(position: Array) -> Array:
        part, rest = parts(position)
        return jnp.where(is_short, jnp.log1p(part * is_short * jnp.expm1(moves)), jnp.log(rest + part * jnp.exp(moves)))

    return _Path(logs, lambda position: parts(position)[0])


def _denser_where_wrong(path: _Path, mesh: Array, errors: Array) -> Array:
    """As many points. Two thirds are spread by the steps' errors, as far as those are more than rounding."""
    even = jnp.diff(mesh + path.progress(mesh)) / 2
    density = jnp.sqrt(jnp.maximum(errors, jnp.finfo(mesh.dtype).eps * even))
    cumulative = jnp.append(0, jnp.cumsum(2 * density / density.sum() + even))
    inner = jnp.interp(jnp.linspace(0, cumulative[-1], len(mesh))[1:-1], cumulative, mesh)
    return jax.lax.stop_gradient(mesh.at[1:-1].set(inner))


def integral(
    share_fn: ShareFn, prices: Array, new_prices: Array, expenditure: Array, steps: int | None, *, compensates: bool
) -> Integral:
    """If it `compensates`, the budget keeps utility level along the straight line in log prices.

    If not, the budget is fixed and the line is straight in prices. `steps` are even; without them the mesh adapts.
    """
    far, is_lost = min(float(jnp.finfo(prices.dtype).max) ** 0.25, _FAR), jnp.isinf(jnp.stack([prices, new_prices]))
    finite = jnp.where(is_lost, 1, jnp.stack([prices, new_prices]))
    ends = jnp.where(is_lost, far * finite[::-1], finite)
    path, zero = (_in_logs if compensates else _in_levels)(jnp.log(ends[1] / ends[0])), jnp.zeros_like(expenditure)

    def step(total: Array, edges: Array) -> tuple[Array, Any]:
        start, length = edges[0], edges[1] - edges[0]

        def stage(slope: Array, rule: Array) -> tuple[Array, Any]:
            logs, move = jax.jvp(path.moves, (start + rule[0] * length,), (length,))
            shares = share_fn(ends[0] * jnp.exp(logs), expenditure * jnp.exp(compensates * (total + rule[0] * slope)))
            slope = jnp.sum(shares * move).astype(zero.dtype)
            return slope, (rule[1:] * slope, shares)

        _, (parts, shares) = jax.lax.scan(stage, zero, jnp.asarray(_STAGES, zero.dtype))
        gain, error = parts.sum(axis=0)
        return total + gain, (jnp.abs(error), shares)

    def over(mesh: Array, _: None) -> tuple[Array, Integral]:
        total, (errors, shares) = jax.lax.scan(step, zero, jnp.stack([mesh[:-1], mesh[1:]], axis=1))
        tail = _TAIL * jnp.sum(is_lost * jnp.stack([shares[0, 0], shares[-1, -1]]))
        loss, scale = (jnp.expm1(total), expenditure * jnp.exp(total)) if compensates else (total, expenditure)
        met = jax.lax.stop_gradient((shares.min(), shares.sum(axis=-1).max()))
        found = Integral(expenditure * loss, scale * (errors.sum() + tail), scale * tail, *met)
        return _denser_where_wrong(path, mesh, errors), found

    even = jnp.linspace(0, 1, (steps or _STEPS) + 1, dtype=zero.dtype)
    with jax.default_matmul_precision("highest"):
        if steps:
            return over(even, None)[1]
        return jax.tree.map(lambda each: each[-1], jax.lax.scan(over, even, length=_MESHES)[1])


def _orders(goods: int, most: int) -> np.ndarray:
    """All of them, if they are so few; or else random ones, each with its reverse."""
    every = list(itertools.islice(itertools.permutations(range(goods)), most + 1))
    if len(every) <= most:
        return np.array(every)
    rng = np.random.default_rng(0)
    some = np.array([every[0], *(rng.permutation(goods) for _ in range(most // 2 - 1))])
    return np.vstack([some, some[:, ::-1]])


def range_over_orders(
    share_fn: ShareFn, prices: Array, new_prices: Array, expenditure: Array, steps: int | None, orders: int
) -> Integral:
    """Of the compensation, over at most so many `orders` of moving the prices one at a time."""

    def leg(budget: tuple[Array, Array], good: Array) -> tuple[tuple[Array, Array], Integral]:
        at, money = budget
        to = at.at[good].set(new_prices[good])
        found = integral(share_fn, at, to, money, steps, compensates=True)
        return (to, money + found.loss), found

    legs = jax.lax.map(lambda order: jax.lax.scan(leg, (prices, expenditure), order)[1], _orders(prices.size, orders))
    spread, error = jnp.ptp(legs.loss.sum(axis=1)), legs.error.sum(axis=1).max()
    return Integral(spread, error, legs.tail.max(), legs.least_share.min(), legs.greatest_total.max())
