"""What the empirical section asks of each fit. Responses are taken at the means of the test weeks, as in the paper."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import nds_jax as nds
from experiments.common.variants import training_curve, variant
from nds_jax.data.panel import Panel
from nds_jax.datasets.dominicks_products import ASPIRIN, IBUPROFEN
from nds_jax.estimators.fitted_system import fitted_shares, rows_of
from nds_jax.fitted import Fit
from nds_jax.models.base import TrainedModel
from nds_jax.models.names import MODELS
from nds_jax.questions.confidence_intervals import Interval, are_matched
from nds_jax.questions.groups import group_rows, mean_rows, training_groups
from nds_jax.questions.welfare import each_price_rise
from nds_jax.runtime.cache import caching
from nds_jax.trees import entry

_BINS = 10


class Measured(NamedTuple):
    """One fit's tables or, with `model` and `seed` as their first columns, all fits'."""

    fits: pd.DataFrame  # accuracy and settings
    elasticities: pd.DataFrame  # a row for each good, a column for each price
    welfare: pd.DataFrame  # a row for each good's 10% rise
    intervals: pd.DataFrame
    regularity: pd.DataFrame
    first_stage: pd.DataFrame
    demand_curves: pd.DataFrame
    convergence: pd.DataFrame


def contrasted(data: Panel) -> tuple[str, str]:
    """The two goods whose segmentation the paper studies or, in another panel, the first and the last."""
    return (ASPIRIN, IBUPROFEN) if {ASPIRIN, IBUPROFEN} <= set(data.goods) else (data.goods[0], data.goods[-1])


def _demand_curves(fit: Fit, data: Panel) -> pd.DataFrame:
    """Shares at each tenth of a price: with history at its mean, and (`share_sorted`) at its mean in that tenth."""
    rows, everyone, curves = rows_of(fit, data), training_groups(data), []
    centre = entry(mean_rows(rows, everyone), np.zeros(_BINS, int))
    for position, moved in enumerate(data.goods):
        seen = data.prices[:, position]
        cuts = np.quantile(seen[everyone.weight > 0], np.arange(1, _BINS) / _BINS)
        tenths = group_rows(data, np.searchsorted(cuts, seen))._replace(weight=everyone.weight)
        # Tied prices leave some tenths empty. Repeating the others keeps one shape, and so one compilation.
        filled = np.resize(np.flatnonzero(tenths.total(np.ones(len(data))) > 0), _BINS)
        within = entry(mean_rows(rows, tenths), filled)
        prices: Any = np.where(np.arange(len(data.goods)) == position, within.prices, centre.prices)
        fixed = centre._replace(prices=prices)
        sorting = fixed._replace(context=fixed.context._replace(history=within.context.history))
        curve = {
            "moved": moved,
            "price": fixed.prices[:, position].repeat(len(data.goods)),
            "good": np.tile(data.goods, _BINS),
            "share": fitted_shares(fit, fixed).ravel(),
            "share_sorted": fitted_shares(fit, sorting).ravel(),
        }
        curves.append(pd.DataFrame(curve).drop_duplicates(["price", "good"]))
    return pd.concat(curves)


def _intervals(fit: Fit, data: Panel) -> pd.DataFrame:
    def headline(fit: Fit) -> pd.Series:
        own = pd.Series(np.diag(fit.elasticities(data).marshallian), data.goods)
        return pd.concat({"elasticity": own, "cv": each_price_rise(fit, data)["cv"]}, names=["measure", "good"])

    return pd.DataFrame(fit.interval(headline)._asdict()).reset_index() if fit.replications else pd.DataFrame()


def _at_test(data: Panel) -> Panel:
    """A fit takes its means over the rows that are not held out."""
    return dataclasses.replace(data, is_test=~data.is_test)


def added_by_habit(fits: Mapping[str, tuple[Fit, Panel]]) -> pd.DataFrame:
    """For each fit with habit that has a static twin, how much more each good's 10% rise costs, in percent."""
    tables = {}
    by_variant = {variant(name): fit for name, (fit, _) in fits.items() if name not in MODELS}
    for name, (habit, data) in fits.items():
        static = by_variant.get(dataclasses.replace(variant(name), state="none"))
        if variant(name).state == "habit" and static is not None:
            added = partial(_percent_more, _at_test(data))
            matched = are_matched([habit, static])
            found = nds.interval(added, habit, static) if matched else Interval(added(habit, static), np.nan, np.nan)
            tables[name] = pd.DataFrame(found._asdict()).rename(columns={"estimate": "percent"})
    return pd.concat(tables, names=["model", "good"]) if tables else pd.DataFrame()


def _percent_more(data: Panel, habit: Fit, static: Fit) -> pd.Series:
    return 100 * (each_price_rise(habit, data)["cv"] / each_price_rise(static, data)["cv"] - 1)


@caching()
def measure(fit: Fit, data: Panel) -> Measured:
    at_test = _at_test(data)
    line = {**fit.metrics.loc["test"], "train_rmse": fit.metrics.loc["train", "rmse"], "converged": fit.converged}
    line |= {name: value for name, value in fit.settings.describe().items() if name != "model"}
    return Measured(
        pd.DataFrame([line]),
        fit.elasticities(at_test).marshallian.rename_axis(columns=None).reset_index(),
        each_price_rise(fit, at_test).reset_index(),
        _intervals(fit, at_test),
        fit.regularity(data).to_frame().T if isinstance(fit.model, TrainedModel) else pd.DataFrame(),
        pd.DataFrame() if fit.first_stage is None else fit.first_stage.reset_index(),
        _demand_curves(fit, at_test),
        training_curve(fit),
    )


def segmentation(data: Panel, habit: tuple[Fit, Panel] | None) -> pd.DataFrame:
    """In the test weeks: one good's share against another's and, given a habit fit, its stock against that price."""
    one, other = contrasted(data)
    first, second = data.position(one), data.position(other)
    pairs = {f"{one} share, against {other} share": (data.shares[:, second], data.shares[:, first])}
    if habit:
        stock = np.asarray(rows_of(*habit).context.history[:, first, 0])
        pairs[f"{one} habit stock, against {other} price"] = data.prices[:, second], stock
    return pd.concat(pd.DataFrame({"pair": pair, "x": x, "y": y})[data.is_test] for pair, (x, y) in pairs.items())
