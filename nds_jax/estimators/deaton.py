"""Deaton's estimator of price elasticities from unit values, as in The Analysis of Household Surveys (1997, ch. 5).

Shares and log unit values are regressed on spending and the covariates within markets. What is left of their market
means gives the slopes B between markets, corrected for errors in variables. Symmetry is not imposed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.data.unit_values import Survey
from nds_jax.errors import InputError, option
from nds_jax.estimators.resampling import design_errors
from nds_jax.stats.groups import group_means, group_totals
from nds_jax.stats.least_squares import absorb, least_squares
from nds_jax.stats.standard_errors import FEWEST_CLUSTERS

DEATONS = "Deaton's"
_RESPONSES = (1.0, 0.9, 0.8)  # of a unit value to its price


class Deaton(NamedTuple):
    """What `deaton` returns."""

    elasticities: pd.DataFrame  # of each row's quantity to each column's price
    se: pd.DataFrame
    by_response: pd.DataFrame  # each good's own, as the response of its unit value is taken to be


class _Stages(NamedTuple):
    slopes: np.ndarray  # (G, G) B′: of each share in each log unit value
    shares: np.ndarray  # (G,) their means
    of_shares: np.ndarray  # (G,) β⁰, the slopes of the shares in log spending
    of_values: np.ndarray  # (G,) β¹, the quality elasticities

    @property
    def responses(self) -> np.ndarray:
        """Ψ (G, G), of the unit values to the prices, if a price moves quality only as a change in spending would."""
        ratio = self.of_values / ((1 - self.of_values) * self.shares + self.of_shares)
        return np.linalg.inv(np.diag(1 + ratio * self.shares) - ratio[:, None] * self.slopes)

    def elasticities(self, responses: np.ndarray) -> np.ndarray:
        return (self.slopes / self.shares[:, None] - np.eye(len(responses))) @ responses


def _stages(survey: Survey, shares: np.ndarray, weight: np.ndarray) -> _Stages:
    market, goods = survey.market, shares.shape[1]
    first = np.unique(market, return_index=True)[1]
    mass, sizes, buyers = np.bincount(market, weight), np.bincount(market), group_totals(survey.bought * 1.0, market)
    within = least_squares(shares, survey.controls, weight, effects=[market])
    share_means = group_totals(shares - survey.controls @ within.coefficients, market) / sizes[:, None]

    value_means, (of_values, variance, covariance) = np.zeros_like(share_means), np.zeros((3, goods))
    for good, rows in enumerate(survey.bought.T):
        quality = least_squares(*survey.within(good), weight[rows])
        purged = (survey.logs[:, good] - survey.controls @ quality.coefficients) * rows
        value_means[:, good] = np.bincount(market, purged) / np.maximum(buyers[:, good], 1)
        others = np.column_stack([quality.residuals, within.residuals[rows, good]])
        freedom = weight[rows] @ (1 - 1 / buyers[market[rows], good])
        variance[good], covariance[good] = (weight[rows] * quality.residuals) @ others / freedom
        of_values[good] = quality.coefficients[0]

    # Regions, periods and what else is the same for a whole market are swept out.
    common = survey.controls[first][:, ~absorb(survey.controls, np.ones(len(market)), market).any(axis=0)]
    areas, is_seen = [area[first] for area in survey.wider[-1:]] or [0 * first], buyers > 0
    share_means = least_squares(share_means, common, mass, effects=areas).residuals
    for good, seen in enumerate(is_seen.T):
        value_means[:, good] = seen * least_squares(value_means[:, good], common, mass * seen, effects=areas).residuals
    masses = mass[:, None] * is_seen
    totals = masses.sum(axis=0)
    between = (masses * value_means).T @ value_means / np.maximum(masses.T @ is_seen, 1e-300)
    between -= np.diag(variance * np.sum(masses / np.maximum(buyers, 1), axis=0) / totals)
    across = (masses * value_means).T @ share_means / totals[:, None]
    across -= np.diag(covariance * ((1 / sizes) @ masses) / totals)
    means = group_means(shares, weight, 0 * market)[0]
    return _Stages(np.linalg.solve(between, across).T, means, within.coefficients[0], of_values)


def _measurable(survey: Survey) -> np.ndarray:
    """(G,) the goods whose unit values vary, and that several markets bought more than once."""
    varies = [
        np.ptp(logs[rows]) > 1e-9 if rows.any() else False
        for logs, rows in zip(survey.logs.T, survey.bought.T, strict=True)
    ]
    return varies & (np.sum(group_totals(survey.bought * 1.0, survey.market) > 1, axis=0) >= FEWEST_CLUSTERS)


def deaton(data: Panel) -> Deaton:
    """Deaton's estimator: elasticities of physical quantities from a survey's unit values, at the mean shares.

    It needs no fit. It assumes that people trade down as a price rises just as they do when they are poorer. Standard
    errors follow the survey's design.

    Args:
        data: A panel that was read with unit values, and best with `income`. Held-out rows are not used.

    Returns:
        `.elasticities` and `.se`, G quantities by G prices, for the goods whose unit values vary. `.by_response` has
        each good's own `elasticity`, with `se`, `lower` and `upper`, under each `assumption` about the `response` of
        its unit value to its price: Deaton's, or 1, 0.9 and 0.8.

    Examples:
        >>> from importlib.resources import files
        >>> columns = dict(revenues="meat,grain", quantities="kg_meat,kg_grain", income="total", market="village")
        >>> nds.deaton(nds.read(files("nds_jax") / "survey.csv", **columns)).elasticities.shape
        (2, 2)
    """
    if not isinstance(data, Panel) or data.unit_values is None:
        raise InputError(f"Deaton's estimator takes a panel that was read with {option('unit_values', True)}.")
    data = data.take(~data.is_test & ~data.planned & (data.weight > 0))
    survey = Survey.of(data)
    kept = np.flatnonzero(_measurable(survey))
    if not len(kept) or survey.market.max() < 2 * len(kept) + FEWEST_CLUSTERS:
        raise InputError("Deaton's estimator compares markets, and too few of them have several buyers of a good.")
    survey, shares = survey._replace(logs=survey.logs[:, kept], bought=survey.bought[:, kept]), data.shares[:, kept]
    goods, size = pd.Index(np.array(data.goods)[kept], name="good"), len(kept)

    def statistic(weight: np.ndarray) -> np.ndarray:
        """Deaton's matrix, and then the own elasticities under each assumption."""
        found = _stages(survey, shares, weight)
        matrices = [
            found.elasticities(each) for each in (found.responses, *np.multiply.outer(_RESPONSES, np.eye(size)))
        ]
        return np.concatenate([matrices[0].ravel(), *map(np.diag, matrices)])

    values, errors = statistic(data.weight), design_errors(statistic, data, step=0.01)
    margin, own = errors.margin(0.95), np.s_[size**2 :]
    lines = pd.DataFrame(
        {
            "good": np.tile(goods, 1 + len(_RESPONSES)),
            "assumption": np.repeat([DEATONS, *["stated"] * len(_RESPONSES)], size),
            "response": np.append(np.diag(_stages(survey, shares, data.weight).responses), np.repeat(_RESPONSES, size)),
            "elasticity": values[own],
            "se": errors.se[own],
            "lower": (values - margin)[own],
            "upper": (values + margin)[own],
        }
    )
    matrix, se = (
        pd.DataFrame(each[: size**2].reshape(size, size), goods, goods.rename("price")) for each in (values, errors.se)
    )
    return Deaton(matrix, se, lines)
