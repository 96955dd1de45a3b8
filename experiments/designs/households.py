"""Surveys of households whose consumer belongs to a classic system, with known coefficients."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from experiments.common.monte_carlo import Design, normals
from nds_jax.data.panel import Panel, from_arrays
from nds_jax.datasets.consumers import CES, AlmostIdeal, BasicTranslog, Committed, Consumer, ExactAffineStone

ALPHA0 = 4.0
ALPHA = np.array([0.22, 0.2, 0.23, 0.35])
BETA = np.array([-0.05, 0.04, 0.03, -0.02])
LAMBDA = np.array([0.012, -0.01, 0.006, -0.008])
GAMMA = np.array([[8, -2, -1, -5], [-2, -3, 3, 2], [-1, 3, 4, -6], [-5, 2, -6, 9]]) / 100
MU = np.array([4.0, 1.0, -2.0, 3.0])
NU = np.array([[1.0, -0.5], [0.5, 1.0], [-0.3, 0.8], [0.2, -1.0]])
DELTA = np.array([[10, -10], [-4, 20], [-2, 5], [-4, -15]]) / 1000

Coefficients = Mapping[str, np.ndarray]
"""Under their names in `Fit.coefficients`."""


class Households(NamedTuple):
    prices: Any  # (N, 4)
    expenditure: Any  # (N,)
    covariates: Any  # (N, 2)

    @classmethod
    def drawn(cls, key: Array, rows: int) -> tuple["Households", Array]:
        """With standard normal draws (2, N, 4), for their tastes and errors."""
        uniform, draws = normals(key, (rows, 7), (2, rows, 4))
        uniform = ndtr(uniform)
        covariates = jnp.column_stack([jnp.floor(4 * uniform[:, 5]), uniform[:, 6] < 0.4])
        return cls(jnp.exp(uniform[:, :4] - 0.5), 100 * jnp.exp(2 * uniform[:, 4] - 1), covariates), draws

    def panel(self, shares: np.ndarray) -> Panel:
        """A survey of them."""
        data = from_arrays(self.prices, shares, self.expenditure, goods=("bread", "meat", "fruit", "other"))
        keys = data.keys.set_axis(["row"], axis=1)
        return dataclasses.replace(
            data, period=None, keys=keys, covariates=self.covariates, covariate_names=("children", "rural")
        )


Form = Callable[[Coefficients, Array], Consumer]
"""From coefficients and one household's covariates (2,), to its consumer."""
_NONE = np.zeros((4, 2))


def constant(truth: Coefficients, covariates: Array) -> Consumer:
    return CES(truth["alpha"], rho=0)


def translog(truth: Coefficients, covariates: Array) -> Consumer:
    return BasicTranslog(truth["alpha"], truth["gamma"])


def almost_ideal(truth: Coefficients, covariates: Array) -> Consumer:
    """AIDS or QUAIDS, with covariates in the intercepts or by Ray's scaling if `truth` has their coefficients."""
    alpha = truth["alpha"] + truth.get("delta", _NONE) @ covariates
    beta = truth["beta"] + truth.get("eta", _NONE) @ covariates
    reference = np.exp(ALPHA0) * (1 + truth.get("rho", _NONE[0]) @ covariates)
    return AlmostIdeal(alpha, beta, truth["gamma"], reference, truth.get("lambda", 0.0))


def easi(truth: Coefficients, covariates: Array) -> Consumer:
    children, rural = covariates
    engel = (
        jnp.column_stack([truth["alpha"] + truth["delta"] @ covariates, truth["b"]]).at[:, 1].add(rural * truth["D"])
    )
    return ExactAffineStone(engel, truth["A"] + children * truth["A[children]"], truth["B"])


def shares_of(form: Form, truth: Coefficients, households: Households, errors: Any = None) -> Array:
    """(N, 4). `errors` sum to 0 in each row. In EASI they are tastes, which move the cost of living too."""

    def of_household(household: Households, errors: Array) -> Array:
        prices, expenditure, covariates = household
        if form is easi:
            return easi({**truth, "alpha": truth["alpha"] + errors}, covariates)(prices, expenditure)
        quantities = truth.get("mu", 0) + truth.get("nu", _NONE) @ covariates
        return Committed(form(truth, covariates), quantities)(prices, expenditure) + errors

    return jax.vmap(of_household)(households, jnp.zeros_like(households.prices) if errors is None else errors)


class KnownConsumer(NamedTuple):
    model: str  # the system that it belongs to, as `--model` takes it
    truth: Coefficients
    form: Form


@dataclass(frozen=True)
class SystemSurvey(Design):
    consumer: str  # a name in `CONSUMERS`
    rows: int
    noise: float  # of the normal errors in the shares

    def simulate(self, key: Array) -> tuple[Households, Array]:
        (households, (errors, _)), (_, truth, form) = Households.drawn(key, self.rows), CONSUMERS[self.consumer]
        return households, shares_of(
            form, truth, households, self.noise * (errors - errors.mean(axis=1, keepdims=True))
        )

    def observe(self, simulated: tuple[Households, np.ndarray]) -> Panel:
        households, shares = simulated
        return households.panel(shares)


_TRANSLOG = {"alpha": ALPHA + np.array([0.06, -0.05, -0.03, 0.02]), "gamma": GAMMA / 2 + np.diag([1, -1, -1, 0]) / 60}
AIDS = {"alpha": ALPHA, "beta": BETA, "gamma": GAMMA}
QUAIDS = AIDS | {"lambda": LAMBDA}
_EASI = {
    "alpha": ALPHA - 4.6 * BETA + 21.2 * LAMBDA - 97.3 * LAMBDA[::-1] / 4,
    "b": np.column_stack(
        [BETA - 9.2 * LAMBDA + 63.5 * LAMBDA[::-1] / 4, LAMBDA - 13.8 * LAMBDA[::-1] / 4, LAMBDA[::-1] / 4]
    ),
    "A": GAMMA - GAMMA[::-1, ::-1],
    "A[children]": GAMMA / 10,
    "B": GAMMA[::-1, ::-1] / 5,
    "D": BETA / 5,
    "delta": DELTA - np.outer(BETA, [0, 1]),
}
_GIVEN = f"alpha0={ALPHA0:g}"
CONSUMERS = {
    "cobb_douglas": KnownConsumer("cobb_douglas", {"alpha": ALPHA, "nu": NU}, constant),
    "les": KnownConsumer("les", {"alpha": ALPHA, "mu": MU, "nu": NU}, constant),
    "translog": KnownConsumer("translog", _TRANSLOG | {"nu": NU}, translog),
    "generalised_translog": KnownConsumer("translog:committed", _TRANSLOG | {"mu": MU, "nu": NU}, translog),
    "translated_aids": KnownConsumer(f"aids:translation:{_GIVEN}", AIDS | {"nu": NU}, almost_ideal),
    "generalised_aids": KnownConsumer(f"aids:committed:{_GIVEN}", AIDS | {"mu": MU, "nu": NU}, almost_ideal),
    "scaled_quaids": KnownConsumer(
        f"quaids:{_GIVEN}", QUAIDS | {"eta": DELTA, "rho": np.array([0.2, -0.1])}, almost_ideal
    ),
    "generalised_quaids": KnownConsumer(f"quaids:committed:{_GIVEN}", QUAIDS | {"mu": MU, "nu": NU}, almost_ideal),
    "easi": KnownConsumer("easi:prices_by_utility:prices_by=children:utility_by=rural", _EASI, easi),
}
