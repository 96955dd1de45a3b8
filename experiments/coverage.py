"""Checks the confidence intervals by Monte Carlo: how often they cover the truth, and how wide they are.

Each model is fitted to noisy panels from a consumer that it can represent, with and without shocks that all units
share in a period. The quantities are the own-price elasticities and the CV of a 20% rise in the price of fuel.
"""

from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run, launch

if TYPE_CHECKING:
    import pandas as pd

    from nds_jax.datasets.samples import Sample
    from nds_jax.fitted import Fit

_CONSUMERS = {"rational": "stone_geary", "laaids": "translog"}


def define(flags: shared.Flags) -> None:
    shared.define_model(flags, ",".join(_CONSUMERS))
    shared.define_seeds(flags, 4, "How many networks each fit combines.")
    absl.DEFINE_string("dgp", None, "The consumer. By default Stone–Geary, or translog for laaids.", flag_values=flags)
    absl.DEFINE_integer("samples", 100, "Simulated panels for each case.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("units", 10, "Units in each panel.", lower_bound=1, flag_values=flags)
    absl.DEFINE_integer("periods", 40, "Periods in each panel.", lower_bound=1, flag_values=flags)
    absl.DEFINE_float("noise", 0.1, "The size of each row's own noise.", flag_values=flags)
    absl.DEFINE_string("period_noise", "0,0.05", "Sizes of the noise that a period's rows share.", flag_values=flags)
    absl.DEFINE_integer("bootstrap", 200, "Resamples for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("resample", None, "unit, time, both or row. By default both.", flag_values=flags)


def _intervals(fit: "Fit", sample: "Sample", truth: Any) -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    data = sample.data

    def quantities(fit: "Fit") -> np.ndarray:
        loss = fit.welfare(data, {"fuel": 0.2}, at="means")["cv"]
        return np.append(np.diag(fit.elasticities(data).marshallian), loss)

    table = pd.DataFrame(fit.interval(quantities)._asdict())
    names = [*(f"elasticity of {good}" for good in data.goods), "cv"]
    return table.assign(quantity=names, truth=truth(data.prices.mean(axis=0), data.expenditure.mean()))


def _truth(sample: "Sample") -> Any:
    import jax
    import jax.numpy as jnp

    import nds_jax as nds
    from nds_jax.datasets.samples import SHOCK

    def quantities(prices: jax.Array, expenditure: jax.Array) -> jax.Array:
        loss = nds.compensating_variation(sample.share_fn(), prices, prices * SHOCK, expenditure)
        return jnp.append(jnp.diag(nds.elasticities(sample.share_fn(), prices, expenditure).marshallian), loss)

    return jax.jit(quantities)


def summarise(draws: "pd.DataFrame") -> "pd.DataFrame":
    """Coverage, and the mean width over that of an interval that knew the estimates' true spread."""
    cases = draws.assign(
        covered=(draws["lower"] <= draws["truth"]) & (draws["truth"] <= draws["upper"]),
        width=draws["upper"] - draws["lower"],
        error=draws["estimate"] - draws["truth"],
    ).groupby(["model", "dgp", "period_noise", "quantity"], sort=False)
    table = cases.agg(
        samples=("covered", "size"), coverage=("covered", "mean"), bias=("error", "mean"), spread=("error", "std")
    )
    return table.assign(width_ratio=cases["width"].mean() / (2 * 1.96 * table["spread"]))


def main(run: Run) -> None:
    import pandas as pd
    from tqdm import tqdm

    import nds_jax as nds
    from nds_jax.estimators.requests import check_taken, taken_by

    run.out.claim(["intervals.csv", "coverage.csv", "coverage.tex"])
    flags, draws = run.flags, []
    design = {"rows": flags.units * flags.periods, "units": flags.units, "noise": flags.noise}
    sampling = {name: flags[name].value for name in ("seed", "seeds", "bootstrap", "resample")}
    given = shared.settings(flags)
    check_taken([shared.model(flags, name) for name in shared.items(flags.model)], given)
    for name in shared.items(flags.model):
        model, dgp = shared.model(flags, name), flags.dgp or _CONSUMERS.get(name, "stone_geary")
        for common in shared.numbers("period_noise", flags.period_noise):
            samples = [
                nds.sample(dgp, seed=flags.seed + at, period_noise=common, **design) for at in range(flags.samples)
            ]
            options: dict[str, Any] = sampling | taken_by(model, given)
            fits = nds.fit_many(model, [sample.data for sample in samples], compute=run.compute, **options)
            truth = _truth(samples[0])
            for at in tqdm(range(len(fits)), "intervals", disable=not flags.progress):
                case = {"model": name, "dgp": dgp, "period_noise": common, "sample": at}
                draws.append(
                    _intervals(
                        fits[at], samples[at], truth if samples[at].stocks is None else _truth(samples[at])
                    ).assign(**case)
                )
    table = summarise(pd.concat(draws))
    run.out.table("intervals", pd.concat(draws))
    run.out.table("coverage", table, latex=True)
    run.say(table.to_string(float_format="{:.3g}".format))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.coverage", __doc__)
