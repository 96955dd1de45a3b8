"""A Monte Carlo study of the classic systems: exact recovery, their standard errors, and the correction for zeros."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from absl import flags as absl

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from experiments.designs import zeros
from experiments.designs.households import ALPHA0, CONSUMERS, Coefficients, SystemSurvey
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.models.base import Labels
from nds_jax.models.classic.base import Parametric
from nds_jax.models.names import model_named
from nds_jax.trees import entry, stack

NOISE = 0.02


def define(flags: shared.Flags) -> None:
    names = "Names from experiments/designs/households.py and zeros.py. By default all."
    absl.DEFINE_string("designs", None, names, flag_values=flags)
    absl.DEFINE_integer("seed", 0, "The first seed.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("rows", 2000, "Households in each sample.", lower_bound=100, flag_values=flags)
    absl.DEFINE_integer("samples", 400, "Samples for standard errors.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("fits", 30, "Samples for the elasticities of consumers with zeros.", 2, flag_values=flags)
    absl.DEFINE_string("model", "aids:censored,quaids:censored,aids", "What is fitted to those.", flag_values=flags)


def with_truth(coefficients: Any, truth: Coefficients) -> pd.DataFrame:
    """The rows of a table of coefficients that have a true value, with it."""
    table = pd.DataFrame(coefficients)
    parts = [table[table["parameter"] == name].assign(truth=np.ravel(values)) for name, values in truth.items()]
    return pd.concat(parts).dropna(subset=["truth"])


def coverage(spec: str, truth: Coefficients, draws: Sequence[Draw], compute: nds.Compute) -> dict[str, float]:
    """How often ± 1.96 standard errors hold the truth: over all coefficients, and for the worst and best of them."""
    first = draws[0].data
    model = model_named(spec).for_covariates(first.covariate_names)
    assert isinstance(model, Parametric)
    batches = stack([nds.to_batch(draw.data) for draw in draws])
    results = nds.sweep(lambda batch: nds.train(model, batch, jax.random.key(0)), batches, compute=compute, label=spec)
    labels = Labels(first.goods, (), first.covariate_names, (), (), ())
    tables = [with_truth(model.coefficients(entry(results.params, at), labels), truth) for at in range(len(draws))]
    covered = np.mean([(each["estimate"] - each["truth"]).abs() <= 1.96 * each["se"] for each in tables], axis=0)
    figures = {"coverage": covered.mean(), "lowest": covered.min(), "highest": covered.max()}
    return figures | {"not_converged": int(np.count_nonzero(results.status))}


def of_consumer(name: str, seeds: range, rows: int, compute: nds.Compute) -> dict[str, float]:
    model, truth, _ = CONSUMERS[name]
    exact = with_truth(
        nds.fit(model, SystemSurvey(name, rows, 0).draw(seeds[0]).data, compute=compute).coefficients(), truth
    )
    error = (exact["estimate"] - exact["truth"]).abs().max()
    return {
        "noise_free_error": error,
        **coverage(model, truth, list(SystemSurvey(name, rows, NOISE).draws(seeds)), compute),
    }


def _elasticities(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    found = fit.elasticities(data, at="aggregate")
    return np.column_stack([found.marshallian, found.expenditure]).ravel()


def _of_zeros(run: Run, name: str) -> Iterator[pd.DataFrame]:
    """Each model's aggregate elasticities in each sample, beside the population's."""
    flags, rule = run.flags, zeros.RULES[name]
    draws = list(zeros.ZerosSurvey(rule, flags.rows).draws(range(flags.seed, flags.seed + flags.fits)))
    truth = np.ravel(zeros.aggregate_elasticities(rule))
    names = np.column_stack([np.where(np.eye(4), "own price", "cross price"), ["expenditure"] * 4]).ravel().tolist()
    for model in shared.items(flags.model):
        for draw, fit in monte_carlo.fitted(run, model, draws):
            rows = monte_carlo.beside_truth(draw, fit, _elasticities, names, truth)
            yield rows.assign(design=name, model=model, rows_with_zeros=(draw.data.shares == 0).any(axis=1).mean())


def main(run: Run) -> None:
    run.out.claim(table_files("standard_errors", "zeros", latex=True))
    flags, errors, rows = run.flags, {}, []
    seeds = range(flags.seed, flags.seed + flags.samples)
    for name in shared.designs(flags.designs, [*CONSUMERS, *zeros.RULES]):
        if name in CONSUMERS:
            errors[name] = of_consumer(name, seeds, flags.rows, run.compute)
            continue
        if name == "selection":
            draws = list(zeros.ZerosSurvey(zeros.selection, flags.rows).draws(seeds))
            errors[name] = coverage(f"aids:censored:alpha0={ALPHA0:g}", zeros.SELECTION, draws, run.compute)
        rows += list(_of_zeros(run, name))

    if errors:
        monte_carlo.report(run, "standard_errors", pd.DataFrame(errors).T.rename_axis("design"))
    if rows:
        found = pd.concat(rows, ignore_index=True)
        with_zeros = found.groupby(["design", "model", "quantity"])["rows_with_zeros"].mean()
        table = monte_carlo.summarise(found, "design", "model").drop(columns=["coverage", "width"])
        monte_carlo.report(run, "zeros", table.join(with_zeros))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.systems", __doc__)
