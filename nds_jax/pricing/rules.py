"""A pricing team's rules for each good: which share a price, how far each may go, and how its price must end."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.read import Data
from nds_jax.errors import DemandWarning, InputError, listing, unknown
from nds_jax.io.columns import Columns, plain
from nds_jax.io.files import read_table
from nds_jax.io.labels import labels, positions_in
from nds_jax.io.numbers import BLANKS, numbers
from nds_jax.io.table import BadRows, Table

_MONEY, _PARTS = ("min_price", "max_price", "ending", "step"), ("max_cut", "max_rise")
_RULES = ("line", *_MONEY, *_PARTS)
_NO_LINE = f"{BLANKS}|^([-–—0]|no|false)$"
ROUNDING = 1e-6  # of a price, which may have been held in float32


class Endings(NamedTuple):
    """The prices allowed are `ending` plus any whole number of steps. Both are NaN where every price is."""

    ending: np.ndarray
    step: np.ndarray

    def above(self, prices: np.ndarray) -> np.ndarray:
        """The lowest allowed, from these on."""
        steps = np.ceil((prices * (1 - ROUNDING) - self.ending) / self.step)
        return np.where(np.isnan(self.step), prices, self.ending + self.step * steps)

    def below(self, prices: np.ndarray) -> np.ndarray:
        steps = np.floor((prices * (1 + ROUNDING) - self.ending) / self.step)
        return np.where(np.isnan(self.step), prices, self.ending + self.step * steps)


class Rules(NamedTuple):
    """Each part has an entry for each good, which is NaN where it has no such rule. Money is in the panel's units."""

    line: np.ndarray  # the position of the first good that shares its price
    min_price: np.ndarray
    max_price: np.ndarray
    ending: np.ndarray
    step: np.ndarray
    max_cut: np.ndarray
    max_rise: np.ndarray

    @classmethod
    def none(cls, goods: int) -> "Rules":
        return cls(np.arange(goods), *np.full((len(cls._fields) - 1, goods), np.nan))

    @property
    def endings(self) -> Endings:
        return Endings(self.ending, self.step)

    @property
    def is_tied(self) -> np.ndarray:
        """Whether a good shares its price with another."""
        return np.bincount(self.line)[self.line] > 1

    @property
    def are_given(self) -> bool:
        return bool(self.is_tied.any()) or not np.isnan(self[1:]).all()

    def over_lines(self, combine: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Each of `values` (..., G), combined with those of the goods that share its price."""
        order, (lines, of_good) = np.argsort(self.line, kind="stable"), np.unique(self.line, return_inverse=True)
        return combine.reduceat(values[..., order], np.searchsorted(self.line[order], lines), axis=-1)[..., of_good]


def _table(source: Data, data: Panel) -> tuple[Table, str]:
    """With the name of its column of goods."""
    of_goods = list(dict.fromkeys(["good", data.layout.columns.good or "good"]))
    names = (*of_goods, *_RULES)
    table = read_table(source, Columns(instruments=names), list(names), None, None, gathers_times=False)
    table.check_lines()
    if not (found := [name for name in of_goods if name in table]):
        raise table.error(f'the rules need a column "{of_goods[-1]}" that names the goods.')
    known = {plain(name) for name in names}
    for name in table.source.header:
        if name.strip() and plain(name) not in known:
            raise table.error(str(unknown("rule", name, _RULES)))
    return table, found[-1]


def _figures(table: Table, name: str) -> np.ndarray:
    if name not in table:
        return np.full(len(table), np.nan)
    values = numbers(table, name, None)
    cells = [table.cell(name, row) for row in range(len(table))]
    in_percent, in_cents, has_sign = (
        np.array([bool(re.search(pattern, cell)) for cell in cells]) & ~np.isnan(values)
        for pattern in ("%", "¢", r"[^\d\s.,%()e+−–-]")
    )
    values = np.abs(values) if name == "max_cut" else values
    faults = {"is negative": (values < 0, "It must be 0 or more.")}
    if name in _PARTS:
        faults["is in money"] = has_sign, "It must be a part of the price; min_price and max_price take money."
        faults["is 100% or more"] = (values >= 1) & ~in_percent, "Write a tenth as 10% or 0.1."
    else:
        faults["is in percent"] = in_percent, "It must be money; max_cut and max_rise take percent."
        faults["is in cents"] = in_cents, "Write 99¢ as 0.99."
    if name in ("max_price", "step"):
        faults["is 0"] = values == 0, "Leave it blank for no rule."
    for problem, (bad, advice) in faults.items():
        table.refuse(bad, f"{name} {problem}", advice, show=name, droppable=False)
    return values


def _with_steps(ending: np.ndarray, step: np.ndarray) -> Endings:
    """Unless a step is given, it is the next power of ten: 1 for an ending of 0.99, and 0.1 for one of 0.09."""
    usual = 10 ** np.floor(np.log10(np.where(ending == 0, 0.5, ending)) + 1)
    step = np.where(np.isnan(step), usual, step)
    return Endings(np.nan_to_num(ending) % step, step)


def read_rules(source: Data | None, data: Panel) -> Rules:
    """From a table with a row for each good that has a rule."""
    try:
        return Rules.none(len(data.goods)) if source is None else _rules(*_table(source, data), data)
    except BadRows as error:  # no rule may be left out
        raise InputError(error.detail) from None


def _rules(table: Table, name: str, data: Panel) -> Rules:
    found = Rules.none(len(data.goods))
    written = labels(table, name, "Every rule needs a good.")
    listed = data.goods[: len(data.goods) - data.layout.has_income]
    goods = positions_in(written.names, listed)[written.codes]
    if (goods < 0).any():
        raise table.error(str(unknown("good", table.cell(name, goods.argmin()), listed)))
    table.refuse(np.bincount(goods)[goods] > 1, "a good is named twice", "Give each one row.", name, droppable=False)

    figures = {rule: _figures(table, rule) for rule in (*_MONEY, *_PARTS)}
    figures |= _with_steps(figures["ending"], figures["step"])._asdict()
    for rule, values in figures.items():
        getattr(found, rule)[goods] = values * (data.layout.price_scale or 1 if rule in _MONEY else 1)
    firsts: dict[str, int] = {}
    for row in np.argsort(goods) if "line" in table else ():
        line = plain(table.cell("line", row))
        if not re.match(_NO_LINE, line):
            found.line[goods[row]] = firsts.setdefault(line, goods[row])
    if alone := [line for line, first in firsts.items() if not found.is_tied[first]]:
        warnings.warn(f"Each of these lines has one good, so it ties no prices: {listing(alone)}.", DemandWarning, 5)

    least, most = (found.over_lines(combine, np.array(found.endings)) for combine in (np.fmin, np.fmax))
    if (differs := (most > least * (1 + ROUNDING)).any(axis=0)).any():
        names = listing(np.array(data.goods)[found.line == found.line[differs.argmax()]])
        raise table.error(f"the rules cannot all hold: {names} share a price, and have different endings.")
    return found._replace(ending=most[0], step=most[1])
