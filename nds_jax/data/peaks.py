"""Short peaks in the year, which a few smooth waves cannot follow: holidays, and the weeks of the cycle."""

import itertools
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nds_jax.data.calendar import Calendar, is_dated, usual_step
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.io.times import period_of

_WEEKS = 52
_DAYS_AROUND, _WEEKS_AROUND = (-3, -2, -1, 0, 1), (-1, 0, 1)  # a week's date may be its first day or its last


@lru_cache(maxsize=16)
def holidays_of(country: str, first: int, last: int) -> dict[str, list[date]]:
    """Each holiday's days in these years. `country` is an ISO code, and any region follows a hyphen."""
    import holidays

    code, _, region = country.upper().partition("-")
    try:
        found = holidays.country_holidays(
            code, region or None, range(first, last + 1), observed=False, language="en_US"
        )
    except NotImplementedError:
        raise InputError(
            f'{option("holidays")} is "{country}", which is no known country or region. Give its ISO code, such '
            "as US, DE or GB-ENG."
        ) from None
    days: dict[str, list[date]] = {}
    for day in sorted(found):
        for name in found.get_list(day):
            days.setdefault(name, []).append(day)
    return days


def check_holidays(data: Panel) -> None:
    holidays_of(str(data.layout.holidays), 2000, 2000)
    if not is_dated(data):
        raise InputError(f"{option('holidays')} needs a {option('time')} column of dates.")


def _years(period: np.ndarray, kind: str) -> tuple[int, int]:
    length = {"day": 365.2425, "week": 52, "month": 12, "quarter": 4}[kind]
    return int(period.min() / length) - 1, int(period.max() / length) + 2


class Peaks(NamedTuple):
    """The default has no columns."""

    country: str = ""
    holidays: tuple[str, ...] = ()
    around: tuple[int, ...] = ()  # each holiday has a column for the period so many steps after it
    step: int = 1  # from one period to the next
    cycle: float = 0.0  # in periods
    knots: int = 0  # of a piecewise linear function of the place in the cycle

    @property
    def blocks(self) -> list[str]:
        return ["holidays"] * len(self.holidays) * len(self.around) + ["weeks"] * self.knots

    def columns(self, data: Panel) -> np.ndarray:
        """Shape (N, len(blocks))."""
        if not self.blocks or data.period is None:
            return np.zeros((len(data), len(self.blocks)))
        periods, of_row = np.unique(data.period, return_inverse=True)
        found = [
            self._is_near(periods, str(data.layout.time_kind), *each)
            for each in itertools.product(self.holidays, self.around)
        ]
        for knot in range(self.knots):
            distance = (periods / self.cycle * self.knots - knot + self.knots / 2) % self.knots - self.knots / 2
            found.append(np.maximum(1 - np.abs(distance), 0))
        return np.array(found, float).T[of_row]

    def _is_near(self, periods: np.ndarray, kind: str, name: str, steps: int) -> np.ndarray:
        days = holidays_of(self.country, *_years(periods, kind)).get(name, [])
        since = periods[:, None] - np.array([period_of(day, kind) for day in days], int)
        return np.any((since + self.step // 2) // self.step == steps, axis=1)


def peaks_for(data: Panel, calendar: Calendar) -> Peaks:
    """From training rows, with the season's cycle if the waves leave part of it out."""
    step, kind = usual_step(data), str(data.layout.time_kind)
    in_cycle = round(calendar.cycle / step)
    found = Peaks(step=step, cycle=calendar.cycle, knots=min(in_cycle, _WEEKS) * (in_cycle > len(calendar.waves) + 1))
    if not (country := data.layout.holidays) or data.period is None:
        return found
    around = {"day": _DAYS_AROUND if step == 1 else _WEEKS_AROUND, "week": _WEEKS_AROUND}.get(kind, (0,))
    names = holidays_of(country, *_years(data.period, kind))
    return found._replace(country=country, holidays=tuple(names), around=around)
