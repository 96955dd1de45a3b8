"""Constant budget shares (Cobb and Douglas, 1928)."""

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
