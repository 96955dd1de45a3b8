"""Refusing costs at which no price can be set."""

import numpy as np

from nds_jax.analysis.pricing.problem import Problem
from nds_jax.analysis.pricing.terms import price_scale
from nds_jax.errors import InputError, option
from nds_jax.io.table import count


def _first(problem: Problem, bad: np.ndarray) -> tuple[tuple[int, ...], str]:
    market, row, good = np.argwhere(bad)[0].tolist()
    where = f'"{problem.data.goods[good]}" at {problem.describe(market, row)} ({count(bad.sum(), "case")} in all)'
    return (market, row, good), where


def check_costs(problem: Problem) -> None:
    """Each price that is to be set needs room above its cost. One seller must state that cost."""
    terms, stated, scale = problem.terms, problem.stated, price_scale(problem.data)
    if not terms.owners and (lacking := problem.is_free & np.isnan(stated)).any():
        if problem.data.costs is None and np.isnan(stated).all():
            raise InputError(
                f"Best prices need {option('cost')} or {option('margin')}; rivals' need {option('owner')}."
            )
        where = _first(problem, lacking)[1]
        raise InputError(f"There is no cost for {where}. Give one, or keep its price with {option('hold')}.")

    costs, highest = np.nan_to_num(stated) * terms.cost_factors, problem.net(problem.at(problem.markets.upper))
    limit = f"the highest{' net of tax' * terms.is_taxed}, given the bounds and the prices seen,"
    if terms.owners and terms.bounds is None:  # a change may take these prices anywhere, but today's cost is suspect
        costs, highest, limit = stated, np.fmax(problem.system.price_range[1], problem.prices), "the highest seen"
    if (hopeless := problem.is_free & (costs >= highest)).any():
        cell, where = _first(problem, hopeless)
        raise InputError(
            f"The cost of {where} is {costs[cell] / scale:.4g}, at or above every allowed price: {limit} is "
            f"{highest[cell] / scale:.4g}. Check its units, widen {option('bounds')}, or keep its price with "
            f"{option('hold')}."
        )
