"""The almost ideal demand system (Deaton and Muellbauer, 1980), and QUAIDS (Banks, Blundell and Lewbel, 1997)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from nds_jax.batch.rows import Context, Rows
from nds_jax.models.base import Labels, Params
from nds_jax.models.classic import translation
from nds_jax.models.classic.aids_family import SMALLEST_SCALE, AIDSFamily
from nds_jax.models.classic.indexed import IndexedEquations, iterated_linear
from nds_jax.models.classic.nonlinear_sur import Start, maximum_likelihood
from nds_jax.models.classic.sur import Point, SystemFit, fit_linear
from nds_jax.models.classic.translation import Commitment
from nds_jax.models.classic.weighted import Weighted, add_up, unit_effect


@dataclass(frozen=True)
class AIDS(AIDSFamily):
    """wᵢ = aᵢ + Σⱼ γᵢⱼ ln pⱼ + βᵢ ln(y/P), with aᵢ = αᵢ + δᵢ·context and ln P = α₀ + a·ln p + ½ ln pᵀ γ ln p.

    Args:
        homogeneity: Impose it. Symmetry implies it, so False lifts both.
        symmetry: Impose it.
        estimator: "ml", or "ills" for iterated linear least squares.
        alpha0: By default the sample's mean log real expenditure.
        scaling: Covariates enter by Ray's scaling, which needs maximum likelihood.
        start: The first step's deflator: "stone", or "last_price" as in Stata. "auto" is the latter if `alpha0` is
            given.
        committed: Add committed quantities, which gives the generalised form. It implies `translation`.
        translation: Covariates move committed quantities, in place of scaling or shifting the intercepts.
        censored: Correct for zero purchases, in Shonkwiler and Yen's two steps. That gives up adding-up.

    Examples:
        >>> model = nds.AIDS(estimator="ills")
    """

    estimator: str = "ml"
    alpha0: float | None = None
    scaling: bool = False
    start: str = "auto"
    committed: bool = False
    translation: bool = False

    name: ClassVar[str] = "aids"
    holds_jacobian: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("estimator", ["ml", "ills"])
        self._require_choice("start", ["auto", "stone", "last_price"])
        self._require_flags("scaling", "committed", "translation")
        linear = not (self._translated or self.censored)
        self._require("estimator", linear or self.estimator == "ml", '"ml" with committed, translation or censored')
        number = isinstance(self.alpha0, int | float) and math.isfinite(self.alpha0)
        self._require("alpha0", self.alpha0 is None or number, "a finite number")

    def as_in_paper(self) -> Self:
        return dataclasses.replace(self, estimator="ills", scaling=False)

    def _latent(self, params: Params, prices: Array, expenditure: Array, context: Context) -> Array:
        own = Point(params["alpha"] + unit_effect(params["effects"], context), params["slopes"], params["rho"])

        def shares_of(budget: Array) -> Array:
            indices = self._indices(own, params["alpha0"], prices, budget, context)
            return self._equation(params, prices, self._terms(indices, context), context)

        if not self._translated:
            return shares_of(expenditure)
        return Commitment.of(params, prices, expenditure, context).with_rest(shares_of, expenditure)

    def faults(self, params: Params, prices: Array, expenditure: Array, context: Context) -> dict[str, Array]:
        return Commitment.of(params, prices, expenditure, context).faults() if self._translated else {}

    @property
    def _scaled(self) -> bool:
        return self.scaling and self.estimator == "ml" and not self._translated

    @property
    def _translated(self) -> bool:
        return self.translation or self.committed

    def _others(self, data: Weighted) -> Params:
        return super()._others(data) | (translation.start(data, self.committed)[0] if self._translated else {})

    def _indices(self, own: Point, alpha0: Array, prices: Array, expenditure: Array, context: Context) -> Array:
        """Log real expenditure and, for the quadratic term, ln b(p). `own` has a row for each of the G goods."""
        logs, scalers, shifters = jnp.log(prices), self._scalers(context), self._shifters(context)
        gamma, beta, eta, _, delta = jnp.split(
            own.slopes, [logs.size, logs.size + 1, logs.size + 1 + scalers.size, own.slopes.shape[1] - shifters.size], 1
        )
        translog = alpha0 + logs @ (own.intercepts + delta @ shifters + gamma @ logs / 2)
        real = jnp.log(expenditure / jnp.maximum(1 + own.others @ scalers, SMALLEST_SCALE)) - translog
        return jnp.stack([real, logs @ (beta[:, 0] + eta @ scalers)]) if self.quadratic else real[None]

    def _terms(self, indices: Array, context: Context) -> Array:
        """The regressors of β, η and λ."""
        real, log_b = indices[:1], indices[1:]
        return jnp.concatenate([real, real * self._scalers(context), real**2 * jnp.exp(-log_b)])

    def _by_likelihood(self) -> Self:
        return dataclasses.replace(self, estimator="ml", scaling=self._scaled, start="stone")

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        notes = super()._check(data, labels)
        if len(labels.covariates) > len(data.rows.context.added) and self.scaling and not self._scaled:
            notes.append(
                "Covariates enter by translation, in place of Ray's scaling."
                if self._translated
                else "Covariates shift the intercepts: Ray's scaling needs the estimator ml."
            )
        return notes + (translation.notes(data, self.committed) if self._translated else [])

    def _fit(self, data: Weighted) -> tuple[SystemFit, Params]:
        rows, goods = data.rows, data.rows.prices.shape[1]

        def deflated(basket: Array) -> Array:
            return jnp.log(rows.expenditure) - jnp.log(rows.prices) @ basket

        real = deflated(data.mean(rows.shares))
        alpha0 = data.mean(real) if self.alpha0 is None else jnp.asarray(self.alpha0, float)

        def indices(own: Point, row: Rows) -> Array:
            full = Point(add_up(own.intercepts, 1.0), self._all_goods(own.slopes), own.others)
            found = self._indices(full, alpha0, row.prices, row.expenditure, row.context)
            return self._if_scalable(own.others, row.context, found)

        def regressors(indices: Array, row: Rows) -> Array:
            return self._regressors(row.prices, self._terms(indices, row.context), row.context)

        def linear_start(real: Array, estimator: str) -> SystemFit:
            guess = jnp.pad((real - alpha0)[:, None], ((0, 0), (0, int(self.quadratic))))
            return fit_linear(data, jax.vmap(regressors)(guess, rows), self._symmetric, estimator)

        def coefficients(fit: SystemFit) -> Array:
            return jnp.column_stack([data.mass @ fit.point.intercepts, self._all_prices(fit.point.slopes, goods)])

        system = IndexedEquations(data, indices, regressors, self._symmetric)
        if self.estimator == "ills":
            # The first row's basket is micEconAids' start, so the two stop at the same iterate.
            start = linear_start(deflated(rows.shares[data.first]), "one_step_sur")
            return iterated_linear(system, start, coefficients), {"alpha0": alpha0}
        if self.start == "last_price" or (self.start == "auto" and self.alpha0 is not None):
            # The likelihood can have several peaks. This is the translog index at Stata's start, all zeros.
            real = deflated(add_up(jnp.zeros(goods - 1), 1.0))
        start, eta = linear_start(real, "ols"), goods - self.homogeneity + 1
        free_rho = start.kept[eta : eta + self._scalers(rows.context).shape[1]]
        if self._translated or self.censored:
            free = {"rho": free_rho} | (translation.start(data, self.committed)[1] if self._translated else {})
            return self._fit_any_form(data, start, free, {"alpha0": alpha0})
        point = start.point._replace(others=jnp.zeros(free_rho.size))
        return maximum_likelihood(system, Start(point, start.kept, free_rho)), {"alpha0": alpha0}


@dataclass(frozen=True)
class QUAIDS(AIDS):
    """wᵢ = aᵢ + Σⱼ γᵢⱼ ln pⱼ + bᵢ r + λᵢ r² / Πⱼ pⱼ^bⱼ, with a and P as in `AIDS`.

    Covariates z enter by Ray's scaling, as in Poi (2012): bᵢ = βᵢ + ηᵢ·z and r = ln(y/P) − ln(1 + ρ·z).

    Args:
        homogeneity: Impose it. Symmetry implies it, so False lifts both.
        symmetry: Impose it.
        estimator: "ml", or "ills" for iterated linear least squares.
        alpha0: By default the sample's mean log real expenditure.
        scaling: Covariates enter by Ray's scaling, which needs maximum likelihood.
        start: The first step's deflator: "stone", or "last_price" as in Stata. "auto" is the latter if `alpha0` is
            given.
        committed: Add committed quantities, which gives the generalised form. It implies `translation`.
        translation: Covariates move committed quantities, in place of scaling or shifting the intercepts.
        censored: Correct for zero purchases, in Shonkwiler and Yen's two steps. That gives up adding-up.

    Examples:
        >>> model = nds.QUAIDS(alpha0=10.0)
    """

    scaling: bool = True

    name: ClassVar[str] = "quaids"
    quadratic: ClassVar[bool] = True
