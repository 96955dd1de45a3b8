"""A system that is given by its share function alone, and is estimated by maximum likelihood."""

from abc import abstractmethod
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Context, Rows
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic import translation
from nds_jax.models.classic.base import (
    VECTOR,
    Axes,
    Parametric,
    TableColumns,
    average_unit,
    coefficient_table,
    with_errors,
)
from nds_jax.models.classic.identification import check_memory, check_rows, price_names, shifter_names
from nds_jax.models.classic.nonlinear_sur import AnyEquations, Start, maximum_likelihood
from nds_jax.models.classic.sur import Point
from nds_jax.models.classic.translation import Commitment
from nds_jax.models.classic.weighted import Weighted, add_up, own_covariates, shifters, unit_effect


@dataclass(frozen=True)
class NonlinearSystem(Parametric):
    """Unit effects and the context move the tastes a = α + δ·x, but for covariates under `translation`."""

    committed: bool = False
    translation: bool = True

    def __post_init__(self) -> None:
        self._require_flags("committed", "translation")

    @abstractmethod
    def form(self, params: Params, tastes: Array, prices: Array, expenditure: Array) -> Array:
        """Shares (G,) of what is left after committed spending. `tastes` (G,) sum to 1, and so must the result."""

    def start(self, data: Weighted) -> tuple[Params, Params]:
        """The system's own coefficients, at values where `form` is near `tastes`; and any constants that it needs."""
        return {}, {}

    def report(self, params: Params, own: Params) -> Params:
        """Alpha, delta and the system's own as their table shows them. The last are (G,) or (G, G)."""
        return own

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        moved = params["delta"] @ shifters(context, skip=params["nu"].shape[1])
        tastes = params["alpha"] + unit_effect(params["effects"], context) + moved
        commitment = Commitment.of(params, prices, expenditure, context)
        return commitment.with_rest(lambda left: self.form(params, tastes, prices, left), expenditure)

    def faults(self, params: Params, prices: Array, expenditure: Array, context: Context) -> dict[str, Array]:
        return Commitment.of(params, prices, expenditure, context).faults()

    def _solve(self, data: Weighted) -> Solution:
        goods = data.rows.prices.shape[1]
        (own, constants), (quantities, movable) = (
            self.start(data),
            translation.start(data, self.committed, self.translation),
        )
        others, named = ravel_pytree((own, quantities))
        free = jnp.concatenate([jnp.ones(ravel_pytree(own)[0].size, bool), ravel_pytree(movable)[0]])

        def parts(point: Point) -> tuple[Params, Params]:
            own, quantities = named(point.others)
            return {"alpha": add_up(point.intercepts, 1.0), "delta": add_up(point.slopes)} | own, quantities

        def params_at(point: Point) -> Params:
            own, quantities = parts(point)
            return own | quantities | constants | {"effects": jnp.zeros((0, goods))}

        def fitted(point: Point, row: Rows) -> Array:
            return self.shares(params_at(point), row.prices, row.expenditure, row.context)[:-1]

        def report(point: Point) -> Params:
            own, quantities = parts(point)
            return self.report(params_at(point), own) | quantities

        kept = data.distinct(data.shifters(skip=quantities["nu"].shape[1]))
        means = data.group_means(data.rows.shares[:, :-1])
        start = Start(Point(means, jnp.zeros((goods - 1, kept.size)), others), kept, free)
        fit = maximum_likelihood(AnyEquations(data, fitted), start)
        average, effects = average_unit(data, fit.point)
        params = params_at(average) | with_errors(report, average, fit.covariance)
        params |= effects | {"count": goods - 1 + start.free.sum()}
        return Solution(params, fit.converged, fit.iterations)

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        rows, goods = data.rows, len(labels.goods)
        translated = own_covariates(rows.context).shape[1] if self.translation else 0
        own = ravel_pytree(self.start(data)[0])[0].size
        columns = data.shifters().shape[1] + self.committed + -(-own // goods)
        check_memory(self.name, data, columns, jacobian=True)
        check_rows(self.name, data, columns, spare=goods - 1)
        real = jnp.log(rows.prices / rows.expenditure[:, None])
        names = [f"{name} relative to expenditure" for name in price_names(labels)]
        # Shares that are constant need no variation in prices.
        needed = goods if own or translated or self.committed else 0
        notes = self._check_regressors(data, labels, real[:, :needed], names[:needed], skip=translated)
        return notes + (translation.notes(data, self.committed) if self.translation else [])

    def coefficients(self, params: Params, labels: Labels) -> TableColumns:
        goods, reported = labels.goods, params["reported"]
        last = translation.axes(params, goods, labels.covariates)
        last["delta"] = goods, shifter_names(labels, params["delta"].shape[1], skip=params["nu"].shape[1])
        own = dict.fromkeys(["alpha", *sorted(reported.keys() - last.keys())])
        first: dict[str, Axes] = {name: (goods, goods if reported[name].ndim == 2 else VECTOR) for name in own}
        return coefficient_table(reported, params["se"], first | last)
