"""Choosing the settings that a user left out, one at a time, by KL on validation rows."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nds_jax.batch.first_stage import FORMS
from nds_jax.data.calendar import on_offer
from nds_jax.data.choices import are_choices
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.instruments import instrument_names
from nds_jax.data.panel import Panel
from nds_jax.data.splits import has_repeats, validation_rows, without_late_goods
from nds_jax.data.to_batch import check_context
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import SHRINKAGE, UNIT_SHRINKAGE
from nds_jax.estimators.shares.trials import Trial, Trials, padded_to
from nds_jax.habit.kernels import DEFAULT_STOCK, STOCKS
from nds_jax.stats.standard_errors import clustered_mean
from nds_jax.training.descent import DESCENT_STEPS
from nds_jax.training.losses import EXACT_KL

Requests = Generator[tuple[str, list[Settings]], None, None]
"""A search yields what it is choosing and the candidates that it needs scored, so that several can run in step."""

NOISY_KL = 100 * EXACT_KL  # above it, what is left of the error is the data's noise rather than the model's
_FEWEST_ROWS = 20  # to choose a state on
START_DELTA = 0.7
SMOOTHING = 5e5
_FEW_SHARES = 4000  # free ones; with fewer, a larger network wins only by luck
_DELTAS = (0.2, 0.5, 0.7, 0.85, 0.95)
_IN_UNITS = [name for name, kernel in STOCKS.items() if kernel.in_units]
_SCALE_FREE = [name for name, kernel in STOCKS.items() if not kernel.in_units]
_MOST_CELLS = 2_000_000  # rows × goods; a larger panel chooses its settings on a part of itself


class Search:
    def __init__(self, given: Settings, start: Settings, data: Panel, trials: Trials) -> None:
        self.given, self.data, self.trials = given, data, trials
        self.clusters = usual_clusters(data)
        self.start = self.best = start
        self.before_state = start  # the best when the state was yet to be chosen
        self.losses: dict[Settings, np.ndarray] = {}  # each row's KL, filled in by whoever answers the requests
        self.lines: list[dict[str, Any]] = []
        self.held, self.validation = np.zeros(len(data), bool), ""
        self.is_noisy = True  # until a candidate fits almost exactly

    @property
    def is_state_free(self) -> bool:
        given = self.given
        can_tell = has_repeats(self.data) and len(self.data) >= _FEWEST_ROWS
        return given.state is None and self.start.state == "none" and given.is_tuned and can_tell

    def foreseen(self) -> list[Settings]:
        """A candidate for each of the two programs that a search for the state needs on noisy data."""
        is_foreseeable = self.is_state_free and self.given.recent is None and self.start.is_standardised
        return [self.start, self.start.but(state="window")] if is_foreseeable else []

    def trial(self, settings: Settings) -> Trial:
        padded = padded_to(settings, self.start, is_state_free=self.is_state_free)
        return Trial(settings, self.data.weight * ~self.held, is_noisy=self.is_noisy, padded=padded)

    def uses_descent(self, settings: Settings) -> bool:
        return self.trials.method(settings).is_descent

    def kl(self, settings: Settings) -> float:
        """Validation KL; infinite if the fit diverged or was never run."""
        if settings not in self.losses:
            return np.inf
        mean = np.average(self.losses[settings][self.held], weights=self.data.weight[self.held])
        return float(mean) if np.isfinite(mean) else np.inf

    @property
    def best_kl(self) -> float:
        return self.kl(self.best)

    def clearly_better(self, settings: Settings, than: Settings, floor: float = 0) -> bool:
        """By more than a standard error of the difference."""
        if np.inf in (self.kl(than), self.kl(settings)):
            return self.kl(settings) < self.kl(than)
        gain, error = clustered_mean(
            self.losses[than] - self.losses[settings], self.data.weight * self.held, self.clusters
        )
        return bool(gain > max(error, floor))

    def score(self, what: str, candidates: Sequence[Settings]) -> Requests:
        """Asks for the losses of these and of the best, where they are not yet known."""
        if not self.validation:
            self.held, self.validation = validation_rows(self.data)
        new = [each for each in dict.fromkeys([self.best, *candidates]) if each not in self.losses]
        yield what, new
        if self.is_noisy and min(map(self.kl, new), default=np.inf) < EXACT_KL:
            self.is_noisy = False
            yield what, new
        self.lines += [{"choosing": what, **each.describe(), "validation_kl": self.kl(each)} for each in new]

    def offer(self, what: str, candidates: Sequence[Settings], *, floor: float | None = None) -> Requests:
        """Moves to the best candidate. With a `floor`, which is for a richer model, only if it is clearly better."""
        if not (candidates := [each for each in candidates if each != self.best]):
            return
        yield from self.score(what, candidates)
        winner = min([self.best, *candidates], key=self.kl)
        if floor is None or self.clearly_better(winner, self.best, floor):
            self.best = winner

    def ladder(self, name: str, start: float, ratios: Sequence[float], rungs: int) -> Requests:
        """Multiplies a setting by each ratio, and by the winning one again, for as long as that clearly helps."""
        if getattr(self.given, name) is not None:
            return
        value = start
        for _ in range(rungs):
            if self.best_kl < EXACT_KL:
                return
            candidates = {self.best.but(**{name: type(start)(round(value * ratio, 9))}): ratio for ratio in ratios}
            yield from self.offer(name.replace("_", " "), list(candidates), floor=0)
            if self.best not in candidates:
                return
            value, ratios = getattr(self.best, name), [candidates[self.best]]


def first_stage(search: Search) -> Requests:
    given = search.given
    if search.best.first_stage and not given.first_stage and given.recipe == "fast":
        yield from search.offer("first stage", [search.best.but(first_stage=form) for form in FORMS])


def smoothing(search: Search) -> Requests:
    """A tie stays at the start, since more would begin to bias the elasticities of a demand that truly curves."""
    if search.given.is_tuned:
        yield from search.ladder("smoothing", SMOOTHING, ratios=[1 / 20, 20], rungs=3)


def stock(search: Search) -> Requests:
    """Whether there is a habit stock, and which. One in logs is blind to a unit's size, so it wins a tie."""
    given, search.before_state = search.given, search.best
    if search.is_state_free:
        what, floor, habit = "state", EXACT_KL, search.best.but(state="habit", delta=START_DELTA, recent=False)
    elif search.best.has_stock and not given.stock and given.recipe == "fast":
        what, floor, habit = "stock", None, search.best
    else:
        return
    yield from search.score(what, [habit.but(stock=name) for name in STOCKS])
    yield from search.offer(what, [habit.but(stock=name) for name in _SCALE_FREE], floor=floor)
    yield from search.offer(what, [habit.but(stock=name) for name in _IN_UNITS], floor=floor or 0)


def delta(search: Search) -> Requests:
    """A coarse grid, then halving the step for as long as the data tell the neighbours apart."""
    if not search.best.has_stock or search.given.delta is not None:
        return
    yield from search.offer("δ", [search.best.but(delta=value) for value in _DELTAS])
    for step in (0.1 / 2**halvings for halvings in range(6)):
        around = [round(float(search.best.delta or 0) + sign * step, 6) for sign in (-1, 1)]
        neighbours = [search.best.but(delta=value) for value in around if 0 <= value < 1]
        yield from search.offer("δ", neighbours)
        if all(search.kl(each) < 1.1 * search.best_kl for each in neighbours):
            break


def recent_past(search: Search) -> Requests:
    given, static, free = search.given, search.before_state, search.is_state_free
    if given.recent is not None or not given.is_tuned:
        return
    if search.best.has_stock and search.best_kl > EXACT_KL:
        # Usual prices move with today's, so on noisy data they need only win, and not clearly.
        yield from _offer_recent(search, search.best, floor=None if search.best_kl > NOISY_KL else EXACT_KL)
        if free:
            yield from search.offer("state", [static.but(state="window")], floor=EXACT_KL)
    elif not search.best.has_stock and free and search.best_kl > NOISY_KL:
        # Promotions can blur a stock so much that it helps only beside the prices at which it was bought.
        habit = static.but(state="habit", stock=_SCALE_FREE[0], delta=START_DELTA)
        yield from _offer_recent(search, habit, floor=EXACT_KL)
        yield from delta(search)


def shrinkage(search: Search) -> Requests:
    """The one-standard-error rule: keep the strongest shrinkage whose KL is within a standard error of the best."""
    start = search.best.shrinkage or SHRINKAGE
    if search.given.is_tuned:
        yield from search.ladder("shrinkage", start, ratios=[1 / 8, 8], rungs=3)
    smoother = search.best.but(shrinkage=8 * start)
    if (
        search.best.shrinkage == start
        and smoother in search.losses
        and not search.clearly_better(search.best, smoother)
    ):
        search.best = smoother


def calendar(search: Search) -> Requests:
    """What may move with prices stays unless it clearly hurts, since prices could predict well in its place."""
    for name, without in (("season", 0), ("trend", False)):
        if getattr(search.best, name) and getattr(search.given, name) is None:
            yield from search.offer(name, [search.best.but(**{name: without})], floor=0)


def unit_effects(search: Search) -> Requests:
    if search.given.is_tuned and search.best.fixed_effects:
        yield from search.ladder("unit_shrinkage", UNIT_SHRINKAGE, ratios=[1 / 8, 8], rungs=2)
        if search.given.fixed_effects is None:
            yield from search.offer(
                "unit effects", [search.best.but(fixed_effects=False, unit_shrinkage=None)], floor=0
            )
    elif (
        search.given.is_tuned
        and search.given.fixed_effects is None
        and has_repeats(search.data)
        and search.data.unit.any()
    ):
        yield from search.offer("unit effects", [search.best.but(fixed_effects=True)], floor=0)


def size(search: Search) -> Requests:
    """On noisy data, no larger network is offered to few rows, or to a fit that gained from more smoothing."""
    was_smoothed = search.given.smoothing is None and (search.best.smoothing or 0) > SMOOTHING
    is_scant = search.data.available.sum() - len(search.data) < _FEW_SHARES
    is_needless = NOISY_KL < search.best_kl < np.inf and (was_smoothed or is_scant)
    if search.best_kl > EXACT_KL**2 and not is_needless:
        models = search.given.model.sizes_for(len(search.data.goods))
        yield from search.offer("size", [search.best.but(model=model) for model in models], floor=0)


def state_again(search: Search) -> Requests:
    """A state that was added to a nearly exact fit may only have made up for a model that was too small."""
    richer, before = search.best, search.before_state
    if richer.state not in (before.state, "none") and search.kl(before) < NOISY_KL:
        search.best = richer.but(state="none", stock=None, delta=None, recent=None)
        yield from search.offer("state", [richer], floor=EXACT_KL)


def short_runs(search: Search) -> Requests:
    """A third of Adam's steps rank the other candidates. Not so the smoothing, which stopping early stands in for."""
    if search.given.is_tuned and not search.given.steps and search.uses_descent(search.best):
        search.best = search.best.but(steps=DESCENT_STEPS // 3)
    yield from ()


def steps(search: Search) -> Requests:
    """The short run stays if it clearly wins. If it clearly loses, a longer one than usual is tried too."""
    short = search.best
    if search.given.steps or not search.given.is_tuned:
        return
    usual = search.best = short.but(steps=None)
    if not search.uses_descent(usual) or search.kl(short) < EXACT_KL:
        return
    if short.steps:
        yield from search.score("steps", [short])
        if search.clearly_better(short, usual):
            search.best = short
    if not short.steps or search.clearly_better(usual, short):
        yield from search.offer("steps", [usual.but(steps=3 * DESCENT_STEPS)], floor=0)


STAGES = (
    first_stage,
    smoothing,
    short_runs,
    calendar,  # before the state, which could stand in for a season, or be misjudged beside a needless one
    stock,
    delta,
    recent_past,
    shrinkage,
    unit_effects,
    size,
    state_again,
    steps,
)


def _offer_recent(search: Search, habit: Settings, floor: float | None) -> Requests:
    """The stock that is best alone need not be best beside the recent past, so those in logs are tried again."""
    stocks = dict.fromkeys([habit.stock, *(() if search.given.stock else _SCALE_FREE)])
    yield from search.offer("state", [habit.but(stock=each, recent=True) for each in stocks], floor=floor)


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
    return Choice(search.best, search.validation, pd.DataFrame(search.lines), is_noisy)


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
