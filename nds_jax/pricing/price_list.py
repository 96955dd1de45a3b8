"""New prices as a table, with a line for each good in each row."""

from typing import Any

import numpy as np
import pandas as pd

from nds_jax.pricing import bertrand, cautions, outcomes
from nds_jax.pricing.problem import Decision, Problem
from nds_jax.pricing.terms import price_scale
from nds_jax.questions import withheld


def price_list(
    problem: Problem, decision: Decision, implied: np.ndarray, margins: np.ndarray, unshocked: Decision | None
) -> pd.DataFrame:
    """`implied` costs and the `margins` of error are (M, G), as parts of the base prices."""
    terms, data, prices = problem.terms, problem.data, problem.at(decision.factors)
    prices[np.isnan(decision.factors).any(axis=1)] = np.nan
    money: dict[str, Any] = {"price": problem.prices, "cost": decision.costs, "new_price": prices}
    if terms.owners:
        money |= {"new_price_lower": problem.at(decision.factors - margins)}
        money |= {"new_price_upper": problem.at(decision.factors + margins)}
    if (terms.cost_factors != 1).any():
        money["new_cost"] = outcomes.new_costs(problem, decision)
    if unshocked is not None:
        money["unshocked_price"] = problem.at(unshocked.factors)
    money["implied_cost"] = implied[:, None] * problem.markets.base
    others: dict[str, Any] = {"quantity": problem.units(problem.prices), "new_quantity": problem.units(prices)}
    if terms.owners:
        money |= (
            {"upward_pressure": bertrand.upward_pressure(problem)[:, None] * problem.prices} if terms.merged else {}
        )
        others |= {"pass_through": bertrand.pass_through(problem, implied)[:, None], "owner": np.array(terms.owners)}
    others["limit"] = cautions.limits(problem, decision)

    for name in money.keys() - {"price", "cost", "new_cost"}:
        money[name] = np.where(withheld.prices(problem.system), np.nan, money[name])

    market, row, good = np.nonzero(problem.is_on_sale)
    order = np.lexsort([good, problem.positions[market, row]])
    cells = market[order], row[order], good[order]
    columns = {name: values / price_scale(data) for name, values in money.items()} | others
    lines = {name: np.broadcast_to(values, prices.shape)[cells] for name, values in columns.items()}
    lines = {"good": np.array(data.goods)[cells[2]]} | lines
    keys = data.keys.iloc[problem.positions[cells[:2]]].set_axis(data.key_names(list(lines)), axis=1)
    return pd.concat([keys.reset_index(drop=True), pd.DataFrame(lines)], axis=1)
