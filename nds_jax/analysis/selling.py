"""The methods of `Fit` about units and prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from nds_jax.analysis import forecasts, sales
from nds_jax.analysis.inference import Inference
from nds_jax.analysis.pricing.advice import Pricing, advise
from nds_jax.analysis.pricing.terms import is_number, stated_costs, terms_of
from nds_jax.analysis.shocks import Shock
from nds_jax.data.panel import Panel
from nds_jax.data.read import Data
from nds_jax.errors import InputError, option


def column_names(goods: Sequence[str], **given: Any) -> dict[str, Any]:
    """Those of `cost`, `margin` and `owner` that name columns, as against figures or GOOD:VALUE."""

    def is_column(text: Any) -> bool:
        if not isinstance(text, str) or is_number(text):
            return False
        return text.count(":") < 2 and not any(text.startswith(f"{good}:") for good in goods)

    def are_columns(value: Any) -> bool:
        return all(map(is_column, value)) if isinstance(value, list | tuple) else is_column(value)

    if given["cost"] is not None and given["margin"] is not None:
        raise InputError(f"Give either {option('cost')} or {option('margin')}.")
    return {name: value for name, value in given.items() if are_columns(value)}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selling(Inference):
    def sales(self, data: Panel, shock: Shock | None = None) -> pd.DataFrame:
        """Expected units one step ahead, with the category's spending free. No row's own sales are looked at.

        Args:
            data: A panel with the fit's columns. `read` takes a table with no sales too.
            shock: Changes prices in every row, with each row's history left as it was.

        Returns:
            Quantities, N rows by G goods; 0 for a good that is not on sale.

        Examples:
            >>> fit.sales(data, shock="fuel:+10%").shape
            (200, 3)
        """
        if not isinstance(data, Panel):
            raise InputError("`data` must be a panel. Make one from a file or a DataFrame with `fit.read`.")
        return sales.sales(self, data, shock)

    def price(
        self,
        data: Panel | Data,
        *,
        cost: Any = None,
        margin: Any = None,
        bounds: Any = None,
        hold: Sequence[Any] | str = (),
        cap: float | str | None = None,
        keep_revenue: bool = False,
        chain: bool = False,
        run: str = "short",
        at: str | None = None,
        periods: int | None = None,
        owner: Any = None,
        merge: Sequence[Any] | str = (),
        savings: float | str = 0.0,
        cost_shock: Any = None,
        tax: Any = None,
        unit_tax: Any = None,
        category_elasticity: float | None = None,
    ) -> Pricing:
        """The best prices for one seller of all the goods; or with `owner`, those of rivals after a change.

        A part is written as 0.1 or "10%". Figures for goods are one for all, a mapping, or texts such as "tea:10%".

        Args:
            data: A panel with the fit's columns; or a path or DataFrame, whose columns may then be named below.
            cost: Of one more unit: a column, or figures.
            margin: In its place, price less cost as a part of the price: a column, or figures.
            bounds: The largest change in a price; a cut and a rise, such as (-0.05, 0.1); or "none". By default 10%
                for one seller, and none for rivals. One seller's prices, and bounded ones, stay inside those seen.
            hold: Goods whose prices stay as they are. One with no cost is taken to be someone else's.
            cap: The most by which the average price may rise, with today's units as weights. 0 keeps it level.
            keep_revenue: Revenue may not fall.
            chain: One price for each good in all units. Rivals change theirs by one percentage.
            run: "short", or "long" for prices that last.
            at: "latest" prices the rows that have no sales yet, or else each unit's last row. "means" prices each
                unit's mean row, and is the default for rivals unless some rows have no sales.
            periods: Price so many of each unit's last rows, each by itself.
            owner: Of each good: a column, or a mapping. Today's prices are then taken as an equilibrium.
            merge: The owners that merge.
            savings: The part of their costs that they save.
            cost_shock: Relative changes in costs.
            tax: Ad valorem rates, on the seller's price.
            unit_tax: Taxes on each unit, in money.
            category_elasticity: Of the volume of all the goods to all their prices, in place of the fitted one.

        Returns:
            A `Pricing`, with `.prices`, `.changes`, `.sensitivity`, `.curves` and `.caveats`.

        Examples:
            >>> advice = fit.price("sales.csv", margin="margin", cap=0)  # doctest: +SKIP
            >>> merger = fit.price("sales.csv", owner="maker", merge=["Acme", "Brio"])  # doctest: +SKIP
        """
        asked = dict(locals())
        sales.require_units(self)
        columns = column_names(self.goods, cost=cost, margin=margin, owner=owner)
        if not isinstance(data, Panel):
            data = forecasts.read(self, data, **columns)
        elif columns:
            name, column = next(iter(columns.items()))
            raise InputError(
                f"{option(name, column)} names a column, and a panel keeps only those that it was read with. Give the "
                f"table itself, or name the column to `fit.read`."
            )
        asked |= dict.fromkeys(columns)
        return advise(self, data, terms_of(data, asked), stated_costs(data, asked["cost"], asked["margin"]))
