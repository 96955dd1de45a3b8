"""Time as integers, dates, months or quarters, and the integer periods that order it."""

import calendar
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from nds_jax.errors import InputError, option
from nds_jax.io import limits
from nds_jax.io.labels import labels
from nds_jax.io.table import Table, cell_text, count
from nds_jax.io.time_columns import CLOCK, put_together, without_clock

ORDERS = ("dmy", "mdy", "ymd")
SPANS = ("day", "week", "month", "quarter")

_SPELLINGS = "Use whole numbers, dates (2020-01-31), months (2020-01), weeks (2020-W05) or quarters (2020Q1)."
_CLOCK = re.compile(CLOCK)
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_YEAR = r"(?P<year>\d{4}|\d\d)"
_PARTS_OF_A_YEAR = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.: ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/.' ]*{_YEAR}",
        rf"(?P<quarter>[1-4])q[-/.' ]*{_YEAR}",
        r"(?P<year>\d{4})[- ]?w(?P<week>\d{1,2})",
        r"(?P<year>\d{4})(?:[-/]|[- ]?m)(?P<month>\d{1,2})",
        r"(?P<month>\d{1,2})[-/](?P<year>\d{4})",
        rf"(?P<name>[a-z]{{3,9}})[-/.,' ]*{_YEAR}",
    )
]


class Moment(NamedTuple):
    """The first day of a date, week, month or quarter, and its standard spelling."""

    day: date
    span: str
    label: str


class Times(NamedTuple):
    """A time column. `codes` gives each row's position in the distinct periods, which ascend."""

    codes: np.ndarray
    periods: np.ndarray
    labels: pa.Array
    starts: np.ndarray  # the integers themselves, or the ordinals of the first days
    kind: str  # what a period counts: integer, day, month, quarter, or week, of which Stata has 52 in every year
    order: str | None  # of day, month and year, where the file shows one


def times(table: Table, name: str, order: str | None, kind: str | None, span: str | None = None) -> Times:
    """The time column, gathered into periods of one of `SPANS` if that is given.

    `kind` is that of the file that a model was fitted to, so that periods compare.
    """
    days, has_clock = without_clock(table, name)
    # Stata's codes give the order, unless their labels are times themselves.
    named = [label.lower() for label in table.value_names(name).values()]
    are_times = bool(named) and all(any(_moment(label, each) for each in ORDERS) for label in named)
    as_codes = kind == "integer" or (kind is None and not are_times)
    codes, names = labels(days, name, "Every row needs a period.", as_codes=as_codes)
    if name in table.pieces:
        names = put_together(table, name, names)
    whole = pc.match_substring_regex(names, r"^-?\d{1,18}$").to_numpy(zero_copy_only=False)
    if whole.all() and (kind == "integer" or not _are_compact_dates(names)):
        if kind not in (None, "integer"):
            raise table.error(f"{name} holds whole numbers, but the model was fitted to dates. Use dates.")
        if span:
            raise table.error(f"{option('period')} gathers dates, and {name} holds whole numbers, not dates.")
        periods, position = np.unique(names.cast(pa.int64()).to_numpy(), return_inverse=True)
        return Times(position[codes], periods, pa.array(periods), periods, "integer", None)
    if kind == "integer" or (whole[codes].mean() > 0.5 and not _are_compact_dates(names.filter(pa.array(whole)))):
        advice = "Number the periods throughout" + (
            ", as in the fitted data." if kind else ", or use dates throughout."
        )
        table.refuse(~whole[codes], f"{name} is not a whole number", advice, show=name)

    limits.check(table.source.name, len(names), limits.DATES, "distinct dates", f"Check {option('time')}.")
    texts = [text.lower() for text in names.to_pylist()]
    moments, order = _moments(table, name, texts, codes, order)
    spans = np.array([moment.span for moment in moments])
    table.refuse((spans != spans[codes[0]])[codes], f"{name} is not a {spans[codes[0]]}", "Use one kind.", show=name)
    if span:
        if moments[0].span not in ("date", span) and (moments[0].span, span) != ("month", "quarter"):
            raise table.error(f"{name} holds {moments[0].span}s, which cannot be gathered into {span}s.")
        moments = [_gathered(moment.day, span) for moment in moments]
    elif kind is None and table.positions.get(name) in table.source.stata_weeks:
        kind = "week"
    if kind == "week":
        moments = [_as_stata_counts(moment) for moment in moments]
    starts, first, position = np.unique([m.day.toordinal() for m in moments], return_index=True, return_inverse=True)
    distinct = [moments[i] for i in first]
    kind = kind or _kind(distinct)
    periods = np.array([_period(moment.day, kind) for moment in distinct])
    crowded = np.append(False, np.diff(periods) == 0)[position[codes]]
    table.refuse(
        crowded, f"{name} has a second date in one {kind}", f"The fitted data had one a {kind}.", droppable=False
    )
    if span:
        table.notes.append(f"Gathered {name} into {count(len(distinct), span)}{', from Monday' * (span == 'week')}.")
    elif has_clock:
        table.notes.append(f"Ignored the time of day in {name}.")
    if not all(re.search(r"\d{4}", text) for text in texts):
        if distinct[-1].day.year - distinct[0].day.year > 60:
            raise table.error(f"{name} has two-digit years whose century is unclear. Write them with four digits.")
        table.notes.append(f"Read the two-digit years in {name} as {distinct[0].day.year} to {distinct[-1].day.year}.")
    return Times(position[codes], periods, pa.array([moment.label for moment in distinct]), starts, kind, order)


def start_of(value: object, kind: str, order: str | None, flag: str) -> int:
    """One time given by the user, on the scale of `Times.starts`. Beside dates, a bare year is its first day."""
    text = cell_text(value).strip().lower()
    if kind == "integer":
        if not re.fullmatch(r"-?\d{1,18}", text):
            raise InputError(f'{flag} is "{value}", but the periods are whole numbers. Give a whole number.')
        return int(text)
    text = f"{text}-01-01" if re.fullmatch(r"\d{4}", text) else text
    moments = [moment for each in ([order] if order else _orders([text])) if (moment := _moment(text, each))]
    days = {(_as_stata_counts(moment) if kind == "week" else moment).day for moment in moments}
    if not days:
        raise InputError(f'{flag} is "{value}", which is not a date or a quarter. Write it as 2020-01-31 or 2020Q1.')
    if len(days) > 1:
        raise InputError(
            f'{flag} is "{value}", which is ambiguous. Write it as {min(days)}, or give {option("date_order")}.'
        )
    return days.pop().toordinal()


def parse_time(value: object, layout: Mapping[str, Any]) -> int:
    """The `Panel.period` that a number, date or quarter falls in, for a panel read with this layout."""
    kind = layout.get("time_kind")
    if not kind:
        raise InputError(f"These data have no periods. Read them with {option('time')}.")
    start = start_of(value, kind, layout.get("time_order"), "The time")
    return start if kind == "integer" else _period(date.fromordinal(start), kind)


def _are_compact_dates(names: pa.Array) -> bool:
    compact = pc.all(pc.match_substring_regex(names, r"^(19|20)\d{6}$")).as_py()
    return bool(compact) and all(_moment(text, "ymd") for text in names.to_pylist())


def _orders(texts: Sequence[str]) -> Sequence[str]:
    """The orders to try. A two-digit year comes first only between dashes."""
    return ORDERS if any(re.match(r"\d\d-\d\d-\d\d\b", text) for text in texts) else ORDERS[:2]


def _moments(
    table: Table, name: str, texts: list[str], codes: np.ndarray, given: str | None
) -> tuple[list[Moment], str | None]:
    """Every text read in the one order of day, month and year that fits them all."""
    depends = any(re.match(r"\d{1,2}[-/.] ?\d{1,2}[-/.]", text) for text in texts)
    orders = [given] if given else _orders(texts) if depends else ORDERS[:1]
    readings = {order: [_moment(text, order) for text in texts] for order in orders}
    failed = {order: np.array([moment is None for moment in reading])[codes] for order, reading in readings.items()}
    best = min(orders, key=lambda order: failed[order].sum())
    advice = f"The other dates are in the order {best}; {option('date_order')} sets it. " if depends else ""
    table.refuse(failed[best], f"{name} is not a valid time", advice + _SPELLINGS, show=name)
    rivals = [order for order in orders if order != best and not failed[order].any()]
    for rival in rivals:
        differs = np.array([one != other for one, other in zip(readings[best], readings[rival], strict=True)])
        advice = (
            f"Give {option('date_order', 'dmy')} if the day comes first, "
            f"{option('date_order', 'mdy')} if the month does, or ymd."
        )
        table.refuse(
            differs[codes], f"{name} is ambiguous in the order of day and month", advice, show=name, droppable=False
        )
    return [moment for moment in readings[best] if moment], given or (best if depends and not rivals else None)


def _moment(text: str, order: str) -> Moment | None:
    text = _CLOCK.sub("", text)
    try:
        for pattern in _PARTS_OF_A_YEAR:
            if found := pattern.fullmatch(text):
                return _part_of_year(found.groupdict())
        day = _day(text, order)
    except (ValueError, OverflowError):
        return None
    return Moment(day, "date", day.isoformat())


def _part_of_year(parts: dict[str, str]) -> Moment:
    year = _year(parts["year"])
    if "quarter" in parts:
        return Moment(date(year, 3 * int(parts["quarter"]) - 2, 1), "quarter", f"{year}Q{parts['quarter']}")
    if "week" in parts:
        return Moment(date.fromisocalendar(year, int(parts["week"]), 1), "week", f"{year}-W{parts['week']:0>2}")
    month = int(parts["month"]) if "month" in parts else parser.parserinfo().month(parts["name"]) or 0
    return Moment(date(year, month, 1), "month", f"{year}-{month:02}")


def _day(text: str, order: str) -> date:
    if re.fullmatch(r"\d{8}", text):
        return date.fromisoformat(text)
    if found := _THREE_NUMBERS.fullmatch(text):
        parts = dict(zip("ymd" if len(found[1]) == 4 else order, found.group(1, 3, 4), strict=True))
        return date(_year(parts["y"]), int(parts["m"]), int(parts["d"]))
    if found := re.fullmatch(rf"(\d{{1,2}})[-/ ]?([a-z]{{3,9}})[-/ ]?{_YEAR}", text):
        return date(_year(found[3]), parser.parserinfo().month(found[2]) or 0, int(found[1]))
    # dateutil fills in what is missing, so a full date is one that reads the same from two defaults.
    days = {parser.parse(text, default=datetime(year, month, month), ignoretz=True) for year, month in ((4, 1), (8, 3))}
    if len(days) > 1 or not re.search("[a-z]{3}", text):
        raise ValueError(text)
    return days.pop().date()


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) + (0 if len(digits) == 4 else 1900 if int(digits) >= 69 else 2000)


def _gathered(day: date, span: str) -> Moment:
    if span == "day":
        return Moment(day, "date", day.isoformat())
    year = day.isocalendar().year if span == "week" else day.year
    number = {"week": day.isocalendar().week, "month": day.month, "quarter": (day.month + 2) // 3}[span]
    return _part_of_year({"year": f"{year:04}", span: str(number)})


def _as_stata_counts(moment: Moment) -> Moment:
    """Stata's first week starts on 1 January, and its last takes up the days that are left."""
    if moment.span != "week":
        return moment
    year, week, _ = moment.day.isocalendar()
    day = date(year, 1, 1) + timedelta(weeks=week - 1)
    return Moment(day, "date", day.isoformat())


def _kind(moments: Sequence[Moment]) -> str:
    """What to count. Monthly and quarterly dates are unevenly many days apart, so their months are counted."""
    if moments[0].span in ("month", "quarter"):
        return moments[0].span
    days = [moment.day for moment in moments]
    month_ends = all(day.day == calendar.monthrange(day.year, day.month)[1] for day in days)
    weekly = len({day.weekday() for day in days}) == 1
    if weekly or not (month_ends or len({day.day for day in days}) == 1):
        return "day"
    return "quarter" if len({day.month % 3 for day in days}) == 1 else "month"


def _period(day: date, kind: str) -> int:
    months = 12 * day.year + day.month - 1
    weeks = 52 * day.year + min((day - date(day.year, 1, 1)).days // 7, 51)
    return {"day": day.toordinal(), "week": weeks, "month": months, "quarter": months // 3}[kind]
