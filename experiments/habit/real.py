"""Public data sets as panels. docs/habit.md credits them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import nds_jax as nds

_BRANDS = ("sunshine", "kleebler", "nabisco", "private")


def crackers(folder: Path) -> nds.Panel:
    """Each occasion spends 1, since the price paid would give the choice away. Three have a zero price, and go."""
    wide = pd.read_csv(folder / "cracker.csv.gz")
    wide = wide[(wide.filter(like="price.") > 0).all(axis=1)]
    lines = [
        wide[["id", "occasion"]].assign(
            brand=brand,
            spent=(wide["choice"] == brand).astype(float),
            **{name: wide[f"{name}.{brand}"] for name in ("price", "disp", "feat")},
        )
        for brand in _BRANDS
    ]
    return nds.read(
        pd.concat(lines), good="brand", price="price", revenue="spent", unit="id", time="occasion", features="disp,feat"
    )


def cigarettes(folder: Path) -> nds.Panel:
    """Cigarettes against the rest of income, whose price is the consumer price index."""
    table = pd.read_csv(folder / "cigarettes.csv")
    table["cigarettes"] = table["price"] * table["sales"] / 100
    table["rest"] = table["ndi"] - table["cigarettes"]
    return nds.read(table, prices="price,cpi", revenues="cigarettes,rest", unit="state", time="year")


def panels(folder: Path) -> Iterator[tuple[str, nds.Panel]]:
    def read(file: str, **columns: Any) -> nds.Panel:
        usual: dict[str, Any] = {"good": "good", "price": "price", "unit": "store", "time": "week"}
        return nds.read(folder / file, **usual | columns)

    yield "cigarettes", cigarettes(folder)
    yield "crackers", crackers(folder)
    yield "random budgets", read("random_budgets.csv.gz", quantity="tokens", unit="person", time="round", test_from=21)
    yield "analgesics", read("analgesics_weeks_351_399.csv", revenue="revenue", test_from=388)
    promotions = "feature,display,tpr_only"
    cereal = read("cereal.csv.gz", good="product", quantity="units", features=promotions, test_from="2011-06-01")
    yield "cereal", cereal
    yield "orange juice", read("oj_long.csv.gz", good="brand", quantity="units", features="deal,feat", test_from=137)
