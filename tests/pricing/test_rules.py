import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.shops import GOODS
from nds_jax.cli import machine
from nds_jax.cli.main import main
from nds_jax.pricing import outcomes
from nds_jax.pricing.rules import read_rules

pytestmark = pytest.mark.filterwarnings("ignore::nds_jax.errors.DemandWarning")


@pytest.fixture(scope="module")
def store(table):
    return table.query("store == 1 and week == 40").assign(price=[7.9, 5.3, 5.6, 10.2])


def rules(**columns):
    return pd.DataFrame(columns).rename_axis("good").reset_index()


def earned(found, prices):
    return outcomes.profits(found.problem, found.decision, np.reshape(prices, (1, 1, 4))).sum()


def test_goods_of_one_line_get_the_best_price_that_they_can_share(plain, store):
    found = plain.best_prices(store, cost="cost", rules=rules(line={"blend": "Own", "decaf": " own", "pods": None}))
    new = found.prices["new_price"].to_numpy()
    assert new[1] == new[2]
    assert (found.prices["limit"][1:3] == "").all()
    for step in (-0.01, 0.01):
        assert earned(found, new + step * np.array([0, 1, 1, 0])) < earned(found, new)
    assert_allclose(found.curves["blend"], found.curves["decaf"])


@pytest.mark.parametrize("blank", ["-", "n/a", "None", 0, False, np.nan])
def test_a_placeholder_ties_no_goods(data, blank):
    assert not read_rules(rules(line={"blend": blank, "decaf": blank}, step={"pods": 1}), data).is_tied.any()


def test_a_price_that_the_rules_leave_no_choice_in_is_marked(plain, store):
    lines = plain.best_prices(store, cost="cost", rules=rules(ending={"blend": 0.7})).prices
    assert (lines["new_price"][1], lines["limit"][1]) == (5.7, "rule")


def test_a_line_is_held_as_a_whole(plain, store):
    lines = plain.best_prices(store, cost="cost", hold="blend", rules=rules(line={"blend": 1, "decaf": 1})).prices
    assert lines["limit"].eq("held").tolist() == [False, True, True, False]


def test_goods_that_always_shared_a_price_are_priced_only_as_a_line():
    rng = np.random.default_rng(0)
    prices = rng.lognormal(1, 0.12, (80, 2))[:, [0, 0, 1]]
    spending = np.array([1, 2, 3]) * prices**-2.0
    spending *= spending.sum(axis=1, keepdims=True) ** -0.25  # CES, with a category elasticity of −2.5
    week, good = np.indices(prices.shape).reshape(2, -1)
    table = pd.DataFrame({"week": week, "good": good, "price": prices.ravel(), "units": (spending / prices).ravel()})
    data = nds.read(table, good="good", price="price", quantity="units", time="week")
    fit = nds.fit(nds.Rational(1, 1), data, state="none", shrinkage=1, smoothing=0, seeds=1)
    apart = fit.best_prices(table, margin="38%", at="means").prices
    assert apart["limit"].tolist()[:2] == ["withheld"] * 2
    together = fit.best_prices(table, margin="38%", at="means", rules=rules(line={0: "a", 1: "a"})).prices
    assert_allclose(1 - together["cost"] / together["new_price"], 1 / 2.5, atol=2e-3)
    assert together["implied_cost"].isna().tolist() == [True, True, False]
    lone = fit.best_prices(table.query("week < 79 or good != 1"), margin="38%", rules=rules(line={0: "a", 1: "a"}))
    assert lone.prices["limit"][0] == "withheld" and lone.prices["new_price"][0] == lone.prices["price"][0]


def test_each_good_keeps_to_its_own_bounds(plain, store):
    given = rules(max_rise={"beans": "1%", "blend": "15%"}, max_price={"decaf": 5.5}, min_price={"pods": 10.9})
    lines = plain.best_prices(store, cost="cost", rules=given, category_elasticity=-0.5).prices
    assert_allclose(lines["new_price"][:3], [7.9 * 1.01, 5.3 * 1.15, 5.5])
    assert (lines["limit"][:3] == "upper bound").all()
    lines = plain.best_prices(
        store, margin="90%", rules=rules(min_price={"pods": 10.9}, max_cut={"beans": -0.02})
    ).prices
    assert_allclose(lines["new_price"], [7.9 * 0.98, 5.3 * 0.9, 5.6 * 0.9, 10.9])


def test_a_rule_may_force_a_price_beyond_those_seen(plain, store):
    found = plain.best_prices(store, cost="cost", bounds="none", rules=rules(min_price={"pods": 20}))
    assert found.prices["new_price"][3] == pytest.approx(20)
    assert "outside the prices seen" in " ".join(found.caveats)


@pytest.mark.parametrize("cap", [None, -0.02, 0.0])
def test_endings_give_the_best_of_all_the_price_lists_that_have_them(plain, store, cap):
    given = rules(ending=dict.fromkeys(GOODS, 0.49), step=dict.fromkeys(GOODS, 0.5))
    found, today = plain.best_prices(store, cost="cost", rules=given, cap=cap), store["price"].to_numpy()
    points, sold = np.arange(0.49, 12, 0.5), found.prices["quantity"].to_numpy()
    lists = np.array(list(itertools.product(*(points[np.abs(points / price - 1) <= 0.1] for price in today))))
    lists = lists[lists @ sold <= (today @ sold * (1 + cap) if cap is not None else np.inf)]
    assert len(lists) > 5
    assert found.prices["new_price"].tolist() == max(lists, key=lambda each: earned(found, each)).round(2).tolist()


@pytest.mark.parametrize(("ending", "step"), [(0.99, 1), (0.09, 0.1), (0.5, 1), (0, 1), (9, 10), (99, 100)])
def test_an_ending_repeats_at_the_next_power_of_ten(data, ending, step):
    found = read_rules(rules(ending={"pods": ending}), data)
    assert_allclose([found.ending[3], found.step[3]], [ending, step])


def test_rules_as_people_save_them_read_alike(data, tmp_path):
    clean = read_rules(rules(line={"blend": "a", "decaf": "a"}, ending={"decaf": 0.99}, max_cut={"pods": 0.05}), data)
    text = "\ufeffCoffee;Line;Ending;Max cut\r\nPods;;;-5 %\r\ndecaf;A;0,99 €;\r\nblend ;a;;\r\n;;;\r\n"
    (tmp_path / "rules.csv").write_text(text, encoding="utf-8")
    assert_allclose(read_rules(tmp_path / "rules.csv", data), clean)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (rules(min_price={"pods": 11}, max_price={"pods": 10}), '"pods" must cost at least 11, and also at most 10'),
        (rules(min_price={"pods": 12}), "cannot all hold at store 1, week 40.*at most 11.22"),
        (rules(line={"blend": "a", "pods": "a"}), '"pods" must cost at least 9.18, and "blend", which shares'),
        (rules(ending={"blend": 99}), "no price of blend from 4.77 to 5.83 has the ending 99, in steps of 100"),
        (rules(line={"blend": "a", "decaf": "a"}, ending={"blend": 0.99, "decaf": 0.95}), "have different endings"),
        (rules(max_rise={"pods": 5}), "Write a tenth as 10%"),
        (rules(max_rise={"pods": "$0.20"}), "max_rise is in money"),
        (rules(min_price={"pods": "99¢"}), "Write 99¢ as 0.99"),
        (pd.DataFrame({"good": ["", "pods"], "step": 1}), r"Every rule needs a good\.$"),
        (rules(max_price={"pods": "5%"}), "must be money"),
        (rules(min_price={"pods": -1}), "min_price is negative"),
        (rules(step={"pods": 0}), "step is 0"),
        (rules(ending={"pods": "x9"}), "ending is not a number"),
        (rules(ending={"pod": 0.99}), 'Did you mean "pods"'),
        (rules(endings={"pods": 0.99}), 'Unknown rule "endings". Did you mean "ending"'),
        (pd.DataFrame({"good": ["pods", "Pods"], "step": 1}), "named twice"),
        (pd.DataFrame({"item": ["pods"], "step": 1}), 'need a column "coffee"'),
        ("no_such_rules.csv", "no such file"),
    ],
)
def test_rules_that_cannot_hold_or_be_read_are_refused_by_name(plain, store, given, message):
    with pytest.raises(nds.InputError, match=message):
        plain.best_prices(store, cost="cost", rules=given)


def test_rules_that_a_cap_or_rivals_contradict_are_refused(plain, store):
    given = rules(min_price=dict(zip(GOODS, 1.05 * store["price"], strict=True)))
    with pytest.raises(
        nds.InputError, match=r"`cap` is \+0.0%, and the lowest prices allowed change the average by \+5"
    ):
        plain.best_prices(store, cost="cost", rules=given, cap=0)
    with pytest.raises(nds.InputError, match="`rules` is for one seller"):
        plain.price(store, owner="maker", rules=given)


def test_the_command_sets_a_chains_prices_under_rules_and_vat(fit, table, tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "configure", lambda flags: None)
    nds.save(fit, tmp_path / "fit.nds")
    table.to_csv(tmp_path / "sales.csv", index=False)
    (tmp_path / "rules.csv").write_text("good,line,ending\nblend,house,0.09\ndecaf,house,\n", encoding="utf-8")
    files = {"fit": "fit.nds", "data": "sales.csv", "rules": "rules.csv", "out": "prices"}
    given = [f"--{flag}={tmp_path / name}" for flag, name in files.items()]
    main(["price", *given, "--cost=cost", "--vat=5%", "--chain", "--bounds=20%"])
    lines = pd.read_csv(tmp_path / "prices" / "prices.csv", dtype=str)
    (price,) = set(lines.query("good in ['blend', 'decaf']")["new_price"])
    assert len(price) == 4 and price.endswith("9")
    assert "Prices include VAT" in (tmp_path / "prices" / "prices.html").read_text(encoding="utf-8")
