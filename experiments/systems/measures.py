"""Estimates against the truth."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

import nds_jax as nds
from experiments.systems import zeros
from experiments.systems.consumers import ALPHA0, CONSUMERS, Coefficients
from nds_jax.data.panel import Panel
from nds_jax.models.base import Labels
from nds_jax.models.classic.base import Parametric
from nds_jax.models.names import model_named
from nds_jax.runtime.compute import Compute
from nds_jax.trees import entry, stack

NOISE = 0.02


def beside_truth(table: pd.DataFrame, truth: Coefficients) -> pd.DataFrame:
    """The lines of `Fit.coefficients` that have a true value, with it."""
    parts = [table[table["parameter"] == name].assign(truth=np.ravel(values)) for name, values in truth.items()]
    return pd.concat(parts).dropna(subset=["truth"])


def _coverage(spec: str, truth: Coefficients, panels: Sequence[Panel], compute: Compute) -> dict[str, float]:
    """How often ± 1.96 standard errors hold the truth: over all coefficients, and for the worst of them."""
    first = panels[0]
    model = model_named(spec).for_covariates(first.covariate_names)
    assert isinstance(model, Parametric)
    batches = stack([nds.to_batch(panel) for panel in panels])
    results = nds.sweep(lambda batch: nds.train(model, batch, jax.random.key(0)), batches, compute=compute, label=spec)
    labels = Labels(first.goods, (), first.covariate_names, (), (), ())
    tables = [beside_truth(model.coefficients(entry(results.params, at), labels), truth) for at in range(len(panels))]
    covered = np.mean([(each["estimate"] - each["truth"]).abs() <= 1.96 * each["se"] for each in tables], axis=0)
    return {
        "coverage": covered.mean(),
        "lowest": covered.min(),
        "highest": covered.max(),
        "not_converged": np.count_nonzero(results.status),
    }


def of_consumer(name: str, seeds: range, rows: int, compute: Compute) -> pd.DataFrame:
    consumer = CONSUMERS[name]
    exact = nds.fit(consumer.model, consumer.survey(seeds[0], rows, 0), compute=compute)
    lines = beside_truth(exact.coefficients(), consumer.truth)
    found = _coverage(consumer.model, consumer.truth, [consumer.survey(seed, rows, NOISE) for seed in seeds], compute)
    return pd.DataFrame(
        [{"design": name, "noise_free_error": (lines["estimate"] - lines["truth"]).abs().max(), **found}]
    )


def of_selection(seeds: range, rows: int, compute: Compute) -> pd.DataFrame:
    panels = [zeros.survey(zeros.selection, seed, rows) for seed in seeds]
    found = _coverage(f"aids:censored:alpha0={ALPHA0:g}", zeros.SELECTION, panels, compute)
    return pd.DataFrame([{"design": "selection", **found}])


def elasticity_bias(name: str, models: Sequence[str], seeds: range, rows: int, compute: Compute) -> pd.DataFrame:
    """Of aggregate elasticities, for the good where it is largest: in percent, and absolute for cross prices."""
    panels = [zeros.survey(zeros.RULES[name], seed, rows) for seed in seeds]
    truth, lines = zeros.aggregate_elasticities(zeros.RULES[name]), []
    for model in models:
        fits = nds.fit_many(model, panels, compute=compute)
        found = [fit.elasticities(data, at="aggregate") for fit, data in zip(fits, panels, strict=True)]
        bias = np.mean([np.column_stack([each.marshallian, each.expenditure]) for each in found], axis=0) - truth
        line = {
            "own_price": 100 * np.abs(np.diag(bias / truth)).max(),
            "expenditure": 100 * np.abs(bias / truth)[:, -1].max(),
            "cross_price": np.abs(bias[:, :-1][~np.eye(len(bias), dtype=bool)]).max(),
            "rows_with_zeros": np.mean([(data.shares == 0).any(axis=1).mean() for data in panels]),
            "not_converged": sum(not fit.converged for fit in fits),
        }
        lines.append({"design": name, "model": model, **line})
    return pd.DataFrame(lines)
