import json
import re
import subprocess
import sys

import pandas as pd
import pytest

from nds_jax.cli import machine
from nds_jax.cli.fit import EXAMPLE
from nds_jax.cli.main import main

COLUMNS = [f"--{name}={value}" for name, value in EXAMPLE.items() if name != "data"]
QUICK = ["--state=habit", "--stock=log_share", "--delta=0.6", "--norecent", "--nofixed_effects", "--shrinkage=100",
         "--steps=30", "--seeds=1", "--option=nests=2", "--option=hidden=2"]  # fmt: skip


def call(*argv):
    """Runs a command in this process, where JAX has started and cannot be configured again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine, "configure", lambda flags: None)
        main([str(part) for part in argv])


def spawn(*argv):
    command = [sys.executable, "-m", "nds_jax", *argv, "--nocompile_cache"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def sales(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "sales.csv"
    pd.read_csv(EXAMPLE["data"]).replace({"drink": {"tea": "=1+1"}}).drop(index=3).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def out(sales):
    folder = sales.parent / "fit"
    question = "--shock=coffee:+10%", "--by=expenditure", "--focus=cola"
    spawn("fit", f"--data={sales}", *COLUMNS, *QUICK, *question, "--bootstrap=6", f"--out={folder}")
    return folder


def test_fit_writes_its_files(out):
    tables = {"predictions", "elasticities", "welfare", "benchmarks", "choices", "regularity", "long_run"}
    tables |= {"aggregate_elasticities", "diagnostics", "free_elasticities", "unit_errors"}
    others = {"metrics.json", "run.json", "model.nds", "report.html", "elasticities.tex", "welfare.tex"}
    assert {f"{name}.csv" for name in tables} | others <= {path.name for path in out.iterdir()}
    assert "--shock=coffee:+10%" in (out / "report.html").read_text(encoding="utf-8")
    assert not any(",=1+1" in path.read_text(encoding="utf-8") for path in out.glob("*.csv"))


def test_the_report_leads_with_the_aggregate_elasticity_of_the_focus(out):
    lines = pd.read_csv(out / "aggregate_elasticities.csv").set_index(["kind", "good", "with_respect_to"])
    cola = lines.loc["marshallian", "cola", "cola"]
    assert cola["lower"] < cola["estimate"] < cola["upper"]
    sentence = f"“cola”, which has \\d+% of spending, changes its total quantity by −{-cola['estimate']:.2f}%"
    assert re.search(sentence, (out / "report.html").read_text(encoding="utf-8"))


def test_the_metrics_are_those_of_the_predictions(out):
    metrics, lines = (
        json.loads((out / "metrics.json").read_text(encoding="utf-8")),
        pd.read_csv(out / "predictions.csv"),
    )
    assert list(lines)[:8] == ["store", "week", "good", "split", "share", "predicted", "quantity", "predicted_quantity"]
    errors = pd.read_csv(out / "unit_errors.csv", index_col=["model", "split"])["wape"]
    held = lines.query("split == 'test'")
    assert errors["quantities", "test"] == pytest.approx(
        (held.quantity - held.predicted_quantity).abs().sum() / held.quantity.sum()
    )
    assert len(lines) == 12 * 56 * 4 - 1
    for split, part in lines.groupby("split"):
        assert set(metrics[split]) == {"rmse", "mae", "kl"}
        assert metrics[split]["mae"] == pytest.approx((part.share - part.predicted).abs().mean())
    assert list(metrics["benchmarks"]) == ["LA-AIDS", "log-linear shares", "share logit", "unit mean"]
    assert metrics["test"]["rmse"] < metrics["benchmarks"]["unit mean"]["test"]["rmse"]


def test_elasticities_are_labelled_so_that_homogeneity_holds(out):
    lines = pd.read_csv(out / "elasticities.csv")
    assert list(lines) == ["kind", "good", "with_respect_to", "estimate", "lower", "upper", "at"]
    assert lines.kind.value_counts().to_dict() == {"marshallian": 16, "hicksian": 16, "expenditure": 4}
    assert set(lines.query("kind == 'expenditure'").with_respect_to) == {"expenditure"}
    assert ((lines.lower < lines.estimate) & (lines.estimate < lines.upper)).all()
    assert lines.query("kind != 'hicksian'").groupby("good").estimate.sum().abs().max() < 1e-9


def test_the_groups_losses_add_up_to_the_total(out):
    lines = pd.read_csv(out / "welfare.csv").set_index("group")
    assert len(lines) == 6
    assert lines.cv["all"] == pytest.approx(lines.cv.drop("all").sum())
    assert ((lines.cv_lower < lines.cv) & (lines.ev < lines.cv) & (lines.cv < lines.first_order)).all()


def test_a_new_process_predicts_the_same_from_shuffled_rows(out, sales, tmp_path):
    pd.read_csv(sales).sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    spawn("predict", f"--fit={out / 'model.nds'}", f"--data={tmp_path / 'new.csv'}", f"--out={tmp_path}")
    again, first = (pd.read_csv(folder / "predictions.csv", dtype=str) for folder in (tmp_path, out))
    assert again.drop(columns="split").equals(first.drop(columns="split"))


def test_predict_answers_what_if(out, sales, tmp_path):
    given = "predict", f"--fit={out / 'model.nds'}", f"--data={sales}", f"--out={tmp_path}"
    call(*given, "--shock=coffee:+10%")
    coffee = pd.read_csv(tmp_path / "predictions.csv").query("good == 'coffee'")
    assert (coffee.shocked < coffee.predicted).all()
    assert pd.read_csv(tmp_path / "welfare.csv").cv[0] == pytest.approx(pd.read_csv(out / "welfare.csv").cv[0])

    call(*given, "--withdraw=coffee")
    lines = pd.read_csv(tmp_path / "predictions.csv")
    assert (lines.query("good == 'coffee'").shocked == 0).all()
    assert lines.groupby(["store", "week"]).shocked.sum().to_numpy() == pytest.approx(1)
    assert not (tmp_path / "welfare.csv").exists()


@pytest.mark.slow
def test_a_classic_model_with_nothing_held_out(tmp_path, capsys):
    call("fit", "--example", "--test_from=", "--model=laaids", "--bootstrap=0", f"--out={tmp_path}")
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.startswith("Read 672 rows from example.csv") and "in-sample" in printed
    assert "passed price_variation" in printed
    assert json.loads((tmp_path / "metrics.json").read_text(encoding="utf-8"))["test"] is None
    assert pd.read_csv(tmp_path / "elasticities.csv")[["lower", "upper"]].isna().all(axis=None)
    assert pd.read_csv(tmp_path / "welfare.csv").shock.tolist() == [
        "coffee:+10%",
        "cola:+10%",
        "juice:+10%",
        "tea:+10%",
    ]
    assert all((tmp_path / name).exists() for name in ("coefficients.csv", "restriction_tests.tex"))


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["fit", "--example", "--price=prize"], 'Did you mean "price"'),
        (["fit", "--example", "--shock=cofee:+10%"], 'Did you mean "coffee"'),
        (["fit", "--example", "--shock=tea:-100%"], "must stay positive"),
        (["fit", "--example", "--focus=cofee"], 'Did you mean "coffee"'),
        (["fit", "--example", "--season=year"], "needs dates"),
        (["fit", "--example", "--by=store"], "needs a --shock"),
        (["fit", "--example", "--data=a.csv"], "either"),
        (["fit", "--exmaple"], "example"),
        (["fit"], "--data is missing"),
        (["predict"], "--fit"),
        (["predict", f"--fit={EXAMPLE['data']}", "--data=a.csv"], "not a model"),
        (["fitt"], 'Did you mean "fit"'),
    ],
)
def test_bad_input_gives_one_message_and_leaves_earlier_results_whole(out, argv, message):
    before = {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(SystemExit, match=f"^Error: .*{message}"):
        call(*argv, f"--out={out}")
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_help_loads_no_heavy_package():
    script = (
        "import sys; from nds_jax.cli.main import main; main([]); main(['fit', '-h']); main(['predict', '-h']);"
        "main(['price', '-h']);"
        "assert not {'jax', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    assert (
        "--withdraw"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )
