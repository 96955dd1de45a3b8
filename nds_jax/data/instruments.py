"""A panel's instruments, and whether they can serve a first stage."""

import numpy as np

from nds_jax.data.collinearity import collinear
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option


def hausman_instruments(data: Panel) -> np.ndarray:
    """Each good's price at the other units in the same period, as a revenue-weighted geometric mean, shape (N, G)."""
    if len(data.units) < 2 or data.period is None:
        raise InputError(
            "Hausman instruments are other units' prices in the same period, "
            f"so they need {option('time')} and a {option('unit')} column "
            f"with two units or more. The data have {max(len(data.units), 1)}."
        )
    _, period = np.unique(data.period, return_inverse=True)

    def others(values: np.ndarray) -> np.ndarray:
        totals = np.zeros((period.max() + 1, values.shape[1]))
        np.add.at(totals, period, values)
        return totals[period] - values

    revenue = data.shares * data.expenditure[:, None]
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
    hausman = data.layout.get("hausman")
    return tuple(f"other units' price of {good}" for good in data.goods) if hausman else data.instrument_names


def instrument_values(data: Panel) -> np.ndarray:
    """Shape (N, K), in levels."""
    return hausman_instruments(data) if data.layout.get("hausman") else data.instruments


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


def require_positive(data: Panel, values: np.ndarray, logged: np.ndarray) -> None:
    """Refuses a row whose instruments, `values` (N, K), have no log where the first stage takes one."""
    if (bad := (values <= 0) & logged).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"The instrument {instrument_names(data)[column]} is not positive at {data.describe_row(row)}, and "
            f"the first stage takes its log. Fit with {option('first_stage', 'levels')}."
        )
