"""The choices that no prior can make: the form of the first stage, what is remembered, and a model's size.

Each is between a few candidates, simplest first, by the one-standard-error rule on validation rows.
"""

from collections.abc import Callable, Sequence
from functools import partial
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
from nds_jax.errors import InputError, listing, option
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import SHRINKAGE, UNIT_SHRINKAGE
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.habit.kernels import BY_GOOD, DEFAULT_STOCK, STATIC_DELTA, STOCKS
from nds_jax.stats.groups import group_totals
from nds_jax.stats.standard_errors import clustered_mean
from nds_jax.training.losses import EXACT_KL

START_DELTA, START_SMOOTHING = 0.7, 5e5
_NOISY_KL = 100 * EXACT_KL  # above it, what is left of the error is the data's noise rather than the model's
_FEWEST_ROWS = 20  # to choose a state on
_DELTAS = (0.2, 0.5, 0.7, 0.85, 0.95)
_MOST_CELLS = 2_000_000  # rows × goods; a larger panel chooses its settings on a part of itself


class Search:
    """Of one panel."""

    def __init__(self, given: Settings, data: Panel, has_equations: Callable[[Settings], bool]) -> None:
        self.given, self.data, self.has_equations = given, data, has_equations
        self.best = first_candidate(given, data)
        self.losses: dict[Settings, np.ndarray] = {}  # each row's KL
        self.lines: list[dict[str, Any]] = []
        self.held, self.validation = np.zeros(len(data), bool), ""

    def kl(self, settings: Settings) -> float:
        """On the validation rows; infinite if the fit diverged."""
        mean = np.average(self.losses[settings][self.held], weights=self.data.weight[self.held])
        return float(mean) if np.isfinite(mean) else np.inf

    def trials(self, candidates: Sequence[Settings]) -> list[Trial]:
        """For those that have not been scored."""
        if candidates and not self.validation:
            self.held, self.validation = validation_rows(self.data)
        return [Trial(each, self.data.weight * ~self.held) for each in candidates if each not in self.losses]

    def record(self, what: str, settings: Settings, losses: np.ndarray) -> None:
        self.losses[settings] = losses
        self.lines.append({"choosing": what, **_plainly(settings).describe(), "validation_kl": self.kl(settings)})

    def simplest(self, candidates: Sequence[Settings], floor: float = 0) -> Settings:
        """The first whose KL is within a standard error of the lowest, or within the `floor`."""
        lowest, weight = min(candidates, key=self.kl), self.data.weight * self.held
        for each in candidates:
            if self.kl(each) < np.inf:
                loss, error = clustered_mean(self.losses[each] - self.losses[lowest], weight, usual_clusters(self.data))
                if loss <= max(error, floor):
                    return each
        return lowest

    def lowest(self, candidates: Sequence[Settings]) -> Settings:
        return min(candidates, key=self.kl)


def _plainly(settings: Settings) -> Settings:
    """A stock that never moves is none."""
    if settings.delta != STATIC_DELTA:
        return settings
    return settings.but(state="none", stock=None, delta=None, recent=None)


def _first_stages(search: Search) -> list[Settings]:
    is_open = search.best.first_stage and not search.given.first_stage and search.given.recipe == "fast"
    return [search.best.but(first_stage=form) for form in FORMS] if is_open else []


def _states(search: Search) -> list[Settings]:
    """A stock in logs is blind to a unit's size, so it comes before one in units."""
    given, best = search.given, search.best
    if not best.has_stock or given.stock or given.recipe != "fast":
        return []
    static = [best.but(delta=STATIC_DELTA)] if _is_state_open(given, search.data) else []
    return [*static, *(best.but(stock=stock) for stock in reversed(STOCKS))]


def _recent(search: Search) -> list[Settings]:
    is_open = _plainly(search.best).recent and search.given.recent is None
    return [search.best.but(recent=False), search.best] if is_open else []


def _deltas(search: Search, step: float | None) -> list[Settings]:
    """Only where δ cannot be estimated with the weights: a grid, and then steps that halve while they matter."""
    best = search.best
    if not _plainly(best).has_stock or not search.given.is_delta_open or search.has_equations(best):
        return []
    if search.given.delta == BY_GOOD:
        raise InputError(
            f"{option('delta', BY_GOOD)} needs a network, and one of at most some thousand weights. Give each "
            "good's δ instead; `nds_jax.habit_test` estimates them."
        )
    if step is None:
        return [best.but(delta=delta) for delta in _DELTAS]

    def around(step: float) -> list[Settings]:
        deltas = (round(np.asarray(best.delta).item() + sign * step, 6) for sign in (-1, 1))
        return [best.but(delta=delta) for delta in deltas if 0 <= delta < 1]

    scored = [each for each in around(2 * step) if each in search.losses]
    is_flat = step < 0.1 and scored and all(search.kl(each) < 1.1 * search.kl(best) for each in scored)
    return [] if is_flat or (step < 0.1 and not scored) else [best, *around(step)]


def _smallest(search: Search) -> list[Settings]:
    """Scored alone, since its error says whether a larger one is worth a trial."""
    return [search.best] if len(search.given.model.sizes_for(len(search.data.goods))) > 1 else []


def _sizes(search: Search) -> list[Settings]:
    """Our own networks are larger than noisy data can use. Their larger sizes are for data with hardly any noise."""
    if not _smallest(search) or (kl := search.kl(search.best)) < EXACT_KL**2:
        return []
    if _NOISY_KL < kl < np.inf and search.given.is_standardised:
        return []
    best = _plainly(search.best)
    return [search.best, *(best.but(model=model) for model in search.given.model.sizes_for(len(search.data.goods))[1:])]


class _Step(NamedTuple):
    name: str
    candidates: Callable[[Search], list[Settings]]
    pick: Callable[[Search, Sequence[Settings]], Settings] = Search.simplest


_STEPS = (
    _Step("first stage", _first_stages),
    _Step("state", _states, partial(Search.simplest, floor=EXACT_KL)),
    _Step("recent inputs", _recent),
    *(_Step("δ", partial(_deltas, step=step), Search.lowest) for step in (None, *(0.1 / 2 ** np.arange(6)))),
    _Step("size", _smallest),
    _Step("size", _sizes),
)


class Choice(NamedTuple):
    settings: Settings
    validation: str  # which rows were used; empty if there was nothing to choose
    table: pd.DataFrame  # each candidate, with its validation KL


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
        delta = (START_DELTA,) * len(data.goods) if delta == BY_GOOD else delta
        if np.shape(delta) not in ((), (len(data.goods),)):
            raise InputError(f"{option('delta')} is {delta}. Give one, or one for each of {listing(data.goods)}.")
        start = start.but(stock=given.stock or DEFAULT_STOCK, delta=delta, recent=bool(given.recent))
    return start


def _is_state_open(given: Settings, data: Panel) -> bool:
    can_tell = has_repeats(data) and len(data) >= _FEWEST_ROWS
    return given.is_tuned and can_tell and given.state is None and starting_point(given, data).state == "none"


def _variance_between_units(data: Panel) -> float:
    """Of their log tastes, by the method of moments: from the covariance of shares between two rows of one unit."""

    def over_pairs(values: np.ndarray) -> np.ndarray:
        return np.sum(group_totals(values, data.unit) ** 2, axis=0) - np.einsum("ng,ng->g", values, values)

    seen = data.weight[:, None] * data.available
    usual, pairs = data.weight @ data.shares / (seen.sum(axis=0) + 1e-300), over_pairs(seen)
    known = (usual > 0) & (pairs > 1e-9 * seen.sum(axis=0) ** 2)
    relative = np.sum(over_pairs(seen * (data.shares - usual))[known] / (pairs * usual)[known]) / usual.sum()
    return float(np.log1p(max(relative, 0) / max(1 - np.sum((usual / usual.sum()) ** 2), 1e-9)))


def first_candidate(given: Settings, data: Panel) -> Settings:
    """The starting point, with all that the priors can take away again."""
    start = starting_point(given.but(state="habit") if _is_state_open(given, data) else given, data)
    if given.is_tuned and given.smoothing is None:
        start = start.but(smoothing=START_SMOOTHING)
    if given.is_tuned and start.fixed_effects and not given.unit_shrinkage:
        # If the unit effects were shrunk too far, a stock would stand in for them, and pass for habit.
        precision = 1 / max(_variance_between_units(data), 1 / UNIT_SHRINKAGE)
        start = start.but(unit_shrinkage=float(f"{precision:.1g}"))
    if given.is_tuned and start.has_stock and given.recent is None and not given.stock:
        start = start.but(recent=not are_choices(data.shares))  # one last purchase is too noisy a share
    return start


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
    whole = trials
    if trials.panels[0].prices.size > _MOST_CELLS and given.is_tuned:
        trials = Trials([_part(panel) for panel in trials.panels], trials.compute)
    if not all(panel.available.all() for panel in trials.panels):
        trials = Trials([without_late_goods(panel) for panel in trials.panels], trials.compute)
    if given.time_effects and given.is_tuned:  # the validation periods get theirs as a forecast would
        trials = Trials(
            trials.panels, trials.compute, dated=trials.panels[0].take(~validation_rows(trials.panels[0])[0])
        )
    searches = [Search(given, panel, whole.has_equations) for panel in trials.panels]
    for step in _STEPS:
        candidates = [step.candidates(search) for search in searches]
        batch = [
            trial._replace(dataset=dataset, seed=(seeds[dataset], 0))
            for dataset, search in enumerate(searches)
            for trial in search.trials(candidates[dataset])
        ]
        for trial, outcome in zip(batch, trials.run(batch, f"choosing the {step.name}"), strict=True):
            searches[trial.dataset].record(step.name, trial.settings, np.asarray(outcome.losses))
        for search, each in zip(searches, candidates, strict=True):
            if each:
                search.best = step.pick(search, each)
    return [Choice(_plainly(search.best), search.validation, pd.DataFrame(search.lines)) for search in searches]
