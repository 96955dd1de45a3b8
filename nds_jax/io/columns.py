"""Which column plays which part, and finding those columns in a header."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import takewhile
from typing import Any

from nds_jax.errors import InputError, listing, option, unknown

HEADER_SEARCH_ROWS = 100
HAUSMAN = "hausman"

_LONG = ("good", "price", "quantity", "revenue")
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

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Columns":
        """The columns among `options`, once it is clear that they describe one layout."""
        given: dict[str, Any] = {}
        for part in fields(cls):
            value = options.get(part.name)
            if part.default is not None:
                given[part.name] = _names(value)
            elif isinstance(value, list | tuple):
                raise InputError(f"{option(part.name)} takes one column, not a list. {_layouts()}")
            elif value is not None:
                given[part.name] = str(value).strip() or None
        columns = cls(**given)
        columns._check_layout()
        columns._check_repeats()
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
        return self.shares or self.quantities or self.revenues or _names([self.quantity, self.revenue])

    @property
    def numeric(self) -> tuple[str, ...]:
        """The columns that may hold numbers."""
        context = (self.expenditure, self.weight, *self.features, *self.covariates, *self.instruments)
        return _names([*self.price_columns, *self.sales_columns, *context, self.expenditure_instrument])

    @property
    def flags(self) -> dict[str, str]:
        """Each column, and the first flag that names it."""
        flags: dict[str, str] = {}
        for part in fields(self):
            for name in _names([getattr(self, part.name)]):
                flags.setdefault(name, part.name)
        return flags

    def check_order(self) -> None:
        """Refuses wide columns whose names clearly pair them in another order."""
        stems, named = _stems(self.prices), _stems(self.sales_columns)
        if stems != named and sorted(stems) == sorted(set(named)):
            in_order = ",".join(self.prices[stems.index(stem)] for stem in named)
            raise InputError(
                f"By their names, the prices are not in the order of {listing(self.sales_columns)}. "
                f"Give {option('prices', in_order)}."
            )

    def _check_layout(self) -> None:
        long, wide = ([option(part) for part in parts if getattr(self, part)] for parts in (_LONG, _WIDE))
        if long and wide:
            raise InputError(f"{long[0]} and {wide[0]} belong to different layouts. {_layouts()}")
        if not long and not wide:
            raise InputError(f"No columns were named. {_layouts()}")
        for part in ("good", "price") if long else ("prices",):
            if not getattr(self, part):
                raise InputError(f"{option(part)} is missing. {_layouts()}")
        choices = ("quantity", "revenue") if long else ("shares", "quantities", "revenues")
        sales = [part for part in choices if getattr(self, part)]
        if len(sales) != 1:
            raise InputError(f"Give exactly one of {listing(option(part) for part in choices)}.")
        if long and not self.keys:
            raise InputError(
                f"With a row for each good, give {option('unit')}, {option('time')} or both: "
                "they say which rows are a budget."
            )
        if wide:
            self._check_wide(sales[0])

    def _check_wide(self, sales: str) -> None:
        goods = len(self.sales_columns)
        if bool(self.shares) != bool(self.expenditure):
            raise InputError(
                f"{option('shares')} needs {option('expenditure')}. "
                f"With {option('quantities')} or {option('revenues')}, leave {option('expenditure')} out."
            )
        if len(self.prices) != goods:
            raise InputError(
                f"{option('prices')} names {len(self.prices)} columns and {option(sales)} names {goods}. "
                "Give one of each for every good, in the same order."
            )
        if goods < 2:
            raise InputError(f"A demand system needs at least 2 goods, and {option(sales)} names 1.")
        if len(self.features) % goods:
            raise InputError(
                f"{option('features')} names {len(self.features)} columns for {goods} goods. "
                f"Give each feature as {goods} "
                "columns in the order of the goods. Columns that are the same for "
                f"all goods go in {option('covariates')}."
            )

    def _check_repeats(self) -> None:
        core = _names([self.good, *self.keys, *self.price_columns, *self.sales_columns, self.expenditure])
        for names in (core, self.covariates, self.instruments, self.features if self.good else ()):
            seen: set[str] = set()
            for name in names:
                if name in seen:
                    raise InputError(f'Column "{name}" is named twice. Give each part a column of its own.')
                seen.add(name)


def _layouts() -> str:
    return (
        f"For a row for each good, give {option('good')}, {option('price')}, "
        f"and {option('quantity')} or {option('revenue')}. "
        f"For a column for each good, give {option('prices')}, and {option('shares')} with {option('expenditure')}, "
        f"or {option('quantities')}, or {option('revenues')}."
    )


def _stems(names: Sequence[str]) -> list[str]:
    """The names without the start and the end that they all share: p_beef and p_fish give beef and fish."""
    stems = [plain(name) for name in names]
    for _ in ("start", "end"):
        shared = sum(1 for _ in takewhile(lambda letters: len(set(letters)) == 1, zip(*stems, strict=False)))
        stems = [stem[shared:][::-1] for stem in stems]
    return stems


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
    visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s_]+", " ", visible).strip().casefold()


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[tuple[int, int], int]:
    """The score and position of the row most like a header: the first with most of the names, then most cells."""
    names = {plain(name) for name in wanted}
    scores = [(len(names & set(map(plain, row))), sum(bool(cell.strip()) for cell in row)) for row in rows]
    best = max(scores, default=(0, 0))
    return best, scores.index(best) if scores else 0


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
