"""Lines of products gathered into goods, at a price index whose weights are those of the training rows."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse.csgraph

from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import Keys, check_unique, first_rows
from nds_jax.data.price_index import Basket
from nds_jax.data.sales import Sales, added_up
from nds_jax.errors import listing, option
from nds_jax.io import limits
from nds_jax.io.labels import labels, loosely, positions_in, respelled
from nds_jax.io.table import Table, count

_LEAST_LINKED = 0.8  # of a good's revenue


def _saved(basket: Basket, goods: tuple[str, ...], names: list[str]) -> dict[str, Any]:
    """For each good that sold: its base price, and each of its products' quantity and revenue."""
    levels = zip(goods, basket.levels(len(goods)).tolist(), strict=True)
    saved: dict[str, Any] = {good: {"level": level, "products": {}} for good, level in levels if level > 0}
    for name, good, quantity, revenue in zip(names, *(part.tolist() for part in basket), strict=True):
        if revenue > 0:
            saved[goods[good]]["products"][name.lower()] = [quantity, revenue]
    return saved


def _restored(saved: dict[str, Any], goods: tuple[str, ...], good: np.ndarray, names: list[str]) -> Basket:
    """The weights that were saved, for this table's products."""
    sold = np.zeros((len(names), 2))
    for at, each in enumerate(goods):
        products, own = saved.get(each, {}).get("products", {}), np.flatnonzero(good == at)
        positions = positions_in(pa.array([names[position].lower() for position in own], pa.string()), list(products))
        sold[own] = np.array([*products.values(), [0, 0]])[positions]
    return Basket(good, sold[:, 0], sold[:, 1])


def _check_linked(
    table: Table,
    goods: tuple[str, ...],
    basket: Basket,
    product: np.ndarray,
    item: np.ndarray,
    occasion: np.ndarray,
    used: np.ndarray,
) -> None:
    """An index compares two periods only through products that have a price in both, or through a chain of such.

    `item` gives each row's position in `product`, `occasion` and `used`.
    """
    size = len(basket.good)
    nodes = pd.factorize(occasion[used].astype(np.int64) * len(goods) + basket.good[product[used]])[0] + size
    links = scipy.sparse.coo_array(
        (np.ones(len(nodes), bool), (product[used], nodes)), (nodes.max(initial=size) + 1,) * 2
    )
    chain = scipy.sparse.csgraph.connected_components(links, directed=False)[1][:size]
    revenue = pd.Series(basket.revenue).groupby([basket.good, chain]).sum()
    for good, chains in revenue.groupby(level=0):
        if chains.max() < _LEAST_LINKED * chains.sum():
            largest = chains.nlargest(2).index.get_level_values(1)
            one, other = (table.where(np.argmax(chain[product[item]] == each)) for each in largest)
            raise table.error(
                f'no product links two parts of the sales of "{goods[good]}" (one has {one}; the other {other}), so '
                f"its index cannot tell how the price moved between them. Give an old and a new {table.parts.product} "
                f"of one product the same name; or leave out {option('product')} and add the lines up with "
                f"{option('repeats', 'sum')}, at the ratio of takings to units."
            )


def gathered(
    table: Table, lines: Sales, cell: np.ndarray, goods: tuple[str, ...], keys: Keys, conventions: Conventions
) -> tuple[Sales, np.ndarray, dict[str, Any], np.ndarray]:
    """Sales (N, G), each line's weight in its `cell`, the basket as JSON, and the cells (N, G) that had no weights."""
    size, cells = len(goods), len(keys.first) * len(goods)
    found = labels(table, str(table.parts.product), "Every row needs a product.", ignore_case=True, is_key=True)
    found = respelled(table, str(table.parts.product), found, loosely(found.names), cell)
    limits.check(table.source.name, len(found.names), limits.PRODUCTS, "products", f"Check {option('product')}.")
    # Two goods may each have a product of one name.
    product, pairs = pd.factorize(cell % size * len(found.names) + found.codes, sort=True)
    good, names = pairs // len(found.names), found.names.take(pairs % len(found.names)).to_pylist()

    item, items = pd.factorize(cell * len(pairs) + product)
    if conventions.adds_up:
        lines = added_up(table, lines, item, len(items))
    else:
        check_unique(table, item)
    cell, product = np.divmod(items, len(pairs))
    if conventions.fitted is None:
        basket = Basket.of(good, product, lines.price, lines.spending * ~keys.is_test[cell // size])
        saved = _saved(basket, goods, names)
        table.notes.append(
            f"Gathered {count(len(pairs), 'product')} into goods, at a price index with the training rows' weights."
        )
        occasion = keys.time.codes[cell // size] if keys.time else cell // size
        used = ~np.isnan(lines.price) & ~keys.is_test[cell // size]
        _check_linked(table, goods, basket, product, item, occasion, used)
    else:
        basket = _restored(saved := conventions.fitted.basket or {}, goods, good, names)
        if not basket.revenue.any():
            raise table.error(f"none of the products in {table.parts.product} is one that the model was fitted to.")

    levels = np.array([saved[each]["level"] if each in saved else np.nan for each in goods])
    relatives, spent = basket.relatives(cell, cells, product, lines.price), np.bincount(cell, lines.spending, cells)
    if (unweighted := np.isnan(relatives) & (spent > 0)).any():
        first = table.where(first_rows(item, len(items))[unweighted[cell]].min())
        table.notes.append(
            f"Took the market's price if one is asked for, or else the good's base price in "
            f"{count(unweighted.sum(), 'case')} where only products with no sales in training were bought "
            f"(first: {first})."
        )
    price, spending = np.where(unweighted, 1, relatives).reshape(-1, size) * levels, spent.reshape(-1, size)
    if (unpriced := (np.isnan(price) & (spending > 0)).any(axis=0)).any():
        raise table.error(
            f"nothing of {listing(np.array(goods)[unpriced])} sold in the training rows, so there are no weights for "
            "a price index. Hold out fewer periods, or leave that good out."
        )
    on_sale = (np.bincount(cell, lines.on_sale, cells) > 0) | (np.bincount(cell, minlength=cells) == 0)
    part = (basket.revenue[product] * ~np.isnan(lines.price) / np.bincount(item))[item]
    return Sales(price, spending, on_sale.reshape(-1, size)), part, saved, unweighted.reshape(-1, size)
