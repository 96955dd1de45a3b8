"""Time columns made ready to read: without their time of day, by a given pattern, or put together from several."""

import dataclasses
import re
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import InputError, listing, option
from nds_jax.io.columns import plain
from nds_jax.io.labels import labels
from nds_jax.io.table import SEPARATOR, Table, is_text
from nds_jax.io.time_readings import CLOCK

_SAMPLE = 1_000
# By a column's name, or else by its values.
_PARTS = {
    "q": (r"quart|qtr|trim|^q$", r"q[1-4]"),
    "d": (r"day|^tag$|jour|^d[ií]a$|^d+$", None),
    "w": (r"week|wk|woche|semaine|semana|^w$", r"w\d\d?"),
    "m": (r"^m[on]|month|^mese?$|^m+$", r"[a-z]{3,9}"),
    "y": (r"year|yr|jahr|ann[eé]e|^a[nñ][in]?o$|^y+$", r"(19|20)\d\d"),
}
_TOGETHER = {"qy": "{y}q{q}", "my": "{y}-{m}", "wy": "{y}-w{w}", "dmy": "{y}-{m}-{d}"}


def by_pattern(texts: list[str], pattern: str) -> pd.DatetimeIndex:
    """NaT where a text does not match. Bare digits may have lost leading zeros, and a week is its Monday."""
    monday = " 1" if re.search("%[UWV]", pattern) and not re.search("%[uwaA]", pattern) else ""
    try:
        width = len(date(2000, 11, 11).strftime(pattern))
        padded = [(text.zfill(width) if text.isdigit() else text) + monday for text in texts]
        return pd.to_datetime(padded, format=f"{pattern} %u" if monday else pattern, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"{option('time_format', pattern)} is not a pattern for strptime: {error}") from None


def without_clock(table: Table, name: str, pattern: str | None) -> tuple[Table, bool]:
    """With local days in place of timestamps, so that few are left to read; and whether a time of day was seen."""
    if pattern and (name in table.pieces or not pa.types.is_temporal(table.columns[name].type)):
        codes, texts = labels(table, name, "Every row needs a period.", is_key=True)
        found = by_pattern(texts.to_pylist(), pattern)[codes]
        table.refuse(found.isna(), f"{name} does not match {option('time_format', pattern)}", "Check both.", show=name)
        table = dataclasses.replace(table, columns=table.columns | {name: pa.chunked_array([found])}, pieces={})
    if name in table.pieces:
        return table, False
    column = table.columns[name]
    if pa.types.is_timestamp(column.type):
        local = pc.local_timestamp(column) if column.type.tz else column
        days = pc.floor_temporal(local, unit="day")
        return dataclasses.replace(table, columns=table.columns | {name: days}, positions={}), not days.equals(local)
    first = column[:_SAMPLE].to_pylist() if is_text(column) else []
    if not (clocks := [found[0] for each in first if (found := re.search(CLOCK, str(each).lower()))]):
        return table, False
    try:
        days = column.cast(pa.string()).cast(pa.timestamp("s")).cast(pa.date32())  # many times as fast as a pattern
    except pa.ArrowInvalid:
        days = pc.replace_substring_regex(column.cast(pa.string()), f"(?i){CLOCK}", " ")
    return dataclasses.replace(table, columns=table.columns | {name: days}), bool(re.search("[1-9]", "".join(clocks)))


def _part(name: str, values: list[str]) -> str:
    by_name = [part for part, (pattern, _) in _PARTS.items() if re.search(pattern, plain(name))]
    by_value = [part for part, (_, form) in _PARTS.items() if form and all(re.fullmatch(form, each) for each in values)]
    return next(iter(by_value + by_name), "?")


def put_together(table: Table, name: str, joined: pa.Array) -> list[str]:
    """One spelling for each of the `joined` labels of a time that has several columns."""
    pieces, rows = table.pieces[name], [text.lower().split(SEPARATOR) for text in joined.to_pylist()]
    parts = [_part(piece, [row[at] for row in rows]) for at, piece in enumerate(pieces)]
    if (form := _TOGETHER.get("".join(sorted(parts)))) is None:
        raise table.error(
            f"{option('time')} names {listing(pieces)}. Several columns must be a year with a quarter, a month, a "
            "week, or a month and a day, and their names must say which."
        )
    return [form.format(**{part: text.lstrip("qw") for part, text in zip(parts, row, strict=False)}) for row in rows]
