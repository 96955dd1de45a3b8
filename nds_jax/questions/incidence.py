"""Who bears a tax: its measures for all households and for each group, with intervals.

An error has two parts: that of the demand system, and that of which households the survey drew. The first comes from
the households' departures from their fitted shares and the second from those shares, so the two are uncorrelated.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.data.price_index import ratio
from nds_jax.data.splits import has_repeats
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimators.fitted_system import FittedSystem
from nds_jax.estimators.resampling import design_errors
from nds_jax.questions import withheld
from nds_jax.questions.confidence_intervals import sampling_error
from nds_jax.questions.groups import QUINTILE, Groups, everyone, group_rows
from nds_jax.questions.tax import Account, Households, Levy, accounts, measures
from nds_jax.runtime.cache import caching
from nds_jax.stats.standard_errors import FEWEST_CLUSTERS, StandardErrors
from nds_jax.trees import entry

_MOST_GROUPS = 100
_DRAWN_ROWS, _FEWEST_DRAWN = 250, 40  # in all and in a group, for the slopes in the parameters
_STEP = 0.5  # in the weights: enough to move several households across a quintile's border
_FAR, _LEVEL = 0.2, 0.01  # a part of a group's spending on the taxed goods, and the test of it
_ORDER = (
    "quantity_change", "revenue", "cv", "ev", "deadweight_loss", "borne_by_sellers", "burden", "rebate", "net_burden",
    "expenditure",
)  # fmt: skip


class Incidence(NamedTuple):
    """What `Fit.incidence` returns. Each table has `estimate`, `se`, `lower` and `upper`."""

    table: pd.DataFrame  # for each `group` and `measure`
    quantities: pd.DataFrame  # the percent change for each `group` and `good`
    gaps: pd.DataFrame  # the poorest quintile's burden less the richest's; empty without both, or a whole budget


def _groups(data: Panel, by: Any) -> list[Groups]:
    return [everyone(data.weight), *([] if by is None else [group_rows(data, by)])]


def _figures(system: FittedSystem, each: Account, groupings: list[Groups], levy: Levy) -> dict[str, np.ndarray]:
    """Each measure, for all and then for each group; and under "goods", the change in each one's quantity."""
    totals = [each.added(groups) for groups in groupings]
    lines = Account(*map(np.concatenate, zip(*totals, strict=True)))
    found = measures(lines, totals[0], levy, has_budget=system.layout.has_income)
    return {name: found[name] for name in _ORDER if name in found} | {
        "goods": 100 * (ratio(lines.after, lines.before) - 1)
    }


def _flat(figures: dict[str, np.ndarray], gaps: list[str]) -> np.ndarray:
    *columns, goods = figures.values()
    differences = [figures[name][1] - figures[name][-1] for name in gaps]
    return np.concatenate([np.column_stack(columns).ravel(), goods.ravel(), differences])


def _drawn(groups: Groups, spending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of each group, drawn systematically in proportion to weighted spending; and the weights they stand for."""
    if len(spending) <= _DRAWN_ROWS:
        return np.arange(len(spending)), groups.weight
    count, weight = max(_DRAWN_ROWS // len(groups.labels), _FEWEST_DRAWN), np.zeros(len(spending))
    for group in range(len(groups.labels)):
        rows = np.flatnonzero(groups.member == group)
        running = np.cumsum((groups.weight * spending)[rows])
        picked = rows[np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])]
        np.add.at(weight, picked, running[-1] / count / spending[picked])
    return np.flatnonzero(weight), weight[weight > 0]


def _has_few_clusters(data: Panel, groupings: list[Groups]) -> np.ndarray:
    """For each line. Too few show nothing of the error in what is particular to the group."""
    ids = max((ids for name, ids in usual_clusters(data).items() if name != "cell"), key=np.max)
    pairs = (np.unique(np.column_stack([groups.member, ids]), axis=0) for groups in groupings)
    return np.concatenate([np.bincount(each[:, 0]) for each in pairs]) < FEWEST_CLUSTERS


def _misfits(data: Panel, each: Account, groupings: list[Groups], levy: Levy) -> np.ndarray:
    """For each line: whether its fitted spending on the taxed goods is clearly far from what it spent."""
    observed = data.expenditure * (data.shares @ levy.is_taxed)
    gaps = np.nan_to_num(each.spent @ levy.is_taxed - observed)

    def relative(weight: np.ndarray) -> np.ndarray:
        weighted = [groups._replace(weight=weight) for groups in groupings]
        return np.concatenate([ratio(groups.total(gaps), groups.total(observed)) for groups in weighted])

    found = relative(data.weight)
    if not (is_far := np.abs(found) > _FAR).any():
        return is_far
    return is_far & (design_errors(relative, data, _STEP).p_value(found) < _LEVEL / len(found))


def _combined(one: StandardErrors, other: StandardErrors) -> StandardErrors:
    freedom = np.where(one.se >= other.se, one.degrees_of_freedom, other.degrees_of_freedom)
    return StandardErrors(np.hypot(one.se, other.se), freedom)


@caching()
def incidence(system: FittedSystem, data: Panel, levy: Levy, by: Any) -> Incidence:
    if not levy.is_taxed.any():
        raise InputError(f"There is no tax. Give a rate such as {data.goods[0]}:20%, or {option('unit_tax')}.")
    groupings = _groups(data, by)
    labels = [str(label) for groups in groupings for label in groups.labels]
    if len(labels) > _MOST_GROUPS + 1:
        raise InputError(f"{option('by')} makes {len(labels) - 1:,} groups, and the most is {_MOST_GROUPS}.")
    each = accounts(system, Households.of(system, data), levy, data)
    figures = _figures(system, each, groupings, levy)
    is_ranked = isinstance(by, str) and by in (QUINTILE, "expenditure") and len(labels) == 6
    gaps: list[str] = [name for name in ("burden", "net_burden") if is_ranked and name in figures]
    kept, weight = _drawn(groupings[-1], data.expenditure)
    drawn = [groups.take(kept)._replace(weight=weight) for groups in groupings]

    def under_parameters(fit: FittedSystem) -> np.ndarray:
        households = entry(Households.of(fit, data), kept)._replace(weight=weight)
        return _flat(_figures(fit, accounts(fit, households, levy, is_rough=True), drawn, levy), gaps)

    def under_weights(weight: np.ndarray) -> np.ndarray:
        moved = _groups(dataclasses.replace(data, weight=weight), by)
        if len(moved[-1].labels) != len(groupings[-1].labels):  # ties have emptied a quintile
            moved = [groups._replace(weight=weight) for groups in groupings]
        return _flat(_figures(system, each, moved, levy), gaps)

    is_unknown, is_doubtful = withheld.quantities(system), _has_few_clusters(data, groupings)
    figures["goods"] = np.where(is_unknown, np.nan, figures["goods"])
    if (is_missed := _misfits(data, each, groupings, levy)).any():
        figures = {name: np.where(is_missed, np.nan, part.T).T for name, part in figures.items()}
        message = (
            f"The {system.model.name} model misses what these groups spent on the taxed goods by over {_FAR:.0%}, so "
            f"their figures are withheld: {listing(np.array(labels)[is_missed])}. Try another model, or covariates."
        )
        warnings.warn(message, DemandWarning, stacklevel=4)
    estimate = _flat(figures, gaps)
    errors = StandardErrors(np.full(len(estimate), np.nan), np.ones(len(estimate)))
    if system.replications is not None:
        with warnings.catch_warnings(action="ignore", category=DemandWarning):  # all the rows have given them
            errors = sampling_error(under_parameters, under_parameters(system), system)
        if not has_repeats(data):
            errors = _combined(errors, design_errors(under_weights, data, _STEP))
    blanks = _flat({name: np.where(is_doubtful, np.nan, 0 * part.T).T for name, part in figures.items()}, gaps)
    errors = errors._replace(se=errors.se + blanks + 0 * estimate)

    margin = errors.margin(0.95)
    columns = pd.DataFrame(
        {"estimate": estimate, "se": errors.se, "lower": estimate - margin, "upper": estimate + margin}
    )
    indices = [
        pd.MultiIndex.from_product([labels, list(figures)[:-1]], names=["group", "measure"]),
        pd.MultiIndex.from_product([labels, data.goods], names=["group", "good"]),
        pd.Index(gaps, name="measure", dtype=str),
    ]
    ends = np.cumsum([len(index) for index in indices])
    return Incidence(
        *(columns[end - len(index) : end].set_axis(index) for index, end in zip(indices, ends, strict=True))
    )
