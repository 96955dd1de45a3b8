"""Opening a file of any supported format, or a DataFrame. The format is told from the content."""

import gzip
import lzma
import os
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import pandas as pd
import pyarrow as pa

from nds_jax.errors import InputError, listing, option
from nds_jax.io import limits, r_files
from nds_jax.io.columns import Columns
from nds_jax.io.delimited import Opener, open_delimited
from nds_jax.io.frames import open_frame
from nds_jax.io.parquet import open_folder, open_parquet
from nds_jax.io.stata import open_stata
from nds_jax.io.table import Source, Table, load

_DAMAGE = (EOFError, struct.error, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile)
# These come from a valid file that a library does not support too. XML errors are SyntaxErrors, and a zip with a
# password is a RuntimeError.
_UNREADABLE = (OSError, ValueError, LookupError, SyntaxError, RuntimeError, pa.ArrowException)


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    parts: Columns,
    optional: list[str],
    encoding: str | None,
    sheet: str | int | None,
    gathers_times: bool,
) -> Table:
    """The columns that `parts` names. Those in `optional` may be missing."""
    if isinstance(source, pd.DataFrame):
        return load(open_frame(source), parts, optional, gathers_times=gathers_times)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        if path.is_dir():
            return load(open_folder(path), parts, optional, gathers_times=gathers_times)
        if not path.is_file():
            problem = "this is a stream, not a file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {problem}. Check the path.")
        limits.check(path.name, path.stat().st_size, limits.FILE_BYTES, "bytes of file size")
        return load(_open_file(path, parts.spellings, encoding, sheet), parts, optional, gathers_times=gathers_times)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: there is no permission to read it, or another program holds it open.") from None
    except (*_DAMAGE, *_UNREADABLE) as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".")
        if isinstance(error, _DAMAGE):
            raise InputError(f"{path.name}: the file is damaged or cut short ({cause}). Export it again.") from error
        raise InputError(
            f"{path.name}: this could not be read ({cause}). If it opens in the program that made it, save it there "
            "as CSV. If not, it was cut short."
        ) from error


def _open_file(path: Path, wanted: Collection[str], encoding: str | None, sheet: str | int | None) -> Source:
    name = path.name
    opener, inner = _unpack(path)
    with opener() as file:
        start = file.read(16)
    if start.startswith((b"RDX", b"X\n\0\0")) or any(each.lower().endswith(r_files.SUFFIXES) for each in (name, inner)):
        return r_files.open_r(name, opener, wanted, sheet)
    is_stata = start.startswith(b"<stata_dta>") or (inner.lower().endswith(".dta") and start[1:2] in (b"\1", b"\2"))
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this is an old .xls workbook, or one with a password. Save it as plain xlsx or CSV.")
    if sheet is not None and not start.startswith(b"PK\3\4"):
        raise InputError(f"{name}: {option('sheet')} is for xlsx workbooks and R files. Leave it out.")
    if not (is_stata or start.startswith((b"PK\3\4", b"PAR1"))):
        return open_delimited(name, opener, wanted, encoding)
    if inner != name:
        with opener() as file:
            while file.read(1 << 22):
                limits.check_unpacked(name, file.tell())
    if is_stata:
        return open_stata(name, opener)
    if start.startswith(b"PAR1"):
        return open_parquet(name, opener)
    from nds_jax.io.workbooks import open_workbook  # openpyxl is slow to import

    return open_workbook(name, opener, wanted, sheet)


def _unpack(path: Path) -> tuple[Opener, str]:
    """A way to open the table inside a gz or zip file, or else the file itself, and that table's name."""
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(b"\x1f\x8b"):
        return lambda: cast(IO[bytes], gzip.open(path)), path.stem
    if start not in (b"PK\3\4", b"PK\5\6"):
        return lambda: path.open("rb"), path.name
    with zipfile.ZipFile(path) as archive:
        if {"xl/workbook.bin", "META-INF/manifest.xml"} & set(archive.namelist()):
            raise InputError(f"{path.name}: xlsb and ods workbooks are not read. Save it as xlsx or CSV.")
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
