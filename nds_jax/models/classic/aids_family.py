"""What LA-AIDS, AIDS and QUAIDS share: their restrictions, their table of coefficients and their tests.

Each is w = α + slopes · x, where x holds log prices, then terms in real expenditure, then the shifters.
"""

import dataclasses
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.batch.rows import Context, Rows
from nds_jax.errors import DemandWarning
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic import censoring, translation
from nds_jax.models.classic.base import VECTOR, Axes, Parametric, TableColumns, average_unit, coefficient_table
from nds_jax.models.classic.identification import check_memory, check_rows, price_names, shifter_names
from nds_jax.models.classic.nonlinear_sur import AnyEquations, Start, maximum_likelihood
from nds_jax.models.classic.restriction_tests import restriction_table
from nds_jax.models.classic.sur import Point, SystemFit, log_likelihood
from nds_jax.models.classic.weighted import Weighted, add_up, own_covariates, shifters, unit_effect

SMALLEST_SCALE = 1e-6  # keeps ln(1 + ρ·z) finite for covariates far outside the sample


def _has_one_real_budget(rows: Rows) -> Array:
    """As for choices that include none. Real expenditure then follows from the prices, and gets no slope."""
    return (jnp.ptp(rows.expenditure) == 0) & (jnp.ptp(rows.prices[:, -1]) == 0)


@dataclass(frozen=True)
class AIDSFamily(Parametric):
    """Adding-up always holds. With it symmetry implies homogeneity, so `homogeneity=False` lifts both."""

    homogeneity: bool = True
    symmetry: bool = True
    censored: bool = dataclasses.field(default=False, kw_only=True)

    quadratic: ClassVar[bool] = False
    holds_jacobian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_flags("homogeneity", "symmetry", "censored")

    @abstractmethod
    def _latent(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        """Shares before any correction for zero purchases."""

    @abstractmethod
    def _fit(self, data: Weighted) -> tuple[SystemFit, Params]:
        """The estimate, and the constants of the price index."""

    @abstractmethod
    def _by_likelihood(self) -> Self:
        """The same specification, estimated by maximum likelihood."""

    @property
    def has_likelihood(self) -> bool:
        return not self.censored

    @property
    def _symmetric(self) -> bool:
        return self.symmetry and self.homogeneity

    @property
    def _scaled(self) -> bool:
        """Whether covariates enter by Ray's scaling, in place of shifting the intercepts."""
        return False

    @property
    def _translated(self) -> bool:
        """Whether they enter by translation."""
        return False

    def _price_columns(self, prices: Array) -> Array:
        logs = jnp.log(prices)
        return logs[..., :-1] - logs[..., -1:] if self.homogeneity else logs

    def _scalers(self, context: Context) -> Array:
        """The user's covariates, under scaling. The calendar and the residual of expenditure always shift."""
        return own_covariates(context) if self._scaled else context.covariates[..., :0]

    def _skipped(self, context: Context) -> int:
        """How many covariates do not shift the intercepts."""
        return own_covariates(context).shape[-1] if self._scaled or self._translated else 0

    def _shifters(self, context: Context) -> Array:
        return shifters(context, skip=self._skipped(context))

    def _regressors(self, prices: Array, terms: Array, context: Context) -> Array:
        """One row's x as it is estimated, with relative prices under homogeneity."""
        return jnp.concatenate([self._price_columns(prices), terms, self._shifters(context)])

    def _all_prices(self, slopes: Array, goods: int) -> Array:
        """Slopes with a column for the last price too, which homogeneity determines."""
        if not self.homogeneity:
            return slopes
        return jnp.hstack([add_up(slopes[:, : goods - 1].T).T, slopes[:, goods - 1 :]])

    def _all_goods(self, slopes: Array) -> Array:
        return add_up(self._all_prices(slopes, len(slopes) + 1))

    def _equation(self, params: Params, prices: Array, terms: Array, context: Context) -> Array:
        regressors = jnp.concatenate([jnp.log(prices), terms, self._shifters(context)])
        return params["alpha"] + unit_effect(params["effects"], context) + params["slopes"] @ regressors

    def shares(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        shares = self._latent(params, prices, expenditure, context)
        return censoring.mean_shares(params, shares, prices, expenditure, context) if self.censored else shares

    def _others(self, data: Weighted) -> Params:
        """Zeros for the coefficients that are neither intercepts nor slopes."""
        others = {"rho": jnp.zeros(self._scalers(data.rows.context).shape[1])}
        return others | ({"theta": jnp.zeros(data.rows.prices.shape[1])} if self.censored else {})

    def _named(self, point: Point, like: Params) -> Params:
        """One unit's coefficients for all G goods. `like` has the shapes of the others."""
        own = {"alpha": add_up(point.intercepts, 1.0), "slopes": self._all_goods(point.slopes)}
        return own | ravel_pytree(like)[1](point.others)

    def _in_estimation(self, row: Rows) -> Context:
        return row.context

    def _fit_any_form(
        self, data: Weighted, linear: SystemFit, free: Params, constants: Params
    ) -> tuple[SystemFit, Params]:
        """For a system that is not linear given its indices. `free` says which of the other coefficients move."""
        like, no_effects = self._others(data), {"effects": jnp.zeros((0, data.rows.prices.shape[1]))}
        if self.censored:
            free = free | {"theta": censoring.roles(data).corrected}
        chex.assert_trees_all_equal_shapes(free, like)
        start = Start(linear.point._replace(others=ravel_pytree(like)[0]), linear.kept, ravel_pytree(free)[0])

        def fitted(point: Point, first_step: Params, row: Rows) -> Array:
            params = self._named(point, like) | constants | first_step | no_effects
            shares = self.shares(params, row.prices, row.expenditure, self._in_estimation(row))
            return self._if_scalable(params["rho"], row.context, shares)

        if self.censored:
            fit, first_step = censoring.two_step(data, fitted, start, self._symmetric)
            return fit, constants | first_step
        system = AnyEquations(data, lambda point, row: fitted(point, {}, row)[:-1], self._symmetric)
        return maximum_likelihood(system, start), constants

    def _if_scalable(self, rho: Array, context: Context, values: Array) -> Array:
        """NaN makes the search refuse a step that leaves a household with no positive scale."""
        return jnp.where(1 + rho @ self._scalers(context) > SMALLEST_SCALE, values, jnp.nan)

    def _solve(self, data: Weighted) -> Solution:
        (fit, constants), like = self._fit(data), self._others(data)
        average, effects = average_unit(data, fit.point)
        params = self._named(average, like) | effects | {"se": self._standard_errors(fit, like)}
        if self.has_likelihood:
            params["log_likelihood"] = log_likelihood(data, fit.errors)
        prices = len(average.slopes) + (not self.homogeneity)
        identified = fit.kept[:prices].all() & (fit.kept[prices] | _has_one_real_budget(data.rows))
        return Solution(params | constants, fit.converged & identified, fit.iterations)

    def _standard_errors(self, fit: SystemFit, like: Params) -> Params:
        """The restrictions are linear and act on one axis each, so this is far quicker than `with_errors`."""
        equations, columns = fit.point.slopes.shape
        end = equations + fit.point.slopes.size
        goods, prices = add_up(jnp.eye(equations)), self._all_prices(jnp.eye(columns), equations + 1)
        slopes = fit.covariance[equations:end, equations:end].reshape(equations, columns, equations, columns)
        others, of_probits = jnp.split(jnp.diag(fit.covariance)[end:], [fit.point.others.size])
        variances = ravel_pytree(like)[1](others) | {
            "alpha": jnp.diag(goods @ fit.covariance[:equations, :equations] @ goods.T),
            "slopes": jnp.einsum("ge,gf,ekfl,ka,la->ga", goods, goods, slopes, prices, prices),
        }
        if self.censored:
            variances["probit"] = of_probits.reshape(equations + 1, -1)
        return {name: jnp.sqrt(jnp.maximum(variance, 0)) for name, variance in variances.items()}

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        rows = data.rows
        names = [*price_names(labels, relative=self.homogeneity), "real expenditure"]
        columns = len(names) + self.quadratic + data.shifters().shape[1]
        # The probits have as many coefficients again.
        check_memory(self.name, data, columns * (1 + self.censored), self.holds_jacobian or self.censored)
        # The residuals of G − 1 equations need as many spare rows to have a covariance of full rank.
        check_rows(self.name, data, columns, spare=len(labels.goods) - 1)
        notes = censoring.check(data, labels) if self.censored else []
        real = jnp.log(rows.expenditure) - jnp.log(rows.prices) @ data.mean(rows.shares)
        leading = jnp.column_stack([self._price_columns(rows.prices), real])
        if _has_one_real_budget(rows):
            leading, names = leading[:, :-1], names[:-1]
        notes += self._check_regressors(data, labels, leading, names, skip=self._skipped(rows.context))
        if self.symmetry and not self.homogeneity:
            notes.append("Symmetry is not imposed either, since with adding-up it would imply homogeneity.")
        return notes

    def coefficients(self, params: Params, labels: Labels) -> TableColumns:
        goods, scaled = labels.goods, labels.covariates[: len(params["rho"])]
        ends = np.cumsum([len(goods), 1, len(scaled), self.quadratic])

        def with_blocks(part: Params) -> Params:
            blocks = np.split(np.asarray(part["slopes"]), ends, axis=1)
            return part | dict(zip(("gamma", "beta", "eta", "lambda", "delta"), blocks, strict=True))

        axes: dict[str, Axes] = {
            "alpha": (goods, VECTOR),
            "beta": (goods, VECTOR),
            "gamma": (goods, goods),
            "lambda": (goods, VECTOR * self.quadratic),
            "eta": (goods, scaled),
            "rho": (VECTOR, scaled),
        }
        skipped = len(scaled)
        if self._translated:
            axes |= translation.axes(params, goods, labels.covariates)
            skipped = params["nu"].shape[1]
        axes["delta"] = goods, shifter_names(labels, params["slopes"].shape[1] - ends[-1], skipped)
        if self.censored:
            axes["theta"] = goods, VECTOR
            axes["probit"] = goods, censoring.regressor_names(labels, params["probit"].shape[1])
        return coefficient_table(with_blocks(params), with_blocks(params["se"]), axes)

    def free_coefficients(self, params: Params) -> int:
        """Counted from their standard errors, which older saved fits have too."""
        errors = {name: np.asarray(part) > 0 for name, part in params["se"].items()}
        equations, columns = len(errors.pop("alpha")) - 1, errors.pop("slopes")[0].sum() - self.homogeneity
        tied = self._symmetric * equations * (equations - 1) // 2
        return int(equations * (1 + columns) - tied + sum(part.sum() for part in errors.values()))

    def restriction_tests(self, rows: Rows, weight: Array, units: int) -> TableColumns:
        """Wald and likelihood-ratio tests, against χ². They use maximum-likelihood fits, whatever the estimator.

        The two steps of a censored system maximise no likelihood, so it has only Wald tests.
        """
        data = self._prepared(rows, weight, units)
        free, homogeneous, symmetric = (
            _likelihood_fit(dataclasses.replace(self._by_likelihood(), homogeneity=first, symmetry=second), data)
            for first, second in ((False, False), (True, False), (True, True))
        )
        table = restriction_table(data, free, homogeneous, symmetric, by_likelihood=not self.censored)
        if not (free.converged and homogeneous.converged and symmetric.converged):
            message = f"A {self.name} fit behind the restriction tests did not converge, so they are withheld."
            warnings.warn(message, DemandWarning, stacklevel=2)
            table |= {"statistic": np.nan, "p_value": np.nan}
        return table


@partial(jax.jit, static_argnums=0)
def _likelihood_fit(model: AIDSFamily, data: Weighted) -> SystemFit:
    with jax.default_matmul_precision("highest"):
        return model._fit(data)[0]
