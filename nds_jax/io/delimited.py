"""Delimited text: its encoding, its delimiter, its header, and its rows with their line numbers."""

import csv
import io
import itertools
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from nds_jax.errors import InputError, option
from nds_jax.io import limits
from nds_jax.io.columns import HEADER_SEARCH_ROWS, find_header
from nds_jax.io.table import Block, Source, count
from nds_jax.io.text import encoding_of

Opener = Callable[[], AbstractContextManager[IO[bytes]]]

_CHUNK = 1 << 22
_LINES_IN_A_CELL = 200
_MOST_OVERLONG = 10_000  # with more such lines it is the header that is wrong


def open_delimited(name: str, opener: Opener, wanted: Collection[str], encoding: str | None) -> Source:
    """A CSV or TSV file. Its delimiter and header are those that show most of the wanted names."""
    lines, sample = _survey(name, opener)
    if not (encoding := encoding or encoding_of(sample)):
        raise InputError(
            f"{name}: this does not look like text in UTF-8, UTF-16 or Windows-1252. Name its encoding, as in "
            f"{option('encoding', 'cp1251')}, gbk or cp1252; or save it as UTF-8 CSV, xlsx, Stata or Parquet."
        )
    notes = []
    if encoding == "cp1252":
        notes.append(f"Read the text as Windows-1252. If names look wrong, give {option('encoding')}.")

    with _decoded(name, opener, encoding) as text:
        top = list(itertools.takewhile(bool, (_line(name, text) for _ in range(HEADER_SEARCH_ROWS))))
    if not "".join(top).strip():
        raise InputError(f"{name}: the file is empty.")
    candidates = (_header(top, delimiter, wanted) for delimiter in ",;\t|")
    _, delimiter, header, above, through = max(candidates, key=lambda candidate: candidate[0])
    if "".join(top[:above]).strip():
        notes.append(f"Skipped {count(above, 'line')} above the header.")
    below = [line.split(delimiter) for line in top[through:] if line.strip()]
    if len({row[0] for row in below if len(row) == len(header) + 1 and row[-1].strip()}) == len(below) > 1:
        header = ["", *header]
        notes.append("Took the first field of each line for its row name, which R leaves out of the header.")
    dialect = _Dialect(name, delimiter, len(header))

    def batches(positions: list[int], skip: int = 0) -> Iterator[Block]:
        with _decoded(name, opener, encoding) as text:
            for _ in range(through):
                text.readline()
            line = through + 1
            for number, chunk in enumerate(_chunks(name, text)):
                size = chunk.count("\n")
                if number >= skip:
                    yield dialect.regular(chunk, positions, line, size) or dialect.irregular(chunk, positions, line)
                line += size

    return Source(
        name,
        header,
        lines - through,
        batches,
        "line",
        is_sheet=True,
        delimiter=delimiter,
        notes=notes,
        resume=batches,
        overlong=dialect.overlong,
    )


def _survey(name: str, opener: Opener) -> tuple[int, bytes]:
    """The number of lines, and the first stretch of them that is not plain ASCII. It stops at any limit passed."""
    size, feeds, returns, sample, last = 0, 0, 0, b"", b""
    with opener() as file:
        while block := file.read(_CHUNK):
            rest = file.readline(limits.LINE_CHARACTERS)
            block += rest + file.read(len(rest) % 2 if b"\0" in rest else 0)  # UTF-16 is cut between its letters
            size, last = size + len(block), block[-2:]
            sample = block if sample.isascii() else sample
            if b"\n" in block:
                feeds += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
            else:
                returns += block.count(b"\r")
            limits.check_unpacked(name, size)
            limits.check(name, feeds + returns - 1, limits.ROWS, "rows")
            limits.check(name, size // (feeds + returns + 1), limits.LINE_CHARACTERS, "characters in a line")
    return feeds + returns + (b"\n" not in last), sample


@contextmanager
def _decoded(name: str, opener: Opener, encoding: str) -> Iterator[IO[str]]:
    with opener() as file:
        try:
            text = io.TextIOWrapper(file, encoding)
        except LookupError:
            raise InputError(
                f'Unknown {option("encoding")} "{encoding}". Try utf-8, cp1252, cp1250 or shift_jis.'
            ) from None
        try:
            yield text
        except UnicodeError:
            raise InputError(
                f"{name}: the text is not valid {encoding}. Save it as UTF-8, or name its encoding, as in "
                f"{option('encoding', 'cp1250')}."
            ) from None


def _line(name: str, text: IO[str]) -> str:
    line = text.readline(limits.LINE_CHARACTERS + 1)
    limits.check(name, len(line), limits.LINE_CHARACTERS, "characters in a line")
    return line


def _header(
    top: list[str], delimiter: str, wanted: Collection[str]
) -> tuple[tuple[int, int], str, list[str], int, int]:
    """With this delimiter: the best header's score, its cells, the lines above it and the lines up to its end."""
    rows, ends = [], []
    # Starting afresh on each line keeps a stray quote in a title from swallowing the header.
    for start in range(len(top)):
        reader = csv.reader(top[start : start + 10], delimiter=delimiter, skipinitialspace=True)
        try:
            rows.append(next(reader))
        except csv.Error:
            rows.append([])
        ends.append(start + reader.line_num)
    score, at = find_header(rows, wanted)
    return score, delimiter, rows[at], at, ends[at]


def _chunks(name: str, text: IO[str]) -> Iterator[str]:
    """The text in pieces that end where a row ends."""
    while chunk := text.read(_CHUNK):
        pieces = [chunk + _line(name, text)]
        quotes = pieces[0].count('"') if '"' in pieces[0] else 0
        while quotes % 2 and len(pieces) < _LINES_IN_A_CELL:
            pieces.append(_line(name, text))
            quotes += pieces[-1].count('"')
        chunk = "".join(pieces).removesuffix("\x1a")
        yield chunk if chunk.endswith("\n") else chunk + "\n"


@dataclass(frozen=True)
class _Dialect:
    name: str
    delimiter: str
    width: int
    overlong: dict[int, int] = field(default_factory=dict)

    def regular(self, chunk: str, positions: list[int], line: int, size: int) -> Block | None:
        """The fast way, if each line is one row as wide as the header."""
        if '"' in chunk and f'{self.delimiter} "' in chunk:
            return None
        names = [str(position) for position in positions]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(chunk.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(self.width)], use_threads=False, block_size=8 * _CHUNK
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != size:
            return None
        return [column.combine_chunks() for column in table.columns], np.arange(line, line + size, dtype=np.int32)

    def irregular(self, chunk: str, positions: list[int], first: int) -> Block:
        """The slow way, for ragged rows and line breaks within cells. A field that a row lacks is null."""
        reader = csv.reader(io.StringIO(chunk), delimiter=self.delimiter, skipinitialspace=True)
        columns: list[list[str | None]] = [[] for _ in positions]
        lines, line = [], first
        try:
            for row in reader:
                end = first + reader.line_num
                if len(row) > self.width or end > line + 1:
                    self._check(row, line)
                for column, position in zip(columns, positions, strict=True):
                    column.append(row[position] if position < len(row) else None)
                lines.append(line)
                line = end
        except csv.Error:
            raise self._unclosed(line) from None
        return [pa.array(column, pa.string()) for column in columns], np.array(lines, np.int32)

    def _check(self, row: list[str], line: int) -> None:
        if any(part.count(self.delimiter) >= self.width - 1 for cell in row for part in cell.split("\n")[1:]):
            raise self._unclosed(line)
        if any(cell.strip() for cell in row[self.width :]):
            self.overlong[line] = len(row)
        if len(self.overlong) > _MOST_OVERLONG:
            line, fields = min(self.overlong.items())
            raise InputError(
                f"{self.name}: line {line} has {fields} fields and the header has {self.width}. "
                f"Put quotes around values that hold {self.delimiter!r}, and give every column a name."
            )

    def _unclosed(self, line: int) -> InputError:
        return InputError(f"{self.name}: a quote opens on line {line} and does not close in that row. Close it.")
