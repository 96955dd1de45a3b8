"""Checks the confidence intervals by Monte Carlo: how often they cover the truth, and how wide they are.

Each model is fitted to noisy panels from a consumer that it can represent, with and without shocks that all units
share in a period. The quantities are the own-price elasticities and the CV of a 20% rise in the price of fuel.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags as absl
from jax import Array

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.datasets.samples import SHOCK
from nds_jax.estimators.requests import check_taken, taken_by

_CONSUMERS = {"rational": "stone_geary", "laaids": "translog"}


def define(flags: shared.Flags) -> None:
    shared.define_model(flags, ",".join(_CONSUMERS))
    shared.define_seeds(flags, 1, "How many networks each fit combines.")
    absl.DEFINE_string("dgp", None, "The consumer. By default Stone–Geary, or translog for laaids.", flag_values=flags)
    absl.DEFINE_integer("samples", 100, "Simulated panels for each case.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("units", 10, "Units in each panel.", lower_bound=1, flag_values=flags)
    absl.DEFINE_integer("periods", 40, "Periods in each panel.", lower_bound=1, flag_values=flags)
    absl.DEFINE_float("noise", 0.1, "The size of each row's own noise.", flag_values=flags)
    absl.DEFINE_string("period_noise", "0,0.05", "Sizes of the noise that a period's rows share.", flag_values=flags)
    absl.DEFINE_integer("bootstrap", 100, "Replications for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("resample", None, "unit, time, both or row. By default both.", flag_values=flags)


def _estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    loss = fit.welfare(data, {"fuel": 0.2}, at="means")["cv"]
    return np.append(np.diag(fit.elasticities(data).marshallian), loss)


@partial(jax.jit, static_argnums=0)
def _truth(consumer: Callable[..., Array], prices: Array, expenditure: Array, *stock: Array) -> Array:
    def share_fn(prices: Array, expenditure: Array) -> Array:
        return consumer(prices, expenditure, *stock)

    loss = nds.compensating_variation(share_fn, prices, prices * SHOCK, expenditure)
    return jnp.append(jnp.diag(nds.elasticities(share_fn, prices, expenditure).marshallian), loss)


def _beside_truth(draw: Draw, fit: nds.Fit) -> pd.DataFrame:
    data, sample = draw.data, draw.hidden
    stock = [] if sample.stocks is None else [sample.stocks.mean(axis=0)]
    truth = _truth(sample.consumer, data.prices.mean(axis=0), data.expenditure.mean(), *stock)
    names = [*(f"elasticity of {good}" for good in data.goods), "cv"]
    return monte_carlo.beside_truth(draw, fit, _estimates, names, truth)


def main(run: Run) -> None:
    run.out.claim(["intervals.csv", *table_files("coverage", latex=True)])
    flags, given, rows = run.flags, shared.settings(run.flags), []
    models = {name: shared.model(flags, name) for name in shared.items(flags.model)}
    check_taken(list(models.values()), given)
    design = {"rows": flags.units * flags.periods, "units": flags.units, "noise": flags.noise}
    sampling = {name: flags[name].value for name in ("seeds", "bootstrap", "resample")}
    for name, model in models.items():
        dgp = flags.dgp or _CONSUMERS.get(name, "stone_geary")
        for common in shared.numbers("period_noise", flags.period_noise):
            seeds = range(flags.seed, flags.seed + flags.samples)
            draws = monte_carlo.sample_draws(dgp, seeds, period_noise=common, **design)
            for draw, fit in monte_carlo.fitted(run, model, draws, **sampling, **taken_by(model, given)):
                rows.append(_beside_truth(draw, fit).assign(model=name, dgp=dgp, period_noise=common))

    run.out.table("intervals", found := pd.concat(rows, ignore_index=True))
    monte_carlo.report(run, "coverage", monte_carlo.summarise(found, "model", "dgp", "period_noise"))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.coverage", __doc__)
