"""All the checks that apply to a fit."""

import numpy as np
import pandas as pd

from nds_jax.data import choices, meanings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option
from nds_jax.estimators.check import Check
from nds_jax.estimators.first_stage_strength import first_stage_strength
from nds_jax.estimators.fitted_system import FittedSystem, fitted_shares, rows_of
from nds_jax.questions.checks import prices, training
from nds_jax.questions.checks.time_patterns import time_patterns
from nds_jax.runtime.cache import caching
from nds_jax.stats.weak_instruments import WEAK_F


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
        prices.sales(train),
        prices.enough_rows(train),
        _unsaid("missing_zeros", meanings.missing_zeros(train), train),
        _unsaid("stock_outs", meanings.stock_outs(train), train),
        single_choice(train),
    ]
    unknown = {good for check in of_data if check for good in check.prices}
    unknown.add(train.layout.no_purchase or "")
    of_fit = [
        *time_patterns(fit, prices.without_bursts(train), fitted_shares(fit, rows)),
        instruments(first_stage_strength(fit, train) if strength is None else strength, train.goods),
        training.convergence(fit),
        training.budgets(fit, train),
        training.seeds_agree(fit, train, unknown),
    ]
    return [check for check in (*of_data, *of_fit) if check is not None]


def diagnostics(fit: FittedSystem, data: Panel) -> pd.DataFrame:
    known, checks = {good for check in fit.failures for good in check.prices}, []
    for check in checklist(fit, data.train):
        late = " But this fit was made on other rows, or before that check, so it still gives them. Fit it again."
        checks.append(check if known >= set(check.prices) else check._replace(message=check.message + late))
    return pd.DataFrame(checks)[["check", "passed", "message"]]
