"""All the checks that apply to a fit."""

import pandas as pd

from nds_jax.analysis.diagnostics import instruments, prices, records, training
from nds_jax.analysis.diagnostics.check import Check
from nds_jax.analysis.diagnostics.time_patterns import time_patterns
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.estimate.estimation import Estimate


def checklist(fit: Estimate, train: Panel, strength: pd.DataFrame | None = None) -> pd.DataFrame:
    """For a fit's training rows. `strength` is that of the instruments, if it is at hand."""
    if not train.weight.sum() > 0:
        raise InputError("The checks look at the training rows, and these data have none.")
    fit = fit.remembering_rows()
    rows = fit.rows(train)
    checks = [
        prices.price_variation(train, rows),
        prices.price_outliers(train),
        prices.price_index(fit.model, train),
        records.missing_zeros(train),
        records.stock_outs(train),
        records.single_choice(train),
        *time_patterns(fit, train, fit.shares(rows)),
        instruments.instruments(instruments.strength(fit, train) if strength is None else strength),
        training.convergence(fit),
        training.budgets(fit, train),
        training.seeds_agree(fit, train),
    ]
    return pd.DataFrame([check for check in checks if check is not None], columns=list(Check._fields))
