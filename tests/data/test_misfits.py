"""Totals, wild prices and partial periods are left out and counted; what only the owner knows is asked for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nds_jax import InputError, read
from nds_jax.data.account import account
from nds_jax.data.read import read_like

LONG = {"good": "item", "price": "price", "quantity": "units", "unit": "store", "time": "week"}


def sales(seed=0, weeks=range(1, 13)):
    keys = pd.MultiIndex.from_product([["007", "012", "S3"], weeks, ["cola", "milk", "tea"]])
    table, rng = keys.to_frame(index=False, name=["store", "week", "item"]), np.random.default_rng(seed)
    return table.assign(price=rng.uniform(1, 2, len(table)).round(2), units=rng.integers(40, 90, len(table)))


def same(found, expected):
    assert (found.goods, found.units) == (expected.goods, expected.units)
    assert_allclose(np.hstack([found.prices, found.shares]), np.hstack([expected.prices, expected.shares]))


@pytest.mark.parametrize("label", ["Total", "Σύνολο", "999"])
@pytest.mark.parametrize("keys", [["item"], ["store"], ["week"], ["item", "store"], ["item", "store", "week"]])
def test_a_total_is_known_by_its_sums(keys, label):
    table = sales()
    sums = table.assign(**dict.fromkeys(keys, label)).groupby(["store", "week", "item"], as_index=False)["units"].sum()
    found = read(pd.concat([table, sums]).sample(frac=1, random_state=0), **LONG)
    same(found, read(table, **LONG))
    assert len(found.dropped) == len(sums)
    assert "total of other lines" in found.notes[0]


def test_a_spreadsheets_subtotals_and_grand_total_are_left_out():
    table = sales()
    sums = table.groupby("store", as_index=False)["units"].sum()
    sums["store"] += " Total"
    whole = pd.DataFrame({"store": ["Grand Total"], "units": table["units"].sum()})
    same(read(pd.concat([table, sums, whole]), **LONG), read(table, **LONG))


def test_totals_that_are_rounded_incomplete_or_side_by_side():
    table = sales().eval("units = units / 17")
    goods = table.groupby(["store", "week"], as_index=False)["units"].sum().assign(item="Total", price=1.5)
    stores = table.groupby(["week", "item"], as_index=False)["units"].sum().assign(store="All", price=1.5)
    whole = pd.DataFrame({"store": ["Grand Total"], "units": table["units"].sum()})
    goods.loc[3, "units"] += 5
    for totals in ([goods[1:]], [goods, stores], [goods, whole]):
        same(read(pd.concat([table, *totals]).round({"units": 1}), **LONG), read(table.round({"units": 1}), **LONG))


def test_a_wide_tables_total_is_left_out_with_or_without_a_key():
    wide = sales().pivot(index=["store", "week"], columns="item").reset_index(drop=True)
    wide.columns = [f"{part}_{good}" for part, good in wide.columns]
    columns = {"prices": list(wide)[:3], "quantities": list(wide)[3:]}
    table = pd.concat([wide, wide.sum().to_frame("All").T]).rename_axis("home")
    for key in ("home", None):
        assert len(read(table, **columns, unit=key)) == len(wide)
    assert len(read(pd.concat([table, wide.mean().to_frame().T]), **columns)) == len(wide)
    with pytest.raises(InputError, match="Remove it if it is a total"):
        read(table[2:], **columns)


def test_what_only_looks_like_a_total_stays():
    assert "Total" in read(sales().replace("tea", "Total"), **LONG).goods
    table = sales()
    halves = table.assign(units=table["item"].map({"cola": 2, "milk": 1, "tea": 1}) * table["week"])
    assert len(read(halves, **LONG).goods) == 3
    assert all(read(sales(seed, range(2)).eval("units = units % 3 + 1"), **LONG).dropped is None for seed in range(40))


@pytest.mark.parametrize("price", [999, 0.01])
def test_a_wild_price_takes_its_budget_out_unless_it_is_planned_or_kept(price):
    table = sales()
    table.loc[4, "price"] = price
    found = read(table, **LONG)
    same(found, read(table.drop([3, 4, 5]), **LONG))
    assert found.dropped["position"].tolist() == [3, 4, 5]
    for kept in (read(table, **LONG, bad_rows="keep"), read_like(table.drop(columns="units"), found.layout)):
        assert price in kept.prices


def test_many_wild_prices_are_refused():
    table = sales().eval("price = price * (1 + 9999 * (store == 'S3'))")
    with pytest.raises(InputError, match=r'priced in two units.*bad_rows="drop".*bad_rows="keep"'):
        read(table, **LONG)


@pytest.mark.parametrize(
    ("days", "period", "whole"),
    [
        (pd.date_range("2024-01-03", "2024-02-06"), "week", 4),
        (pd.bdate_range("2024-01-01", "2024-02-02"), "week", 5),
        (pd.date_range("2024-01-01", "2024-07-08", freq="7D"), "month", 6),
        (pd.bdate_range("2023-01-01", "2023-12-31"), "quarter", 4),
        (pd.date_range("2023-01-02", "2023-12-30"), "month", 12),
        (pd.date_range("2023-02-01", periods=14, freq="MS"), "quarter", 4),
    ],
)
def test_a_period_that_the_table_covers_in_part_is_left_out(days, period, whole):
    assert len(np.unique(read(sales(weeks=days), **LONG, period=period, repeats="sum").period)) == whole


def test_a_shop_that_opens_midweek_and_a_wild_day_lose_their_weeks():
    table = sales(weeks=pd.date_range("2024-01-01", periods=56)).query("store != 'S3' or week >= '2024-01-13'")
    table.loc[30, "price"] = 30
    found = read(table, **LONG, period="week", repeats="sum")
    assert np.bincount(found.unit).tolist() == [7, 8, 6]


def test_stores_whose_weeks_end_on_different_days_share_periods():
    table = sales(weeks=pd.date_range("2024-01-06", periods=12, freq="7D"))
    moved = table.assign(week=table["week"] + pd.to_timedelta(2 * (table["store"] == "S3"), "D"))
    found = read(moved, **LONG)
    assert_array_equal(found.period, read(table, **LONG).period)
    assert "No gaps in time." in account(found)
    assert_array_equal(read_like(moved.query("store == 'S3'"), found.layout).period, found.period[-12:])


def test_gaps_and_zeros_are_refused_until_they_are_explained():
    table = sales(weeks=range(40))
    is_out = (np.random.default_rng(0).random(len(table)) < 0.2) & (table["item"] == "tea")
    gaps, zeros = table[~is_out], table.assign(units=table["units"] * ~is_out)
    with pytest.raises(InputError, match=r'no price for tea.*first: store 007.*unbought="zero".*unbought="absent"'):
        read(gaps, **LONG)
    for options in ({}, {"unbought": "absent"}):
        with pytest.raises(InputError, match=r'tea are zero.*first: store 007.*available="units".*unbought="zero"'):
            read(zeros, **LONG, **options)
    same(read(zeros, **LONG, available="units"), read(gaps, **LONG, unbought="absent"))
    assert read(zeros, **LONG, unbought="zero").available.all()


def test_products_that_nothing_links_are_refused():
    table = sales().assign(code=lambda each: each["item"].where(each["week"] <= 6, each["item"] + " new"))
    with pytest.raises(InputError, match=r'no product links two parts of the sales of "cola".*week 1.*week 7'):
        read(table, **LONG, product="code")
    overlap = table.query("week == 6").assign(code=lambda each: each["code"] + " new")
    assert len(read(pd.concat([table, overlap]), **LONG, product="code")) == 36


def test_two_spellings_of_a_name_are_one_unless_they_occur_together():
    table = sales().replace("tea", "Kellogg's")
    retyped = table.query("week > 8").replace({"007": "7", "Kellogg's": "Kellogg’s"})
    clean = read(table, **LONG)
    same(read(pd.concat([table.query("week <= 8"), retyped]), **LONG), clean)
    later = read_like(retyped, clean.layout)
    assert (later.goods, later.units) == (clean.goods, clean.units)
    both = read(table.replace("012", "7"), **LONG)
    assert both.units == ("007", "7", "S3")
    assert "kept apart" in both.notes[0]


def test_na_is_a_blank_key_unless_it_is_a_code_among_codes():
    with pytest.raises(InputError, match=r'store is blank.*"NA"'):
        read(sales().replace("012", "NA"), **LONG)
    assert read(sales().replace({"007": "ZA", "012": "NA", "S3": "BW"}), **LONG).units == ("BW", "NA", "ZA")


def test_numbered_choices_are_the_columns_in_order():
    table = pd.DataFrame({"p_x": 1.0, "p_a": 2.0, "pick": [2, 1, 0]})
    found = read(table, prices="p_x,p_a", choice="pick", no_purchase=0)
    assert (found.goods, found.shares.argmax(axis=1).tolist()) == (("x", "a", "0"), [1, 0, 2])
    assert "for the columns in order" in found.notes[0]
    assert_array_equal(read_like(table[1:], found.layout).shares, found.shares[1:])
