"""Taxes against the closed forms of a Cobb–Douglas consumer, and the command."""

import dataclasses
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.cli.main import main
from nds_jax.questions.groups import group_rows

SHARE = 0.2
SURVEY = files("nds_jax") / "survey.csv"


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"price": rng.lognormal(1, 0.2, 400), "total": rng.lognormal(5, 0.5, 400)})
    table = table.assign(food=SHARE * table["total"], weight=rng.uniform(1, 5, 400), size=rng.integers(1, 6, 400))
    data = nds.read(table, prices="price", revenues="food", income="total", weight="weight", household_size="size")
    return nds.fit("laaids", data, bootstrap=8), data


@pytest.mark.parametrize(("rate", "each", "passed"), [(0.2, 0, 1), (0, 0.5, 1), (0.2, 0.5, 0.6), (-0.1, 0, 1.2)])
def test_each_household(study, rate, each, passed):
    fit, data = study
    found = fit.tax(data, {"food": rate}, at="rows", unit_tax={"food": each}, pass_through=passed)
    budget, price = data.expenditure, data.prices[:, 0]
    new = price + passed * (rate * price + each)
    sellers, quantity = (new - each) / (1 + rate), SHARE * budget / new
    loss = budget * (1 - (price / new) ** SHARE)
    expected = {
        "revenue": (rate * sellers + each) * quantity,
        "cv": budget * ((new / price) ** SHARE - 1),
        "ev": loss,
        "deadweight_loss": loss - (new - price) * quantity,
        "quantity_change": 100 * (price / new - 1),
        "burden": 100 * ((new / price) ** SHARE - 1),
    }
    if passed != 1:
        expected["borne_by_sellers"] = (price - sellers) * quantity
    assert_allclose(found[list(expected)], np.column_stack(list(expected.values())), rtol=1e-6)


def test_a_tax_on_each_kilo_is_a_smaller_part_of_a_finer_quality(study):
    fit, data = study
    finer = dataclasses.replace(data, quality=np.full(data.prices.shape, 2.0))
    assert_allclose(fit.tax(finer, unit_tax="food:1"), fit.tax(data, unit_tax="food:0.5"))


def test_a_rebate_hands_back_what_is_raised_once_it_too_is_spent(study):
    fit, data = study
    found, part = fit.tax(data, "food:25%", by="quintile", rebate=True), SHARE * 0.25 / 1.25
    assert_allclose(found[["revenue", "rebate"]].sum(), data.weight @ data.expenditure * part / (1 - part), rtol=1e-6)
    heads = np.bincount(group_rows(data, "quintile").member, data.weight * data.household_size)
    assert_allclose(found["rebate"] / found["rebate"].sum(), heads / heads.sum())
    assert found["net_burden"].is_monotonic_increasing and found["net_burden"][1] < 0


def test_quintiles_hold_equal_weights_in_the_order_of_spending_per_head(study):
    data = study[1]
    member = group_rows(data, "quintile").member
    assert_allclose(np.bincount(member, data.weight) / data.weight.sum(), 0.2, atol=0.005)
    assert (np.diff(member[np.argsort(data.expenditure / data.household_size)]) >= 0).all()


def test_an_exact_fit_leaves_only_the_error_of_drawing_households(study):
    fit, data = study
    found = fit.incidence(data, "food:25%", by="quintile").table
    each = data.weight * data.expenditure * SHARE * 0.25 / 1.25
    assert_allclose(found.loc[("all", "revenue"), ["estimate", "se"]], [each.sum(), each.std() * 20], rtol=0.2)
    assert_allclose(
        found.xs("revenue", level="measure")["estimate"][1:], fit.tax(data, "food:25%", by="quintile")["revenue"]
    )
    assert found.xs("burden", level="measure")["se"].max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": "fod:20%"}, 'Unknown good "fod". Did you mean "food"'),
        ({"rates": "food:20%", "pass_through": 80}, "such as 80%"),
        ({"unit_tax": "food:-9"}, "larger than its price"),
        ({}, "There is no tax"),
        ({"rates": "food:20%", "by": "row"}, "makes 400 groups"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(nds.InputError, match=message):
        study[0].incidence(study[1], **options)


def test_a_group_that_the_model_misses_is_withheld():
    data = nds.read(SURVEY, revenues="meat,grain", quantities="kg_meat,kg_grain", income="total", market="village")
    is_keen = data.shares[:, 0] > 0.15
    with pytest.warns(nds.DemandWarning, match="misses what these groups spent.*: False, True"):
        found = nds.fit("cobb_douglas", data).incidence(data, "meat:20%", by=is_keen).table
    assert found["estimate"].isna().groupby("group").all().to_dict() == {"False": True, "True": True, "all": False}


def command(folder, *flags, **columns):
    table = pd.read_csv(SURVEY).rename(columns={"meat": "<b>meat"})
    table.to_csv(folder / "survey.csv", index=False)
    columns |= {"revenues": "<b>meat,grain", "quantities": "kg_meat,kg_grain", "market": "village", "weight": "weight"}
    data = nds.read(folder / "survey.csv", **columns, household_size="size", strata="region")
    nds.save(nds.fit("laaids", data, bootstrap=20), folder / "model.nds")
    main(
        [
            "tax",
            f"--fit={folder}/model.nds",
            f"--data={folder}/survey.csv",
            f"--out={folder}/out",
            "--tax=<b>meat:20%",
            *flags,
        ]
    )
    return pd.read_csv(folder / "out/tax.csv", index_col=[0, 1]), (folder / "out/tax.html").read_text(encoding="utf-8")


def test_the_command_finds_who_bears_a_tax(tmp_path):
    table, page = command(tmp_path, income="total")
    assert [*table.index.names, *table] == ["group", "measure", "estimate", "se", "lower", "upper"]
    assert table.index.unique("group").tolist() == ["all", *"12345"]
    truth = [2.276, 2.109, 2.007, 1.903, 1.728]  # of the population that the file was drawn from
    burden = table.xs("burden", level="measure")[1:]
    assert (np.abs(burden["estimate"] - truth) < 3 * burden["se"]).all() and (burden["se"] < 0.15).all()
    assert "It is regressive" in page and "<b>" not in page and "<img" in page
    assert r"\toprule" in (tmp_path / "out/tax.tex").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:With spending free")
def test_without_a_whole_budget_there_is_no_verdict(tmp_path):
    with pytest.warns(nds.DemandWarning, match="now and then"):
        table, page = command(tmp_path, "--by=quintile")
    assert "burden" not in table.index.unique("measure")
    assert "There is no verdict" in page and "gressive" not in page
