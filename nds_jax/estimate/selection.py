"""Choosing the settings that a user left out, one at a time, by KL on validation rows."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.data.arrays import instrument_names
from nds_jax.data.first_stage import FORMS
from nds_jax.data.history import STOCKS
from nds_jax.data.panel import Panel
from nds_jax.data.splits import clustered_mean, validation_rows, without_late_goods
from nds_jax.errors import InputError, option
from nds_jax.estimate.minibatch import Minibatch
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.training import EXACT_KL
from nds_jax.estimate.trials import MINIBATCH_STEPS, SHRINKAGE, UNIT_SHRINKAGE, Trial, Trials
from nds_jax.models.base import SolvedModel

_DELTAS = (0.2, 0.5, 0.7, 0.85, 0.95)
_DROPOUT = 0.15
_MOST_CELLS = 2_000_000  # rows × goods; a larger panel chooses its settings on a part of itself
_NO_STOCK: dict[str, Any] = {"stock": None, "delta": None, "recent": None}

Steps = Generator[tuple[str, list[Settings]], None, None]
"""A search yields what it is choosing and the candidates that it needs scored, so that several can run in step."""


class Choice(NamedTuple):
    settings: Settings
    validation: str  # which rows were used; empty if there was nothing to choose
    table: pd.DataFrame  # each candidate, with its validation KL
    undecided: bool  # the recent past was tried beside the stock, and did not clearly win


def _is_tuned(given: Settings) -> bool:
    return given.recipe == "fast" and not isinstance(given.model, SolvedModel)


def _has_repeats(data: Panel) -> bool:
    """Whether units are followed over time, with two rows each on average."""
    return data.period is not None and len(np.unique(data.unit)) <= len(data) / 2


def starting_point(given: Settings, data: Panel) -> Settings:
    """The given settings, with the plainest value for each that was left out."""
    state = given.state or ("habit" if given.stock or given.delta is not None or given.recent else "none")
    if state != "none" and data.period is None:
        raise InputError(f"{option('state', state)} looks at earlier periods, so it needs a {option('time')} column.")
    if given.fixed_effects and not data.units:
        raise InputError(f"{option('fixed_effects')} gives each unit an effect, so it needs a {option('unit')} column.")
    if given.first_stage and not instrument_names(data):
        raise InputError(f"{option('first_stage')} needs {option('instruments')}.")
    controlled = instrument_names(data) and not getattr(given.model, "uses_instruments", False)
    repeated = _has_repeats(data) and len(np.unique(data.unit)) > 1
    effects = _is_tuned(given) and repeated if given.fixed_effects is None else given.fixed_effects
    start = given.but(
        model=given.model.sizes()[0],
        state=state,
        fixed_effects=bool(effects),
        first_stage=(given.first_stage or FORMS[0]) if controlled else None,
    )
    if _is_tuned(given) and not given.shrinkage:
        # Rows of one period tend to share their prices and shocks, so the shrinkage counts periods rather than rows.
        periods = len(data) if data.period is None else len(np.unique(data.period))
        start = start.but(shrinkage=float(f"{SHRINKAGE * len(data) / periods:.1g}"))
    if start.memory.has_stock:
        delta = 0.7 if given.delta is None else given.delta
        start = start.but(stock=given.stock or "log_share", delta=delta, recent=bool(given.recent))
    return start


class _Search:
    def __init__(self, given: Settings, data: Panel, trials: Trials) -> None:
        self.given, self.data, self.trials = given, data, trials
        self.best = starting_point(given, data)
        if given.has_dropout and given.dropout is None and not given.shrinkage:
            self.best = self.best.but(dropout=_DROPOUT)
        self.losses: dict[Settings, np.ndarray] = {}
        self.lines: list[dict[str, Any]] = []
        self.tried_recent = False
        self.held, self.validation = np.zeros(len(data), bool), ""

    @property
    def undecided(self) -> bool:
        noisy = self.kl_or_unknown() > 100 * EXACT_KL
        return self.tried_recent and noisy and self.best.memory.has_stock and not self.best.recent

    def on_batches(self, settings: Settings) -> bool:
        return isinstance(self.trials.plan(settings).program.trainer, Minibatch)

    def in_effect(self, settings: Settings) -> Settings:
        """Without a dropout that its trainer ignores."""
        return settings if not settings.dropout or self.on_batches(settings) else settings.but(dropout=None)

    def kl(self, settings: Settings) -> float:
        mean = np.average(self.losses[settings][self.held], weights=self.data.weight[self.held])
        return float(mean) if np.isfinite(mean) else np.inf

    def clearly_better(self, settings: Settings, than: Settings, floor: float = 0) -> bool:
        """By more than a standard error of the difference."""
        if np.inf in (self.kl(than), self.kl(settings)):
            return self.kl(settings) < self.kl(than)
        gain, error = clustered_mean(self.losses[than] - self.losses[settings], self.data.weight * self.held, self.data)
        return bool(gain > max(error, floor))

    def offer(self, what: str, candidates: Sequence[Settings], *, floor: float | None = None) -> Steps:
        """Moves to the best candidate. With a `floor`, which is for a richer model, only if it is clearly better."""
        if not (candidates := [each for each in candidates if each != self.best]):
            return
        if not self.validation:
            self.held, self.validation = validation_rows(self.data)
        new = [each for each in dict.fromkeys([self.best, *candidates]) if each not in self.losses]
        yield what, new
        self.lines += [
            {"choosing": what, **self.in_effect(each).describe(), "validation_kl": self.kl(each)} for each in new
        ]
        winner = min([self.best, *candidates], key=self.kl)
        if floor is None or self.clearly_better(winner, self.best, floor):
            self.best = winner

    def ladder(self, name: str, start: float, ratio: int, rungs: int) -> Steps:
        """Steps down or up from the start for as long as that clearly helps."""
        if getattr(self.given, name) is not None or self.kl_or_unknown() < EXACT_KL:
            return
        values = [start / ratio, start * ratio]
        for _ in range(rungs):
            before, candidates = self.best, [self.best.but(**{name: type(start)(value)}) for value in values]
            yield from self.offer(name.replace("_", " "), candidates, floor=0)
            if self.best == before:
                return
            value = getattr(self.best, name)
            values = [value * ratio if value > start else value / ratio]

    def dropout(self, floor: float = 0) -> Steps:
        """Unlike the shrinkage, dropout does not vanish on an exact fit. It goes if it clearly costs KL."""
        if self.given.dropout is None and self.best.dropout and self.on_batches(self.best):
            yield from self.offer("dropout", [self.best.but(dropout=0.0)], floor=floor)

    def stock(self, what: str, habit: Settings, floor: float | None) -> Steps:
        """A stock in logs is blind to a unit's size, so one in levels has to be clearly better."""
        yield from self.offer(what, [habit.but(stock=stock) for stock in STOCKS[1:]], floor=floor)
        yield from self.offer(what, [habit.but(stock=STOCKS[0])], floor=floor or 0)

    def state(self) -> Steps:
        given, plain = self.given, self.best
        free = given.state is None and plain.state == "none" and _is_tuned(given) and _has_repeats(self.data)
        if free:
            yield from self.stock("state", plain.but(state="habit", delta=0.7, recent=False), EXACT_KL)
        elif plain.memory.has_stock and not given.stock and given.recipe == "fast":
            yield from self.stock("stock", plain, None)
        if self.best.memory.has_stock:
            yield from self.delta()
            if given.recent is None and _is_tuned(given) and self.kl_or_unknown() > EXACT_KL:
                yield from self.recent(self.best, *[plain.but(state="window")] * free)
        elif free and given.recent is None and self.kl_or_unknown() > 100 * EXACT_KL:
            # Promotions can blur a stock so much that it helps only beside the prices at which it was bought.
            yield from self.recent(plain.but(state="habit", stock=STOCKS[1], delta=0.7))
            if self.best.memory.has_stock:
                yield from self.delta()

    def recent(self, habit: Settings, *others: Settings) -> Steps:
        """The stock that is best alone need not be best beside the recent past, so those in logs are tried again."""
        stocks = dict.fromkeys([habit.stock, *(() if self.given.stock else STOCKS[1:])])
        richer = [habit.but(stock=stock, recent=True) for stock in stocks]
        yield from self.offer("state", [*richer, *others], floor=EXACT_KL)
        self.tried_recent = True

    def kl_or_unknown(self) -> float:
        return self.kl(self.best) if self.best in self.losses else np.inf

    def delta(self) -> Steps:
        """A coarse grid, then halving the step for as long as the data tell the neighbours apart."""
        if self.given.delta is not None:
            return
        if self.best in self.losses:
            # A large bias would move δ; a small one is judged once the rest is set.
            yield from self.dropout(floor=0.2 * self.kl(self.best))
        yield from self.offer("δ", [self.best.but(delta=delta) for delta in _DELTAS])
        for step in (0.1 / 2**halvings for halvings in range(6)):
            around = [round(float(self.best.delta or 0) + sign * step, 6) for sign in (-1, 1)]
            neighbours = [self.best.but(delta=delta) for delta in around if 0 <= delta < 1]
            yield from self.offer("δ", neighbours)
            if all(self.kl(each) < 1.1 * self.kl(self.best) for each in neighbours):
                break

    def run(self) -> Steps:
        given = self.given
        if self.best.first_stage and not given.first_stage and given.recipe == "fast":
            yield from self.offer("first stage", [self.best.but(first_stage=form) for form in FORMS])
        static = self.best
        yield from self.state()
        slight = static.state != self.best.state and self.kl(static) < 100 * EXACT_KL
        if _is_tuned(given):
            yield from self.ladder("shrinkage", self.best.shrinkage or SHRINKAGE, 8, 3)
            if self.best.fixed_effects:
                yield from self.ladder("unit_shrinkage", UNIT_SHRINKAGE, 8, 2)
                if given.fixed_effects is None:
                    yield from self.offer("unit effects", [self.best.but(fixed_effects=False, unit_shrinkage=None)])
        if self.kl_or_unknown() > EXACT_KL**2:
            yield from self.offer("size", [self.best.but(model=model) for model in given.model.sizes()], floor=0)
        if slight and self.best.state != "none":
            # The state may only have made up for a model that was too small.
            richer, self.best = self.best, self.best.but(state="none", **_NO_STOCK)
            yield from self.offer("state", [richer], floor=EXACT_KL)
        if _is_tuned(given) and self.on_batches(self.best):
            yield from self.dropout()
            yield from self.ladder("steps", MINIBATCH_STEPS, 3, 1)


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
    if trials.panels[0].prices.size > _MOST_CELLS and _is_tuned(given):
        trials = Trials([_part(panel) for panel in trials.panels], trials.compute)
    if not all(panel.available.all() for panel in trials.panels):
        trials = Trials([without_late_goods(panel) for panel in trials.panels], trials.compute)
    searches = [_Search(given, panel, trials) for panel in trials.panels]
    running = {dataset: search.run() for dataset, search in enumerate(searches)}
    while requests := {dataset: request for dataset, steps in running.items() if (request := next(steps, None))}:
        batch = [
            Trial(settings, searches[dataset].data.weight * ~searches[dataset].held, dataset, (seeds[dataset], 0))
            for dataset, (_, candidates) in requests.items()
            for settings in candidates
        ]
        label = "choosing " + ", ".join(dict.fromkeys(what for what, _ in requests.values()))
        for trial, outcome in zip(batch, trials.run(batch, label), strict=True):
            searches[trial.dataset].losses[trial.settings] = outcome.losses
    return [
        Choice(search.in_effect(search.best), search.validation, pd.DataFrame(search.lines), search.undecided)
        for search in searches
    ]
