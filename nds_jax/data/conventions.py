"""The options of `read` that name no column, once checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nds_jax.data.schema import Schema
from nds_jax.errors import InputError, option, unknown
from nds_jax.io.columns import Columns
from nds_jax.io.time_readings import ORDERS
from nds_jax.io.times import SPANS, Spelling

KEPT = (
    "log_prices", "log_expenditure", "repeats", "period", "unbought", "market_prices", "price_scale", "no_purchase",
    "holidays", "unit_values",
)  # fmt: skip
"""The options that a layout keeps for the next file."""
HOLDING_OUT = ("test_from", "test_share", "test_last")
PER_FILE = (*HOLDING_OUT, "decimal", "date_order", "time_format", "encoding", "sheet", "bad_rows", "unweighted")

_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True)
class Conventions:
    """How values are written and recorded, what is held out, and what an earlier file has already fixed."""

    log_prices: bool
    log_expenditure: bool
    price_scale: float | None
    decimal: str | None
    time: Spelling
    no_purchase: str | None
    holidays: str | None
    repeats: str | None
    period: str | None
    unbought: str | None
    market_prices: bool
    unit_values: bool | None  # None until the table shows whether they are
    bad_rows: str | None
    test_from: object
    test_share: float | None
    test_last: int | None
    fitted: Schema | None  # the layout of that earlier file

    @property
    def adds_up(self) -> bool:
        return self.repeats == "sum"

    @property
    def fills_prices(self) -> bool:
        return self.unbought == "zero"

    def goods(self, parts: Columns) -> Sequence[str] | None:
        """Those of the earlier file, without any rest of the budget, or the choice of none."""
        return None if self.fitted is None else self.fitted.goods[: -1 if parts.income or self.no_purchase else None]


def _word(options: Mapping[str, Any], name: str, known: Sequence[str]) -> str | None:
    word = str(options.get(name) or "").strip().lower()
    if word and word not in known:
        raise unknown(option(name), word, known)
    return word or None


def _number(options: Mapping[str, Any], name: str, below: float, rule: str) -> float | None:
    if (given := options.get(name)) in (None, ""):
        return None
    try:
        value = float(str(given).removesuffix("%")) / (100 if str(given).endswith("%") else 1)
    except ValueError:
        value = 0
    if not 0 < value < below or (name == "test_last" and not value.is_integer()):
        raise InputError(f"{option(name)} is {given}. It must be {rule}.")
    return value


def conventions_of(parts: Columns, options: Mapping[str, Any], fitted: Schema | None) -> Conventions:
    decimal = str(options.get("decimal") or "").strip().lower()
    if decimal and decimal not in _DECIMALS:
        raise unknown(option("decimal"), decimal, ("point", "comma"))
    last = _number(options, "test_last", float("inf"), "a whole number of periods, 1 or more")
    found = Conventions(
        log_prices=bool(options.get("log_prices")),
        log_expenditure=bool(options.get("log_expenditure")),
        price_scale=_number(options, "price_scale", float("inf"), "a positive number, such as 0.01 for cents"),
        decimal=_DECIMALS.get(decimal),
        time=Spelling(
            order=_word(options, "date_order", ORDERS),
            pattern=options.get("time_format") or None,
            kind=fitted.time_kind if fitted else None,
            usual_order=fitted.time_order if fitted else None,
        ),
        no_purchase=None if options.get("no_purchase") in (None, "") else str(options["no_purchase"]).strip(),
        holidays=str(options.get("holidays") or "").strip() or None,
        repeats=_word(options, "repeats", ("refuse", "sum")),
        period=_word(options, "period", SPANS),
        unbought=_word(options, "unbought", ("absent", "zero")),
        market_prices=bool(options.get("market_prices")),
        unit_values=None if options.get("unit_values") is None else bool(options["unit_values"]),
        bad_rows=_word(options, "bad_rows", ("refuse", "drop", "keep")),
        test_from=None if options.get("test_from") == "" else options.get("test_from"),
        test_share=_number(options, "test_share", 1, "between 0 and 1, such as 0.2"),
        test_last=None if last is None else int(last),
        fitted=fitted,
    )
    _check(found, parts)
    return found


def _check(given: Conventions, parts: Columns) -> None:
    if given.log_expenditure and not (parts.expenditure or parts.income):
        raise InputError(
            f"{option('log_expenditure')} describes {option('expenditure')} or else {option('income')}, and neither "
            "is given. Leave it out."
        )
    for name in ("log_prices", "price_scale"):
        if getattr(given, name) and not parts.price_columns:
            raise InputError(f"{option(name)} describes a column of prices, and none is given. Leave it out.")
    ways = [name for name in HOLDING_OUT if getattr(given, name) is not None]
    if len(ways) > 1:
        raise InputError(f"Give either {option(ways[0])} or {option(ways[1])}.")
    if ways and ways != ["test_share"] and not parts.time:
        raise InputError(
            f"{option(ways[0])} holds out periods, so it needs {option('time')}. Without time, give "
            f"{option('test_share', 0.2)}."
        )
    if given.no_purchase and (not parts.choice or parts.income):
        raise InputError(
            f"{option('no_purchase')} names one of the choices, so it needs {option('choice')}, and no "
            f"{option('income')}."
        )
    if parts.base_price and (parts.product or not parts.price_columns):
        raise InputError(
            f"{option('base_price')} needs a column of each good's own price, with no {option('product')}."
        )
    if given.time.pattern and not parts.time:
        raise InputError(f"{option('time_format')} describes a column, so it needs {option('time')}.")
    if given.period and not parts.time:
        raise InputError(f"{option('period')} gathers dates, so it needs {option('time')}.")
    if given.adds_up and not parts.keys:
        raise InputError(f"{option('repeats', 'sum')} adds up lines by {option('unit')}, {option('time')} or both.")
    if given.adds_up and parts.shares:
        raise InputError(f"Shares cannot be added up. With {option('repeats', 'sum')}, give {option('revenues')}.")
    asked = {option("unbought", "zero"): given.fills_prices, option("market_prices", True): given.market_prices}
    asked[option("unit_values", True)] = bool(given.unit_values)
    uses = [words for words, is_given in asked.items() if is_given]
    if uses and not (parts.market or parts.time):
        raise InputError(
            f"{uses[0]} takes prices from others in the same market and period. Give {option('market')}, such as the "
            f"village, or {option('time')}, or both."
        )
    if parts.region and not parts.market:
        raise InputError(f"{option('region')} is a wider place than {option('market')}, so it needs that too.")
    for name in ("choice", "frequency", "base_price") if given.unit_values else ():
        if getattr(parts, name):
            raise InputError(f"Unit values are single households' own, so they do not go with {option(name)}.")
    goods = given.goods(parts)
    if goods and not parts.good and len(goods) != (size := len(parts.prices or parts.sales_columns)):
        raise InputError(f"{option('prices')} names {size} columns, and the model has {len(goods)} goods.")
