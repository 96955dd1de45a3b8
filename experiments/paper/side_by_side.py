"""The paper's figures beside those in the folders that `experiments.paper` writes."""

import json
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from experiments.paper import printed as paper

_COLUMNS = {"paper": "recipe_paper", "fast": "default"}
Tables = Iterator[tuple[str, pd.DataFrame]]


def _simulations(folder: Path) -> Tables:
    recovery = pd.read_csv(folder / "recovery.csv").drop_duplicates(["dgp", "specification", "seed"])
    yield paper.SIMULATED_RMSE, recovery.pivot_table("rmse", "specification", "dgp", sort=False)
    yield paper.HABIT_KL, recovery.query("dgp == 'habit'").groupby("specification")[["kl"]].mean()
    if len(ces := recovery.query("dgp == 'ces'")):
        columns = paper.printed().xs(paper.CES).index.unique("column")
        means = ces.groupby("specification")[columns.tolist()].mean()
        means.loc["truth"] = ces["true_" + columns].mean().to_numpy()
        yield paper.CES, means


def _profile(folder: Path) -> Tables:
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    seeds = [[best, *ends] for best, ends in zip(summary["delta_hat"], summary["identified_set"], strict=True) if ends]
    yield paper.DECAY, pd.DataFrame(seeds, columns=["delta_hat", "lower", "upper"]).mean().to_frame("simulation").T


def _analgesics(folder: Path) -> Tables:
    yield paper.ACCURACY, pd.read_csv(folder / "accuracy.csv", index_col="model")[["rmse", "mae"]]
    yield paper.ELASTICITY, pd.read_csv(folder / "elasticities.csv", index_col="model")
    yield paper.SURPLUS, pd.read_csv(folder / "welfare.csv").pivot_table("surplus", "model", "good")
    if (path := folder / "regularity.csv").exists():
        yield paper.REGULARITY, pd.read_csv(path, index_col="model")
    if (path := folder / "first_stage.csv").exists():
        yield paper.FIRST_STAGE, pd.read_csv(path).query("model == 'neural_cf'").drop(columns="model").set_index("good")
    if (path := folder / "delta.csv").exists():
        yield paper.DECAY, pd.read_csv(path)[["delta_hat", "lower", "upper"]].mean().to_frame("analgesics").T


def side_by_side(results: Path) -> pd.DataFrame:
    """A row for each printed figure, and for the errors of the models and consumers that the paper lacks.

    A cell is empty where its run has not been made.
    """
    cells = {"printed": paper.printed().to_dict()}
    for recipe, name in _COLUMNS.items():
        cells[name] = {
            (table, row, column): value
            for run, reader in (("recovery", _simulations), ("profile", _profile), ("dominicks", _analgesics))
            if ((folder := results / f"{run}_{recipe}") / "run.json").exists()
            for table, found in reader(folder)
            for (row, column), value in found.stack().dropna().items()
            if (table, row, column) in cells["printed"] or table in (paper.SIMULATED_RMSE, paper.ACCURACY)
        }
    keys = list(dict.fromkeys(key for column in cells.values() for key in column))
    order = [table for table, _, _ in keys]
    keys.sort(key=lambda key: order.index(key[0]))
    columns = {name: [column.get(key) for key in keys] for name, column in cells.items()}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=paper.KEYS), dtype=float)
