"""Which rows of a table make one budget, and which budgets are held out."""

from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from nds_jax.data.conventions import HOLDING_OUT, Conventions
from nds_jax.data.schema import Schema
from nds_jax.errors import option
from nds_jax.io.labels import Coded, labels, loosely, positions_in, respelled
from nds_jax.io.table import Table, cell_text, count
from nds_jax.io.times import Times, start_of, times
from nds_jax.stats.groups import places_from_last


class Keys(NamedTuple):
    """N budgets, sorted by unit and then by period."""

    unit: Coded | None  # N codes
    time: Times | None  # N codes
    first: np.ndarray  # (N,) each one's first row
    is_test: np.ndarray  # (N,)
    weekday: int | None = None  # that the dates were moved to, as an ordinal modulo 7

    def take(self, keep: np.ndarray) -> "Keys":
        time = self.time._replace(codes=self.time.codes[keep]) if self.time else None
        unit = self.unit.take(keep) if self.unit else None
        return Keys(unit, time, self.first[keep], self.is_test[keep], self.weekday)


def first_rows(group: np.ndarray, size: int) -> np.ndarray:
    """The first row of each of `size` groups."""
    first = np.full(size, len(group))
    np.minimum.at(first, group, np.arange(len(group)))
    return first


def _units(table: Table, name: str, time: Times | None, known: Sequence[str]) -> Coded:
    """Two spellings of an id are one unit, unless both occur in a period. The `known` units keep their names."""
    found = labels(table, name, "Every row needs a unit.", is_key=True)
    found = respelled(table, name, found, loosely(found.names), time.codes if time else np.zeros(len(table), int))
    if not known:
        return found
    names, positions = found.names.to_pylist(), positions_in(found.names, known)
    is_clear = (positions >= 0) & ~pd.Index(positions).duplicated(keep=False)
    fitted = [known[at] if clear else own for own, at, clear in zip(names, positions, is_clear, strict=True)]
    if changed := [(own, other) for own, other in zip(names, fitted, strict=True) if own != other]:
        example = '"{}" for "{}"'.format(*changed[0])
        table.notes.append(f"Took {count(len(changed), 'id')} in {name} for the fitted ones, such as {example}.")
    return Coded(found.codes, pa.array(fitted, pa.string()))


def _shared_weekday(time: Times, unit: Coded | None, fitted: int | None) -> int | None:
    """Where each unit keeps to a day of the week of its own: the commonest, or the one that a fit's units shared."""
    if unit is None or time.kind != "day" or (fitted is None and len(np.unique(time.periods % 7)) == 1):
        return None
    weekday, units = time.periods[time.codes] % 7, len(unit.names)
    if (weekday != weekday[first_rows(unit.codes, units)][unit.codes]).any():
        return None
    is_followed = len(pd.unique(unit.codes.astype(np.int64) * len(time.periods) + time.codes)) >= 2 * units
    return int(np.bincount(weekday).argmax()) if fitted is None and is_followed else fitted


def _on_weekday(table: Table, time: Times, weekday: int) -> Times:
    """With each date moved to the nearest one on that day of the week."""
    days = time.periods + (weekday - time.periods + 3) % 7 - 3
    if (is_moved := (days != time.periods)[time.codes]).any():
        table.notes.append(
            f"Weeks end on different days, so {table.parts.time} was moved to the nearest "
            f"{date.fromordinal(int(days[0])):%A} in {count(is_moved.sum(), 'row')} "
            f"(first: {table.where(is_moved.argmax())})."
        )
    periods, position = np.unique(days, return_inverse=True)
    shown = pa.array([date.fromordinal(day).isoformat() for day in periods.tolist()])
    return time._replace(codes=position[time.codes], periods=periods, labels=shown, starts=periods)


def keys_of(table: Table, conventions: Conventions) -> tuple[Keys, np.ndarray]:
    """The budgets, and the one that each row belongs to."""
    parts, fitted = table.parts, conventions.fitted or Schema()
    time = times(table, parts.time, conventions.time, conventions.period) if parts.time else None
    unit = _units(table, parts.unit, time, fitted.units) if parts.unit else None
    weekday = _shared_weekday(time, unit, fitted.weekday) if time else None
    if time and weekday is not None:
        time = _on_weekday(table, time, weekday)
    key = unit.codes.astype(np.int64) if unit else np.zeros(len(table), np.int64) if time else np.arange(len(table))
    if time:
        key = key * len(time.periods) + time.codes
    budget, distinct = pd.factorize(key, sort=True)
    first = first_rows(budget, len(distinct))
    if unit:
        unit = Coded(unit.codes[first], unit.names)
    keys = Keys(unit, time._replace(codes=time.codes[first]) if time else None, first, np.zeros(len(first), bool))
    return keys._replace(is_test=_held_out(table, keys, conventions), weekday=weekday), budget.astype(np.int32)


def _highest(ranks: np.ndarray, share: float) -> np.ndarray:
    return ranks > ranks.max() - max(round(share * (ranks.max() + 1)), 1)


def random_part(size: int, share: float) -> np.ndarray:
    """A mask with this share of its places set, which is the same every time."""
    return _highest(np.random.default_rng(0).permutation(size), share)


def _held_out(table: Table, keys: Keys, conventions: Conventions) -> np.ndarray:
    time, size = keys.time, len(keys.first)
    unit = keys.unit.codes if keys.unit else np.zeros(size, int) if time else np.arange(size)
    if conventions.test_last:
        return places_from_last(unit) <= conventions.test_last
    if conventions.test_share:
        share = conventions.test_share
        return _highest(time.codes, share) if time else random_part(unit.max() + 1, share)[unit]
    if conventions.test_from is None or time is None:
        return keys.is_test
    codes = {name.casefold(): code for code, name in table.value_names(str(table.parts.time)).items()}
    given = conventions.test_from
    given = codes.get(cell_text(given).strip().casefold(), given) if time.kind == "integer" else given
    spelling = conventions.time._replace(order=time.order, kind=time.kind)
    return time.starts[time.codes] >= start_of(given, spelling, option("test_from"))


def check_split(table: Table, keys: Keys, conventions: Conventions) -> None:
    """Refuses a way of holding out that leaves no training rows, or no test rows."""
    given = {name: getattr(conventions, name) for name in HOLDING_OUT}
    for name, value in given.items():
        if value is None or keys.is_test.any() != keys.is_test.all():
            continue
        advice = "Hold out less." if keys.is_test.all() else "Hold out more."
        if name == "test_from" and (time := keys.time):
            first, last = (time.labels[int(code)].as_py() for code in (time.codes.min(), time.codes.max()))
            advice = f"{table.parts.time} runs from {first} to {last}. Choose a period after the first, up to the last."
        raise table.error(
            f"{option(name, value)} leaves no {'training' if keys.is_test.all() else 'test'} rows: {advice}"
        )


def check_unique(table: Table, cell: np.ndarray) -> None:
    """Refuses two rows in one cell."""
    size = int(cell.max()) + 1
    seen = np.zeros(size, bool)
    seen[cell] = True
    if seen.sum() == len(cell):
        return
    first = first_rows(cell, size)[cell]
    repeated = first != np.arange(len(cell))
    parts = table.parts
    keys = ", ".join(name for name in (*parts.keys, parts.good, parts.product) if name)
    adding = "Remove the repeats" if parts.shares else f"Add up the repeats with {option('repeats', 'sum')}"
    missing = "" if len(parts.keys) == 2 else f", or tell them apart with {option('time' if parts.unit else 'unit')}"
    if parts.choice and parts.time:
        missing = f", or give a {option('time')} that numbers each occasion"
    earlier = f"{table.source.place} {table.lines[first[repeated.argmax()]]}"
    table.refuse(repeated, f"duplicate keys ({keys})", f"It repeats {earlier}. {adding}{missing}.")
