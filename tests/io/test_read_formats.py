"""What Stata, Parquet, Excel and R store beside the values."""

import decimal
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import rdata
from numpy.testing import assert_array_equal

from nds_jax import InputError, read
from nds_jax.data.read import read_like

COLUMNS = {"good": "good", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
TABLE = pd.DataFrame(
    {
        "store": np.repeat([1, 2], 8),
        "week": np.tile(np.repeat([1, 2, 3, 4], 2), 2),
        "good": ["tea", "coffee"] * 8,
        "price": np.arange(16) / 4 + 1,
        "units": np.arange(16) % 5,
        "deal": np.arange(16) % 2,
    }
)
EXPECTED = read(TABLE, **COLUMNS)
MONDAYS = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (TABLE["week"] - 1), "D")


def check(found):
    assert found.goods == EXPECTED.goods
    assert_array_equal(np.hstack([found.prices, found.shares]), np.hstack([EXPECTED.prices, EXPECTED.shares]))
    return found


def stata(folder, table=TABLE, **options):
    table.to_stata(folder / "a.dta", write_index=False, **options)
    return folder / "a.dta"


def test_stata_labels_are_only_names(tmp_path):
    labels = {
        "store": {1: "Main", 2: "Main"},
        "week": {1: "Wave 1", 2: "Wave 2", 3: "Wave 3", 4: "Last"},
        "good": {7: "tea", 9: "coffee"},
        "units": {0: "none bought"},
        "deal": {0: "Regular", 1: "On promotion"},
        "age": {95: "95 or older"},
        "region": {1: "North", 2: "South"},
    }
    table = TABLE.assign(good=[7, 9] * 8, age=np.repeat([95, 40], 8), region=TABLE["store"])
    path = stata(tmp_path, table, value_labels=labels)
    found = check(read(path, **COLUMNS, features="deal", covariates="age,region", test_from="wave 3"))
    assert found.units == ("Main (1)", "Main (2)")
    assert (found.period[:4].tolist(), found.is_test.sum()) == ([1, 2, 3, 4], 4)
    assert found.features[0].ravel().tolist() == [1, 0]
    assert (found.covariate_names, found.covariates[0].tolist()) == (("age", "region=South"), [95, 0])


@pytest.mark.parametrize("sign", ["", "$"])
def test_numbers_that_stata_encoded_are_their_labels(tmp_path, sign):
    labels = {"price": {code + 1: f"{sign}{price:.2f}" for code, price in enumerate(TABLE["price"])}}
    check(read(stata(tmp_path, TABLE.assign(price=np.arange(16) + 1), value_labels=labels), **COLUMNS))


def test_dates_that_stata_encoded_keep_their_own_order(tmp_path):
    labels = {"week": {1: "01/02/2020", 2: "15/01/2020", 3: "15/02/2020", 4: "20/12/2019"}}
    check(read(stata(tmp_path, TABLE.replace({"week": {1: 4, 3: 1, 4: 3}}), value_labels=labels), **COLUMNS))


def test_stata_has_52_weeks_from_1_january(tmp_path):
    days = pd.to_datetime(["2020-12-23", "2021-01-01", "2021-01-08", "2021-01-15"])[TABLE["week"] - 1]
    found = check(
        read(stata(tmp_path, TABLE.assign(week=days), convert_dates={"week": "tw"}), **COLUMNS, test_from="2021w1")
    )
    assert found.is_test[:4].tolist() == [False, True, True, True]
    assert np.diff(found.period[:4]).tolist() == [1, 1, 1]
    exported = TABLE.replace({"week": {1: "2020w52", 2: "2021w1", 3: "2021w2", 4: "2021w3"}})
    assert_array_equal(read_like(exported, found.layout).period, found.period)


@pytest.mark.parametrize(
    "columns",
    [
        {"good": pa.array([name.encode() for name in TABLE["good"]])},
        {key: pa.array(map(decimal.Decimal, TABLE[key].tolist()), pa.decimal128(38, 10)) for key in ("store", "week")},
        {"week": pa.array(MONDAYS.dt.to_period("W"))},
    ],
)
def test_parquet_types_of_databases_and_pandas(columns, tmp_path):
    pyarrow.parquet.write_table(pa.table(dict(TABLE) | columns), tmp_path / "a.parquet")
    found = check(read(tmp_path / "a.parquet", **COLUMNS))
    assert found.units == ("1", "2")
    assert str(found.keys["week"][0]) in ("1", "2020-01-06")


def test_a_partitioned_folder_keeps_its_keys_as_written(tmp_path):
    TABLE.assign(store="00" + TABLE["store"].astype(str)).to_parquet(tmp_path, partition_cols=["store", "good"])
    (tmp_path / "_SUCCESS").touch()
    assert check(read(tmp_path, **COLUMNS)).units == ("001", "002")
    (tmp_path / "notes.txt").write_text("text")
    with pytest.raises(InputError, match=r"notes\.txt is not one"):
        read(tmp_path, **COLUMNS)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, table, state in sheets:
        if table is None:
            page = book.create_chartsheet(title)
            page.add_chart(openpyxl.chart.BarChart())
        else:
            page = book.create_sheet(title)
            for row in [table.columns, *table.itertuples(index=False)]:
                page.append(list(row))
        page.sheet_state = state
    book.active = len(sheets) - 1
    book.save(path)
    return path


def test_tabs_are_those_that_excel_shows(tmp_path):
    other = TABLE.assign(price=9)
    sheets = ("Old", other, "hidden"), ("Chart", None, "visible"), ("Data", TABLE, "visible")
    path = workbook(tmp_path / "a.xlsx", *sheets)
    check(read(path, **COLUMNS))
    check(read(path, **COLUMNS, sheet=2))
    assert (read(path, **COLUMNS, sheet="Old").prices == 9).all()
    with pytest.raises(InputError, match="is a chart"):
        read(path, **COLUMNS, sheet=1)
    with pytest.raises(InputError, match='Unknown column "price"'):
        read(workbook(path, sheets[0], ("Data", TABLE.drop(columns="price"), "visible")), **COLUMNS)


def test_a_merged_cell_holds_for_all_of_its_rows(tmp_path):
    TABLE.set_index(["store", "week", "good"]).to_excel(tmp_path / "a.xlsx")
    check(read(tmp_path / "a.xlsx", **COLUMNS))


def test_a_key_that_pandas_kept_as_a_range(tmp_path):
    pd.DataFrame({"p": [1, 2], "q": 1, "r": 2, "s": 1}, pd.RangeIndex(5, 9, 2, name="t")).to_parquet(tmp_path / "a")
    assert read(tmp_path / "a", prices="p,r", quantities="q,s", time="t").period.tolist() == [5, 7]


def test_a_left_aligned_stata_date_is_a_date(tmp_path):
    path = stata(tmp_path, TABLE.assign(week=MONDAYS), convert_dates={"week": "td"})
    path.write_bytes(path.read_bytes().replace(b"%td\0", b"%-td"))
    assert check(read(path, **COLUMNS)).keys["week"][0] == "2020-01-06"


def test_rs_large_integers_local_times_and_labels():
    folder, columns = Path(__file__).parents[1] / "cases", COLUMNS | {"unit": None}
    assert read(folder / "integer64.rds", **columns).goods == ("1200000129", "4900002890")
    assert read(folder / "local_time.rds", **columns).keys["week"].tolist()[:2] == ["2020-01-01", "2020-02-01"]
    labelled = read(folder / "haven_labels.rds", **columns, covariates="region")
    assert (labelled.goods, labelled.covariate_names) == (("cola", "tea"), ("region=S", "region=W"))


def test_a_formula_without_its_value_is_named(tmp_path):
    with pytest.raises(InputError, match="cell D2 holds a formula"):
        read(workbook(tmp_path / "a.xlsx", ("Data", TABLE.assign(price="=1+1"), "visible")), **COLUMNS)


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_r_files(compression, tmp_path):
    table = TABLE.astype({"good": "category", "store": "int32", "week": "int32", "units": float, "deal": float})
    table["good"] = table["good"].cat.rename_categories(table["good"].cat.categories.astype(object))
    rdata.write_rds(tmp_path / "a.rds", table, compression=compression)
    check(read(tmp_path / "a.rds", **COLUMNS))
    rdata.write_rda(tmp_path / "a.rda", {"n": 1.0, "few": table[["price"]], "sales": table}, compression=compression)
    check(read(tmp_path / "a.rda", **COLUMNS))


def test_a_valid_file_of_another_kind_is_not_called_damaged(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("META-INF/manifest.xml", "<a/>")
    rdata.write_rds(tmp_path / "a.rds", np.ones(3))
    pyarrow.parquet.write_table(pa.table(dict(TABLE) | {"store": [[1]] * 16}), tmp_path / "a.parquet")
    for name, message in {
        "a.ods": "Save it as xlsx",
        "a.rds": "no data frame",
        "a.parquet": "store holds lists",
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name, **COLUMNS)


def test_accented_names_match_however_they_are_composed():
    one, other = (TABLE.replace("coffee", unicodedata.normalize(form, "café")) for form in ("NFD", "NFC"))
    found = read(pd.concat([one[:8], other[8:]]), **COLUMNS)
    assert found.goods == read_like(one, found.layout).goods == ("caf\xe9", "tea")
