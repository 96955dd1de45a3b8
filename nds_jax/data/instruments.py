"""A panel's instruments, and whether they can serve a first stage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import InputError, listing, option
from nds_jax.stats.groups import group_totals
from nds_jax.stats.least_squares import absorb, collinear

_ALIKE = 0.999  # the correlation at which two columns differ by little more than rounding
_ROUNDING = 0.01  # of a log price


def logs_if_positive(columns: np.ndarray) -> np.ndarray:
    return np.where((columns > 0).all(axis=0), np.log(np.where(columns > 0, columns, 1)), columns)


def usual_revenue(data: Panel) -> dict[str, list[float]]:
    """Each unit's mean revenue from each good over its training rows, by the unit's label."""
    train = data.train
    revenue = pd.DataFrame(np.where(train.available, train.shares * train.expenditure[:, None], np.nan))
    means = revenue.groupby(train.unit).mean().fillna(0)
    return {
        data.units[unit]: line.tolist() for unit, line in zip(means.index, means.to_numpy(), strict=True) if data.units
    }


def _hausman_weights(data: Panel) -> np.ndarray:
    """(N, G). A period's own revenue would carry its demand shocks into the instrument, so a unit's weight is fixed."""
    usual = data.layout.hausman_weights
    if usual is None:
        return data.shares * data.expenditure[:, None]
    usual = usual or usual_revenue(data)
    mean = np.mean(list(usual.values()), axis=0)
    return np.array([usual.get(label, mean) for label in data.units])[data.unit] * data.available


def hausman_instruments(data: Panel) -> np.ndarray:
    """Each good's price at the other units in the same period, as a weighted geometric mean, shape (N, G)."""
    if len(data.units) < 2 or data.period is None:
        raise InputError(
            "Hausman instruments are other units' prices in the same period, "
            f"so they need {option('time')} and a {option('unit')} column "
            f"with two units or more. The data have {max(len(data.units), 1)}."
        )
    _, period = np.unique(data.period, return_inverse=True)

    def others(values: np.ndarray) -> np.ndarray:
        return group_totals(values, period)[period] - values

    revenue = _hausman_weights(data)
    log_prices, listed = np.nan_to_num(np.log(data.prices)), data.available.astype(float)
    if (alone := data.available & (others(listed) == 0)).any():
        row, good = np.argwhere(alone)[0]
        raise InputError(
            f'No other unit has a price for "{data.goods[good]}" at {data.describe_row(row)} ({alone.sum():,} such '
            f"cases), so it has no Hausman instrument. Leave those periods out, or name other {option('instruments')}."
        )
    sold = others((revenue > 0).astype(float)) > 0
    weighted = others(revenue * log_prices) / np.where(sold, others(revenue), 1)
    return np.exp(np.where(sold, weighted, others(log_prices) / np.maximum(others(listed), 1)))


def instrument_names(data: Panel) -> tuple[str, ...]:
    hausman = data.layout.hausman
    return tuple(f"other units' price of {good}" for good in data.goods) if hausman else data.instrument_names


def spending_instrument_name(data: Panel) -> str:
    return data.layout.columns.expenditure_instrument or "expenditure_instrument"


def instrument_values(data: Panel) -> np.ndarray:
    """Shape (N, K), in levels."""
    return hausman_instruments(data) if data.layout.hausman else data.instruments


def check_instruments(data: Panel) -> None:
    names, values = np.array(instrument_names(data)), instrument_values(data)
    if len(names) < len(data.goods):
        raise InputError(
            f"There are {len(data.goods)} prices but only {len(names)} instruments: {listing(names)}. "
            "Each price needs one of its own."
        )
    if len(data) <= len(names) + 2:
        raise InputError(
            f"The first stage has more parameters than its {len(data)} rows. Use fewer {option('instruments')}."
        )
    if (constant := np.ptp(values, axis=0) == 0).any():
        raise InputError(f"These instruments never vary: {listing(names[constant])}. Give others.")
    if at_fault := collinear(values, names):
        raise InputError(f"These instruments are collinear: {listing(at_fault)}. Leave one of them out.")
    if same := [good for at, good in enumerate(data.goods) if _is_the_price_itself(data, at, values)]:
        cause = ", as where all units follow one price list" if data.layout.hausman else ""
        raise InputError(
            f"The instruments give the price of {listing(same)} to within {_ROUNDING:.0%}{cause}. They are the price "
            f"itself, and can correct nothing. Name other {option('instruments')}, or leave them out to take prices "
            "as exogenous."
        )


def _is_the_price_itself(data: Panel, good: int, instruments: np.ndarray) -> bool:
    """Whether one instrument leaves only rounding of the moves in this price, within units that are followed."""
    if not (weight := data.weight * data.available[:, good]).any():
        return False
    own = instruments[:, [good]] if data.layout.hausman else instruments
    logs = logs_if_positive(own)
    columns = np.column_stack([np.nan_to_num(np.log(data.prices[:, good])), logs])
    columns = absorb(columns, weight, data.unit * has_repeats(data))
    variances, shared = (weight / weight.sum() @ each for each in (columns**2, columns[:, :1] * columns[:, 1:]))
    left = variances[0] - np.max(shared**2 / np.maximum(variances[1:], 1e-300))
    return bool(left < min(_ROUNDING**2, variances[0] / 10))


def check_spending_instrument(data: Panel) -> None:
    if data.expenditure_instrument is None:
        return
    name, values = spending_instrument_name(data), data.expenditure_instrument
    if not np.ptp(values):
        raise InputError(f"{option('expenditure_instrument', name)} never varies. Give another.")
    if not np.ptp(np.log(data.expenditure)) > 1e-6:
        raise InputError(
            f"Expenditure never varies, so it needs no instrument. Leave out {option('expenditure_instrument')}."
        )
    forms = [values, np.log(values)] if (values > 0).all() else [values]
    others = {
        "expenditure itself": np.log(data.expenditure),
        **dict(zip(data.covariate_names, data.covariates.T, strict=True)),
    }
    for other, column in others.items():
        if np.ptp(column) and any(abs(np.corrcoef(form, column)[0, 1]) > _ALIKE for form in forms):
            raise InputError(
                f"{option('expenditure_instrument', name)} is nearly the same as {other}, so it adds nothing. "
                "An instrument must be left out of the model, and must not fix expenditure exactly."
            )


def require_positive(data: Panel, values: np.ndarray, logged: np.ndarray, names: Sequence[str] | None = None) -> None:
    """Refuses a row whose instruments, `values` (N, K), have no log where the first stage takes one.

    Without `names` they are those of the prices.
    """
    if (bad := (values <= 0) & logged).any():
        row, column = np.argwhere(bad)[0]
        advice = "Correct or remove that row." if names else f"Fit with {option('first_stage', 'levels')}."
        raise InputError(
            f"The instrument {(names or instrument_names(data))[int(column)]} is not positive at "
            f"{data.describe_row(row)}, and the first stage takes its log. {advice}"
        )
