"""The stages of selection. Each chooses one kind of setting that the user left out, and `STAGES` gives their order."""

import numpy as np

from nds_jax.data.first_stage import FORMS
from nds_jax.data.splits import has_repeats
from nds_jax.estimate.search import NOISY_KL, Requests, Search
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.trials import SHRINKAGE, UNIT_SHRINKAGE
from nds_jax.habit.names import STOCKS
from nds_jax.training.descent import DESCENT_STEPS
from nds_jax.training.losses import EXACT_KL

START_DELTA = 0.7
SMOOTHING = 5e5
_FEW_SHARES = 4000  # free ones; with fewer, a larger network wins only by luck
_DELTAS = (0.2, 0.5, 0.7, 0.85, 0.95)
_IN_UNITS = [name for name, kernel in STOCKS.items() if kernel.in_units]
_SCALE_FREE = [name for name, kernel in STOCKS.items() if not kernel.in_units]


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
    """Less must clearly win. More need only not clearly lose."""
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
