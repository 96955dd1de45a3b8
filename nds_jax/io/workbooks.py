"""An xlsx workbook, read cell by cell as text."""

import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa
from openpyxl.cell.read_only import ReadOnlyCell

from nds_jax.errors import InputError
from nds_jax.io import limits
from nds_jax.io.columns import HEADER_SEARCH_ROWS, choose_table, find_header
from nds_jax.io.delimited import Opener
from nds_jax.io.table import Block, Source, cell_text, count

_BATCH_ROWS = 10_000


@contextmanager
def _workbook(name: str, opener: Opener, *, formulas: bool = False) -> Iterator[Any]:
    # openpyxl warns of styles and extensions that it skips, none of which hold data.
    with opener() as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        with zipfile.ZipFile(file) as archive:
            size = sum(each.file_size for each in archive.infolist())
        limits.check(name, size, limits.WHOLE_BYTES, "bytes of unpacked size for xlsx", "Save it as CSV.")
        book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
        try:
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record a wrong size, which would cut the table short
            yield book
        finally:
            book.close()


def _tabs(name: str, opener: Opener) -> list[str]:
    """The tabs that Excel shows, charts included. openpyxl's sheets forget whether a chart is hidden."""
    with opener() as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        reader = openpyxl.reader.excel.ExcelReader(file, read_only=True)
        reader.read_manifest()
        reader.read_workbook()
        return [sheet.name for sheet in reader.parser.sheets if sheet.state == "visible"]


def _text(cell: Any) -> str:
    """A cell's value, with the leading zeros that a format such as 00000 shows."""
    text = cell_text(cell.value)
    if text.isdigit() and cell.data_type == "n" and set(cell.number_format) == {"0"}:
        return text.zfill(len(cell.number_format))
    return text


def _merged(page: Any) -> dict[int, set[int]]:
    """For each column, the rows that repeat the cell above. openpyxl's fast reader passes over merged cells."""
    found = defaultdict[int, set[int]](set)
    with page._get_source() as xml:
        for cells in re.findall(rb'mergeCell ref="([A-Z\d:]+)"', xml.read()):
            column, top, _, bottom = openpyxl.utils.range_boundaries(cells.decode())
            found[column - 1].update(range(top + 1, bottom + 1))
    return found


def _refuse_unsaved_formulas(name: str, opener: Opener, title: str, valueless: set[str], last_row: int) -> None:
    with _workbook(name, opener, formulas=True) as book:
        for cell in itertools.chain.from_iterable(book[title].iter_rows(max_row=last_row)):
            if cell.data_type == "f" and cell.coordinate in valueless:
                raise InputError(
                    f"{name}: cell {cell.coordinate} holds a formula whose value was never saved. Open the workbook "
                    "in Excel or LibreOffice, and save it again."
                )


def open_workbook(name: str, opener: Opener, wanted: Collection[str], sheet: str | int | None) -> Source:
    with _workbook(name, opener) as book:
        tops = {
            page.title: [list(map(cell_text, row)) for row in page.iter_rows(1, HEADER_SEARCH_ROWS, values_only=True)]
            for page in book.worksheets
        }
    tabs = _tabs(name, opener)
    title = choose_table(name, tops, tabs, wanted, sheet, "sheet")
    (_, filled), above = find_header(tops[title], wanted)
    if not filled:
        raise InputError(f'{name}: sheet "{title}" is empty.')
    notes = [f'Read sheet "{title}", one of {len(tops)}.'] if len(tops) > 1 else []
    if any(map(any, tops[title][:above])):
        notes.append(f"Skipped {count(above, 'row')} above the header.")

    def batches(positions: list[int]) -> Iterator[Block]:
        valueless: set[str] = set()

        def text(cell: Any) -> str:
            if cell.value is None and isinstance(cell, ReadOnlyCell) and cell.data_type == "n":
                valueless.add(cell.coordinate)
            return _text(cell)

        def lines(page: Any) -> Iterator[list[str]]:
            merged, last = _merged(page), dict.fromkeys(positions, "")
            for number, row in enumerate(page.iter_rows(min_row=above + 2, max_col=max(positions) + 1), above + 2):
                last = {at: last[at] if number in merged.get(at, ()) else text(row[at]) for at in positions}
                yield list(last.values())

        with _workbook(name, opener) as book:
            line, texts = above + 2, lines(book[title])
            while batch := list(itertools.islice(texts, _BATCH_ROWS)):
                columns = [pa.array(column, pa.string()) for column in zip(*batch, strict=True)]
                yield columns, np.arange(line, line + len(batch), dtype=np.int32)
                line += len(batch)
                limits.check(name, line, limits.ROWS, "rows")
        if valueless:
            _refuse_unsaved_formulas(name, opener, title, valueless, line)

    return Source(name, tops[title][above], 0, batches, "row", is_sheet=True, notes=notes)
