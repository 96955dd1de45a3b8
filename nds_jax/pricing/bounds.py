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
    shared = own.shared(terms, is_free)
    lower, upper = shared.on_endings(terms)
    if not (is_empty := is_free & (lower > upper * (1 + ROUNDING))).any():
        return Range(np.minimum(lower, upper), upper)

    market, good = np.argwhere(is_empty)[0]
    line, scale = np.flatnonzero(is_free[market] & (rules.line == rules.line[good])), price_scale(data)
    names, (least, most) = np.array(data.goods)[line], (each[market, line] / scale for each in own)
    cause = f'"{names[least.argmax()]}" must cost at least {least.max():.4g}, and '
    cause += f'"{names[most.argmin()]}", which shares its price,' if least.argmax() != most.argmin() else "also"
    cause += f" at most {most.min():.4g}"
    if least.max() <= most.min():
        ending, step = (each[good] / scale for each in rules.endings)
        cause = (
            f"no price of {listing(names)} from {least.max():.4g} to {most.min():.4g} has the ending {ending:g}, "
            f"in steps of {step:g}"
        )
    raise InputError(
        f"The rules cannot all hold at {where(market)}: {cause}. Change {option('rules')}, or widen {option('bounds')}."
    )


def within_seen(asked: Range, seen: np.ndarray, terms: Terms, today: np.ndarray, is_free: np.ndarray) -> Range:
    """`seen` (2, G) are the lowest and the highest. Today's price counts as seen, and a rule may force one beyond."""
    ends = Range(np.fmin(seen[0], today), np.fmax(seen[1], today)).shared(terms, is_free).on_endings(terms)
    return Range(*np.clip(np.sort(ends, axis=0), *asked))
