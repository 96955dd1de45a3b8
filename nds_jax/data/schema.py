"""How a panel was read from its table, and so how another table like it is to be read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nds_jax.io.columns import Columns


@dataclass(frozen=True, kw_only=True)
class Schema:
    """A panel's `layout`. One that was not read from a table has the defaults."""

    source: str = ""  # the name of the file
    columns: Columns = field(default_factory=Columns)

    # Options of `read` that hold for the next table too.
    log_prices: bool = False
    log_expenditure: bool = False
    price_scale: float | None = None
    repeats: str | None = None
    period: str | None = None
    unbought: str | None = None
    market_prices: bool = False
    unit_values: bool = False
    no_purchase: str | None = None
    holidays: str | None = None
    keeps_misfits: bool = False  # `bad_rows="keep"`

    # What the table held.
    goods: tuple[str, ...] = ()
    units: tuple[str, ...] = ()  # empty unless they are followed over time
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of each covariate of text, the base first
    instrument_means: Mapping[str, float] = field(default_factory=dict)  # which stand in where a good is absent
    hausman: bool = False  # whether the instruments are prices at other units
    # Each unit's weight in those, for each good. Empty, they are taken from the data; None means each period's revenue.
    hausman_weights: Mapping[str, list[float]] | None = field(default_factory=dict)
    basket: dict[str, Any] | None = None  # each good's products, with their weights in its price index
    predictor: dict[str, Any] | None = None  # of prices from unit values
    rows_without_choice: int = 0  # rows that had one good on sale
    usual_budget: float | None = None  # the one budget that single choices are given
    usual_quantity: float | None = None  # and how much is bought in one

    time_kind: str | None = None  # "integer", "day", "month" and so on
    time_order: str | None = None  # of day, month and year
    time_step: int | None = None  # between a unit's rows, if it is regular
    coded_year: int | None = None  # where the periods are codes of one year, such as 202001
    weekday: int | None = None  # that weekly dates were moved to

    unweighted: bool = False  # whether a fit's column of weights was done without
    allows_plans: bool = True  # whether the next table may leave the sales of some rows blank

    @property
    def has_income(self) -> bool:
        """Whether the goods share a given budget with all else, so that their spending is free already."""
        return bool(self.columns.income)

    @property
    def has_outside_good(self) -> bool:
        """Whether the last good is all else, or the choice of none."""
        return self.has_income or bool(self.no_purchase)
