"""Public data sets as panels. docs/habit.md credits them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nds_jax as nds

_BRANDS = ("sunshine", "kleebler", "nabisco", "private")


def crackers(folder: Path) -> nds.Panel:
    prices, *features = ([f"{part}.{brand}" for brand in _BRANDS] for part in ("price", "disp", "feat"))
    keys: dict[str, Any] = {"unit": "id", "time": "occasion", "test_last": 5, "bad_rows": "drop"}
    return nds.read(
        folder / "cracker.csv.gz", prices=prices, features=[*features[0], *features[1]], choice="choice", **keys
    )


def cigarettes(folder: Path) -> nds.Panel:
    rest: dict[str, Any] = {"income": "ndi", "other_price": "cpi", "price_scale": 0.01}
    return nds.read(folder / "cigarettes.csv", price="price", quantity="sales", unit="state", time="year", **rest)


def pretzels(folder: Path) -> nds.Panel:
    keys: dict[str, Any] = {"good": "product", "unit": "store", "time": "week", "test_from": "2011-10-12"}
    more: dict[str, Any] = {"features": "feature,display,tpr_only", "holidays": "US", "base_price": "base_price"}
    return nds.read(folder / "pretzels.csv.gz", price="price", quantity="units", bad_rows="drop", **keys, **more)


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
