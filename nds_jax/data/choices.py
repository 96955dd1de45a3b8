"""Rows that hold a single purchase: which good a choice names, and a budget that does not give the choice away."""

import re

import numpy as np
from scipy.special import chdtrc

from nds_jax.data.conventions import Conventions
from nds_jax.data.layouts import common_start
from nds_jax.errors import listing, option
from nds_jax.io.columns import plain
from nds_jax.io.labels import Coded, labels, positions_in
from nds_jax.io.numbers import flags_in, holds_words, numbers
from nds_jax.io.table import Table
from nds_jax.stats.least_squares import least_squares

_NEARLY_ALL = 0.9
_USUAL_QUANTITIES = 3


def _words(name: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", plain(name))


def _column_named(value: str, columns: tuple[str, ...]) -> int:
    """The one column that a value names, or −1: whole, but for what all the columns share, or by its last words."""
    words, joined = _words(value), ["".join(_words(name)) for name in columns]
    start, end = common_start(joined), common_start([name[::-1] for name in joined])[::-1]
    around = [name.partition("".join(words) or "\0") for name in joined]
    ways = (
        [plain(name) == plain(value) for name in columns],
        [bool(found) and start.startswith(before) and end.endswith(after) for before, found, after in around],
        [_words(name)[-len(words) :] == words for name in columns],
    )
    return next((way.index(True) for way in ways if sum(way) == 1), -1)


def _bare(columns: tuple[str, ...]) -> list[str]:
    """The names without the words that all start with: price.nabisco is nabisco."""
    start = re.sub(r"[^\W_]+$", "", common_start(columns))
    return [name.removeprefix(start) or name for name in columns]


def _none_among(found: Coded, conventions: Conventions) -> np.ndarray:
    """Which of the names is the choice of no good."""
    return np.array([plain(name) == plain(conventions.no_purchase or "\0") for name in found.names.to_pylist()])


def _columns_of(found: Coded, columns: tuple[str, ...], conventions: Conventions) -> np.ndarray:
    named = np.array([_column_named(value, columns) for value in found.names.to_pylist()])
    return np.where(_none_among(found, conventions), -1, named)


def chosen(table: Table, conventions: Conventions) -> tuple[tuple[str, ...], np.ndarray]:
    """The goods, named as the choices name them, and the position of the one chosen in each row, or −1 for none."""
    name, columns = str(table.parts.choice), table.parts.prices
    found = labels(table, name, "Every row needs a choice.", ignore_case=True)
    if table.value_names(name) and (_columns_of(found, columns, conventions) < 0).all():
        found = labels(table, name, "", as_codes=True)  # Stata's codes may name the columns where its labels do not
    columns_of, is_none = _columns_of(found, columns, conventions), _none_among(found, conventions)
    spelled = dict(zip(columns_of.tolist(), found.names.to_pylist(), strict=True))
    numbered = {str(at + 1): at for at in range(len(columns))}
    places = np.array([numbered.get(each, -1) for each in found.names.to_pylist()])
    if (columns_of < 0).all() and (places >= 0).any():
        columns_of = np.where(is_none, -1, places)
        table.notes.append(f"Took 1 to {len(columns)} in {name} for the columns in order: {listing(columns, 20)}.")
    advice = (
        f"A choice must name exactly one of {listing(columns, 20)}, whole or by its end, or number them from 1. "
        f"{option('no_purchase')} names the choice of none of them."
    )
    # Where a good is never chosen either, the choices may be numbered or spelled in another way altogether.
    is_unknown = ((columns_of < 0) & ~is_none)[found.codes]
    droppable = is_unknown.mean() < 0.1 or set(columns_of) >= set(range(len(columns)))
    table.refuse(is_unknown, f"{name} names no good", advice, show=name, droppable=droppable)
    return tuple(spelled.get(at, bare) for at, bare in enumerate(_bare(columns))), columns_of[found.codes]


def marked(table: Table, goods: Coded, conventions: Conventions) -> np.ndarray:
    """In the long layout, 1 for the row of the good chosen. The column is 1 there, or names that good in every row."""
    name = str(table.parts.choice)
    if holds_words(table, name) and not set(table.value_names(name)) & {"0"} and not flags_in(table.columns[name]):
        found = labels(table, name, "Every row needs a choice.", ignore_case=True)
        named = positions_in(found.names, goods.names.to_pylist())[found.codes]
        advice = f"The goods are {listing(goods.names.to_pylist())}. {option('no_purchase')} names the choice of none."
        is_unknown = (named < 0) & ~_none_among(found, conventions)[found.codes]
        table.refuse(is_unknown, f"{name} names no good", advice, show=name)
        return (named == goods.codes).astype(float)
    values = numbers(table, name, conventions.decimal)
    is_other = ~np.isin(values, (0, 1)) & ~np.isnan(values)
    advice = "It must be 1 for the good chosen and 0 for the others, or else name the good chosen."
    table.refuse(is_other, f"{name} is neither 0 nor 1", advice, show=name, droppable=is_other.mean() < 0.1)
    return values


def single_purchases(shares: np.ndarray) -> np.ndarray:
    """(N,) whether a row has only one good."""
    return np.count_nonzero(shares, axis=1) == 1


def are_choices(shares: np.ndarray) -> bool:
    return bool(single_purchases(shares).mean() >= _NEARLY_ALL)


def follows_price(prices: np.ndarray, shares: np.ndarray, expenditure: np.ndarray) -> bool:
    """Whether most rows of a single purchase spend its price times one of a few usual quantities."""
    single = single_purchases(shares)
    good = shares[single].argmax(axis=1)
    sizes = np.round(np.log(expenditure[single] / prices[single, good]), 2)
    counts = (np.unique(sizes[good == each], return_counts=True)[1] for each in np.unique(good))
    usual = sum(np.sort(each[each > 1])[-_USUAL_QUANTITIES:].sum() for each in counts)
    return bool(np.ptp(expenditure) > 0 and usual > len(good) / 2)


def follows_choice(prices: np.ndarray, shares: np.ndarray, expenditure: np.ndarray) -> bool:
    """Whether the budgets of single purchases clearly differ with the good that was bought, or with its price."""
    single = single_purchases(shares)
    good, spent = shares[single].argmax(axis=1), np.log(expenditure[single])
    unexplained = np.sum(least_squares(spent, np.log(prices[single, good])[:, None], effects=[good]).residuals ** 2)
    explained = 1 - unexplained / max(len(good) * spent.var(), 1e-300)
    return bool(spent.var() > 1e-20 and chdtrc(shares.shape[1], len(good) * max(explained, 0)) < 0.01)
