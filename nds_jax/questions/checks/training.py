"""Whether training found its optimum, the same one from each seed, and one that describes a consumer."""

import dataclasses

import jax
import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import listing, option
from nds_jax.estimators.check import Check
from nds_jax.estimators.fitted_system import FittedSystem, rows_of
from nds_jax.models.base import TrainedModel
from nds_jax.questions.elasticities import own_in_aggregate
from nds_jax.questions.shocks import describe_faults, faults
from nds_jax.trees import entry

_LEEWAY = 0.05  # for the standard error of the seeds' mean: a part of the elasticity, or of 1 if that is smaller
_UNSETTLED = 0.2  # past this the mean is not merely imprecise: other seeds would tell another story


def convergence(fit: FittedSystem) -> Check:
    if fit.converged:
        return Check("convergence", True, "Training converged.")
    advice = f" Allow more {option('steps')}." if isinstance(fit.model, TrainedModel) else ""
    if not advice and fit.compute.dtype.name == "float32":
        advice = f" Try {option('precision', 'float64')}."
    reason = f"The {fit.model.name} fit did not converge, so it may be far from its best.{advice}"
    if {"steps", "recipe"} & set(fit.asked):  # it stopped where it was told to
        return Check("convergence", False, reason)
    return Check.withholding_all("convergence", reason, fit.goods)


def budgets(fit: FittedSystem, data: Panel) -> Check | None:
    """Only for a system whose theory does not cover every budget."""
    if not (found := faults(fit, rows_of(fit, data))):
        return None
    if problem := describe_faults(found, "training rows", data):
        return Check("budgets", False, f"{problem} Look at those rows, or compare another system.")
    return Check("budgets", True, f"There is no training row in which {', or '.join(found)}.")


def seeds_agree(fit: FittedSystem, data: Panel, unknown: set[str]) -> Check | None:
    """Only for a fit of two seeds or more, and for the goods whose elasticities are not `unknown` already."""
    if fit.seeds is None or unknown >= set(data.goods):
        return None
    count = len(jax.tree.leaves(fit.seeds)[0])
    own = np.array(
        [own_in_aggregate(dataclasses.replace(fit, params=entry(fit.seeds, at)), data) for at in range(count)]
    )
    doubt = own.std(axis=0, ddof=1) / np.sqrt(count) / np.maximum(np.abs(own.mean(axis=0)), 1)
    doubt = np.where(np.isin(data.goods, list(unknown)), -1, np.nan_to_num(doubt, nan=np.inf))
    worst = int(np.argmax(doubt))
    lowest, highest = own[:, worst].min(), own[:, worst].max()
    span = f"the own-price elasticity of {data.goods[worst]} runs from {lowest:.2f} to {highest:.2f}"
    if doubt[worst] <= _LEEWAY:
        return Check("seeds_agree", True, f"The {count} seeds agree. Where they differ most, {span}.")
    message = f"The {count} seeds disagree: {span}. The data may not settle it; more {option('seeds')} may help."
    if unsettled := tuple(np.array(data.goods)[doubt > _UNSETTLED].tolist()):
        message += f" The effects of the price of {listing(unsettled)} are withheld."
    return Check("seeds_agree", False, message, prices=unsettled)
