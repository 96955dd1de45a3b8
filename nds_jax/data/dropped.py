"""Leaving out the rows that would mislead a fit or, on request, be refused, and keeping a record of them."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from nds_jax.data.conventions import Conventions
from nds_jax.data.keys import keys_of
from nds_jax.data.misfits import MisfitRows
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option
from nds_jax.io.table import BadRows, Table, cell_text, count

_BESIDE = "another line of the same budget is left out"


def _record(table: Table, causes: dict[str, np.ndarray]) -> pd.DataFrame:
    parts = []
    for cause, rows in causes.items():
        bad = table.take(rows)
        cells = {name: [cell_text(cell) for cell in column.to_pylist()] for name, column in bad.columns.items()}
        columns = [pd.Series(bad.lines, name=table.source.place), pd.Series([cause] * len(bad), name="cause")]
        parts.append(pd.concat([*columns, pd.DataFrame(cells)], axis=1))
    record = pd.concat(parts, ignore_index=True)
    return record.iloc[np.argsort(record.iloc[:, 0].to_numpy())].reset_index(drop=True)


def _budgets(table: Table, conventions: Conventions) -> np.ndarray:
    """Each row's budget. A row whose own keys are bad is in one of its own."""
    found, rows = -1 - np.arange(len(table)), np.ones(len(table), bool)
    while True:
        try:
            found[rows] = keys_of(dataclasses.replace(table.take(rows), notes=[]), conventions)[1]
        except BadRows as refusal:
            rows &= ~np.isin(table.lines, refusal.lines)
        else:
            return found


def without_bad_rows(table: Table, conventions: Conventions, read: Callable[[Table, Conventions], Panel]) -> Panel:
    """Reads again without each misfit and, if bad rows are to be dropped, without the rows of each refusal.

    Those take their whole budgets along, unless they are till lines. A budget that lacked only the bad line would
    pass for one in which that good was not on sale.
    """
    kept, causes = np.ones(len(table), bool), dict[str, np.ndarray]()
    budgets: np.ndarray | None = None  # found at the first refusal
    noun = "row" if table.source.place == "position" else table.source.place

    def leave_out(rows: np.ndarray, cause: str) -> None:
        if (rows := rows & kept).any():
            causes[cause] = causes.get(cause, False) | rows
            kept[rows] = False

    while True:
        notes = [
            f"Left out {count(rows.sum(), noun)}: {cause} (first: {table.where(rows.argmax())})."
            for cause, rows in causes.items()
        ]
        try:
            panel = read(dataclasses.replace(table.take(kept), notes=[*table.notes, *notes]), conventions)
        except MisfitRows as misfits:
            leave_out(np.isin(table.lines, misfits.lines), misfits.cause)
        except BadRows as refusal:
            if conventions.bad_rows != "drop":
                raise
            bad = np.isin(table.lines, refusal.lines)
            leave_out(bad, refusal.cause)
            if table.parts.keys and not conventions.adds_up:
                budgets = _budgets(table, conventions) if budgets is None else budgets
                leave_out(np.isin(budgets, budgets[bad]), _BESIDE)
            if kept.mean() < 0.5:
                raise InputError(
                    f"{refusal.detail} With those, {option('bad_rows', 'drop')} would leave out over half of the table."
                ) from None
        else:
            return dataclasses.replace(panel, dropped=_record(table, causes)) if causes else panel
