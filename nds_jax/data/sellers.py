"""What a table says of the sellers: each good's cost or margin, and its owner."""

import numpy as np

from nds_jax.data.attributes import by_good
from nds_jax.data.budgets import Budgets
from nds_jax.data.conventions import Conventions
from nds_jax.errors import option
from nds_jax.io.labels import labels
from nds_jax.io.numbers import numbers


def costs(budgets: Budgets, conventions: Conventions) -> np.ndarray | None:
    """(N, G) in the units of the prices, and NaN where none is given."""
    table, parts = budgets.table, budgets.table.parts
    if not (names := parts.cost or parts.margin):
        return None
    if parts.cost and parts.product:
        raise table.error(
            f"with {option('product')}, a good's price is an index, which no product's cost can be set against. Give "
            f"{option('margin')} instead."
        )
    columns = [numbers(table, name, conventions.decimal) for name in names]
    found = np.full(budgets.prices.shape, np.nan)
    found[:, : budgets.listed] = by_good(budgets, names, conventions)
    if parts.cost:
        for name, values in zip(names, columns, strict=True):
            table.refuse(values < 0, f"the cost {name} is negative", "Costs must be 0 or more.", show=name)
        return found * (conventions.price_scale or 1)

    sizes = np.abs(np.concatenate(columns))
    whole = 100 if np.sum(sizes > 1) >= np.sum((sizes > 0) & (sizes <= 1)) else 1
    kind = "percent" if whole == 100 else "fractions"
    for name, values in zip(names, columns, strict=True):
        advice = f"It is price less cost, over price, and most of the column is in {kind}."
        table.refuse(values > whole, f"the margin {name} is over 100%", advice, show=name)
    table.notes.append(f"Read the margins as {kind} of the price.")
    return budgets.prices * (1 - found / whole)


def owners(budgets: Budgets) -> tuple[str, ...]:
    """Each good's owner, blank for one with no line; or nothing."""
    table, name = budgets.table, budgets.table.parts.owner
    if name is None or budgets.good is None:
        return ()
    found = labels(table, name, "Every row needs an owner.", ignore_case=True)
    latest = np.full(len(budgets.goods), -1)
    latest[budgets.good] = found.codes
    advice = f"{option('owner')} takes one name for each good: that of today's owner."
    table.refuse(found.codes != latest[budgets.good], f"a good's {name} changes", advice, show=name, droppable=False)
    return tuple(found.names[code].as_py() if code >= 0 else "" for code in latest.tolist())
