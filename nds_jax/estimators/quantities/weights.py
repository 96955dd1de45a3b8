"""The weights of the model of quantities, their priors, and the tastes that they give a row."""

from typing import NamedTuple

import numpy as np
import scipy.special

from nds_jax.models.frisch import Substitution, Tastes

NESTS = 4  # the last has ρ > 0, as goods have that are used together
OF_FORM = NESTS + 3  # a good's weights on the nests, and for s, ε and κ
_LEAST_RHO = 0.25  # in size; nearer to 0, the loss of a good would move a nest without bound
_LEAST_CURVATURE = 1e-4


class Inputs(NamedTuple):
    """Standardised, for N rows. None of them depends on sales."""

    prices: np.ndarray  # (N, G) 1 where a good is absent
    available: np.ndarray  # (N, G)
    deflator: np.ndarray  # (N,)
    origin: np.ndarray  # (N, G) the usual log prices, in each row's money
    features: np.ndarray  # (N, G, F) and last, if they count, the past prices
    residuals: np.ndarray  # (N, G, 2) of the first stage: a good's own, and the row's mean; or (N, G, 0)
    covariates: np.ndarray  # (N, C) and then the calendar's trend and waves
    peaks: np.ndarray  # (N, D) holidays, weeks of the year and, in training, periods; they move all goods alike

    def for_tastes(self) -> np.ndarray:
        """(N, G, T)"""
        by_row = np.broadcast_to(self.covariates[:, None], (*self.prices.shape, self.covariates.shape[1]))
        return np.concatenate([self.features, self.residuals, by_row], axis=2)


class Weights(NamedTuple):
    """A good's P weights are the shared ones plus its own: on tastes (T), on prices (F), and `OF_FORM`."""

    shared: np.ndarray  # (P,)
    peaks: np.ndarray  # (D,)
    nests: np.ndarray  # (2, K) that give ρ and λ
    decay: np.ndarray  # (1,) the logit of that of past prices
    own: np.ndarray  # (G, P)

    def flat(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: np.ndarray) -> "Weights":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Weights(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))

    @property
    def price_decay(self) -> float:
        return float(scipy.special.expit(self.decay[0]))

    def rho(self) -> tuple[np.ndarray, np.ndarray]:
        """(K,) and its slope in its weight."""
        size, part = np.exp(self.nests[0, :-1]), scipy.special.expit(self.nests[0, -1])
        last = (1 - _LEAST_RHO) * part
        return np.append(-_LEAST_RHO - size, _LEAST_RHO + last), np.append(-size, last * (1 - part))

    def substitution(self) -> Substitution:
        *logits, sensitivity, log_elasticity, curvature = (self.shared + self.own).T[-OF_FORM:]
        return Substitution(
            allocation=scipy.special.softmax(np.array([*logits, 0 * curvature]), axis=0),
            rho=self.rho()[0],
            lam=-np.expm1(self.nests[1]),
            sensitivity=scipy.special.expit(sensitivity),
            elasticity=np.exp(log_elasticity),
            curvature=np.where(np.abs(curvature) < _LEAST_CURVATURE, _LEAST_CURVATURE, curvature),
        )

    def effects(self, features: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each input on a good's log taste (G, T), and of each feature on the log price that is felt (G, F)."""
        table = (self.shared + self.own)[:, :-OF_FORM]
        return table[:, : table.shape[1] - features], table[:, table.shape[1] - features :]

    def tastes(self, inputs: Inputs, levels: np.ndarray) -> Tastes:
        """`levels` (N, G) are each row's unit's real spending at the usual prices."""
        features, residuals = inputs.features.shape[2], inputs.residuals.shape[2]
        on_tastes, on_prices = self.effects(features)
        of_features, of_residuals, of_covariates = np.split(
            on_tastes, [features, on_tastes.shape[1] - inputs.covariates.shape[1]], axis=1
        )
        log_taste = np.einsum("ngf,gf->ng", inputs.features, of_features) + inputs.covariates @ of_covariates.T
        log_taste += np.einsum("ngf,gf->ng", inputs.residuals, of_residuals[:, :residuals])
        log_taste += (inputs.peaks @ self.peaks[: inputs.peaks.shape[1]] + np.log(inputs.deflator))[:, None]
        origin = inputs.origin - np.einsum("ngf,gf->ng", inputs.features, on_prices)
        return Tastes(levels * np.exp(log_taste), origin, inputs.available)


class Prior(NamedTuple):
    """Normal, over the flat weights."""

    mean: Weights
    precision: np.ndarray
    block: np.ndarray  # the weights of a named block share a factor on their precision, which is estimated


# Under each kind of weight: the standard deviation and the block of the shared one, and then those of a good's own.
_KINDS = {
    "feature": (1.0, "", 0.1, "features"),
    "past": (0.3, "past", 0.15, "own past"),
    "residual": (1.0, "", 0.05, "residuals"),
    "covariate": (1.0, "", 0.2, "covariates"),
    "trend": (1.0, "", 0.2, "trends"),
    "wave": (0.1, "season", 0.05, "own seasons"),
    "feature as price": (0.2, "", 0.05, "features"),
    "past as price": (0.15, "past", 0.05, "own past"),
    "nest": (1.0, "", 1.5, ""),
    "sensitivity": (0.5, "", 0.7, ""),
    "elasticity": (1.0, "", 0.7, ""),
    "curvature": (1.0, "", 0.5, ""),
}
_PEAKS = 0.3


def prior_for(inputs: list[str], peaks: list[str], sizes: np.ndarray) -> Prior:
    """`inputs` has the kind of each column of `Inputs.for_tastes`, and `sizes` (G,) orders the goods."""
    as_prices = [f"{kind} as price" for kind in inputs if kind in ("feature", "past")]
    kinds = [*inputs, *as_prices, *["nest"] * NESTS, "sensitivity", "elasticity", "curvature"]
    shared, shared_block, own, own_block = map(np.array, zip(*(_KINDS[kind] for kind in kinds), strict=True))
    goods = len(sizes)
    mean = Weights(
        shared=np.zeros(len(kinds)),
        peaks=np.zeros(len(peaks)),
        nests=np.log([np.append(np.geomspace(1, 4, NESTS - 1), 1), np.full(NESTS, 1.5)]),
        decay=np.array([-0.5]),
        own=np.zeros((goods, len(kinds))),
    )
    mean.shared[-OF_FORM:] = [-1] * (NESTS - 1) + [-2, 1.5, 0.4, 0]
    # Nests that were alike would sit on a saddle.
    mean.own[np.argsort(sizes), -OF_FORM : NESTS - OF_FORM] = 0.3 * np.random.default_rng(0).normal(size=(goods, NESTS))
    spread = Weights(shared, np.full(len(peaks), _PEAKS), np.ones((2, NESTS)), np.array([1.5]), np.tile(own, goods))
    block = [*shared_block, *peaks, *[""] * (2 * NESTS + 1), *np.tile(own_block, goods)]
    return Prior(mean, spread.flat() ** -2.0, np.array(block))
