"""Constant shares (Cobb and Douglas, 1928), and the linear expenditure system (Stone, 1954)."""

from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from nds_jax.models.base import Params
from nds_jax.models.classic.nonlinear_system import NonlinearSystem


@dataclass(frozen=True)
class CobbDouglas(NonlinearSystem):
    """wᵢ = pᵢcᵢ/y + aᵢ (1 − p·c/y), where covariates z give the quantities c = ν·z. With none, wᵢ = aᵢ.

    Args:
        committed: Add a constant μ to c, which makes it `LES`.
        translation: Covariates move committed quantities. With False they shift a, like the rest of the context.

    Examples:
        >>> model = nds.CobbDouglas()
    """

    name: ClassVar[str] = "cobb_douglas"

    def form(self, params: Params, tastes: Array, prices: Array, expenditure: Array) -> Array:
        return tastes


@dataclass(frozen=True)
class LES(CobbDouglas):
    """wᵢ = pᵢcᵢ/y + aᵢ (1 − p·c/y), with committed quantities c = μ + ν·z for covariates z.

    Args:
        committed: False takes μ away, which leaves `CobbDouglas`.
        translation: Covariates move committed quantities. With False they shift a, like the rest of the context.

    Examples:
        >>> fit = nds.fit(nds.LES(), nds.sample("stone_geary").data)
        >>> fit.coefficients()["parameter"].unique().tolist()
        ['alpha', 'mu']
    """

    committed: bool = True

    name: ClassVar[str] = "les"
