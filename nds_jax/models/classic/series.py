"""A series estimator: shares as B-splines in log prices and log expenditure, with symmetry imposed on a grid."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nds_jax.batch.rows import Context
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.identification import check_memory, check_rows, price_names
from nds_jax.models.classic.weighted import Weighted, add_up, shifters, unit_effect
from nds_jax.stats.normal_equations import independent_columns, restricted_solver, rounding

MOST_SPLINE_COEFFICIENTS = 1500  # beyond this, products of splines give way to products of straight lines
SYMMETRY_WEIGHT, SYMMETRY_ROUNDS = 10.0, 30


def spline_basis(position: Array, knots: int) -> Array:
    """Cubic B-splines with evenly spaced inner knots on [−1, 1], continued as straight lines outside it.

    They are recombined into the line itself and `knots` + 2 bends, whose coefficients are the second differences of
    the B-spline coefficients. Shrinking those leaves a straight line. The shape is (variables, `knots` + 3).
    """

    def splines(at: Array) -> Array:
        distance = jnp.abs((at[:, None] + 1) / 2 * (knots + 1) - jnp.arange(-1, knots + 3)[None])
        return (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6

    inside = jnp.clip(position, -1, 1)
    value, tangent = jax.jvp(splines, (inside,), (position - inside,))
    bends = np.linalg.pinv(np.diff(np.eye(knots + 4), 2, axis=0))
    return jnp.column_stack([position, (value + tangent) @ jnp.asarray(bends, position.dtype)])


@dataclass(frozen=True)
class Series(ClassicModel):
    """wᵢ = αᵢ + δᵢ·context + a spline in each variable + a tensor-product spline in each pair of variables.

    Args:
        knots: Inner knots for each variable. By default `fit` chooses them on validation rows.
        interactions: Include the splines in pairs of variables.
        symmetry: "slutsky"; "prices" for ∂wᵢ/∂ln pⱼ alone, which leaves out income effects; or "none".
        smoothing: The penalty on bends and products, which settles them where there are no rows.

    Examples:
        >>> model = nds.Series(knots=2)
    """

    knots: int | None = None
    interactions: bool = True
    symmetry: str = "slutsky"
    smoothing: float = 1e-7

    name: ClassVar[str] = "series"

    def __post_init__(self) -> None:
        self._require_choice("symmetry", ["slutsky", "prices", "none"])
        self._require_flags("interactions")
        whole = isinstance(self.knots, int) and self.knots >= 0
        self._require("knots", self.knots is None or whole, "a whole number, 0 or more")
        positive = isinstance(self.smoothing, int | float) and 0 < self.smoothing < math.inf
        self._require("smoothing", positive, "a positive number")

    def sizes(self) -> Sequence[Self]:
        if self.knots is not None:
            return (self,)
        additive = [dataclasses.replace(self, knots=0, interactions=False)] if self.interactions else []
        return (*additive, *(dataclasses.replace(self, knots=knots) for knots in (0, 1, 3)))

    def as_in_paper(self) -> Self:
        return dataclasses.replace(self, symmetry="prices")

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        basis = self._basis(params, jnp.log(jnp.append(prices, expenditure)))
        regressors = jnp.concatenate([basis, shifters(context)])
        return params["alpha"] + unit_effect(params["effects"], context) + params["slopes"] @ regressors

    @property
    def _margin(self) -> int:
        """The columns of one variable's spline."""
        return (self.knots or 0) + 3

    def _basis_size(self, goods: int, depth: int) -> int:
        return (goods + 1) * self._margin + math.comb(goods + 1, 2) * depth**2

    def _depth(self, goods: int) -> int:
        """How many of each variable's columns enter the products."""
        depths = (self._margin, 1) if self.interactions else ()
        fitting = [
            depth for depth in depths if (goods - 1) * self._basis_size(goods, depth) <= MOST_SPLINE_COEFFICIENTS
        ]
        return max(fitting, default=0)

    def _basis(self, span: Params, logs: Array) -> Array:
        """The G + 1 straight lines, then the bends, then the products."""
        margins = spline_basis((logs - span["middle"]) / span["reach"], self.knots or 0)
        (first, second), depth = np.triu_indices(logs.size, 1), self._depth(logs.size - 1)
        products = margins[first, :depth, None] * margins[second, None, :depth]
        return jnp.concatenate([margins[:, 0], margins[:, 1:].ravel(), products.ravel()])

    def _solve(self, data: Weighted) -> Solution:
        logs, context, observed = _logs(data), data.shifters(), data.rows.shares[:, :-1]
        low, high, variables = logs.min(axis=0), logs.max(axis=0), logs.shape[1]
        span = {"middle": (low + high) / 2, "reach": jnp.where(high > low, (high - low) / 2, 1)}
        basis = jax.vmap(lambda row: self._basis(span, row))(logs)
        regressors = jnp.hstack([basis, context])
        inputs, column = data.within(regressors), np.arange(regressors.shape[1])
        penalised = (column >= variables) & (column < basis.shape[1])
        moment = data.moment(inputs, inputs) + jnp.diag(max(self.smoothing, 100 * rounding()) * penalised)
        kept, target = independent_columns(moment), data.moment(inputs, data.within(observed))
        slopes = restricted_solver(moment, kept)(target).T

        if self.symmetry != "none":
            grid = _grid(data, logs)
            gradient = jax.vmap(jax.jacfwd(lambda point: self._basis(span, point)))(grid)
            responses = gradient[:, :, :-1]
            if self.symmetry == "slutsky":
                # Taking the shares in wⱼ ∂wᵢ/∂ln y from the unconstrained fit keeps the constraint linear.
                away = jax.vmap(lambda point: self._basis(span, point) - data.mean(basis))(grid)
                shares = add_up(data.mean(observed)[:, None] + slopes[:, : basis.shape[1]] @ away.T, 1.0)
                responses += gradient[:, :, -1:] * shares.T[:, None]
            slopes = _symmetric_fit(moment, target, kept, jnp.pad(responses, ((0, 0), (0, context.shape[1]), (0, 0))))

        average, effects = data.split_intercepts(data.group_means(observed - regressors @ slopes.T))
        params = {"alpha": add_up(average, 1.0), "slopes": add_up(slopes), "effects": add_up(effects.T).T}
        return Solution(params | span, kept[:variables].all(), jnp.array(1))

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        goods, context = len(labels.goods), data.shifters().shape[1]
        check_memory(self.name, data, self._basis_size(goods, self._depth(goods)) + context)
        check_rows(self.name, data, self._basis_size(goods, 0) + context)
        notes = self._check_regressors(data, labels, _logs(data), [*price_names(labels), "expenditure"])
        if self.interactions and self._depth(goods) < self._margin:
            kind = "only as products of straight lines" if self._depth(goods) else "not at all"
            notes.append(f"With {goods} goods a tensor product is too large, so the variables interact {kind}.")
        return notes


def _logs(data: Weighted) -> Array:
    return jnp.log(jnp.column_stack([data.rows.prices, data.rows.expenditure]))


def _grid(data: Weighted, logs: Array) -> Array:
    """The mean of the logs, and one standard deviation to either side of it in each variable."""
    steps = jnp.diag(jnp.sqrt(data.mean(data.pooled().within(logs) ** 2)))
    return data.mean(logs)[None] + jnp.vstack([jnp.zeros(len(steps)), steps, -steps])


def _symmetric_fit(moment: Array, target: Array, kept: Array, responses: Array) -> Array:
    """Least squares over all G shares, with slopes · responses symmetric at each point of `responses` (points, K, G).

    The constraints repeat one another, which the method of multipliers tolerates and a bordered system does not.
    """
    equations = target.shape[1]
    goods = add_up(jnp.eye(equations))
    metric, folded, size = goods.T @ goods, responses @ goods, target.size
    asymmetry = jnp.kron(metric, jnp.einsum("qkj,qlj->kl", responses, responses))
    asymmetry -= jnp.einsum("qkf,qle->ekfl", folded, folded).reshape(size, size)
    asymmetry *= SYMMETRY_WEIGHT / len(responses)
    solve = restricted_solver(jnp.kron(metric, moment) + asymmetry, jnp.tile(kept, equations))
    right = jax.lax.fori_loop(
        0, SYMMETRY_ROUNDS, lambda _, right: right - asymmetry @ solve(right), (metric @ target.T).ravel()
    )
    return solve(right).reshape(equations, -1)
