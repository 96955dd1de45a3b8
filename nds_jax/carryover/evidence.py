"""Whether past prices move today's purchases, and whether the data could show it if they did."""

from typing import NamedTuple

import numpy as np

from nds_jax.carryover.records import DECAYS, Records
from nds_jax.carryover.regression import Baseline, Coefficients, each_slope
from nds_jax.data.clusters import Spread, spread_of_sums
from nds_jax.data.within import within

LEVEL = 0.05
FEWEST_PERIODS = 16
_LEAST_VARIATION = 0.01  # in log price, as in the check `price_variation`
_WEAK_INSTRUMENTS = 10
_SHUFFLES, _MOST_FALSE_ALARMS = 20, 0.25
_NEGLIGIBLE = 0.25  # no effect is claimed only if one of this part of the own-price elasticity is ruled out
_MIRRORED = 0.5
_ERAS = 8
_FOR_SINGLE_GOODS = 0.2  # the part of the level that is spent on effects in one good alone
_EXACT = 1e-8  # a mean squared error that is only rounding


class Evidence(NamedTuple):
    verdict: str
    reason: str
    p_value: float = np.nan  # of no effect of past prices
    placebo: float = np.nan  # how often the test finds one in shuffled periods
    foresight: float = 0.0  # see `_foresight`
    good: int | None = None  # whose past price has an effect, if that shows only in this good alone


def undetermined(reason: str) -> Evidence:
    return Evidence("undetermined", f"These data cannot tell habit from lasting tastes: {reason}.")


def obstacle(records: Records) -> str:
    """Why these records can show nothing, if so."""
    free = np.sum((records.weight > 0) * np.maximum(records.available.sum(axis=1) - 1, 0))
    goods = len(records.goods)
    if free < 2 * (records.controls.shape[2] + goods) + (records.unit.max() + 1) * (goods - 1):
        return "there are too few periods, or too few units that switch between goods, for so many goods and controls"
    if records.weakest_f is not None and records.weakest_f < _WEAK_INSTRUMENTS:
        return f"the instruments are weak, with an F of {records.weakest_f:.1f} for one price"
    moves = within(records.outside, records.weight, *records.effects)
    relative = moves - (moves @ records.usual_shares)[:, None]
    if np.sqrt(records.weight @ relative**2 @ records.usual_shares / len(moves)) < _LEAST_VARIATION:
        return f"within a unit, relative prices move by less than {_LEAST_VARIATION:.0%}"
    return ""


def _slopes(base: Baseline, columns: np.ndarray, beside: np.ndarray | None = None) -> Coefficients:
    given = base.own if beside is None else np.concatenate([base.own, base.regression.left(beside)], axis=2)
    return each_slope(given, base.regression.left(columns), base.target)


def effects(base: Baseline, columns: np.ndarray, beside: np.ndarray | None = None) -> tuple[np.ndarray, Spread]:
    """The slope on each of `columns` (N, G, K) in turn, with today's prices and any terms `beside` as controls."""
    found = _slopes(base, columns, beside)
    return found.values, found.spread(base.records)


def _placebo(base: Baseline, prices: np.ndarray) -> float:
    """Each unit's prices are dealt to its own periods in a random order: the same for all, as prices often are."""
    records, rng = base.records, np.random.default_rng(0)
    orders = (
        np.lexsort((rng.permutation(records.period.max() + 1)[records.period], records.unit)) for _ in range(_SHUFFLES)
    )
    shuffled = np.stack([prices[order] for order in orders], axis=2)
    values, spread = effects(base, records.past(shuffled, DECAYS[1]))
    return float(np.mean(spread.p_value(values) < LEVEL))


def _foresight(base: Baseline, prices: np.ndarray, decay: float, effect: float) -> float:
    """What later prices seem to do, as a part of the `effect` of earlier ones; 0 unless that is clear.

    Prices that follow lasting tastes would give about 1.
    """
    records = base.records
    backwards = np.arange(len(records.age)) + records.lengths - 1 - 2 * records.age
    future = records.past(prices[backwards], decay)[backwards]
    (lead,), spread = effects(base, future[..., None], beside=records.pasts(prices))
    is_clear = spread.p_value(lead)[0] < (LEVEL if lead / effect > _MIRRORED else LEVEL / 5)
    return float(lead / effect) if is_clear else 0.0


def _errors_last(base: Baseline) -> bool:
    """Whether a unit's errors follow its earlier ones more than they would with its periods shuffled."""
    records, errors, decay = base.records, base.errors, DECAYS[1]
    squares = np.sum(errors**2, axis=1)
    # A unit's errors add up to zero, so in any order each leans a little against the others.
    by_chance = -(1 - decay**records.age) * squares / np.maximum(records.lengths - 1, 1)
    terms = records.weight * (np.sum(errors * records.past(errors, decay), axis=1) - by_chance)
    excess = terms.sum()
    is_clear = spread_of_sums(terms[:, None], records.clusters).p_value(excess)[0] < LEVEL
    # The trend and the other controls make them lean further, so a small negative excess is no sign of anything.
    return bool(squares.mean() > _EXACT and is_clear and not 3 * records.weight @ by_chance < excess < 0)


def own_prices(records: Records, good: int | None) -> np.ndarray:
    """(N, G): each good's log price, or only that of one `good`."""
    return records.outside if good is None else records.outside * (np.arange(len(records.goods)) == good)


class _Effect(NamedTuple):
    good: int | None
    decay: float
    size: float
    p_value: float  # allowing for all that were tried


def _clearest(base: Baseline) -> _Effect:
    """Of the goods together; or else of one alone, whose effect the others would dilute."""
    records = base.records
    singles = list(range(len(records.goods))) * (len(records.goods) > 2)
    columns = np.concatenate([records.pasts(own_prices(records, good)) for good in [None, *singles]], axis=2)
    found = _slopes(base, columns)
    values, spread = found.values, found.spread(records)
    p_values = spread.p_value(values)
    if "time" in records.clusters:
        # A taste that all units share can outlast the usual blocks of periods.
        eras = np.unique(records.period * _ERAS // (records.period.max() + 1), return_inverse=True)[1]
        p_values = np.maximum(p_values, spread_of_sums(found.influence, {"time": eras}).p_value(values))
    parts = [1 - _FOR_SINGLE_GOODS * bool(singles), *(_FOR_SINGLE_GOODS / len(singles) for _ in singles)]
    p_values *= len(DECAYS) / np.repeat(parts, len(DECAYS))
    tried = len(DECAYS) if p_values[: len(DECAYS)].min() < LEVEL else None
    best = int(np.lexsort(((-np.abs(values) / spread.se)[:tried], p_values[:tried]))[0])
    which, decay = divmod(best, len(DECAYS))
    return _Effect([None, *singles][which], DECAYS[decay], values[best], min(float(p_values.min()), 1))


def _with_effect(base: Baseline, effect: _Effect) -> Evidence:
    prices = own_prices(base.records, effect.good)
    if (placebo := _placebo(base, prices)) > _MOST_FALSE_ALARMS:
        found = undetermined(f"the test also finds an effect of past prices in {placebo:.0%} of shuffles")
        return found._replace(placebo=placebo)
    if (foresight := _foresight(base, prices, effect.decay, effect.size)) > _MIRRORED:
        found = undetermined(
            "later prices seem to move purchases much as earlier ones do. Prices may follow tastes or a season, or be "
            "measured with error; or people may plan ahead"
        )
        return found._replace(placebo=placebo)
    verdict, was = ("habit", "dear") if effect.size < 0 else ("stockpiling", "cheap")
    reason = f"A good that was {was} in the past sells less today."
    if effect.good is not None:
        reason += f" That is clear for {base.records.names[effect.good]}, but not for the goods together."
    return Evidence(verdict, reason, placebo=placebo, foresight=foresight, good=effect.good)


def _without_effect(base: Baseline) -> Evidence:
    records, shares = base.records, base.records.usual_shares
    values, spread = effects(base, records.pasts(records.outside))
    elasticity = shares @ (1 - base.own_slopes * (1 - shares))
    possible = (np.abs(values) + spread.margin(1 - LEVEL)) * (shares @ (1 - shares))
    if not np.isfinite(possible).all():
        return undetermined("past prices never move apart from today's prices and the controls")
    if (is_open := possible > _NEGLIGIBLE * max(abs(elasticity), 1)).any():
        which = "one" if is_open[:-1].any() else "a slow one"
        return undetermined(
            f"past prices show no clear effect, but {which} that moves an elasticity by {possible.max():.2f} is not "
            "ruled out. That takes more periods, or prices that move more"
        )
    reason = "The prices of the last dozen or so periods have no clear effect"
    if _errors_last(base):
        return Evidence("persistence", f"{reason}, though past purchases predict today's.")
    return Evidence("none", f"{reason}, and past purchases do not clearly predict today's.")


def weigh(base: Baseline) -> Evidence:
    effect = _clearest(base)
    if effect.p_value < LEVEL:
        return _with_effect(base, effect)._replace(p_value=effect.p_value)
    return _without_effect(base)._replace(p_value=effect.p_value, placebo=_placebo(base, base.records.outside))
