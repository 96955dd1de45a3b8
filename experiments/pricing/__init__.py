"""A Monte Carlo study of elasticities with spending free, and of advised prices scored on the true demand."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run

if TYPE_CHECKING:
    import pandas as pd

    from experiments.pricing.shops import Shop
    from nds_jax.data.panel import Panel
    from nds_jax.fitted import Fit

_AT_ONCE = 10  # samples, as lanes of the same sweeps


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    shared.define_seeds(flags, 4, "How many networks each fit combines.")
    absl.DEFINE_string("designs", None, "Names from experiments/pricing/shops.py. By default all.", flag_values=flags)
    absl.DEFINE_integer("samples", 20, "Samples of each design.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "Resamples for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("real", None, "A folder with the files of experiments/habit/real.py, to fit.", flag_values=flags)


def _scored(shop: "Shop", table: "pd.DataFrame", data: "Panel", fit: "Fit") -> "pd.DataFrame":
    """Estimates with their intervals, beside the truth. The profit's is what the advised prices really gain."""
    import numpy as np
    import pandas as pd

    def estimates(fit: "Fit") -> np.ndarray:
        assert fit.category is not None
        matrix = fit.elasticities(data, at="aggregate", spending="free").marshallian
        return np.append(matrix, fit.category.elasticity)

    names = [*np.where(np.eye(len(data.goods)), "own price", "cross price").ravel(), "category"]
    truth = np.append(shop.elasticities(table), shop.category)
    lines = pd.DataFrame({"quantity": names, "truth": truth, **fit.interval(estimates)._asdict()})

    advice, last = fit.price(table, cost="cost"), table[table["week"] == shop.weeks]
    today, new = (shop.profit(last, advice.prices[name].to_numpy()) for name in ("price", "new_price"))
    claimed = advice.changes.xs(("total", "all", "profit"))[["percent", "percent_lower", "percent_upper"]]
    lines.loc[len(lines)] = ["profit", 100 * (new / today - 1), *claimed]
    return lines.assign(gain_won=(new - today) / (shop.best_profit(last) - today))


def _summarise(lines: "pd.DataFrame") -> "pd.DataFrame":
    """Bias is the mean error over the mean size of the truth, and `worst_bias` the largest for any one entry."""
    import pandas as pd

    def summary(part: pd.DataFrame) -> pd.Series:
        error, size = part["estimate"] - part["truth"], part["truth"].abs().mean()
        figures = {
            "samples": part["sample"].nunique(),
            "bias": error.mean() / size,
            "worst_bias": error.groupby(part["entry"]).mean().abs().max() / size,
            "rmse": (error**2).mean() ** 0.5,
            "coverage": part["truth"].between(part["lower"], part["upper"]).mean(),
            "gain_won": part["gain_won"].mean(),
            "least_gain_won": part["gain_won"].min(),
        }
        return pd.Series(figures)

    return lines.groupby(["design", "quantity"], sort=False).apply(summary)


def main(run: Run) -> None:
    import warnings

    import pandas as pd

    import nds_jax as nds
    from experiments.pricing import real
    from experiments.pricing.shops import SHOPS

    run.out.claim(["estimates.csv", *table_files("shops", "unit_errors", "gains", latex=True)])
    flags, found = run.flags, []
    options: dict[str, Any] = shared.settings(flags) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
    names = shared.designs(flags.designs, SHOPS)
    for name, first in ((name, first) for name in names for first in range(0, flags.samples, _AT_ONCE)):
        shop, seeds = SHOPS[name], range(flags.seed, flags.seed + flags.samples)[first : first + _AT_ONCE]
        tables = [shop.draw(seed) for seed in seeds]
        panels = [nds.read(table, **shop.columns) for table in tables]
        fits = nds.fit_many(shared.model(flags), panels, seed=seeds[0], compute=run.compute, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nds.DemandWarning)  # most advice has a price on a bound
            for seed, table, data, fit in zip(seeds, tables, panels, fits, strict=True):
                found.append(
                    _scored(shop, table, data, fit).reset_index(names="entry").assign(design=name, sample=seed)
                )

    results = real.tables(run, Path(flags.real), shared.model(flags), options) if flags.real else {}
    if found:
        run.out.table("estimates", lines := pd.concat(found, ignore_index=True))
        results["shops"] = _summarise(lines)
    for name, table in results.items():
        run.out.table(name, table, latex=True)
        run.say("", table.to_string(float_format="{:.3f}".format, na_rep=""))
