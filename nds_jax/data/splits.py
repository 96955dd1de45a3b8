"""Which training rows are set aside to choose settings on."""

import dataclasses

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.stats.groups import places_from_last

_VALIDATION_PART = 0.2
_FEWEST = 5  # periods, units or rows: one to validate on and four to train on


def has_repeats(data: Panel) -> bool:
    """Whether units are followed over time, with two rows each on average."""
    return data.period is not None and len(np.unique(data.unit)) <= len(data) / 2


def validation_rows(data: Panel) -> tuple[np.ndarray, str]:
    """A mask of the last fifth of the periods, or else a fifth of the markets, units or rows; and its description."""
    if data.period is not None:
        kind, labels = "periods", data.period
    elif data.market is not None and len(np.unique(data.market)) >= _FEWEST:
        kind, labels = "markets", pd.util.hash_array(data.market)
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
    return held, f"{'the last ' if kind == 'periods' else ''}{count:,} of {len(distinct):,} training {kind}"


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
