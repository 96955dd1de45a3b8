"""Time columns made ready to parse: without their time of day, or put together from a year and a month."""

import dataclasses
import re

import pyarrow as pa
import pyarrow.compute as pc

from nds_jax.errors import listing, option
from nds_jax.io.columns import plain
from nds_jax.io.table import SEPARATOR, Table, is_text

CLOCK = r"(t|,?\s+)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(:?\d\d)?)?$"
_SAMPLE = 1_000
# By a column's name, or else by its values.
_PARTS = {
    "quarter": (r"quart|qtr|trim|^q$", r"q[1-4]"),
    "day": (r"day|^tag$|jour|^d[ií]a$|^d+$", None),
    "week": (r"week|wk|woche|semaine|semana|^w$", r"w\d\d?"),
    "month": (r"^m[on]|month|^mese?$|^m+$", r"[a-z]{3,9}"),
    "year": (r"year|yr|jahr|ann[eé]e|^a[nñ][in]?o$|^y+$", r"(19|20)\d\d"),
}
_TOGETHER = ({"year", "quarter"}, {"year", "month"}, {"year", "week"}, {"year", "month", "day"})


def _first_clocks(column: pa.ChunkedArray) -> list[str]:
    found = (re.search(CLOCK, str(each).lower().strip()) for each in column[:_SAMPLE].to_pylist())
    return [clock[0] for clock in found if clock]


def without_clock(table: Table, name: str) -> tuple[Table, bool]:
    """With local days in place of timestamps, so that few are left to parse; and whether a time of day was seen."""
    if name in table.pieces:
        return table, False
    column = table.columns[name]
    if pa.types.is_timestamp(column.type):
        local = pc.local_timestamp(column) if column.type.tz else column
        days = pc.floor_temporal(local, unit="day")
        has_clock = not days.equals(local)
    elif is_text(column) and (clocks := _first_clocks(column)):
        text, has_clock = column.cast(pa.string()), any(re.search("[1-9]", clock) for clock in clocks)
        try:
            days = text.cast(pa.timestamp("s")).cast(pa.date32())  # many times as fast as a pattern
        except pa.ArrowInvalid:
            days = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), f"(?i){CLOCK}", "")
    else:
        return table, False
    return dataclasses.replace(table, columns=table.columns | {name: days}), has_clock


def _part(name: str, values: list[str]) -> str:
    by_name = [part for part, (pattern, _) in _PARTS.items() if re.search(pattern, plain(name))]
    by_value = [part for part, (_, form) in _PARTS.items() if form and all(re.fullmatch(form, each) for each in values)]
    return next(iter(by_value + by_name), "")


def _spelling(parts: dict[str, str]) -> str:
    year = parts["year"]
    if "month" not in parts:
        return f"{year}q{parts['quarter'].strip('q')}" if "quarter" in parts else f"{year}-w{parts['week'].strip('w')}"
    in_order = [parts[part] for part in ("year", "month", "day") if part in parts]
    return "-".join(in_order) if parts["month"].isdigit() else " ".join(reversed(in_order))


def put_together(table: Table, name: str, joined: pa.Array) -> pa.Array:
    """One spelling for each of the `joined` labels of a time that has several columns."""
    pieces, rows = table.pieces[name], [text.lower().split(SEPARATOR) for text in joined.to_pylist()]
    parts = [_part(piece, [row[at] for row in rows]) for at, piece in enumerate(pieces)]
    if set(parts) not in _TOGETHER or len(set(parts)) < len(parts):
        raise table.error(
            f"{option('time')} names {listing(pieces)}. Several columns must be a year with a quarter, a month, a "
            "week, or a month and a day, and their names must say which."
        )
    return pa.array([_spelling(dict(zip(parts, row, strict=False))) for row in rows])
