"""A consumer for each system, written in NumPy from its published formula, with none of the library's code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from nds_jax.data.panel import Panel, from_arrays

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
    prices: np.ndarray  # (N, 4)
    expenditure: np.ndarray  # (N,)
    covariates: np.ndarray  # (N, 2)

    @classmethod
    def drawn(cls, rng: np.random.Generator, rows: int) -> "Households":
        covariates = np.column_stack([rng.integers(0, 4, rows), rng.random(rows) < 0.4])
        return cls(np.exp(rng.uniform(-0.5, 0.5, (rows, 4))), 100 * np.exp(rng.uniform(-1, 1, rows)), 1.0 * covariates)

    def panel(self, shares: np.ndarray) -> Panel:
        """A survey of them."""
        data = from_arrays(self.prices, shares, self.expenditure, goods=("bread", "meat", "fruit", "other"))
        keys = data.keys.set_axis(["row"], axis=1)
        return dataclasses.replace(
            data, period=None, keys=keys, covariates=self.covariates, covariate_names=("children", "rural")
        )


Form = Callable[[Coefficients, Households], np.ndarray]


def constant(truth: Coefficients, at: Households) -> np.ndarray:
    return np.tile(truth["alpha"], (len(at.prices), 1))


def translog(truth: Coefficients, at: Households) -> np.ndarray:
    terms = np.log(at.prices / at.expenditure[:, None]) @ truth["gamma"]
    return (truth["alpha"] + terms) / (1 + terms.sum(axis=1, keepdims=True))


def almost_ideal(truth: Coefficients, at: Households) -> np.ndarray:
    """AIDS or QUAIDS, with covariates in the intercepts or by Ray's scaling if `truth` has their coefficients."""
    logs, unused = np.log(at.prices), np.zeros((4, 2))
    tastes = truth["alpha"] + at.covariates @ truth.get("delta", unused).T
    beta = truth["beta"] + at.covariates @ truth.get("eta", unused).T
    index = ALPHA0 + np.sum(logs * (tastes + logs @ truth["gamma"] / 2), axis=1)
    real = (np.log(at.expenditure / (1 + at.covariates @ truth.get("rho", unused[0]))) - index)[:, None]
    quadratic = real**2 / np.exp(np.sum(beta * logs, axis=1, keepdims=True))
    return tastes + logs @ truth["gamma"] + beta * real + truth.get("lambda", 0) * quadratic


def easi_log_cost(truth: Coefficients, at: Households, utility: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log cost without the term in the errors, and its gradient in log prices."""
    logs, u, z = np.log(at.prices), utility[:, None], at.covariates
    engel = truth["alpha"] + u ** np.arange(1, 4) @ truth["b"].T + z @ truth["delta"].T + u * z[:, 1:] * truth["D"]
    response = logs @ truth["A"] + z[:, :1] * logs @ truth["A[children]"] + u * logs @ truth["B"]
    return utility + np.sum(logs * (engel + response / 2), axis=1), engel + response


class KnownConsumer(NamedTuple):
    model: str  # the system that it belongs to, as `--model` takes it
    truth: Coefficients
    form: Form | None  # None for EASI

    def shares(self, at: Households, errors: np.ndarray) -> np.ndarray:
        """`errors` (N, 4) sum to 0 in each row. In EASI they are tastes, which move the cost of living too."""
        if self.form is None:
            target = np.log(at.expenditure) - np.sum(np.log(at.prices) * errors, axis=1)
            utility = target
            for _ in range(40):
                utility = utility + target - easi_log_cost(self.truth, at, utility)[0]
            return easi_log_cost(self.truth, at, utility)[1] + errors
        quantities = self.truth.get("mu", 0) + at.covariates @ self.truth.get("nu", np.zeros((4, 2))).T
        committed = at.prices * quantities / at.expenditure[:, None]
        left = 1 - committed.sum(axis=1, keepdims=True)
        return committed + left * self.form(self.truth, at._replace(expenditure=left[:, 0] * at.expenditure)) + errors

    def survey(self, seed: int, rows: int, noise: float) -> Panel:
        rng = np.random.default_rng(seed)
        households, errors = Households.drawn(rng, rows), rng.normal(0, noise, (rows, 4))
        return households.panel(self.shares(households, errors - errors.mean(axis=1, keepdims=True)))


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
    "easi": KnownConsumer("easi:prices_by_utility:prices_by=children:utility_by=rural", _EASI, None),
}
