"""What a reader of new prices should know before acting on them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from nds_jax.errors import listing, option
from nds_jax.io.table import count
from nds_jax.pricing import bertrand
from nds_jax.pricing.problem import Decision, Problem
from nds_jax.questions import withheld
from nds_jax.stats.groups import places_from_last

_FAR_MARGIN = 0.1  # as a fraction of the price
AT_A_LIMIT = ("lower bound", "upper bound", "lowest price seen", "highest price seen")


def signed(value: float, form: str = ".2f") -> str:
    return f"{value:z{form}}".replace("-", "−")


def limits(problem: Problem, decision: Decision) -> np.ndarray:
    """(M, n, G) what stops each price, in words; empty where nothing does."""
    markets, is_asked = problem.markets, problem.is_asked
    is_low, is_high = (np.isclose(decision.factors, each, rtol=1e-5) for each in (markets.lower, markets.upper))
    stopped = is_low & is_asked[:, 0], is_high & is_asked[:, 1], is_low, is_high
    held = np.where(withheld.advice(problem.system), "withheld", "held")
    is_forced = (markets.lower == markets.upper) & problem.terms.rules.are_given
    return np.where(problem.is_free, np.select([is_forced, *stopped], ["rule", *AT_A_LIMIT], "")[:, None], held)


def _goods(problem: Problem, cells: np.ndarray) -> str:
    return listing(np.array(problem.data.goods)[cells.any(axis=(0, 1))])


def _of_bounds(problem: Problem, decision: Decision) -> Iterator[str]:
    found, free = limits(problem, decision), problem.is_free
    if (stopped := np.isin(found, AT_A_LIMIT)).any():
        kinds = ", ".join(f"{size:,} at the {kind}" for kind in AT_A_LIMIT if (size := np.sum(found == kind)))
        yield (
            f"{stopped.sum():,} of {count(free.sum(), 'new price')} sit on a bound ({kinds}), for "
            f"{_goods(problem, stopped)}. There the demand gives a direction, and the bound gives the size."
        )
    if has_no_maximum(problem):
        yield f"{no_maximum(problem)} Only the bounds stop these prices."
    prices, (lowest, highest) = problem.at(decision.factors), problem.seen[:, :, None]
    if (beyond := free & ((prices < lowest * 0.999) | (prices > highest * 1.001))).any():
        yield (
            f"{beyond.sum():,} of {count(free.sum(), 'new price')} lie outside the prices seen, for "
            f"{_goods(problem, beyond)}. The demand there comes from the model's form."
        )
    if (at_a_loss := free & (problem.net(prices) < problem.stated * problem.terms.cost_factors)).any():
        yield f"The cost is not covered by {count(at_a_loss.sum(), 'new price')}, for {_goods(problem, at_a_loss)}."
    if (unsold := free & (problem.units(prices) <= 0)).any():
        yield (
            f"The model's share is zero or less at {count(unsold.sum(), 'new price')}, for {_goods(problem, unsold)}. "
            f"A linear form does not hold there: narrow {option('bounds')}, or fit {option('model', 'rational')}."
        )


def has_no_maximum(problem: Problem) -> bool:
    """Whether one seller gains from raising all prices together, however high they are."""
    terms = problem.terms
    is_alone = len(set(terms.owner_codes(after=True)[problem.is_on_sale.any(axis=(0, 1))])) == 1
    return is_alone and terms.cap is None and not terms.is_held.any() and problem.elasticity > -1 - 1e-6


def no_maximum(problem: Problem) -> str:
    return (
        f"Profit has no maximum: at a category elasticity of {signed(problem.elasticity)}, raising all prices together "
        "loses no revenue."
    )


def _of_equilibria(problem: Problem, decision: Decision) -> Iterator[str]:
    if (lost := np.isnan(decision.factors).any(axis=1)).any():
        yield (
            f"No equilibrium was found in {lost.sum():,} of {count(len(lost), 'market')} (first: "
            f"{problem.describe(int(lost.argmax()))}), so those have no new prices and are left out of the totals. "
            "Some owner's profit has no maximum there, before the change or after it: the fitted demand is too "
            "inelastic, or grows less elastic too fast as prices rise, or a cost leaves a good no buyers."
        )


def _of_complements(problem: Problem) -> Iterator[str]:
    if not problem.terms.merged or problem.terms.is_sold.any():
        return
    revenue = problem.weight[..., None] * problem.is_counted * problem.prices * problem.units(problem.prices)
    if np.sum(revenue * bertrand.upward_pressure(problem)[:, None]) < -1e-9 * revenue.sum():
        yield (
            "The merging owners' goods come out as complements, so the merger pushes their prices down. If they are "
            f"substitutes, the category is fitted as too elastic: try a {option('category_elasticity')} nearer to 0."
        )


def _of_margins(problem: Problem, implied: np.ndarray) -> Iterator[str]:
    revenue = problem.weight[..., None] * problem.is_counted * problem.prices * problem.units(problem.prices)
    implied = np.where(withheld.advice(problem.system), np.nan, implied)
    theirs = 1 - (implied * (1 + problem.terms.vat))[:, None] + 0 * revenue
    if problem.terms.owners and (negative := problem.is_counted & (theirs > 1)).any():
        yield (
            f"Today's prices imply a negative cost in {negative.sum():,} of {count(problem.is_counted.sum(), 'case')}, "
            f"for {_goods(problem, negative)}. The demand is too inelastic there for these owners to be setting them."
        )
    stated = 1 - problem.stated / problem.todays_net
    known = (revenue > 0) & np.isfinite(stated) & np.isfinite(theirs)
    if not known.any() or (gap := np.average(np.abs(stated - theirs)[known], weights=revenue[known])) < _FAR_MARGIN:
        return
    ours, best = (np.average(each[known], weights=revenue[known]) for each in (stated, theirs))
    meaning = (
        "Either they are far from the best, or the seller weighs something that the fit misses, such as rival shops."
    )
    if problem.terms.owners:
        meaning = "The new prices keep that gap, and rest on the implied margins."
    yield (
        f"Observed margins are far from those that the demand implies. They average {signed(ours, '.0%')}, and today's "
        f"prices would be the best at {signed(best, '.0%')}; the usual gap is {100 * gap:.0f} points. {meaning}"
    )


def _of_rows(problem: Problem) -> Iterator[str]:
    data, rows = problem.data, problem.positions[problem.is_real]
    if data.period is None or data.planned.any():
        return
    if (is_stale := (places_from_last(data.unit) == 1)[rows] & (data.period[rows] < data.period.max())).any():
        yield (
            f"The last row is before the table's last period in {count(is_stale.sum(), 'unit')} (first: "
            f"{data.describe_row(int(rows[is_stale][0]))}), so those prices are for an earlier one."
        )


def _of_intervals(problem: Problem, changes: pd.DataFrame, has_replications: bool) -> Iterator[str]:
    if changes.empty:
        return
    profit = changes.loc["total", "all", "profit"]
    if not has_replications:
        yield f"The fit has no replications, so there are no intervals. Fit it with {option('bootstrap', 200)}."
    elif np.isnan(profit["change_lower"]):
        yield "Some replications have no equilibrium, so these figures have no intervals."
    elif not problem.terms.owners and profit["change_lower"] < 0 < profit["change_upper"]:
        yield "The interval for the change in profit includes 0, so the new prices may earn no more than today's."


def cautions(
    problem: Problem, decision: Decision, implied: np.ndarray, changes: pd.DataFrame, *, has_replications: bool
) -> list[str]:
    """`implied` (M, G) are costs, as fractions of the base prices."""
    return [
        *_of_equilibria(problem, decision),
        *_of_complements(problem),
        *_of_bounds(problem, decision),
        *_of_margins(problem, implied),
        *_of_intervals(problem, changes, has_replications),
        *_of_rows(problem),
    ]
