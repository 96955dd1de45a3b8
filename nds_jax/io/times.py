"""Time as integers, dates, months or quarters, and the integer periods that order it."""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.errors import InputError, option
from nds_jax.io import limits
from nds_jax.io import time_readings as spelled
from nds_jax.io.labels import labels
from nds_jax.io.table import Table, cell_text, count
from nds_jax.io.time_columns import by_pattern, put_together, without_clock
from nds_jax.io.time_readings import Moment, likeliest, readings

SPANS = ("day", "week", "month", "quarter")

_COUNT = re.compile(r"([^\W\d][^\d]*)?(-?\d{1,18})")  # 7, or "week 7"


class Spelling(NamedTuple):
    """What is known of a time column beforehand."""

    order: str | None = None  # of day, month and year, as given
    pattern: str | None = None  # for `strptime`
    kind: str | None = None  # that of the file that a model was fitted to, so that periods compare
    usual_order: str | None = None  # the same


class Times(NamedTuple):
    """A time column. `codes` gives each row's position in the distinct periods, which ascend."""

    codes: np.ndarray
    periods: np.ndarray
    labels: pa.Array
    starts: np.ndarray  # the integers themselves, or the ordinals of the first days
    kind: str  # what a period counts: integer, day, month, quarter, or week, of which Stata has 52 in every year
    order: str | None  # in which its numbers were read
    days: np.ndarray | None = None  # where dates were gathered, the ordinal of each row's own


def times(table: Table, name: str, spelling: Spelling, span: str | None = None) -> Times:
    """The time column, gathered into periods of one of `SPANS` if that is given."""
    kind, (days, has_clock) = spelling.kind, without_clock(table, name, spelling.pattern)
    # Stata's codes give the order, unless their labels are times themselves.
    named = [label.lower() for label in days.value_names(name).values()]
    as_codes = kind == "integer" or (kind is None and not likeliest(readings(named)))
    codes, names = labels(days, name, "Every row needs a period.", as_codes=as_codes, is_key=True)
    texts = put_together(table, name, names) if name in days.pieces else [each.lower() for each in names.to_pylist()]
    if (numbers := _counts(table, name, texts, codes, spelling)) is not None:
        if span:
            raise table.error(f"{option('period')} gathers dates, and {name} holds whole numbers, not dates.")
        periods, position = np.unique(numbers, return_inverse=True)
        return Times(position[codes], periods, pa.array(periods), periods, "integer", None)

    limits.check(table.source.name, len(names), limits.DATES, "distinct dates", f"Check {option('time')}.")
    order, moments = _moments(table, name, texts, codes, spelling)
    spans, own_days = np.array([moment.span for moment in moments]), None
    table.refuse((spans != spans[codes[0]])[codes], f"{name} is not a {spans[codes[0]]}", "Use one kind.", show=name)
    if span:
        if spans[0] not in ("date", span) and (spans[0], span) != ("month", "quarter"):
            raise table.error(f"{name} holds {spans[0]}s, which cannot be gathered into {span}s.")
        own_days = np.array([moment.day.toordinal() for moment in moments], np.int32)[codes]
        moments = [_gathered(moment.day, span) for moment in moments]
    elif kind and spans[0] not in ("date", kind) and (spans[0], kind) != ("week", "day"):
        raise table.error(f"{name} holds {spans[0]}s, and the model was fitted to another step of time. Use its own.")
    elif kind is None and table.positions.get(name) in table.source.stata_weeks:
        kind = "week"
    if kind == "week":
        moments = [_as_stata_counts(moment) for moment in moments]
    starts, first, position = np.unique([m.day.toordinal() for m in moments], return_index=True, return_inverse=True)
    distinct = [moments[i] for i in first]
    kind = kind or spelled.kind_of(distinct)
    periods = np.array([period_of(moment.day, kind) for moment in distinct])
    crowded = np.append(False, np.diff(periods) == 0)[position[codes]]
    table.refuse(
        crowded, f"{name} has a second date in one {kind}", f"The fitted data had one a {kind}.", droppable=False
    )
    if span:
        start = ", from Monday" if span == "week" else ""
        table.notes.append(f"Gathered {name} into {count(len(distinct), span)}{start}.")
    elif has_clock:
        table.notes.append(f"Ignored the time of day in {name}.")
    shown = pa.array([moment.label for moment in distinct])
    return Times(position[codes], periods, shown, starts, kind, order, own_days)


def _counts(table: Table, name: str, texts: list[str], codes: np.ndarray, spelling: Spelling) -> np.ndarray | None:
    """The periods' numbers; or None if they are dates, as "Jan 05" and 050124 are."""
    found = [_COUNT.fullmatch(text) for text in texts]
    word = (first := found[codes[0]]) and first[1]
    is_count = np.array([bool(each and each[1] == word) for each in found])
    numbers, is_numbered = np.array([int(each[2]) for each in found if each]), spelling.kind == "integer"
    if not is_numbered and is_count[codes].mean() <= 0.5:
        return None
    may_be_dates = not is_numbered and readings([texts[codes[0]]])
    if may_be_dates and (word or not is_count.all() or not _are_counts(texts, numbers, spelling)):
        return None
    advice = "Number the periods throughout" + (", as in the fitted data." if is_numbered else ", or use dates.")
    table.refuse(~is_count[codes], f"{name} is not a whole number", advice, show=name)
    if word and not spelling.kind and numbers.min() <= 1 and spelled.fullness(numbers) < spelled.CLOSE:
        raise table.error(f"{name} has a long gap, as if its count started again in a new year. Add the year in full.")
    if spelling.kind and not is_numbered:
        raise table.error(f"{name} holds whole numbers, but the model was fitted to dates. Use dates.")
    return numbers


def _are_counts(texts: list[str], numbers: np.ndarray, spelling: Spelling) -> bool:
    """For digits that are as long as a date. They stay numbers unless they are more evenly spaced as dates."""
    found, width = readings(texts, spelling.order), max(map(len, texts))
    if not (dates := likeliest(found, spelling.usual_order)):
        # One slip among dates that end in the year must not leave them in the order of their numbers.
        return not any(np.mean(list(map(bool, each))) > 0.8 for order, each in found.items() if order[0] in "dm")
    if width > 6 or spelling.kind or spelling.order:
        return False
    best = max(spelled.evenness(order, moments) for order, moments in dates.items())
    if width <= 4:  # years and small codes pass for dates easily
        is_padded = any(text.startswith("0") for text in texts)
        is_doubtful = 1900 <= numbers.min() <= numbers.max() <= 2100 or not (is_padded or best >= spelled.CLOSE)
    else:  # with the year first, the numbers are in order as they are
        is_doubtful = all(order[0] == "y" for order in dates) and (len(dates) > 1 or best < spelled.CLOSE)
    return is_doubtful or spelled.fullness(numbers) >= spelled.CLOSE * best


def _moments(
    table: Table, name: str, texts: list[str], codes: np.ndarray, spelling: Spelling
) -> tuple[str, list[Moment]]:
    """Every text, read in one order."""
    found, pattern = readings(texts, spelling.order), option("time_format", "%d%m%y")
    if not (left := likeliest(found, spelling.usual_order)):
        failures = (np.array([moment is None for moment in each])[codes] for each in found.values())
        advice = f"Write it as 7, 2020-01-31, 2020-01, 2020-W05 or 2020Q1, or give its pattern, as in {pattern}."
        failed = min(failures, key=np.count_nonzero, default=codes >= 0)
        table.refuse(failed, f"{name} is not a valid time", advice, show=name)
    ranks = {tuple(sorted(range(len(each)), key=each.__getitem__)) for each in left.values()}
    if len(left) > 1 and len(ranks) == 1 and re.search("[/.]", texts[0]):
        left.pop("ymd", None)  # the periods are in the same order either way, and there the year is usually last
    (order, moments), *rivals = left.items()
    if rivals:
        differs = np.array([one != other for one, other in zip(moments, rivals[0][1], strict=True)])[codes]
        meanings = " or ".join(each[codes[differs.argmax()]].label for each in left.values())
        advice = f"It could be {meanings}. Give {option('date_order', 'dmy')}, mdy or ymd; or, say, {pattern}."
        table.refuse(differs, f"{name} is ambiguous", advice, show=name, droppable=False)
    first, last = min(moments), max(moments)
    if order in spelled.YEARLESS and (spelled.evenness(order, moments) < 1 or (last.day - first.day).days > 360):
        raise table.error(f"{name} has dates with no year, which may run into the next one. Add the year.")
    if last.day.year - first.day.year > 60 and not all(re.search(r"\d{4}", text) for text in texts):
        raise table.error(f"{name} has two-digit years whose century is unclear. Write them with four digits.")
    if (text := texts[moments.index(last)]) != last.label.lower():
        table.notes.append(f'Read {name} as {first.label} to {last.label}, which is written "{text}".')
    return order, moments


def start_of(value: object, spelling: Spelling, flag: str) -> int:
    """One time given by the user, on the scale of `Times.starts`. Beside dates, a bare year is its first day."""
    text = cell_text(value).strip()
    if spelling.kind == "integer":
        if not (found := _COUNT.fullmatch(text)):
            raise InputError(f'{flag} is "{value}", but the periods are whole numbers. Give a whole number.')
        return int(found[2])
    if spelling.pattern and pd.notna(day := by_pattern([text], spelling.pattern)[0]):
        text = cell_text(day)
    text = f"{text}-01-01" if re.fullmatch(r"(19|20)\d\d", text) else text.lower()
    moments = [each[0] for each in likeliest(readings([text], spelling.order)).values()]
    days = {(_as_stata_counts(moment) if spelling.kind == "week" else moment).day for moment in moments}
    if not days:
        raise InputError(f'{flag} is "{value}", which is not a date or a quarter. Write it as 2020-01-31 or 2020Q1.')
    if len(days) > 1:
        raise InputError(
            f'{flag} is "{value}", which is ambiguous. Write it as {min(days)}, or give {option("date_order")}.'
        )
    return days.pop().toordinal()


def parse_time(value: object, kind: str | None, order: str | None) -> int:
    """The `Panel.period` that a number, date or quarter falls in, for times of this kind and order."""
    if not kind:
        raise InputError(f"These data have no periods. Read them with {option('time')}.")
    start = start_of(value, Spelling(order, kind=kind), "The time")
    return start if kind == "integer" else period_of(date.fromordinal(start), kind)


def _gathered(day: date, span: str) -> Moment:
    year, week, _ = day.isocalendar()
    fields = {"day": {"m": day.month, "d": day.day}, "week": {"y": year, "w": week}, "month": {"m": day.month}}
    return spelled.moment_of({"y": day.year} | fields.get(span, {"q": (day.month + 2) // 3}))


def _as_stata_counts(moment: Moment) -> Moment:
    """Stata's first week starts on 1 January, and its last takes up the days that are left."""
    if moment.span != "week":
        return moment
    year, week, _ = moment.day.isocalendar()
    day = date(year, 1, 1) + timedelta(weeks=week - 1)
    return Moment(day, "date", day.isoformat())


def period_of(day: date, kind: str) -> int:
    months = 12 * day.year + day.month - 1
    weeks = 52 * day.year + min((day - date(day.year, 1, 1)).days // 7, 51)
    return {"day": day.toordinal(), "week": weeks, "month": months, "quarter": months // 3}[kind]
