"""Till lines, products, non-buyers, choices and bad rows, against the same data made ready beforehand."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.designs import real
from nds_jax import DemandWarning, InputError, read
from nds_jax.data.account import account
from nds_jax.data.read import read_like
from nds_jax.data.splits import validation_rows

KEYS = {"good": "item", "unit": "store", "time": "week"}
PRICED = KEYS | {"price": "price", "quantity": "units"}
TAKINGS = KEYS | {"quantity": "units", "revenue": "sales"}


def same(one, other):
    assert (one.goods, one.units) == (other.goods, other.units)
    for part in ("prices", "shares", "expenditure", "features", "covariates", "instruments", "period", "is_test"):
        assert_allclose(*(np.asarray(getattr(each, part), float) for each in (one, other)), rtol=1e-12, err_msg=part)


def noted(panel, words):
    assert words in "\n".join(panel.notes)


def again(table, panel):
    return read_like(table, panel.layout)


def till(seed=0, size=400):
    rng = np.random.default_rng(seed)
    lines = pd.DataFrame(
        {
            "store": rng.integers(3, size=size),
            "when": pd.Timestamp("2020-12-14") + pd.to_timedelta(rng.integers(35 * 86400, size=size), "s"),
            "item": rng.choice(["beef", "fish", "pork"], size),
            "price": rng.uniform(1, 3, size).round(2),
            "units": rng.choice([1, 2, 3, 4], size),
        }
    )
    lines = pd.concat([lines, lines.query("units == 4").assign(units=-1)], ignore_index=True)
    week = lines["when"].dt.to_period("W").dt.start_time
    return lines.assign(week=week, sales=lines["price"] * lines["units"], size=lines["store"] * 2.5)


def added(lines, time="week"):
    sums = lines.groupby(["store", "size", time, "item"], as_index=False)[["units", "sales"]].sum()
    return sums.assign(price=sums["sales"] / sums["units"])


@pytest.mark.parametrize("columns", [PRICED, TAKINGS, KEYS | {"price": "price", "revenue": "sales"}])
@pytest.mark.parametrize("seed", range(3))
def test_till_lines_give_the_panel_of_their_sums(columns, seed):
    lines, more = till(seed), {"covariates": "size", "test_from": "2021-01-11"}
    found = read(
        lines.sample(frac=1, random_state=seed), **columns | {"time": "when"}, repeats="sum", period="week", **more
    )
    same(found, read(added(lines), **PRICED, **more))
    noted(found, "Netted returns")
    assert_array_equal(again(lines, found).prices, read(lines, **columns, repeats="sum").prices)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S+09:00", "%d/%m/%Y %I:%M %p", None])
@pytest.mark.parametrize(("period", "code"), [("month", "M"), ("quarter", "Q"), ("day", "D")])
def test_timestamps_are_gathered_by_their_local_day(spelling, period, code):
    lines = till()
    lines["span"] = lines["when"].dt.to_period(code)
    when = lines["when"].dt.strftime(spelling) if spelling else lines["when"].dt.tz_localize("Asia/Tokyo")
    options = {"repeats": "sum", "period": period, "unbought": "absent", "bad_rows": "keep"}
    found = read(lines.assign(when=when), **TAKINGS | {"time": "when"}, **options)
    same(found, read(added(lines, "span"), **PRICED | {"time": "span"}, unbought="absent"))


def test_wide_lines_add_up_too_and_prices_are_unit_values():
    lines = till()
    wide = lines.assign(line=lines.index).pivot(
        index=["line", "store", "week"], columns="item", values=["units", "sales"]
    )
    wide.columns = [f"q_{good}" if part == "units" else good for part, good in wide.columns]
    columns = {"quantities": "q_beef,q_fish,q_pork", "revenues": "beef,fish,pork", "unit": "store", "time": "week"}
    same(read(wide.reset_index(), **columns, repeats="sum"), read(added(lines), **PRICED))
    with pytest.raises(InputError, match='`quantities="q_beef,q_fish,q_pork"`'):
        read(wide.reset_index(), **columns | {"quantities": "q_fish,q_beef,q_pork"}, repeats="sum")


def test_a_feature_is_the_mean_over_the_units_sold():
    lines = pd.DataFrame(
        {"store": 1, "week": 1, "item": list("aab"), "price": 1, "units": [3, 1, 1], "deal": [1, 0, 0]}
    )
    assert read(lines, **PRICED, repeats="sum", features="deal").features.ravel().tolist() == [0.75, 0]


def test_returns_larger_than_sales_are_counted_as_no_sale():
    lines = pd.DataFrame({"store": 1, "week": 1, "item": list("aabcc"), "price": [2, 2, 3, 0.1, 0.1]})
    lines["units"] = [1, -3, 1, 3, -3]
    found = read(lines, **PRICED, repeats="sum")
    assert (found.shares.tolist(), found.prices.tolist()) == ([[0, 1, 0]], [[2, 3, 0.1]])
    noted(found, "returns were larger than sales in 1 case (first: position 0")


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"year": [2020, 2021], "month": [12, 1]}, ["2020-12", "2021-01"]),
        ({"Monat": ["Dec", "January"], "j": [2020, 2021]}, ["2020-12", "2021-01"]),
        ({"yr": [2020, 2021], "qtr": [4, 1]}, ["2020Q4", "2021Q1"]),
        ({"year": [2020, 2021], "week": [53, 1]}, ["2020-W53", "2021-W01"]),
        ({"day": [31, 1], "month": [12, 1], "year": [2020, 2021]}, ["2020-12-31", "2021-01-01"]),
    ],
)
def test_keys_of_several_columns(columns, expected, tmp_path):
    table = pd.DataFrame(columns).merge(pd.DataFrame({"town": [1, 11], "home": [11, 1]}), "cross")
    table.assign(p1=1, p2=2, w1=3, w2=4).to_csv(tmp_path / "a.csv", index=False)
    found = read(tmp_path / "a.csv", prices="p1,p2", revenues="w1,w2", unit="town,home", time=list(columns))
    assert found.keys.iloc[:2, 1].tolist() == expected
    assert found.units == ("1 / 11", "11 / 1")
    assert np.diff(found.period)[0] == (7 if "week" in columns else 1)


def test_a_key_whose_own_name_has_a_comma_stays_one_column():
    table = added(till()).rename(columns={"store": "store, id"})
    assert read(table, **PRICED | {"unit": "store, id"}).units == ("0", "1", "2")


def shelf():
    """Prices never change but for a 10% rise of all tea in week 3, while buyers move from plain tea to fine."""
    rows = [
        (week, item, product, price * (1.1 if (week, item) == (3, "tea") else 1), units)
        for week in (1, 2, 3, 4)
        for item, product, price, units in [
            ("tea", "plain", 1, 10 - 2 * week),
            ("tea", "fine", 5, week),
            ("cola", "plain", 2, 3),
        ]
    ]
    return pd.DataFrame(rows, columns=["week", "item", "product", "price", "units"]).assign(store=1)


def test_a_shift_in_the_mix_of_products_is_no_change_in_price():
    table = shelf().drop(index=10)  # fine tea leaves the shelf too
    found = read(table, **PRICED, product="product", test_from=3)
    assert_allclose(found.prices, np.array([[2, 89 / 29]] * 4) * [[1, 1], [1, 1], [1, 1.1], [1, 1]])
    assert_allclose(found.expenditure, (table["price"] * table["units"]).groupby(table["week"]).sum())
    assert_allclose(again(table.query("week > 2"), found).prices, found.prices[2:])


def test_held_out_sales_give_no_weight_and_a_new_product_is_counted():
    table = shelf()
    later = table.assign(units=table["units"] * np.where(table["week"] > 2, table["price"], 1))
    later.loc[11, ["product", "price"]] = "new", 9
    found = read(later, **PRICED, product="product", test_from=3)
    assert_allclose(found.prices, read(table, **PRICED, product="product", test_from=3).prices)
    noted(found, "base price in 1 case")


def homes():
    return pd.DataFrame(
        {
            "home": [1, 2, 3, 4, 1, 2, 3, 4],
            "town": list("aaab") * 2,
            "week": [1] * 4 + [2] * 4,
            "p_tea": [1, 4, None, None, None, 9, 9, 5],
            "p_milk": 1.0,
            "p_cola": 1.0,
            "tea": [1, 1, 0, 0, None, 1, 1, 1],
            "milk": 1.0,
            "cola": 1.0,
        }
    )


HOMES = {"prices": "p_tea,p_milk,p_cola", "revenues": "tea,milk,cola", "unit": "home", "time": "week"}


def test_non_buyers_get_the_price_of_their_own_market_and_period():
    found = read(homes(), **HOMES, unbought="zero", market="town")
    assert_allclose(found.prices[:, 0], [1, 9, 4, 9, 2, 9, np.nan, 5])
    noted(found, "not bought in 2 cases (tea 2)")
    noted(found, "absent in 1 case (tea 1), since no other row has its price in the same town and week")
    common = read(homes(), **HOMES, unbought="zero", market="town", market_prices=True)
    assert_allclose(common.prices[:, 0], [2, 9, 2, 9, 2, 9, np.nan, 5])


def test_buyers_own_prices_in_a_panel_get_a_warning():
    table = homes().eval("kg_tea = tea / p_tea").assign(kg_milk=1.0)
    with pytest.warns(DemandWarning, match="quality.*market_prices"):
        read(table, quantities="kg_tea,kg_milk", revenues="tea,milk", unit="home", time="week", unbought="zero")


@pytest.mark.parametrize("held_out", [{"test_share": 0.5}, {"test_last": 1}, {"test_share": 0.4, "time": None}])
@pytest.mark.parametrize("seed", range(3))
def test_no_training_price_or_feature_comes_from_a_held_out_row(held_out, seed):
    table = added(till(seed, 40)).assign(deal=lambda each: each["price"] % 1, town=1)
    if "time" in held_out:
        table["store"] = table.groupby(["store", "week"]).ngroup()
    options = PRICED | held_out | {"unbought": "zero", "market": "town", "market_prices": True, "features": "deal"}
    found = read(table, **options)
    keys = table[list(found.keys)].astype(str).agg(" ".join, axis=1)
    is_test = keys.isin(found.keys[found.is_test].astype(str).agg(" ".join, axis=1))
    assert 0 < is_test.mean() < 1
    moved = table.assign(price=table["price"] * (1 + is_test), deal=table["deal"] + is_test)
    same(read(moved, **options).train, found.train)


def test_a_good_marked_as_out_of_stock_stays_absent():
    table = added(till()).assign(stock=7)
    table.loc[1, ["units", "stock"]] = 0
    for column in ("stock", "units"):
        found = read(table, **PRICED, available=column, unbought="zero")
        assert np.flatnonzero(~found.available).tolist() == [1]
    with pytest.raises(InputError, match="not on sale despite sales"):
        read(table.assign(units=1), **PRICED, available="stock")


def picks():
    rng = np.random.default_rng(0)
    prices = pd.DataFrame(rng.uniform(1, 2, (40, 3)), columns=["price.acme", "price.best", "price.very best"])
    return prices.assign(
        home=np.arange(40) // 10, visit=np.arange(40) % 10, pick=rng.choice(["acme", "best", "very best"], 40)
    )


PICKS = {"prices": "price.acme,price.best,price.very best", "unit": "home", "time": "visit", "test_last": 2}


def test_a_single_purchase_has_the_same_budget_in_every_layout():
    table = picks()
    found = read(table, **PICKS, choice="pick")
    assert [found.goods[at] for at in found.shares.argmax(axis=1)] == table["pick"].tolist()
    assert_allclose(found.expenditure, np.sum(found.prices * found.shares, axis=1)[~found.is_test].mean())
    assert found.is_test.tolist() == (table["visit"] >= 8).tolist()
    assert_array_equal(again(table.tail(3), found).expenditure, found.expenditure[-3:])

    wide = table.join(pd.get_dummies(table["pick"]) * 1).assign(paid=np.sum(found.prices * found.shares, axis=1))
    same(read(wide, **PICKS, quantities="acme,best,very best"), found)
    same(read(wide, **PICKS, shares="acme,best,very best", expenditure="paid"), found)
    long = table.melt(["home", "visit", "pick"], var_name="brand", value_name="price")
    long["brand"] = long["brand"].str.removeprefix("price.")
    long["chosen"] = long["brand"] == long["pick"]
    same(read(long, **PICKS | {"prices": None}, good="brand", price="price", choice="chosen"), found)
    same(read(long, **PICKS | {"prices": None}, good="brand", price="price", choice="pick"), found)
    with pytest.raises(InputError, match="neither 0 nor 1"):
        read(
            long.assign(chosen=2 - long["chosen"]),
            **PICKS | {"prices": None},
            good="brand",
            price="price",
            choice="chosen",
        )

    bought = long[long["chosen"]]
    alone = read(bought, good="brand", price="price", choice="chosen", unit="home", time="visit", unbought="zero")
    assert_allclose(alone.prices[:10], alone.prices[10:20])  # so no price shows what was chosen


def test_a_budget_that_is_all_spent_on_the_cheapest_good_is_kept():
    rng = np.random.default_rng(0)
    prices, money = rng.uniform(1, 2, (200, 2)), rng.uniform(50, 100, 200)
    quantities = (prices == prices.min(axis=1, keepdims=True)) * money[:, None] / prices
    table = pd.DataFrame(np.hstack([prices, quantities]), columns=["p1", "p2", "q1", "q2"])
    assert_allclose(read(table, prices="p1,p2", quantities="q1,q2").expenditure, money)
    assert np.ptp(read(table.assign(q1=3 * table["q1"]), prices="p1,p2", quantities="q1,q2").expenditure) == 0


def test_an_income_beside_a_single_purchase_is_kept():
    table = picks().assign(income=np.linspace(10, 90, 40))
    table = table.join(pd.get_dummies(table["pick"]) * 1)
    assert_allclose(
        read(table, **PICKS, shares="acme,best,very best", expenditure="income").expenditure, table["income"]
    )


@pytest.mark.parametrize(
    ("columns", "values"),
    [
        ("p1,p11", [11, 1]),
        ("pacme,pbest", ["BEST", "acme"]),
        ("acme_p,best_p", ["best", "acme"]),
        ("a,b", ["b", "a"]),
        ("PriceCoke,PriceDietCoke", ["Diet Coke", "Coke"]),
        ("coke_price,coke_zero_price", ["coke zero", "coke"]),
    ],
)
def test_a_choice_names_its_column_whole_or_in_part(columns, values):
    table = pd.DataFrame(1.0, range(2), columns.split(",")).assign(pick=values)
    assert read(table, prices=columns, choice="pick").shares.tolist() == [[0, 1], [1, 0]]


def test_one_good_stands_against_the_rest_of_the_budget():
    table = pd.DataFrame({"year": [1, 2], "cents": [200, 400], "packs": [5, 0], "pay": [100, 50], "cpi": [1, 1.1]})
    options = {"time": "year", "income": "pay", "other_price": "cpi", "price": "cents", "quantity": "packs"}
    with pytest.raises(InputError, match=r"nothing of pay.*price_scale=0\.01"):
        read(table, **options)
    found = read(table, **options, price_scale=0.01)
    assert found.goods == ("packs", "all else")
    assert_allclose(np.hstack([found.prices, found.shares]), [[2, 1, 0.1, 0.9], [4, 1.1, 0, 1]])
    same(again(table, found), found)
    long = read(table.assign(item="packs"), **options, good="item", price_scale=0.01)
    same(long, found)
    same(again(table.assign(item="packs"), long), found)


def test_a_share_of_units_or_rows_is_held_out_whatever_their_order():
    table = added(till()).assign(home=lambda each: each.groupby(["store", "week"]).ngroup())
    options = PRICED | {"unit": "home", "time": None, "test_share": 0.2}
    assert read(table, **options).is_test.sum() == 3
    assert_array_equal(read(table[::-1], **options).is_test, read(table, **options).is_test)
    assert read(table, **PRICED, test_share="20%").is_test.tolist() == [False, False, False, False, True] * 3


def test_bad_rows_are_counted_by_cause_and_take_their_budget_with_them(tmp_path):
    table = added(till()).astype({"price": object})
    table.loc[0, "price"], table.loc[4, "price"], table.loc[7, "size"] = "soon", -1, None
    text = table.to_csv(index=False).splitlines()
    text[10] += ",extra"
    (tmp_path / "a.csv").write_text("\n".join(text))
    with pytest.raises(InputError, match='bad_rows="drop"'):
        read(tmp_path / "a.csv", **PRICED, covariates="size")
    found = read(tmp_path / "a.csv", **PRICED, covariates="size", bad_rows="drop")
    same(found, read(table[12:], **PRICED, covariates="size"))
    assert found.dropped["line"].tolist() == list(range(2, 14))
    assert found.dropped.loc[0, ["cause", "price"]].tolist() == ["price is not a number", "soon"]
    assert found.dropped["cause"].value_counts().tolist() == [8, 1, 1, 1, 1]
    noted(found, "Left out 1 line: size is blank (first: line 9")


def test_a_bad_row_takes_the_rest_of_its_day_whatever_the_hour():
    table = added(till())
    table["week"] += pd.to_timedelta(table.index % 3, "h")
    table.loc[0, "price"] = -1
    assert read(table, **PRICED, bad_rows="drop").dropped["position"].tolist() == [0, 1, 2]


def test_a_bad_till_line_goes_alone():
    lines = till()
    lines.loc[0, "sales"] = np.nan
    same(read(lines, **TAKINGS, repeats="sum", bad_rows="drop"), read(lines[1:], **TAKINGS, repeats="sum"))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (till(), PRICED, 'repeats="sum"'),
        (added(till()).assign(units=-1), PRICED, 'repeats="sum"'),
        (till().assign(sales=1), TAKINGS | {"repeats": "sum"}, "opposite signs"),
        (till(), PRICED | {"repeats": "add"}, "Choose from: refuse, sum"),
        (till(), PRICED | {"bad_rows": "drop"}, "over half"),
        (shelf(), PRICED | {"period": "week"}, "gathers dates"),
        (shelf(), PRICED | {"unit": None, "time": "store,week", "product": "product"}, "their names must say which"),
        (homes(), HOMES | {"time": None, "unbought": "zero"}, "Give `market`"),
        (
            pd.DataFrame({"danone": 1, "b": 1, "c": ["b", "none"]}),
            {"prices": "danone,b", "choice": "c"},
            "names no good",
        ),
        (homes(), HOMES | {"available": "milk,milk,milk"}, "marked as on sale but has no price"),
        (homes(), HOMES | {"region": "town"}, "wider place than `market`"),
        (homes(), HOMES | {"test_share": 20}, "between 0 and 1"),
        (homes(), HOMES | {"test_last": 2}, "no training rows"),
        (homes(), HOMES | {"test_last": 1, "test_from": 2}, "either"),
        (homes(), HOMES | {"other_price": "town"}, "needs `income`"),
        (picks().replace({"acme": "acne"}), PICKS | {"choice": "pick"}, 'names no good.*"acne".*price.acme'),
        (added(till()).drop_duplicates(["store", "week"]), PRICED, 'unbought="zero"'),
    ],
)
def test_a_refusal_names_its_cause_and_what_settles_it(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


def test_ids_that_differ_only_in_case_get_a_notice():
    table = added(till()).replace({"store": {0: "north", 1: "North", 2: "south"}})
    with warnings.catch_warnings(action="error"):
        found = read(table, **PRICED)
    assert len(found.units) == 3
    noted(found, 'nearly alike, such as "North" and "north"')


def test_the_account_gives_each_goods_price_range():
    assert "Price ranges: tea 1 to 9, milk 1 to 1, cola 1 to 1." in account(read(homes(), **HOMES))


def test_settings_are_chosen_on_each_units_last_rows_where_few_units_last_long():
    table = picks()
    long_lived = table.sample(60, replace=True, random_state=0).assign(home=99, visit=range(60))
    table = pd.concat([*(table.assign(home=table["home"] + 4 * at) for at in range(3)), long_lived])
    data = read(table, **PICKS | {"test_last": None}, choice="pick")
    assert np.bincount(data.unit, validation_rows(data)[0]).tolist() == [2] * 12 + [12]


def test_public_records_are_read_as_they_come(outside_data):
    lines = pd.read_csv(outside_data / "receipts.csv.gz")
    options = {"good": "product_category", "product": "product_id", "quantity": "quantity", "revenue": "sales_value"}
    options |= {"unit": "household_id", "time": "transaction_timestamp", "period": "week", "repeats": "sum"}
    receipts = read(outside_data / "receipts.csv.gz", **options, unbought="zero", market_prices=True)
    assert receipts.dropped["transaction_timestamp"].str.startswith(("2017-01-01", "2018-01-01")).all()  # part weeks
    lines = lines.drop(receipts.dropped["line"] - 2)
    assert_allclose(receipts.expenditure @ receipts.shares, lines.groupby("product_category")["sales_value"].sum())
    assert receipts.available.mean() > 0.99

    crackers = real.crackers(outside_data)
    assert (len(crackers), len(crackers.dropped), crackers.is_test.sum()) == (3289, 3, 136 * 5)
    assert np.ptp(crackers.expenditure) == 0
    assert_allclose(real.cigarettes(outside_data).shares[0, 0], 0.286 * 93.9 / 1558.305)


def test_an_income_needs_no_other_price():
    table = pd.DataFrame({"p": [2.0, 3.0, 4.0], "spent": [10.0, 0.0, 20.0], "pay": 100.0})
    data = read(table, price="p", revenue="spent", income="pay")
    assert data.goods == ("spent", "all else") and (data.prices[:, 1] == 1).all()
    assert data.shares[:, 0].tolist() == pytest.approx([0.1, 0, 0.2]) and "same in all rows" in " ".join(data.notes)
