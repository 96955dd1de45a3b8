"""All the checks that apply to a fit."""

import numpy as np
import pandas as pd

from nds_jax.analysis.diagnostics import instruments, prices, training
from nds_jax.analysis.diagnostics.time_patterns import time_patterns
from nds_jax.data import choices, meanings
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.estimate.check import Check
from nds_jax.estimate.estimation import Estimate


def _unsaid(name: str, reason: str, data: Panel) -> Check | None:
    """`read` refuses such a table, so only a panel that was made in another way can fail."""
    return Check.withholding_all(name, reason, data.goods) if reason else None


def single_choice(data: Panel) -> Check | None:
    single = choices.single_purchases(data.shares).mean()
    if single < 0.5:
        return None
    start = f"{single:.0%} of rows hold a single purchase"
    if data.layout.get("usual_budget"):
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


def checklist(fit: Estimate, train: Panel, strength: pd.DataFrame | None = None) -> list[Check]:
    """For a fit's training rows. `strength` is that of the instruments, if it is at hand."""
    if not train.weight.sum() > 0:
        raise InputError("The checks look at the training rows, and these data have none.")
    fit = fit.remembering_rows()
    rows = fit.rows(train)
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
    unknown.add(train.layout.get("no_purchase") or "")
    of_fit = [
        *time_patterns(fit, prices.without_bursts(train), fit.shares(rows)),
        instruments.instruments(instruments.strength(fit, train) if strength is None else strength, train.goods),
        training.convergence(fit),
        training.budgets(fit, train),
        training.seeds_agree(fit, train, unknown),
    ]
    return [check for check in (*of_data, *of_fit) if check is not None]
