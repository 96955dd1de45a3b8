"""From the fields of each older format to those of the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nds_jax.models.ensemble import Ensemble

Fields = dict[str, Any]


def _holders(fields: Fields) -> list[Fields]:
    """The dicts that have "params": the fit, and its resamples if it has any."""
    return [fields, *([fields["resamples"]] if fields["resamples"] else [])]


def _from_format_1(model: str, fields: Fields) -> None:
    """In format 1, a stock of log quantities commits the rational consumer to nothing, whatever the `habit` weights."""
    if model == "rational" and fields["settings"]["stock"] == "log_quantity":
        for params in (holder["params"] for holder in _holders(fields)):
            weights = params.get("members", params)["weights"]
            weights["habit"] = np.full_like(weights["habit"], -1000)  # its sigmoid is exactly 0


def _from_format_2(model: str, fields: Fields) -> None:
    """Format 2 has no solver, calendar or seeds, numbers the stock, and keeps ensembles and endings as flat dicts."""
    fields |= {"solver": "", "calendar": {}, "seeds": None}
    if fields["layout"].get("hausman"):
        fields["layout"]["hausman_weights"] = None  # each period's own revenue
    if stage := fields["calibration"].get("first_stage"):
        stage["scale"] = np.ones_like(stage["slopes"][0])
    del fields["calibration"]["stock"]
    if model == "neural" and fields["settings"]["recipe"] == "paper" and fields["settings"]["penalties"]:
        fields["settings"]["monotonicity"] = "printed"  # the only form that the recipe had
    if model in ("rational", "neural") and "members" in fields["params"]:
        fields["params"] = Ensemble(fields["params"])
    fields["endings"] = tuple(
        {"units": ending.pop("units"), "period": ending.pop("period"), "past": ending} for ending in fields["endings"]
    )


MIGRATIONS: dict[int, Callable[[str, Fields], None]] = {1: _from_format_1, 2: _from_format_2}
