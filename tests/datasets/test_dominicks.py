import gzip
import zipfile

import pandas as pd
import pytest

from experiments.benchmark.made_up import made_up_movement, made_up_products
from nds_jax.datasets.dominicks import PRICE_INDICES, build_panel
from nds_jax.errors import InputError

PRODUCTS = """UPC,DESCRIP,SIZE
1,ACME ASPIRIN,100 CT
2,ACME COATED ASPIRIN,50 CT
3,ACME NON-ASPIRIN,2/50 C
4,ACME IBUPROFEN,20+5 C
5,ACME SLEEP AID,16 CT
6,ACME IBUPROFEN,4 OZ
7,ACME NEW ASPIRIN,100 CT
"""
HEADER = "STORE,UPC,WEEK,MOVE,QTY,PRICE,OK\n"
# Aspirin in week 1: $6 spent at $2 for 100 tablets, and $4 at $4 for 100.
WEEK_1 = "1,1,1,3,1,2,1\n1,2,1,2,1,2,1\n"


@pytest.fixture
def build(tmp_path):
    def run(rows, *, header=HEADER, products=PRODUCTS, **options):
        (tmp_path / "wana.csv").write_text(header + rows)
        (tmp_path / "upcana.csv").write_text(products)
        return build_panel(tmp_path / "wana.csv", tmp_path / "upcana.csv", **options)

    return run


def test_prices_are_for_100_tablets_and_a_bundle_price_covers_the_bundle(build):
    table = build(WEEK_1 + "1,3,1,6,3,10,1\n1,4,1,1,1,3,1\n").table
    assert list(table.columns) == ["store", "week", "good", "price", "revenue"]
    assert list(table["good"]) == ["aspirin", "acetaminophen", "ibuprofen"]
    assert list(table["price"]) == pytest.approx([2.8, 10 / 3, 12])
    assert list(table["revenue"]) == pytest.approx([10, 20, 3])


def test_a_good_without_sales_has_a_row_only_if_it_has_a_shelf_price(build):
    table = build(WEEK_1 + "1,1,2,0,1,0,1\n1,1,3,0,1,2,1\n1,2,3,0,1,3,1\n").table
    assert table[["week", "price", "revenue"]].to_numpy().tolist() == [[1, 2.8, 10], [3, 4, 0]]


def test_each_row_is_counted_once(build):
    built = build(
        WEEK_1
        + "1,5,2,1,1,7,0\n1,1,2,,,,0\n1,99,1,1,1,5,1\n1,5,1,1,1,3,1\n1,6,1,2,1,4,1\n1,3,1,2,1,0,1\n1,4,1,0,1,0,1\n"
    )
    assert list(built.dropped.itertuples(index=False, name=None)) == [
        ("marked suspect (OK = 0)", 2, 7),
        ("UPC is not in the product list", 1, 5),
        ("product is none of the three goods", 1, 3),
        ("product has no tablet count", 1, 8),
        ("sold without a price", 1, 0),
        ("no sales and no price", 1, 0),
        ("no product with a base weight has a price", 0, 0),
        ("kept", 2, 10),
    ]
    assert list(built.products["revenue"]) == [6, 4, 0, 0, 3, 8, 0]
    assert list(built.products["reason"] != "") == [False] * 4 + [True, True, False]


def test_fixed_weights_follow_prices_and_not_the_product_mix(build):
    other_mix, dearer, one_missing = (
        "1,1,2,1,1,2,1\n1,2,2,9,1,2,1\n",
        "1,1,3,1,1,3,1\n1,2,3,1,1,2,1\n",
        "1,2,4,1,1,2,1\n",
    )
    table = build(WEEK_1 + other_mix + dearer + one_missing, price_index="fixed_weight", base_before=2).table
    assert list(table["price"]) == pytest.approx([2.8, 2.8, 2.8 * (0.6 * 1.5 + 0.4), 2.8])


def test_a_product_launched_after_the_base_adds_revenue_but_no_price(build):
    built = build(WEEK_1 + "1,1,2,1,1,2,1\n1,7,2,1,1,9,1\n1,7,3,1,1,9,1\n", price_index="fixed_weight", base_before=2)
    assert built.table.iloc[-1][["week", "price", "revenue"]].tolist() == pytest.approx([2, 2.8, 11])
    assert built.dropped.iloc[-2].tolist() == ["no product with a base weight has a price", 1, 9]


@pytest.mark.parametrize("price_index", PRICE_INDICES)
def test_later_weeks_change_nothing_and_totals_reconcile(price_index):
    products = made_up_products(20)
    movement = made_up_movement(products, 5000, seed=0)
    whole = build_panel(movement, products, price_index=price_index, base_before=4)
    early = build_panel(movement[movement["WEEK"] < 4], products, price_index=price_index, base_before=4)
    pd.testing.assert_frame_equal(whole.table[whole.table["week"] < 4].reset_index(drop=True), early.table)
    assert whole.dropped["rows"].sum() == 5000
    assert whole.dropped["revenue"].sum() == pytest.approx(
        (movement["PRICE"] * movement["MOVE"] / movement["QTY"]).sum()
    )
    assert whole.dropped["revenue"].iloc[-1] == pytest.approx(whole.table["revenue"].sum())


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "zip"])
def test_packing_column_order_and_case_do_not_matter(build, tmp_path, suffix):
    content = b'\xef\xbb\xbf"ok",Price,sale,qty,move,week,upc,store\r\n1, 2,\xc3\xa9,1,3,1,1,1\r\n\r\n1,2,B,1,2,1,2,1'
    path = tmp_path / f"other.{suffix}"
    if suffix == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("wana.csv", content)
    else:
        path.write_bytes(gzip.compress(content) if suffix == "csv.gz" else content)
    expected = build(WEEK_1).table
    pd.testing.assert_frame_equal(build_panel(path, tmp_path / "upcana.csv").table, expected)


def test_a_missing_column_is_named(build):
    with pytest.raises(InputError, match="no column SIZE"):
        build(WEEK_1, products="UPC,DESCRIP\n1,ACME ASPIRIN\n")


def test_labels_in_the_product_list_replace_the_rules(build):
    products = "UPC,DESCRIP,SIZE,tablets,ingredient\n1,EXCEDRIN,ASST,25,Acetaminophen\n2,ACME ASPIRIN,50 CT,,\n"
    table = build(WEEK_1, products=products).table
    assert dict(zip(table["good"], table["price"], strict=True)) == {"aspirin": 4, "acetaminophen": 8}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,3,1,1,1,abc,1", "PRICE"),
        ("1,3,1,1,1,yes,1", "PRICE"),
        ("1,3,1,1,1,-2,1", "PRICE"),
        ("1,3,1,1,1,inf,1", "PRICE"),
        ("1,3,1,,1,2,1", "MOVE"),
        ("1,3,1,1,0,2,1", "QTY"),
        ("1,3,1,1,1,2,2", "OK"),
        (",3,1,1,1,2,1", "STORE"),
        ("1,3,1.5,1,1,2,1", "WEEK"),
        ("1,2,1,1,1,2,1", "repeated"),
        ("1,3,1", "ends before"),
        ("1,3,1,1,1,2,50,1", "too many fields"),
    ],
)
def test_a_bad_row_is_named_by_its_line(build, row, cause):
    with pytest.raises(InputError, match=f"wana.csv: .*{cause}.*line 5") as refusal:
        build(f"{WEEK_1}\n{row}\n")
    assert "bad_rows" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": "STORE,UPC,WEEK,MOVE,QTY,COST,OK\n"}, "PRICE"),
        ({"header": HEADER.replace("OK", "OK,OK")}, 'both named "OK"'),
        ({"header": HEADER.replace("OK", "OK,price"), "rows": "1,1,1,1,1,2,1,3\n"}, "more than one column PRICE"),
        ({"rows": "1,1,1,1,1,x,1\n"}, "PRICE is not a number"),
        ({"rows": "7,1,9,1,1,2,1\n" * 2}, "repeated.*STORE 7, WEEK 9"),
        ({"rows": ""}, "there are no rows"),
        ({"rows": "", "header": ""}, "empty"),
        ({"rows": "1,99,1,1,1,2,1\n"}, "no row can be used .UPC is not in the product list: 1"),
        ({"products": PRODUCTS + "1,ACME,2 CT\n"}, "UPC is listed twice.*line 9"),
        ({"products": "UPC,DESCRIP,SIZE,TABLETS\n1,A,B,0\n"}, "TABLETS.*line 2"),
        ({"products": "UPC,DESCRIP,SIZE,INGREDIENT\n1,A,B,tea\n"}, "INGREDIENT.*line 2.*tea"),
        ({"price_index": "fixed"}, 'Unknown price index "fixed"'),
        ({"price_index": "fixed_weight"}, "needs base_before"),
        ({"price_index": "fixed_weight", "base_before": 1}, "No aspirin sold before week 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, options, message):
    with pytest.raises(InputError, match=message):
        build(**{"rows": WEEK_1, **options})


@pytest.mark.parametrize("name", ["absent.csv", "cut.csv.gz", "damaged.zip"])
def test_a_file_that_cannot_be_read_is_named(tmp_path, name):
    (tmp_path / "cut.csv.gz").write_bytes(gzip.compress((HEADER + WEEK_1).encode())[:-10])
    (tmp_path / "damaged.zip").write_text(HEADER)
    with pytest.raises(InputError, match=name):
        build_panel(tmp_path / name, made_up_products())
