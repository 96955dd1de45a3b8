"""Which column plays which part, and finding those columns in a header."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from nds_jax.errors import InputError, listing, option, unknown

HEADER_SEARCH_ROWS = 100
HAUSMAN = "hausman"

COMPOUND = ("good", "product", "unit", "time", "market", "region", "cluster", "strata")  # may be several columns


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
    frequency: str | None = None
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
    new_owner: str | None = None
    deflator: str | None = None
    base_price: tuple[str, ...] = ()
    region: str | None = None
    strata: str | None = None
    household_size: str | None = None

    @property
    def keys(self) -> tuple[str, ...]:
        return names_in([self.unit, self.time])

    @property
    def price_columns(self) -> tuple[str, ...]:
        return self.prices or names_in([self.price])

    @property
    def sales_columns(self) -> tuple[str, ...]:
        """The share, quantity or revenue columns. In the wide layout they name the goods."""
        return self.shares or self.revenues or self.quantities or names_in([self.revenue or self.quantity])

    @property
    def amounts(self) -> tuple[str, ...]:
        return names_in([*self.shares, *self.quantities, *self.revenues, self.quantity, self.revenue])

    @property
    def numeric(self) -> tuple[str, ...]:
        """The columns that may hold numbers."""
        context = (self.expenditure, self.weight, self.frequency, *self.features, *self.covariates, *self.instruments)
        context += (*self.cost, *self.margin, *self.base_price, self.deflator, self.household_size)
        return names_in(
            [*self.price_columns, *self.amounts, *context, self.expenditure_instrument, self.income, self.other_price]
        )

    @property
    def flags(self) -> dict[str, str]:
        """Each column, and the first flag that names it."""
        flags: dict[str, str] = {}
        for part in fields(self):
            for name in names_in([getattr(self, part.name)]):
                flags.setdefault(name, part.name)
        return flags

    @property
    def compound(self) -> dict[str, tuple[str, ...]]:
        """The keys that have commas, and so may be several columns each."""
        return {name: names_in(name) for part in COMPOUND if "," in (name := getattr(self, part) or "")}

    @property
    def spellings(self) -> set[str]:
        """Every name to look for in a header."""
        return set(self.flags).union(*self.compound.values())


def names_in(value: Any) -> tuple[str, ...]:
    """Names from a comma-separated string, or from a list or a list of lists, whose names may hold commas."""
    names: list[str] = []
    for item in value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]:
        if isinstance(item, list | tuple):
            names += names_in(item)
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
