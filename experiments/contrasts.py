"""Checks two further kinds of interval by Monte Carlo: a contrast between fits, and CV from `nds.train`.

Both are of a 20% rise in the price of fuel. The contrast is what habit adds to that CV, in percent. A static model of
a consumer with habit has no true value, so there the truth is taken to be the mean over the samples.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
import pandas as pd
from absl import flags as absl
from jax import Array
from scipy import stats

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.datasets.samples import SHOCK
from nds_jax.trees import stack

_UNITS, _PERIODS, _NOISE, _SHRINKAGE = 20, 20, 0.1, 10.0


def define(flags: shared.Flags) -> None:
    absl.DEFINE_integer("seed", 0, "The first seed.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("samples", 200, "Simulated panels for each case.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 40, "Replications for each fit.", lower_bound=6, flag_values=flags)


def _percent_more(data: nds.Panel, habit: nds.Fit, static: nds.Fit) -> float:
    costs = [fit.welfare(data, {"fuel": 0.2}, at="means")["cv"].item() for fit in (habit, static)]
    return 100 * (costs[0] / costs[1] - 1)


def _contrasts(run: Run, draws: Sequence[Draw]) -> pd.DataFrame:
    habit, static = (
        monte_carlo.fitted(run, "rational", draws, bootstrap=run.flags.bootstrap, **given)
        for given in ({"stock": "quantity"}, {"state": "none"})
    )
    found = pd.DataFrame(
        nds.interval(partial(_percent_more, draw.data), fit, other)
        for (draw, fit), (_, other) in zip(habit, static, strict=True)
    )
    return found.assign(truth=found["estimate"].mean())


def _from_train(run: Run, draws: Sequence[Draw]) -> pd.DataFrame:
    model, consumer = nds.Rational(), draws[0].hidden.consumer

    def one(batch: nds.Batch) -> tuple[Array, Array, Array]:
        prices, budget = batch.prices.mean(axis=0), batch.expenditure.mean()

        def cv(params: dict) -> Array:
            return nds.compensating_variation(nds.share_fn(model, params, batch, 0), prices, prices * SHOCK, budget)

        result = nds.train(model, batch, jax.random.key(run.flags.seed), shrinkage=_SHRINKAGE)
        error = nds.standard_errors(cv, model, result, batch, draws[0].data.unit, shrinkage=_SHRINKAGE)
        return cv(result.params), error, nds.compensating_variation(consumer, prices, prices * SHOCK, budget)

    with run.compute.scope():
        batches = stack([nds.to_batch(draw.data) for draw in draws])
        estimate, error, truth = map(np.asarray, jax.jit(partial(jax.lax.map, one))(batches))
    margin = stats.t.ppf(0.975, _UNITS - 1) * error
    return pd.DataFrame({"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin, "truth": truth})


def main(run: Run) -> None:
    run.out.claim(["intervals.csv", *table_files("contrasts", latex=True)])
    seeds, rows = range(run.flags.seed, run.flags.seed + run.flags.samples), []
    for quantity, dgp, study in (("CV from train", "stone_geary", _from_train), ("habit adds", "habit", _contrasts)):
        run.say(quantity)
        draws = monte_carlo.sample_draws(dgp, seeds, rows=_UNITS * _PERIODS, units=_UNITS, noise=_NOISE)
        rows.append(study(run, draws).assign(dgp=dgp, quantity=quantity, sample=list(seeds), entry=0))
    run.out.table("intervals", found := pd.concat(rows, ignore_index=True))
    monte_carlo.report(run, "contrasts", monte_carlo.summarise(found, "dgp"))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.contrasts", __doc__)
