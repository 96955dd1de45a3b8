"""Demand systems in JAX: elasticities, habit and welfare, exactly rational on request.

These names are the public interface. They load on first use, so that a command can answer `--help` without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    # What editors and type checkers see. A test holds it equal to the table and the list below.
    from nds_jax.batch.batch import Batch
    from nds_jax.comparison import compare
    from nds_jax.data.panel import Panel
    from nds_jax.data.read import read
    from nds_jax.data.to_batch import to_batch
    from nds_jax.datasets.samples import sample
    from nds_jax.errors import DemandWarning, InputError
    from nds_jax.estimators.deaton import deaton
    from nds_jax.estimators.habit_test.state_dependence import habit_test
    from nds_jax.fitted import Fit
    from nds_jax.fitting import fit, fit_many, profile_delta
    from nds_jax.habit.base import HabitKernel
    from nds_jax.models.classic.aids import AIDS, QUAIDS
    from nds_jax.models.classic.easi import EASI
    from nds_jax.models.classic.laaids import LAAIDS
    from nds_jax.models.classic.les import LES, CobbDouglas
    from nds_jax.models.classic.linear import LinearGood, LinearOrth, LinearShared
    from nds_jax.models.classic.logit_iv import LogitIV
    from nds_jax.models.classic.series import Series
    from nds_jax.models.classic.translog import Translog
    from nds_jax.models.flax_model import FlaxModel
    from nds_jax.models.neural import Neural
    from nds_jax.models.prediction import share_fn
    from nds_jax.models.rational import Rational
    from nds_jax.questions.confidence_intervals import interval
    from nds_jax.report.page import write_report
    from nds_jax.runtime.compute import Compute
    from nds_jax.runtime.sweep import sweep
    from nds_jax.storage.archive import load, save
    from nds_jax.theory.habit import habit_path, habit_welfare, long_run_elasticities
    from nds_jax.theory.pricing import equilibrium_prices, implied_costs, pass_through, upward_pricing_pressure
    from nds_jax.theory.regularity import regularity
    from nds_jax.theory.slutsky import elasticities, slutsky_matrix
    from nds_jax.theory.welfare import compensating_variation, equivalent_variation, path_dependence, surplus_loss
    from nds_jax.training.fisher import FisherScoring
    from nds_jax.training.influence import standard_errors
    from nds_jax.training.losses import kl_divergence
    from nds_jax.training.penalties import monotonicity_penalty, symmetry_penalty
    from nds_jax.training.result import Status, Trained
    from nds_jax.training.train import train
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOME_OF:
            raise AttributeError(f"module 'nds_jax' has no attribute '{name}'")
        return getattr(import_module(f"nds_jax.{_HOME_OF[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


_HOMES = {
    "batch.batch": ("Batch",),
    "comparison": ("compare",),
    "data.panel": ("Panel",),
    "data.read": ("read",),
    "data.to_batch": ("to_batch",),
    "datasets.samples": ("sample",),
    "errors": ("DemandWarning", "InputError"),
    "estimators.deaton": ("deaton",),
    "estimators.habit_test.state_dependence": ("habit_test",),
    "fitted": ("Fit",),
    "fitting": ("fit", "fit_many", "profile_delta"),
    "habit.base": ("HabitKernel",),
    "models.classic.aids": ("AIDS", "QUAIDS"),
    "models.classic.easi": ("EASI",),
    "models.classic.laaids": ("LAAIDS",),
    "models.classic.les": ("LES", "CobbDouglas"),
    "models.classic.linear": ("LinearGood", "LinearOrth", "LinearShared"),
    "models.classic.logit_iv": ("LogitIV",),
    "models.classic.series": ("Series",),
    "models.classic.translog": ("Translog",),
    "models.flax_model": ("FlaxModel",),
    "models.neural": ("Neural",),
    "models.prediction": ("share_fn",),
    "models.rational": ("Rational",),
    "questions.confidence_intervals": ("interval",),
    "report.page": ("write_report",),
    "runtime.compute": ("Compute",),
    "runtime.sweep": ("sweep",),
    "storage.archive": ("load", "save"),
    "theory.habit": ("habit_path", "habit_welfare", "long_run_elasticities"),
    "theory.pricing": ("equilibrium_prices", "implied_costs", "pass_through", "upward_pricing_pressure"),
    "theory.regularity": ("regularity",),
    "theory.slutsky": ("elasticities", "slutsky_matrix"),
    "theory.welfare": ("compensating_variation", "equivalent_variation", "path_dependence", "surplus_loss"),
    "training.fisher": ("FisherScoring",),
    "training.influence": ("standard_errors",),
    "training.losses": ("kl_divergence",),
    "training.penalties": ("monotonicity_penalty", "symmetry_penalty"),
    "training.result": ("Status", "Trained"),
    "training.train": ("train",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = [
    "AIDS", "EASI", "LAAIDS", "LES", "QUAIDS", "Batch", "CobbDouglas", "Compute", "DemandWarning", "FisherScoring",
    "Fit", "FlaxModel", "HabitKernel", "InputError", "LinearGood", "LinearOrth", "LinearShared", "LogitIV", "Neural",
    "Panel", "Rational", "Series", "Status", "Trained", "Translog", "compare", "compensating_variation", "deaton",
    "elasticities", "equilibrium_prices", "equivalent_variation", "fit", "fit_many", "habit_path", "habit_test",
    "habit_welfare", "implied_costs", "interval", "kl_divergence", "load", "long_run_elasticities",
    "monotonicity_penalty", "pass_through", "path_dependence", "profile_delta", "read", "regularity", "sample", "save",
    "share_fn", "slutsky_matrix", "standard_errors", "surplus_loss", "sweep", "symmetry_penalty", "to_batch", "train",
    "upward_pricing_pressure", "write_report",
]  # fmt: skip
