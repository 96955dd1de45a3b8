"""What a price change sets in motion: the model's response in each row, and then the carry-over that it feeds.

The model's history stays as it was, since part of what it predicts is lasting taste, which no price moves.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.batch.batch import without_residuals
from nds_jax.batch.rows import Rows
from nds_jax.data.alignment import as_fitted
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.fitted_system import FittedSystem, as_estimated, fitted_shares, rows_of
from nds_jax.estimators.habit_test.results import MULTIPLICATIVE, OF_QUANTITIES, Carryover, HabitTest
from nds_jax.estimators.habit_test.state_dependence import StateDependenceTest, digest
from nds_jax.questions import elasticities, predictions, withheld
from nds_jax.questions.groups import Groups, group_rows, training_groups
from nds_jax.questions.shocks import Shock, price_factors, warn_if_far
from nds_jax.stats.moving_average import updated_average
from nds_jax.trees import entry

_SMALL_SHARE = 0.25  # of the unit's usual one; a row below it counts for less in the stock


class Dynamics(NamedTuple):
    """How demand answers a lasting price change. What the data cannot support is NaN, with a warning."""

    steady_state: pd.Series  # shares before the change
    short_run: pd.DataFrame  # Marshallian elasticities in the first period: quantities by prices
    long_run: pd.DataFrame  # and once the stock has caught up
    half_life: float  # periods in which the slowest adjustment halves
    stable: bool  # False where the long run is withheld
    unique: bool  # the same


class Population(NamedTuple):
    """The n rows that an aggregate is taken over."""

    rows: Rows
    whole: Groups  # all of them as one
    units: Groups


def has_dynamics(system: FittedSystem) -> bool:
    return system.carryover is not None or not predictions.is_static(system)


def habit_test(system: FittedSystem, data: Panel) -> HabitTest:
    if not isinstance(data, Panel):
        raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `fit.read`.")
    train = data.train
    if system.carryover is not None and system.carryover.digest == digest(train):
        return system.carryover.test
    scheme = system.replications.scheme if system.replications else None
    return StateDependenceTest(
        train, system.calendar, scheme, system.carryover.stock if system.carryover else None
    ).test


def _measured(system: FittedSystem, data: Panel) -> Carryover:
    seen = data.train.take(~data.train.planned)
    if not len(seen):
        raise InputError(
            "This fit takes the effect of past prices from the data that it is given, and these have no sales."
        )
    return StateDependenceTest(as_fitted(seen, system.layout, needs_time=False), system.calendar).measure().carryover


def carryover_of(system: FittedSystem, data: Panel) -> Carryover:
    """The fit's own. One that was saved without it gets it from `data`, and its replications have none."""
    if not has_dynamics(system):
        raise InputError(
            "This model is static, so it has no dynamics: its short and long run are the same. Fit it with "
            f"{option('state', 'habit')} or {option('state', 'window')}."
        )
    if system.carryover is not None:
        return system.carryover
    found = as_estimated(system, _measured, data)
    return dataclasses.replace(found, strength=found.strength * np.nan) if system.point_estimate is not None else found


def population(system: FittedSystem, data: Panel, most_rows: int | None, with_test: bool = False) -> Population:
    whole = group_rows(data) if with_test else training_groups(data)
    kept = elasticities.drawn_rows(whole, most_rows or elasticities.most_aggregated(len(data.goods)))
    labels, unit = np.unique(data.unit[kept], return_inverse=True)
    return Population(
        entry(rows_of(system, data), kept), whole.take(kept), Groups(pd.Index(labels), unit, whole.weight[kept])
    )


def _total_shares(sample: Population, shares: np.ndarray) -> np.ndarray:
    return sample.whole.mean(shares, sample.rows.expenditure)[0]


def _pulls(carryover: Carryover, sample: Population, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row and good: what a relative change in the stock adds to the score, and the row's part in the stock."""
    available = np.asarray(sample.rows.context.available)
    if carryover.stock not in OF_QUANTITIES:
        # A linear model's share can come near zero, where its relative change has no bound.
        usual = sample.units.mean(shares, available)[sample.units.member]
        return carryover.strength * available, np.clip(shares / np.maximum(_SMALL_SHARE * usual, 1e-30), 0, 1)
    bought = shares * np.asarray(sample.rows.expenditure)[:, None] / sample.rows.prices
    if carryover.stock == MULTIPLICATIVE:
        return carryover.strength * available, bought
    # A commitment is a fixed quantity, so it counts for more where little is bought.
    usual = sample.units.mean(bought, available)[sample.units.member]
    return np.minimum(carryover.strength * usual / np.maximum(bought, 1e-30), 1) * available, bought


def _giving_way(carryover: Carryover, pull: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(n, G): how much of itself each share gives up to another's gain. What is committed gives up nothing."""
    if carryover.stock != "quantity":
        return np.ones_like(shares)
    return (1 - pull) / np.maximum(1 - np.sum(pull * shares, axis=1, keepdims=True), 1e-9)


def _after_stock(carryover: Carryover, pull: np.ndarray, shares: np.ndarray, stock: np.ndarray) -> np.ndarray:
    """The shares (n, G) once the stock has changed by so much of itself."""
    if carryover.stock == "quantity":
        gain = np.sum(shares * pull * stock, axis=1, keepdims=True)
        shares = shares * np.maximum(1 + pull * stock - _giving_way(carryover, pull, shares) * gain, 0)
    else:
        shares = shares * np.exp(pull * stock)
    return shares / shares.sum(axis=1, keepdims=True)


def _delayed(carryover: Carryover, sample: Population, shares: np.ndarray, at_once: np.ndarray) -> np.ndarray:
    """What each row's elasticities (n, G, G) gain once its unit's stock has caught up with a lasting change."""
    (pull, part), identity = _pulls(carryover, sample, shares), np.eye(shares.shape[1])
    on_shares = pull[:, None] * (identity - _giving_way(carryover, pull, shares)[..., None] * shares[:, None])
    signal = at_once + identity * (carryover.stock == "log_share")
    stock = np.linalg.solve(identity - sample.units.mean(on_shares, part), sample.units.mean(signal, part))
    return on_shares @ stock[sample.units.member]


def delayed_in_each_row(system: FittedSystem, rows: Rows) -> np.ndarray:
    """(n, G, G) what the long run adds to the elasticities of each row, were its prices to last."""
    if system.carryover is None:  # a replication of a fit that was saved without one
        return np.full((*rows.prices.shape, rows.prices.shape[1]), np.nan)
    found, shares = elasticities.of_rows(system, rows)
    each = Groups(pd.RangeIndex(len(shares)), np.arange(len(shares)), np.ones(len(shares)))
    return _delayed(system.carryover, Population(rows, each, each), shares, np.asarray(found.marshallian, float))


def dynamics(system: FittedSystem, data: Panel, most_rows: int | None = None) -> Dynamics:
    """`most_rows` takes the aggregate over a random subset of the rows."""
    carryover = carryover_of(system, data)
    sample, goods = as_estimated(system, population, data, most_rows), pd.Index(data.goods, name="good")
    found, shares = elasticities.of_rows(system, sample.rows)
    at_once, spending = np.asarray(found.marshallian, float), shares * sample.rows.expenditure[:, None]

    def table(matrices: np.ndarray) -> pd.DataFrame:
        values = elasticities.reported(system, sample.whole.mean(matrices, spending)[0])
        total = pd.DataFrame(values, goods, goods.rename("with_respect_to"))
        total.attrs["at"] = elasticities.PLACES["aggregate"]
        return total

    before, short = pd.Series(_total_shares(sample, shares), goods), table(at_once)
    if carryover.why_withheld:
        warnings.warn(f"The long run is withheld. {carryover.why_withheld}", DemandWarning, stacklevel=3)
        return Dynamics(before, short, short * np.nan, np.nan, stable=False, unique=False)
    long = table(at_once + _delayed(carryover, sample, shares, at_once))
    return Dynamics(before, short, long, carryover.half_life, stable=True, unique=True)


class Adapting(NamedTuple):
    """n rows over T periods. Each part is (n, T, G)."""

    shares: np.ndarray
    scores: np.ndarray  # what the change in the stock adds to them, if that is in logs
    commitments: np.ndarray  # and else, to the committed quantities


def adapting(
    system: FittedSystem, carryover: Carryover, sample: Population, factors: np.ndarray, shocked: np.ndarray
) -> Adapting:
    """`shocked` (T,) marks the periods in which prices are changed by these `factors` (G,)."""
    rows = sample.rows._replace(context=without_residuals(sample.rows.context))
    moved = rows._replace(prices=rows.prices * np.where(rows.context.available, factors, 1).astype(rows.prices.dtype))
    warn_if_far(system, moved, moved.prices)
    before, after = (np.asarray(fitted_shares(system, each), float) for each in (rows, moved))
    (pull, part), stock, path = _pulls(carryover, sample, before), np.zeros(before.shape), []
    # What is committed to stays the same, and is a larger part of a smaller purchase.
    shrunk = before * factors / np.maximum(after, 1e-30)
    states = [
        (before, 1, pull),
        (after, factors, np.minimum(pull * shrunk, 1) if carryover.stock == "quantity" else pull),
    ]
    for is_shocked in shocked:
        shares, dearer, pull = states[int(is_shocked)]
        felt = np.log1p(stock) if carryover.stock == MULTIPLICATIVE else stock
        if stock.any():
            shares = _after_stock(carryover, pull, shares, felt)
        path.append((shares, carryover.strength * rows.context.available * felt))
        # A linear model's share can be below zero, where it has no relative change.
        ratio = np.where((shares > 0) & (before > 0), shares / np.where(before > 0, before, 1), 1)
        ratio = ratio if carryover.stock == "log_share" else ratio / dearer
        signal = ratio - 1 if carryover.stock in OF_QUANTITIES else np.log(ratio)
        stock = updated_average(stock, sample.units.mean(signal, part)[sample.units.member], carryover.delta)
    shares, gains = np.transpose(path, (1, 2, 0, 3))
    if carryover.stock != "quantity":
        return Adapting(shares, gains, 0 * gains)
    return Adapting(
        shares, 0 * gains, gains * sample.units.mean(part, rows.context.available)[sample.units.member, None]
    )


def response(system: FittedSystem, data: Panel, shock: Shock, periods: int, duration: int | None) -> pd.DataFrame:
    if periods < 1 or (duration is not None and duration < 1):
        raise InputError("A response needs at least one period, and a price change must last at least one.")
    carryover = carryover_of(system, data)
    factors, time = price_factors(data, shock), np.arange(periods + 1)
    shocked = (time > 0) & (time <= (duration or periods))
    sample = population(system, data, None)
    shares = _total_shares(sample, adapting(system, carryover, sample, factors, shocked).shares)
    if withheld.changes(system, factors):
        shares[1:] = np.nan
    if carryover.why_withheld:
        warnings.warn(
            f"The periods after the first are withheld. {carryover.why_withheld}", DemandWarning, stacklevel=3
        )
        shares[2:] = np.nan
    return pd.DataFrame(shares, pd.Index(time, name="period"), pd.Index(data.goods, name="good"))
