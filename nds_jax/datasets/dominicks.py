"""From Dominick's movement file and product list to a store × week panel of three analgesics."""

import os
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from nds_jax.data.price_index import Basket
from nds_jax.datasets.dominicks_products import GOODS, label_products
from nds_jax.errors import InputError, listing, unknown
from nds_jax.io.columns import Columns, plain
from nds_jax.io.files import read_table
from nds_jax.io.numbers import numbers
from nds_jax.io.table import BadRows, Table, cell_text

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

PRICE_INDICES = ("revenue_weighted", "fixed_weight")
KEPT = "kept"
_CELL = ["store", "week", "good"]


class Built(NamedTuple):
    table: pd.DataFrame  # store, week, good, price (dollars for 100 tablets), revenue (dollars)
    dropped: pd.DataFrame  # reason, rows, revenue; the last line is `KEPT`, so `rows` sums to the file's rows
    products: pd.DataFrame  # upc, description, size, tablets, ingredient, reason, revenue


def build_panel(
    movement: Source, products: Source, *, price_index: str = "revenue_weighted", base_before: int | None = None
) -> Built:
    """Aggregates products to aspirin, acetaminophen and ibuprofen in each store and week.

    Each source is a DataFrame or a file that `read` takes. `fixed_weight` prices take their weights from
    the weeks before `base_before`; `revenue_weighted` prices use only their own store and week, and ignore it.
    """
    if price_index not in PRICE_INDICES:
        raise unknown("price index", price_index, PRICE_INDICES)
    if price_index == "fixed_weight" and base_before is None:
        raise InputError("A fixed-weight index needs base_before: the first week that its weights may not see.")
    try:
        listed, rows = _read_products(products), _read_movement(movement)
    except BadRows as error:
        raise InputError(error.detail) from None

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
        raise InputError(f"Of the movement file, no row can be used ({causes}).")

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


def _table(source: Source, required: tuple[str, ...], optional: tuple[str, ...] = (), **keys: Any) -> Table:
    """`keys` are the columns by which a message names a row."""
    parts = Columns(instruments=required + optional, **keys)  # the role whose cells have no special reading
    table = read_table(source, parts, [*required, *optional], None, None, gathers_times=False)
    header = [plain(name) for name in table.source.header]
    if repeated := [name for name in required + optional if header.count(plain(name)) > 1]:
        raise table.error(f"it has more than one column {listing(repeated)}. Keep one.")
    if missing := [name for name in required if name not in table]:
        raise InputError(f"{table.source.name} has no column {listing(missing)}. It needs {listing(required)}.")
    table.check_lines()
    return table


def _read_products(source: Source) -> pd.DataFrame:
    table = _table(source, ("UPC", "DESCRIP", "SIZE"), ("TABLETS", "INGREDIENT"))
    products = pd.DataFrame(
        {"upc": _key(table, "UPC"), "description": _text(table, "DESCRIP"), "size": _text(table, "SIZE")}
    )
    _refuse(table, products["upc"].duplicated().to_numpy(), "UPC", "is listed twice")
    if "TABLETS" in table:
        products["tablets"] = tablets = numbers(table, "TABLETS", ".")
        _refuse(table, (tablets < 1) | (tablets % 1 > 0), "TABLETS", "is neither blank nor a positive whole number")
    if "INGREDIENT" in table:
        products["ingredient"] = given = _text(table, "INGREDIENT").str.strip().str.lower().replace("", None)
        wrong = (given.notna() & ~given.isin(GOODS)).to_numpy()
        _refuse(table, wrong, "INGREDIENT", f"is neither blank nor one of {listing(GOODS)}")
    return label_products(products)[[*products.columns[:3], "tablets", "ingredient", "reason"]].reset_index(drop=True)


def _read_movement(source: Source) -> pd.DataFrame:
    """Keys, the OK flag, whether anything sold, the price of one item, and revenue."""
    table = _table(source, ("STORE", "UPC", "WEEK", "MOVE", "QTY", "PRICE", "OK"), unit="STORE", time="WEEK")
    rows = pd.DataFrame(
        {name.lower(): pd.to_numeric(_key(table, name), downcast="integer") for name in ("STORE", "UPC", "WEEK")}
    )
    flag, items, bundle, price = (numbers(table, name, ".") for name in ("OK", "MOVE", "QTY", "PRICE"))
    _refuse(table, ~np.isin(flag, (0, 1)), "OK", "is neither 0 nor 1")

    ok = flag == 1  # suspect rows are dropped whatever they hold
    _refuse(table, ok & ~(items >= 0), "MOVE", "is blank or negative")
    _refuse(table, ok & ~(price >= 0), "PRICE", "is blank or negative")
    _refuse(table, ok & (price > 0) & ~(bundle > 0), "QTY", "is not positive beside a price")
    repeated = rows[ok].duplicated().reindex(rows.index, fill_value=False).to_numpy()
    _refuse(table, repeated, "UPC", "is repeated within a store and week")

    price = np.nan_to_num(price / np.where(bundle > 0, bundle, np.nan))
    return rows.assign(ok=ok, sold=items > 0, price=price, revenue=np.nan_to_num(price * items))


def _text(table: Table, name: str) -> pd.Series:
    return pd.Series([cell_text(value) for value in table.columns[name].to_pylist()], dtype="str")


def _key(table: Table, name: str) -> np.ndarray:
    values = numbers(table, name, ".")
    _refuse(table, ~((values % 1 == 0) & (np.abs(values) < 1e15)), name, "is not a whole number of at most 15 digits")
    return values.astype(np.int64)


def _refuse(table: Table, wrong: np.ndarray, name: str, problem: str) -> None:
    table.refuse(wrong, f"{name} {problem}", "Correct or remove those rows.", show=name, droppable=False)
