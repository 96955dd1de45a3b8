"""From the raw files or a ready table to the panel that every model sees, with its test weeks and instruments."""

import dataclasses

import numpy as np
import pandas as pd

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.data.account import account
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.read import read
from nds_jax.datasets.dominicks import build_panel
from nds_jax.errors import InputError

PAPER_TEST_FROM = 351
_COLUMNS = {"unit": "store", "time": "week", "good": "good", "price": "price", "revenue": "revenue"}
_COLUMNS["unbought"] = "absent"  # a good has no line where a store has no price for it


def first_test_week(weeks: np.ndarray) -> int:
    """The paper's, if there are weeks on both sides of it; else the first of the last quarter of the weeks."""
    weeks = np.unique(weeks)
    if weeks[0] < PAPER_TEST_FROM <= weeks[-1]:
        return PAPER_TEST_FROM
    if len(weeks) < 2:
        raise InputError("The panel has a single week, so none can be held out.")
    return int(weeks[-max(1, len(weeks) // 4)])


def _from_raw_files(run: Run) -> Panel:
    flags, start = run.flags, run.flags.test_from
    if start is not None and not start.isdecimal():
        raise InputError(f"--test_from={start} is not a week number.")
    if start is None and flags.price_index == "fixed_weight":
        # The weights may not see the test weeks, and which weeks there are is known only from the file.
        start = first_test_week(build_panel(flags.movement, flags.products).table["week"].to_numpy())
    base_before = None if start is None else int(start)
    built = build_panel(flags.movement, flags.products, price_index=flags.price_index, base_before=base_before)
    run.out.table("dropped", built.dropped, latex=True)
    run.out.table("products", built.products)
    run.say(built.dropped.to_string(index=False, float_format="{:,.0f}".format), "")
    return read(built.table, test_from=start, **_COLUMNS)  # type: ignore[arg-type]


def _from_table(flags: shared.Flags) -> Panel:
    unused = {"revenue"} if flags.quantity else {"good", "price", "revenue"} if flags.prices else set()
    for name in _COLUMNS.keys() - unused:
        flags.set_default(name, _COLUMNS[name])
    return shared.read_data(flags)


def _without(data: Panel, rows: np.ndarray, why: str) -> Panel:
    if rows.all():
        raise InputError(f"Every store-week is one {why}, so nothing is left to fit.")
    if not rows.any():
        return data
    first = data.describe_row(int(rows.argmax()))
    note = f"Dropped {rows.sum():,} of {len(data):,} store-weeks {why} (first: {first})."
    return dataclasses.replace(data.take(~rows), notes=(*data.notes, note))


def _as_table(data: Panel) -> pd.DataFrame:
    """The layout that --data reads."""
    keys = data.keys.loc[data.keys.index.repeat(len(data.goods))]
    return keys.assign(
        good=np.tile(data.goods, len(data)),
        price=data.prices.ravel(),
        revenue=(data.shares * data.expenditure[:, None]).ravel(),
        split=np.repeat(np.where(data.is_test, "test", "train"), len(data.goods)),
    )


def _described(data: Panel) -> pd.DataFrame:
    columns = {
        f"{name}_{what}": statistic(values, axis=0)
        for what, values in (("price", data.prices), ("share", data.shares))
        for name, statistic in (("mean", np.mean), ("sd", np.std))
    }
    return pd.DataFrame(columns, pd.Index(data.goods, name="good"))


def load(run: Run) -> Panel:
    """Reads the panel, and writes it with an account of what was dropped."""
    flags = run.flags
    if bool(flags.data) == bool(flags.movement) or bool(flags.movement) != bool(flags.products):
        raise InputError("Give either the raw files with --movement and --products, or a ready panel with --data.")
    if flags.data and flags["price_index"].present:
        raise InputError("--price_index builds prices from --movement. A ready panel has its prices already.")
    data = _from_table(flags) if flags.data else _from_raw_files(run)
    if data.period is None:
        raise InputError("The test weeks and the habit stock need a --time column.")
    start = first_test_week(data.period) if flags.test_from is None else None
    if start is not None:
        data = dataclasses.replace(data, is_test=data.period >= start)

    # The classic models need every price, and a comparison needs the same rows for all.
    data = _without(data, np.asarray(~data.available.all(axis=1)), "in which a good has no price")
    if not instrument_names(data):
        data = dataclasses.replace(data, layout=dataclasses.replace(data.layout, hausman=True))
    if data.layout.hausman and len(data.units) > 1:
        alone = ~pd.Series(data.period).duplicated(keep=False).to_numpy()
        data = _without(data, alone, "with no other store to give an instrument")
    if data.is_test.all() or not data.is_test.any():
        raise InputError("There must be both training and test weeks. Give another --test_from.")

    run.tell_of(data)
    run.out.text("panel.txt", "\n".join(account(data)) + "\n")
    run.out.table("panel", _as_table(data))
    run.out.table("descriptives", _described(data), latex=True)
    return data
