"""Which training rows are set aside to choose settings, and which rows move together."""

import dataclasses

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option

_VALIDATION_PART = 0.2
_FEWEST = 5  # periods, units or rows: one to validate on and four to train on


def has_repeats(data: Panel) -> bool:
    """Whether units are followed over time, with two rows each on average."""
    return data.period is not None and len(np.unique(data.unit)) <= len(data) / 2


def ages(data: Panel) -> np.ndarray:
    """(N,) how many earlier rows each row's unit has."""
    return np.arange(len(data)) - np.searchsorted(data.unit, data.unit)


def in_turn(age: np.ndarray) -> list[np.ndarray]:
    """The positions of all units' first rows, then of their second rows, and so on."""
    return np.split(np.argsort(age, kind="stable"), np.cumsum(np.bincount(age))[:-1])


def places_from_last(unit: np.ndarray) -> np.ndarray:
    """For rows sorted by `unit`: 1 for a unit's last row, 2 for the one before, and so on."""
    return np.cumsum(np.bincount(unit))[unit] - np.arange(len(unit))


def validation_rows(data: Panel) -> tuple[np.ndarray, str]:
    """A mask of the last fifth of the periods or, with no time, a fifth of the units or rows; and its description."""
    if data.period is not None:
        kind, labels = "periods", data.period
    elif len(data.units) >= _FEWEST:
        kind, labels = "units", pd.util.hash_array(np.array(data.units, object))[data.unit]
    else:
        # Hashing these picks the same rows whatever the order of rows and goods, and whatever their units.
        relative = data.prices / np.fmax.reduce(data.prices)
        spending = data.expenditure / data.expenditure.max()
        contents = np.column_stack([spending, np.nansum(relative, axis=1), data.shares.max(axis=1)])
        kind, labels = "rows", pd.util.hash_pandas_object(pd.DataFrame(contents.astype("f4")), index=False).to_numpy()
    distinct = np.unique(labels[data.weight > 0])
    if len(distinct) < _FEWEST:
        raise InputError(
            f"The training data have {len(distinct)} distinct {kind}, too few to choose settings on: that takes "
            f"{_FEWEST}. Add data, use a model with nothing to choose ({option('model', 'laaids')}), "
            f"or leave out {option('time')} to "
            "validate on other units."
        )
    count = max(1, round(_VALIDATION_PART * len(distinct)))
    held = labels >= distinct[-count]
    if kind == "periods" and held.mean() < _VALIDATION_PART / 2:
        # Few units last so long, as where each household's purchases are numbered from 1.
        own = places_from_last(data.unit) <= np.round(_VALIDATION_PART * np.bincount(data.unit))[data.unit]
        if own.sum() > held.sum():
            return own, "the last fifth of each unit's training rows"
    return held, f"{'the last ' * (kind == 'periods')}{count:,} of {len(distinct):,} training {kind}"


def without_late_goods(data: Panel) -> Panel:
    """The panel without the goods that first go on sale in its validation periods, where no setting can be judged."""
    if data.period is None or len(np.unique(data.period[data.weight > 0])) < _FEWEST:
        return data
    kept = data.available & data.available[~validation_rows(data)[0]].any(axis=0)
    spent = np.sum(data.shares * kept, axis=1)
    usable = (kept != data.available).any(axis=1) & (spent > 0)
    return dataclasses.replace(
        data,
        prices=np.where(kept | ~usable[:, None], data.prices, np.nan),
        shares=np.where(usable[:, None], data.shares * kept / np.where(usable, spent, 1)[:, None], data.shares),
        expenditure=data.expenditure * np.where(usable, spent, 1),
        weight=data.weight * (spent > 0),
    )


def period_blocks(period: np.ndarray) -> np.ndarray:
    """A block number for each row: runs of about T^(1/3) neighbouring periods, the usual rate for a block bootstrap."""
    distinct, position = np.unique(period, return_inverse=True)
    return position // max(1, int(len(distinct) ** (1 / 3)))


def clustered_mean(values: np.ndarray, weight: np.ndarray, data: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of `values` (..., N), and their standard errors.

    Rows may move together within a unit or within a block of periods, so the larger of those two errors is taken.
    """
    part = weight / weight.sum()
    mean = values @ part
    scores = ((values - mean[..., None]) * part).reshape(-1, len(part))
    groupings = [np.arange(len(part)), data.unit, *(() if data.period is None else [period_blocks(data.period)])]
    variances = [np.zeros(len(scores))]
    for groups in groupings:
        if (count := len(np.unique(groups[weight > 0]))) > 1:
            variances.append(np.array([np.sum(np.bincount(groups, row) ** 2) for row in scores]) * count / (count - 1))
    return mean, np.sqrt(np.max(variances, axis=0)).reshape(mean.shape)
