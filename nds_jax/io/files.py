"""Opening a file of any supported format, or a DataFrame. The format is told from the content."""

import gzip
import itertools
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.errors import InputError, listing, option, unknown
from nds_jax.io import limits
from nds_jax.io.columns import HEADER_SEARCH_ROWS, Columns, find_header, plain
from nds_jax.io.delimited import Opener, open_delimited
from nds_jax.io.table import Batch, Source, Table, cell_text, count, load

_BATCH_ROWS = 250_000
_SHEET_BATCH_ROWS = 10_000
# What the libraries raise on a damaged file. XML errors are SyntaxErrors; a zip with a password is a RuntimeError.
_DAMAGE = (
    OSError, EOFError, ValueError, LookupError, SyntaxError, RuntimeError, struct.error, zlib.error,
    zipfile.BadZipFile, pa.ArrowException,
)  # fmt: skip


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    parts: Columns,
    optional: list[str],
    encoding: str | None,
    sheet: str | int | None,
) -> Table:
    """The columns that `parts` names. Those in `optional` may be missing."""
    if isinstance(source, pd.DataFrame):
        return load(_open_frame(source), parts, optional)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        if not path.is_file():
            problem = "this is a folder or a stream, not a file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {problem}. Check the path.")
        limits.check(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes of file size")
        return load(_open_file(path, parts.flags, encoding, sheet), parts, optional)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: there is no permission to read it, or another program holds it open.") from None
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".")
        raise InputError(f"{path.name}: the file is damaged or cut short ({cause}). Export it again.") from error


def _open_file(path: Path, wanted: Collection[str], encoding: str | None, sheet: str | int | None) -> Source:
    name = path.name
    opener, inner = _unpack(path)
    with opener() as file:
        start = file.read(16)
    is_stata = start.startswith(b"<stata_dta>") or (inner.lower().endswith(".dta") and start[1:2] in (b"\1", b"\2"))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    if sheet is not None and not start.startswith(b"PK\3\4"):
        raise InputError(f"{name}: {option('sheet')} is for xlsx workbooks. Leave it out.")
    if not (is_stata or start.startswith((b"PK\3\4", b"PAR1"))):
        return open_delimited(name, opener, wanted, encoding)
    if inner != name:
        with opener() as file:
            while file.read(1 << 22):
                limits.check_unpacked(name, file.tell())
    if is_stata:
        return _open_stata(name, opener)
    return _open_parquet(name, opener) if start.startswith(b"PAR1") else _open_workbook(name, opener, wanted, sheet)


def _unpack(path: Path) -> tuple[Opener, str]:
    """A way to open the table inside a gz or zip file, or else the file itself, and that table's name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(b"\x1f\x8b"):
        return lambda: cast(IO[bytes], gzip.open(path)), path.stem
    if start not in (b"PK\3\4", b"PK\5\6"):
        return lambda: path.open("rb"), path.name
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():
            return lambda: path.open("rb"), path.name
        files = [each for each in archive.infolist() if not each.is_dir() and Path(each.filename).name[:1] != "."]
    tables = [each for each in files if each.filename.lower().endswith((".csv", ".tsv", ".xlsx", ".dta", ".parquet"))]
    members = tables or files
    if len(members) != 1:
        held = listing(each.filename for each in members) or "nothing"
        raise InputError(f"{path.name}: a zip file must hold one table, and this holds {held}. Unpack the one to read.")
    limits.check_unpacked(path.name, members[0].file_size)

    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(members[0].filename) as file:
            yield file

    return opener, members[0].filename


def _open_frame(frame: pd.DataFrame) -> Source:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]

    def column(position: int) -> pa.Array:
        if position < frame.shape[1]:
            return _to_arrow(frame.iloc[:, position])
        return _to_arrow(pd.Series(frame.index.get_level_values(levels[position - frame.shape[1]])))

    def batches(positions: list[int]) -> Iterator[Batch]:
        columns = [column(position) for position in positions]
        for start in range(0, len(frame), _BATCH_ROWS):
            stop = min(start + _BATCH_ROWS, len(frame))
            yield [each[start:stop] for each in columns], np.arange(start, stop, dtype=np.int32)

    return Source("DataFrame", [str(name) for name in (*frame.columns, *levels)], len(frame), batches, "position")


def _to_arrow(column: pd.Series) -> pa.Array:
    """A column in Arrow's types. One of mixed or unusual types becomes text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(codes, _to_arrow(pd.Series(column.cat.categories)), mask=codes < 0)
    try:
        array = pa.array(column, from_pandas=True)
        if not pa.types.is_nested(array.type) and not isinstance(array.type, pa.BaseExtensionType):
            return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    blank = column.isna().to_numpy()
    return pa.array([cell_text(value) for value in column], pa.string(), mask=blank)


def _open_parquet(name: str, opener: Opener) -> Source:
    import pyarrow.parquet

    with opener() as file:
        parquet = pyarrow.parquet.ParquetFile(file)
        header, about = parquet.schema_arrow.names, parquet.metadata
    limits.check_unpacked(name, sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))

    def batches(positions: list[int]) -> Iterator[Batch]:
        names, line = [header[position] for position in positions], 1
        with opener() as file:
            parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
            for batch in parquet.iter_batches(_BATCH_ROWS, columns=names, use_threads=False):
                # Through pandas, which knows the periods that it stored as bare integers.
                frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
                columns = [
                    _to_arrow(frame[each]) if isinstance(batch[each].type, pa.BaseExtensionType) else batch[each]
                    for each in names
                ]
                yield columns, np.arange(line, line + len(batch), dtype=np.int32)
                line += len(batch)

    return Source(name, header, about.num_rows, batches, "row")


def _open_stata(name: str, opener: Opener) -> Source:
    with opener() as file, pd.read_stata(file, iterator=True) as reader:
        header = list(reader.variable_labels())
        rows = int(getattr(reader, "_nobs", 0))  # pandas has no public count short of reading every row

    def batches(positions: list[int]) -> Iterator[Batch]:
        names, line = [header[position] for position in positions], 1
        with opener() as file, pd.read_stata(file, columns=names, chunksize=_BATCH_ROWS) as reader:
            while True:
                with warnings.catch_warnings(action="ignore"):
                    frame = next(reader, None)
                if frame is None or frame.empty:
                    return
                yield [_stata_column(frame[each]) for each in names], np.arange(line, line + len(frame), dtype=np.int32)
                line += len(frame)

    return Source(name, header, rows, batches, "observation")


def _stata_column(column: pd.Series) -> pa.Array:
    """A column in a type that does not depend on whether this batch has missing or unlabelled values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _to_arrow(column.astype(object).map(cell_text, na_action="ignore")).cast(pa.string())
    return _to_arrow(column.astype(float) if pd.api.types.is_numeric_dtype(column) else column)


@contextmanager
def _workbook(name: str, opener: Opener) -> Iterator[Any]:
    import openpyxl

    # openpyxl warns of styles and extensions that it skips, none of which hold data.
    with opener() as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        with zipfile.ZipFile(file) as archive:
            size = sum(each.file_size for each in archive.infolist())
        limits.check(name, size, limits.WORKBOOK_BYTES, "bytes of unpacked size for xlsx", "Save it as CSV.")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        try:
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
            yield book
        finally:
            book.close()


def _open_workbook(name: str, opener: Opener, wanted: Collection[str], sheet: str | int | None) -> Source:
    with _workbook(name, opener) as book:
        tops = {
            page.title: [list(map(cell_text, row)) for row in page.iter_rows(1, HEADER_SEARCH_ROWS, values_only=True)]
            for page in book.worksheets
        }
    title = _choose_sheet(name, tops, wanted, sheet)
    (_, filled), above = find_header(tops[title], wanted)
    if not filled:
        raise InputError(f'{name}: sheet "{title}" is empty.')
    notes = [f'Read sheet "{title}", one of {len(tops)}.'] if len(tops) > 1 else []
    if any(map(any, tops[title][:above])):
        notes.append(f"Skipped {count(above, 'row')} above the header.")

    def batches(positions: list[int]) -> Iterator[Batch]:
        with _workbook(name, opener) as book:
            line = above + 2
            rows = book[title].iter_rows(min_row=line, max_col=max(positions) + 1)
            texts = ([_sheet_text(row[position]) for position in positions] for row in rows)
            while batch := list(itertools.islice(texts, _SHEET_BATCH_ROWS)):
                columns = [pa.array(column, pa.string()) for column in zip(*batch, strict=True)]
                yield columns, np.arange(line, line + len(batch), dtype=np.int32)
                line += len(batch)
                limits.check(name, line, limits.ROWS, "rows")

    return Source(name, tops[title][above], 0, batches, "row", is_sheet=True, notes=notes)


def _choose_sheet(name: str, tops: dict[str, list[list[str]]], wanted: Collection[str], sheet: str | int | None) -> str:
    if sheet is not None:
        titles = {str(number): title for number, title in enumerate(tops, 1)} | {plain(title): title for title in tops}
        if plain(str(sheet)) not in titles:
            raise InputError(f"{name}: {unknown('sheet', sheet, tops)}")
        return titles[plain(str(sheet))]
    matches = {title: find_header(top, wanted)[0][0] for title, top in tops.items()}
    best = [title for title in tops if matches[title] == max(matches.values())]
    if len(best) > 1 and matches[best[0]]:
        raise InputError(
            f"{name}: sheets {listing(best)} all have the columns. Choose one, as in {option('sheet', best[0])}."
        )
    return best[0]


def _sheet_text(cell: Any) -> str:
    """A cell's value, with the leading zeros that a format such as 00000 shows."""
    text = cell_text(cell.value)
    if text.isdigit() and cell.data_type == "n" and set(cell.number_format) == {"0"}:
        return text.zfill(len(cell.number_format))
    return text
