"""R's .rds and .rda files, through the optional package rdata."""

import bz2
import dataclasses
import gzip
import io
import lzma
import warnings
from collections.abc import Collection, Mapping
from typing import IO, Any

import numpy as np
import pandas as pd

from nds_jax.errors import InputError
from nds_jax.io import limits
from nds_jax.io.columns import choose_table
from nds_jax.io.delimited import Opener
from nds_jax.io.frames import open_frame
from nds_jax.io.stata import value_names
from nds_jax.io.table import Source

SUFFIXES = (".rds", ".rda", ".rdata")
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _unpacked(name: str, file: IO[bytes]) -> bytes:
    start, whole = file.read(6), io.BytesIO()
    file.seek(0)
    stream = next((opened(file) for mark, opened in _PACKINGS.items() if start.startswith(mark)), file)
    while whole.write(stream.read(1 << 22)):
        limits.check(name, whole.tell(), limits.WHOLE_BYTES, "bytes of unpacked size for R", "Save it as CSV.")
    return whole.getvalue()


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _dates(days: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(days), unit="D")


def _timestamps(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Midnights that were stored with no zone all fall within an hour of one time of day, 13 hours early at most."""
    found, zone = pd.to_datetime(_floats(seconds), unit="s"), str(attributes.get("tzone", [""])[0])
    shifted = found + pd.Timedelta(hours=13)
    if not zone and (clock := shifted - shifted.floor("D")).max() - clock.min() <= pd.Timedelta(hours=1):
        return shifted.floor("D")
    return found.tz_localize("UTC").tz_convert(zone or "UTC").tz_localize(None)


def _integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """bit64 keeps an integer's bits in a double, and the lowest one for NA."""
    bits = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)


def open_r(name: str, opener: Opener, wanted: Collection[str], chosen: str | int | None) -> Source:
    try:
        import rdata
    except ImportError:
        raise InputError(f'{name}: R files need the package rdata. Install it with: pip install "nds_jax[r]"') from None

    labels: dict[int, dict[str, str]] = {}  # by the identity of a labelled column's codes

    def labelled(codes: Any, attributes: Mapping[str, Any]) -> Any:
        if hasattr(named := attributes.get("labels", ()), "coords"):
            labels[id(codes)] = value_names(dict(zip(named.to_numpy().tolist(), named.to_series().index, strict=True)))
        return codes

    def data_frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)
        frame.attrs = {at: labels.pop(id(each)) for at, each in enumerate(columns.values()) if id(each) in labels}
        return frame

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _timestamps, "integer64": _integers}
    classes |= {"haven_labelled": labelled, "data.frame": data_frame}
    # rdata warns of each class that it does not know, such as a tibble's, and goes on to the next.
    with opener() as file, warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(_unpacked(name, file))
        try:
            found = rdata.conversion.convert(parsed, classes)
        except (TypeError, AttributeError, AssertionError) as error:
            raise InputError(
                f"{name}: it holds something that cannot be read outside R, such as a matrix within a data frame. "
                "Save the plain columns alone."
            ) from error
    objects = found if isinstance(found, dict) else {name: found}
    frames = {str(title): each for title, each in objects.items() if isinstance(each, pd.DataFrame)}
    if not frames:
        raise InputError(f"{name}: it holds no data frame. Convert the table with as.data.frame, and save it again.")
    tops = {title: [[str(column) for column in frame.columns]] for title, frame in frames.items()}
    title = choose_table(name, tops, list(tops), wanted, chosen, "data frame")
    return dataclasses.replace(open_frame(frames[title], name, from_one=True), value_names=frames[title].attrs)
