"""A file as people save it reads as the clean one does, or is refused with its cause."""

import gzip
import io
import zipfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nds_jax.data.read import read, read_like
from nds_jax.errors import InputError
from nds_jax.io import delimited, frames, limits, table
from nds_jax.report.tables import write_csv

OPTIONS = {"good": "good", "price": "price", "quantity": "units", "unit": "store", "time": "week"}
CLEAN = """store,week,good,price,units
007,1,Café,1.5,2000
007,1,Tea,2.25,4000
012,1,Café,0.5,1000
012,1,Tea,1.125,4000
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"store": str})


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **OPTIONS | options)

    return load


def assert_clean(panel):
    assert panel.goods == ("Café", "Tea")
    assert panel.keys.to_dict("list") == {"store": ["007", "012"], "week": [1, 1]}
    assert_array_equal(panel.prices, [[1.5, 2.25], [0.5, 1.125]])
    assert_allclose(panel.expenditure, [12000, 5000])


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(f"{name}.csv", content)
    return buffer.getvalue()


VARIANTS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "tabs": CLEAN.replace(",", "\t"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "points for thousands": EUROPEAN.replace("000", ".000"),
    "spaces for thousands": EUROPEAN.replace("000", "\u202f000"),
    "commas for thousands": CLEAN.replace(",", "\t").replace("000", ",000"),
    "currency": CLEAN.replace("é,", "é,€").replace("Tea,", "Tea,€ "),
    "title": 'Sales, 12" boxes\n\n' + CLEAN,
    "empty rows": CLEAN.replace("\n012", "\n\n,,,,\n  \n012"),
    "spaces and case": CLEAN.replace(",", " , ").replace("price", "PRICE"),
    "quotes after spaces": CLEAN.replace("Tea", ' "Tea"'),
    "case of a good": CLEAN.replace("Tea", "tea", 1),
    "trailing delimiters": CLEAN.replace("000\n", "000,\n"),
    "footer": CLEAN + "Total,,,,11000\n\nSource: shop, 2020\n",
    "repeated header": CLEAN.replace("012", "store,week,good,price,units\n012", 1),
    "R's row names": "".join(f"{at}," * bool(at) + line for at, line in enumerate(CLEAN.splitlines(True))),
    "gz": gzip.compress(CLEAN.encode()),
    "zip": zipped(sales=CLEAN),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variant_reads_as_the_clean_file(load, variant):
    assert_clean(load(VARIANTS[variant]))


@pytest.mark.parametrize("kind", ["xlsx", "dta", "dta.gz", "parquet"])
def test_other_formats(tmp_path, kind):
    path = tmp_path / f"sales.{kind}"
    if kind == "xlsx":
        FRAME.to_excel(path, index=False, startrow=2, startcol=1)
    elif kind == "parquet":
        FRAME.astype({"good": "category"}).to_parquet(path)
    else:
        FRAME.astype({"good": "category"}).to_stata(path, version=118)
    panel = read(path, **OPTIONS)
    assert_clean(panel)
    assert panel.layout.source == path.name
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(path, **OPTIONS)


def test_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        FRAME.assign(price=9).to_excel(book, sheet_name="Old")
        FRAME.to_excel(book, sheet_name="New")
    with pytest.raises(InputError, match=r"`sheet[`=]"):
        read(tmp_path / "book.xlsx", **OPTIONS)
    assert_clean(read(tmp_path / "book.xlsx", **OPTIONS, sheet="new"))


@pytest.mark.parametrize(("mark", "thousands", "decimals"), [(",", "point", "comma"), (".", "comma", "point")])
def test_ambiguous_number_needs_the_flag(load, mark, thousands, decimals):
    text = f"store;week;good;price;units\n1;1;a;1{mark}234;1\n1;1;b;2;1\n"
    with pytest.raises(InputError, match=f'price is ambiguous.*line 2.*"1{mark}234".*`decimal=.comma.`'):
        load(text)
    assert load(text, decimal=thousands).prices[0, 0] == 1234
    assert load(text, decimal=decimals).prices[0, 0] == 1.234


def test_an_accent_far_into_a_large_file_is_seen(load, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 16)
    for encoding in ("cp1252", "utf-8", "utf-16"):
        assert_clean(load(CLEAN.encode(encoding)))


@pytest.mark.parametrize("flags", [("Y", "N"), ("t", "f"), ("X", ""), ("1", " - ")])
def test_flags_and_dashes(flags):
    found = read(FRAME.assign(deal=[*flags, *flags[::-1]]), **OPTIONS, features="deal")
    assert found.features.ravel().tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("price", ["-", "inf", ".a", "#DIV/0!"])
def test_what_stands_for_a_non_buyers_price_is_blank(load, price):
    found = load(CLEAN.replace("0.5,1000", f"{price},$ -"), unbought="zero", market_prices=True)
    assert (found.prices[1, 0], found.shares[1, 0]) == (1.5, 0)


def test_a_top_coded_covariate_is_its_number_and_letters_stay_levels():
    found = read(FRAME.assign(size=["2", "2", "5+", "5+"], sex=list("FFMM")), **OPTIONS, covariates="size,sex")
    assert found.covariates.tolist() == [[2, 0], [5, 1]]


@pytest.mark.parametrize(("part", "written", "unit"), [("margin", "$0.20", "money"), ("cost", "20%", "percent")])
def test_a_column_in_the_wrong_unit_is_refused(part, written, unit):
    with pytest.raises(InputError, match=f"extra is in {unit}"):
        read_like(FRAME.assign(extra=written), read(FRAME, **OPTIONS).layout, **{part: "extra"})


def test_a_loss_leader_has_a_negative_margin():
    found = read_like(FRAME.assign(margin=[-20, 40, 30, 20]), read(FRAME, **OPTIONS).layout, margin="margin")
    assert found.costs[0, 0] == pytest.approx(1.8)


def test_a_name_that_our_own_files_guard_reads_back(tmp_path):
    write_csv(FRAME.replace("Tea", "+Tea"), tmp_path / "a.csv")
    assert read(tmp_path / "a.csv", **OPTIONS).goods == ("+Tea", "Café")


def test_other_encoding_needs_the_flag(load):
    content = CLEAN.replace("Café", "Кофе").replace("Tea", "Чай зелёный").encode("cp1251")
    with pytest.raises(InputError, match=r"`encoding="):
        load(content)
    assert load(content, encoding="cp1251").goods == ("Кофе", "Чай зелёный")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.splitlines()[0], "no rows below the header"),
        (CLEAN[:-14], "line ends before column price.*line 5"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 6 fields and the header has 5"),
        (CLEAN.replace("Tea", '"Tea', 1), "quote opens on line 3"),
        (EUROPEAN.replace("0,5", "0.5"), "line 4.*Use one mark"),
        (CLEAN.replace("é,", "é,€").replace("Tea,", "Tea,$"), "another currency.*line 3"),
        (CLEAN.replace("2000", "(2000)"), "units is negative"),
        (CLEAN.replace("units", "units,price"), 'both named "price"'),
        (CLEAN.replace("007", "1.23E+11"), "rounded by a spreadsheet"),
        (CLEAN.replace("0.5", "50¢"), "another currency or unit.*line 2"),
        (CLEAN.replace("2000", "20%"), "another currency or unit.*line 3"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "damaged or cut short"),
        (zipped(one=CLEAN, two=CLEAN), "one.csv, two.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_broken_file_is_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("chunk", [16, 1 << 22])
def test_line_numbers_count_titles_empty_rows_and_breaks_in_cells(load, monkeypatch, chunk):
    monkeypatch.setattr(delimited, "_CHUNK", chunk)
    text = "Title\n" + CLEAN.replace("Café", '"Ca\nfé"').replace("\n012", "\n\n012").replace("1.125", "0")
    with pytest.raises(InputError, match="line 10, store 012"):
        load(text)


@pytest.mark.parametrize("safe_bytes", [0, 10_000])
@pytest.mark.parametrize(
    ("limit", "size", "words"),
    [
        ("FILE_BYTES", None, "file size"),
        ("UNPACKED_BYTES", len(CLEAN.encode()), "unpacked size"),
        ("ROWS", 4, "3 rows"),
        ("GOODS", 2, "goods.*id column given as `good`"),
        ("CELLS", 4, "units × periods × goods"),
    ],
)
def test_limit_admits_its_size_and_no_more(load, monkeypatch, safe_bytes, limit, size, words):
    content = gzip.compress(CLEAN.encode())
    monkeypatch.setattr(table, "_BYTES_SAFE_TO_HOLD", safe_bytes)
    monkeypatch.setattr(limits, limit, size or len(content))
    assert_clean(load(content))
    monkeypatch.setattr(limits, limit, (size or len(content)) - 1)
    with pytest.raises(InputError, match=f"past the limit of.*{words}"):
        load(content)


def test_table_too_large_to_hold_while_checking_is_read_whole(load, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK", 16)
    monkeypatch.setattr(frames, "BATCH_ROWS", 1)
    monkeypatch.setattr(table, "_BYTES_SAFE_TO_HOLD", 100)
    assert_clean(load(CLEAN))
    assert_clean(read(FRAME, **OPTIONS))


def test_limits_allow_620_goods_in_30_000_rows():
    limits.check_goods("sales.csv", 620, 30_000)
    assert limits.ROWS >= 620 * 30_000
