"""Reading a long or wide table into a panel."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nds_jax.data import attributes, meanings, misfits, plans
from nds_jax.data.budgets import budgets_of, keys_of, without_a_telling_budget
from nds_jax.data.calendar import coded_year, regular_step
from nds_jax.data.clusters import with_design
from nds_jax.data.conventions import KEPT, PER_FILE, Conventions, conventions_of
from nds_jax.data.frequencies import with_counts
from nds_jax.data.idle import with_idle_panel
from nds_jax.data.instruments import usual_revenue
from nds_jax.data.layouts import check_order, columns_of
from nds_jax.data.markets import markets_of, with_source_of_prices
from nds_jax.data.misfits import without_bad_rows
from nds_jax.data.offers import long_offers, wide_offers
from nds_jax.data.panel import Panel
from nds_jax.data.peaks import check_holidays
from nds_jax.data.schema import Schema
from nds_jax.data.splits import has_repeats
from nds_jax.data.unit_values import with_prices
from nds_jax.data.usable import with_a_choice
from nds_jax.errors import InputError, option, unknown
from nds_jax.io.columns import HAUSMAN, Columns, plain
from nds_jax.io.files import read_table
from nds_jax.io.table import Table

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Names = str | Sequence[str] | None


def read(
    source: Data,
    *,
    good: Names = None,
    price: str | None = None,
    quantity: str | None = None,
    revenue: str | None = None,
    prices: Names = None,
    shares: Names = None,
    expenditure: str | None = None,
    quantities: Names = None,
    revenues: Names = None,
    unit: Names = None,
    time: Names = None,
    features: Names = None,
    covariates: Names = None,
    weight: str | None = None,
    instruments: Names = None,
    expenditure_instrument: str | None = None,
    cluster: Names = None,
    test_from: object = None,
    log_prices: bool | None = None,
    log_expenditure: bool | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    choice: str | None = None,
    product: Names = None,
    repeats: str | None = None,
    period: str | None = None,
    unbought: str | None = None,
    market: Names = None,
    market_prices: bool = False,
    available: Names = None,
    income: str | None = None,
    other_price: str | None = None,
    price_scale: float | None = None,
    test_share: float | None = None,
    test_last: int | None = None,
    bad_rows: str | None = None,
    time_format: str | None = None,
    no_purchase: str | int | None = None,
    frequency: str | None = None,
    deflator: str | None = None,
    base_price: Names = None,
    holidays: str | None = None,
    unit_values: bool | None = None,
    region: Names = None,
    strata: Names = None,
    household_size: str | None = None,
) -> Panel:
    """A panel from a CSV, TSV, xlsx, Stata, R or Parquet file (also in gz or zip), a Parquet folder, or a DataFrame.

    Several columns are given as a list or as one comma-separated string. What is dropped or changed is counted in
    `Panel.notes`; what cannot be used raises `InputError`.

    Args:
        source: A path, or a DataFrame.
        good: In the long layout, which has a row for each good, the column that names it.
        price: Long layout: the price column.
        quantity: Long layout: the quantity column.
        revenue: Long layout: the revenue column, in place of `quantity`; or with it, in place of `price`.
        prices: In the wide layout, a price column for each good. Give `shares`, `quantities` or `revenues` too; the
            goods are named after those columns.
        shares: Wide layout: a budget share column for each good, with `expenditure` or `income`.
        expenditure: Wide layout: the total spent.
        quantities: Wide layout: a quantity column for each good.
        revenues: Wide layout: a revenue column for each good. With `quantities`, they stand in for `prices`.
        unit: The store or household. The long layout needs this, or `time`, or both.
        time: The period: integers, dates or quarters. Like any key, it may be several columns, such as "year,month".
        features: Columns that vary by good. In the wide layout each feature is G columns, in the order of the goods.
        covariates: Columns that vary by row. Text becomes dummies.
        weight: Survey weights.
        instruments: Columns of instruments in levels, or "hausman" for prices in other units.
        expenditure_instrument: A column that moves the total spent but not how it is divided, such as income.
        cluster: Ids of the clusters, for intervals.
        test_from: The first period to hold out: a number, a date or a quarter.
        log_prices: Whether the prices are natural logs. Names such as `lnp1` are refused until it is given.
        log_expenditure: The same for `expenditure` or, without that, `income`.
        decimal: "point" or "comma", for a file that does not show which 1,234 means.
        date_order: "dmy", "mdy" or "ymd", for a file that does not show which 01/02/2020 means.
        encoding: Of a text file that is not UTF-8, UTF-16 or Windows-1252.
        sheet: Of a workbook, or a data frame of an R file, by name or by number from 1.
        choice: With `prices`, the column that names the good chosen. In the long layout, it is 1 for that good.
        product: Long layout: the products that make up each good, whose price is then a fixed-weight index.
        repeats: "sum" adds up lines with the same keys, net of returns.
        period: "day", "week", "month" or "quarter", to gather dates or timestamps into.
        unbought: "zero" takes a good with no line or no price as on sale and not bought, at the market's price, and
            "absent" as not on sale. Frequent gaps are refused until it is given.
        market: Where units meet the same prices, such as a village. By default all units in a period are one market.
            Intervals are clustered by it.
        market_prices: Whether buyers too get the geometric mean of the market's prices, in place of their own.
        available: A column that is 0 where the good was not on sale. In the wide layout, one for each good.
        income: The whole budget. What the goods leave of it is one more good, "all else".
        other_price: The price index of that good. Without one its price is constant.
        price_scale: A factor on the prices, such as 0.01 for cents beside an income in dollars.
        test_share: The fraction to hold out: the last periods or, without time, random units or rows.
        test_last: How many of each unit's last periods to hold out.
        bad_rows: "drop" leaves out the rows that would be refused, and keeps them in `Panel.dropped`. Totals, wild
            prices and partial periods go there by default, and "keep" keeps them.
        time_format: A `strptime` pattern, such as "%d%m%y", for times that cannot be told by themselves.
        no_purchase: The choice that means none of the goods. It becomes the last good.
        frequency: How many like rows a row stands for. Unlike a weight, a count narrows the intervals.
        deflator: A general price index. Units are then modelled in real terms, and answers stay in each row's money.
        base_price: The regular price; in the wide layout, a column for each good. The discount from it is a feature.
        holidays: A country's ISO code, such as "US" or "GB-ENG". Units then follow its holidays.
        unit_values: Whether the prices are each household's spending over its quantity, and so must be turned into
            the market's. By default they are where a `market` is named and its buyers' prices differ.
        region: A wider place than `market`, whose price stands in where a market has few buyers.
        strata: Of a survey's design. `cluster` holds its primary sampling units.
        household_size: For ranking by spending per head. It is a covariate too.

    Returns:
        A `Panel` of N rows and G goods, sorted by unit and then by period.

    Examples:
        >>> table = pd.DataFrame({"week": [1, 1, 2, 2], "good": ["tea", "cola"] * 2, "price": 2.0, "sold": 5})
        >>> nds.read(table, good="good", price="price", quantity="sold", time="week").shares.shape
        (2, 2)
    """
    return _read(source, dict(locals()), None)


def read_like(source: Data, layout: Schema, **overrides: Any) -> Panel:
    """A new table, read with the columns, goods and dummies of the panel whose `layout` is given.

    Goods that a long table lacks are absent, and clusters and strata are optional. So are the sales: a row without any
    has NaN for its shares. Nothing is held out, and the file's format is detected anew. `overrides` are keywords of
    `read`; or `cost`, `margin`, `owner` and `new_owner`; or `unweighted`, to do without the weights. Any that is None
    is ignored.
    """
    if not layout.source:
        raise InputError("The fitted data were not read from a table, so their columns are unknown. Use `read`.")
    options = dataclasses.asdict(layout.columns)
    options |= {name: getattr(layout, name) for name in KEPT}
    for name, value in overrides.items():
        if name not in options and name not in PER_FILE:
            raise unknown("option", name, [*options, *PER_FILE])
        if value is not None:
            options[name] = value
    for price, quantity, revenue in (("price", "quantity", "revenue"), ("prices", "quantities", "revenues")):
        if options[price] and options[revenue] and not getattr(layout.columns, price):
            options[quantity] = None  # it served only to work the price out
    if layout.keeps_misfits and not options.get("bad_rows"):
        options["bad_rows"] = "keep"
    if options.get("unweighted"):
        options["weight"] = options["frequency"] = None
    return _read(source, options, layout)


def _read(source: Data, options: Mapping[str, Any], fitted: Schema | None) -> Panel:
    parts = columns_of(options)
    if fitted is None:
        check_order(parts)
        if parts.income and parts.deflator and not parts.other_price:
            parts = dataclasses.replace(parts, other_price=parts.deflator)
        if parts.household_size and plain(parts.household_size) not in map(plain, parts.covariates):
            parts = dataclasses.replace(parts, covariates=(*parts.covariates, parts.household_size))
    conventions = conventions_of(parts, options, fitted)
    file_format = options.get("encoding") or None, options.get("sheet")
    table = read_table(source, parts, _optional(parts, fitted), *file_format, gathers_times=conventions.adds_up)
    for name in (parts.weight, parts.frequency):
        if name and name not in table:
            raise table.error(
                f"the model was fitted with the weights {name}, and there is no such column. Add it, or give "
                f"{option('unweighted', True)} to count each row once."
            )
    panel = without_bad_rows(table, conventions, _panel)
    if fitted is None:
        unsaid = [meanings.missing_zeros(panel), meanings.stock_outs(panel)]
        total = parts.expenditure or parts.income or ""
        for names, flag in ((parts.price_columns, "log_prices"), ((total,), "log_expenditure")):
            unsaid += [meanings.logs(names, flag)] if options.get(flag) is None else []
        if any(unsaid):
            raise table.error(" ".join(filter(None, unsaid)))
    return dataclasses.replace(
        panel, layout=dataclasses.replace(panel.layout, unweighted=bool(options.get("unweighted")))
    )


def _panel(table: Table, conventions: Conventions) -> Panel:
    table.check_lines()
    table = plans.with_blank_outcomes(table)
    parts = table.parts
    misfits.check_lines(table, conventions)
    offers = long_offers(table, conventions) if parts.good else wide_offers(table, conventions)
    misfits.check_budgets(offers, conventions)
    markets = markets_of(offers, conventions)
    conventions = with_source_of_prices(offers, markets, conventions)
    conventions = dataclasses.replace(conventions, unit_values=bool(conventions.unit_values))
    budgets, basket = with_a_choice(budgets_of(offers, markets, conventions), conventions), offers.basket
    del offers  # its grids are as large as the panel
    counts = attributes.frequency(budgets, conventions.decimal)
    budgets = without_a_telling_budget(budgets, counts, conventions)
    unit, time, is_test = budgets.keys.unit, budgets.keys.time, budgets.keys.is_test
    features, feature_names = attributes.features(budgets, conventions)
    covariates, covariate_names, levels = attributes.covariates(budgets, conventions)
    instruments, means = attributes.instruments(budgets, conventions)
    layout = Schema(
        source=table.source.name,
        columns=parts,
        **{name: getattr(conventions, name) for name in KEPT},
        keeps_misfits=conventions.bad_rows == "keep",
        goods=budgets.goods,
        levels=levels,
        instrument_means=means,
        hausman=any(name not in table for name in parts.instruments),
        basket=basket,
        rows_without_choice=budgets.forced,
        usual_budget=budgets.usual_budget,
        usual_quantity=budgets.usual_quantity,
        time_kind=time.kind if time else None,
        time_order=time.order if time else None,
        weekday=budgets.keys.weekday,
    )
    panel = Panel(
        goods=budgets.goods,
        prices=budgets.prices,
        shares=budgets.shares,
        expenditure=budgets.expenditure,
        keys=keys_of(budgets),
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
        market=budgets.markets.market if budgets.markets else None,
        region=budgets.markets.region if budgets.markets else None,
        stratum=budgets.stratum,
        household_size=attributes.household_size(budgets, conventions),
        is_test=is_test,
        layout=layout,
        expenditure_instrument=attributes.expenditure_instrument(budgets, conventions),
        is_planned=budgets.is_planned if budgets.is_planned.any() else None,
        costs=attributes.costs(budgets, conventions),
        owners=attributes.owners(budgets, "owner"),
        new_owners=attributes.owners(budgets, "new_owner"),
        deflator=attributes.deflator(budgets, conventions),
        notes=tuple(table.notes),
    )
    if conventions.holidays:
        check_holidays(panel)
    if parts.frequency:
        panel = with_counts(panel, counts, conventions)
    panel = with_idle_panel(with_design(panel), budgets, conventions)
    if conventions.unit_values:
        panel = with_prices(panel, conventions.fitted)
    layout = dataclasses.replace(
        panel.layout,
        time_step=regular_step(panel),
        coded_year=coded_year(panel),
        units=panel.units if has_repeats(panel) else (),
        hausman_weights=usual_revenue(panel) if layout.hausman else {},
    )
    return dataclasses.replace(panel, layout=layout)


def _optional(parts: Columns, fitted: Schema | None) -> list[str]:
    """The columns that the table may lack."""
    optional = [name for name in parts.instruments if name.lower() == HAUSMAN and len(parts.instruments) == 1]
    if fitted is not None:
        needed = dataclasses.replace(parts, weight=None, frequency=None, cluster=None, strata=None).flags
        optional += [name for name in parts.flags if name not in needed]
        optional += plans.outcome_columns(parts)
    return optional
