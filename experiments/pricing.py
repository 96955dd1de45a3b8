"""A Monte Carlo study of unconditional elasticities, and of advised prices scored on the true demand.

A pooled log-log regression stands beside the model, and gradient boosting if scikit-learn is installed.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags as absl

import nds_jax as nds
from experiments.common import monte_carlo, sales_models
from experiments.common.monte_carlo import Draw
from experiments.designs import real
from experiments.designs.shops import SHOPS, Pretzels, Shop
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.questions.accuracy import compare_units
from nds_jax.questions.sales import category_elasticities, quantities, unit_errors


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    shared.define_seeds(flags, 1, "How many networks each fit combines.")
    names = "Names from experiments/designs/shops.py, and pretzels if --real is given. By default all."
    absl.DEFINE_string("designs", None, names, flag_values=flags)
    absl.DEFINE_integer("samples", 20, "Samples of each design.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "Replications for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("real", None, "A folder with the files of experiments/designs/real.py.", flag_values=flags)


def _estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    return fit.elasticities(data, at="aggregate", spending="free").marshallian.to_numpy().ravel()


def _scored(shop: Shop, last: pd.DataFrame, best: np.ndarray, advised: np.ndarray) -> dict[str, float]:
    """`truth` is what the advised prices really gain, in percent. `wrong_way` is their largest move from the best."""
    prices = last["price"].to_numpy()
    today, new, most = (shop.profit(last, each) for each in (prices, advised, best))
    wrong_way = np.max(-np.sign(best - prices) * (advised / prices - 1), initial=0)
    return {"truth": 100 * (new / today - 1), "gain_won": (new - today) / (most - today), "wrong_way": wrong_way}


def _lines(shop: Shop, draw: Draw, fit: nds.Fit) -> Iterator[pd.DataFrame]:
    """For each model, its elasticities and its advice. Where a fit refuses to advise, today's prices stay."""
    table, names = shop.table(draw.hidden), np.where(np.eye(len(fit.goods)), "own price", "cross price").ravel()
    last, truth = table[table["week"] == shop.weeks], shop.elasticities(table).ravel()
    best, of_profit = shop.best_prices(last), {"entry": len(names), "sample": draw.seed, "quantity": "profit"}

    advised, claimed = last["price"].to_numpy(), {}
    # Most advice has a price on a bound, and warns of it.
    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning), contextlib.suppress(nds.InputError):
        advice = fit.best_prices(table, cost="cost")
        line = advice.changes.loc[("total", "all", "profit")]
        advised = advice.prices["new_price"].fillna(advice.prices["price"]).to_numpy()
        claimed = {"estimate": line["percent"], "lower": line["percent_lower"], "upper": line["percent_upper"]}
    ours = monte_carlo.beside_truth(draw, fit, _estimates, list(names), truth)
    yield ours.assign(model=fit.model.name)
    yield pd.DataFrame([of_profit | claimed | _scored(shop, last, best, advised)]).assign(model=fit.model.name)

    sales, latest = (_sales(shop, each) for each in (table, last))
    for name, model in sales_models.installed().items():
        units, costs = model(sales), shop.grids(last)[1]
        found = sales_models.elasticities(units, sales).ravel()
        yield ours.assign(model=name, estimate=found, lower=np.nan, upper=np.nan)
        prices = sales_models.best_prices(units, latest, costs)
        today, new = (np.sum((each - costs) * units(latest._replace(prices=each))) for each in (latest.prices, prices))
        scores = {"estimate": 100 * (new / today - 1)} | _scored(shop, last, best, prices.ravel())
        yield pd.DataFrame([of_profit | scores]).assign(model=name)


def _sales(shop: Shop, table: pd.DataFrame) -> sales_models.Sales:
    prices, costs, display, _ = shop.grids(table)
    store, units = (table[name].to_numpy().reshape(prices.shape) for name in ("store", "units"))
    return sales_models.Sales(prices, display, store[:, 0] - 1, units, costs if shop.follows else None)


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
    for name, data in (*real.panels(folder), ("pretzels", real.pretzels(folder))):
        if name not in ("analgesics", "cereal", "orange juice", "pretzels"):
            continue
        fit = nds.fit(model, data, compute=run.compute, **options)
        errors[name] = compare_units(fit, data)["wape"].xs("test", level="split")
        unseen = dataclasses.replace(data, is_planned=data.is_test)
        errors[name]["from the end of training"] = unit_errors(data, quantities(fit, unseen))["test"]
        errors[name]["category elasticity"], errors[name]["in the long run"] = category_elasticities(fit, data)
        if name == "orange juice":
            found["gains"] = _as_montgomery(fit, folder / "oj_long.csv.gz")
    return {"unit_errors": pd.DataFrame(errors).T.rename_axis("data"), **found}


def main(run: Run) -> None:
    run.out.claim(["estimates.csv", *table_files("shops", "unit_errors", "gains", latex=True)])
    flags, rows = run.flags, []
    model, options = shared.model(flags), shared.settings(flags) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
    shops = SHOPS | ({"pretzels": Pretzels.read(Path(flags.real))} if flags.real else {})
    for name in shared.designs(flags.designs, shops):
        draws = list(shops[name].draws(range(flags.seed, flags.seed + flags.samples)))
        for draw, fit in monte_carlo.fitted(run, model, draws, **options):
            rows += [lines.assign(design=name) for lines in _lines(shops[name], draw, fit)]

    if flags.real and not flags.designs:
        for name, table in _on_real_data(run, Path(flags.real), model, options).items():
            monte_carlo.report(run, name, table)
    if rows:
        run.out.table("estimates", found := pd.concat(rows, ignore_index=True))
        advice = found.groupby(["design", "model", "quantity"]).agg(
            gain_won=("gain_won", "mean"), least_gain_won=("gain_won", "min"), wrong_way=("wrong_way", "max")
        )
        monte_carlo.report(run, "shops", monte_carlo.summarise(found, "design", "model").join(advice))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.pricing", __doc__)
