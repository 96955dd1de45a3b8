"""Rows that show no choice between goods: nothing was bought, or one good was on sale. They are data on units."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.data import attributes
from nds_jax.data.budgets import Budgets, keys_of
from nds_jax.data.conventions import Conventions
from nds_jax.data.panel import BY_ROW, Panel
from nds_jax.data.splits import has_repeats
from nds_jax.errors import InputError


def _clusters(kept: Budgets, idle: Budgets) -> np.ndarray | None:
    """The idle rows' ids, among those of the others."""
    if (ids := attributes.cluster(kept)) is None:
        return None
    known = pd.Series(ids, attributes.cluster_names(kept)).groupby(level=0).first()
    names = pd.Series(attributes.cluster_names(idle))
    return names.map(known).fillna(pd.Series(ids.max() + 1 + pd.factorize(names)[0])).to_numpy(np.int64)


def _as_panel(panel: Panel, kept: Budgets, idle: Budgets, conventions: Conventions) -> Panel:
    unit, time, decimal = idle.keys.unit, idle.keys.time, conventions.decimal
    names = unit.names.to_pylist() if unit else []
    units = (*panel.units, *sorted(set(names) - set(panel.units)))
    positions = {name: at for at, name in enumerate(units)}
    return dataclasses.replace(
        panel,
        prices=idle.prices,
        shares=idle.shares,
        expenditure=idle.expenditure,
        keys=keys_of(idle),
        units=units,
        unit=np.array([positions[name] for name in names])[unit.codes] if unit else np.zeros(len(idle.prices), int),
        period=time.periods[time.codes] if time else None,
        features=attributes.features(idle, conventions)[0],
        covariates=attributes.covariates(idle, conventions)[0],
        instruments=attributes.instruments(idle, conventions)[0],
        weight=attributes.weight(idle, decimal) * attributes.frequency(idle, decimal),
        cluster=_clusters(kept, idle),
        market=idle.markets.market if idle.markets else None,
        region=idle.markets.region if idle.markets else None,
        stratum=idle.stratum,
        household_size=attributes.household_size(idle, conventions),
        is_test=idle.keys.is_test,
        expenditure_instrument=attributes.expenditure_instrument(idle, conventions),
        deflator=attributes.deflator(idle, conventions),
        is_planned=idle.is_planned if idle.is_planned.any() else None,
        costs=None,
    )


def with_idle_panel(panel: Panel, budgets: Budgets, conventions: Conventions) -> Panel:
    """With `idle` read on the panel's terms, if its spending is free to be nothing."""
    if budgets.idle is None or panel.layout.has_outside_good or panel.layout.usual_budget:
        return panel
    rows = budgets.idle._replace(table=dataclasses.replace(budgets.idle.table, notes=[]))
    try:
        idle = _as_panel(panel, budgets, rows, dataclasses.replace(conventions, fitted=panel.layout))
    except InputError as error:
        note = f"The dropped rows do not count for units either, since {error}"
        return dataclasses.replace(panel, notes=(*panel.notes, note))
    if has_repeats(panel):  # a unit that never bought has no level to follow
        idle = dataclasses.replace(idle.take(idle.unit < len(panel.units)), units=panel.units)
    if not len(idle):
        return panel
    return dataclasses.replace(
        panel, idle=idle, notes=(*panel.notes, f"Of the dropped rows, {len(idle):,} still count for units.")
    )


def with_idle_rows(data: Panel) -> tuple[Panel, np.ndarray]:
    """Those rows and the panel's own in one, and where its own (N,) are in it."""
    if (idle := data.idle) is None:
        return data, np.arange(len(data))
    joined = {
        name: np.concatenate([own, getattr(idle, name)])
        for name in BY_ROW
        if (own := getattr(data, name)) is not None and name not in ("costs", "is_planned")
    }
    joined["is_planned"] = np.append(data.planned, idle.planned)
    order = np.lexsort((joined.get("period", joined["unit"]), joined["unit"]))
    keys = pd.concat([data.keys, idle.keys]).iloc[order].reset_index(drop=True)
    rows: dict[str, Any] = {name: values[order] for name, values in joined.items()}
    return dataclasses.replace(data, **rows, keys=keys, units=idle.units, idle=None, costs=None), np.argsort(order)[
        : len(data)
    ]
