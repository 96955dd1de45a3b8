"""The paper's three linear demand systems: softmax shares of scores that are linear in features, fitted by KL."""

import dataclasses
import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from nds_jax.batch.rows import Context
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.identification import check_memory, check_rows, price_names
from nds_jax.models.classic.weighted import Weighted, shifters, unit_effect
from nds_jax.stats.least_squares import inverse_root
from nds_jax.stats.minimise import Expansion, levenberg_marquardt
from nds_jax.stats.normal_equations import concentrate_out, rounding

MOST_ITERATIONS = 100
# The paper's schedule is RATE / (1 + step / DECAY). It gives no number of steps; its code takes 3,000.
RATE, DECAY, STEPS = 0.05, 1000, 3000
GRADIENT_TOLERANCE = 1e-5  # how far above its minimum the schedule may leave the loss and count as converged

Coefficients = tuple[Array, Array]
"""The effects (groups, G) and θ (G, K)."""


class SoftmaxProblem(NamedTuple):
    data: Weighted
    features: Array  # (N, G, K)
    ties: np.ndarray  # (G, K): places with the same number share one coefficient
    l2: float

    @property
    def copies(self) -> np.ndarray:
        """How many places each coefficient fills, so that it is penalised once."""
        return np.bincount(self.ties.ravel())[self.ties]

    @property
    def has_effect(self) -> Array:
        return (jnp.arange(self.data.mass.size) < self.data.mass.size - 1)[:, None]

    def zeros(self) -> Coefficients:
        return jnp.zeros((self.data.mass.size, len(self.ties))), jnp.zeros(self.ties.shape)

    def log_shares(self, at: Coefficients) -> Array:
        effects, theta = at
        return jax.nn.log_softmax(
            (self.features * theta[None]).sum(axis=2) + (effects * self.has_effect)[self.data.group]
        )

    def loss(self, at: Coefficients) -> Array:
        """Effects are penalised in proportion to their unit's weight, so many small units are not shrunk harder."""
        effects, theta = at
        penalty = jnp.sum(theta**2 / self.copies) + jnp.sum(self.data.mass @ effects**2)
        return self.l2 / 2 * penalty - self.data.mean(self.data.rows.shares * self.log_shares(at)).sum()


def _expansion(problem: SoftmaxProblem, at: Coefficients) -> Expansion:
    """The loss with its exact gradient and Hessian."""
    data, features, (goods, columns) = problem.data, problem.features, problem.ties.shape
    shares = jnp.exp(problem.log_shares(at))
    loaded = shares[:, :, None] * features
    flat = loaded.reshape(len(shares), -1)
    common = block_diag(*jnp.einsum("ngk,ngl->gkl", data.weigh(loaded), features)) - data.moment(flat, flat)
    common += jnp.diag(problem.l2 / problem.copies.ravel())
    own = problem.l2 * data.mass[:, None, None] * jnp.eye(goods)[None]
    cross = jnp.zeros((data.mass.size, goods, goods * columns))
    if data.mass.size > 1:
        curvature = shares[:, :, None] * (jnp.eye(goods)[None] - shares[:, None])
        lines = jax.lax.map(lambda line: data.totals(line[:, :, None] * features), curvature.swapaxes(0, 1))
        own += data.totals(curvature)
        cross = lines.swapaxes(0, 1).reshape(cross.shape) * problem.has_effect[:, None]

    flat, as_coefficients = ravel_pytree(at)
    hessian = concentrate_out(data.mass, common, own, cross)

    def loss(flat: Array) -> Array:
        return problem.loss(as_coefficients(flat))

    value, gradient = jax.value_and_grad(loss)(flat)
    return Expansion(loss, value, -gradient, partial(hessian.solve, jnp.ones(len(common), bool), problem.ties.ravel()))


def newton(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """The minimum, whether it was reached, and the number of iterations."""
    start, as_coefficients = ravel_pytree(problem.zeros())
    found = levenberg_marquardt(
        lambda flat: _expansion(problem, as_coefficients(flat)), start, most_steps=MOST_ITERATIONS
    )
    return as_coefficients(found.position), found.converged, found.iterations


def gradient_descent(problem: SoftmaxProblem) -> tuple[Coefficients, Array, Array]:
    """Where the paper's schedule ends, whether that is the minimum, and the number of steps."""

    def descend(step: Array, at: Coefficients) -> Coefficients:
        effects, theta = jax.grad(problem.loss)(at)
        theta = jax.ops.segment_sum(theta.ravel(), problem.ties.ravel(), theta.size)[problem.ties]
        return jax.tree.map(lambda old, slope: old - RATE / (1 + step / DECAY) * slope, at, (effects, theta))

    at = jax.lax.fori_loop(0, STEPS, descend, problem.zeros())
    end = _expansion(problem, at)
    return at, jnp.abs(end.score @ end.solve(0.0, end.score)) / 2 < GRADIENT_TOLERANCE, jnp.array(STEPS)


@dataclass(frozen=True)
class LinearSystem(ClassicModel):
    """w = softmax(V), with Vᵢ = θᵢ·φᵢ(p, y) + δᵢ·context."""

    l2: float = 1e-4
    optimiser: str = "newton"  # or "gradient", the paper's schedule
    pooled: bool = False  # one θ for all goods, so that features common to the goods cancel

    has_intercepts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_choice("optimiser", ["newton", "gradient"])
        self._require_flags("pooled")
        self._require("l2", isinstance(self.l2, int | float) and 0 < self.l2 < math.inf, "a positive number")

    @abstractmethod
    def _price_features(self, scales: Params, logs: Array) -> Array:
        """Each good's features that are linear in log prices, shape (G, 1) or (G, G)."""

    def as_in_paper(self) -> Self:
        return dataclasses.replace(self, optimiser="gradient", pooled=True)

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        features = self._features(params["scales"], prices, expenditure, context, len(params["effects"]))
        return jax.nn.softmax((params["theta"] * features).sum(axis=1) + unit_effect(params["effects"], context))

    def _features(self, scales: Params, prices: Array, expenditure: Array, context: Context, units: int) -> Array:
        """φ, then the standardised context, then any intercept, shape (G, K)."""
        logs, standard = jnp.log(prices), (shifters(context) - scales["centre"]) * scales["scale"]
        # Unit effects are departures from the average unit, which needs intercepts for that.
        intercept = jnp.ones(int(self.has_intercepts or units > 0), logs.dtype)
        common = jnp.concatenate([jnp.log(expenditure)[None], standard, intercept])
        return jnp.hstack([self._price_features(scales, logs), logs[:, None] ** 2, jnp.tile(common, (logs.size, 1))])

    def _scales(self, data: Weighted) -> Params:
        context = data.shifters()
        return {"centre": data.mean(context), "scale": inverse_root(data.mean(data.pooled().within(context) ** 2))}

    def _solve(self, data: Weighted) -> Solution:
        rows, scales, units = data.rows, self._scales(data), data.mass.size - 1
        features = jax.vmap(lambda row: self._features(scales, row.prices, row.expenditure, row.context, units))(rows)
        ties = np.arange(math.prod(features.shape[1:])).reshape(features.shape[1:])
        if self.pooled:
            width = self._width(rows.prices.shape[1])
            ties[:, :width] = ties[0, :width]
        minimise = newton if self.optimiser == "newton" else gradient_descent
        (effects, theta), converged, iterations = minimise(SoftmaxProblem(data, features, ties, self.l2))
        # The penalty spreads the common level over the intercepts and the effects; the average unit needs all of it.
        average, effects = data.split_intercepts(effects)
        params = {"theta": theta.at[:, -1].add(average), "effects": effects, "scales": scales}
        return Solution(params, converged, iterations)

    def _width(self, goods: int) -> int:
        """The length of φ."""
        return goods + 2

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        columns = self._width(len(labels.goods)) + data.shifters().shape[1]
        check_memory(self.name, data, columns, jacobian=True)
        check_rows(self.name, data, columns)
        return self._check_prices(data, labels)

    def _check_prices(self, data: Weighted, labels: Labels) -> list[str]:
        return self._check_regressors(data, labels, jnp.log(data.rows.prices), price_names(labels))


@dataclass(frozen=True)
class LinearShared(LinearSystem):
    """w = softmax(θᵢ·φᵢ), where φᵢ = [ln pᵢ, ln² pᵢ, ln y], with one θ for all goods.

    Args:
        l2: The ridge penalty on θ.
        optimiser: "newton", or "gradient" for the paper's schedule.
        pooled: One θ for all goods, so that features common to the goods cancel.

    Examples:
        >>> model = nds.LinearShared(l2=1e-3)
    """

    pooled: bool = True

    name: ClassVar[str] = "linear_shared"

    def _price_features(self, scales: Params, logs: Array) -> Array:
        return logs[:, None]

    def _width(self, goods: int) -> int:
        return 3

    def _check_prices(self, data: Weighted, labels: Labels) -> list[str]:
        # Each score holds one price, so prices that move together do no harm.
        logs = jnp.log(data.rows.prices)
        variance = jnp.var(logs, axis=1, keepdims=True)
        return self._check_regressors(data, labels, variance, ["the goods' prices relative to one another"])


@dataclass(frozen=True)
class LinearGood(LinearSystem):
    """w = softmax(θᵢ·φᵢ), where φᵢ = [every ln pⱼ, ln² pᵢ, ln y].

    Args:
        l2: The ridge penalty on θ.
        optimiser: "newton", or "gradient" for the paper's schedule.
        pooled: One θ for all goods, so that features common to the goods cancel.

    Examples:
        >>> model = nds.LinearGood(l2=1e-3)
    """

    name: ClassVar[str] = "linear_good"

    def _price_features(self, scales: Params, logs: Array) -> Array:
        return jnp.tile(logs, (logs.size, 1))


@dataclass(frozen=True)
class LinearOrth(LinearSystem):
    """w = softmax(θᵢ·φᵢ), where φᵢ = [uncorrelated factors of the log prices, ln² pᵢ, ln y], plus intercepts.

    Args:
        l2: The ridge penalty on θ.
        optimiser: "newton", or "gradient" for the paper's schedule.
        pooled: One θ for all goods, so that features common to the goods cancel.

    Examples:
        >>> model = nds.LinearOrth(l2=1e-3)
    """

    name: ClassVar[str] = "linear_orth"
    has_intercepts: ClassVar[bool] = True

    def _price_features(self, scales: Params, logs: Array) -> Array:
        return jnp.tile(scales["rotation"] @ (logs - scales["log_prices"]), (logs.size, 1))

    def _scales(self, data: Weighted) -> Params:
        """The factors are QR's, scaled to unit variance so that the penalty does not grow with the sample."""
        logs = jnp.log(data.rows.prices)
        centred = data.pooled().within(logs)
        moment = data.moment(centred, centred)
        root = jnp.linalg.cholesky(moment + 10 * rounding() * jnp.trace(moment) * jnp.eye(len(moment)))
        return super()._scales(data) | {"log_prices": data.mean(logs), "rotation": jnp.linalg.inv(root)}
