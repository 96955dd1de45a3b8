"""Reading a long or wide table into a panel."""

import dataclasses
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nds_jax.data import attributes
from nds_jax.data.budgets import Budgets, Conventions, long_budgets, wide_budgets
from nds_jax.data.instruments import usual_revenue
from nds_jax.data.panel import Panel
from nds_jax.errors import DemandWarning, InputError, option, unknown
from nds_jax.io.columns import HAUSMAN, Columns
from nds_jax.io.files import read_table
from nds_jax.io.labels import as_key
from nds_jax.io.times import ORDERS, parse_time, start_of

__all__ = ["parse_time", "read", "read_like"]

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Names = str | Sequence[str] | None

_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_LOG_NAME = re.compile(r"^(ln|log(?![gio])|lpri)|[^a-z](ln|log)($|[^a-z]|pr)")
_PER_FILE = ("test_from", "decimal", "date_order", "encoding", "sheet")


def read(
    source: Data,
    *,
    good: str | None = None,
    price: str | None = None,
    quantity: str | None = None,
    revenue: str | None = None,
    prices: Names = None,
    shares: Names = None,
    expenditure: str | None = None,
    quantities: Names = None,
    revenues: Names = None,
    unit: str | None = None,
    time: str | None = None,
    features: Names = None,
    covariates: Names = None,
    weight: str | None = None,
    instruments: Names = None,
    expenditure_instrument: str | None = None,
    cluster: str | None = None,
    test_from: object = None,
    log_prices: bool = False,
    log_expenditure: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Panel:
    """A panel from a CSV, TSV, xlsx, Stata or Parquet file (also in gz or zip), or from a DataFrame.

    Several columns are given as a list or as one comma-separated string. What is dropped or changed is counted in
    `Panel.notes`; what cannot be used raises `InputError`.

    Args:
        source: A path, or a DataFrame.
        good: In the long layout, which has a row for each good, the column that names it.
        price: Long layout: the price column.
        quantity: Long layout: the quantity column.
        revenue: Long layout: the revenue column, in place of `quantity`.
        prices: In the wide layout, a price column for each good. Give `shares`, `quantities` or `revenues` too; the
            goods are named after those columns.
        shares: Wide layout: a budget share column for each good, with `expenditure`.
        expenditure: Wide layout: the total spent.
        quantities: Wide layout: a quantity column for each good.
        revenues: Wide layout: a revenue column for each good.
        unit: The store or household. The long layout needs this, or `time`, or both.
        time: The period: integers, dates or quarters.
        features: Columns that vary by good. In the wide layout each feature is G columns, in the order of the goods.
        covariates: Columns that vary by row. Text becomes dummies.
        weight: Survey weights.
        instruments: Columns of instruments in levels, or "hausman" for prices in other units.
        expenditure_instrument: A column that moves the total spent but not how it is divided, such as income.
        cluster: Ids of the clusters that the bootstrap resamples.
        test_from: The first period to hold out: a number, a date or a quarter.
        log_prices: Whether the prices are natural logs.
        log_expenditure: Whether expenditure is a natural log.
        decimal: "point" or "comma", for a file that does not show which 1,234 means.
        date_order: "dmy", "mdy" or "ymd", for a file that does not show which 01/02/2020 means.
        encoding: Of a text file that is not UTF-8, UTF-16 or Windows-1252.
        sheet: Of a workbook, by name or by number from 1.

    Returns:
        A `Panel` of N rows and G goods, sorted by unit and then by period.

    Examples:
        >>> table = pd.DataFrame({"week": [1, 1, 2, 2], "good": ["tea", "cola"] * 2, "price": 2.0, "sold": 5})
        >>> nds.read(table, good="good", price="price", quantity="sold", time="week").shares.shape
        (2, 2)
    """
    return _read(source, dict(locals()), None)


def read_like(source: Data, layout: Mapping[str, Any], **overrides: Any) -> Panel:
    """A new table, read with the columns, goods and dummies of the panel whose `layout` is given.

    Goods that a long table lacks are absent, and the weight and cluster columns are optional. Nothing is held out,
    and the file's format is detected anew. `overrides` are keywords of `read`; those that are None are ignored.
    """
    if "columns" not in layout:
        raise InputError("The fitted data were not read from a table, so their columns are unknown. Use `read`.")
    options = dataclasses.asdict(Columns()) | layout["columns"]
    options |= {name: layout[name] for name in ("log_prices", "log_expenditure")}
    for name, value in overrides.items():
        if name not in options and name not in _PER_FILE:
            raise unknown("option", name, [*options, *_PER_FILE])
        if value is not None:
            options[name] = value
    return _read(source, options, layout)


def _read(source: Data, options: Mapping[str, Any], fitted: Mapping[str, Any] | None) -> Panel:
    parts = Columns.from_options(options)
    if fitted is None:
        parts.check_order()
    conventions = _conventions(parts, options, fitted or {})
    table = read_table(source, parts, _optional(parts, fitted), options.get("encoding") or None, options.get("sheet"))
    budgets = long_budgets(table, conventions) if parts.good else wide_budgets(table, conventions)
    unit, time = budgets.unit, budgets.time
    is_test = _held_out(budgets, options.get("test_from"))
    features, feature_names = attributes.features(budgets, conventions.decimal)
    covariates, covariate_names, levels = attributes.covariates(
        budgets, conventions.decimal, is_test, fitted and fitted["levels"]
    )
    instruments, means = attributes.instruments(
        budgets, conventions.decimal, is_test, fitted and fitted["instrument_means"]
    )
    _notice_logs(parts, conventions)
    columns = dataclasses.asdict(parts)
    layout = {
        "source": table.source.name,
        "columns": {part: list(names) if isinstance(names, tuple) else names for part, names in columns.items()},
        "log_prices": conventions.log_prices,
        "log_expenditure": conventions.log_expenditure,
        "goods": list(budgets.goods),
        "levels": levels,
        "instrument_means": means,
        "hausman": any(name not in table.columns for name in parts.instruments),
        "time_kind": time.kind if time else None,
        "time_order": time.order if time else None,
    }
    panel = Panel(
        goods=budgets.goods,
        prices=budgets.prices,
        shares=budgets.shares,
        expenditure=budgets.expenditure,
        keys=_keys(budgets),
        units=tuple(unit.names.to_pylist()) if unit else (),
        unit=unit.codes.astype(np.int64) if unit else np.zeros(len(is_test), np.int64),
        period=time.periods[time.codes] if time else None,
        features=features,
        feature_names=feature_names,
        covariates=covariates,
        covariate_names=covariate_names,
        instruments=instruments,
        instrument_names=tuple(means),
        weight=attributes.weight(budgets, conventions.decimal),
        cluster=attributes.cluster(budgets),
        is_test=is_test,
        layout=layout,
        expenditure_instrument=attributes.expenditure_instrument(budgets, conventions.decimal),
        notes=tuple(table.notes),
    )
    if not layout["hausman"]:
        return panel
    return dataclasses.replace(panel, layout=layout | {"hausman_weights": usual_revenue(panel)})


def _conventions(parts: Columns, options: Mapping[str, Any], fitted: Mapping[str, Any]) -> Conventions:
    decimal, order = (str(options.get(name) or "").strip().lower() for name in ("decimal", "date_order"))
    if decimal and decimal not in _DECIMALS:
        raise unknown(option("decimal"), decimal, ("point", "comma"))
    if order and order not in ORDERS:
        raise unknown(option("date_order"), order, ORDERS)
    if options["log_expenditure"] and not parts.expenditure:
        raise InputError(
            f"{option('log_expenditure')} describes the column {option('expenditure')}, which is not given. "
            "Leave it out."
        )
    if options.get("test_from") not in (None, "") and not parts.time:
        raise InputError(f"{option('test_from')} holds out periods, so it needs {option('time')}.")
    goods = fitted.get("goods")
    if goods and parts.prices and len(goods) != len(parts.prices):
        raise InputError(f"{option('prices')} names {len(parts.prices)} columns, and the model has {len(goods)} goods.")
    logs = bool(options["log_prices"]), bool(options["log_expenditure"])
    return Conventions(*logs, _DECIMALS.get(decimal), order or None, goods, fitted.get("time_kind"))


def _notice_logs(parts: Columns, conventions: Conventions) -> None:
    """Logs that are all positive pass for levels, and only their names give them away."""
    for names, flag in ((parts.price_columns, "log_prices"), ([parts.expenditure or ""], "log_expenditure")):
        if not getattr(conventions, flag) and all(_LOG_NAME.search(name.lower()) for name in names):
            warnings.warn(
                f"The name {names[0]} suggests logs, but it was read as levels. If it holds logs, give "
                f"{option(flag, True)}.",
                DemandWarning,
                stacklevel=4,
            )


def _optional(parts: Columns, fitted: Mapping[str, Any] | None) -> list[str]:
    """The columns that the table may lack."""
    optional = [name for name in parts.instruments if name.lower() == HAUSMAN and len(parts.instruments) == 1]
    if fitted is not None:
        needed = dataclasses.replace(parts, weight=None, cluster=None).flags
        optional += [name for name in (parts.weight, parts.cluster) if name and name not in needed]
    return optional


def _keys(budgets: Budgets) -> pd.DataFrame:
    parts, keys = budgets.table.parts, {}
    if budgets.unit:
        keys[parts.unit] = as_key(budgets.unit.names).take(budgets.unit.codes).to_pandas()
    if budgets.time:
        keys[parts.time] = budgets.time.labels.take(budgets.time.codes).to_pandas()
    return pd.DataFrame(keys or {"row": budgets.position.astype(np.int64)})


def _held_out(budgets: Budgets, test_from: object) -> np.ndarray:
    time = budgets.time
    if test_from in (None, "") or time is None:
        return np.zeros(len(budgets.prices), bool)
    is_test = time.starts[time.codes] >= start_of(test_from, time.kind, time.order, option("test_from"))
    if is_test.all() or not is_test.any():
        first, last = (time.labels[int(code)].as_py() for code in (time.codes.min(), time.codes.max()))
        raise budgets.table.error(
            f"{option('test_from', test_from)} leaves no {'training' if is_test.all() else 'test'} rows: "
            f"{budgets.table.parts.time} runs from {first} to {last}. Choose a period after the first, up to the last."
        )
    return is_test
