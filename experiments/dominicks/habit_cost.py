"""The paper's question in one table: what 10% on ibuprofen costs without habit, with it, and as it adapts."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

import nds_jax as nds
from experiments.common.variants import variant
from nds_jax.models.names import MODELS
from nds_jax.questions.confidence_intervals import Interval, are_matched
from nds_jax.questions.welfare import STANDARD_RISE

_PERIODS = 12


def twins(names: Sequence[str]) -> tuple[str, ...]:
    """A model with habit, and the same without; a rational one with store effects first. Or else none."""
    named = {variant(name): name for name in names if name not in MODELS}
    for each in sorted(named, key=lambda each: (each.model != "rational", not each.effects)):
        if each.state == "habit" and (static := dataclasses.replace(each, state="none")) in named:
            return named[each], named[static]
    return ()


def table(habit: nds.Fit, static: nds.Fit, data: nds.Panel, good: str, strength: float) -> pd.DataFrame:
    """The CV of the average store-week. Each line's `difference` is from the line that `less` names.

    The path is measured where past prices allow. The last line assumes it, with the fit's δ and this `strength`.
    """
    shock, delta = {good: STANDARD_RISE}, habit.settings.delta
    assumed: dict[str, Any] = {"delta": delta, "strength": strength}
    later = f"in week {_PERIODS}"
    lines = ["without habit", "with habit", f"{later}, measured"]
    lines.append(f"{later}, assuming δ = {np.mean(delta):.2f} and a strength of {strength:g}")

    def costs(habit: nds.Fit, static: nds.Fit) -> pd.DataFrame:
        paths = [habit.welfare_path(data, shock, _PERIODS, **each)["cv"].to_numpy() for each in ({}, assumed)]
        cv = np.array(
            [static.welfare(data, shock, at="average")["cv"].item(), paths[0][0], *(each[-1] for each in paths)]
        )
        return pd.DataFrame({"cv": cv, "difference": cv - [np.nan, cv[0], cv[1], cv[1]]}, pd.Index(lines, name="cost"))

    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):  # the lines say what they would
        matched = are_matched([habit, static])
        found = nds.interval(costs, habit, static) if matched else Interval(costs(habit, static), None, None)
    ends = [(end, part) for end, part in zip(("", "_lower", "_upper"), found, strict=True) if part is not None]
    columns = {name + end: part[name] for name in found.estimate for end, part in ends}
    return pd.DataFrame(columns).assign(less=["", lines[0], lines[1], lines[1]])
