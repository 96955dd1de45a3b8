"""Choosing the settings that a user left out, one at a time, by KL on validation rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.batch import check_context
from nds_jax.data.calendar import on_offer
from nds_jax.data.choices import are_choices
from nds_jax.data.first_stage import FORMS
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats, validation_rows, without_late_goods
from nds_jax.estimate.search import Requests, Search
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.stages import SMOOTHING, STAGES, START_DELTA
from nds_jax.estimate.trials import SHRINKAGE, Trials
from nds_jax.habit.names import DEFAULT_STOCK

_MOST_CELLS = 2_000_000  # rows × goods; a larger panel chooses its settings on a part of itself


class Choice(NamedTuple):
    settings: Settings
    validation: str  # which rows were used; empty if there was nothing to choose
    table: pd.DataFrame  # each candidate, with its validation KL
    is_noisy: bool  # as in `Trial`


def starting_point(given: Settings, data: Panel) -> Settings:
    """The given settings, with the plainest value for each that was left out."""
    # A unit's few single purchases show its loyalty, but are too noisy to fit an effect of its own to.
    is_loyal = given.is_tuned and has_repeats(data) and are_choices(data.shares)
    state = given.state or ("habit" if given.stock or given.delta is not None or given.recent or is_loyal else "none")
    check_context(data, state, given.fixed_effects, given.first_stage)
    controlled = instrument_names(data) and not getattr(given.model, "uses_instruments", False)
    repeated = has_repeats(data) and len(np.unique(data.unit)) > 1
    effects = given.is_tuned and repeated and not is_loyal if given.fixed_effects is None else given.fixed_effects
    start = given.but(
        model=given.model.sizes_for(len(data.goods))[0],
        state=state,
        fixed_effects=bool(effects),
        first_stage=(given.first_stage or FORMS[0]) if controlled else None,
    )
    if given.is_tuned and not given.shrinkage:
        # Rows of one period tend to share their prices and shocks, so the shrinkage counts periods rather than rows.
        periods = len(data) if data.period is None else len(np.unique(data.period))
        start = start.but(shrinkage=float(f"{SHRINKAGE * len(data) / periods:.1g}"))
    # A user's own model may count on its covariates being those of the data.
    if given.is_tuned and not given.time_effects and (given.season or not given.has_own_code):
        trend, season = on_offer(data, given.season)
        start = start.but(trend=(trend or None) if given.trend is None else given.trend, season=season or given.season)
    if start.has_stock:
        delta = START_DELTA if given.delta is None else given.delta
        start = start.but(stock=given.stock or DEFAULT_STOCK, delta=delta, recent=bool(given.recent))
    return start


def _start_search(given: Settings, data: Panel, trials: Trials) -> Search:
    start = starting_point(given, data)
    if given.is_tuned and given.smoothing is None:
        start = start.but(smoothing=SMOOTHING)
    return Search(given, start, data, trials)


def _all_stages(search: Search) -> Requests:
    for stage in STAGES:
        yield from stage(search)


def _choice(search: Search) -> Choice:
    is_noisy = bool(search.lines) and search.is_noisy
    return Choice(search.trials.in_effect(search.best), search.validation, pd.DataFrame(search.lines), is_noisy)


def _part(data: Panel) -> Panel:
    """Evenly spaced units, and then the latest periods, up to the size on which settings are chosen."""
    most = _MOST_CELLS // len(data.goods)
    if len(data) > most:
        units = np.unique(data.unit)
        data = data.take(np.isin(data.unit, units[:: -(-len(data) // most)]))
    if len(data) > 2 * most:
        order = np.arange(len(data)) if data.period is None else np.argsort(data.period, kind="stable")
        data = data.take(np.sort(order[-most:] if data.period is not None else order[:: len(data) // most]))
    return data


def choose(given: Settings, trials: Trials, seeds: Sequence[int]) -> list[Choice]:
    """The settings for each of the panels, which hold training rows only."""
    if trials.panels[0].prices.size > _MOST_CELLS and given.is_tuned:
        trials = Trials([_part(panel) for panel in trials.panels], trials.compute)
    if not all(panel.available.all() for panel in trials.panels):
        trials = Trials([without_late_goods(panel) for panel in trials.panels], trials.compute)
    if given.time_effects and given.is_tuned:  # the validation periods get theirs as a forecast would
        trials = Trials(
            trials.panels, trials.compute, dated=trials.panels[0].take(~validation_rows(trials.panels[0])[0])
        )
    searches = [_start_search(given, panel, trials) for panel in trials.panels]
    for settings in searches[0].foreseen():
        trials.compile_ahead(searches[0].trial(settings))
    running = {dataset: _all_stages(search) for dataset, search in enumerate(searches)}
    while requests := {dataset: request for dataset, steps in running.items() if (request := next(steps, None))}:
        batch = [
            searches[dataset].trial(settings)._replace(dataset=dataset, seed=(seeds[dataset], 0))
            for dataset, (_, candidates) in requests.items()
            for settings in candidates
        ]
        label = "choosing " + ", ".join(dict.fromkeys(what for what, _ in requests.values()))
        for trial, outcome in zip(batch, trials.run(batch, label), strict=True):
            searches[trial.dataset].losses[trial.settings] = np.asarray(outcome.losses)
    return [_choice(search) for search in searches]
