"""The fitted model of quantities as a record, and what it expects in any rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nds_jax.data.calendar import Calendar
from nds_jax.data.panel import Panel, unit_positions
from nds_jax.data.peaks import Peaks
from nds_jax.data.to_batch import placeholder_prices
from nds_jax.estimators.check import Check
from nds_jax.estimators.endings import Ending, ending_of, last_rows, missed_periods, resumed
from nds_jax.estimators.quantities.weights import Inputs, Weights
from nds_jax.models import frisch
from nds_jax.models.frisch import Substitution, Tastes
from nds_jax.stats.moving_average import moving_average, updated_average

LEVEL_DECAY = 0.9  # so that a forecast follows a lasting shift, though training saw none
_CELLS_AT_ONCE = 2**18
_LEAST_FACTOR = 0.05  # on a level


class Coefficients(NamedTuple):
    """What each replication estimates anew."""

    weights: Weights
    levels: np.ndarray  # (U + 1, G) each unit's real spending at the usual prices, and last the average unit's


class Wandering(NamedTuple):
    """How residuals follow their own past, as ARMA(1, 1). Each part is for the total, and then for the shares."""

    decay: np.ndarray  # (2,) of their moving average
    gain: np.ndarray  # (2,) the part of that average which is expected again
    spread: np.ndarray  # (2,) the standard deviation of what is not
    limit: np.ndarray  # (2,) on a surprise that is remembered


class QuantityModel(NamedTuple):
    log_prices: np.ndarray  # (G,) the usual real ones
    price_range: np.ndarray  # (2, G) real, over the training rows
    units: tuple[str, ...]  # those with levels of their own
    unit_prices: np.ndarray  # (U + 1, G) their usual ones, less `log_prices`; (U + 1, 0) if past prices do not count
    centre: np.ndarray  # (F + C,) of the features and covariates
    scale: np.ndarray
    covariates: int  # C
    logs_instrument: bool  # whether an instrument for expenditure, here a plain covariate, enters in logs
    follows_time: bool  # whether units are seen for long enough for their past to count
    calendar: Calendar
    peaks: Peaks
    coefficients: Coefficients
    wandering: Wandering
    endings: tuple[Ending, ...] = ()  # with the moving averages of prices (U, G or 0) and of residuals (U, 2, 1 + G)
    spans: tuple[Ending, ...] = ()  # of the training rows and of the held-out ones; `past` is the first period
    elasticity: float = np.nan  # of the goods' volume to all their prices, over the training rows
    long_run: float = np.nan  # the same once past prices have followed
    why_withheld: str = ""  # why the response to prices is withheld
    agreement: Check | None = None  # with plain regressions; its `prices` get no advice
    error: float = np.nan  # of units, absolute and over units sold: on the held-out rows if there were any

    @property
    def has_past(self) -> bool:
        return bool(self.unit_prices.size)

    @property
    def substitution(self) -> Substitution:
        return self.coefficients.weights.substitution()

    def with_coefficients(self, **changes: Any) -> "QuantityModel":
        return self._replace(coefficients=self.coefficients._replace(**changes))

    def lasting(self, long_run: bool) -> np.ndarray:
        """(2, G) what a change in a log price adds, in that run, to the good's log taste and felt price."""
        if not (long_run and self.has_past):
            return np.zeros((2, len(self.log_prices)))
        features = self.centre.size - self.covariates
        return np.array([each[:, features] for each in self.coefficients.weights.effects(features + 1)])

    def volume_elasticity(self, parts: frisch.Parts, long_run: bool) -> np.ndarray:
        """For each row: of the goods' volume to all their prices."""
        (on_tastes, on_prices), (_, rho, lam, *_) = self.lasting(long_run), self.substitution
        own, part, across = frisch.slopes(self.substitution, parts)
        of_nests = across @ (1 + on_prices) + (lam - rho) / rho * ((parts.within - parts.usual) @ on_tastes)
        growth = on_tastes + own * (1 + on_prices) + np.einsum("...kg,...k->...g", part, of_nests)
        return np.sum(parts.spending * growth, axis=-1) / parts.spending.sum(axis=-1) - 1

    def lines(self, data: Panel) -> np.ndarray:
        """(N,) each row's position among `units`, or −1 for the average unit."""
        return unit_positions(data, self.units)


def whole_units(data: Panel, cells: int = _CELLS_AT_ONCE) -> Iterator[np.ndarray]:
    """The rows' positions, in runs of about so many cells that keep a unit's rows together."""
    firsts = np.flatnonzero(data.age == 0) if data.units or data.period is not None else np.arange(len(data))
    starts = firsts[np.unique(firsts * len(data.goods) // cells, return_index=True)[1]]
    yield from np.split(np.arange(len(data)), starts[1:])


def deflator_of(data: Panel) -> np.ndarray:
    return np.ones(len(data)) if data.deflator is None else data.deflator


def covariates_of(data: Panel, logs_instrument: bool) -> np.ndarray:
    if (instrument := data.expenditure_instrument) is None:
        return data.covariates
    return np.column_stack([data.covariates, np.log(instrument / deflator_of(data)) if logs_instrument else instrument])


def spent_on(data: Panel) -> np.ndarray:
    """(N, G)"""
    return data.shares * data.expenditure[:, None]


class Averaged(NamedTuple):
    before: np.ndarray  # (N, K) each row's moving average of the earlier ones
    last: np.ndarray  # (U, K) after each unit's last row


def _starts(model: QuantityModel, data: Panel) -> tuple[np.ndarray, np.ndarray]:
    units = len(last_rows(data))
    blank = np.zeros((units, model.unit_prices.shape[1])), np.zeros((units, 2, 1 + len(data.goods)))
    return resumed(blank, model.endings, data)


def past_prices(model: QuantityModel, data: Panel, decay: float) -> Averaged:
    """Of log prices, over the unit's usual ones. A missing period counts as a usual one."""
    real = np.log(data.prices / deflator_of(data)[:, None]) - model.log_prices
    moves, age = np.nan_to_num(real - model.unit_prices[model.lines(data)]), data.age
    kept, start = decay ** missed_periods(model.endings, data), _starts(model, data)[0][np.cumsum(age == 0) - 1]
    fresh = moves * ((1 - decay) / (1 - decay * kept))[:, None]
    before = kept[:, None] * moving_average(fresh, age, decay * kept, start)
    return Averaged(before, updated_average(before, moves, decay)[last_rows(data)])


def inputs_of(model: QuantityModel, data: Panel) -> Inputs:
    """With no first-stage residuals, as for prices that are set for reasons of their own."""
    size, deflator = data.features.shape[2], deflator_of(data)
    features = (data.features - model.centre[:size]) / model.scale[:size] * data.available[..., None]
    if model.has_past:
        past = past_prices(model, data, model.coefficients.weights.price_decay).before
        features = np.concatenate([features, past[..., None]], axis=2)
    covariates = (covariates_of(data, model.logs_instrument) - model.centre[size:]) / model.scale[size:]
    return Inputs(
        prices=placeholder_prices(data),
        available=data.available,
        deflator=deflator,
        origin=model.log_prices + np.log(deflator)[:, None],
        features=features,
        residuals=np.zeros((*data.prices.shape, 0)),
        covariates=np.hstack([covariates, model.calendar.columns(data)]),
        peaks=model.peaks.columns(data),
    )


def _followed(model: QuantityModel, data: Panel, errors: np.ndarray) -> Averaged:
    """What is expected of the `errors` (N, 1 + G): a slow level, and a part of how they lately departed from it.

    A surprise counts for no more than its limit. A planned row or a missing period brings no news.
    """
    decay, gain, _, limit = (np.repeat(part, [1, len(data.goods)]) for part in model.wandering)
    age, missed, is_seen = data.age, missed_periods(model.endings, data), ~data.planned
    memory, unit, expected = _starts(model, data)[1], np.cumsum(age == 0) - 1, np.zeros(errors.shape)
    for rows in np.split(np.argsort(age, kind="stable"), np.cumsum(np.bincount(age))[:-1]):
        level, recent = memory[unit[rows]].swapaxes(0, 1)
        recent = recent * (decay + (1 - decay) * gain) ** missed[rows, None]
        expected[rows] = level + gain * recent
        departure = gain * recent + np.clip(errors[rows] - expected[rows], -limit, limit) * is_seen[rows, None]
        level = level + (1 - LEVEL_DECAY) * departure * is_seen[rows, None]
        memory[unit[rows]] = np.stack([level, updated_average(recent, departure, decay)], axis=1)
    return Averaged(expected, memory)


class Outlook(NamedTuple):
    """All that N rows' tastes depend on, but for the coefficients."""

    inputs: Inputs
    line: np.ndarray  # (N,) in the table of levels
    factors: np.ndarray  # (N, G) on those, for how the unit's sales have lately wandered

    def tastes(self, coefficients: Coefficients) -> Tastes:
        return coefficients.weights.tastes(self.inputs, coefficients.levels[self.line] * self.factors)


def _wandered(model: QuantityModel, data: Panel) -> Averaged:
    """With the factors on the levels (N, G) in place of the averages before each row."""
    inputs, (weights, levels) = inputs_of(model, data), model.coefficients
    tastes = weights.tastes(inputs, levels[model.lines(data)])
    expected, spent = frisch.parts(model.substitution, tastes, inputs.prices).spending, np.nan_to_num(spent_on(data))
    total = expected.sum(axis=1, keepdims=True)
    growth = spent.sum(axis=1, keepdims=True) / total
    pearson = (spent - growth * expected) / np.sqrt(total * expected + 1e-300)
    errors, memory = _followed(model, data, np.hstack([growth - 1, pearson]))
    usual = tastes.level / tastes.level.sum(axis=1, keepdims=True)
    of_total, of_shares = 1 + errors[:, :1], 1 + errors[:, 1:] / np.sqrt(usual) / np.maximum(1 + errors[:, :1], 0.5)
    return Averaged(np.maximum(of_total, _LEAST_FACTOR) * np.maximum(of_shares, _LEAST_FACTOR), memory)


def outlook(model: QuantityModel, data: Panel) -> Outlook:
    """Each row's, from its unit's earlier rows."""
    factors = np.ones(data.prices.shape)
    for rows in whole_units(data) if model.follows_time and data.period is not None else ():
        factors[rows] = _wandered(model, data.take(rows)).before
    return Outlook(inputs_of(model, data), model.lines(data), factors)


def ended(model: QuantityModel, data: Panel) -> QuantityModel:
    """With where each unit stands after these rows too."""
    errors = np.concatenate([_wandered(model, data.take(rows)).last for rows in whole_units(data)])
    prices = (
        past_prices(model, data, model.coefficients.weights.price_decay).last if model.has_past else errors[:, 0, :0]
    )
    return model._replace(endings=(*model.endings, ending_of(data, (prices, errors))))
