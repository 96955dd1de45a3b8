"""Measures bias and coverage on simulated household surveys with unit values, against the population's own values.

The quantities are the aggregate own-price elasticities, that of dairy to the price of meat, and the revenue and each
quintile's burden from a 20% tax on meat. Deaton's estimator stands beside the model.
"""

import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from absl import flags as absl
from tqdm import tqdm

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.designs.surveys import RATE, VillageSurvey
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.estimators.deaton import DEATONS
from nds_jax.questions.size_limits import aggregate

DESIGNS = {
    "villages": VillageSurvey(),
    "thin_markets": VillageSurvey(villages=800, households=3),
    "substitutes": VillageSurvey(substitution=0.4),
    "trading_down": VillageSurvey(response=0.8),
}
_BOUNDED = ["estimate", "lower", "upper"]


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    absl.DEFINE_string("designs", None, f"From {', '.join(DESIGNS)}. By default all.", flag_values=flags)
    absl.DEFINE_integer("samples", 100, "Surveys of each design.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("seed", 0, "The first seed.", lower_bound=0, flag_values=flags)
    absl.DEFINE_bool("raw", False, "Take each buyer's own unit value as its price.", flag_values=flags)


def _at_own_unit_values(data: nds.Panel) -> nds.Panel:
    assert data.unit_values is not None
    prices = np.where(np.isnan(data.unit_values), data.prices, data.unit_values)
    return dataclasses.replace(data, prices=prices, unit_values=None, quality=None)


def _estimates(fit: nds.Fit, data: nds.Panel) -> Iterator[tuple[str, str, np.ndarray]]:
    """The estimator, the quantity, and a line of `_BOUNDED` for each of its entries."""
    slopes = np.dstack([part.marshallian for part in aggregate(fit, data)])
    yield fit.model.name, "own", np.diagonal(slopes).T[:-1]
    yield fit.model.name, "cross", slopes[2, :1]
    table = fit.incidence(data, {data.goods[0]: RATE}, by="quintile").table[_BOUNDED]
    yield fit.model.name, "revenue", table.loc[[("all", "revenue")]].to_numpy()
    yield fit.model.name, "burden", table.xs("burden", level="measure").to_numpy()[1:]
    if data.unit_values is not None:
        lines = nds.deaton(data).by_response
        yield "deaton", "own", lines.loc[lines["assumption"] == DEATONS, ["elasticity", "lower", "upper"]].to_numpy()


def main(run: Run) -> None:
    run.out.claim(["intervals.csv", *table_files("survey", latex=True)])
    flags, rows, quiet = run.flags, [], dataclasses.replace(run.compute, progress=False, checkpoints=None)
    for name in shared.designs(flags.designs, DESIGNS):
        design = DESIGNS[name]
        truth, draws = design.truth(), list(design.draws(range(flags.seed, flags.seed + flags.samples)))
        with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):
            for draw in tqdm(draws, name, disable=not run.compute.progress):
                data = _at_own_unit_values(draw.data) if flags.raw else draw.data
                fit = nds.fit(shared.model(flags), data, bootstrap=100, compute=quiet, **shared.settings(flags))
                for estimator, quantity, lines in _estimates(fit, data):
                    keys = {"design": name, "estimator": estimator, "quantity": quantity, "sample": draw.seed}
                    rows.append(pd.DataFrame(lines, columns=_BOUNDED).assign(**keys, truth=truth[quantity]))

    run.out.table("intervals", found := pd.concat(rows).reset_index(names="entry"))
    monte_carlo.report(run, "survey", monte_carlo.summarise(found, "design", "estimator"))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.survey", __doc__)
