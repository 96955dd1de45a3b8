"""What the training rows can and cannot identify, found before any fitting."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.linalg

from nds_jax.data import first_stage
from nds_jax.data.collinearity import collinear
from nds_jax.data.instruments import check_instruments, instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.rows import Rows
from nds_jax.errors import InputError, listing, option
from nds_jax.estimate.settings import Settings
from nds_jax.models.base import Model, TrainedModel

_WEAK = 10  # Staiger and Stock's rule of thumb for the first-stage F


def check(model: Model, data: Panel) -> list[str]:
    """Raises `InputError` for training rows that the model cannot use, and returns caveats."""
    goods, available = np.array(data.goods), data.available
    if not data.weight.sum() > 0:
        raise InputError("There are no training rows with a positive weight.")
    require_goods(model, data)
    if instrument_names(data):
        check_instruments(data)
    if not isinstance(model, TrainedModel):
        return []  # a model that solves itself makes its own checks, on its own regressors

    caveats = []
    lowest, highest = price_range(data)
    if (unseen := ~available.any(axis=0)).any():
        caveats.append(f"Never on sale in the training rows, so its predictions are guesses: {listing(goods[unseen])}.")
    if (fixed := highest - lowest <= 1e-9 * highest).any():
        caveats.append(
            f"The price of {listing(goods[fixed])} never varies, so its elasticities come from the model's form, "
            "not from the data."
        )
    usable = available.all(axis=0) & ~fixed
    if at_fault := collinear(np.log(data.prices[:, usable]), goods[usable]):
        why = f" in only {len(data)} rows" if len(data) <= usable.sum() else ""
        problem = f"The prices of {listing(at_fault)} are collinear{why}, so the data cannot tell their effects apart."
        if not model.rational:
            raise InputError(f"{problem} Merge those goods, add rows, or use {option('model', 'rational')}.")
        caveats.append(f"{problem} Their elasticities lean on the model's form.")
    return caveats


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


def first_stage_strength(data: Panel, rows: Rows, stage: first_stage.FirstStage | None, units: int) -> pd.DataFrame:
    """For each price: the instruments' F statistic, R², and their partial R². Rows count as independent."""
    # A model that takes the instruments itself has no control function, and uses them in levels.
    in_levels = jnp.zeros(rows.context.instruments.shape[1], bool), jnp.array(True)
    form = in_levels if stage is None else (stage.logged, stage.levels)
    prices, regressors = map(np.asarray, first_stage.regression(rows, *form))
    count, unit, lines = rows.context.instruments.shape[1], rows.context.unit, []
    for price, available in zip(prices.T, data.available.T, strict=True):
        weight, table = data.weight * available, np.column_stack([regressors, price])
        means = np.asarray(first_stage.unit_means(jnp.asarray(table), jnp.asarray(weight), unit, units))
        table = np.sqrt(weight)[:, None] * (table - means[first_stage.line_of(unit, units)])
        errors, rank = [], 0
        for design in (table[:, :-1], table[:, count:-1]):
            slopes, _, found, _ = scipy.linalg.lstsq(design, table[:, -1], cond=1e-7)
            errors.append(max(np.sum((table[:, -1] - design @ slopes) ** 2), 1e-100))
            rank = max(rank, found)
        (full, controls), total = errors, max(weight @ (price - means[-1, -1]) ** 2, 1e-100)
        spare = np.count_nonzero(weight) - rank - max(units, 1)
        lines.append(((controls - full) / count / full * spare, 1 - full / total, 1 - full / controls))
    return pd.DataFrame(lines, pd.Index(data.goods, name="good"), ["F", "r2", "partial_r2"])


def weak_instruments(strength: pd.DataFrame) -> list[str]:
    weak = [f"{good} (F = {value:.1f})" for good, value in strength["F"].items() if value < _WEAK]
    return [f"The instruments are weak for {listing(weak)}, so the price correction is unreliable."] if weak else []
