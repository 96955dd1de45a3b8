"""Times in any spelling: their numbers are tried in each order, and the most evenly spaced reading is kept."""

import calendar
import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from dateutil.parser import parserinfo

ORDERS = ("dmy", "mdy", "ymd")
YEARLESS = ("md", "dm")
CLOCK = r"(t|:|,?\s+)\d{1,2}:\d\d(:\d\d([.,]\d+)?)?(\s*[a-z]+)*\s*([+-]\d\d(:?\d\d)?)?"
CLOSE = 0.8  # of the best reading's evenness

# Orders of year, month, day, quarter, ISO week and weekday (u), with their widths where the digits run together.
_READINGS = {
    "ymd": ("422", "222"), "dmy": ("224", "222"), "mdy": ("224", "222"), "ywu": (), "ym": ("42",),
    "my": ("24", "22"), "yw": ("42",), "wy": ("24", "22"), "yq": ("41",), "qy": (), "md": ("22",),
    "dm": ("22",),
}  # fmt: skip
# What each field may be: a number of so many digits, or one that a name or a letter marks.
_FORMS = {"y": "24", "m": "12m", "d": "12", "q": "q", "w": "w", "u": "1"}
_TOKEN = re.compile(r"(?:q|qtr|quarter) ?(\d)|(\d)q|(?:w|wk|week) ?(\d\d?)(?!\d)|(\d+)|([^\W\d]+)")
_LEAD_IN = re.compile(r"^.*[a-z]\W*(?=\d+[-/.]\d+[-/.]\d+$)")  # as in "1 w/e 07/29/24"
_DECIMAL = re.compile(r"\d{4}\.\d")
_LEAP_DAY = date(2000, 2, 29)  # dates with no year are put in this one
_month_number = parserinfo().month


class Moment(NamedTuple):
    """The first day of a date, week, month or quarter, and its standard spelling."""

    day: date
    span: str
    label: str


def _splits(text: str, width: int) -> dict[str, list[str]]:
    """The text's numbers, under each reading that their forms allow. Bare digits may have lost leading zeros."""
    if text.isdigit():
        found = {}
        for order, layouts in _READINGS.items():
            for widths in layouts:
                if (size := sum(map(int, widths))) in (width, width + width % 2):
                    cuts = np.cumsum([0, *map(int, widths)]).tolist()
                    found[order] = [text.zfill(size)[cuts[at] : cuts[at + 1]] for at in range(len(widths))]
        return found
    numbers, forms, words = [], "", set()
    for quarter, leading, week, number, word in _TOKEN.findall(_LEAD_IN.sub("", re.sub(CLOCK, " ", text).strip())):
        if word and not _month_number(word):
            words.add(word)
            continue
        numbers.append(quarter or leading or week or number or str(_month_number(word)))
        forms += "m" if word else "w" if week else str(min(len(number), 9)) if number else "q"
    is_bare_pair = len(forms) == 2 and forms.isdigit()
    if (is_bare_pair and words - {"m", "年", "月"}) or ("m" in forms and "fy" in words) or _DECIMAL.fullmatch(text):
        return {}  # "H1 2020" is no month, a fiscal year is not the calendar's, and 2020.1 may be October
    alike = (order for order in _READINGS if len(order) == len(forms))
    alike = (order for order in alike if not (order[0] == "y" and forms.startswith("2m")))  # 24-Mar is a day
    return {order: numbers for order in alike if all(form in _FORMS[order[at]] for at, form in enumerate(forms))}


def moment_of(fields: Mapping[str, int]) -> Moment:
    """From the fields of a reading, with the year in full."""
    year = fields.get("y", _LEAP_DAY.year)
    if "q" in fields:
        return Moment(date(year, 3 * fields["q"] - 2, 1), "quarter", f"{year}Q{fields['q']}")
    if "w" in fields:
        day = date.fromisocalendar(year, fields["w"], fields.get("u", 1))
        return Moment(day, "date", str(day)) if "u" in fields else Moment(day, "week", f"{year}-W{fields['w']:02}")
    day = date(year, fields["m"], fields.get("d", 1))
    if "d" not in fields:
        return Moment(day, "month", f"{year}-{day.month:02}")
    return Moment(day, "date", str(day) if "y" in fields else f"{day:%b %d}")


def _read(splits: Mapping[str, list[str]], order: str) -> Moment | None:
    """A text that has only one reading keeps it, so that a column may mix such spellings."""
    order = next(iter(splits)) if len(splits) == 1 else order
    try:
        fields = dict(zip(order, map(int, splits[order]), strict=True))
        if "y" in order and len(splits[order][order.index("y")]) == 2:
            fields["y"] += 1900 if fields["y"] >= 69 else 2000
        return moment_of(fields) if 1000 <= fields.get("y", _LEAP_DAY.year) <= 2100 else None
    except (KeyError, ValueError):
        return None


def readings(texts: Sequence[str], given: str | None = None) -> dict[str, list[Moment | None]]:
    """The lower-case texts under each order that some of them allow, or under the `given` one. None is invalid."""
    width = max((len(text) for text in texts if text.isdigit()), default=0)
    splits = [_splits(text, width) for text in texts]
    orders = [order for order in _READINGS if any(order in each for each in splits)]
    return {order: [_read(each, order) for each in splits] for order in ([given] if given in orders else orders)}


def kind_of(moments: Sequence[Moment]) -> str:
    """What to count. Monthly and quarterly dates are unevenly many days apart, so their months are counted."""
    if moments[0].span in ("month", "quarter"):
        return moments[0].span
    days = [moment.day for moment in moments]
    month_ends = all(day.day == calendar.monthrange(day.year, day.month)[1] for day in days)
    weekly = len({day.weekday() for day in days}) == 1
    if weekly or not (month_ends or len({day.day for day in days}) == 1):
        return "day"
    return "quarter" if len({day.month % 3 for day in days}) == 1 else "month"


def fullness(periods: Sequence[int] | np.ndarray, steps: Sequence[int] = (1, 7, 14, 28)) -> float:
    """The part of an evenly spaced grid that the periods fill, on the longest of the steps that they all keep to."""
    since = np.unique(periods) - np.min(periods)
    return len(since) / float(since[-1] / max(step for step in steps if not (since % step).any()) + 1)


def evenness(order: str, moments: Sequence[Moment]) -> float:
    days = np.array([moment.day.toordinal() for moment in moments])
    if kind_of(moments) != "day":
        return fullness([12 * moment.day.year + moment.day.month for moment in moments], (1, 3, 6, 12))
    return max(fullness(days), fullness(days - (days > _LEAP_DAY.toordinal())) if order in YEARLESS else 0)


def likeliest(found: Mapping[str, list[Moment | None]], usual: str | None = None) -> dict[str, list[Moment]]:
    """Of the readings in which every text is valid, those that cannot be ruled out. `usual` settles a tie."""
    distinct: dict[tuple[date, ...], tuple[str, list[Moment]]] = {}
    for order in sorted(found, key=lambda order: (order != usual, len(order))):
        if (moments := [moment for moment in found[order] if moment]) and len(moments) == len(found[order]):
            by_month = kind_of(moments) != "day"  # 072021 is the same month, whether its 20 is a day or a century
            distinct.setdefault(tuple(m.day.replace(day=1) if by_month else m.day for m in moments), (order, moments))
    valid = dict(distinct.values())
    scores = {order: evenness(order, moments) for order, moments in valid.items()}
    best = max(scores.values(), default=1)
    least = 1 if best == 1 else CLOSE * best if best >= 0.5 else 0
    left = [order for order in valid if scores[order] >= least]
    if usual in left:
        left = [usual]
    elif best == 1:
        left = [order for order in left if order not in YEARLESS] or left
    else:  # of two numbers that could be the year, it is the one that changes less
        years = {order: len({moment.day.year for moment in valid[order]}) for order in left}
        left = [order for order in left if years[order] == min(years.values())]
    return {order: valid[order] for order in left}
