"""Which column plays which part, and finding those columns in a header."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import takewhile
from typing import Any

from nds_jax.errors import InputError, listing, option, unknown

HEADER_SEARCH_ROWS = 100
HAUSMAN = "hausman"

_COMPOUND = ("good", "product", "unit", "time", "market", "cluster")  # keys that may be made of several columns
_LONG = ("good", "price", "quantity", "revenue", "product")
_WIDE = ("prices", "shares", "expenditure", "quantities", "revenues")


@dataclass(frozen=True)
class Columns:
    """The columns to read, spelled as the user gave them."""

    good: str | None = None
    price: str | None = None
    quantity: str | None = None
    revenue: str | None = None
    prices: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    expenditure: str | None = None
    quantities: tuple[str, ...] = ()
    revenues: tuple[str, ...] = ()
    unit: str | None = None
    time: str | None = None
    features: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    weight: str | None = None
    instruments: tuple[str, ...] = ()
    cluster: str | None = None
    expenditure_instrument: str | None = None
    product: str | None = None
    market: str | None = None
    available: tuple[str, ...] = ()
    choice: str | None = None
    income: str | None = None
    other_price: str | None = None
    cost: tuple[str, ...] = ()
    margin: tuple[str, ...] = ()
    owner: str | None = None

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Columns":
        """The columns among `options`, once it is clear that they describe one layout."""
        given: dict[str, Any] = {}
        for part in fields(cls):
            value = options.get(part.name)
            if part.default is not None:
                given[part.name] = _names(value)
            elif isinstance(value, list | tuple) and part.name in _COMPOUND:
                given[part.name] = ",".join(_names(value)) or None
            elif isinstance(value, list | tuple):
                raise InputError(f"{option(part.name)} takes one column, not a list. {_layouts()}")
            elif value is not None:
                given[part.name] = str(value).strip() or None
        if given.get("income") and not given.get("good"):
            # One good beside the rest of the budget is a wide table, however its columns are named.
            for one, many in (("price", "prices"), ("quantity", "quantities"), ("revenue", "revenues")):
                given[many] += _names([given.pop(one, None)])
        columns = cls(**given)
        columns._check_layout()
        columns._check_repeats()
        columns._check_sellers()
        return columns

    @property
    def keys(self) -> tuple[str, ...]:
        return _names([self.unit, self.time])

    @property
    def price_columns(self) -> tuple[str, ...]:
        return self.prices or _names([self.price])

    @property
    def sales_columns(self) -> tuple[str, ...]:
        """The share, quantity or revenue columns. In the wide layout they name the goods."""
        return self.shares or self.revenues or self.quantities or _names([self.revenue or self.quantity])

    @property
    def amounts(self) -> tuple[str, ...]:
        return _names([*self.shares, *self.quantities, *self.revenues, self.quantity, self.revenue])

    @property
    def numeric(self) -> tuple[str, ...]:
        """The columns that may hold numbers."""
        context = (self.expenditure, self.weight, *self.features, *self.covariates, *self.instruments)
        context += self.cost + self.margin
        return _names(
            [*self.price_columns, *self.amounts, *context, self.expenditure_instrument, self.income, self.other_price]
        )

    @property
    def flags(self) -> dict[str, str]:
        """Each column, and the first flag that names it."""
        flags: dict[str, str] = {}
        for part in fields(self):
            for name in _names([getattr(self, part.name)]):
                flags.setdefault(name, part.name)
        return flags

    @property
    def compound(self) -> dict[str, tuple[str, ...]]:
        """The keys that have commas, and so may be several columns each."""
        return {name: _names(name) for part in _COMPOUND if "," in (name := getattr(self, part) or "")}

    @property
    def spellings(self) -> set[str]:
        """Every name to look for in a header."""
        return set(self.flags).union(*self.compound.values())

    def check_order(self) -> None:
        """Refuses wide columns whose names clearly pair them in another order."""
        leading = self.sales_columns or self.prices
        named = _stems(leading)
        for part in ("prices", "quantities", "available", "features") if not self.good else ():
            given = getattr(self, part)
            groups = [given[start : start + len(named)] for start in range(0, len(given), len(named))]
            ordered = tuple(name for group in groups for name in _in_order(group, named))
            if ordered != given:
                raise InputError(
                    f"By their names, the {part} {'columns ' * (part == 'available')}are not in the order of "
                    f"{listing(leading)}. Give {option(part, ','.join(ordered))}."
                )

    def _check_layout(self) -> None:
        long, wide = ([option(part) for part in parts if getattr(self, part)] for parts in (_LONG, _WIDE))
        if long and wide:
            raise InputError(f"{long[0]} and {wide[0]} belong to different layouts. {_layouts()}")
        if not long and not wide:
            raise InputError(f"No columns were named. {_layouts()}")
        if long and not self.good:
            raise InputError(f"{option('good')} is missing. {_layouts()}")
        price, *amounts = ("price", "quantity", "revenue") if long else ("prices", "quantities", "revenues")
        choices = [*["shares"] * bool(wide), *amounts, "choice"]
        sales = [part for part in choices if getattr(self, part)]
        if not getattr(self, price) and sales != amounts:
            raise InputError(f"{option(price)} is missing. {_layouts()}")
        if getattr(self, price) and len(sales) != 1:
            ratio = f" Or leave out {option(price)}, and it is their ratio." * (sales == amounts)
            raise InputError(f"Give exactly one of {listing(option(part) for part in choices)}.{ratio}")
        if bool(self.income) != bool(self.other_price):
            raise InputError(
                f"The rest of the budget takes both {option('income')} and a price index, {option('other_price')}."
            )
        if wide:
            self._check_wide(price if self.prices else amounts[0], sales[-1])
        elif not self.keys:
            raise InputError(
                f"With a row for each good, give {option('unit')}, {option('time')} or both: "
                "they say which rows are a budget."
            )
        elif len(self.available) > 1:
            raise InputError(f"With a row for each good, {option('available')} takes one column.")

    def _check_wide(self, first: str, sales: str) -> None:
        goods = len(getattr(self, first))
        if bool(self.shares) != bool(self.expenditure):
            raise InputError(
                f"{option('shares')} needs {option('expenditure')}. "
                f"With {option('quantities')} or {option('revenues')}, leave {option('expenditure')} out."
            )
        for part in [*[sales] * (not self.choice), *["available"] * bool(self.available)]:
            if (size := len(getattr(self, part))) != goods:
                raise InputError(
                    f"{option(first)} names {goods} columns and {option(part)} names {size}. "
                    "Give one of each for every good, in the same order."
                )
        if goods < 2 and not self.income:
            raise InputError(
                f"A demand system needs at least 2 goods, and {option(first if self.choice else sales)} names 1. To "
                f"set it against the rest of the budget, give {option('income')} and {option('other_price')}."
            )
        if len(self.features) % goods:
            raise InputError(
                f"{option('features')} names {len(self.features)} columns for {goods} goods. "
                f"Give each feature as {goods} "
                "columns in the order of the goods. Columns that are the same for "
                f"all goods go in {option('covariates')}."
            )

    def _check_sellers(self) -> None:
        if self.cost and self.margin:
            raise InputError(f"Give either {option('cost')} or {option('margin')}.")
        wanted = 1 if self.good else len(self.prices or self.sales_columns)
        for part in ("cost", "margin"):
            if (size := len(getattr(self, part))) not in (0, wanted):
                need = "one column" if wanted == 1 else f"a column for each of the {wanted} goods, in their order"
                raise InputError(f"{option(part)} takes {need}, and names {size}.")
        if self.owner and not self.good:
            raise InputError(
                f"With a column for each good, give {option('owner')} as GOOD:OWNER for each, such as tea:A,cola:B."
            )

    def _check_repeats(self) -> None:
        core = _names([self.good, self.product, *self.keys, *self.price_columns, *self.amounts, self.expenditure])
        core += _names([self.choice, self.income, self.other_price])
        for names in (core, self.covariates, self.instruments, self.features if self.good else ()):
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


def _names(value: Any) -> tuple[str, ...]:
    """Names from a comma-separated string, or from a list or a list of lists, whose names may hold commas."""
    names: list[str] = []
    for item in value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]:
        if isinstance(item, list | tuple):
            names += _names(item)
        elif item is not None and str(item).strip():
            names.append(str(item).strip())
    return tuple(names)


def plain(name: str) -> str:
    """A name without what people do not see as a difference: letter case, spacing and invisible marks."""
    visible = re.sub("[\ufeff\u200b]|^'(?=[-=+@])", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s_]+", " ", visible).strip().casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[tuple[int, int], int]:
    """The score and position of the row most like a header: the first with most of the names, then most cells."""
    names = {plain(name) for name in wanted}
    scores = [(len(names & set(map(plain, row))), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


def choose_table(
    source: str,
    tops: Mapping[str, Sequence[Sequence[str]]],
    shown: Sequence[str],
    wanted: Collection[str],
    chosen: str | int | None,
    noun: str,
) -> str:
    """The title of the table to read, from the first rows of each. Numbers count those that a user is `shown`."""
    if chosen is not None:
        titles = {str(number): title for number, title in enumerate(shown, 1)}
        title = (titles | {plain(title): title for title in (*shown, *tops)}).get(plain(str(chosen)))
        if title is None:
            raise InputError(f"{source}: {unknown(noun, chosen, shown)}")
        if title not in tops:
            raise InputError(f'{source}: "{title}" is a chart. Choose from: {listing(tops)}.')
        return title
    visible = [title for title in shown if title in tops] or list(tops)
    matches = {title: find_header(tops[title], wanted)[0][0] for title in visible}
    best = [title for title in visible if matches[title] == max(matches.values())]
    if len(best) > 1 and matches[best[0]]:
        raise InputError(
            f"{source}: {noun}s {listing(best)} all have the columns. Choose one, as in {option('sheet', best[0])}."
        )
    return best[0]


def locate(source: str, header: Sequence[str], flags: Mapping[str, str], optional: Iterable[str]) -> dict[str, int]:
    """The position of each wanted column. An exact spelling wins over one that differs in case or spacing."""
    alike: dict[str, list[int]] = {}
    for position, cell in enumerate(header):
        alike.setdefault(plain(cell), []).append(position)
    positions = {}
    for name, flag in flags.items():
        near = alike.get(plain(name), [])
        found = [position for position in near if header[position].strip() == name] or near
        if len(found) > 1:
            places = " and ".join(str(position + 1) for position in found[:2])
            raise InputError(f'{source}: columns {places} are both named "{name}". Rename one of them.')
        if found:
            positions[name] = found[0]
        elif name not in optional:
            known = (cell.strip()[:60] for cell in header if cell.strip())
            raise InputError(f"{source}, {option(flag)}: {unknown('column', name, known)}")
    return positions
