"""The long and the wide layout: whether the columns that a user names describe one of them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from itertools import takewhile
from typing import Any

from nds_jax.errors import InputError, listing, option
from nds_jax.io.columns import COMPOUND, Columns, names_in, plain

_LONG = ("good", "price", "quantity", "revenue", "product")
_WIDE = ("prices", "shares", "expenditure", "quantities", "revenues")


def columns_of(options: Mapping[str, Any]) -> Columns:
    """The columns among `options`, once it is clear that they describe one layout."""
    given: dict[str, Any] = {}
    for part in fields(Columns):
        value = options.get(part.name)
        if part.default is not None:
            given[part.name] = names_in(value)
        elif isinstance(value, list | tuple) and part.name in COMPOUND:
            given[part.name] = ",".join(names_in(value)) or None
        elif isinstance(value, list | tuple):
            raise InputError(f"{option(part.name)} takes one column, not a list. {_layouts()}")
        elif value is not None:
            given[part.name] = str(value).strip() or None
    if given.get("income") and not given.get("good"):
        # One good beside the rest of the budget is a wide table, however its columns are named.
        for one, many in (("price", "prices"), ("quantity", "quantities"), ("revenue", "revenues")):
            given[many] += names_in([given.pop(one, None)])
    columns = Columns(**given)
    _check_layout(columns)
    _check_repeats(columns)
    _check_sellers(columns)
    return columns


def check_order(parts: Columns) -> None:
    """Refuses wide columns whose names clearly pair them in another order."""
    leading = parts.sales_columns or parts.prices
    named = _stems(leading)
    for part in ("prices", "quantities", "available", "features", "base_price") if not parts.good else ():
        given = getattr(parts, part)
        groups = [given[start : start + len(named)] for start in range(0, len(given), len(named))]
        ordered = tuple(name for group in groups for name in _in_order(group, named))
        if ordered != given:
            raise InputError(
                f"By their names, the {part} {'columns ' if part == 'available' else ''}are not in the order of "
                f"{listing(leading)}. Give {option(part, ','.join(ordered))}."
            )


def _check_layout(parts: Columns) -> None:
    long, wide = ([option(part) for part in layout if getattr(parts, part)] for layout in (_LONG, _WIDE))
    if long and wide:
        raise InputError(f"{long[0]} and {wide[0]} belong to different layouts. {_layouts()}")
    if not long and not wide:
        raise InputError(f"No columns were named. {_layouts()}")
    if long and not parts.good:
        raise InputError(f"{option('good')} is missing. {_layouts()}")
    price, *amounts = ("price", "quantity", "revenue") if long else ("prices", "quantities", "revenues")
    choices = ["shares", *amounts, "choice"] if wide else [*amounts, "choice"]
    sales = [part for part in choices if getattr(parts, part)]
    if not getattr(parts, price) and sales != amounts:
        raise InputError(f"{option(price)} is missing. {_layouts()}")
    if getattr(parts, price) and len(sales) != 1:
        ratio = f" Or leave out {option(price)}, and it is their ratio." if sales == amounts else ""
        raise InputError(f"Give exactly one of {listing(option(part) for part in choices)}.{ratio}")
    if parts.other_price and not parts.income:
        raise InputError(f"{option('other_price')} is that of the rest of the budget, so it needs {option('income')}.")
    if wide:
        _check_wide(parts, price if parts.prices else amounts[0], sales[-1])
    elif not parts.keys:
        raise InputError(
            f"With a row for each good, give {option('unit')}, {option('time')} or both: "
            "they say which rows are a budget."
        )
    elif len(parts.available) > 1:
        raise InputError(f"With a row for each good, {option('available')} takes one column.")


def _check_wide(parts: Columns, first: str, sales: str) -> None:
    goods = len(getattr(parts, first))
    if bool(parts.shares) != bool(parts.expenditure) and not (parts.shares and parts.income):
        raise InputError(
            f"{option('shares')} needs {option('expenditure')}, or {option('income')} if they are shares of that. "
            f"With {option('quantities')} or {option('revenues')}, leave {option('expenditure')} out."
        )
    by_good = [] if parts.choice else [sales]
    if parts.available:
        by_good.append("available")
    for part in by_good:
        if (size := len(getattr(parts, part))) != goods:
            raise InputError(
                f"{option(first)} names {goods} columns and {option(part)} names {size}. "
                "Give one of each for every good, in the same order."
            )
    if goods < 2 and not parts.income:
        raise InputError(
            f"A demand system needs at least 2 goods, and {option(first if parts.choice else sales)} names 1. To "
            f"set it against the rest of the budget, give {option('income')}."
        )
    if len(parts.features) % goods:
        raise InputError(
            f"{option('features')} names {len(parts.features)} columns for {goods} goods. "
            f"Give each feature as {goods} "
            "columns in the order of the goods. Columns that are the same for "
            f"all goods go in {option('covariates')}."
        )


def _check_sellers(parts: Columns) -> None:
    if parts.cost and parts.margin:
        raise InputError(f"Give either {option('cost')} or {option('margin')}.")
    wanted = 1 if parts.good else len(parts.prices or parts.sales_columns)
    for part in ("cost", "margin", "base_price"):
        if (size := len(getattr(parts, part))) not in (0, wanted):
            need = "one column" if wanted == 1 else f"a column for each of the {wanted} goods, in their order"
            raise InputError(f"{option(part)} takes {need}, and names {size}.")
    for part in ("owner", "new_owner"):
        if getattr(parts, part) and not parts.good:
            raise InputError(f"With a column for each good, give {option(part)} as GOOD:OWNER, such as tea:A,cola:B.")


def _check_repeats(parts: Columns) -> None:
    core = names_in([parts.good, parts.product, *parts.keys, *parts.price_columns, *parts.amounts, parts.expenditure])
    core += names_in([parts.choice, parts.income, parts.other_price])
    for names in (core, parts.covariates, parts.instruments, parts.features if parts.good else ()):
        seen: set[str] = set()
        for name in names:
            if name in seen:
                raise InputError(f'Column "{name}" is named twice. Give each part a column of its own.')
            seen.add(name)


def _layouts() -> str:
    return (
        f"For a row for each good, give {option('good')}, {option('price')}, "
        f"and {option('quantity')} or {option('revenue')}; with both of those, the price is their ratio. "
        f"For a column for each good, give {option('prices')}, and {option('shares')} with {option('expenditure')}, "
        f"or {option('quantities')}, or {option('revenues')}, or {option('choice')}."
    )


def common_start(names: Sequence[str]) -> str:
    same = takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same)


def _stems(names: Sequence[str]) -> list[str]:
    """The names without the start and the end that they all share: p_beef and p_fish give beef and fish."""
    stems = [plain(name) for name in names]
    for _ in ("start", "end"):
        shared = len(common_start(stems))
        stems = [stem[shared:][::-1] for stem in stems]
    return stems


def _in_order(names: Sequence[str], wanted: list[str]) -> list[str]:
    """The names, with those whose stems are among the `wanted` ones put at those places, if most are."""
    stems = _stems(names)
    matched = {stem: name for stem, name in zip(stems, names, strict=True) if stem in wanted}
    if len(set(stems)) < len(stems) or len(set(wanted)) < len(wanted) or 2 * len(matched) <= len(names):
        return list(names)
    # Numbers match by chance, as in p1, p2, p3 beside w2, w3, w4.
    if len(matched) < len(names) and not all(re.search(r"[^\W\d]{2}", stem) for stem in matched):
        return list(names)
    others = (name for name in names if name not in matched.values())
    return [matched.get(stem) or next(others) for stem in wanted]
