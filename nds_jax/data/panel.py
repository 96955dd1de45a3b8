"""The panel: one row for each budget, one column for each good."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nds_jax.data.schema import Schema
from nds_jax.errors import unknown
from nds_jax.stats.groups import places_from_first

BY_ROW = (
    "prices", "shares", "expenditure", "unit", "period", "features", "covariates", "instruments", "weight", "cluster",
    "is_test", "expenditure_instrument", "is_planned", "costs", "market", "deflator", "region", "stratum",
    "household_size", "unit_values", "quality",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """N budgets over G goods, sorted by unit and then by period. Make one with `nds_jax.read`.

    Attributes:
        goods: Their names.
        prices: (N, G) NaN where the good is absent.
        shares: (N, G) 0 where the good is absent.
        expenditure: (N,) in levels.
        keys: (N, 1 or 2) the unit and time columns under the user's names, or else `row`.
        units: Labels of the stores or households; empty without a unit column.
        unit: (N,) positions in `units`; all 0 without a unit column.
        period: (N,) integers that order time and compare across files.
        features: (N, G, F) 0 where the good is absent.
        covariates: (N, C) columns that vary by row.
        instruments: (N, K) in levels.
        weight: (N,) survey weights.
        cluster: (N,) integer ids for the bootstrap.
        is_test: (N,) rows held out from everything that is fitted or chosen.
        layout: Its `Schema`: how it was read, and how to read another file like it.
        notes: What was dropped or changed while reading, with counts.
        feature_names: F names.
        covariate_names: C names.
        instrument_names: K names.
        expenditure_instrument: (N,) in levels, or None.
        dropped: The table's lines that were left out, each with its place and cause; or None.
        is_planned: (N,) rows of a new table that had no sales, whose shares and spending are forecasts; or None.
        costs: (N, G) from a column of costs or margins that was named to `Fit.read`; or None.
        owners: G names from a column that was named to it; or empty.
        market: (N,) integer ids of the markets in which rows share their prices; or None.
        new_owners: As `owners`, after a deal.
        deflator: (N,) a general price index; or None.
        region: (N,) integer ids of wider places than the markets; or None.
        stratum: (N,) integer ids of a survey's strata; or None.
        household_size: (N,) heads; or None.
        unit_values: (N, G) as recorded, and NaN where nothing was bought; None unless the prices come from them.
        quality: (N, G) with those: what a household of this kind pays for a unit, over the price.
        idle: The rows that show no choice between goods, as a panel: they count only for units. None if there are none.

    Examples:
        >>> panel = nds.sample("ces", rows=50).data
        >>> panel.goods, panel.shares.shape
        (('food', 'fuel', 'other'), (50, 3))
    """

    goods: tuple[str, ...]
    prices: np.ndarray
    shares: np.ndarray
    expenditure: np.ndarray
    keys: pd.DataFrame
    units: tuple[str, ...]
    unit: np.ndarray
    period: np.ndarray | None
    features: np.ndarray
    feature_names: tuple[str, ...]
    covariates: np.ndarray
    covariate_names: tuple[str, ...]
    instruments: np.ndarray
    instrument_names: tuple[str, ...]
    weight: np.ndarray
    cluster: np.ndarray | None
    is_test: np.ndarray
    layout: Schema = field(default_factory=Schema)
    notes: tuple[str, ...] = ()
    expenditure_instrument: np.ndarray | None = None
    dropped: pd.DataFrame | None = None
    is_planned: np.ndarray | None = None
    costs: np.ndarray | None = None
    owners: tuple[str, ...] = ()
    market: np.ndarray | None = None
    new_owners: tuple[str, ...] = ()
    deflator: np.ndarray | None = None
    idle: "Panel | None" = None
    region: np.ndarray | None = None
    stratum: np.ndarray | None = None
    household_size: np.ndarray | None = None
    unit_values: np.ndarray | None = None
    quality: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.expenditure)

    def __repr__(self) -> str:
        return f"Panel({len(self):,} rows, {len(self.goods)} goods, {max(len(self.units), 1):,} units)"

    @property
    def available(self) -> np.ndarray:
        """(N, G): whether each good could be bought."""
        return ~np.isnan(self.prices)

    @property
    def price_level(self) -> np.ndarray:
        """(N,): the price of all else, or else the deflator, or else 1."""
        if self.layout.has_income:
            return self.prices[:, -1]
        return np.ones(len(self)) if self.deflator is None else self.deflator

    @property
    def age(self) -> np.ndarray:
        """(N,): how many earlier rows each row's unit has."""
        return places_from_first(self.unit)

    @property
    def planned(self) -> np.ndarray:
        """(N,): `is_planned`, which is all false where that is None."""
        return np.zeros(len(self), bool) if self.is_planned is None else self.is_planned

    @property
    def index(self) -> pd.Index:
        """The keys, as the index of a table with one row for each row."""
        return pd.MultiIndex.from_frame(self.keys) if self.keys.shape[1] > 1 else pd.Index(self.keys.iloc[:, 0])

    @property
    def train(self) -> "Panel":
        """The rows that are not held out."""
        if not self.is_test.any():
            return self
        return dataclasses.replace(self.take(~self.is_test), idle=(self.idle and self.idle.train) or None)

    def take(self, rows: np.ndarray) -> "Panel":
        """The rows picked by a mask or by ascending positions, without the idle ones."""
        picked = {name: value[rows] for name in BY_ROW if (value := getattr(self, name)) is not None}
        return dataclasses.replace(self, keys=self.keys.iloc[rows].reset_index(drop=True), idle=None, **picked)

    def position(self, good: object) -> int:
        """The column of a good, by name."""
        if str(good) not in self.goods:
            raise unknown("good", good, self.goods)
        return self.goods.index(str(good))

    def key_names(self, taken: Sequence[str]) -> list[str]:
        """For a table whose other columns are `taken`. A key with one of those names gets `_key` after it."""
        names: list[str] = []
        for key in self.keys.columns:
            name = str(key)
            while name in (*taken, *names):
                name += "_key"
            names.append(name)
        return names

    def describe_row(self, row: int | np.integer) -> str:
        """A row by its keys, for messages: `store 14, week 52`."""
        return ", ".join(f"{name} {column.iloc[row]}" for name, column in self.keys.items())


def unit_positions(data: Panel, known: Sequence[str]) -> np.ndarray:
    """(N,) where each row's unit is among the `known` labels, or −1. A panel without units has the label ""."""
    positions = {label: position for position, label in enumerate(known)}
    return np.array([positions.get(label, -1) for label in data.units or [""]])[data.unit]


def from_arrays(
    prices: np.ndarray,
    shares: np.ndarray,
    expenditure: np.ndarray,
    *,
    goods: Sequence[str] | None = None,
    instruments: np.ndarray | None = None,
    units: int = 1,
) -> Panel:
    """A balanced panel from clean arrays, one unit's periods after another's. Nothing is checked."""
    rows, size = prices.shape
    unit, period = np.divmod(np.arange(rows), rows // units)
    instruments = np.zeros((rows, 0)) if instruments is None else instruments
    return Panel(
        goods=tuple(goods or (f"good_{i}" for i in range(size))),
        prices=prices,
        shares=shares,
        expenditure=expenditure,
        keys=pd.DataFrame({"unit": unit, "period": period} if units > 1 else {"period": period}),
        units=tuple(map(str, range(units))) if units > 1 else (),
        unit=unit,
        period=period,
        features=np.zeros((rows, size, 0)),
        feature_names=(),
        covariates=np.zeros((rows, 0)),
        covariate_names=(),
        instruments=instruments,
        instrument_names=tuple(f"cost_{i}" for i in range(instruments.shape[1])),
        weight=np.ones(rows),
        cluster=None,
        is_test=np.zeros(rows, bool),
    )
