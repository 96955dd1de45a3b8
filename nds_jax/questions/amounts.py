"""Figures as users write them: one for all the goods, or one for each; as a number, or in percent."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, option

_NUMBER = re.compile(r"\s*([-+−]?(?:\d+\.?\d*|\.\d+))\s*(%?)\s*")


def is_number(text: Any) -> bool:
    return not isinstance(text, str) or _NUMBER.fullmatch(text) is not None


def amount(value: Any, name: str, *, is_part: bool = True) -> float:
    """A number, or text for one. A part of a whole is written as 10% or 0.1."""
    match = _NUMBER.fullmatch(value) if isinstance(value, str) else None
    try:
        number = float(match[1].replace("−", "-") if match else value)
    except (TypeError, ValueError):
        number = np.nan
    is_percent = bool(match and match[2])
    if not np.isfinite(number) or (is_percent and not is_part):
        raise InputError(f'Cannot read "{value}" in {option(name)}. Write it as {"10%" if is_part else "0.25"}.')
    if is_part and not is_percent and abs(number) >= 1:
        raise InputError(f"{option(name)} is {value}, which would be {number:.0%}. If that is meant, write it with %.")
    return number / 100 if is_percent else number


def items(given: Any, whole: Sequence[str] = ()) -> list[Any]:
    """The parts of a list, or of text with commas. A name among `whole` keeps its own commas."""
    found: list[Any] = []
    for item in [] if given is None else given if isinstance(given, list | tuple | set | np.ndarray) else [given]:
        is_one = not isinstance(item, str) or item.strip() in whole or item.rpartition(":")[0].strip() in whole
        found += [item] if is_one else [part for part in item.split(",") if part.strip()]
    return [item.strip() if isinstance(item, str) else item for item in found]


def by_good(given: Any, name: str, data: Panel) -> dict[int, Any]:
    """From a mapping, texts such as "tea:10%", or one value for all the goods."""
    if isinstance(given, Mapping | pd.Series):
        pairs = list(given.items())
    else:
        parts = items(given, data.goods)
        if len(parts) == 1 and ":" not in str(parts[0]):
            return dict.fromkeys(range(len(data.goods) - data.layout.has_income), parts[0])
        if any(":" not in str(item) for item in parts):
            raise InputError(f"Give {option(name)} one value for all goods, or GOOD:VALUE for each that has one.")
        pairs = [tuple(part.strip() for part in item.rsplit(":", 1)) for item in parts]
    found = {data.position(good): value for good, value in pairs}
    if len(found) < len(pairs):
        raise InputError(f"{option(name)} names a good twice. Give each one value.")
    return found


def amounts(given: Any, name: str, data: Panel, *, is_part: bool = True, otherwise: float = 0.0) -> np.ndarray:
    """(G,) from what `by_good` takes."""
    found = np.full(len(data.goods), otherwise)
    for good, value in by_good(given, name, data).items():
        found[good] = amount(value, name, is_part=is_part)
    return found
