"""Trends, seasons and time effects, as columns that any period has, seen in training or not."""

from typing import NamedTuple

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.data.within import within
from nds_jax.errors import InputError, listing, option

YEAR = "year"
_PERIODS_IN_A_YEAR = {"day": 365.25, "month": 12.0, "quarter": 4.0}
_MOST_WAVES = 6  # as many as a dummy for each month amounts to
_PERIODS_FOR_A_COLUMN = 2  # the least for which a season is offered
_PERIODS_FOR_A_TREND = 10
_MOST_CELLS = 50_000_000
_LEAST_VARIATION = 0.002  # in log price


class Calendar(NamedTuple):
    """The default has no columns."""

    origin: int = 0  # the first training period
    span: int = 0  # of the training periods; 0 for no trend
    cycle: float = 0.0  # the periods after which the season repeats
    waves: int = 0  # the season's columns: cosines and sines in turn, of one, two or more peaks in a cycle
    periods: tuple[int, ...] = ()  # those with a time effect

    @property
    def names(self) -> tuple[str, ...]:
        season = (f"season {('cos', 'sin')[wave % 2]} {wave // 2 + 1}" for wave in range(self.waves))
        effects = (f"period {position + 1}" for position in range(1, len(self.periods)))
        return (*["trend"] * bool(self.span), *season, *effects)

    def columns(self, data: Panel) -> np.ndarray:
        """Shape (N, len(names))."""
        if not self.names:
            return np.zeros((len(data), 0))
        if data.period is None:
            raise InputError("The model has a trend, a season or time effects, so the data need a time column.")
        since, wave = (data.period - self.origin)[:, None], np.arange(self.waves)
        trend = [since / self.span] if self.span else []
        season = np.cos(2 * np.pi * (wave // 2 + 1) * since / (self.cycle or 1) - wave % 2 * np.pi / 2)
        return np.hstack([*trend, season, self._effects(data.period)])

    def _effects(self, period: np.ndarray) -> np.ndarray:
        """A dummy for each period but the first. One that has none gets the mean of the latest fifth that have."""
        dummies = np.equal.outer(period, self.periods).astype(float)
        latest = -(-len(self.periods) // 5)
        if latest:
            dummies[~dummies.any(axis=1), -latest:] = 1 / latest
        return dummies[:, 1:]


def is_dated(data: Panel) -> bool:
    return data.layout.get("time_kind") in _PERIODS_IN_A_YEAR


def periods_in_a_year(data: Panel) -> float:
    return _PERIODS_IN_A_YEAR[data.layout["time_kind"]]


def usual_step(data: Panel) -> int:
    """From one date to the next, as `Panel.period` counts: 7 for weeks. Numbered periods count as they are."""
    if data.period is None or not is_dated(data):
        return 1
    steps, counts = np.unique(np.diff(np.unique(data.period)), return_counts=True)
    return int(steps[counts.argmax()]) if steps.size else 1


def _season(data: Panel, season: int | str) -> tuple[float, int]:
    """Its cycle and its number of waves. A number counts the usual steps between dates."""
    step = usual_step(data)
    cycle = periods_in_a_year(data) if season == YEAR else int(season) * step
    return cycle, max(0, min(round(cycle / step) - 1, 2 * _MOST_WAVES))


def on_offer(data: Panel, season: int | str | None) -> tuple[bool, int | str]:
    """The trend and the season that these training rows can support, given any season that was asked for."""
    if data.period is None or not (is_dated(data) or season):
        return False, season or 0
    distinct = np.unique(data.period)
    if season is None:
        cycle, waves = _season(data, YEAR)
        # Selection trains on four fifths of the periods, and those must hold a whole year.
        enough = np.ptp(distinct) >= 1.25 * cycle and len(distinct) >= _PERIODS_FOR_A_COLUMN * (waves + 1)
        season = YEAR if waves and enough else 0
    return len(distinct) >= _PERIODS_FOR_A_TREND, season


def _check_prices_differ(data: Panel) -> None:
    """Time effects leave only the moves in a price that differ between the rows of a period."""
    assert data.period is not None
    groupings, absorbed = [data.period, *[data.unit] * has_repeats(data)], []
    for good, prices in zip(data.goods, data.prices.T, strict=True):
        weight = data.weight * ~np.isnan(prices)
        left = within(np.nan_to_num(np.log(prices))[:, None], weight, *groupings)[:, 0]
        absorbed += [good] * bool(weight @ left**2 < _LEAST_VARIATION**2 * weight.sum())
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
        _check_prices_differ(data)
        return Calendar(periods=tuple(distinct.tolist()))
    calendar = Calendar(origin=int(distinct[0]), span=int(np.ptp(distinct)) if trend else 0)
    if not season:
        return calendar
    if season == YEAR and not is_dated(data):
        raise InputError(
            f"{option('season', YEAR)} needs dates, and these periods are numbered. "
            f"Say how many make a year, as in {option('season', 52)}."
        )
    cycle, waves = _season(data, season)
    if not waves:
        raise InputError(f"{option('season', season)} needs two periods or more in a year, and the data have fewer.")
    if np.ptp(distinct) < cycle:
        raise InputError(
            f"{option('season', season)} needs training periods that run past one whole cycle, or no season is seen "
            f"twice. These cover {np.ptp(distinct) / cycle:.0%} of one."
        )
    return calendar._replace(cycle=cycle, waves=waves)
