"""What a table becomes, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nds_jax.data.account import account
from nds_jax.data.read import read, read_like
from nds_jax.errors import InputError

LONG = {"good": "good", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
WIDE = {"prices": "p1,p2", "shares": "w1,w2", "expenditure": "y"}


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "store": [10, 10, 10, 2, 2, 2, 2, 2, 2],
            "week": [1, 1, 1, 3, 3, 3, 1, 1, 1],
            "good": ["b10", "b2", "a"] * 3,
            "price": [1.0, 2.0, 4.0, 2.0, 2.0, 1.0, 5.0, 1.0, 2.0],
            "units": [2.0, 2.0, 1.0, 5.0, 0.0, 10.0, 1.0, 3.0, 1.0],
            "deal": [1.0, 0, 0, 0, 1, 0, 0, 0, 1],
            "region": ["south"] * 3 + ["north"] * 6,
            "size": [7.0] * 3 + [3.0] * 6,
        }
    )


@pytest.fixture
def wide():
    return pd.DataFrame({"p1": [1.0, 2], "p2": [4.0, 5], "w1": [0.25, 0.5], "w2": [0.75, 0.5], "y": [8.0, 20]})


def test_long_table_becomes_sorted_budgets(long):
    before = long.copy()
    panel = read(long, **LONG, features="deal", covariates="region,size", weight="size", cluster="region", test_from=3)
    assert panel.goods == ("a", "b2", "b10")
    assert panel.units == ("2", "10")
    assert panel.keys.to_dict("list") == {"store": [2, 2, 10], "week": [1, 3, 1]}
    assert_array_equal(panel.prices, [[2, 1, 5], [1, 2, 2], [4, 2, 1]])
    assert_allclose(panel.shares, [[0.2, 0.3, 0.5], [0.5, 0, 0.5], [0.4, 0.4, 0.2]])
    assert_array_equal(panel.expenditure, [10, 20, 10])
    assert_array_equal(panel.features[:, :, 0], np.eye(3))
    assert panel.covariate_names == ("region=south", "size")
    assert_array_equal(panel.covariates, [[0, 3], [0, 3], [1, 7]])
    assert_array_equal(panel.weight, [3, 3, 7])
    assert_array_equal(panel.cluster, [0, 0, 1])
    assert_array_equal(panel.is_test, [False, True, False])
    pd.testing.assert_frame_equal(long, before)


def test_row_order_and_an_index_of_keys_change_nothing(long):
    clean = read(long, **LONG)
    other = read(long.sample(frac=1, random_state=0).set_index(["store", "week"]), **LONG)
    assert_array_equal(other.shares, clean.shares)
    assert other.keys.equals(clean.keys)


def test_categorical_covariate_becomes_dummies(long):
    panel = read(long.assign(size=pd.cut(long["size"], [0, 5, 10])), **LONG, covariates="size")
    assert panel.covariate_names == ("size=(5, 10]",)
    assert_array_equal(panel.covariates[:, 0], [0, 0, 1])


def test_goods_stored_as_floats_are_named_as_integers(long):
    assert read(long.assign(good=[3.0, 2.0, 1.0] * 3), **LONG).goods == ("1", "2", "3")


@pytest.mark.parametrize("change", ["missing", (np.nan, np.nan), (np.nan, 0), (0, 0)])
def test_absent_good_gets_no_price(long, change):
    if change == "missing":
        long = long.drop(0)
    else:
        long.loc[0, ["price", "units", "deal"]] = (*change, np.nan)
    panel = read(long, **LONG, features="deal")
    assert_array_equal(panel.prices[2], [4, 2, np.nan])
    assert_array_equal(panel.shares[2], [0.5, 0.5, 0])
    assert panel.features[2, 2, 0] == 0


def test_rows_without_a_choice_are_dropped_and_counted(long):
    long.loc[:2, "units"] = 0
    panel = read(long.drop([3, 4]), **LONG)
    assert panel.keys.to_dict("list") == {"store": [2], "week": [1]}
    assert panel.units == ("2",)
    assert "Dropped 1 row with no spending" in panel.notes[0]
    assert "Dropped 1 row with only one good available" in panel.notes[1]


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("price", 0, {}, r'price is 0 despite sales in 1 row \(first: line 5, store 2, week 3, "b10"\)'),
        ("price", -1, {}, "price is negative.*line 5.*`log_prices=True`"),
        ("price", np.nan, {}, "price is blank despite sales.*line 5"),
        ("units", np.inf, {}, "units is infinite.*line 5"),
        ("price", "yes", {}, 'price is not a number.*line 5.*"yes"'),
        ("price", "abc", {}, 'price is not a number.*line 5.*"abc"'),
        ("price", 500, {"log_prices": True}, "too large for a log.*line 5"),
        ("units", -1, {}, "units is negative.*line 5"),
        ("units", np.nan, {}, "units is blank beside a price.*line 5"),
        ("store", np.nan, {}, "store is blank.*line 5"),
        ("good", " ", {}, "good is blank.*line 5"),
        ("week", 1.5, {}, "week is not a whole number.*line 5"),
        ("week", 1, {}, "duplicate keys.*line 8.*repeats line 5"),
        ("deal", np.nan, {"features": "deal"}, "deal is blank.*line 5"),
        ("size", 4, {"covariates": "size"}, "size differs between goods.*`features`"),
        ("size", "3o", {"covariates": "size"}, "size is not a number.*line 5"),
        ("size", -1, {"weight": "size"}, "weight size is negative.*line 5"),
        ("region", np.nan, {"cluster": "region"}, "region is blank.*line 5.*cluster id"),
    ],
)
def test_bad_value_is_refused_with_its_line(long, tmp_path, column, value, options, message):
    long = long.astype(object)
    long.loc[3, column] = value
    long.to_csv(tmp_path / "sales.csv", index=False)
    with pytest.raises(InputError, match=f"^sales.csv: .*{message}"):
        read(tmp_path / "sales.csv", **LONG, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"price": "prise"}, 'Did you mean "price"'),
        ({"unit": None, "time": None}, "give `unit`, `time` or both"),
        ({"revenue": "deal"}, "exactly one of `quantity`, `revenue`"),
        ({"prices": "a,b"}, "different layouts"),
        ({"quantity": "price"}, "named twice"),
        ({"test_from": 1}, "no training rows: week runs from 1 to 3"),
        ({"test_from": 4}, "no test rows"),
        ({"test_from": 3, "time": None}, "needs `time`"),
        ({"decimal": ";"}, "Unknown `decimal`"),
    ],
)
def test_bad_option_is_refused(long, options, message):
    with pytest.raises(InputError, match=message):
        read(long, **LONG | options)


def test_wide_layouts_agree(wide):
    wide = wide.assign(q1=[2, 5], q2=[1.5, 2], r1=[2, 10], r2=[6, 10], l1=np.log(wide.p1), l2=np.log(wide.p2))
    for panel in (
        read(wide, **WIDE),
        read(wide.assign(w1=[25, 50], w2=[75, 50]), **WIDE),
        read(wide.assign(w1=["25%", "50 %"], w2=["75%", "50%"]), **WIDE),
        read(wide.assign(y=np.log(wide.y)), **WIDE | {"prices": "l1,l2"}, log_prices=True, log_expenditure=True),
        read(wide, prices=["p1", "p2"], quantities=["q1", "q2"]),
        read(wide, prices="p1, p2", revenues="r1, r2"),
    ):
        assert_allclose(panel.prices, [[1, 4], [2, 5]])
        assert_allclose(panel.shares, [[0.25, 0.75], [0.5, 0.5]])
        assert_allclose(panel.expenditure, [8, 20])
        assert panel.keys.to_dict("list") == {"row": [0, 1]}


def test_rounded_shares_are_kept_and_wrong_ones_refused(wide):
    panel = read(wide.assign(w1=[0.251, 0.5]), **WIDE)
    assert panel.shares[0, 0] == 0.251
    assert "in 1 row" in panel.notes[0]
    with pytest.raises(InputError, match=r"do not sum to 1.*position 1.*sum to 0\.9"):
        read(wide.assign(w1=[0.25, 0.4]), **WIDE)


def test_wide_features_and_instruments_follow_the_sorted_rows(wide):
    wide = wide.assign(t=[2, 1], deal_1=[1, 2], deal_2=[3, 4], a_ad=[5, 6], b_ad=[7, 8], cost=[0.5, 0.7])
    panel = read(wide, **WIDE, time="t", features="deal_1,deal_2,a_ad,b_ad", instruments="cost", log_prices=True)
    assert panel.feature_names == ("deal", "ad")
    assert_array_equal(panel.features[0], [[2, 6], [4, 8]])
    assert_array_equal(panel.instruments, [[0.7], [0.5]])


def test_long_instruments_are_by_good_only_where_they_vary(long):
    panel = read(long.assign(cost=np.arange(9.0)).drop(0), **LONG, instruments="cost,size", test_from=3)
    assert panel.instrument_names == ("cost[a]", "cost[b2]", "cost[b10]", "size")
    assert_array_equal(panel.instruments, [[8, 7, 6, 3], [5, 4, 3, 3], [2, 1, 6, 7]])  # 6 is the training mean
    hausman = read(long, **LONG, instruments="hausman")
    assert hausman.instruments.shape == (3, 0)
    assert hausman.layout.hausman
    assert not panel.layout.hausman


def test_new_table_is_read_in_the_fitted_order(long):
    options = {"covariates": "region", "weight": "size", "instruments": "deal", "test_from": 3}
    layout = read(long, **LONG, **options).layout
    new = long.iloc[:2]
    panel = read_like(new.drop(columns="size").rename(columns={"price": "tag"}), layout, price="tag", unweighted=True)
    assert panel.goods == ("a", "b2", "b10")
    assert_array_equal(panel.prices, [[np.nan, 2, 1]])
    assert_array_equal(panel.covariates, [[1]])
    assert_array_equal(panel.instruments, [[0.5, 0, 1]])
    assert not panel.is_test.any()
    with pytest.raises(InputError, match='Unknown good "b3"'):
        read_like(new.assign(good=["a", "b3"]), layout)
    with pytest.raises(InputError, match='Unknown level "west"'):
        read_like(new.assign(region="west"), layout)


def test_account_counts_what_was_read(long):
    later = long.iloc[:3].assign(week=2)
    assert account(read(pd.concat([long, later]).iloc[1:], **LONG, test_from=3)) == [
        "Read 4 rows from DataFrame, with 3 goods: a, b2, b10.",
        "Price ranges: a 1 to 4, b2 1 to 2, b10 1 to 5.",
        "2 units (store).",
        "3 periods (week 1 to 3).",
        "1 gap in time in 1 unit (first: after store 2, week 1).",
        "1 row with a zero share (b2).",
        "1 row with an absent good (b10).",
        "Held out 1 row, from week 3 on; 3 left for training.",
    ]


def test_orange_juice(outside_data):
    panel = read(outside_data / "oj_long.csv.gz", **LONG | {"good": "brand"})
    assert panel.prices.shape == (9649, 11)
    assert panel.shares[0, 0] * panel.expenditure[0] == pytest.approx(8256 * 0.06046875)
    assert "230 gaps in time in 77 units" in "".join(account(panel))


def test_analgesics_drop_the_empty_store_weeks(outside_data):
    options = LONG | {"quantity": None, "revenue": "revenue"}
    panel = read(outside_data / "analgesics_weeks_351_399.csv", **options)
    assert len(panel) == 12861 / 3 - 270
    assert "Dropped 270 rows with no spending" in panel.notes[0]


def test_blanciforti_keeps_its_rounded_shares(outside_data):
    prices, shares = ([f"{kind}Food{i}" for i in range(1, 5)] for kind in "pw")
    panel = read(outside_data / "blanciforti86.csv", prices=prices, shares=shares, expenditure="xFood", time="year")
    assert_array_equal(panel.period, np.arange(1947, 1979))
    assert_array_equal(panel.shares[0], [0.298, 0.172, 0.134, 0.397])


def test_stata_food_survey(outside_data):
    panel = read(outside_data / "food.dta", prices="p1,p2,p3,p4", shares="w1,w2,w3,w4", expenditure="expfd")
    assert len(panel) == 4048
    assert (panel.shares == 0).any(axis=1).sum() == 79
