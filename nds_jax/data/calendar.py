"""Trends, seasons and time effects, as columns that any period has, seen in training or not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import InputError, listing, option
from nds_jax.stats.least_squares import absorb, least_squares

YEAR = "year"
_PERIODS_IN_A_YEAR = {"day": 365.25, "week": 52.0, "month": 12.0, "quarter": 4.0}
_WEEK = 7
_UNEVEN = 0.2  # of a step, as months are
_MOST_PEAKS = 6  # as many as a dummy for each month amounts to
_LEAST_OF_A_WAVE = 0.1  # in mean square, of which a whole wave has 0.5
_PERIODS_FOR_A_COLUMN = 2  # the least for which a season is offered
_PERIODS_FOR_A_TREND = 10
_MOST_CELLS = 50_000_000
_LEAST_VARIATION = 0.002  # in log price


Wave = tuple[float, int, bool]
"""A cycle's length, how many peaks the wave has in it, and whether it is a sine rather than a cosine."""


def waves_of(cycle: float, step: int) -> tuple[Wave, ...]:
    """As many as periods `step` apart can tell from each other."""
    count = min(round(cycle / step) - 1, 2 * _MOST_PEAKS)
    return tuple((cycle, at // 2 + 1, at % 2 == 1) for at in range(count))


def wave_columns(waves: Sequence[Wave], time: np.ndarray) -> np.ndarray:
    """Shape (len(time), len(waves))."""
    cycle, peaks, is_sine = np.array(waves, float).reshape(-1, 3).T
    return np.cos(2 * np.pi * peaks * time[:, None] / cycle - is_sine * np.pi / 2)


class Calendar(NamedTuple):
    """The default has no columns."""

    origin: int = 0  # the first training period
    span: int = 0  # of the training periods; 0 for no trend
    cycle: float = 0.0  # the periods after which the season repeats
    waves: tuple[Wave, ...] = ()  # the season's columns
    seen: tuple[int, ...] = ()  # the parts of the cycle that have training periods
    periods: tuple[int, ...] = ()  # those with a time effect

    @property
    def names(self) -> tuple[str, ...]:
        season = (
            f"{'season' if cycle == self.cycle else 'week'} {'sin' if is_sine else 'cos'} {peaks}"
            for cycle, peaks, is_sine in self.waves
        )
        effects = (f"period {position + 1}" for position in range(1, len(self.periods)))
        trend = ["trend"] if self.span else []
        return (*trend, *season, *effects)

    def columns(self, data: Panel) -> np.ndarray:
        """Shape (N, len(names))."""
        if not self.names:
            return np.zeros((len(data), 0))
        if data.period is None:
            raise InputError("The model has a trend, a season or time effects, so the data need a time column.")
        since = data.period - self.origin
        trend = [since[:, None] / self.span] if self.span else []
        return np.hstack([*trend, wave_columns(self.waves, since), self._effects(data.period)])

    def part_of_cycle(self, period: np.ndarray) -> np.ndarray:
        """Which twelfth each period lies in; in a shorter cycle, which period of it."""
        parts = min(round(self.cycle), 12)
        return ((period - self.origin + 0.5) % self.cycle / self.cycle * parts).astype(int)

    def doubts(self, data: Panel) -> list[str]:
        """About rows for which the training periods say little."""
        if data.period is None:
            return []
        doubts = []
        if self.span and (far := np.abs((data.period - self.origin) / self.span - 0.5) > 1.5).any():
            doubts.append(
                f"The trend is carried further than the training periods are long, as at "
                f"{data.describe_row(int(far.argmax()))}. It may not last."
            )
        if self.waves and (unseen := ~np.isin(self.part_of_cycle(data.period), self.seen)).any():
            doubts.append(
                f"Training never saw the part of the season at {data.describe_row(int(unseen.argmax()))}, so "
                "predictions for it are a guess."
            )
        return doubts

    def _effects(self, period: np.ndarray) -> np.ndarray:
        """A dummy for each period but the first. One that has none gets the mean of the latest fifth that have."""
        dummies = np.equal.outer(period, self.periods).astype(float)
        latest = -(-len(self.periods) // 5)
        if latest:
            dummies[~dummies.any(axis=1), -latest:] = 1 / latest
        return dummies[:, 1:]


def is_dated(data: Panel) -> bool:
    return data.layout.time_kind in _PERIODS_IN_A_YEAR


def periods_in_a_year(data: Panel) -> float:
    return _PERIODS_IN_A_YEAR[str(data.layout.time_kind)]


def usual_step(data: Panel) -> int:
    """From one date to the next, as `Panel.period` counts: 7 for weeks. Numbered periods count as they are."""
    if data.period is None or not is_dated(data):
        return 1
    steps, counts = np.unique(np.diff(np.unique(data.period)), return_counts=True)
    return int(steps[counts.argmax()]) if steps.size else 1


def regular_step(data: Panel) -> int | None:
    """From one of a unit's rows to the next, as `Panel.period` counts; None where the rows are irregular occasions."""
    if data.period is None or is_coded(data) or not (steps := np.diff(data.period)[np.diff(data.unit) == 0]).size:
        return None
    step = int(np.quantile(steps, 0.5, method="lower"))
    return step if np.mean(np.abs(steps - step) <= _UNEVEN * step) >= 0.5 else None


def is_coded(data: Panel) -> bool:
    """Whether the periods are numbers like 202012 or 20204, which jump at each year's end."""
    if data.period is None or is_dated(data):
        return False
    for base, most in ((100, 53), (10, 4)):
        year, part = np.divmod(data.period, base)
        if np.ptp(year) and np.all((year >= 1900) & (year <= 2100) & (part >= 1) & (part <= most)):
            return True
    return False


def coded_year(data: Panel) -> int | None:
    """The one year, if the periods are numbers like 202001 to 202012."""
    if data.period is None or is_dated(data):
        return None
    year, part = np.divmod(data.period, 100)
    is_one_year = not np.ptp(year) and 1900 <= year[0] <= 2100
    return int(year[0]) if is_one_year and 1 <= part.min() <= part.max() <= 53 else None


def _is_daily(data: Panel) -> bool:
    return data.layout.time_kind == "day" and usual_step(data) == 1


def _cycle(data: Panel, season: int | str) -> float:
    """A number counts the usual steps between dates. For a shop that opens five days a week, 5 is a week."""
    if season == YEAR:
        return periods_in_a_year(data)
    if _is_daily(data) and data.period is not None and season == len(np.unique(data.period % _WEEK)):
        return _WEEK
    return int(season) * usual_step(data)


def on_offer(data: Panel, season: int | str | None) -> tuple[bool, int | str]:
    """The trend and the season that these training rows can support, given any season that was asked for."""
    if data.period is None or not (is_dated(data) or season):
        return False, season or 0
    distinct = np.unique(data.period)

    def can_support(season: int | str) -> bool:
        # Selection trains on four fifths of the periods, and those must hold a whole cycle.
        cycle = _cycle(data, season)
        waves = len(waves_of(cycle, usual_step(data)))
        return waves > 0 and np.ptp(distinct) >= 1.25 * cycle and len(distinct) >= _PERIODS_FOR_A_COLUMN * (waves + 1)

    if season is None:
        seasons: list[int | str] = [YEAR, _WEEK] if _is_daily(data) else [YEAR]
        season = next(filter(can_support, seasons), 0)
    return len(distinct) >= _PERIODS_FOR_A_TREND, season


def _told_apart(waves: Sequence[Wave], since: np.ndarray) -> tuple[Wave, ...]:
    """Without each wave that, in these periods, nearly follows from the earlier ones: a shop may close each winter."""
    kept, known = [], np.ones((len(since), 1))
    for wave, column in zip(waves, wave_columns(waves, since).T, strict=True):
        if np.mean(least_squares(column, known).residuals ** 2) > _LEAST_OF_A_WAVE:
            kept.append(wave)
            known = np.column_stack([known, column])
    return tuple(kept)


def _check_prices_differ(data: Panel) -> None:
    """Time effects leave only the moves in a price that differ between the rows of a period."""
    assert data.period is not None
    periods, absorbed = np.unique(data.period, return_inverse=True)[1], []
    effects = [periods, data.unit] if has_repeats(data) else [periods]
    for good, prices in zip(data.goods, data.prices.T, strict=True):
        weight = data.weight * ~np.isnan(prices)
        left = absorb(np.nan_to_num(np.log(prices))[:, None], weight, *effects)[:, 0]
        if weight @ left**2 < _LEAST_VARIATION**2 * weight.sum():
            absorbed.append(good)
    if absorbed:
        raise InputError(
            f"{option('time_effects')} would absorb the price of {listing(absorbed)}, which moves alike in all units, "
            f"and leave nothing to learn its elasticity from. Use {option('trend')} and {option('season')}."
        )


def calendar_for(data: Panel, trend: bool | None, season: int | str | None, time_effects: bool | None) -> Calendar:
    """From training rows. What they cannot support is refused."""
    asked = [name for name, value in (("trend", trend), ("season", season), ("time_effects", time_effects)) if value]
    if not asked:
        return Calendar()
    if data.period is None:
        raise InputError(f"{option(asked[0])} needs a {option('time')} column.")
    distinct = np.unique(data.period[data.weight > 0])
    if len(distinct) < 2:
        raise InputError(f"{option(asked[0])} needs two training periods or more, and the data have one.")
    if time_effects:
        if len(data) * len(distinct) > _MOST_CELLS:
            raise InputError(
                f"{option('time_effects')} for {len(distinct):,} periods and {len(data):,} rows would take too much "
                f"memory. Use {option('trend')} and {option('season')}."
            )
        if data.layout.hausman:
            raise InputError(
                f"Net of {option('time_effects')}, the other units' price is only minus a unit's own, so Hausman "
                f"instruments correct nothing. Use {option('trend')} and {option('season')}, or other instruments."
            )
        _check_prices_differ(data)
        return Calendar(periods=tuple(distinct.tolist()))
    if is_coded(data):
        raise InputError(
            f"{option(asked[0])} needs evenly spaced periods, and codes such as {distinct[0]} jump at each year's end. "
            "Write them as 2020-01, 2020-W01 or 2020Q1."
        )
    calendar = Calendar(origin=int(distinct[0]), span=int(np.ptp(distinct)) if trend else 0)
    if not season:
        return calendar
    if season == YEAR and not is_dated(data):
        raise InputError(
            f"{option('season', YEAR)} needs dates, and these periods are numbered. "
            f"Say how many make a year, as in {option('season', 52)}."
        )
    cycle = _cycle(data, season)
    waves = waves_of(cycle, usual_step(data))
    if not waves:
        raise InputError(f"{option('season', season)} needs two periods or more in a year, and the data have fewer.")
    if np.ptp(distinct) < cycle:
        raise InputError(
            f"{option('season', season)} needs training periods that run past one whole cycle, or no season is seen "
            f"twice. These cover {np.ptp(distinct) / cycle:.0%} of one."
        )
    if season == YEAR and _is_daily(data):
        waves += waves_of(_WEEK, step=1)
    calendar = calendar._replace(cycle=cycle, waves=_told_apart(waves, distinct - distinct[0]))
    return calendar._replace(seen=tuple(np.unique(calendar.part_of_cycle(distinct)).tolist()))
