import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs import zeros
from experiments.designs.households import SystemSurvey
from nds_jax.cli import machine
from nds_jax.cli.main import main
from nds_jax.comparison import lineup
from nds_jax.models.base import SolvedModel
from nds_jax.report import side_by_side

pytestmark = pytest.mark.slow

GOODS = ["=bread", "meat & $fish$", "fruit", "other"]
COLUMNS = {"prices": "p0,p1,p2,p3", "shares": ",".join(GOODS), "expenditure": "spent", "covariates": "children,rural"}


@dataclasses.dataclass(frozen=True)
class Broken(SolvedModel):
    name = "broken"

    def solve(self, rows, weight, units):
        raise ZeroDivisionError("my own slip")

    def shares(self, params, prices, expenditure, context):
        return prices


def call(command, path, *flags):
    columns = [f"--{name}={value}" for name, value in COLUMNS.items()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine, "configure", lambda flags: None)
        main([command, f"--data={path}", *columns, f"--out={path.parent / command}", "--noprogress", *flags])
    return path.parent / command


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    survey, path = SystemSurvey("les", 300, 0.01).draw(0).data, tmp_path_factory.mktemp("survey") / "survey.csv"
    values = np.column_stack([survey.prices, survey.shares, survey.expenditure, survey.covariates])
    pd.DataFrame(values, columns=["p0", "p1", "p2", "p3", *GOODS, "spent", "children", "rural"]).to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="module")
def data(path):
    return nds.read(path, **COLUMNS, test_share=0.2)


@pytest.fixture(scope="module")
def found(data):
    with pytest.warns(nds.DemandWarning, match="broken failed"):
        return nds.compare([Broken(), nds.LAAIDS(symmetry=False), "les"], data, shock="fruit:+5%", bootstrap=6)


def test_each_line_is_what_that_fit_answers_by_itself(found, data):
    fit, line = found.fits["les"], found.table.loc["les"]
    assert line["kl"] == fit.metrics.loc["test", "kl"]
    assert line["bic"] == fit.likelihood(data)["bic"]
    assert_allclose(line["cv"], fit.welfare(data, "fruit:+5%", at="average")["cv"].iloc[0])
    assert line["cv_lower"] < line["cv"] < line["cv_upper"]
    assert_allclose(line["own_price[fruit]"], fit.elasticities(data, at="aggregate").marshallian.loc["fruit", "fruit"])


def test_what_habit_adds_is_the_difference_from_the_static_fit_with_the_interval_of_that_contrast(found):
    data, habit = nds.sample("habit", rows=200, noise=0.05).data, {"delta": 0.7, "stock": "log_share"}
    data = dataclasses.replace(data, is_test=np.arange(200) >= 180)
    line = nds.compare(["laaids"], data, shock="fuel:+20%", bootstrap=12, **habit).table.loc["laaids"]
    fits = [nds.fit("laaids", data, bootstrap=12, **more) for more in (habit, {})]

    def added(*fits):
        return np.subtract(*(fit.welfare(data, "fuel:+20%", at="average")["cv"].item() for fit in fits))

    assert_allclose(line[["habit_cv", "habit_cv_lower", "habit_cv_upper"]].astype(float), nds.interval(added, *fits))
    assert found.table["habit_cv"].isna().all()


def test_the_true_system_wins_and_the_other_shows_its_asymmetry(found):
    les, other = found.table.loc["les"], found.table.loc["laaids:symmetry=false"]
    assert les["kl_gap"] == 0
    assert_allclose(other["kl_gap"], other["kl"] - les["kl"])
    assert 0 < other["kl_gap_se"] < other["kl_gap"] / 2
    assert les["symmetry"] < 1e-12 < 1e-3 < other["symmetry"]
    assert side_by_side.headlines(found)["Accuracy"] == "On the held-out rows les has the lowest KL."


def test_a_model_that_fails_gets_a_line_with_its_reason(found):
    assert "my own slip" in found.table.loc["broken", "error"]
    assert np.isnan(found.table.loc["broken", "kl"])
    assert "broken failed. ZeroDivisionError" in side_by_side.to_text(found)
    assert "failed" in [text.get_text() for text in side_by_side.figure(found).axes[0].texts]


def test_a_bad_request_is_refused_before_any_fit_and_so_is_a_comparison_of_nothing(data):
    for models, options, message in [
        (["les", "quads"], {}, 'Did you mean "quaids"'),
        (["les"], {"shock": "tea:+1%"}, 'Unknown good "tea"'),
        (["les"], {"dropout": 0.1}, "has no dropout"),
        ([], {}, "no models"),
        ([Broken()], {}, "No model could be fitted. broken: ZeroDivisionError"),
    ]:
        with pytest.raises(nds.InputError, match=message):
            nds.compare(models, data, **options)


def test_systems_stands_for_the_default_statas_eight_and_easi_and_a_censored_one_where_there_are_zeros(data):
    statas = {"cobb_douglas", "les"} | {
        name + end for name in ("translog", "aids", "quaids") for end in ("", ":committed")
    }
    assert set(lineup("systems", data)) == statas | {"rational", "laaids", "easi"}
    assert lineup("systems", zeros.ZerosSurvey(zeros.tobit, 50).draw(0).data)["quaids:censored"].censored
    named = lineup(["aids", "les", "easi"], data, committed=True)
    assert named == {"aids:committed": nds.AIDS(committed=True), "les": nds.LES(), "easi": nds.EASI()}


def test_the_command_holds_out_a_fifth_and_writes_a_table_latex_and_a_figure(path, found, capsys):
    out = call("compare", path, "--model=les,easi:prices_by=children,age", "--shock=fruit:+5%")
    table = pd.read_csv(out / "comparison.csv", index_col="model")
    assert_allclose(table.loc["les", "cv"], found.table.loc["les", "cv"])
    assert 'Unknown covariate in prices_by "age"' in table.loc["easi:prices_by=children,age", "error"]
    assert "Held out 60 rows" in capsys.readouterr().out
    assert r"Own price: meat \& \$fish\$" in (out / "comparison.tex").read_text()
    assert "'=bread" in (out / "model_elasticities.csv").read_text()
    assert (out / "comparison.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_of_a_survey_has_engel_curves_and_the_likelihood(path, found, data):
    out = call("fit", path, "--model=les", "--test_share=0.2", "--bootstrap=6")
    assert "<h2>Engel curves</h2>" in (out / "report.html").read_text()
    assert_allclose(pd.read_csv(out / "likelihood.csv").loc[0, "aic"], found.table.loc["les", "aic"])
    # Under LES, spending on a good is a straight line in the budget, whose slope is α.
    curve = pd.read_csv(out / "engel_curves.csv").query("good == 'fruit'")
    slopes = np.diff(curve["estimate"] * curve["expenditure"]) / np.diff(curve["expenditure"])
    assert_allclose(slopes, found.fits["les"].coefficients()["estimate"][2])
    assert (curve["lower"] < curve["upper"]).all()
