"""A Monte Carlo study of unconditional elasticities, and of advised prices scored on the true demand."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags as absl

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from experiments.designs import real
from experiments.designs.shops import SHOPS, Shop
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.questions.accuracy import compare_units
from nds_jax.questions.sales import category_elasticities


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    shared.define_seeds(flags, 1, "How many networks each fit combines.")
    absl.DEFINE_string("designs", None, "Names from experiments/designs/shops.py. By default all.", flag_values=flags)
    absl.DEFINE_integer("samples", 20, "Samples of each design.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "Replications for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("real", None, "A folder with the files of experiments/designs/real.py.", flag_values=flags)


def _estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    assert fit.category is not None
    return np.append(fit.elasticities(data, at="aggregate", spending="free").marshallian, fit.category.elasticity)


def _beside_truth(shop: Shop, draw: Draw, fit: nds.Fit) -> pd.DataFrame:
    """The truth for profit is what the advised prices really gain, in percent."""
    table, names = shop.table(draw.hidden), np.where(np.eye(len(fit.goods)), "own price", "cross price").ravel()
    truth = np.append(shop.elasticities(table), shop.category)
    rows = monte_carlo.beside_truth(draw, fit, _estimates, [*names, "category"], truth)

    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):  # most advice has a price on a bound
        advice, last = fit.price(table, cost="cost"), table[table["week"] == shop.weeks]
    today, new = (shop.profit(last, advice.prices[name].to_numpy()) for name in ("price", "new_price"))
    claimed = advice.changes.xs(("total", "all", "profit"))[["percent", "percent_lower", "percent_upper"]]
    rows.loc[len(rows)] = [len(rows), draw.seed, "profit", 100 * (new / today - 1), *claimed]
    return rows.assign(gain_won=(new - today) / (shop.best_profit(last) - today))


def _as_montgomery(fit: nds.Fit, file: Path) -> pd.DataFrame:
    """The gain in profit from prices within 10%, with no higher average price and no lower revenue."""
    data, lines = fit.read(file, margin="profit"), {}
    for at in ("means", "latest"):
        for chain in (True, False):
            found = fit.price(data, at=at, chain=chain, cap=0, keep_revenue=True)
            lines[at, "chain" if chain else "by store"] = found.changes.loc[("total", "all", "profit")]
    return pd.DataFrame(lines).T.rename_axis(["at", "prices"])[["percent", "percent_lower", "percent_upper"]]


def _on_real_data(run: Run, folder: Path, model: Any, options: dict[str, Any]) -> dict[str, pd.DataFrame]:
    errors, found = {}, {}
    for name, data in real.panels(folder):
        if name not in ("analgesics", "cereal", "orange juice"):
            continue
        fit = nds.fit(model, data, compute=run.compute, **options)
        errors[name] = compare_units(fit, data)["wape"].xs("test", level="split")
        errors[name]["category elasticity"], errors[name]["in the long run"] = category_elasticities(fit)
        if name == "orange juice":
            found["gains"] = _as_montgomery(fit, folder / "oj_long.csv.gz")
    return {"unit_errors": pd.DataFrame(errors).T.rename_axis("data"), **found}


def main(run: Run) -> None:
    run.out.claim(["estimates.csv", *table_files("shops", "unit_errors", "gains", latex=True)])
    flags, rows = run.flags, []
    model, options = shared.model(flags), shared.settings(flags) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
    for name in shared.designs(flags.designs, SHOPS):
        draws = list(SHOPS[name].draws(range(flags.seed, flags.seed + flags.samples)))
        for draw, fit in monte_carlo.fitted(run, model, draws, **options):
            rows.append(_beside_truth(SHOPS[name], draw, fit).assign(design=name))

    if flags.real:
        for name, table in _on_real_data(run, Path(flags.real), model, options).items():
            monte_carlo.report(run, name, table)
    if rows:
        run.out.table("estimates", found := pd.concat(rows, ignore_index=True))
        gains = found.groupby(["design", "quantity"])["gain_won"].agg(gain_won="mean", least_gain_won="min")
        monte_carlo.report(run, "shops", monte_carlo.summarise(found, "design").join(gains))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.pricing", __doc__)
