"""Values as JSON, with their arrays beside it. Every object has one key, its kind, so no label is taken for one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from nds_jax.errors import InputError
from nds_jax.models.networks import Ensemble


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Appends the arrays to `arrays`. A named tuple becomes a dict."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return {"table": encode(value.to_dict("tight"), arrays)}
    if isinstance(value, Ensemble):
        return {"ensemble": encode(value["members"], arrays)}
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        if all(isinstance(key, str) for key in value):
            return {"dict": {key: encode(part, arrays) for key, part in value.items()}}
        return {"items": [encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, list):
        return [encode(part, arrays) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"A {type(value).__name__} cannot be saved. Parameters must be arrays, in dicts, lists or tuples.")


def decode(value: Any, array: Callable[[int], np.ndarray]) -> Any:
    """`array` reads the array with a given number."""
    if not isinstance(value, dict):
        return [decode(part, array) for part in value] if isinstance(value, list) else value
    ((kind, content),) = value.items()
    if kind == "array":
        return array(content)
    if kind == "table":
        return pd.DataFrame.from_dict(decode(content, array), orient="tight")
    if kind == "ensemble":
        return Ensemble(members=decode(content, array))
    if kind == "tuple":
        return tuple(decode(content, array))
    if kind == "items":
        return dict(decode(content, array))
    return {key: decode(part, array) for key, part in content.items()}
