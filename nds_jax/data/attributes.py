"""The columns beside prices and sales: features, covariates, instruments, weights, clusters, costs and owners."""

from collections.abc import Mapping, Sequence

import numpy as np

from nds_jax.data.budgets import Budgets, by_budget
from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import first_rows
from nds_jax.data.layouts import common_start
from nds_jax.data.price_index import ratio
from nds_jax.errors import option
from nds_jax.io import limits
from nds_jax.io.labels import align, labels, loosely, respelled
from nds_jax.io.numbers import holds_words, numbers
from nds_jax.io.table import count

_FILL_IN = "Fill it in."


def _means(cell: np.ndarray, cells: int, values: np.ndarray, part: np.ndarray | None) -> np.ndarray:
    """Each cell's value, or with `part` the weighted mean of its rows'; NaN where it has none."""
    found, known = np.full(cells, np.nan), ~np.isnan(values)
    found[cell[known]] = values[known]
    if part is None:
        return found
    # As departures from one of the values, so that equal ones stay exact.
    gaps = np.where(known, values - found[cell], 0)
    weighted, plain = (
        ratio(np.bincount(cell, gaps * each, cells), np.bincount(cell, each, cells)) for each in (part * known, known)
    )
    return found + np.where(np.isnan(weighted), plain, weighted)


def by_good(budgets: Budgets, names: Sequence[str], conventions: Conventions, advice: str = "") -> np.ndarray:
    """(N, the table's goods) from one long column, or a wide one for each good. NaN where the good is absent.

    Where the price is the market's, so is this, or it would show who bought. With `advice`, blanks are refused.
    """
    rows, size, grids = len(budgets.prices), budgets.listed, []
    for position, name in enumerate(names):
        values = numbers(budgets.table, name, conventions.decimal)
        good = position if budgets.good is None else budgets.good
        is_lacking = np.isnan(values) & budgets.is_recorded[budgets.budget, good]
        budgets.table.refuse(is_lacking & bool(advice), f"{name} is blank", advice)
        width = size // len(names)
        cell = budgets.budget.astype(np.int64) * width + good % width
        grids.append(_means(cell, rows * width, values, budgets.part).reshape(rows, width))
    grid = grids[0] if len(grids) == 1 else np.hstack(grids)
    if budgets.markets:
        recorded = np.where(budgets.is_recorded[:, :size], grid, np.nan)
        is_own = budgets.is_recorded[:, :size] & (not (conventions.market_prices or conventions.unit_values))
        market = budgets.markets.mean(recorded)
        grid = np.where(is_own | np.isnan(market), grid, market)
    return grid


def features(budgets: Budgets, conventions: Conventions) -> tuple[np.ndarray, tuple[str, ...]]:
    """(N, G, F), 0 where the good is absent, and the F names."""
    names, size = budgets.table.parts.features, budgets.listed
    step = size if budgets.good is None else 1
    groups = [names[start : start + step] for start in range(0, len(names), step)]
    values = np.zeros((*budgets.prices.shape, len(groups)))
    for feature, group in enumerate(groups):
        values[:, :size, feature] = by_good(budgets, group, conventions, "Fill it in; write 0 for none.")
    values[np.isnan(values) | np.isnan(budgets.prices)[..., None]] = 0
    stems = [_stem(group) for group in groups]
    found = tuple(stems if len(set(stems)) == len(stems) else (group[0] for group in groups))
    if budgets.table.parts.base_price:
        return np.dstack([values, _discount(budgets, conventions)]), (*found, "discount")
    return values, found


def _discount(budgets: Budgets, conventions: Conventions) -> np.ndarray:
    """(N, G) how far the log price lies below the regular one, and 0 where that is blank."""
    table, names, size = budgets.table, budgets.table.parts.base_price, budgets.listed
    for name in () if conventions.log_prices else names:
        advice = "Leave it blank where the price is the regular one."
        table.refuse(numbers(table, name, conventions.decimal) <= 0, f"{name} is not positive", advice, show=name)
    base, prices = by_good(budgets, names, conventions), budgets.prices[:, :size]
    base = (np.exp(base) if conventions.log_prices else base) * (conventions.price_scale or 1)
    if blank := np.count_nonzero(np.isnan(base) & ~np.isnan(prices)):
        table.notes.append(f"Took the price as the regular one in {count(blank, 'case')} with no {names[0]}.")
    found = np.zeros(budgets.prices.shape)
    found[:, :size] = np.fmax(np.log(base / prices), 0)
    return found


def _positive(budgets: Budgets, conventions: Conventions, flag: str, meaning: str) -> np.ndarray | None:
    """(N,) as stored, if there is such a column."""
    table, name = budgets.table, getattr(budgets.table.parts, flag)
    if name is None:
        return None
    advice = f"{option(flag)} is {meaning}."
    table.refuse(_filled(budgets, name, conventions.decimal) <= 0, f"{name} is not positive", advice, show=name)
    return _number(budgets, name, conventions, flag)


def deflator(budgets: Budgets, conventions: Conventions) -> np.ndarray | None:
    return _positive(budgets, conventions, "deflator", "a price index in levels")


def household_size(budgets: Budgets, conventions: Conventions) -> np.ndarray | None:
    return _positive(budgets, conventions, "household_size", "a number of people, or of adult equivalents")


def covariates(budgets: Budgets, conventions: Conventions) -> tuple[np.ndarray, tuple[str, ...], dict[str, list[str]]]:
    """(N, C), the C names, and the levels of each text column, whose first level gets no dummy."""
    table, is_test = budgets.table, budgets.keys.is_test
    fitted: Mapping[str, Sequence[str]] | None = conventions.fitted.levels if conventions.fitted else None
    blocks, names, levels = [np.zeros((len(budgets.prices), 0))], [], {}
    for name in table.parts.covariates:
        if not (holds_words(table, name) if fitted is None else name in fitted):
            blocks.append(_number(budgets, name, conventions, "covariates")[:, None])
            names.append(name)
            if table.value_names(name):
                table.notes.append(f"Read {name} as a number, since some of its values have no label.")
            continue
        found = labels(table, name, _FILL_IN, ignore_case=True)
        advice = f"Group its values, or give an id column as {option('unit')}."
        limits.check(table.source.name, len(found.names), limits.LEVELS, f"levels in the covariate {name}", advice)
        levels[name] = found.names.to_pylist() if fitted is None else list(fitted[name])
        codes = _by_budget(budgets, name, align(table, name, found, levels[name], "level")[1], "covariates")
        kept = np.unique(codes[~is_test]) if fitted is None else np.arange(len(levels[name]))
        if late := int(np.isin(codes, kept, invert=True).sum()):
            table.notes.append(f"A level of {name} seen only in test rows counts as the base: {count(late, 'row')}.")
        levels[name] = [levels[name][int(code)] for code in kept]
        names += [f"{name}={level}" for level in levels[name][1:]]
        limits.check(table.source.name, len(names) * len(budgets.prices), limits.CELLS, "cells of covariates", advice)
        blocks.append(codes[:, None] == kept[1:])
        table.notes.append(f'Made dummies of {name}: {count(len(levels[name]), "level")}, base "{levels[name][0]}".')
    return np.hstack(blocks), tuple(names), levels


def instruments(budgets: Budgets, conventions: Conventions) -> tuple[np.ndarray, dict[str, float]]:
    """(N, K), and each instrument's name with the training mean that stands in where its good is absent."""
    table, size, is_test = budgets.table, budgets.listed, budgets.keys.is_test
    fitted: Mapping[str, float] | None = conventions.fitted.instrument_means if conventions.fitted else None
    wanted = [name for name in table.parts.instruments if name in table]
    columns: dict[str, np.ndarray] = {}
    for position, name in enumerate(wanted):
        if budgets.good is None:
            values = numbers(table, name, conventions.decimal)
            excused = ~budgets.is_recorded[budgets.budget, position % size] & (len(wanted) % size == 0)
            table.refuse(np.isnan(values) & ~excused, f"{name} is blank", _FILL_IN)
            columns[name] = _means(budgets.budget, len(is_test), values, budgets.part)
            continue
        values = _filled(budgets, name, conventions.decimal)
        common = values[first_rows(budgets.budget, len(budgets.prices))]
        if (values == common[budgets.budget]).all() if fitted is None else name in fitted:
            columns[name] = _by_budget(budgets, name, values, "instruments")
        else:
            grid = by_good(budgets, [name], conventions, _FILL_IN)
            columns |= {f"{name}[{good}]": grid[:, j] for j, good in enumerate(budgets.goods[:size])}

    matrix = np.column_stack([np.zeros((len(is_test), 0)), *columns.values()])
    missing = np.isnan(matrix)
    known = ~missing & ~is_test[:, None]
    means = np.where(known, matrix, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    means = np.where(known.any(axis=0), means, means[known.any(axis=0)].mean() if known.any() else 1.0)
    if fitted is not None and len(fitted) == len(columns):
        means = np.array(list(fitted.values()))
    if missing.any():
        table.notes.append(f"Set {count(missing.sum(), 'instrument value')} of absent goods to the training mean.")
    return np.where(missing, means, matrix), dict(zip(columns, means.tolist(), strict=True))


def expenditure_instrument(budgets: Budgets, conventions: Conventions) -> np.ndarray | None:
    """(N,) as stored, if there is one."""
    name = budgets.table.parts.expenditure_instrument
    return None if name is None else _number(budgets, name, conventions, "expenditure_instrument")


def weight(budgets: Budgets, decimal: str | None) -> np.ndarray:
    """(N,) survey weights as stored, or ones."""
    table, name = budgets.table, budgets.table.parts.weight
    if name is None or name not in table:
        return np.ones(len(budgets.prices))
    values = _filled(budgets, name, decimal)
    table.refuse(values < 0, f"the weight {name} is negative", "Weights must be 0 or more.", show=name)
    if not values.any():
        raise table.error(f"the weight {name} is 0 in every row. Check {option('weight')}.")
    return _by_budget(budgets, name, values, "weight")


def frequency(budgets: Budgets, decimal: str | None) -> np.ndarray:
    """(N,) how many like budgets each stands for."""
    table, name = budgets.table, budgets.table.parts.frequency
    if name is None:
        return np.ones(len(budgets.prices))
    values = _filled(budgets, name, decimal)
    advice = f"Counts are whole numbers from 0. Give survey weights as {option('weight')}."
    table.refuse((values < 0) | (values % 1 != 0), f"{name} is not a count", advice, show=name)
    if not values.any():
        raise table.error(f"the count {name} is 0 in every row. Check {option('frequency')}.")
    return _by_budget(budgets, name, values, "frequency")


def cluster(budgets: Budgets) -> np.ndarray | None:
    """(N,) integer ids of the clusters, if there are any."""
    table, name = budgets.table, budgets.table.parts.cluster
    if name is None or name not in table:
        return None
    found = labels(table, name, "Every row needs a cluster id.", is_key=True)
    codes = found.codes if name == table.parts.unit else respelled(table, name, found, loosely(found.names)).codes
    return _by_budget(budgets, name, codes.astype(np.int64), "cluster")


def cluster_names(budgets: Budgets) -> np.ndarray:
    """(N,) without what typing changes."""
    found = labels(budgets.table, str(budgets.table.parts.cluster), "Every row needs a cluster id.", is_key=True)
    return np.array(loosely(found.names).to_pylist())[found.codes[first_rows(budgets.budget, len(budgets.prices))]]


def _filled(budgets: Budgets, name: str, decimal: str | None) -> np.ndarray:
    values = numbers(budgets.table, name, decimal)
    budgets.table.refuse(np.isnan(values), f"{name} is blank", _FILL_IN)
    return values


def _by_budget(budgets: Budgets, name: str, values: np.ndarray, flag: str) -> np.ndarray:
    return by_budget(budgets.table, budgets.budget, name, values, flag)


def _number(budgets: Budgets, name: str, conventions: Conventions, flag: str) -> np.ndarray:
    """(N,). Over days that were gathered into a period, such a number may change, and then its mean is taken."""
    values = _filled(budgets, name, conventions.decimal)
    if not conventions.period:
        return _by_budget(budgets, name, values, flag)
    means = _means(budgets.budget, len(budgets.prices), values, np.ones(len(values)))
    if (values != means[budgets.budget]).any():
        budgets.table.notes.append(f"Took the mean of {name} over the lines of each {conventions.period}.")
    return means


def _stem(names: Sequence[str]) -> str:
    """What the columns of one feature have in common: `deal` for deal_1, deal_2 and for tea_deal, milk_deal."""
    if len(names) == 1:
        return names[0]
    prefix = common_start(names).rstrip("_-. 0123456789")
    suffix = common_start([name[::-1] for name in names])[::-1].lstrip("_-. ")
    return max(prefix, suffix, key=len) or names[0]


def costs(budgets: Budgets, conventions: Conventions) -> np.ndarray | None:
    """(N, G) in the units of the prices, and NaN where none is given."""
    table, parts = budgets.table, budgets.table.parts
    if not (names := parts.cost or parts.margin):
        return None
    if parts.cost and parts.product:
        raise table.error(
            f"with {option('product')}, a good's price is an index, which no product's cost can be set against. Give "
            f"{option('margin')} instead."
        )
    columns = [numbers(table, name, conventions.decimal) for name in names]
    found = np.full(budgets.prices.shape, np.nan)
    found[:, : budgets.listed] = by_good(budgets, names, conventions)
    if parts.cost:
        for name, values in zip(names, columns, strict=True):
            table.refuse(values < 0, f"the cost {name} is negative", "Costs must be 0 or more.", show=name)
        return found * (conventions.price_scale or 1)

    sizes = np.abs(np.concatenate(columns))
    whole = 100 if np.sum(sizes > 1) >= np.sum((sizes > 0) & (sizes <= 1)) else 1
    kind = "percent" if whole == 100 else "fractions"
    for name, values in zip(names, columns, strict=True):
        advice = f"It is price less cost, over price, and most of the column is in {kind}."
        table.refuse(values > whole, f"the margin {name} is over 100%", advice, show=name)
    table.notes.append(f"Read the margins as {kind} of the price.")
    return budgets.prices * (1 - found / whole)


def owners(budgets: Budgets, flag: str) -> tuple[str, ...]:
    """Each good's owner, blank for one with no line; or nothing."""
    table, name = budgets.table, getattr(budgets.table.parts, flag)
    if name is None or budgets.good is None:
        return ()
    unsold = " A good that is not sold keeps today's." if flag == "new_owner" else ""
    found = labels(table, name, f"Every row needs an owner.{unsold}", ignore_case=True)
    latest = np.full(len(budgets.goods), -1)
    latest[budgets.good] = found.codes
    advice = f"{option(flag)} takes one name for each good, the same in all its rows."
    table.refuse(found.codes != latest[budgets.good], f"a good's {name} changes", advice, show=name, droppable=False)
    return tuple(found.names[code].as_py() if code >= 0 else "" for code in latest.tolist())
