"""Made-up files, in Dominick's layout and others, for timing the readers."""

import struct

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.errors import InputError

_STORES = 93
_FILL = 0.31  # the share of store × product × week cells that the real analgesics file holds
_DESCRIPTIONS = (
    "ACME ASPIRIN", "ACME BUFFERED TABS", "ACME NON-ASP CAPLETS", "ACME ACETAMINOPHEN", "ACME A/F GELCAPS",
    "ACME IBUPROFEN", "ACME IB CAPLETS", "ACME SLEEP AID",
)  # fmt: skip
_SIZES = ("24 CT", "30 CT", "50 CT", "60 CT", "100 CT", "200CT.", "2/50 C", "100+50", "4 OZ")


def made_up_products(count: int = 641) -> pd.DataFrame:
    """A product list in which about a fifth of the products are liquids or sleep aids."""
    return pd.DataFrame(
        {
            "UPC": 9_000_000_000 + np.arange(count),
            "DESCRIP": np.resize(_DESCRIPTIONS, count),
            "SIZE": np.resize(_SIZES, count),
        }
    )


def made_up_movement(products: pd.DataFrame, rows: int, seed: int) -> pd.DataFrame:
    """A movement table with the real file's eleven columns, and with bundles, suspect rows and weeks without sales."""
    if rows < 1:
        raise InputError(f"A made-up movement file needs at least one row, not {rows}.")
    rng = np.random.default_rng(seed)
    shape = (len(products), _STORES, int(np.ceil(rows / (_FILL * len(products) * _STORES))))
    product, store, week = np.unravel_index(np.sort(rng.choice(np.prod(shape), rows, replace=False)), shape)
    on_sale, bundle = rng.random(rows) < 0.08, np.where(rng.random(rows) < 0.02, 2, 1)
    items = rng.poisson(np.where(on_sale, 2.5, 1.0))
    item_price = rng.uniform(2, 10, len(products))[product] * rng.uniform(0.95, 1.05, rows) * np.where(on_sale, 0.8, 1)
    price = np.round(item_price * bundle, 2) * (items > 0)
    profit = np.round(rng.uniform(10, 40, rows), 2) * (items > 0)
    return pd.DataFrame(
        {
            "STORE": store + 1,
            "UPC": products["UPC"].to_numpy()[product],
            "WEEK": week + 1,
            "MOVE": items,
            "QTY": bundle,
            "PRICE": price,
            "SALE": pd.Categorical.from_codes(on_sale.astype(np.int8), ["", "B"]),
            "PROFIT": profit,
            "OK": (rng.random(rows) > 0.015).astype(np.int8),
            "PRICE_HEX": _hexadecimal(price),
            "PROFIT_HEX": _hexadecimal(profit),
        }
    )


def _hexadecimal(values: np.ndarray) -> pd.Categorical:
    """Each double's bits. Nothing reads them, but they are half of the bytes that a reader must get through."""
    codes, distinct = pd.factorize(values)
    return pd.Categorical.from_codes(codes, [struct.pack(">d", value).hex().upper() for value in distinct])


def made_up_sales(rows: int) -> pd.DataFrame:
    """A long table of 10 goods in 100 stores."""
    rng, line = np.random.default_rng(0), np.arange(rows)
    keys = {"store": line // 10 % 100, "week": line // 1000, "good": line % 10}
    return pd.DataFrame(keys | {"price": rng.uniform(1, 5, rows).round(2), "sold": rng.integers(1, 100, rows)})


def made_up_visits(customers: int) -> pd.DataFrame:
    """A wide table of 3 goods: customers with two visits each, and one id, the till's own, that is seen every day."""
    rng, days = np.random.default_rng(0), customers // 10
    first = rng.integers(days - 30, size=customers)
    visits = np.column_stack([first, first + rng.integers(1, 30, customers)])
    day = np.append(visits.ravel(), np.arange(days))
    table = pd.DataFrame({"customer": np.append(np.arange(customers).repeat(2), [customers] * days), "day": day})
    for good in "abc":
        table[f"price_{good}"] = price = rng.lognormal(1, 0.2, days).round(2)[day]
        table[good] = (30 * price**-2.0 * rng.lognormal(0, 0.2, len(day))).round(2)
    return table


def made_up_till(rows: int) -> pa.Table:
    """Timestamped lines of up to 2,000 products of 20 goods in 100 stores over two years. One in 100 is a return."""
    rng = np.random.default_rng(0)
    product = rng.integers(min(2000, rows // 50), size=rows)  # each sells often enough to link the weeks
    units = np.where(rng.random(rows) < 0.01, -1, rng.integers(1, 4, rows))
    price = rng.uniform(1, 9, 2000)[product] * np.where(rng.random(rows) < 0.2, 0.8, 1)
    return pa.table(
        {
            "store": rng.integers(100, size=rows),
            "time": np.datetime64("2022-01-03T00:00:00")
            + np.sort(rng.integers(728 * 86400, size=rows)).astype("m8[s]"),
            "good": pa.array([f"category {each}" for each in range(20)]).take(product % 20),
            "product": 10**6 + product,
            "units": units,
            "takings": (price.round(2) * units).round(2),
        }
    )
