"""From Dominick's movement file and product list to a store × week panel of three analgesics."""

import csv
import gzip
import os
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from nds_jax.data.price_index import Basket
from nds_jax.datasets.dominicks_products import GOODS, label_products
from nds_jax.errors import InputError, listing, unknown

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

PRICE_INDICES = ("revenue_weighted", "fixed_weight")
KEPT = "kept"
_CELL = ["store", "week", "good"]
_BLOCK_BYTES = 1 << 24


class Built(NamedTuple):
    table: pd.DataFrame  # store, week, good, price (dollars for 100 tablets), revenue (dollars)
    dropped: pd.DataFrame  # reason, rows, revenue; the last line is `KEPT`, so `rows` sums to the file's rows
    products: pd.DataFrame  # upc, description, size, tablets, ingredient, reason, revenue


def build_panel(
    movement: Source, products: Source, *, price_index: str = "revenue_weighted", base_before: int | None = None
) -> Built:
    """Aggregates products to aspirin, acetaminophen and ibuprofen in each store and week.

    Each source is a DataFrame or a CSV file, plain, gzipped or zipped. `fixed_weight` prices take their weights from
    the weeks before `base_before`; `revenue_weighted` prices use only their own store and week, and ignore it.
    """
    if price_index not in PRICE_INDICES:
        raise unknown("price index", price_index, PRICE_INDICES)
    if price_index == "fixed_weight" and base_before is None:
        raise InputError("A fixed-weight index needs base_before: the first week that its weights may not see.")
    listed, rows = _read_products(products), _read_movement(movement)

    product = pd.Index(listed["upc"]).get_indexer(rows["upc"])
    counted = rows["ok"].to_numpy() & (product >= 0)
    listed["revenue"] = np.bincount(product[counted], rows["revenue"][counted], len(listed))
    # A row counts under the first reason that applies.
    reasons = {
        "marked suspect (OK = 0)": ~rows["ok"].to_numpy(),
        "UPC is not in the product list": product < 0,
        "product is none of the three goods": listed["ingredient"].isna().to_numpy()[product],
        "product has no tablet count": listed["tablets"].isna().to_numpy()[product],
        "sold without a price": (rows["sold"] & (rows["price"] == 0)).to_numpy(),
        "no sales and no price": (rows["price"] == 0).to_numpy(),
    }
    kept, counts = np.ones(len(rows), bool), []
    for reason, applies in reasons.items():
        counts.append((reason, int((kept & applies).sum()), rows["revenue"][kept & applies].sum()))
        kept &= ~applies
    if not kept.any():
        causes = listing(f"{reason}: {number:,}" for reason, number, _ in counts if number)
        raise InputError(f"{_name(movement, 'movement')}: no row can be used ({causes}).")

    rows, product = rows.loc[kept, ["store", "week", "price", "revenue"]].reset_index(drop=True), product[kept]
    rows["product"] = product
    rows["good"] = pd.Index(GOODS).get_indexer(listed["ingredient"]).astype(np.int8)[product]
    rows["price"] *= 100 / listed["tablets"].to_numpy(float, na_value=np.nan)[product]
    if price_index == "fixed_weight" and base_before is not None:
        cells = _fixed_weight(rows, base_before)
    else:
        cells = _revenue_weighted(rows)

    priced = cells["price"].notna()
    for reason, part in (("no product with a base weight has a price", cells[~priced]), (KEPT, cells[priced])):
        counts.append((reason, int(part["rows"].sum()), part["revenue"].sum()))
    table = cells.loc[priced, ["price", "revenue"]].reset_index().astype({"store": int, "week": int})
    table["good"] = np.array(GOODS)[table["good"]]
    return Built(table, pd.DataFrame(counts, columns=["reason", "rows", "revenue"]), listed)


def _cell_sums(rows: pd.DataFrame, **terms: Any) -> pd.DataFrame:
    """Revenue, the number of rows and each term, summed within store, week and good."""
    groups = rows[[*_CELL, "revenue"]].assign(**terms).groupby(_CELL)
    return groups.sum().assign(rows=groups.size())


def _revenue_weighted(rows: pd.DataFrame) -> pd.DataFrame:
    """Σ revenue × price / Σ revenue, or the plain mean of the shelf prices where nothing sold."""
    cells = _cell_sums(rows, weighted=rows["revenue"] * rows["price"], shelf=rows["price"])
    return cells.assign(price=(cells["weighted"] / cells["revenue"]).fillna(cells["shelf"] / cells["rows"]))


def _fixed_weight(rows: pd.DataFrame, base_before: int) -> pd.DataFrame:
    """The index of `price_index.Basket`, times the good's price level in the base weeks."""
    product, good, price, revenue = (rows[name].to_numpy() for name in ("product", "good", "price", "revenue"))
    good_of = np.zeros(product.max() + 1, int)
    good_of[product] = good
    basket = Basket.of(good_of, product, price, revenue * (rows["week"].to_numpy() < base_before))
    levels = basket.levels(len(GOODS))
    if absent := [GOODS[each] for each in np.unique(good) if np.isnan(levels[each])]:
        raise InputError(
            f"No {listing(absent)} sold before week {base_before}, so there are no fixed weights. "
            f"Choose a later base_before: the weeks run from {rows['week'].min()} to {rows['week'].max()}."
        )
    cells = _cell_sums(rows)
    relatives = basket.relatives(rows.groupby(_CELL).ngroup().to_numpy(), len(cells), product, price)
    return cells.assign(price=relatives * levels[cells.index.get_level_values("good")])


def _read_products(source: Source) -> pd.DataFrame:
    name = _name(source, "products")
    text = pd.concat(_blocks(source, name, ["UPC", "DESCRIP", "SIZE"], optional=["TABLETS", "INGREDIENT"]))
    products = pd.DataFrame({"upc": _key(name, text["UPC"])})
    _refuse(name, products["upc"].duplicated(), text["UPC"], "Each product must be listed once.")
    products[["description", "size"]] = text[["DESCRIP", "SIZE"]].astype("str").fillna("")
    if "TABLETS" in text:
        products["tablets"] = tablets = _numbers(name, text["TABLETS"])
        wrong = tablets.notna() & ((tablets < 1) | (tablets != tablets.round()))
        _refuse(name, wrong, text["TABLETS"], "It must be blank or a positive whole number.")
    if "INGREDIENT" in text:
        given = text["INGREDIENT"].astype("str").str.strip().str.lower().replace("", None)
        products["ingredient"] = given
        _refuse(name, given.notna() & ~given.isin(GOODS), given, f"It must be blank or one of {listing(GOODS)}.")
    return label_products(products)[[*products.columns[:3], "tablets", "ingredient", "reason"]].reset_index(drop=True)


def _read_movement(source: Source) -> pd.DataFrame:
    name = _name(source, "movement")
    columns = ["STORE", "UPC", "WEEK", "MOVE", "QTY", "PRICE", "OK"]
    rows = pd.concat(_checked_movement(name, block) for block in _blocks(source, name, columns))
    repeated = rows.loc[rows["ok"], ["store", "upc", "week"]].duplicated()
    if repeated.any():
        line = repeated.idxmax()
        store, upc, week = (rows.at[line, key] for key in ("store", "upc", "week"))
        raise InputError(
            f"{name}: {rows.index.name} {line} repeats store {store}, UPC {upc}, week {week} "
            f"(repeats in all: {repeated.sum():,}). Each may appear once."
        )
    return rows


def _checked_movement(name: str, text: pd.DataFrame) -> pd.DataFrame:
    """Keys, the OK flag, whether anything sold, the price of one item, and revenue."""
    rows = pd.DataFrame({key.lower(): _key(name, text[key]) for key in ("STORE", "UPC", "WEEK")})
    flag, items, bundle, price = (_numbers(name, text[column]) for column in ("OK", "MOVE", "QTY", "PRICE"))
    _refuse(name, ~flag.isin((0, 1)), text["OK"], "It must be 0 or 1.")
    # Suspect rows are dropped whatever they hold.
    ok = flag == 1
    _refuse(name, ok & ~(items >= 0), text["MOVE"], "It must be 0 or more where OK is 1.")
    _refuse(name, ok & ~(price >= 0), text["PRICE"], "It must be 0 or more where OK is 1.")
    _refuse(name, ok & (price > 0) & ~(bundle > 0), text["QTY"], "It must be positive where there is a price.")
    price = (price / bundle.where(bundle > 0)).fillna(0.0)
    rows[["store", "week"]] = rows[["store", "week"]].apply(pd.to_numeric, downcast="integer")
    return rows.assign(ok=ok, sold=items > 0, price=price, revenue=(price * items).fillna(0.0))


def _numbers(name: str, text: pd.Series) -> pd.Series:
    """A column as floats, with NaN for blanks."""
    try:
        numbers = pd.Series(pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False), text.index)
    except pa.ArrowException:
        # Slower, but it allows padding and shows which value is at fault.
        stripped = text.astype("str").str.strip().replace("", None)
        numbers = pd.to_numeric(stripped, errors="coerce").astype(float)
        _refuse(name, stripped.notna() & numbers.isna(), text, "It must be a number.")
    _refuse(name, np.isinf(numbers), text, "It must be finite.")
    return numbers


def _key(name: str, text: pd.Series) -> pd.Series:
    numbers = _numbers(name, text)
    whole = (numbers == numbers.round()) & (numbers.abs() < 1e15)
    _refuse(name, ~whole, text, "It must be a whole number of at most 15 digits.")
    return numbers.astype(np.int64)


def _refuse(name: str, wrong: pd.Series, column: pd.Series, rule: str) -> None:
    if wrong.any():
        line = wrong.idxmax()
        value = "blank" if pd.isna(column[line]) else f'"{column[line]}"'
        raise InputError(f"{name}: {column.name} is {value} in {column.index.name} {line}. {rule}")


def _name(source: Source, role: str) -> str:
    return f"The {role} table" if isinstance(source, pd.DataFrame) else os.fspath(source)


def _blocks(source: Source, name: str, required: list[str], optional: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """The wanted columns under upper-case names, a block at a time, indexed by line (or by row, from 0)."""

    def positions(header: Sequence[object]) -> dict[str, int]:
        names = [str(column).strip().upper() for column in header]
        if missing := [column for column in required if column not in names]:
            raise InputError(f"{name}: no column {listing(missing)}. Its columns are: {listing(header, 12) or 'none'}.")
        if twice := [column for column in (*required, *optional) if names.count(column) > 1]:
            raise InputError(f"{name}: more than one column is named {listing(twice)}. Keep one.")
        return {column: names.index(column) for column in (*required, *optional) if column in names}

    found = False
    if isinstance(source, pd.DataFrame):
        wanted = positions(list(source.columns))
        if found := len(source) > 0:
            block = source.iloc[:, list(wanted.values())].set_axis(list(wanted), axis=1)
            yield block.set_axis(pd.RangeIndex(len(block), name="row"))
    else:
        try:
            with ExitStack() as files:
                stream = _open(Path(source).expanduser(), files)
                header = next(csv.reader([stream.readline().decode("utf-8-sig", "replace")]))
                wanted, line = positions(header), 2
                while content := stream.read(_BLOCK_BYTES) + stream.readline():
                    block = _parse(name, content, len(header), wanted, line)
                    line += len(block)
                    if len(block := block.dropna(how="all")):
                        found = True
                        yield block
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error, csv.Error, pa.ArrowInvalid) as error:
            raise InputError(f"{name}: cannot be read as CSV ({getattr(error, 'strerror', None) or error}).") from error
    if not found:
        raise InputError(f"{name}: there are no rows.")


def _open(path: Path, files: ExitStack) -> Any:
    if path.suffix.lower() != ".zip":
        return files.enter_context(gzip.GzipFile(path) if path.suffix.lower() == ".gz" else path.open("rb"))
    archive = files.enter_context(zipfile.ZipFile(path))
    tables = [each for each in archive.namelist() if each.lower().endswith(".csv") and not each.startswith("__MACOSX")]
    if len(tables) != 1:
        raise InputError(f"{path}: the archive must hold one CSV file, not {len(tables)}. Unpack the one to read.")
    return files.enter_context(archive.open(tables[0]))


def _parse(name: str, content: bytes, width: int, wanted: dict[str, int], first_line: int) -> pd.DataFrame:
    """Whole lines of a CSV file as text columns. Empty lines stay, so that the index counts lines."""
    ragged: list[Any] = []

    def note(row: Any) -> str:
        ragged.append(row)
        return "skip"

    columns = [str(position) for position in wanted.values()]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(content.decode(errors="replace").encode()),
        # Only the serial reader knows the line of a ragged row.
        pyarrow.csv.ReadOptions(column_names=[str(position) for position in range(width)], use_threads=False),
        pyarrow.csv.ParseOptions(ignore_empty_lines=False, invalid_row_handler=note),
        pyarrow.csv.ConvertOptions(
            include_columns=columns,
            column_types=dict.fromkeys(columns, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )
    if ragged:
        line, fields = first_line + ragged[0].number - 1, ragged[0].actual_columns
        raise InputError(f"{name}: line {line} has {fields} fields, and the header has {width}. Is the file complete?")
    lines = pd.RangeIndex(first_line, first_line + len(table), name="line")
    return table.rename_columns(list(wanted)).to_pandas().set_axis(lines)
