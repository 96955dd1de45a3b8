"""The wanted columns of any source, with the place that each row came from."""

import dataclasses
import datetime
import decimal
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import InputError, option
from nds_jax.io import limits
from nds_jax.io.columns import Columns, locate, plain

Block = tuple[list[pa.Array], np.ndarray]  # columns, and the line of each row

SEPARATOR = " / "  # between the values of a key that has several columns
_BYTES_SAFE_TO_HOLD = 550_000_000
_FOOTER_ROWS = 20


class BadRows(InputError):
    """A refusal that leaving some rows out would settle."""

    lines: np.ndarray
    cause: str
    detail: str  # the message, without the offer to leave them out


@dataclass(frozen=True)
class Source:
    """A table that has been opened but not loaded."""

    name: str
    header: Sequence[str]
    rows: int  # may overcount
    batches: Callable[[list[int]], Iterator[Block]]  # of the columns at these positions
    place: str  # what a row's number is called in messages
    is_sheet: bool = False  # laid out by people, so it may have footnotes
    delimiter: str | None = None
    notes: Sequence[str] = ()
    resume: Callable[[list[int], int], Iterator[Block]] | None = None  # `batches`, skipping some without parsing them
    value_names: Mapping[int, Mapping[str, str]] = field(default_factory=dict)  # by position, a name for each code
    stata_weeks: Collection[int] = ()  # the positions of dates that start weeks counted from 1 January
    overlong: Mapping[int, int] = field(default_factory=dict)  # lines with too many fields, once loaded, and how many


@dataclass(frozen=True)
class Table:
    """Columns as they were stored, under the user's names."""

    source: Source
    parts: Columns
    columns: dict[str, pa.ChunkedArray]
    lines: np.ndarray
    order: np.ndarray  # each row's position among the rows of data, from 0
    notes: list[str] = field(default_factory=list)  # shared with the tables taken from this one
    positions: Mapping[str, int] = field(default_factory=dict)  # of the columns in the source
    pieces: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the columns of each key that has several

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str | None) -> bool:
        return name is not None and all(each in self.columns for each in self.pieces_of(name))

    def pieces_of(self, *names: str | None) -> list[str]:
        return [piece for name in names if name for piece in self.pieces.get(name, [name])]

    def value_names(self, name: str) -> Mapping[str, str]:
        return self.source.value_names.get(self.positions.get(name, -1), {})

    def take(self, keep: np.ndarray) -> "Table":
        """The rows picked by a mask."""
        if keep.all():
            return self
        mask = pa.array(keep)
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[keep], order=self.order[keep])

    def drop(self, rows: np.ndarray, reason: str) -> "Table":
        """The table without the masked rows, which are counted in the notes."""
        if rows.any():
            self.notes.append(f"Dropped {count(rows.sum(), 'row')} {reason} (first: {self.where(rows.argmax())}).")
        return self.take(~rows)

    def cell(self, name: str, row: int | np.integer) -> str:
        """One value, for messages."""
        if name in self.pieces:
            return SEPARATOR.join(self.cell(piece, row) for piece in self.pieces[name])
        value = self.columns[name][int(row)].as_py()
        text = f"{value:.15g}" if isinstance(value, float) else cell_text(value).strip()
        text = self.value_names(name).get(text, text)
        return text if len(text) <= 60 else f"{text[:57]}..."

    def where(self, row: int | np.integer) -> str:
        """A row by its line and keys: `line 812, store 14, week 52, "Advil"`."""
        words = [f"{self.source.place} {self.lines[row]}"]
        words += [f"{name} {value}" for name in self.parts.keys if (value := self.cell(name, row))]
        if self.parts.good and (good := self.cell(self.parts.good, row)):
            words.append(f'"{good}"')
        return ", ".join(words)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source.name}: {message}")

    def refuse(
        self,
        bad: np.ndarray,
        problem: str,
        advice: str,
        show: str | None = None,
        *,
        droppable: bool | np.bool_ = True,
        dropping: np.ndarray | None = None,
    ) -> None:
        """Raise if any row is masked, naming the first, and its value in the column `show`.

        Rows are not `droppable` if they show that the whole column may have been misread. `dropping` are
        the rows that would have to go, if those are more.
        """
        if not bad.any():
            return
        row = bad.argmax()
        value = f', where it is "{self.cell(show, row)}"' if show and self.cell(show, row) else ""
        detail = (
            f"{self.source.name}: {problem} in {count(bad.sum(), 'row')} (first: {self.where(row)}{value}). {advice}"
        )
        if not droppable or bad.all():
            raise InputError(detail)
        bad = bad if dropping is None else dropping
        is_rare = bad.mean() <= 0.1 or bad.sum() == 1
        remedy = f" {option('bad_rows', 'drop')} leaves such rows out." if is_rare else ""
        error = BadRows(detail + remedy)
        error.lines, error.cause, error.detail = self.lines[bad], problem, detail
        raise error

    def check_lines(self) -> None:
        """Refuses lines of text with more or fewer fields than the header."""
        if (overlong := np.isin(self.lines, list(self.source.overlong))).any():
            line = int(self.lines[overlong.argmax()])
            advice = (
                f"There, line {line} has {self.source.overlong[line]} fields and the header has "
                f"{len(self.source.header)}. Put quotes around values that hold {self.source.delimiter!r}, and give "
                "every column a name."
            )
            self.refuse(overlong, "there are too many fields", advice)
        for name, column in self.columns.items() if self.source.is_sheet else ():
            if column.null_count:
                advice = "Every row needs as many fields as the header. Was the file cut short?"
                self.refuse(column.is_null().to_numpy(), f"the line ends before column {name}", advice)


def count(number: int | np.integer, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def is_text(column: pa.ChunkedArray) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def cell_text(value: object) -> str:
    """A cell of any type as text that reads back as the same value."""
    if value is None:
        return ""
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A fourth decimal keeps the point from being taken for a thousands separator.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(float(value)))
    if isinstance(value, decimal.Decimal):
        return str(int(value)) if value.is_finite() and value == int(value) else cell_text(float(value))
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def load(source: Source, parts: Columns, optional: Sequence[str] = (), *, gathers_times: bool = False) -> Table:
    """The columns that `parts` names, without empty rows, repeated headers and footers."""
    whole = set(map(plain, source.header))
    pieces = {name: each for name, each in parts.compound.items() if plain(name) not in whole}
    table = Table(source, parts, {}, np.zeros(0), np.zeros(0), list(source.notes), pieces=pieces)
    flags = {piece: flag for name, flag in parts.flags.items() for piece in table.pieces_of(name)}
    needed = table.pieces_of(*(name for name in parts.flags if name not in optional))
    positions = locate(source.name, source.header, flags, set(flags) - set(needed))
    limits.check(source.name, source.rows, limits.ROWS, "rows")
    # Footnotes announce themselves in the first column, wanted or not.
    wanted = sorted({*positions.values(), *([0] if source.is_sheet else [])})
    if parts.good:
        keys = table.pieces_of(parts.good), table.pieces_of(parts.unit, None if gathers_times else parts.time)
        batches = _load_long(source, wanted, *([wanted.index(positions[name]) for name in each] for each in keys))
    else:
        limits.check_goods(source.name, len(parts.prices), source.rows)
        batches = list(source.batches(wanted))
    if not batches:
        raise InputError(f"{source.name}: there are no rows below the header.")
    loaded = {at: pa.chunked_array([columns[i] for columns, _ in batches]) for i, at in enumerate(wanted)}
    columns, lines = {name: loaded[at] for name, at in positions.items()}, np.concatenate([each for _, each in batches])
    table = _tidy(dataclasses.replace(table, columns=columns, lines=lines, order=lines, positions=positions), loaded)
    if not len(table):
        raise table.error("there are no rows below the header.")
    return dataclasses.replace(table, order=np.arange(len(table), dtype=np.int32))


def _load_long(source: Source, wanted: list[int], good: list[int], keys: list[int]) -> list[Block]:
    """The batches of a long table. The rest of a very large one is loaded only once all has passed the limits."""
    census, size, left = limits.Census(source.name), 0, False
    held: list[Block] = []
    for columns, lines in source.batches(wanted):
        for at in (*good, *keys):
            if pa.types.is_nested(columns[at].type):
                name = source.header[wanted[at]]
                raise InputError(f"{source.name}: {name} holds lists or records. It must hold names or numbers.")
        census.add([columns[at] for at in good], [columns[at] for at in keys])
        size += sum(column.nbytes for column in columns) + lines.nbytes
        if not (left := size > _BYTES_SAFE_TO_HOLD):
            held.append((columns, lines))
    census.finish()
    if not left:
        return held
    if source.resume:
        return [*held, *source.resume(wanted, len(held))]
    return [*held, *itertools.islice(source.batches(wanted), len(held), None)]


def _tidy(table: Table, loaded: dict[int, pa.ChunkedArray]) -> Table:
    empty = _everywhere(len(table), loaded, lambda _, column: _is_blank(column))
    if not table.source.is_sheet:
        return table.drop(empty, "with nothing in the columns read")
    header = table.source.header
    repeats = _everywhere(len(table), loaded, lambda at, column: pc.equal(pc.utf8_ltrim(column, "\ufeff"), header[at]))
    footer = _footer(loaded, empty)
    for rows, what in ((empty, "empty"), (repeats, "repeating the header"), (footer, "notes at the end")):
        if rows.any():
            first = f"{table.source.place} {table.lines[rows.argmax()]}"
            table.notes.append(f"Skipped {count(rows.sum(), table.source.place)}: {what} (first: {first}).")
    return table.take(~(empty | repeats | footer))


def _everywhere(
    size: int, loaded: dict[int, pa.ChunkedArray], test: Callable[[int, pa.ChunkedArray], pa.ChunkedArray]
) -> np.ndarray:
    """The rows where `test` holds in every column."""
    rows = np.ones(size, bool)
    for position, column in loaded.items():
        if rows.any():
            rows &= test(position, column).fill_null(False).to_numpy()
    return rows


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if not is_text(column):
        return column.is_null(nan_is_null=True)
    return pc.equal(pc.utf8_trim_whitespace(column.cast(pa.string())), "").fill_null(True)


def _footer(loaded: dict[int, pa.ChunkedArray], empty: np.ndarray) -> np.ndarray:
    """The last rows, while they are words with no data beside them."""
    footer = np.zeros(len(empty), bool)
    for row in np.flatnonzero(~empty)[: -_FOOTER_ROWS - 1 : -1]:
        first, *others = ((column[int(row)].as_py() or "").strip() for column in loaded.values())
        is_remark = re.search(r"[^\W\d]{2}|^[-=*_#]+$", first) and not any(others)
        is_note = re.match(r"#\s|\*+\s|(sources?|notes?)\s*:", first, re.IGNORECASE)
        if not (is_remark or is_note):
            break
        footer[row] = True
    return footer
