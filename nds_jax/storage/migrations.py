"""From the fields of each older format to those of the next."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nds_jax.data import meanings
from nds_jax.estimators.check import Check
from nds_jax.estimators.replications import direction
from nds_jax.models.networks import Ensemble

Fields = dict[str, Any]

_FAULTS = {
    "missing_zeros": "Goods come and go, and are hardly ever on sale without being bought",
    "stock_outs": "often fall to zero but are seldom small",
    "price_outliers": "times from their good's usual price",
    "single_choice": "and their budget follows its price",
    "instruments": "The instruments are weak for",
}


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


def _failures(fields: Fields) -> tuple[Check, ...]:
    """From the words of its warnings. A fit keeps the index and the calendar that it was made with, failed or not."""
    goods, layout, found = fields["labels"]["goods"], fields["layout"], []
    for caveat in fields["caveats"]:
        for name, words in _FAULTS.items():
            if words in caveat:
                found.append(Check.withholding_all(name, f"{caveat} Then fit it again.", goods))
        if named := re.search(r"the price of (.*) varies by less than", caveat):
            is_cut = re.search(r" and [\d,]+ more$", named[1])
            flat = tuple(good for good in goods if is_cut or f", {good}, " in f", {named[1]}, ")
            found.append(Check("price_variation", False, f"{caveat} They are withheld.", prices=flat))
    columns = layout.get("columns", {})
    prices = tuple(columns.get("prices") or filter(None, [columns.get("price")]))
    for names, flag in ((prices, "log_prices"), ((columns.get("expenditure") or "",), "log_expenditure")):
        if not layout.get(flag) and (reason := meanings.logs(names, flag)):
            found.append(Check.withholding_all("logs", f"{reason} Then fit it again.", goods))
    return tuple(found)


def _time_step(fields: Fields) -> int | None:
    """From each unit's first and last period, and its number of rows."""
    spans = (fields.get("category") or {}).get("spans")
    if not spans or not fields["endings"]:
        return None
    lengths, steps = spans[0]["period"] - spans[0]["past"], fields["endings"][0]["past"]["age"] - 1
    means = lengths[steps > 0] / steps[steps > 0]
    step = max(each for each in (1, 7, 14, 28) if each <= means.min() and not (lengths % each).any())
    return step if np.median(means) < 1.5 * step else None


def _as_directions(resamples: Fields, reach: float) -> None:
    """Resamples that went this short part of their way give a question's slopes, once they are read in both senses."""
    grouping, clusters = resamples["grouping"], np.array(resamples["clusters"])
    # Their weights were exponential draws, and each grouping's variance was taken around its mean.
    steps = reach * np.sqrt((np.bincount(grouping) - 1) * clusters / (clusters + 1))[grouping]

    def mean(stacked: np.ndarray) -> np.ndarray:
        is_still = stacked.dtype.kind != "f" or (stacked == stacked[0]).all()
        return stacked[0] if is_still else stacked.mean(axis=0, dtype=float).astype(stacked.dtype)

    def slopes(stacked: np.ndarray) -> np.ndarray:
        found, means = np.empty_like(stacked), [mean(stacked[grouping == at]) for at in range(len(clusters))]
        for at, step in enumerate(steps):
            found[at] = direction(means[grouping[at]], stacked[at], step)
        return found

    resamples |= {"are_directions": True, "centre": jax.tree.map(mean, resamples["params"])}
    for name in ("params", "carryovers", "categories"):
        resamples[name] = jax.tree.map(slopes, resamples.get(name))


def _from_format_3(model: str, fields: Fields) -> None:
    """Format 3 keeps failed checks only as warnings, and has no step of time, usual histories or range of inputs."""
    failures, layout = _failures(fields), fields["layout"]
    fields |= {"failures": tuple(check._asdict() for check in failures), "usual": None, "input_range": None}
    fields["quantities"] = None
    fields.setdefault("carryover", None)
    fields.setdefault("category", None)
    fields["asked"] = ("trend", "season", "steps")
    if fields["resamples"] and (reach := fields["resamples"].pop("reach", 1)) != 1:
        _as_directions(fields["resamples"], reach)
    layout["time_step"] = _time_step(fields)
    if layout.get("usual_budget"):
        price = fields["calibration"]["basket"] @ np.nan_to_num(np.sqrt(fields["price_range"].prod(axis=0)))
        layout["usual_quantity"] = 1.0 if layout["columns"].get("choice") else float(layout["usual_budget"] / price)


MIGRATIONS: dict[int, Callable[[str, Fields], None]] = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
