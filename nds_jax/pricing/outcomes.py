"""New prices as a table, and what they do to units, revenue, profit and consumers."""

from typing import Any

import numpy as np
import pandas as pd

from nds_jax.pricing import bertrand, cautions
from nds_jax.pricing.demand import all_losses
from nds_jax.pricing.problem import Decision, Problem
from nds_jax.pricing.terms import price_scale
from nds_jax.questions import withheld

LINES = ["level", "group", "measure"]
_MOST_CURVES = 12
_CURVE = np.linspace(-0.25, 0.25, 21)


def profits(problem: Problem, decision: Decision, prices: np.ndarray | None = None) -> np.ndarray:
    """(G,) at these prices, with any change in costs and taxes; or with no prices, today."""
    if prices is None:
        prices, margins = problem.prices, problem.todays_net - decision.costs
    else:
        margins = problem.net(prices) - new_costs(problem, decision)
    return _totals(problem, margins * problem.units(prices))


def new_costs(problem: Problem, decision: Decision) -> np.ndarray:
    return decision.costs + np.maximum(decision.costs, 0) * (problem.terms.cost_factors - 1)


def _totals(problem: Problem, values: np.ndarray) -> np.ndarray:
    return np.einsum("mn,mng->g", problem.weight, np.where(problem.is_counted, values, 0))


def _groups(problem: Problem) -> dict[tuple[str, str], np.ndarray]:
    """The goods in each row of the table: all, each owner's, and each alone."""
    terms, is_counted = problem.terms, np.asarray(problem.is_counted.any(axis=(0, 1)))
    groups = {("total", "all"): is_counted}
    if terms.merged:
        groups["owner", " + ".join(terms.merged)] = np.isin(terms.owners, terms.merged)
    groups |= {("owner", name): np.equal(terms.owners, name) for name in sorted(set(terms.owners) - {""})}
    if terms.is_sold.any():
        groups |= {
            ("new_owner", name): np.equal(terms.new_owners, name) for name in sorted(set(terms.new_owners) - {""})
        }
    groups |= {("good", good): np.arange(len(is_counted)) == at for at, good in enumerate(problem.data.goods)}
    return {name: goods for name, goods in groups.items() if (goods & is_counted).any()}


def _percent(change: np.ndarray, before: np.ndarray) -> np.ndarray:
    return 100 * change / np.where(before == 0, np.nan, np.abs(before))


def changes(problem: Problem, decision: Decision) -> pd.DataFrame:
    """`before`, `after`, `change` and `percent` for each measure and group. An average price has today's weights."""
    today, prices = problem.prices, problem.at(decision.factors)
    before, after, net = problem.units(today), problem.units(prices), problem.net(prices)
    measures = {
        "price": (before * today, before * prices),
        "units": (before, after),
        "revenue": (before * problem.todays_net, after * net),
        "profit": (before * (problem.todays_net - decision.costs), after * (net - new_costs(problem, decision))),
    }
    if problem.terms.is_taxed or problem.terms.vat.any():
        measures["tax"] = before * (today - problem.todays_net), after * (prices - net)
    groups = _groups(problem)
    members = np.array(list(groups.values()), float)
    values = np.array([[members @ _totals(problem, each) for each in pair] for pair in measures.values()])
    values[0] /= price_scale(problem.data) * np.maximum(values[1, 0], 1e-300)
    old, new = values.transpose(1, 2, 0).reshape(2, -1)
    lines = [(*group, measure) for group in groups for measure in measures]
    table = np.column_stack([old, new, new - old, _percent(new - old, old)])

    loss = np.sum(problem.weight * problem.call(all_losses, prices))
    spent = np.sum(problem.weight[..., None] * problem.is_on_sale * before * today)
    lines.insert(len(measures), ("total", "all", "cv"))
    table = np.insert(table, len(measures), [np.nan, np.nan, loss, 100 * loss / spent], axis=0)
    index = pd.MultiIndex.from_tuples(lines, names=LINES)
    return pd.DataFrame(table, index, ["before", "after", "change", "percent"])


def gain(problem: Problem, decision: Decision) -> float:
    """In total profit, in percent."""
    before = profits(problem, decision).sum()
    return float(_percent(profits(problem, decision, problem.at(decision.factors)).sum() - before, before))


def price_change(problem: Problem, decision: Decision) -> float:
    """In the average price, in percent."""
    sold = problem.units(problem.prices)
    before, after = (_totals(problem, sold * each).sum() for each in (problem.prices, problem.at(decision.factors)))
    return float(_percent(after - before, before))


def curves(problem: Problem, decision: Decision) -> pd.DataFrame:
    """The profit of a good's seller, as its price, or its line's, moves from the new level: both in percent."""
    prices, owners = problem.at(decision.factors), problem.terms.owner_codes(after=True)
    revenue = _totals(problem, problem.is_free * problem.prices * problem.units(problem.prices))
    at_new, line, found = profits(problem, decision, prices), problem.terms.rules.line, {}
    for good in np.argsort(-revenue, kind="stable")[: min(np.count_nonzero(revenue), _MOST_CURVES)]:
        is_moved, is_own = problem.is_free & (line == line[good]), owners == owners[good]
        along = np.array([profits(problem, decision, prices * (1 + move * is_moved)) @ is_own for move in _CURVE])
        found[problem.data.goods[good]] = _percent(along - at_new @ is_own, at_new @ is_own)
    return pd.DataFrame(found, pd.Index(np.round(100 * _CURVE, 6), name="price_change")).rename_axis(columns="good")


def price_list(
    problem: Problem, decision: Decision, implied: np.ndarray, margins: np.ndarray, unshocked: Decision | None
) -> pd.DataFrame:
    """`implied` costs and the `margins` of error are (M, G), as fractions of the base prices."""
    terms, data, prices = problem.terms, problem.data, problem.at(decision.factors)
    prices[np.isnan(decision.factors).any(axis=1)] = np.nan
    money: dict[str, Any] = {"price": problem.prices, "cost": decision.costs, "new_price": prices}
    if terms.owners:
        money |= {"new_price_lower": problem.at(decision.factors - margins)}
        money |= {"new_price_upper": problem.at(decision.factors + margins)}
    if (terms.cost_factors != 1).any():
        money["new_cost"] = new_costs(problem, decision)
    if unshocked is not None:
        money["unshocked_price"] = problem.at(unshocked.factors)
    money["implied_cost"] = np.where(terms.rules.is_tied, np.nan, implied[:, None] * problem.markets.base)
    others: dict[str, Any] = {"quantity": problem.units(problem.prices), "new_quantity": problem.units(prices)}
    if terms.owners:
        if terms.is_deal:
            money["upward_pressure"] = bertrand.upward_pressure(problem)[:, None] * problem.prices
        others |= {"pass_through": bertrand.pass_through(problem, implied)[:, None], "owner": np.array(terms.owners)}
    if terms.is_sold.any():
        others["new_owner"] = np.array(terms.new_owners)
    others["limit"] = cautions.limits(problem, decision)

    for name in money.keys() - {"price", "cost", "new_cost"}:
        money[name] = np.where(withheld.prices(problem.system, terms.rules.line), np.nan, money[name])

    market, row, good = np.nonzero(problem.is_on_sale)
    order = np.lexsort([good, problem.positions[market, row]])
    cells = market[order], row[order], good[order]
    columns = {name: values / price_scale(data) for name, values in money.items()} | others
    for name in columns.keys() & {"new_price", "unshocked_price"}:
        columns[name] = np.where(np.isnan(terms.rules.step), columns[name], columns[name].round(10))
    lines = {name: np.broadcast_to(values, prices.shape)[cells] for name, values in columns.items()}
    lines = {"good": np.array(data.goods)[cells[2]]} | lines
    keys = data.keys.iloc[problem.positions[cells[:2]]].set_axis(data.key_names(list(lines)), axis=1)
    return pd.concat([keys.reset_index(drop=True), pd.DataFrame(lines)], axis=1)
