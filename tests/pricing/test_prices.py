import dataclasses

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import nds_jax as nds
from experiments.designs.chains import Chain
from experiments.designs.shops import COLUMNS, GOODS, MAKERS
from nds_jax.cli import machine
from nds_jax.cli.main import main
from nds_jax.report.price_page import headlines, render

pytestmark = pytest.mark.filterwarnings("ignore::nds_jax.errors.DemandWarning")


@pytest.fixture(scope="module")
def last(table):
    return table[table["week"] == 40]


@pytest.fixture(scope="module")
def advice(fit, table):
    return fit.price(table, cost="cost")


def total(pricing, measure):
    return pricing.changes.loc[("total", "all", measure)]


def said(pricing):
    return " ".join(pricing.caveats)


def test_the_advice_wins_most_of_the_true_gain_and_says_what_it_wins(shop, last, advice):
    lines = advice.prices
    assert list(lines)[:6] == ["store", "week", "good", "price", "cost", "new_price"]
    assert_allclose(lines[["store", "week", "price", "cost"]], last[["store", "week", "price", "cost"]])
    today, new = (shop.profit(last, lines[name].to_numpy()) for name in ("price", "new_price"))
    assert (new - today) / (shop.profit(last, shop.best_prices(last)) - today) > 0.95
    claimed = total(advice, "profit")
    assert claimed["percent_lower"] < claimed["percent"] < claimed["percent_upper"]
    assert claimed["percent"] == pytest.approx(100 * (new / today - 1), rel=0.15)
    assert claimed["after"] == pytest.approx(((lines["new_price"] - lines["cost"]) * lines["new_quantity"]).sum())


def test_bounds_hold_and_are_reported(advice):
    change = advice.prices["new_price"] / advice.prices["price"] - 1
    assert change.abs().max() == pytest.approx(0.1)
    assert (np.isclose(change, 0.1) == (advice.prices["limit"] == "upper bound")).all()
    assert f"{(advice.prices['limit'] != '').sum()} of 40 new prices sit on a bound" in said(advice)


def test_the_units_are_those_of_sales_and_cv_is_the_area_under_them(plain, data, table):
    found = plain.price(table, cost="cost", hold=["beans", "blend", "decaf"], cost_shock="pods:+10%", bounds="5%")
    lines = found.prices.query("good == 'pods' and limit == 'upper bound'")
    rows = lines.set_index(["store", "week"]).index
    assert len(lines) > 3
    assert_allclose(lines["quantity"], plain.sales(data).loc[rows, "pods"])
    assert_allclose(lines["new_quantity"], plain.sales(data, {"pods": 0.05}).loc[rows, "pods"])
    pods = found.prices.query("good == 'pods'")
    trapezium = (pods["new_price"] - pods["price"]) * (pods["quantity"] + pods["new_quantity"]) / 2
    assert total(found, "cv")["change"] == pytest.approx(trapezium.sum(), rel=0.01)
    assert (pods["new_price"] >= pods["unshocked_price"] - 1e-6).all()
    assert total(found, "profit")["unshocked"] > max(total(found, "profit")[["before", "after"]])
    assert "profit by −" in headlines(found)["The change alone"]


def test_free_prices_have_the_margin_that_the_category_elasticity_gives(plain, table):
    found = plain.price(table, margin="30%", bounds="none", category_elasticity=-3.2, at="means")
    assert_allclose(1 - found.prices["cost"] / found.prices["new_price"], 1 / 3.2, atol=0.02)
    assert (found.curves.idxmax() == 0).all()


@pytest.fixture(scope="module")
def many_goods():
    """A CES shop of 24 goods of very unequal sizes, with a category elasticity of −2.5, and a fit to it."""
    rng = np.random.default_rng(0)
    prices = rng.lognormal(0, 0.12, (60, 24))
    spending = rng.lognormal(0, 1.5, 24) * prices**-2.5
    spending *= spending.sum(axis=1, keepdims=True) ** -0.4
    week, good = np.indices(prices.shape).reshape(2, -1)
    table = pd.DataFrame({"week": week, "good": good, "price": prices.ravel(), "units": (spending / prices).ravel()})
    data = nds.read(table, good="good", price="price", quantity="units", time="week")
    return table, nds.fit(nds.Rational(1, 1), data, state="none", shrinkage=1, smoothing=0, seeds=1)


def test_float32_finds_the_best_prices_of_many_goods_as_float64_does(many_goods):
    table, fit = many_goods
    single = dataclasses.replace(fit, compute=nds.Compute(precision="float32"))
    for terms in ({}, {"cap": "-0.2%"}, {"cap": "1%", "keep_revenue": True}):
        rough, exact = (each.price(table, margin="38%", at="means", **terms).prices for each in (single, fit))
        assert_allclose(rough["new_price"], exact["new_price"], rtol=1e-4)
        change = rough["new_price"] / rough["price"] - 1
        if not terms:  # every good has the margin 1 / 2.5
            assert_allclose(change, 0.62 / 0.6 - 1, atol=5e-3)
        elif "keep_revenue" not in terms:
            assert_allclose(np.median(change), -0.002, atol=3e-4)


def test_a_search_that_does_not_settle_gives_no_advice(plain, table, monkeypatch):
    monkeypatch.setattr("nds_jax.pricing.best_prices._MOST_STEPS", 0)
    with pytest.raises(nds.InputError, match="did not settle at store 1"):
        plain.price(table, cost="cost", cap="5%")


def test_a_cap_and_a_floor_on_revenue_hold_in_each_store(plain, table, advice):
    found = plain.price(table, cost="cost", cap="-1%", keep_revenue=True)
    lines = found.prices

    def by_store(price, quantity):
        return (lines[price] * lines[quantity]).groupby(lines["store"]).sum()

    assert (by_store("new_price", "quantity") / by_store("price", "quantity")).max() == pytest.approx(0.99)
    assert (by_store("new_price", "new_quantity") >= by_store("price", "quantity") * (1 - 1e-6)).all()
    assert total(found, "profit")["after"] < total(advice, "profit")["after"]


def test_a_chain_has_one_price_and_a_held_good_without_a_cost_is_someone_elses(plain, table):
    costs = {"beans": 5.0, "blend": 2.8, "decaf": 3.6}
    found = plain.price(table, cost=costs, chain=True, hold="pods")
    ours, theirs = (found.prices[(found.prices["good"] == "pods") == is_pods] for is_pods in (False, True))
    assert (ours.groupby("good")["new_price"].nunique() == 1).all()
    assert (theirs["new_price"] == theirs["price"]).all()
    assert total(found, "revenue")["before"] == pytest.approx((ours["price"] * ours["quantity"]).sum())


def test_rows_with_no_sales_are_the_ones_priced(plain, table):
    plan = table[table["week"] >= 37].drop(columns="units").query("week < 39 and store < 6")
    assert len(plain.price(plan, cost="cost").prices) == len(plan)


def test_the_advice_moves_with_the_category_elasticity(plain, table, advice):
    lines = advice.sensitivity
    assert lines["price_change"].is_monotonic_decreasing
    assert (lines["profit_change"] >= lines["profit_change_at_new_prices"] - 1e-6).all()
    found = plain.price(table, cost="cost", category_elasticity=-0.3)
    assert total(found, "profit")["percent"] == pytest.approx(lines.loc[-0.3, "profit_change"])
    assert "Profit has no maximum" in said(found) and "margins are far" in said(found)
    assert "margins are far" not in said(advice)


def true_equilibrium(shop, row, owners, change):
    """The owners' first-order conditions on the true demand, by finite differences and SciPy."""
    today, same = row["price"].to_numpy(), np.equal.outer(MAKERS, MAKERS)

    def response(prices):
        def units(prices):
            return shop.units(prices, row["display"].to_numpy(), np.array(1.0))

        return units(prices), np.array(
            [units(prices + step) - units(prices - step) for step in 1e-6 * np.eye(4)]
        ) / 2e-6

    units, slopes = response(today)
    costs = today + np.linalg.solve(slopes * same, units)

    def conditions(prices):
        units, slopes = response(prices)
        kept, levy = change
        return kept + (slopes * np.equal.outer(owners, owners)) @ (kept * prices - levy - costs) / units

    return scipy.optimize.fsolve(conditions, today)


@pytest.mark.parametrize(
    ("asked", "owners", "change"),
    [
        ({"merge": "acme,Brio"}, [0, 0, 0, 1], (1.0, 0.0)),
        (
            {"tax": "blend:20%", "unit_tax": {"pods": 1.0}},
            MAKERS,
            (np.array([1, 1 / 1.2, 1, 1]), np.array([0, 0, 0, 1])),
        ),
        ({}, MAKERS, (1.0, 0.0)),
        ({"new_owner": {"blend": "brio"}}, [0, 1, 1, 2], (1.0, 0.0)),
        ({"merge": "Acme,Brio", "new_owner": "beans:Cove"}, [1, 0, 0, 1], (1.0, 0.0)),
    ],
)
def test_rivals_prices_are_near_those_on_the_true_demand(shop, plain, table, last, asked, owners, change):
    lines = plain.price(table, owner="maker", at="latest", **asked).prices
    truth = np.concatenate([true_equilibrium(shop, row, owners, change) for _, row in last.groupby("store")])
    assert_allclose(lines["new_price"], truth, rtol=0.04 if asked else 1e-7)


def test_savings_soften_a_merger_and_a_cost_is_passed_on(fit, plain, table):
    merger = fit.price(table, owner="maker", merge=["Acme", "Brio"])
    saving = plain.price(table, owner="maker", merge=["Acme", "Brio"], savings="5%")
    lines = merger.prices
    assert (lines["new_price_lower"] < lines["new_price"]).all() and (lines["week"] == "mean").all()
    assert ((lines["upward_pressure"] > 1e-9) == (lines["owner"] != "Cove")).all()
    assert (saving.prices["new_price"] < lines["new_price"]).all()
    assert total(merger, "cv")["change_lower"] > 0
    assert "For the merging owners" in render(merger) and "complements" not in said(merger)
    assert "complements" in said(plain.price(table, owner="maker", merge="Acme,Brio", category_elasticity=-6))

    pods = plain.price(table, owner="maker", cost_shock="pods:0.1%").prices.query("good == 'pods'")
    assert_allclose((pods["new_price"] - pods["price"]) / (pods["new_cost"] - pods["cost"]), pods["pass_through"], 1e-3)


def test_a_column_of_new_owners_is_a_merger_or_a_sale(plain, table):
    merger = plain.equilibrium(table, owner="maker", merge="Acme,Brio")
    same = plain.equilibrium(
        table.assign(after=table["maker"].replace("Brio", "ACME")), owner="maker", new_owner="after"
    )
    assert_allclose(same.prices["new_price"], merger.prices["new_price"], rtol=1e-7)

    sale = plain.equilibrium(table, owner="maker", new_owner={"blend": "Dune"})
    sold = sale.prices.query("owner == 'Acme'")
    assert (sold["new_price"] < sold["price"]).all() and (sold["upward_pressure"] < 0).all()
    assert_allclose(sale.changes.loc["new_owner"].loc["Dune"], sale.changes.loc["good"].loc["blend"])
    assert "after a sale of blend" in render(sale) and "New owner" in render(sale)


def test_a_good_that_is_sold_saves_nothing_in_the_merger(plain, table):
    lines = plain.equilibrium(table, owner="maker", merge="Acme,Brio", new_owner="beans:Cove", savings="5%").prices
    assert_allclose(lines["new_cost"] / lines["cost"], np.tile([1, 0.95, 0.95, 1], 10))


def test_a_blank_new_owner_or_another_letter_case_is_no_deal(plain, table):
    owner = dict(zip(GOODS, ("Acme", "acme", "Brio", "Cove"), strict=True))
    found = plain.equilibrium(table, owner=owner, new_owner=pd.Series({"decaf": np.nan, "pods": np.nan}))
    assert set(found.prices["owner"]) == set(MAKERS) and "Nothing changes" in headlines(found)["Prices"]


def test_a_new_tax_is_credited_with_no_vat_that_better_prices_would_move(plain, table):
    found = plain.best_prices(table, margin="60%", vat="20%", tax="pods:0.001%")
    assert abs(total(found, "tax")["change"]) > 10
    assert headlines(found)["Tax"].startswith("It raises 0.0")


def test_one_seller_and_rivals_each_have_a_function(plain, table, advice):
    owned = plain.read(table, cost="cost", owner="maker")
    assert_allclose(plain.best_prices(owned).prices["new_price"], advice.prices["new_price"])
    assert "pass_through" in plain.price(owned).prices
    with pytest.raises(nds.InputError, match="needs the `owner`"):
        plain.equilibrium(table, cost="cost")
    with pytest.raises(nds.InputError, match="is for `equilibrium`"):
        plain.best_prices(table, cost="cost", owner="maker")


def test_vat_in_the_shelf_price_is_no_profit(plain, table, advice):
    net = plain.best_prices(table.assign(cost=table["cost"] / 1.2), cost="cost", vat="20%")
    assert_allclose(net.prices["new_price"], advice.prices["new_price"], rtol=1e-5)
    assert_allclose(1.2 * net.prices["implied_cost"], advice.prices["implied_cost"])
    for measure in ("revenue", "profit"):
        assert_allclose(1.2 * total(net, measure)[:3], total(advice, measure)[:3], rtol=1e-5)
    assert_allclose(total(net, "tax")[:2], 0.2 * total(net, "revenue")[:2])
    for margin in ("30%", "margin"):
        lines = plain.best_prices(table.assign(margin=30), margin=margin, vat="20%").prices
        assert_allclose(lines["cost"], 0.7 * lines["price"] / 1.2)


def test_rates_of_vat_that_differ_weigh_the_goods_profits(plain, table):
    vat, rates = {"beans": "25%", "blend": "5%"}, np.tile([0.25, 0.05, 0, 0], 10)
    week = table[table["week"] == 40]
    rivals = plain.equilibrium(week, owner=dict.fromkeys(GOODS, "A"), vat=vat, at="latest").prices
    assert_allclose(rivals["new_price"], rivals["price"], rtol=1e-7)
    alone = plain.best_prices(week.assign(cost=rivals["implied_cost"].to_numpy()), cost="cost", vat=vat)
    assert_allclose(alone.prices["new_price"], week["price"], rtol=1e-4)
    earned = (week["price"].to_numpy() / (1 + rates) - rivals["implied_cost"]) * rivals["quantity"]
    assert total(alone, "profit")["before"] == pytest.approx(earned.sum())


def test_no_equilibrium_is_never_a_price(plain, table):
    found = plain.price(table, owner=dict.fromkeys(GOODS, "A"), tax="10%", bounds="20%", category_elasticity=-0.5)
    assert "No equilibrium was found in 10 of 10 markets" in said(found)
    assert found.prices["new_price"].isna().all() and found.changes.empty
    assert "No equilibrium" in headlines(found)["Prices"] and "Price list" in render(found)


def test_a_good_that_has_gone_is_no_part_of_a_merger(plain, table):
    gone = table[(table["coffee"] != "decaf") | (table["week"] < 3)]
    found = plain.price(gone, owner="maker", merge="Acme,Brio")
    assert "left out, in 10 units: decaf" in said(found)
    assert_allclose(found.prices["new_price"], found.prices["price"], rtol=1e-7)
    without = plain.price(table[table["coffee"] != "pods"], owner="maker", merge="Acme,Brio")
    assert set(without.prices["owner"]) == {"Acme", "Brio"}


def test_a_share_below_zero_earns_nothing(table):
    lines = table.assign(income=2e4, cpi=np.exp(0.1 * np.sin(table["week"])))
    fit = nds.fit("laaids", nds.read(lines, **COLUMNS, income="income", other_price="cpi"))
    costs = {**dict.fromkeys(GOODS, 0), "pods": 20}  # above the price at which its linear share reaches zero
    wider = dataclasses.replace(fit, price_range=fit.price_range * [[1], [2]])
    found = wider.price(lines, cost=costs, hold=GOODS[:3], bounds="none")
    assert "zero or less" in said(found)
    assert found.prices["new_quantity"].min() == 0


def test_the_margin_for_each_run_follows_its_elasticity():
    data = Chain(0.5, tastes=0.0, periods=60).draw(0).data
    fit = nds.fit("laaids", data, state="habit", stock="log_share", delta=0.6)
    asked = {"cost": {"good_0": 0.6}, "hold": "good_1,good_2", "bounds": "none", "at": "means"}
    for run in ("short", "long"):
        lines = fit.price(data, run=run, category_elasticity=-1, **asked).prices.query("good == 'good_0'")
        elasticity = getattr(fit.dynamics(data), f"{run}_run").iloc[0, 0]
        assert (1 - lines["implied_cost"] / lines["price"]).mean() == pytest.approx(-1 / elasticity, rel=0.05)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({}, "need `cost` or `margin`"),
        ({"cost": {"beans": 5}}, 'no cost for "blend" at store 1, week 40'),
        ({"cost": 20}, 'cost of "beans" at store 1, week 40 .* is 20, at or above every price seen'),
        ({"cost": "size"}, "at or above every price seen"),
        ({"margin": "size"}, "margin size is over 100% in"),
        ({"margin": {"pods": "130%"}}, '"pods" is 130%, which is over 100%'),
        ({"margin": 30}, "write it with %"),
        ({"cost": "cost", "margin": "30%"}, "either"),
        ({"cost": "bean:3,blend:3"}, 'Did you mean "beans"'),
        ({"cost": "size", "owner": "maker"}, "at or above every price seen"),
        ({"owner": "maker", "unit_tax": "pods:20", "bounds": "10%"}, 'cost of "pods".* net of tax'),
        ({"cost": "cots"}, 'Did you mean "cost"'),
        ({"owner": "maker", "merge": "Acme,Brioo"}, 'Unknown owner "Brioo". Did you mean "Brio"'),
        ({"owner": "maker", "merge": "Acme"}, "two owners or more"),
        ({"owner": {"beans": "A"}}, "no owner for blend, decaf, pods"),
        ({"owner": "display"}, "a good's display changes"),
        ({"cost": "cost", "merge": "A,B"}, "needs `owner`"),
        ({"cost": "cost", "cap": "-20%"}, "cannot all hold at store 1, week 40: `cap` is -20.0%"),
        ({"cost": "cost", "cap": "-5%", "keep_revenue": True, "category_elasticity": -0.2}, "cannot all hold"),
        ({"cost": "cost", "hold": GOODS}, "no price to set"),
        ({"cost": "cost", "bounds": "-3%"}, "`bounds` is -3%"),
        ({"cost": "cost", "bounds": "none", "category_elasticity": -0.5}, "Profit has no maximum"),
        ({"owner": "maker", "merge": "Acme,Brio,Cove", "category_elasticity": -1}, "Profit has no maximum"),
        ({"cost": "cost", "category_elasticity": 1.5}, "0 or less"),
        ({"owner": "maker", "merge": "Acme,Brio", "new_owner": dict.fromkeys(GOODS, "X")}, "no goods"),
        ({"cost": "cost", "vat": "-5%"}, "0 or more"),
        ({"cost": "cost", "new_owner": "maker"}, "needs `owner`"),
        ({"cost": "cost", "bound": "5%"}, 'Did you mean "bounds"'),
        ({"cost": "cost", "run": "long"}, "past prices"),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(plain, table, asked, message):
    with pytest.raises(nds.InputError, match=message):
        plain.price(table, **asked)


def test_a_promotion_below_cost_is_raised_as_far_as_it_may_be(plain, table):
    is_cut = (table["week"] == 40) & (table["store"] == 1) & (table["coffee"] == "beans")
    with pytest.warns(nds.DemandWarning, match="not covered by 1 new price, for beans"):
        found = plain.price(table.assign(price=table["price"].mask(is_cut, 0.8 * table["cost"])), cost="cost").prices
    assert found["new_price"].iloc[0] == pytest.approx(1.1 * found["price"].iloc[0])
    assert found["new_price"].notna().all()


def test_margins_in_percent_or_fractions_give_the_costs(fit, table):
    margins = 1 - table["cost"] / table["price"]
    for written in (margins, 100 * margins, margins.map("{:.10%}".format)):
        assert_allclose(fit.read(table.assign(margin=written), margin="margin").costs.ravel(), table["cost"])


def test_the_commands_forecast_and_price_a_plan(fit, table, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(machine, "configure", lambda flags: None)
    nds.save(dataclasses.replace(fit, caveats=("Training <b>did not</b> converge.",)), tmp_path / "fit.nds")
    table[table["week"] == 37].drop(columns="units").to_csv(tmp_path / "plan.csv", index=False)
    given = [f"--fit={tmp_path / 'fit.nds'}", f"--data={tmp_path / 'plan.csv'}", f"--out={tmp_path}"]

    main(["predict", *given, "--shock=pods:+5%"])
    lines = pd.read_csv(tmp_path / "predictions.csv")
    assert lines[["share", "quantity"]].isna().all(axis=None)
    assert (
        lines["predicted_quantity"]
        .between(lines["predicted_quantity_lower"], lines["predicted_quantity_upper"], "neither")
        .all()
    )
    assert ((lines["shocked_quantity"] < lines["predicted_quantity"]) == (lines["good"] == "pods")).all()

    main(["price", *given, "--cost=cost", "--bounds=5%"])
    prices = pd.read_csv(tmp_path / "prices.csv")
    assert_allclose(prices["quantity"], lines["predicted_quantity"])
    assert (prices["new_price"] / prices["price"]).max() == pytest.approx(1.05)
    assert pd.read_csv(tmp_path / "changes.csv").query("measure == 'cv'")["change_lower"].notna().all()
    page = (tmp_path / "prices.html").read_text(encoding="utf-8")
    assert page.count("<img") == 4 and "Training &lt;b&gt;did not" in page and "&lt;span" not in page
    assert capsys.readouterr().err.count("Warning: Training") == 2  # by both commands
