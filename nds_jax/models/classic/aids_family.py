"""What LA-AIDS, AIDS and QUAIDS share: their restrictions, their table of coefficients and their tests.

Each is w = α + slopes · x, where x holds log prices, then terms in real expenditure, then the shifters.
"""

import dataclasses
import warnings
from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import chdtrc

from nds_jax.data.rows import Context, Rows
from nds_jax.errors import DemandWarning
from nds_jax.models.base import Labels, Params, Solution
from nds_jax.models.classic.base import ClassicModel
from nds_jax.models.classic.identification import (
    Regressors,
    check_columns,
    check_memory,
    check_rows,
    price_names,
    shifter_names,
)
from nds_jax.models.classic.regression import Weighted, add_up, shifters, unit_effect
from nds_jax.models.classic.sur import SystemFit, log_likelihood


@dataclass(frozen=True)
class AIDSFamily(ClassicModel):
    """Adding-up always holds. With it symmetry implies homogeneity, so `homogeneity=False` lifts both."""

    homogeneity: bool = True
    symmetry: bool = True

    quadratic: ClassVar[bool] = False
    holds_jacobian: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._require_flags("homogeneity", "symmetry")

    @abstractmethod
    def _fit(self, data: Weighted) -> tuple[SystemFit, Params]:
        """The estimate, and the constants of the price index."""

    @abstractmethod
    def _by_likelihood(self) -> Self:
        """The same specification, estimated by maximum likelihood."""

    @property
    def _symmetric(self) -> bool:
        return self.symmetry and self.homogeneity

    @property
    def _scaled(self) -> bool:
        """Whether covariates enter by Ray's scaling, in place of shifting the intercepts."""
        return False

    def _price_columns(self, prices: Array) -> Array:
        logs = jnp.log(prices)
        return logs[..., :-1] - logs[..., -1:] if self.homogeneity else logs

    def _scalers(self, context: Context) -> Array:
        """The user's covariates, under scaling. The calendar and the residual of expenditure always shift."""
        count = context.covariates.shape[-1] - len(context.added) if self._scaled else 0
        return context.covariates[..., :count]

    def _shifters(self, context: Context) -> Array:
        return shifters(context, skip=self._scalers(context).size)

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

    def _solve(self, data: Weighted) -> Solution:
        fit, constants = self._fit(data)
        average, effects = data.split_intercepts(fit.intercepts)
        params = {
            "alpha": add_up(average, 1.0),
            "slopes": self._all_goods(fit.slopes),
            "rho": fit.rho,
            "effects": add_up(effects.T).T,
            "se": self._standard_errors(fit),
            "log_likelihood": log_likelihood(data, fit.errors),
        }
        identified = fit.kept[: len(average) + (not self.homogeneity) + 1].all()
        return Solution(params | constants, fit.converged & identified, fit.iterations)

    def _standard_errors(self, fit: SystemFit) -> Params:
        equations, columns = fit.slopes.shape
        end = equations + fit.slopes.size
        goods, prices = add_up(jnp.eye(equations)), self._all_prices(jnp.eye(columns), equations + 1)
        slopes = fit.covariance[equations:end, equations:end].reshape(equations, columns, equations, columns)
        variances = {
            "alpha": jnp.diag(goods @ fit.covariance[:equations, :equations] @ goods.T),
            "slopes": jnp.einsum("ge,gf,ekfl,ka,la->ga", goods, goods, slopes, prices, prices),
            "rho": jnp.diag(fit.covariance)[end:],
        }
        return {name: jnp.sqrt(jnp.maximum(variance, 0)) for name, variance in variances.items()}

    def _check(self, data: Weighted, labels: Labels) -> list[str]:
        rows, scalers = data.rows, self._scalers(data.rows.context)
        names = [*price_names(labels, relative=self.homogeneity), "real expenditure"]
        columns = len(names) + self.quadratic + data.shifters().shape[1]
        check_memory(self.name, data, columns, self.holds_jacobian)
        # The residuals of G − 1 equations need as many spare rows to have a covariance of full rank.
        check_rows(self.name, data, columns, spare=len(labels.goods) - 1)
        notes, scaled = [], labels.covariates[: scalers.shape[1]]
        if scaled:
            notes += check_columns(data.pooled(), Regressors(scalers, scaled, len(scaled)), 0)
        real = jnp.log(rows.expenditure) - jnp.log(rows.prices) @ data.mean(rows.shares)
        leading = jnp.column_stack([self._price_columns(rows.prices), real])
        notes += self._check_regressors(data, labels, leading, names, skip=len(scaled))
        if self.symmetry and not self.homogeneity:
            notes.append("Symmetry is not imposed either, since with adding-up it would imply homogeneity.")
        return notes

    def coefficients(self, params: Params, labels: Labels) -> pd.DataFrame:
        """Every coefficient but the unit effects, with its standard error: NaN for a regressor that was left out.

        The errors treat rows as independent and weights as precisions. α belongs to the average unit.
        """
        scaled = labels.covariates[: len(params["rho"])]
        terms = [("gamma", good) for good in labels.goods] + [("beta", "")]
        terms += [("eta", name) for name in scaled] + [("lambda", "")] * self.quadratic
        shifted = shifter_names(labels, params["slopes"].shape[1] - len(terms), skip=len(scaled))
        terms += [("delta", name) for name in shifted]
        keys = [(parameter, good, other) for parameter, other in [("alpha", ""), *terms] for good in labels.goods]
        keys += [("rho", "", name) for name in scaled]

        def flat(part: Params) -> np.ndarray:
            return np.concatenate([part["alpha"], np.asarray(part["slopes"]).T.ravel(), part["rho"]])

        table = pd.DataFrame(keys, columns=["parameter", "good", "with_respect_to"])
        errors = flat(params["se"])
        table = table.assign(estimate=flat(params), se=np.where(errors > 0, errors, np.nan))
        order = ["alpha", "beta", "gamma", "lambda", "eta", "rho", "delta"]
        ranks = [
            table["good"].map({good: at for at, good in enumerate(labels.goods)}),
            table["parameter"].map(order.index),
        ]
        return table.iloc[np.lexsort(ranks)].reset_index(drop=True)

    def restriction_tests(self, rows: Rows, weight: Array, units: int) -> pd.DataFrame:
        """Wald and likelihood-ratio tests, against χ². They use maximum-likelihood fits, whatever the estimator."""
        data = self._prepared(rows, weight, units)
        free, homogeneous, symmetric = (
            _likelihood_fit(dataclasses.replace(self._by_likelihood(), homogeneity=first, symmetry=second), data)
            for first, second in ((False, False), (True, False), (True, True))
        )
        if not (free.converged and homogeneous.converged and symmetric.converged):
            message = f"A {self.name} fit behind the restriction tests did not converge, so they are unreliable."
            warnings.warn(message, DemandWarning, stacklevel=2)
        # Each unit effect uses up a row, which matters in a short panel.
        count = float(data.row_count) - np.count_nonzero(data.mass) + 1
        lines = []
        for hypothesis, wide, narrow, restrictions in (
            ("homogeneity", free, homogeneous, [_homogeneity]),
            ("symmetry given homogeneity", homogeneous, symmetric, [_symmetry]),
            ("homogeneity and symmetry", free, symmetric, [_homogeneity, _symmetry]),
        ):
            contrast = np.vstack([restriction(*wide.slopes.shape) for restriction in restrictions])
            if len(contrast):  # two goods leave symmetry nothing to restrict
                ratio = count * max(np.linalg.slogdet(narrow.errors)[1] - np.linalg.slogdet(wide.errors)[1], 0)
                for test, statistic in (("wald", _wald(wide, contrast)), ("likelihood_ratio", ratio)):
                    lines.append((hypothesis, test, statistic, len(contrast), chdtrc(len(contrast), statistic)))
        return pd.DataFrame(lines, columns=["hypothesis", "test", "statistic", "df", "p_value"])


@partial(jax.jit, static_argnums=0)
def _likelihood_fit(model: AIDSFamily, data: Weighted) -> SystemFit:
    with jax.default_matmul_precision("highest"):
        return model._fit(data)[0]


def _homogeneity(equations: int, columns: int) -> np.ndarray:
    return np.kron(np.eye(equations), np.arange(columns) <= equations)


def _symmetry(equations: int, columns: int) -> np.ndarray:
    first, second = np.triu_indices(equations, 1)
    places = np.arange(equations * columns)
    return 1.0 * (places == (first * columns + second)[:, None]) - (places == (second * columns + first)[:, None])


def _wald(fit: SystemFit, contrast: np.ndarray) -> float:
    slopes = slice(len(fit.slopes), len(fit.slopes) + fit.slopes.size)
    gap = contrast @ np.ravel(fit.slopes)
    variance = contrast @ np.asarray(fit.covariance)[slopes, slopes] @ contrast.T
    return float(gap @ np.linalg.pinv(variance) @ gap) if np.isfinite(variance).all() else np.nan
