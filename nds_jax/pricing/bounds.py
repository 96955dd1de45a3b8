"""The range that each new price may take: what was asked for, and within that the prices seen in training."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, listing, option
from nds_jax.pricing.rules import ROUNDING
from nds_jax.pricing.terms import Terms, price_scale


class Range(NamedTuple):
    """Of prices, each (M, G)."""

    lower: np.ndarray
    upper: np.ndarray

    def shared(self, terms: Terms, is_free: np.ndarray) -> "Range":
        """What suits all the goods that share a price."""
        lower = terms.rules.over_lines(np.maximum, np.where(is_free, self.lower, 0))
        return Range(lower, terms.rules.over_lines(np.minimum, np.where(is_free, self.upper, np.inf)))

    def on_endings(self, terms: Terms) -> "Range":
        return Range(terms.rules.endings.above(self.lower), terms.rules.endings.below(self.upper))


def asked_range(
    data: Panel, terms: Terms, today: np.ndarray, is_free: np.ndarray, where: Callable[[int], str]
) -> Range:
    """A good's own largest cut or rise replaces that of all. `where` describes a market."""
    rules, (lowest, highest) = terms.rules, terms.bounds or (0.0, np.inf)
    cut = np.where(np.isnan(rules.max_cut), lowest, 1 - rules.max_cut)
    rise = np.where(np.isnan(rules.max_rise), highest, 1 + rules.max_rise)
    own = Range(np.fmax(today * np.maximum(cut, ROUNDING), rules.min_price), np.fmin(today * rise, rules.max_price))
    lower, upper = own.shared(terms, is_free).on_endings(terms)
    if (is_empty := is_free & (lower > upper * (1 + ROUNDING))).any():
        market, good = np.argwhere(is_empty)[0]
        line = np.flatnonzero(is_free[market] & (rules.line == rules.line[good]))
        cause = _conflict(data, terms, line, own.lower[market, line], own.upper[market, line])
        raise InputError(f"The rules cannot all hold at {where(market)}: {cause}")
    return Range(np.minimum(lower, upper), upper)


def _conflict(data: Panel, terms: Terms, line: np.ndarray, least: np.ndarray, most: np.ndarray) -> str:
    """Why no price suits the goods at the positions `line`, which have these ranges."""
    names, scale, rules = np.array(data.goods)[line], price_scale(data), terms.rules
    advice = f"Change {option('rules')}."
    if terms.bounds and not (least.max() in rules.min_price and most.min() in rules.max_price):
        cut, rise = (f"{bound - 1:+.0%}" for bound in terms.bounds)
        advice = f"Change {option('rules')}, or {option('bounds')}, which is {cut} to {rise}."
    low, high = f"{least.max() / scale:.4g}", f"{most.min() / scale:.4g}"
    if least.max() <= most.min():
        ending, step = (each[line[0]] / scale for each in rules.endings)
        ending = f"the ending {ending:g}, in steps of {step:g}"
        return f"no price of {listing(names)} from {low} to {high} has {ending}. {advice}"
    other = "also" if least.argmax() == most.argmin() else f'"{names[most.argmin()]}", which shares its price,'
    return f'"{names[least.argmax()]}" must cost at least {low}, and {other} at most {high}. {advice}'


def within_seen(asked: Range, seen: np.ndarray, terms: Terms, today: np.ndarray, is_free: np.ndarray) -> Range:
    """`seen` (2, M, G) are the lowest and highest. Today's price counts as seen, and a rule may force one beyond."""
    ends = Range(np.fmin(seen[0], today), np.fmax(seen[1], today)).shared(terms, is_free).on_endings(terms)
    # Where no price seen suits a line or its ending, the two ends cross, and the nearest on either side are allowed.
    return Range(*np.clip(np.sort(ends, axis=0), *asked))
