"""The quadratic almost ideal demand system (Banks, Blundell and Lewbel, 1997)."""

from dataclasses import dataclass
from typing import ClassVar

from nds_jax.models.classic.aids import AIDS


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
