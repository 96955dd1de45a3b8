"""Demand systems in JAX: elasticities, habit and welfare, exactly rational on request.

These names are the public interface. They load on first use, so that a command can answer `--help` without JAX.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "theory.slutsky": ("slutsky_matrix", "elasticities"),
    "theory.welfare": ("compensating_variation", "equivalent_variation", "surplus_loss", "path_dependence"),
    "theory.regularity": ("regularity",),
    "errors": ("InputError", "DemandWarning"),
    "data.panel": ("Panel",),
    "data.read": ("read",),
    "datasets.samples": ("sample",),
    "models.rational": ("Rational",),
    "models.neural": ("Neural",),
    "models.classic.laaids": ("LAAIDS",),
    "models.classic.aids": ("AIDS",),
    "models.classic.quaids": ("QUAIDS",),
    "models.classic.series": ("Series",),
    "models.classic.logit_iv": ("LogitIV",),
    "models.classic.linear": ("LinearShared", "LinearGood", "LinearOrth"),
    "estimate.compute": ("Compute",),
    "estimate.losses": ("kl_divergence", "monotonicity_penalty", "symmetry_penalty"),
    "analysis.fitted": ("Fit",),
    "analysis.fitting": ("fit", "fit_many", "profile_delta"),
    "report.page": ("write_report",),
    "analysis.storage": ("save", "load"),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'nds_jax' has no attribute '{name}'")
    return getattr(import_module(f"nds_jax.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
