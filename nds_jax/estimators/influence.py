"""How the weights of a network that was trained on KL would move, to first order, if its rows counted otherwise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Rows
from nds_jax.models.base import Model, Params
from nds_jax.models.networks import unit_line
from nds_jax.models.prediction import row_shares
from nds_jax.runtime.compute import quick_jit
from nds_jax.stats.groups import group_totals
from nds_jax.training.losses import SMALLEST_SHARE, kl_with
from nds_jax.training.objective import Objective
from nds_jax.trees import AnyArray, as_type, batch_positions, entry

_NUMBERS_AT_ONCE = 2**22  # of the Jacobian
_MOST_NUMBERS, _MOST_WORK = 2**27, 2e12
_ROUNDING = 2 * float(np.finfo(np.float32).eps)  # damping, as a fraction of the diagonal


def is_affordable(weights: Params, rows: int, goods: int) -> bool:
    """Whether `Influence` takes no more than about a gigabyte and half a minute."""
    units, width = np.shape(weights.get("units", np.zeros((0, 0))))
    size = _flat(weights).size + width
    return (
        max(size**2 * 8, rows * size, units * width * size * 4) <= _MOST_NUMBERS
        and rows * goods * size**2 <= _MOST_WORK
    )


def _common(weights: Params) -> Params:
    """All but the unit effects."""
    return {name: value for name, value in weights.items() if name != "units"}


def _flat(weights: Params) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(_common(weights))])


def _jacobian(model: Model, params: Params, rows: Rows) -> tuple[Array, Array]:
    """Shares (N, G), and their Jacobian (N, G, W + E) in the W common weights and the E of the row's own unit."""
    weights = params["weights"]
    flat, unravel = ravel_pytree(_common(weights))

    def one(row: Rows) -> tuple[Array, Array]:
        own = unit_line(weights["units"], row.context.unit) if "units" in weights else flat[:0]
        row = row._replace(context=row.context._replace(unit=0 * row.context.unit))

        def shares(both: Array) -> tuple[Array, Array]:
            moved = unravel(both[: flat.size]) | ({"units": both[None, flat.size :]} if own.size else {})
            found = row_shares(model, params | {"weights": moved}, row)
            return found, found

        return jax.jacrev(shares, has_aux=True)(jnp.concatenate([flat, own]))[::-1]

    return jax.vmap(one)(rows)


_optimised, _quick = (jit(_jacobian, static_argnums=0) for jit in (jax.jit, quick_jit))


class _Information(NamedTuple):
    """Normal equations in which each of U units meets only itself and the common weights."""

    common: np.ndarray  # (W, W)
    of_units: np.ndarray  # (U, E, W + E)

    def add(self, lines: np.ndarray, unit: AnyArray) -> None:
        """With the squares of `lines` (N, G, W + E), which belong to these units (N,)."""
        size = len(self.common)
        flat = lines.reshape(-1, lines.shape[2])
        self.common[...] += (flat.T @ flat)[:size, :size]
        if self.of_units.size:
            totals = group_totals((lines[..., size:].swapaxes(1, 2) @ lines).reshape(len(lines), -1), np.asarray(unit))
            self.of_units[: len(totals)] += totals.reshape(len(totals), *self.of_units.shape[1:])


class Influence:
    """The objective around some weights, as least squares. Unit effects are eliminated by a Schur complement.

    `pull` is further shrinkage, towards these weights.
    """

    def __init__(self, objective: Objective, weights: Params, pull: float = 0) -> None:
        self._objective, self._weights = objective, weights = jax.device_get((objective, weights))
        size, (units, width) = _flat(weights).size, np.shape(weights.get("units", np.zeros((0, 0))))
        information = _Information(np.zeros((size, size)), np.zeros((units, width, size + width)))
        rows, part = objective.rows, np.asarray(objective.row_weight)
        self._batch = min(len(part), max(1, _NUMBERS_AT_ONCE // (rows.prices.shape[1] * (size + width))))

        self._scores, noise = np.zeros((len(part), size + width), np.float32), 0.0
        for start in range(0, len(part), self._batch):
            at = np.s_[start : start + self._batch]
            shares, jacobian = self._linearised(entry(rows, at))
            root = np.sqrt(part[at, None] / np.maximum(shares, 2 * SMALLEST_SHARE)).astype(np.float32)
            lines = root[..., None] * jacobian
            information.add(lines, rows.context.unit[at])
            self._scores[at] = ((root * (shares - rows.shares[at]))[:, None].astype(np.float32) @ lines)[:, 0]
            noise += 2 * part[at] @ kl_with(np, rows.shares[at], shares.astype(float))

        noise = max(noise, 0)
        if (segments := objective.segments) is not None and objective.roughness_weight is not None:
            slopes = segments.slopes(*self._linearised(segments.rows))
            information.add(
                np.sqrt(noise * objective.roughness_weight / segments.size) * slopes,
                segments.rows.context.unit[: segments.size],
            )
        count = (part > 0) @ (np.sum(rows.context.available, axis=1) - 1)
        self._eliminate(information, noise, pull / count)

    def _linearised(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """`_jacobian`, in batches of one size."""
        size, params = len(rows.prices), self._objective.params(self._weights)
        positions = batch_positions(size, self._batch)
        jacobian = _quick if self._batch == len(self._scores) else _optimised
        parts = [jacobian(self._objective.model, *as_type((params, entry(rows, at)), np.float32)) for at in positions]
        return jax.tree.map(lambda *each: np.concatenate(each)[:size], *parts)

    def _eliminate(self, information: _Information, noise: float, pull: float) -> None:
        def damped(matrix: np.ndarray, precision: np.ndarray) -> np.ndarray:
            ridge = noise * (precision + pull) + _ROUNDING * np.einsum("...ii->...i", matrix) + 1e-30
            return matrix + ridge[..., None] * np.eye(matrix.shape[-1])

        precision, size = self._objective.precision, len(information.common)
        coupling, own = np.split(information.of_units, [size], axis=2)
        self._own_inverse = np.linalg.inv(damped(own, np.asarray(precision.get("units", 0.0))))
        self._following = self._own_inverse @ coupling  # (U, E, W): how each unit's effects offset the common weights
        left = damped(information.common, _flat(precision)) - np.tensordot(coupling, self._following, ((0, 1), (0, 1)))
        self._factor = scipy.linalg.lu_factor(left)

    def moved(self, factors: np.ndarray, step: float) -> Params:
        """The weights after this part of the move that `factors` (N,) on the rows' weights call for."""
        part, size = np.asarray(self._objective.row_weight), self._following.shape[2]
        change = (factors / (part @ factors) - 1).astype(np.float32)
        push, own = change @ self._scores[:, :size], np.zeros(self._following.shape[:2])
        if own.size:
            own = group_totals(change[:, None] * self._scores[:, size:], np.asarray(self._objective.rows.context.unit))
        move = scipy.linalg.lu_solve(self._factor, push - np.tensordot(own, self._following, 2))

        leaves, tree = jax.tree.flatten(_common(self._weights))
        moves = np.split(move, np.cumsum([leaf.size for leaf in leaves])[:-1])
        moves = jax.tree.unflatten(tree, [each.reshape(leaf.shape) for each, leaf in zip(moves, leaves, strict=True)])
        if own.size:
            moves["units"] = (self._own_inverse @ own[..., None])[..., 0] - self._following @ move
        return jax.tree.map(lambda weight, move: (weight - step * move).astype(weight.dtype), self._weights, moves)
