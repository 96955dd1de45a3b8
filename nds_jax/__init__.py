"""Demand systems in JAX: elasticities, habit and welfare, exactly rational on request.

These names are the public interface. They load on first use, so that a command can answer `--help` without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    # What editors and type checkers see. A test holds it equal to the table and the list below.
    from nds_jax.analysis.comparison import compare
    from nds_jax.analysis.fitted import Fit
    from nds_jax.analysis.fitting import fit, fit_many, profile_delta
    from nds_jax.data.batch import Batch, to_batch
    from nds_jax.data.panel import Panel
    from nds_jax.data.read import read
    from nds_jax.datasets.samples import sample
    from nds_jax.errors import DemandWarning, InputError
    from nds_jax.habit.base import HabitKernel
    from nds_jax.models.classic.aids import AIDS
    from nds_jax.models.classic.cobb_douglas import CobbDouglas
    from nds_jax.models.classic.easi import EASI
    from nds_jax.models.classic.laaids import LAAIDS
    from nds_jax.models.classic.les import LES
    from nds_jax.models.classic.linear import LinearGood, LinearOrth, LinearShared
    from nds_jax.models.classic.logit_iv import LogitIV
    from nds_jax.models.classic.quaids import QUAIDS
    from nds_jax.models.classic.series import Series
    from nds_jax.models.classic.translog import Translog
    from nds_jax.models.flax_model import FlaxModel
    from nds_jax.models.neural import Neural
    from nds_jax.models.prediction import share_fn
    from nds_jax.models.rational import Rational
    from nds_jax.report.page import write_report
    from nds_jax.storage.archive import load, save
    from nds_jax.theory.pricing import equilibrium_prices, implied_costs, pass_through, upward_pricing_pressure
    from nds_jax.theory.regularity import regularity
    from nds_jax.theory.slutsky import elasticities, slutsky_matrix
    from nds_jax.theory.welfare import compensating_variation, equivalent_variation, path_dependence, surplus_loss
    from nds_jax.training.compute import Compute
    from nds_jax.training.fisher import FisherScoring
    from nds_jax.training.losses import kl_divergence
    from nds_jax.training.penalties import monotonicity_penalty, symmetry_penalty
    from nds_jax.training.result import Status, Trained
    from nds_jax.training.sweep import sweep
    from nds_jax.training.train import train
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'nds_jax' has no attribute '{name}'")
        return getattr(import_module(f"nds_jax.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


_HOMES = {
    "errors": ("InputError", "DemandWarning"),
    "theory.slutsky": ("slutsky_matrix", "elasticities"),
    "theory.welfare": ("compensating_variation", "equivalent_variation", "surplus_loss", "path_dependence"),
    "theory.pricing": ("implied_costs", "equilibrium_prices", "pass_through", "upward_pricing_pressure"),
    "theory.regularity": ("regularity",),
    "habit.base": ("HabitKernel",),
    "data.panel": ("Panel",),
    "data.read": ("read",),
    "data.batch": ("Batch", "to_batch"),
    "models.rational": ("Rational",),
    "models.neural": ("Neural",),
    "models.flax_model": ("FlaxModel",),
    "models.prediction": ("share_fn",),
    "models.classic.cobb_douglas": ("CobbDouglas",),
    "models.classic.les": ("LES",),
    "models.classic.translog": ("Translog",),
    "models.classic.easi": ("EASI",),
    "models.classic.laaids": ("LAAIDS",),
    "models.classic.aids": ("AIDS",),
    "models.classic.quaids": ("QUAIDS",),
    "models.classic.series": ("Series",),
    "models.classic.logit_iv": ("LogitIV",),
    "models.classic.linear": ("LinearShared", "LinearGood", "LinearOrth"),
    "training.losses": ("kl_divergence",),
    "training.penalties": ("monotonicity_penalty", "symmetry_penalty"),
    "training.fisher": ("FisherScoring",),
    "training.result": ("Status", "Trained"),
    "training.train": ("train",),
    "training.sweep": ("sweep",),
    "training.compute": ("Compute",),
    "analysis.fitted": ("Fit",),
    "analysis.comparison": ("compare",),
    "analysis.fitting": ("fit", "fit_many", "profile_delta"),
    "storage.archive": ("save", "load"),
    "datasets.samples": ("sample",),
    "report.page": ("write_report",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [
    "AIDS", "EASI", "LAAIDS", "LES", "QUAIDS", "Batch", "CobbDouglas", "Compute", "DemandWarning", "FisherScoring",
    "Fit", "FlaxModel", "HabitKernel", "InputError", "LinearGood", "LinearOrth", "LinearShared", "LogitIV", "Neural",
    "Panel", "Rational", "Series", "Status", "Trained", "Translog", "compare", "compensating_variation",
    "elasticities", "equilibrium_prices", "equivalent_variation", "fit", "fit_many", "implied_costs", "kl_divergence",
    "load", "monotonicity_penalty", "pass_through", "path_dependence", "profile_delta", "read", "regularity", "sample",
    "save", "share_fn", "slutsky_matrix", "surplus_loss", "sweep", "symmetry_penalty", "to_batch", "train",
    "upward_pricing_pressure", "write_report",
]  # fmt: skip
