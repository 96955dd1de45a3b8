import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from experiments import paper, recovery
from experiments.benchmark.made_up import made_up_movement, made_up_products
from experiments.dominicks.fits import EVERYTHING
from experiments.paper.printed import ELASTICITY, KEYS, SIMULATED_RMSE, printed
from nds_jax.cli.flags import Flags, define_run

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def parsed(module, arguments):
    flags = Flags()
    module.define(flags)
    define_run(flags, "results")
    assert flags(["name", *arguments]) == ["name"]
    return flags


@pytest.mark.parametrize("name", paper.RUNS)
def test_each_run_reads_its_flag_file_and_the_given_flags_that_it_has(name):
    given = parsed(paper, ["--seeds=1", "--rows=100", "--data=panel.csv", "--model=laaids", "--noprogress"])
    flags = parsed(paper.RUNS[name], paper.arguments(name, given))
    assert (flags.seeds, flags.progress, flags.recipe or "fast") == (1, False, name.split("_")[1])
    assert (getattr(flags, "data", None) == "panel.csv") == name.startswith("dominicks")
    assert (flags.model == "laaids") != name.startswith("profile")


def test_the_sweep_has_many_seeds():
    assert parsed(recovery, [f"--flagfile={paper.config('sweep')}"]).seeds > 5


def test_the_runs_cover_every_model_and_consumer_that_the_paper_prints():
    flags, cells = parsed(recovery, [f"--flagfile={paper.config('recovery_paper')}"]), printed()
    expected = {(model, dgp) for model in flags.model.split(",") for dgp in flags.dgp.split(",")}
    assert set(cells.xs(SIMULATED_RMSE).index) == expected
    assert set(cells.xs(ELASTICITY).index.unique("row")) <= set(EVERYTHING)


def test_make_paper_makes_every_run_at_a_tiny_size(python, tmp_path):
    movement, products = tmp_path / "movement.csv", made_up_products(12)
    products.to_csv(tmp_path / "products.csv", index=False)
    made_up_movement(products, 12_000, 0).to_csv(movement, index=False)
    tiny = "--seeds=1 --rows=60 --steps=3 --dgp=habit --deltas=0.5 --model=laaids,neural_habit --cpu_devices=1"
    given = f"FLAGS={tiny} --movement={movement} --products={tmp_path / 'products.csv'} --out={tmp_path / 'out'}"
    plan = subprocess.run(["make", "-n", "-o", ".venv/ready", "paper", given], capture_output=True, text=True, cwd=ROOT)
    done = python(*plan.stdout.partition("python ")[2].splitlines()[0].split())
    assert done.returncode == 0, done.stderr

    assert {path.parent.name for path in (tmp_path / "out").glob("*/run.json")} == set(paper.RUNS)
    table = pd.read_csv(tmp_path / "out" / "side_by_side.csv", index_col=KEYS).dropna()
    assert {SIMULATED_RMSE, ELASTICITY} <= set(table.index.unique("table"))


def test_laaids_as_in_the_paper_gives_its_printed_figures(tmp_path):
    flags = "--runs=recovery_paper,dominicks_paper --model=laaids --dgp=ces --seeds=2 --cpu_devices=1"
    command = [sys.executable, "-m", "experiments.paper", *flags.split(), f"--out={tmp_path}"]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    assert "The empirical section was left out" in done.stderr

    table = pd.read_csv(tmp_path / "side_by_side.csv", index_col=KEYS)
    measured = table.dropna(subset="recipe_paper")
    assert len(measured) == 9
    assert (measured["recipe_paper"] / measured["printed"]).between(0.93, 1.07).all()
    assert table["default"].isna().all()

    folder = tmp_path / "recovery_paper"
    by_seed, summary = (pd.read_csv(folder / name) for name in ("recovery.csv", "rmse.csv"))
    assert by_seed["rmse"].nunique() == 2
    assert summary["ces"].item() == pytest.approx(by_seed["rmse"].mean())
    assert all((folder / name).stat().st_size for name in ("rmse.tex", "rmse_heatmap.png", "ces/demand_curves.png"))
