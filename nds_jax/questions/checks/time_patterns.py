"""Whether a trend or a season that the model was not told of passes for an effect of price.

Each check asks two things. Do the unexplained sales clearly have the pattern? And would allowing for it move an
own-price elasticity? A pattern that prices do not share does no harm.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from nds_jax.data import calendar
from nds_jax.data.panel import Panel
from nds_jax.errors import option
from nds_jax.estimators.check import Check
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.questions.elasticities import own_in_aggregate
from nds_jax.stats.groups import group_means
from nds_jax.stats.least_squares import absorb, least_squares, residualise

_FEWEST_PERIODS, _FEWEST_CYCLES, _LONGEST_CYCLE = 16, 2, 400
_LEVEL = 0.02  # after Bonferroni's correction for the patterns and goods tried
_LEEWAY = 0.1  # a fraction of the elasticity, or of 1 if that is smaller
_MOST_SUSPECTS = 10


class _Pattern(NamedTuple):
    cycle: int  # 0 for a trend
    columns: np.ndarray  # (T, K)


class _Finding(NamedTuple):
    cycle: int
    good: str
    shift: float  # in its own-price elasticity


def _seasons(time: np.ndarray) -> Iterator[_Pattern]:
    """For each cycle one wave, which finds a smooth season, and many, which find a spike."""
    for cycle in range(2, min(int((time[-1] + 1) / _FEWEST_CYCLES), _LONGEST_CYCLE) + 1):
        waves = calendar.wave_columns(calendar.waves_of(cycle, step=1), time)
        yield _Pattern(cycle, waves[:, :2])
        if 2 < waves.shape[1] <= len(time) / 3:
            yield _Pattern(cycle, waves)


def _errors(sales: np.ndarray, own: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, int]:
    """Sums of squares left of `sales` (T, G) by `shared` (T, K) and by each good's `own` (J, T, G); and their rank."""
    net = least_squares(np.hstack([sales, *own]), shared)
    sales, *rest = np.hsplit(net.residuals, 1 + len(own))
    # The Frisch–Waugh–Lovell theorem, for all goods at once.
    while rest:
        column = rest.pop()
        column = column / np.sqrt(np.sum(column**2, axis=0) + 1e-20)
        sales, *rest = (part - column * np.sum(column * part, axis=0) for part in (sales, *rest))
    return np.sum(sales**2, axis=0) + 1e-12, net.rank + len(own)


def _p_values(sales: np.ndarray, prices: np.ndarray, plain: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """For each good, an F test of the pattern in its period means, beside `plain` and their last value.

    The fit has put a part of the pattern down to price, so the test is also made beside the price.
    """
    found = []
    for own in (np.stack([sales[:-1]]), np.stack([sales[:-1], prices[1:]])):
        before, fewer = _errors(sales[1:], own, plain[1:])
        after, more = _errors(sales[1:], own, np.hstack([plain, pattern])[1:])
        added, spare = max(more - fewer, 1), len(sales) - 1 - more
        found.append(fdtrc(added, spare, np.maximum(before / after - 1, 0) * spare / added))
    return 2 * np.min(found, axis=0)


class _Unexplained:
    """Each good's residual share and its log price relative to the other goods', by row."""

    def __init__(self, fit: FittedSystem, data: Panel, fitted: np.ndarray) -> None:
        assert data.period is not None
        self.fit, self.data, self.position = fit, data, np.unique(data.period, return_inverse=True)[1]
        self.usual = data.weight @ data.shares / data.weight.sum()
        known = np.ma.masked_invalid(np.log(data.prices))
        logs = np.ma.filled(known - known.mean(axis=0), 0)
        self.prices = (logs - (logs @ self.usual)[:, None]) / np.maximum(1 - self.usual, 1e-9)
        self.sales = data.shares - fitted

    def _by_period(self, values: np.ndarray) -> np.ndarray:
        weight = self.data.weight
        return group_means(absorb(values, weight, self.data.unit), weight, self.position)

    def _slope(self, good: int, controls: np.ndarray) -> float:
        """Of the residual share in price, as an elasticity, net of units, features and `controls` (T, K)."""
        data = self.data
        weight = data.weight * data.available[:, good]
        both = np.column_stack([self.sales[:, good], self.prices[:, good]])
        controls = np.hstack([data.features[:, good], controls[self.position]])
        sales, price = residualise(both, controls, weight, effects=[data.unit]).T
        return float(weight @ (sales * price) / (weight @ price**2 + 1e-12) / self.usual[good])

    def harmful(self, plain: np.ndarray, patterns: list[_Pattern]) -> _Finding | None:
        """The clearest of the patterns that would move an elasticity."""
        sales, prices = self._by_period(self.sales), self._by_period(self.prices)
        p_values = np.array([_p_values(sales, prices, plain, pattern.columns) for pattern in patterns])
        lowest = p_values.min(axis=0)
        suspects = [good for good in np.argsort(lowest) if lowest[good] * p_values.size < _LEVEL and self.usual[good]]
        own = own_in_aggregate(self.fit, self.data) if suspects else np.zeros(0)
        for good in suspects[:_MOST_SUSPECTS]:
            cycle, columns = patterns[p_values[:, good].argmin()]
            shift = self._slope(good, np.hstack([plain, columns])) - self._slope(good, plain)
            if abs(shift) > _LEEWAY * max(abs(own[good]), 1):
                return _Finding(cycle, self.data.goods[good], shift)
        return None


def _outcome(name: str, seen: str, found: _Finding, fit: FittedSystem, setting: str, value: Any) -> Check:
    """`value` of the `setting` would fit the pattern; None if none would."""
    seen += f", and allowing for that would move its elasticity by about {found.shift:+.2f}."
    if {setting, "recipe"} & set(fit.asked) and not getattr(fit.settings, setting):
        return Check(name, False, f"{seen} The model was kept without it. {option(setting, value)} fits it.")
    remedy = () if value is None or setting in fit.asked else ((setting, value),)
    advice = f"Give {option(setting, value)}." if remedy else f"Give that pattern as {option('covariates')}."
    message = f"{seen} The effects of that price are withheld. {advice}"
    return Check(name, False, message, prices=(found.good,), remedy=remedy)


def _trend(found: _Finding | None, fit: FittedSystem, data: Panel) -> Check:
    if found is None:
        start = "The model has a trend, and no other" if fit.calendar.span else "No trend"
        return Check("trend", True, f"{start} was found that would move an elasticity.")
    can_fit = not (fit.calendar.span or fit.calendar.periods or calendar.is_coded(data))
    return _outcome(
        "trend", f"The price of {found.good} and its sales both drift", found, fit, "trend", can_fit or None
    )


def _season(found: _Finding | None, fit: FittedSystem, data: Panel) -> Check:
    if found is None:
        start = "The model has a season, and no other" if fit.calendar.waves else "No season"
        return Check("seasons", True, f"{start} was found that would move an elasticity.")
    length = found.cycle * calendar.usual_step(data)
    is_year = calendar.is_dated(data) and abs(length / calendar.periods_in_a_year(data) - 1) < 0.1
    can_fit = not (fit.calendar.waves or fit.calendar.periods or calendar.is_coded(data))
    seen = f"The price of {found.good} and its sales both repeat about every {found.cycle} periods"
    return _outcome(
        "seasons", seen, found, fit, "season", (calendar.YEAR if is_year else found.cycle) if can_fit else None
    )


def time_patterns(fit: FittedSystem, data: Panel, fitted: np.ndarray) -> list[Check]:
    """`data` are the training rows, and `fitted` their shares. Short data have no such checks."""
    if data.period is None or len(distinct := np.unique(data.period)) < _FEWEST_PERIODS:
        return []
    time = (distinct - distinct[0]) / calendar.usual_step(data)
    if calendar.is_coded(data):
        time = np.arange(len(distinct), dtype=float)
    level, line, left = np.ones((len(time), 1)), time[:, None] / time[-1], _Unexplained(fit, data, fitted)
    return [
        _trend(left.harmful(level, [_Pattern(0, line)]), fit, data),
        _season(left.harmful(np.hstack([level, line]), list(_seasons(time))), fit, data),
    ]
