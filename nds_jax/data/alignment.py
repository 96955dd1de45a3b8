"""A panel that was read by itself, put on the terms of the one that a model was fitted to."""

import dataclasses

import numpy as np

from nds_jax.data.calendar import is_dated, regular_step
from nds_jax.data.panel import Panel
from nds_jax.data.schema import Schema
from nds_jax.errors import InputError
from nds_jax.io.table import count
from nds_jax.io.times import parse_time

_OTHER_STEP = 1.5


def _check_step(data: Panel, fitted: Schema) -> None:
    """A row's sales and its memory are those of one fitted period. Numbered periods may skip some."""
    if data.period is None or not (then := fitted.time_step):
        return
    steps = np.where(np.diff(data.unit) == 0, np.diff(data.period), 0)
    now = int(np.quantile(steps[steps > 0], 0.25, method="lower")) if steps.any() else then
    is_longer = now > _OTHER_STEP * then and is_dated(data) and len(np.unique(data.period)) > 2 and regular_step(data)
    if is_longer or _OTHER_STEP * now < then:
        noun, row = str(fitted.time_kind) if is_dated(data) else "period", int(np.argmax(steps == now)) + 1
        raise InputError(
            f"The model was fitted to rows {count(then, noun)} apart, and these are {count(now, noun)} apart (first: "
            f"{data.describe_row(row)}). Give a row for each of the model's periods, or fit again at this step of time."
        )


def as_fitted(data: Panel, fitted: Schema, *, needs_time: bool) -> Panel:
    """With the periods, the step of time and the Hausman weights of the layout `fitted`. Another step is refused.

    A file's own dates decide what its periods count, so one month alone counts days where many count months.
    """
    own, weight = data.layout, fitted.columns.weight or fitted.columns.frequency
    if weight and own.source and not (own.columns.weight or own.columns.frequency or own.unweighted):
        raise InputError(
            f"The model was fitted with the weights {weight}, and these data have none. Read them with `fit.read`; "
            "give it `unweighted=True` to count each row once."
        )
    if own.hausman and fitted.hausman_weights != {}:
        own = dataclasses.replace(own, hausman_weights=fitted.hausman_weights)
    kinds, period = (fitted.time_kind, own.time_kind), data.period
    if period is None or None in kinds:
        return dataclasses.replace(data, layout=own)
    if kinds[0] != kinds[1] and "integer" in kinds:
        if needs_time:
            then, now = ("numbered periods" if kind == "integer" else "dates" for kind in kinds)
            raise InputError(f"The model's calendar was fitted to {then}, but these data have {now}.")
        return dataclasses.replace(data, layout=dataclasses.replace(own, time_step=None))
    if kinds[0] != kinds[1]:
        _, first, position = np.unique(period, return_index=True, return_inverse=True)
        period = np.array(
            [parse_time(label, fitted.time_kind, fitted.time_order) for label in data.keys.iloc[first, -1]], np.int64
        )[position]
    if (year := fitted.coded_year) and (is_later := period // 100 > year).any():
        raise InputError(
            f"The model's periods were whole numbers such as {year}01, which jump at the year's end (as at "
            f"{data.describe_row(is_later.argmax())}). Write them as {year}-01 or {year}-W01, and fit it again."
        )
    aligned = dataclasses.replace(own, time_kind=fitted.time_kind, time_step=fitted.time_step)
    found = dataclasses.replace(data, period=period, layout=aligned)
    if (own.time_kind, own.time_step) != (fitted.time_kind, fitted.time_step):
        _check_step(found, fitted)
    return found
