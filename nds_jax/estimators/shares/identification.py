"""What the training rows can and cannot identify, found before any fitting."""

import numpy as np

from nds_jax.data.instruments import check_instruments, check_spending_instrument, instrument_names
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option
from nds_jax.estimators.settings import Settings
from nds_jax.models.base import Model, TrainedModel
from nds_jax.stats.least_squares import collinear


def check(model: Model, data: Panel) -> None:
    """Raises `InputError` for training rows that the model cannot use."""
    goods, available = np.array(data.goods), data.available
    if not data.weight.sum() > 0:
        raise InputError("There are no training rows with a positive weight.")
    require_goods(model, data)
    if instrument_names(data):
        check_instruments(data)
    check_spending_instrument(data)
    if not isinstance(model, TrainedModel):
        return  # a model that solves itself makes its own checks, on its own regressors

    lowest, highest = price_range(data)
    usable = available.all(axis=0) & (highest - lowest > 1e-9 * highest)
    if not model.rational and (at_fault := collinear(np.log(data.prices[:, usable]), goods[usable])):
        why = f" in only {len(data)} rows" if len(data) <= usable.sum() else ""
        problem = f"The prices of {listing(at_fault)} are collinear{why}, so the data cannot tell their effects apart."
        raise InputError(f"{problem} Merge those goods, add rows, or use {option('model', 'rational')}.")


def require_goods(model: Model, data: Panel) -> None:
    if not model.allows_absent_goods and not data.available.all():
        row, good = np.argwhere(~data.available)[0]
        raise InputError(
            f'{model.name} needs a price for every good in every row, and "{data.goods[good]}" has none at '
            f"{data.describe_row(row)} ({(~data.available).sum():,} such cases). Use {option('model', 'rational')}, "
            "which lets "
            "goods be absent."
        )


def divergence_advice(settings: Settings) -> str:
    advice = ["Look for extreme prices, expenditures, features or covariates."]
    if settings.loss or isinstance(settings.penalties, tuple):
        advice.insert(0, "Check that your `loss` and `penalties`, and their derivatives, are finite.")
    if settings.learning_rate:
        advice.insert(0, f"Try a lower {option('learning_rate')}.")
    return " ".join(advice)


def price_range(data: Panel) -> np.ndarray:
    """Each good's lowest and highest price, shape (2, G); NaN for a good that is never on sale."""
    return np.stack([np.fmin.reduce(data.prices), np.fmax.reduce(data.prices)])


def input_range(data: Panel) -> np.ndarray:
    """The same for each feature, each covariate and expenditure, shape (2, F + C + 1)."""
    parts = data.features[data.available], data.covariates, data.expenditure[:, None]
    return np.hstack([[part.min(axis=0), part.max(axis=0)] for part in parts])
