"""Share equations of any form, whose Jacobian comes from automatic differentiation, a block of rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.data.rows import Rows
from nds_jax.models.classic.nonlinear_sur import Linearised, each_row
from nds_jax.models.classic.regression import Weighted, absorb
from nds_jax.models.classic.sur import Point
from nds_jax.trees import entry

_DERIVATIVES_AT_ONCE = 2**17


def flat_tail(point: Point) -> Array:
    """Derivatives by the slopes and the other coefficients, side by side on a last axis of P."""
    *leading, equations, columns = point.slopes.shape
    return jnp.concatenate([point.slopes.reshape(*leading, equations * columns), point.others], axis=-1)


@dataclass(frozen=True)
class AnyEquations:
    data: Weighted
    fitted: Callable[[Point, Rows], Array]  # one row's shares, of all goods or of all but the last
    symmetric: bool = False

    def residuals(self, point: Point) -> Array:
        fitted = each_row(self.data, self.fitted, point)
        return self.data.rows.shares[:, : fitted.shape[1]] - fitted

    def linearised(self, point: Point, loadings: Array, precision: Array) -> Linearised:
        def of_block(block: Weighted, loadings: Array) -> tuple[Array, ...]:
            jacobian = each_row(block, jax.jacrev(self.fitted), point)
            own, common = jacobian.intercepts, flat_tail(jacobian)
            leaning = precision @ common
            return (
                jnp.tensordot(block.weigh(common), leaning, ((0, 1), (0, 1))),
                block.totals(own.mT @ precision @ own),
                block.totals(own.mT @ leaning),
                block.mean(jnp.einsum("ne,nep->np", loadings, common)),
                block.totals(jnp.einsum("ne,nef->nf", loadings, own)),
            )

        cells = len(precision) * (point.slopes.size + point.others.size + len(precision))
        common, own, cross, score, by_group = self._summed(of_block, loadings, cells)
        return Linearised(absorb(self.data, common, own, cross), score, by_group)

    def _summed(
        self, function: Callable[[Weighted, Array], tuple[Array, ...]], values: Array, cells: int
    ) -> tuple[Array, ...]:
        """The sum of `function` over blocks of rows, with their `values`. A row takes about `cells` numbers."""
        data, size = self.data, len(values)
        blocks = -(-size // max(_DERIVATIVES_AT_ONCE // cells, data.mass.size, 64))
        positions = np.arange(blocks * -(-size // blocks)).reshape(blocks, -1)

        def of_block(at: Array) -> tuple[Array, ...]:
            rows, weight, group, own = entry((data.rows, data.weight, data.group, values), jnp.minimum(at, size - 1))
            return function(data._replace(rows=rows, weight=weight * (at < size), group=group), own)

        def add(total: tuple[Array, ...], at: Array) -> tuple[tuple[Array, ...], None]:
            return jax.tree.map(jnp.add, total, traced(at)), None

        traced = jax.jit(of_block)  # so that finding its shapes does not trace it a second time
        zeros = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), jax.eval_shape(traced, positions[0]))
        return jax.lax.scan(add, zeros, jnp.asarray(positions))[0]
