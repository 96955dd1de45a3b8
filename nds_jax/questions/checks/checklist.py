"""All the checks that apply to a fit. Those of its prices and of time have files of their own."""

import dataclasses

import jax
import numpy as np
import pandas as pd

from nds_jax.data import choices, meanings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option
from nds_jax.estimators.check import Check
from nds_jax.estimators.first_stage_strength import first_stage_strength
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.models.base import TrainedModel
from nds_jax.models.classic.aids import AIDS
from nds_jax.questions import withheld
from nds_jax.questions.checks import prices
from nds_jax.questions.checks.time_patterns import time_patterns
from nds_jax.questions.elasticities import own_in_aggregate
from nds_jax.questions.shocks import describe_faults, faults
from nds_jax.runtime.cache import caching
from nds_jax.stats.weak_instruments import WEAK_F
from nds_jax.trees import entry

_LEEWAY = 0.05  # for the standard error of the seeds' mean: a fraction of the elasticity, or of 1 if that is smaller
_OFTEN_UNBOUGHT, _MUCH_SPENDING = 0.05, 0.25  # fractions of the rows, and of the total spent
_UNSETTLED = 0.2  # past this the mean is not merely imprecise: other seeds would tell another story


def convergence(fit: FittedSystem) -> Check:
    if fit.converged:
        return Check("convergence", True, "Training converged.")
    advice = f" Allow more {option('steps')}." if isinstance(fit.model, TrainedModel) else ""
    if isinstance(fit.model, AIDS) and fit.model.scaling and fit.own_covariates:
        advice = f" Ray's scale may have no best value; try {option('model', f'{fit.model.name}:estimator=ills')}."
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


def _unsaid(name: str, reason: str, data: Panel) -> Check | None:
    """`read` refuses such a table, so only a panel that was made in another way can fail."""
    return Check.withholding_all(name, reason, data.goods) if reason else None


def single_choice(data: Panel) -> Check | None:
    single = choices.single_purchases(data.shares).mean()
    if single < 0.5:
        return None
    start = f"{single:.0%} of rows hold a single purchase"
    if data.layout.usual_budget:
        return Check(
            "single_choice",
            True,
            f"{start}. Every row has the same budget, so that it cannot give the choice away. Shares are chances of "
            "being chosen, and elasticities are those of the chances.",
        )
    if not np.ptp(data.expenditure) or not choices.follows_price(data.prices, data.shares, data.expenditure):
        return Check("single_choice", True, f"{start}, but the budget does not follow its price, and was kept.")
    reason = (
        f"{start}, and their budget follows its price, which gives the choice away. Add up each unit's purchases over "
        f"longer periods with {option('repeats', 'sum')}, or give {option('income')}."
    )
    return Check.withholding_all("single_choice", reason, data.goods)


def infrequent_purchase(data: Panel) -> Check | None:
    """Only for unit values. A total that is the sum of lumpy purchases is itself lumpy, and biases shares of it."""
    if data.unit_values is None:
        return None
    is_lumpy = np.mean(data.available & (data.shares == 0), axis=0) > _OFTEN_UNBOUGHT
    part = np.average(data.shares @ is_lumpy, weights=data.weight)
    if data.layout.has_income or part < _MUCH_SPENDING:
        return Check("infrequent_purchase", True, "Goods that are bought now and then do not set the total spent.")
    return Check(
        "infrequent_purchase",
        False,
        f"Many households did not buy {listing(np.array(data.goods)[is_lumpy])}, which make up {part:.0%} of the total "
        "spent. If they only buy now and then, shares of that total bias the elasticities. Give the whole budget as "
        f"{option('income')}.",
    )


def instruments(table: pd.DataFrame | None, goods: tuple[str, ...]) -> Check | None:
    """From `first_stage_strength`."""
    if table is None:
        return None
    found = table["conditional_F"]
    if weak := [f"{name} (F = {value:.1f})" for name, value in found.items() if value < WEAK_F]:
        reason = (
            f"The instruments are weak for {listing(weak)}: each needs a conditional, clustered F of {WEAK_F}, which "
            "counts only what moves it apart from the rest. Find stronger ones, or leave them out."
        )
        return Check.withholding_all("instruments", reason, goods)
    return Check(
        "instruments", True, f"The instruments are strong: each conditional, clustered F is {found.min():,.0f} or more."
    )


@caching()
def checklist(fit: FittedSystem, train: Panel, strength: pd.DataFrame | None = None) -> list[Check]:
    """For a fit's training rows. `strength` is that of the instruments, if it is at hand."""
    if not train.weight.sum() > 0:
        raise InputError("The checks look at the training rows, and these data have none.")
    rows = rows_of(fit, train)
    of_data = [
        prices.price_variation(train, rows),
        prices.price_outliers(train),
        prices.price_index(fit.model, train),
        prices.other_price(train),
        prices.sales(train),
        prices.enough_rows(train),
        _unsaid("missing_zeros", meanings.missing_zeros(train), train),
        _unsaid("stock_outs", meanings.stock_outs(train), train),
        single_choice(train),
        infrequent_purchase(train),
    ]
    unknown = {good for check in of_data if check for good in check.prices}
    unknown.add(train.layout.no_purchase or "")
    of_fit = [
        *time_patterns(fit, prices.without_bursts(train), fitted_shares(fit, rows)),
        instruments(first_stage_strength(fit, train) if strength is None else strength, train.goods),
        convergence(fit),
        budgets(fit, train),
        seeds_agree(fit, train, unknown),
    ]
    return [check for check in (*of_data, *of_fit) if check is not None]


def diagnostics(fit: FittedSystem, data: Panel) -> pd.DataFrame:
    known, checks = {good for check in fit.failures for good in check.prices}, []
    for check in checklist(fit, data.train):
        late = " But this fit was made on other rows, or before that check, so it still gives them. Fit it again."
        checks.append(check if known >= set(check.prices) else check._replace(message=check.message + late))
    return pd.DataFrame([*checks, *withheld.of_quantities(fit)])[["check", "passed", "message"]]
