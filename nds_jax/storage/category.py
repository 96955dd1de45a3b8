"""The units of a fit saved in format 3, which still forecasts as it did.

Log spending is linear in a price index, promotions and the calendar, on a level that follows the unit. The share model
divides it among the goods.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nds_jax.data.alignment import as_fitted
from nds_jax.data.calendar import Calendar
from nds_jax.data.panel import Panel, unit_positions
from nds_jax.data.to_batch import placeholder_prices
from nds_jax.estimators.endings import Ending, ending_of, last_rows, missed_periods, resumed
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated
from nds_jax.questions.forecasts import needed
from nds_jax.questions.sales import sellable, shares_in, warn_of_doubts
from nds_jax.stats.moving_average import moving_average, updated_average

SLOW, FAST = 0.85, 0.5  # the decays of the level, and of the recent past
_DECAYS = np.array([SLOW, FAST, FAST, SLOW, SLOW])
_FURTHEST = 30  # in logs, from a unit's usual spending
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)

SharesAt = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A model's shares (N, G) in a panel's rows, at any prices (N, G) and expenditure (N,)."""
_FOLLOWED = 0.5  # of a departure; the rest is taken for noise


class CategoryCoefficients(NamedTuple):
    """What each replication estimates anew."""

    slopes: np.ndarray  # (K,) on `regressors`, the price index first
    recent: np.ndarray  # (2,) on how far log spending and the index lately were from their slow averages
    levels: np.ndarray  # (U + 1,) each unit's intercept, and last the average unit's
    long_run: float  # the slope on an index that stays changed; NaN if units are not followed for long enough
    smearing: float  # the log of mean spending, less the mean of its log


class Category(NamedTuple):
    prices: np.ndarray  # (G,) the usual ones, at which the index is 0
    shares: np.ndarray  # (G,) the usual ones
    dispersion: np.ndarray  # (G,) the share below which a good's departures are mostly noise
    units: tuple[str, ...]  # those with a level of their own
    log_spending: np.ndarray  # (U + 1,) the usual, for each unit and last for the average one
    usual_index: np.ndarray  # (U + 1,) the same
    calendar: Calendar
    remembers: bool
    logs_instrument: bool  # whether an instrument for expenditure, here a plain regressor, enters in logs
    coefficients: CategoryCoefficients
    largest_surprise: float = np.inf  # in log spending; a larger one, such as a shut shop's, is remembered as this
    endings: tuple[Ending, ...] = ()
    share_endings: tuple[Ending, ...] = ()  # the same for `corrections`
    spans: tuple[Ending, ...] = ()  # of the training rows and of the held-out ones; `past` is the first period
    why_withheld: str = ""  # why the figures that rest on the slope on the index are withheld
    error: float = np.nan  # of units, absolute and over units sold: on the held-out rows if there were any

    def lines(self, data: Panel) -> np.ndarray:
        """(N,) each row's position among `units`, or −1 for the average unit."""
        return unit_positions(data, self.units)

    def usual_budget(self, data: Panel) -> tuple[np.ndarray, np.ndarray]:
        """The prices (N, G) from which each row's index starts, and the spending (N,) at which it is taken."""
        prices = np.where(np.isnan(self.prices), data.prices, self.prices)
        return np.where(data.available, prices, 1), np.exp(self.log_spending[self.lines(data)])

    def quantities(self, system: FittedSystem, data: Panel, factors: np.ndarray | None) -> np.ndarray:
        """As `sales.quantities`."""
        (spending, shares, corrections), prices = _outlook(system, data), placeholder_prices(data)
        if factors is not None:
            shares_at, moved = shares_in(system, data), dataclasses.replace(data, prices=data.prices * factors)
            before, after = (indices_of(self, each, shares_at)[:, 0] for each in (data, moved))
            spending, prices = (
                spending * np.exp(self.coefficients.slopes[0] * (after - before)),
                placeholder_prices(moved),
            )
            shares = sellable(np, shares_at(prices, spending))
        return corrections * shares * spending[:, None] / prices

    def predicted(self, system: FittedSystem, data: Panel, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Spending (N,), which is forecast where the `known` one is NaN, and shares (N, G)."""
        spending, shares, corrections = _outlook(system, data, known)
        return spending, shares * corrections

    def after(self, system: FittedSystem, data: Panel) -> "Category":
        """With where each unit stands after these rows too."""
        if not self.remembers:
            return self
        of_spending = ending_of(data, one_step_ahead(self, data, _indices(system, data)).memory)
        fitted = shares_in(system, data)(placeholder_prices(data), data.expenditure)
        of_shares = ending_of(data, intercept_corrections(self, data, fitted)[1])
        return self._replace(
            endings=needed((*self.endings, of_spending)), share_endings=needed((*self.share_endings, of_shares))
        )


def indices_of(category: Category, data: Panel, shares_at: SharesAt) -> np.ndarray:
    """(N, 1 + F) the price index, and each feature weighted by the shares that it brings at the usual prices."""
    usual, spending = category.usual_budget(data)
    prices = placeholder_prices(data)
    move = np.log(prices / usual)  # the index is ∫ w · d ln p along it
    heights = [np.sum(shares_at(usual * np.exp(node * move), spending) * move, axis=1) for node in (_NODES + 1) / 2]
    index = _WEIGHTS / 2 @ np.array(heights)
    features = [np.einsum("ng,ngf->nf", shares_at(usual, spending), data.features)] if data.feature_names else []
    return np.nan_to_num(np.column_stack([index, *features]))


def controls(category: Category, data: Panel) -> np.ndarray:
    """(N, C) how much of the usual range is on sale, the covariates and the calendar."""
    columns = [np.log(np.maximum(data.available @ category.shares, 1e-3)), data.covariates]
    if (instrument := data.expenditure_instrument) is not None:
        columns.append(np.log(instrument) if category.logs_instrument else instrument)
    return np.column_stack([*columns, category.calendar.columns(data)])


def regressors(category: Category, data: Panel, indices: np.ndarray) -> np.ndarray:
    """(N, K) from `indices_of`. None of them depends on the row's own sales."""
    return np.hstack([indices, controls(category, data)])


class Forecast(NamedTuple):
    forecast: np.ndarray  # (N,) of log spending, one step ahead
    memory: np.ndarray  # (U, 5) after the last row: the level, then fast and slow averages of spending and the index


def one_step_ahead(category: Category, data: Panel, indices: np.ndarray) -> Forecast:
    found, lines, age = category.coefficients, category.lines(data), data.age
    explained = found.levels[lines] + regressors(category, data, indices) @ found.slopes
    # A planned row holds a forecast of the mean, and what is remembered is the log.
    spending, unit = np.log(data.expenditure) - found.smearing * data.planned, np.cumsum(age == 0) - 1
    memory, forecast = resumed(np.zeros((unit[-1] + 1, len(_DECAYS))), category.endings, data), explained.copy()
    usual, index = category.log_spending[lines], indices[:, 0] - category.usual_index[lines]
    loadings, limit = np.concatenate([[1], found.recent, -found.recent]), category.largest_surprise
    # What each average takes in beside the row's log spending, and whether that enters it too.
    given, enters = np.column_stack([-explained, -usual, index, -usual, index]), np.array([1, 1, 0, 1, 0])
    missed = missed_periods(category.endings, data)
    by_age = np.split(np.argsort(age, kind="stable"), np.cumsum(np.bincount(age))[:-1])
    for rows in by_age if category.remembers else ():
        before = memory[unit[rows]]
        # A gap brings no news, so the level stays and the rest fades.
        before[:, 1:] *= _DECAYS[1:] ** missed[rows, None]
        forecast[rows] = ahead = explained[rows] + before @ loadings
        winsorised = np.minimum(np.maximum(spending[rows], ahead - limit), ahead + limit)
        memory[unit[rows]] = updated_average(before, given[rows] + winsorised[:, None] * enters, _DECAYS)
    # With instruments that explain nothing, the slopes can be any size.
    return Forecast(np.clip(forecast, usual - _FURTHEST, usual + _FURTHEST), memory)


def expected(category: Category, data: Panel, indices: np.ndarray) -> np.ndarray:
    """(N,) mean spending."""
    return np.exp(one_step_ahead(category, data, indices).forecast + category.coefficients.smearing)


def intercept_corrections(category: Category, data: Panel, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor (N, G) on each good's units, for how the unit's shares have lately departed from the `fitted` ones.

    No price moves these factors, so they change forecasts and leave elasticities alone. It also returns the last moving
    averages (U, 2, G) of both.
    """
    unit, last = np.cumsum(data.age == 0) - 1, last_rows(data)
    starts = resumed(np.tile(category.shares, (unit[-1] + 1, 2, 1)), category.share_endings, data)
    both = np.maximum(np.stack([data.shares, fitted], axis=1), 0)
    averages = moving_average(both, data.age, SLOW, starts[unit])
    bought, expected = averages.swapaxes(0, 1)
    factors = 1 + _FOLLOWED * (bought - expected) / (expected + category.dispersion)
    return factors, updated_average(averages[last], both[last], SLOW)


def _on_its_terms(system: FittedSystem, data: Panel) -> Panel:
    data = as_fitted(data, system.layout, needs_time=bool(system.category.calendar.names))
    warn_of_doubts(system.category, data)
    return data


def _indices(system: FittedSystem, data: Panel) -> np.ndarray:
    return indices_of(system.category, data, shares_in(system, data))


def _from_own_spending(system: FittedSystem, data: Panel) -> np.ndarray:
    """(N, G) what the shares gain when each row spends what it did, and not what was expected."""
    shares_at, prices = shares_in(system, data), placeholder_prices(data)
    return shares_at(prices, data.expenditure) - shares_at(prices, _outlook(system, data)[0])


def _outlook(system: FittedSystem, data: Panel, known: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """One step ahead: spending (N,), the model's shares (N, G) at it, and factors on those that keep their sum."""
    shares_at, category, prices = shares_in(system, data), system.category, placeholder_prices(data)
    dated, factors = as_estimated(system, _on_its_terms, data), np.ones(data.prices.shape)
    # Replications estimated the equation on the estimate's price index, and so they use it too.
    spending = expected(category, dated, as_estimated(system, _indices, data))
    if known is not None:
        spending = np.where(np.isnan(known), spending, known)
    shares = shares_at(prices, spending)
    if category.remembers:
        if system.point_estimate is not None:
            fitted = shares + as_estimated(system, _from_own_spending, data)
        else:
            fitted = shares_at(prices, data.expenditure)
        factors = intercept_corrections(category, dated, fitted)[0]
    shares = sellable(np, shares)
    return spending, shares, factors * (shares.sum(axis=1) / np.sum(shares * factors, axis=1))[:, None]
