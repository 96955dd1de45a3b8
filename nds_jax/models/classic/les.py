"""The linear expenditure system (Stone, 1954)."""

from dataclasses import dataclass
from typing import ClassVar

from nds_jax.models.classic.cobb_douglas import CobbDouglas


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
