"""From a panel to its verdict and its carry-over."""

import dataclasses
import zlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nds_jax.data.calendar import Calendar
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option, unknown
from nds_jax.estimators.habit_test import stock, verdict
from nds_jax.estimators.habit_test.logit import StaticLogit, slopes, static_logit
from nds_jax.estimators.habit_test.results import Carryover, HabitTest, fading, half_life
from nds_jax.estimators.habit_test.sample import DECAYS, estimation_sample
from nds_jax.estimators.habit_test.stock import Reweighter, StockFit
from nds_jax.estimators.habit_test.verdict import FEWEST_PERIODS, LEVEL, Verdict, undetermined
from nds_jax.habit.kernels import STOCKS

_HALF_LIVES_SEEN = 4  # a unit's rows must span so many, or the data never show where a change ends
_LARGE_LEAD = 0.2
_LEAST_DIFFERENCE = 0.05  # between two goods' δ
_MOST_MISSING = 0.1  # gaps weaken the measured effect by about their part of the periods
_LEVEL_OF_MISFIT, _LARGE_MISFIT = 0.01, 0.2  # the latter as a fraction of the long-run effect on quantity


def digest(data: Panel) -> int:
    """Tells one panel's rows from another's."""
    parts = data.prices, data.shares, data.expenditure, data.weight, data.features, data.covariates, data.instruments
    keys = [key for key in (data.unit, data.period, data.cluster) if key is not None]
    return zlib.crc32(
        np.array([zlib.crc32(np.ascontiguousarray(part).tobytes()) for part in (*parts, *keys)]).tobytes()
    )


class Measured(NamedTuple):
    carryover: Carryover
    redraw: Callable[[np.ndarray], np.ndarray]  # from a factor on each row's weight, to what `redrawn` takes

    def redraws(self, rows: np.ndarray, changes: np.ndarray) -> list[np.ndarray]:
        """For each line of relative changes in the weights, of which these `rows` were measured."""
        return [self.redraw(1 + change[rows].astype(float)) for change in changes]


def _too_short(data: Panel) -> str:
    if data.period is None:
        return f"they have no {option('time')} column"
    lengths = np.bincount(data.unit, data.weight > 0)[data.unit]
    if (usual := int(np.median(lengths[data.weight > 0]))) < FEWEST_PERIODS:
        return f"a unit has too few periods, usually {usual}, and the test takes at least {FEWEST_PERIODS}"
    return ""


class StateDependenceTest:
    """Of one panel's training rows. `scheme` says how they are clustered, and `stock` is a kind that was asked for."""

    def __init__(self, data: Panel, calendar: Calendar, scheme: str | None = None, stock: str | None = None) -> None:
        self._data, self._stock = data, stock
        self._verdict: Verdict
        self._base: StaticLogit
        if not (obstacle := _too_short(data)):
            sample = estimation_sample(data, calendar, scheme)
            obstacle = verdict.obstacle(sample)
        if obstacle:
            self._verdict = undetermined(obstacle)
        else:
            self._base = static_logit(sample)
            self._verdict = verdict.verdict_of(self._base)

    @cached_property
    def _common(self) -> StockFit:
        found = self._verdict
        return stock.best_stock(self._base, self._stock, found.good, is_habit=found.verdict == "habit")

    @cached_property
    def _apart(self) -> tuple[StockFit, float]:
        return stock.with_own_decays(self._base, self._common)

    @property
    def _decays_differ(self) -> bool:
        """Precise data would show even the error of the logit's form, so a difference must also be of some size."""
        apart, p_value = self._apart
        return bool(apart.settled and p_value < LEVEL and np.ptp(apart.law.delta) > _LEAST_DIFFERENCE)

    @property
    def _free(self) -> StockFit:
        return self._apart[0] if self._decays_differ else self._common

    def _with_bounds(self, solved: StockFit, values: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        margins = solved.standard_errors(self._base, gradients).margin(1 - LEVEL)
        return np.column_stack([values, values - margins, values + margins])

    def _bounds(self, solved: StockFit) -> np.ndarray:
        """Lines for the slowest good's δ, strength and rate of fading: the estimate, lower and upper."""
        goods, slowest = len(solved.law.delta), int(np.argmax(np.abs(fading(solved.law.strength, solved.law.delta))))
        strength, delta, gradients = solved.law.strength[slowest], solved.law.delta[slowest], np.zeros((2 * goods, 3))
        gradients[goods + slowest], gradients[slowest] = (1, 0, 1 - strength), (0, 1, 1 - delta)
        return self._with_bounds(solved, np.array([delta, strength, fading(strength, delta)]), gradients)

    def _decays(self) -> tuple[tuple[float, ...], ...]:
        """Each good's δ and its bounds. One that is too small to be measured has none."""
        apart, lines = self._apart[0], np.full((len(self._data.goods), 3), np.nan)
        if apart.settled:
            goods = len(apart.law.delta)
            lines[self._base.sample.goods] = self._with_bounds(apart, apart.law.delta, np.eye(2 * goods)[:, goods:])
        return tuple(map(tuple, np.clip(lines, 0, 1).tolist()))

    @cached_property
    def test(self) -> HabitTest:
        found = HabitTest(*self._verdict[:4], goods=self._data.goods)
        if not found.has_effect:
            return found
        if not self._free.settled:
            return dataclasses.replace(found, reason=f"{found.reason} The search for its δ did not settle.")
        deltas, _, rates = self._bounds(self._free)
        delta, lower, upper = np.clip(deltas * (np.nan if self._decays_differ else 1), 0, 1).tolist()
        nearest, furthest = np.clip(0, rates[1], rates[2]), np.abs(rates).max()
        life, least, most = half_life(np.array([rates[0], nearest, furthest])).tolist()
        return dataclasses.replace(
            found,
            stock=self._free.stock,
            delta=delta,
            delta_interval=(lower, upper),
            half_life=life,
            half_life_interval=(least, most),
            equal_deltas_p_value=self._apart[1],
            decays=self._decays(),
        )

    def _misses_a_decay(self, solved: StockFit) -> bool:
        """Whether quick or slow effects of past prices are left over that would change the long run by much."""
        sample = self._base.sample
        left = self._base.regression.residualise(sample.pasts(sample.exogenous_prices))
        count = np.count_nonzero(solved.directions.any(axis=0))
        # The moving averages take the place of the stock's strength and decay, with which they are nearly collinear.
        found = slopes(np.concatenate([solved.columns[..., count:], left], axis=2), solved.target)
        total = found._replace(
            values=found.values[-len(DECAYS) :].sum(keepdims=True),
            influence=found.influence[:, -len(DECAYS) :].sum(axis=1, keepdims=True),
            is_identified=np.array([found.is_identified[-len(DECAYS) :].all()]),
        )
        long_run = sample.usual_shares @ (1 - solved.law.slopes / (1 - solved.law.strength))
        is_large = abs(total.values[0]) > _LARGE_MISFIT * max(abs(long_run), 1)
        return bool(is_large and total.standard_errors(sample).p_value(total.values)[0] < _LEVEL_OF_MISFIT)

    def _why_withheld(self, solved: StockFit) -> str:
        if not solved.settled:
            return "The search for a stock that fits the effect of past prices did not settle."
        if not self.test.has_effect:
            return ""
        if self._verdict.lead_ratio > _LARGE_LEAD:
            return "Later prices seem to move purchases too, so prices may follow tastes, or people may plan ahead."
        if (missing := self._base.sample.missing) > _MOST_MISSING:
            return (
                f"Units have no row in {missing:.0%} of their periods, and the prices that they met then are unknown."
            )
        _, strengths, rates = self._bounds(solved)
        periods = int(np.median(self._base.sample.lengths))
        if _HALF_LIVES_SEEN * half_life(rates[0]) > periods:
            return (
                f"The effect of a price takes {half_life(rates[0]):.0f} periods to halve, and a unit usually has only "
                f"{periods}, so the data do not show where it ends."
            )
        if strengths[2] >= 1:
            return "The data do not rule out that purchases never settle after a price change."
        if self._misses_a_decay(solved):
            return "Past prices act at more than one pace, and a single stock would misjudge where they lead."
        return ""

    def _solved(self) -> StockFit:
        if self.test.has_effect:
            return self._free
        # With no effect there is no δ. A slow one is assumed, so that the long run's interval shows what is unknown.
        return stock.solve(self._base, "log_quantity", delta=DECAYS[-1])

    def measure(self) -> Measured:
        goods, mark = len(self._data.goods), digest(self._data)
        if self.test.verdict == "undetermined":
            blank = np.full(goods + 1, np.nan)
            unknown = Carryover(self.test, "", blank[:-1], np.nan, self.test.reason, mark)
            return Measured(unknown, lambda factors: blank)

        solved, sample = self._solved(), self._base.sample
        reweighted = Reweighter(solved)

        is_by_good = self.test.has_effect and solved is not self._common

        def for_all_goods(values: np.ndarray) -> np.ndarray:
            """A good that is too small to be measured gets the mean strength and δ."""
            measured = values.reshape(2, -1)
            whole = np.repeat((measured @ sample.usual_shares)[:, None], goods, axis=1)
            whole[:, sample.goods] = measured
            return whole.ravel() if is_by_good else np.append(whole[0], values[-1])

        strength, deltas = np.split(for_all_goods(solved.values), [goods])
        delta = deltas if is_by_good else float(deltas[0])
        found = Carryover(self.test, solved.stock, strength, delta, self._why_withheld(solved), mark)
        return Measured(found, lambda factors: for_all_goods(reweighted(factors[sample.rows])))


def habit_test(data: Panel, *, stock: str | None = None, resample: str | None = None) -> HabitTest:
    """Whether past prices move today's purchases as habit or stockpiling makes them do, and with what δ.

    It needs no fit. It assumes that prices, or their instruments, do not follow tastes.

    Args:
        data: A panel with a time column. Held-out rows are not used.
        stock: "log_share" or "log_quantity", which stays unless another kind fits clearly better.
        resample: The clusters, as in `fit`.

    Returns:
        A `HabitTest`, with `.verdict`, `.reason`, `.delta` and `.delta_interval`; and `.by_good`, which has each good's
        `delta`, `lower` and `upper`.

    Examples:
        >>> test = nds.habit_test(nds.sample("habit", rows=400, noise=0.02).data)
        >>> test.verdict, test.by_good.shape
        ('habit', (3, 3))
    """
    if not isinstance(data, Panel):
        raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `nds_jax.read`.")
    if stock is not None and stock not in STOCKS:
        raise unknown("stock", stock, STOCKS)
    return StateDependenceTest(data.take(~data.is_test & ~data.planned), Calendar(), resample, stock).test
