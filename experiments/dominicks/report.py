"""The tables and figures of the empirical section."""

from typing import cast

import pandas as pd
from matplotlib.figure import Figure

from experiments.common import figures
from experiments.common.variants import variant
from experiments.dominicks.measures import Measured, contrasted
from nds_jax.cli.output import Output
from nds_jax.data.panel import Panel
from nds_jax.estimators.delta_profile.results import Profile
from nds_jax.models.names import MODELS
from nds_jax.report import plots

STATIC, HABIT = "neural_static", "neural_habit"
_DRAWN = ("laaids", "laaids_fe", "quaids", STATIC, "neural_fe", HABIT, "neural_habit_fe", "rational_habit_fe")
_REGULARITY = ["symmetry_mean", "symmetry_max", "curvature_violations", "curvature_mean", "homogeneity_mean"]


def _state(name: str) -> str:
    return "history: " + ("as chosen" if name in MODELS else variant(name).state)


def _over_seeds(table: pd.DataFrame, keys: list[str], columns: list[str]) -> pd.DataFrame:
    """Means, with the spread over seeds where there are several. That spread is not sampling error."""
    groups = table.groupby(keys, sort=False)[columns]
    return groups.mean().join(groups.std().dropna(axis=1, how="all").add_suffix("_seed_sd"))


def _own_price(elasticities: pd.DataFrame, goods: list[str]) -> pd.DataFrame:
    own = elasticities[goods].where(elasticities["good"].to_numpy()[:, None] == goods)
    return _over_seeds(elasticities[["model"]].join(own), ["model"], goods)


def _welfare(welfare: pd.DataFrame) -> pd.DataFrame:
    """Each loss, and its gap to the static network's in percent of that, split into the gaps in the two terms."""
    table = _over_seeds(welfare, ["good", "model"], ["cv"])
    table = table.join(welfare.groupby(["good", "model"])[["first_order", "substitution", "ev", "surplus"]].mean())
    if STATIC in welfare["model"].to_numpy():
        static = table.xs(STATIC, level="model")
        for name, term in (("gap", "cv"), ("gap_first_order", "first_order"), ("gap_substitution", "substitution")):
            table[f"{name}_percent"] = 100 * table[term].sub(static[term], level="good").div(static["cv"], level="good")
    return table.loc[welfare["good"].unique()]


def _decomposition(curves: pd.DataFrame, good: str) -> pd.DataFrame:
    own = curves[(curves["moved"] == good) & (curves["good"] == good)]
    static, habit = own[own["model"] == STATIC], own[own["model"] == HABIT]
    lines = [
        static,
        habit.assign(model="habit, stock at its mean"),
        habit.assign(model="habit, stock moving with price", share=habit["share_sorted"]),
    ]
    return pd.concat(lines)[["model", "seed", "good", "price", "share"]]


def write_profile(out: Output, profile: Profile) -> None:
    out.table("profile", profile.table)
    used, seeds = profile.settings, profile.seeds.drop(columns=["identified_set", "delta_interval"])
    out.table("delta", seeds.assign(stock=used.stock, store_effects=used.fixed_effects), latex=True)
    out.figure("profile", cast(Figure, plots.profile(profile).figure))


def write_tables(out: Output, found: Measured, data: Panel) -> pd.DataFrame:
    """Returns the table of accuracy."""
    accuracy = _over_seeds(found.fits, ["model"], ["rmse", "mae", "kl"])
    accuracy["converged"] = found.fits.groupby("model")["converged"].all()
    out.table("fits", found.fits)
    out.table("accuracy", accuracy, latex=True)
    out.table("elasticities", _own_price(found.elasticities, list(data.goods)), latex=True)
    out.table("elasticity_matrices", found.elasticities)
    out.table("welfare", _welfare(found.welfare), latex=True)
    out.table("demand_curves", found.demand_curves)
    if len(found.intervals):
        out.table("intervals", found.intervals, latex=True)
    if len(found.first_stage):
        first = found.first_stage.drop_duplicates(["model", "good"]).drop(columns="seed")
        out.table("first_stage", first, latex=True)
    if len(found.regularity):
        dashboard = found.regularity.groupby("model", sort=False)[_REGULARITY].mean()
        out.table("regularity", dashboard.join(accuracy["kl"]), latex=True)
        out.table("convergence", found.convergence)
    return accuracy


def write_figures(out: Output, found: Measured, data: Panel, segments: pd.DataFrame) -> None:
    measures = found.fits.melt("model", ["rmse", "mae"], "measure")
    out.figure("accuracy", figures.errors(measures, "value", "measure", "error in shares, test weeks"))
    models = found.fits["model"].unique().tolist()
    drawn = [name for name in models if name in _DRAWN] or models[: len(_DRAWN)]
    matrices, curves = (table[table["model"].isin(drawn)] for table in (found.elasticities, found.demand_curves))
    out.figure("elasticities", figures.matrices(matrices, data.goods))
    out.figure("elasticities_all", figures.matrices(found.elasticities, data.goods))
    curves = curves.assign(panel=curves["good"] + " share, " + curves["moved"] + " price")
    out.figure("demand_curves", figures.lines(curves, "price", "share", "panel", columns=len(data.goods)))
    if HABIT in models:
        decomposition = _decomposition(found.demand_curves, contrasted(data)[0])
        out.table("decomposition", decomposition)
        out.figure("decomposition", figures.lines(decomposition, "price", "share", "good"))
    if len(found.convergence):
        curves = found.convergence.assign(state=found.convergence["model"].map(_state))
        out.figure("convergence", figures.convergence(curves, "state"))
    correlations = segments.groupby("pair", sort=False).corr("spearman")["y"].xs("x", level=-1)
    out.table("segmentation", correlations.rename("spearman"), latex=True)
    out.figure("segmentation", figures.associations(segments))
