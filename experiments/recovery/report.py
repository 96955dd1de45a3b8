"""The tables and figures of the simulations."""

import pandas as pd

from experiments.common import figures
from experiments.recovery.measures import OWN_PRICE, TRUTH, Recovered
from nds_jax.cli.output import Output
from nds_jax.datasets.samples import GOODS

_DRAWN = ("laaids", "quaids", "series", "neural_static", "neural", "neural_habit", "rational")


def _by_consumer(recovery: pd.DataFrame, measure: str, statistic: str = "mean") -> pd.DataFrame:
    return recovery.pivot_table(measure, "model", "dgp", statistic, sort=False, dropna=False)


def _beside_truth(recovery: pd.DataFrame, measures: list[str], errors: list[str]) -> pd.DataFrame:
    """Means over seeds, with the true values as one more line for each consumer."""
    true = recovery[["dgp", *(f"true_{name}" for name in measures)]].set_axis(["dgp", *measures], axis=1)
    lines = pd.concat([recovery[["dgp", "model", *measures, *errors]], true.assign(model=TRUTH)])
    return lines.groupby(["dgp", "model"], sort=False).mean().loc[recovery["dgp"].unique()]


def _habit_advantage(recovery: pd.DataFrame) -> pd.DataFrame:
    habit = recovery.query("dgp == 'habit'").groupby("model", sort=False)
    table = habit[["rmse", "kl"]].mean().join(habit[["rmse", "kl"]].sem().add_suffix("_se"))
    if "laaids" in table.index:
        table["percent_below_laaids"] = 100 * (1 - table["rmse"] / table.loc["laaids", "rmse"])
    return table


def write_tables(out: Output, found: Recovered) -> pd.DataFrame:
    """Returns the table of mean RMSE."""
    recovery = found.recovery
    out.table("recovery", recovery)
    for name in ("rmse", "mae", "kl"):
        out.table(name, _by_consumer(recovery, name), latex=True)
    out.table("rmse_se", _by_consumer(recovery, "rmse", "sem"), latex=True)
    out.table("elasticities", _beside_truth(recovery, OWN_PRICE, ["elasticity_error"]), latex=True)
    out.table("welfare", _beside_truth(recovery, ["cv", "surplus"], ["cv_error", "surplus_error"]), latex=True)
    if len(advantage := _habit_advantage(recovery)):
        out.table("habit_advantage", advantage, latex=True)
    out.table("elasticity_matrices", found.elasticities)
    out.table("demand_curves", found.demand_curves)
    out.table("convergence", found.convergence)
    return _by_consumer(recovery, "rmse")


def write_figures(out: Output, found: Recovered) -> None:
    recovery = found.recovery
    out.figure("rmse_bars", figures.errors(recovery, "rmse", "dgp", "RMSE after the shock", log=True))
    out.figure("rmse_heatmap", figures.magnitudes(_by_consumer(recovery, "rmse"), "Mean RMSE after the shock"))
    if len(habit := recovery.query("dgp == 'habit'")):
        measures = habit.melt("model", ["rmse", "kl"], "measure")
        out.figure("habit_advantage", figures.errors(measures, "value", "measure", "habit consumer", log=True))
    if len(found.convergence):
        out.figure("convergence", figures.convergence(found.convergence, "dgp"))

    for dgp, lines in recovery.groupby("dgp", sort=False):
        models = lines.drop_duplicates("specification")["model"].tolist()
        drawn = [TRUTH, *([name for name in models if name in _DRAWN] or models[: len(_DRAWN)])]
        # Each seed has its own sample, and so its own truth: these figures show the first.
        predictions, curves, matrices = (
            table[(table["dgp"] == dgp) & (table["seed"] == lines["seed"].min()) & table["model"].isin(drawn)]
            for table in (found.predictions, found.demand_curves, found.elasticities)
        )
        out.figure(f"{dgp}/observed_predicted", figures.agreement(predictions, f"share of {GOODS[0]}"))
        curves = curves.rename(columns={"price": "price of fuel"})
        out.figure(f"{dgp}/demand_curves", figures.lines(curves, "price of fuel", "share", "good", reference=TRUTH))
        out.figure(f"{dgp}/elasticities", figures.matrices(matrices, GOODS))
