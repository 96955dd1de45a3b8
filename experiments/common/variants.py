"""The paper's specifications by name: a model, then its context, as in `neural_habit_fe_cf`."""

import dataclasses
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.cli.flags import items
from nds_jax.data.panel import Panel
from nds_jax.errors import InputError, unknown
from nds_jax.estimators.requests import check_taken, taken_by
from nds_jax.fitted import Fit
from nds_jax.habit.kernels import has_stock
from nds_jax.models.base import TrainedModel
from nds_jax.models.names import MODELS

_NAME = re.compile(f"({'|'.join(MODELS)})(?:_(static|habit|window|placebo))?(_fe)?(_cf)?(_unpenalised)?")
_EXAMPLES = ("neural_static", "neural_habit", "neural_window", "neural_placebo", "neural_cf", "neural_habit_fe_cf")


@dataclass(frozen=True)
class Variant:
    model: str
    state: str = "none"
    effects: bool = False
    control: bool = False  # the control function
    penalties: bool = True

    @property
    def is_network(self) -> bool:
        return issubclass(MODELS[self.model], TrainedModel)

    @property
    def has_stock(self) -> bool:
        return has_stock(self.state)

    @property
    def name(self) -> str:
        parts = [self.model]
        if self.state != "none":
            parts.append(self.state)
        elif self.is_network and not self.effects and not self.control:
            parts.append("static")
        suffixes = {"fe": self.effects, "cf": self.control, "unpenalised": not self.penalties}
        return "_".join(parts + [suffix for suffix, applies in suffixes.items() if applies])

    def settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Keywords of `fit`: this variant's context, and those of the given settings that apply to it."""
        applies = dict.fromkeys(("stock", "delta", "recent"), self.has_stock)
        applies |= {"first_stage": self.control, "unit_shrinkage": self.effects}
        own = {"state": self.state, "fixed_effects": self.effects} | ({} if self.penalties else {"penalties": False})
        return taken_by(self.model, {name: value for name, value in given.items() if applies.get(name, True)} | own)

    def sees(self, instrumented: Panel) -> Panel:
        """The panel, without its instruments unless this variant uses them: their presence starts a first stage."""
        if self.control or getattr(MODELS[self.model], "uses_instruments", False):
            return instrumented
        return dataclasses.replace(
            instrumented,
            instruments=instrumented.instruments[:, :0],
            instrument_names=(),
            layout=dataclasses.replace(instrumented.layout, hausman=False),
        )


def variant(name: str) -> Variant:
    if not (match := _NAME.fullmatch(name)):
        raise unknown("model", name, [*MODELS, *_EXAMPLES])
    model, state, effects, control, unpenalised = match.groups()
    return Variant(model, "none" if state in (None, "static") else state, bool(effects), bool(control), not unpenalised)


def listed(text: str, everything: tuple[str, ...], given: Mapping[str, Any]) -> list[str]:
    """The names in a `--model` list, checked before any fitting. "all" stands for those that the recipe has."""

    def exists(name: str) -> bool:
        return not (MODELS[variant(name).model].rational and given.get("recipe") == "paper")

    names = [each for name in items(text) for each in (filter(exists, everything) if name == "all" else [name])]
    if absent := [name for name in names if not exists(name)]:
        raise InputError(f"The paper has no {absent[0]} model. With --recipe=paper, use --model=neural.")
    if not names:
        raise InputError("--model is empty. Name a model, or give --model=all.")
    check_taken([variant(name).model for name in names], given)
    return list(dict.fromkeys(names))


def training_curve(fit: Fit) -> pd.DataFrame:
    """Training KL at each check, averaged over the fit's networks. It is empty for a model that solves itself."""
    kl = pd.DataFrame(fit.curves).mean().to_numpy()
    return pd.DataFrame({"percent of steps": 100 * np.arange(1, len(kl) + 1) / max(len(kl), 1), "training KL": kl})


def gathered(parts: Mapping[Any, tuple[pd.DataFrame, ...]], *keys: str) -> Iterator[pd.DataFrame]:
    """For each kind of table that the fits have, all of them one under another, with their keys as first columns."""
    for tables in zip(*parts.values(), strict=True):
        keyed = dict(zip(parts, tables, strict=True))
        # An empty table would turn the others' whole numbers and booleans into objects.
        keyed = {key: table for key, table in keyed.items() if len(table)} or keyed
        yield pd.concat(keyed, names=list(keys)).reset_index(list(keys)).reset_index(drop=True)
