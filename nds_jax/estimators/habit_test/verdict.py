"""Whether past prices move today's purchases, and whether the data could show it if they did."""

from typing import NamedTuple

import numpy as np

from nds_jax.estimators.habit_test.logit import Coefficients, StaticLogit, each_slope
from nds_jax.estimators.habit_test.sample import DECAYS, EstimationSample
from nds_jax.stats.least_squares import absorb
from nds_jax.stats.standard_errors import StandardErrors, clustered_errors
from nds_jax.stats.weak_instruments import WEAK_F

LEVEL = 0.05
FEWEST_PERIODS = 16
_LEAST_VARIATION = 0.01  # in log price, as in the check `price_variation`
_SHUFFLES, _MOST_FALSE_ALARMS = 20, 0.25
_NEGLIGIBLE = 0.25  # no effect is claimed only if one of this part of the own-price elasticity is ruled out
_MIRRORED = 0.5
_ERAS = 8
_FOR_SINGLE_GOODS = 0.2  # the part of the level that is spent on effects in one good alone
_EXACT = 1e-8  # a mean squared error that is only rounding


class Verdict(NamedTuple):
    verdict: str
    reason: str
    p_value: float = np.nan  # of no effect of past prices
    placebo: float = np.nan  # how often the test finds one in shuffled periods
    lead_ratio: float = 0.0  # see `_lead_ratio`
    good: int | None = None  # whose past price has an effect, if that shows only in this good alone


def undetermined(reason: str) -> Verdict:
    return Verdict("undetermined", f"These data cannot tell habit from lasting tastes: {reason}.")


def obstacle(sample: EstimationSample) -> str:
    """Why these records can show nothing, if so."""
    free = np.sum((sample.weight > 0) * np.maximum(sample.available.sum(axis=1) - 1, 0))
    goods = len(sample.goods)
    if free < 2 * (sample.controls.shape[2] + goods) + (sample.unit.max() + 1) * (goods - 1):
        return "there are too few periods, or too few units that switch between goods, for so many goods and controls"
    if sample.weakest_f is not None and sample.weakest_f < WEAK_F:
        return f"the instruments are weak, with an F of {sample.weakest_f:.1f} for one price"
    moves = absorb(sample.exogenous_prices, sample.weight, *sample.effects)
    relative = moves - (moves @ sample.usual_shares)[:, None]
    if np.sqrt(sample.weight @ relative**2 @ sample.usual_shares / len(moves)) < _LEAST_VARIATION:
        return f"within a unit, relative prices move by less than {_LEAST_VARIATION:.0%}"
    return ""


def _slopes(base: StaticLogit, columns: np.ndarray, beside: np.ndarray | None = None) -> Coefficients:
    given = base.own if beside is None else np.concatenate([base.own, base.regression.residualise(beside)], axis=2)
    return each_slope(given, base.regression.residualise(columns), base.target)


def effects(
    base: StaticLogit, columns: np.ndarray, beside: np.ndarray | None = None
) -> tuple[np.ndarray, StandardErrors]:
    """The slope on each of `columns` (N, G, K) in turn, with today's prices and any terms `beside` as controls."""
    found = _slopes(base, columns, beside)
    return found.values, found.standard_errors(base.sample)


def _placebo(base: StaticLogit, prices: np.ndarray) -> float:
    """Each unit's prices are dealt to its own periods in a random order: the same for all, as prices often are."""
    sample, rng = base.sample, np.random.default_rng(0)
    orders = (
        np.lexsort((rng.permutation(sample.period.max() + 1)[sample.period], sample.unit)) for _ in range(_SHUFFLES)
    )
    shuffled = np.stack([prices[order] for order in orders], axis=2)
    values, errors = effects(base, sample.past(shuffled, DECAYS[1]))
    return float(np.mean(errors.p_value(values) < LEVEL))


def _lead_ratio(base: StaticLogit, prices: np.ndarray, decay: float, effect: float) -> float:
    """What later prices seem to do, as a fraction of the `effect` of earlier ones; 0 unless that is clear.

    Prices that follow lasting tastes would give about 1.
    """
    sample = base.sample
    backwards = np.arange(len(sample.age)) + sample.lengths - 1 - 2 * sample.age
    future = sample.past(prices[backwards], decay)[backwards]
    (lead,), errors = effects(base, future[..., None], beside=sample.pasts(prices))
    is_clear = errors.p_value(lead)[0] < (LEVEL if lead / effect > _MIRRORED else LEVEL / 5)
    return float(lead / effect) if is_clear else 0.0


def _errors_last(base: StaticLogit) -> bool:
    """Whether a unit's errors follow its earlier ones more than they would with its periods shuffled."""
    sample, errors, decay = base.sample, base.errors, DECAYS[1]
    squares = np.sum(errors**2, axis=1)
    # A unit's errors add up to zero, so in any order each leans a little against the others.
    by_chance = -(1 - decay**sample.age) * squares / np.maximum(sample.lengths - 1, 1)
    terms = sample.weight * (np.sum(errors * sample.past(errors, decay), axis=1) - by_chance)
    excess = terms.sum()
    is_clear = clustered_errors(terms[:, None], sample.clusters).p_value(excess)[0] < LEVEL
    # The trend and the other controls make them lean further, so a small negative excess is no sign of anything.
    return bool(squares.mean() > _EXACT and is_clear and not 3 * sample.weight @ by_chance < excess < 0)


def own_prices(sample: EstimationSample, good: int | None) -> np.ndarray:
    """(N, G): each good's log price, or only that of one `good`."""
    return sample.exogenous_prices if good is None else sample.exogenous_prices * (np.arange(len(sample.goods)) == good)


class _Effect(NamedTuple):
    good: int | None
    decay: float
    size: float
    p_value: float  # allowing for all that were tried


def _clearest(base: StaticLogit) -> _Effect:
    """Of the goods together; or else of one alone, whose effect the others would dilute."""
    sample = base.sample
    singles = list(range(len(sample.goods))) if len(sample.goods) > 2 else []
    columns = np.concatenate([sample.pasts(own_prices(sample, good)) for good in [None, *singles]], axis=2)
    found = _slopes(base, columns)
    values, errors = found.values, found.standard_errors(sample)
    p_values = errors.p_value(values)
    if "time" in sample.clusters:
        # A taste that all units share can outlast the usual blocks of periods.
        eras = np.unique(sample.period * _ERAS // (sample.period.max() + 1), return_inverse=True)[1]
        p_values = np.maximum(p_values, clustered_errors(found.influence, {"time": eras}).p_value(values))
    parts = [1 - _FOR_SINGLE_GOODS * bool(singles), *(_FOR_SINGLE_GOODS / len(singles) for _ in singles)]
    p_values *= len(DECAYS) / np.repeat(parts, len(DECAYS))
    tried = len(DECAYS) if p_values[: len(DECAYS)].min() < LEVEL else None
    best = int(np.lexsort(((-np.abs(values) / errors.se)[:tried], p_values[:tried]))[0])
    which, decay = divmod(best, len(DECAYS))
    return _Effect([None, *singles][which], DECAYS[decay], values[best], min(float(p_values.min()), 1))


def _with_effect(base: StaticLogit, effect: _Effect) -> Verdict:
    prices = own_prices(base.sample, effect.good)
    if (placebo := _placebo(base, prices)) > _MOST_FALSE_ALARMS:
        found = undetermined(f"the test also finds an effect of past prices in {placebo:.0%} of shuffles")
        return found._replace(placebo=placebo)
    if (lead_ratio := _lead_ratio(base, prices, effect.decay, effect.size)) > _MIRRORED:
        found = undetermined(
            "later prices seem to move purchases much as earlier ones do. Prices may follow tastes or a season, or be "
            "measured with error; or people may plan ahead"
        )
        return found._replace(placebo=placebo)
    verdict, was = ("habit", "dear") if effect.size < 0 else ("stockpiling", "cheap")
    reason = f"A good that was {was} in the past sells less today."
    if effect.good is not None:
        reason += f" That is clear for {base.sample.names[effect.good]}, but not for the goods together."
    return Verdict(verdict, reason, placebo=placebo, lead_ratio=lead_ratio, good=effect.good)


def _without_effect(base: StaticLogit) -> Verdict:
    sample, shares = base.sample, base.sample.usual_shares
    values, errors = effects(base, sample.pasts(sample.exogenous_prices))
    elasticity = shares @ (1 - base.own_slopes * (1 - shares))
    possible = (np.abs(values) + errors.margin(1 - LEVEL)) * (shares @ (1 - shares))
    if not np.isfinite(possible).all():
        return undetermined("past prices never move apart from today's prices and the controls")
    if (is_open := possible > _NEGLIGIBLE * max(abs(elasticity), 1)).any():
        which = "a habit" if is_open[:-1].any() else "a slow habit"
        return undetermined(
            f"past prices show no clear effect, but {which} large enough to change the long-run elasticity by "
            f"{possible.max():.2f} is not ruled out. That takes more periods, or prices that move more"
        )
    reason = "The prices of the last dozen or so periods have no clear effect"
    if _errors_last(base):
        return Verdict("persistence", f"{reason}, though past purchases predict today's.")
    return Verdict("none", f"{reason}, and past purchases do not clearly predict today's.")


def verdict_of(base: StaticLogit) -> Verdict:
    effect = _clearest(base)
    if effect.p_value < LEVEL:
        return _with_effect(base, effect)._replace(p_value=effect.p_value)
    return _without_effect(base)._replace(p_value=effect.p_value, placebo=_placebo(base, base.sample.exogenous_prices))
