"""The columns beside prices and sales: features, covariates, instruments, weights and clusters."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from nds_jax.data.budgets import Budgets, first_rows
from nds_jax.errors import option
from nds_jax.io import limits
from nds_jax.io.labels import align, labels
from nds_jax.io.numbers import holds_words, numbers
from nds_jax.io.table import count

_FILL_IN = "Fill it in, or remove those rows."


def features(budgets: Budgets, decimal: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """(N, G, F), 0 where the good is absent, and the F names."""
    names, size = budgets.table.parts.features, len(budgets.goods)
    step = size if budgets.good is None else 1
    groups = [names[start : start + step] for start in range(0, len(names), step)]
    values = np.zeros((*budgets.prices.shape, len(groups)))
    for feature, group in enumerate(groups):
        for good, name in enumerate(group):
            column = numbers(budgets.table, name, decimal)
            where = good if budgets.good is None else budgets.good
            offered = ~np.isnan(budgets.prices[budgets.budget, where])
            budgets.table.refuse(np.isnan(column) & offered, f"{name} is blank", "Fill it in; write 0 for none.")
            values[budgets.budget, where, feature] = np.where(offered, column, 0)
    stems = [_stem(group) for group in groups]
    return values, tuple(stems if len(set(stems)) == len(stems) else (group[0] for group in groups))


def covariates(
    budgets: Budgets, decimal: str | None, is_test: np.ndarray, fitted: Mapping[str, Sequence[str]] | None
) -> tuple[np.ndarray, tuple[str, ...], dict[str, list[str]]]:
    """(N, C), the C names, and the levels of each text column, whose first level gets no dummy."""
    table = budgets.table
    blocks, names, levels = [np.zeros((len(budgets.prices), 0))], [], {}
    for name in table.parts.covariates:
        if not (holds_words(table, name) if fitted is None else name in fitted):
            blocks.append(_by_budget(budgets, name, _filled(budgets, name, decimal), "covariates")[:, None])
            names.append(name)
            continue
        found = labels(table, name, _FILL_IN, ignore_case=True)
        advice = f"Group its values, or give an id column as {option('unit')}."
        limits.check(table.source.name, len(found.names), limits.LEVELS, f"levels in the covariate {name}", advice)
        levels[name] = found.names.to_pylist() if fitted is None else list(fitted[name])
        codes = _by_budget(budgets, name, align(table, name, found, levels[name], "level"), "covariates")
        kept = np.unique(codes[~is_test]) if fitted is None else np.arange(len(levels[name]))
        if late := int(np.isin(codes, kept, invert=True).sum()):
            table.notes.append(f"A level of {name} seen only in test rows counts as the base: {count(late, 'row')}.")
        levels[name] = [levels[name][int(code)] for code in kept]
        names += [f"{name}={level}" for level in levels[name][1:]]
        limits.check(table.source.name, len(names) * len(budgets.prices), limits.CELLS, "cells of covariates", advice)
        blocks.append(codes[:, None] == kept[1:])
        table.notes.append(f'Made dummies of {name}: {count(len(levels[name]), "level")}, base "{levels[name][0]}".')
    return np.hstack(blocks), tuple(names), levels


def instruments(
    budgets: Budgets, decimal: str | None, is_test: np.ndarray, fitted: Mapping[str, float] | None
) -> tuple[np.ndarray, dict[str, float]]:
    """(N, K), and each instrument's name with the training mean that stands in where its good is absent."""
    table, size = budgets.table, len(budgets.goods)
    wanted = [name for name in table.parts.instruments if name in table.columns]
    columns: dict[str, np.ndarray] = {}
    for position, name in enumerate(wanted):
        if budgets.good is None:
            values = numbers(table, name, decimal)
            excused = np.isnan(budgets.prices[budgets.budget, position % size]) & (len(wanted) % size == 0)
            table.refuse(np.isnan(values) & ~excused, f"{name} is blank", _FILL_IN)
            columns[name] = values[np.argsort(budgets.budget)]
            continue
        values = _filled(budgets, name, decimal)
        common = values[first_rows(budgets.budget, len(budgets.prices))]
        if (values == common[budgets.budget]).all() if fitted is None else name in fitted:
            columns[name] = _by_budget(budgets, name, values, "instruments")
        else:
            grid = np.full(budgets.prices.shape, np.nan)
            grid[budgets.budget, budgets.good] = values
            columns |= {f"{name}[{good}]": grid[:, j] for j, good in enumerate(budgets.goods)}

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


def expenditure_instrument(budgets: Budgets, decimal: str | None) -> np.ndarray | None:
    """(N,) as stored, if there is one."""
    name = budgets.table.parts.expenditure_instrument
    return (
        None if name is None else _by_budget(budgets, name, _filled(budgets, name, decimal), "expenditure_instrument")
    )


def weight(budgets: Budgets, decimal: str | None) -> np.ndarray:
    """(N,) survey weights as stored, or ones."""
    table, name = budgets.table, budgets.table.parts.weight
    if name is None or name not in table.columns:
        return np.ones(len(budgets.prices))
    values = _filled(budgets, name, decimal)
    table.refuse(values < 0, f"the weight {name} is negative", "Weights must be 0 or more.", show=name)
    if not values.any():
        raise table.error(f"the weight {name} is 0 in every row. Check {option('weight')}.")
    return _by_budget(budgets, name, values, "weight")


def cluster(budgets: Budgets) -> np.ndarray | None:
    """(N,) integer ids of the clusters, if there are any."""
    table, name = budgets.table, budgets.table.parts.cluster
    if name is None or name not in table.columns:
        return None
    codes = labels(table, name, "Every row needs a cluster id.").codes
    return _by_budget(budgets, name, codes.astype(np.int64), "cluster")


def _filled(budgets: Budgets, name: str, decimal: str | None) -> np.ndarray:
    values = numbers(budgets.table, name, decimal)
    budgets.table.refuse(np.isnan(values), f"{name} is blank", _FILL_IN)
    return values


def _by_budget(budgets: Budgets, name: str, values: np.ndarray, flag: str) -> np.ndarray:
    """The one value that all rows of a budget have."""
    common = values[first_rows(budgets.budget, len(budgets.prices))]
    advice = f"{option(flag)} takes one value for each {' and '.join(budgets.table.parts.keys)}."
    if flag == "covariates":
        advice += f" Columns that vary by good go in {option('features')}."
    budgets.table.refuse(values != common[budgets.budget], f"{name} differs between goods", advice, show=name)
    return common


def _stem(names: Sequence[str]) -> str:
    """What the columns of one feature have in common: `deal` for deal_1, deal_2 and for tea_deal, milk_deal."""
    if len(names) == 1:
        return names[0]
    prefix = _common_start(names).rstrip("_-. 0123456789")
    suffix = _common_start([name[::-1] for name in names])[::-1].lstrip("_-. ")
    return max(prefix, suffix, key=len) or names[0]


def _common_start(names: Sequence[str]) -> str:
    same = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in same)
