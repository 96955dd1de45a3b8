"""Refusals of data that cannot identify a classic model, with the columns at fault named."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from nds_jax.errors import InputError, listing
from nds_jax.models.base import Labels
from nds_jax.models.classic.weighted import Weighted
from nds_jax.stats.least_squares import tightest_relation
from nds_jax.stats.normal_equations import independent_columns

UNLIKE_UNITS = 3  # the ratio of two goods' usual prices at which an index of raw prices is mostly noise
MOST_COEFFICIENTS = 5_000  # their moment matrix takes 200 MB, and a solve holds several
MOST_DERIVATIVES = 60_000_000  # rows × coefficients, for estimators that hold a Jacobian


class Regressors(NamedTuple):
    """Regressors with names. Collinearity is refused in the first `required`; later ones are left out with a note."""

    values: Array  # (N, K)
    names: Sequence[str]
    required: int


def price_names(labels: Labels, relative: bool = False) -> list[str]:
    if relative:
        return [f'the price of "{good}" relative to "{labels.goods[-1]}"' for good in labels.goods[:-1]]
    return [f'the price of "{good}"' for good in labels.goods]


def shifter_names(labels: Labels, count: int, skip: int = 0) -> list[str]:
    """Names for the `count` columns of `regression.shifters`, which may stop before the residuals."""
    parts = labels.features, labels.history, ("residual",)
    by_good = [f"{name}[{good}]" for part in parts for good in labels.goods for name in part]
    return [*labels.covariates[skip:], *by_good][:count]


def check_rows(model: str, data: Weighted, columns: int, spare: int = 1) -> None:
    """Refuses rows too few to fit `columns` slopes in each equation and leave `spare` over."""
    count, intercepts = int(data.row_count), int(np.count_nonzero(data.mass))
    if count < columns + intercepts + spare:
        effects = f", {intercepts:,} of them unit effects" if intercepts > 1 else ""
        raise InputError(
            f"{model} has {columns + intercepts:,} parameters in each share equation{effects}, and needs at least "
            f"{columns + intercepts + spare:,} rows, but has {count:,}. Add rows, or use fewer goods or less context."
        )


def check_memory(model: str, data: Weighted, columns: int, jacobian: bool = False) -> None:
    """Refuses a system with `columns` slopes in each equation that is too large to solve as one."""
    rows, goods = data.rows.prices.shape
    size = (goods - 1) * columns
    if size > MOST_COEFFICIENTS or (jacobian and size * max(rows, data.mass.size * goods) > MOST_DERIVATIVES):
        where = "" if size > MOST_COEFFICIENTS else f" on {rows:,} rows"
        raise InputError(
            f"{model} with {goods:,} goods has {size:,} coefficients, too many to solve for in memory{where}. "
            'Merge goods, use less context, or fit "rational" or "neural".'
        )


@jax.jit
def _moments(data: Weighted, values: Array) -> tuple[Array, Array, Array]:
    within = data.within(values)
    moment = data.moment(within, within)
    return moment, independent_columns(moment), data.mean(data.pooled().within(values) ** 2) > 0


def check_columns(data: Weighted, columns: Regressors, first_context: int) -> list[str]:
    """Refuses collinear required columns. From `first_context` on, a constant column is only left out."""
    moment, kept, varies = map(np.asarray, _moments(data, columns.values))
    for column in np.flatnonzero(~kept[: columns.required]).tolist():
        name = columns.names[column]
        if not varies[column]:
            if column >= first_context:
                continue
            raise InputError(f"There is no variation in {name}, so its effect cannot be estimated.")
        if moment[column, column] == 0:
            raise InputError(
                f"No unit has any variation in {name}, so it is collinear with the unit effects. "
                "Leave it out, or fit without unit effects."
            )
        among = np.append(np.flatnonzero(kept[:column]), column)
        members, _ = tightest_relation(moment[np.ix_(among, among)])
        others = [columns.names[other] for other in among[members] if other != column]
        raise InputError(
            f"Collinear columns: {name} follows exactly from {listing(others)}, so their effects cannot be told "
            "apart. Leave one of them out, or merge the goods. For prices, the rational model gives their joint effect."
        )
    dropped = [columns.names[column] for column in np.flatnonzero(~kept).tolist()]
    return [f"Left out because they are constant or repeat other columns: {listing(dropped)}."] if dropped else []
