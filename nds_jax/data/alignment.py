"""A panel that was read by itself, put on the terms of the one that a model was fitted to."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.errors import InputError
from nds_jax.io.times import parse_time


def as_fitted(data: Panel, fitted: Mapping[str, Any], *, needs_time: bool) -> Panel:
    """With the periods and the Hausman weights of the layout `fitted`.

    A file's own dates decide what its periods count, so one month alone counts days where many count months.
    """
    if data.layout.get("hausman") and "hausman_weights" in fitted:
        data = dataclasses.replace(data, layout={**data.layout, "hausman_weights": fitted["hausman_weights"]})
    kinds = fitted.get("time_kind"), data.layout.get("time_kind")
    if data.period is None or None in kinds or kinds[0] == kinds[1]:
        return data
    if "integer" in kinds:
        if needs_time:
            then, now = ("numbered periods" if kind == "integer" else "dates" for kind in kinds)
            raise InputError(f"The model's calendar was fitted to {then}, but these data have {now}.")
        return data
    _, first, position = np.unique(data.period, return_index=True, return_inverse=True)
    periods = np.array([parse_time(label, fitted) for label in data.keys.iloc[first, -1]], np.int64)
    return dataclasses.replace(data, period=periods[position], layout={**data.layout, "time_kind": kinds[0]})
