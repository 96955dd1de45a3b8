"""The law of motion of a stock that prices alone drive, and its strength and decay by Gauss–Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nds_jax.estimators.habit_test.logit import StaticLogit, each_slope, net_of, slopes, working_residuals
from nds_jax.estimators.habit_test.results import MULTIPLICATIVE, OF_QUANTITIES
from nds_jax.estimators.habit_test.sample import EstimationSample
from nds_jax.estimators.habit_test.verdict import effects, own_prices
from nds_jax.runtime.compute import outer_jit
from nds_jax.stats.least_squares import pseudo_inverse
from nds_jax.stats.moving_average import updated_average
from nds_jax.stats.standard_errors import StandardErrors, clustered_errors

_TRIED_DECAYS = np.array([0.0, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95])
_STRENGTHS, _DELTAS = (-3.0, 0.97), (0.0, 0.98)  # the bounds of the search
_LONGEST_STEP = 0.15  # in either, or in a typical score
_MOST_STEPS = 25
_STEPS_TO_WIN = 3  # a stock that is still behind after these is given up
_SETTLED = 1e-4  # a step in h and δ
_SMALL_STEPS = (0.03, 0.5)  # or else this part of their standard errors: to end early, and at the last step
_ELASTIC = -0.25  # a slope nearer 0 leaves shares nearly unmoved by prices, and so a stock of shares too
_CLEAR_GAIN = 12  # in twice the log-likelihood
_LEVEL_OF_DIFFERENCES = 0.01


class LawOfMotion(NamedTuple):
    """For G goods. A stock in logs adds h times itself to the score. One of quantities commits to h of itself or, if
    it is multiplicative, adds h times its log."""

    slopes: np.ndarray  # (G,) of each score in the good's own log price
    strength: np.ndarray  # (G,) h
    delta: np.ndarray  # (G,)

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def moved(self, step: np.ndarray) -> "LawOfMotion":
        return LawOfMotion(*np.split(self.flat() + step, np.cumsum([part.size for part in self])[:-1]))


class _Lines(NamedTuple):
    """N rows of G goods, and a stock's kind."""

    log_prices: Array
    affordable: Array
    available: Array
    usual: Array  # the unit's mean quantities
    is_first: Array  # (N,)
    of_quantities: Array  # () as against shares
    in_levels: Array  # () as against logs
    commits: Array  # () as against adding to the score


def _log_shares(law: LawOfMotion, levels: Array, lines: _Lines) -> Array:
    """`levels` (N, G) are the scores at usual prices. The stock starts as usual."""

    def step(stock: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        level, log_prices, affordable, available, usual, is_first = row
        stock, level = jnp.where(is_first, lines.in_levels * usual, stock), jnp.where(available, level, -1e30)
        felt = jnp.where(lines.in_levels, jnp.log(jnp.maximum(stock, 1e-30) / jnp.maximum(usual, 1e-30)), stock)
        free = jax.nn.log_softmax(level + law.slopes * log_prices + jnp.where(lines.commits, 0, law.strength * felt))
        committed = jnp.where(lines.commits & available, law.strength * stock / affordable, 0)
        committed /= jnp.maximum(committed.sum(), 1)
        shares = committed + (1 - committed.sum()) * jnp.exp(free)
        logs = jnp.log(jnp.maximum(shares, 1e-12))
        in_logs = logs - jax.nn.log_softmax(level) - lines.of_quantities * log_prices
        signal = jnp.where(lines.in_levels, shares * affordable, in_logs)
        return jnp.where(available, updated_average(stock, signal, law.delta), stock), logs

    return jax.lax.scan(step, jnp.zeros_like(law.slopes), (levels, *lines[:5]))[1]


@outer_jit
def _with_slopes(law: LawOfMotion, levels: Array, lines: _Lines) -> tuple[Array, Array]:
    flat, unravel = ravel_pytree(law)

    def twice(flat: Array) -> tuple[Array, Array]:
        logs = _log_shares(unravel(flat), levels, lines)
        return logs, logs

    return jax.jacfwd(twice, has_aux=True)(flat)


def _host() -> jax.Device:
    """One pass down the rows in float64 is work for a CPU, unless `JAX_PLATFORMS` has left that out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def simulator(
    sample: EstimationSample, stock: str
) -> Callable[[LawOfMotion, np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From a law and the scores at usual prices, to shares (N, G) and the Jacobian (N, G, P) of their logs."""
    usual = sample.unit_means(sample.shares * sample.affordable)
    kind = np.float64(stock != "log_share"), np.bool_(stock in OF_QUANTITIES), np.bool_(stock == "quantity")
    lines = _Lines._make([sample.log_prices, sample.affordable, sample.available, usual, sample.age == 0, *kind])

    def run(law: LawOfMotion, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True), jax.default_device(_host()):
            jacobian, logs = map(np.asarray, _with_slopes(law, levels, lines))
        return np.nan_to_num(np.exp(logs)) * sample.available, np.nan_to_num(jacobian, posinf=0, neginf=0)

    return run


class StockFit(NamedTuple):
    stock: str
    law: LawOfMotion
    levels: np.ndarray  # (N, G) the scores at usual prices
    settled: bool
    misfit: np.ndarray  # (N,)
    columns: np.ndarray  # (N, G, K) the Jacobian in what is free, net of the controls
    target: np.ndarray  # (N, G) the residuals, the same
    directions: np.ndarray  # (2G, K) what each column moves of the strengths and the δ

    @property
    def values(self) -> np.ndarray:
        """The strengths, and then the δ."""
        return np.append(self.law.strength, self.law.delta)

    @property
    def influence(self) -> np.ndarray:
        """Each row's part in the error of `values`, shape (N, 2G)."""
        return slopes(self.columns, self.target).influence @ self.directions.T

    def standard_errors(self, base: StaticLogit, gradients: np.ndarray) -> StandardErrors:
        """Of K functions of `values`, from their gradients (2G, K)."""
        se, degrees_of_freedom = clustered_errors(self.influence @ gradients, base.sample.clusters)
        return StandardErrors(np.maximum(se, _SETTLED), degrees_of_freedom)


class _Free(NamedTuple):
    """How many there are to estimate: none, one for all goods, or one for each."""

    strengths: int
    deltas: int

    def directions(self, goods: int) -> np.ndarray:
        """(P, K): how each free parameter moves a flat `LawOfMotion`."""
        of_slopes, *others = np.split(np.eye(3 * goods), 3, axis=1)
        parts = [
            each.sum(axis=1, keepdims=True) if count == 1 else each[:, :count]
            for each, count in zip(others, self, strict=True)
        ]
        return np.hstack([*parts, of_slopes])


def _solve(
    base: StaticLogit, stock: str, law: LawOfMotion, levels: np.ndarray, unknown: _Free, incumbent: float = np.inf
) -> StockFit:
    sample, regression, run = base.sample, base.regression, simulator(base.sample, stock)
    goods, last, pace = len(sample.goods), np.zeros(2 * len(sample.goods)), 1.0
    key, of_deltas, free = slice(goods, None), slice(2 * goods, None), unknown.directions(goods)
    lowest, highest = np.repeat([_STRENGTHS, _DELTAS], goods, axis=0).T
    for count in range(_MOST_STEPS):
        shares, jacobian = run(law, levels)
        columns, target = regression.instrumented(jacobian @ free), regression.working_residuals(shares)
        found, directions, misfit = slopes(columns, target), free, regression.misfit(shares)
        further = law.delta + 1e-6 * np.sign(free[of_deltas] @ found.values)
        if (is_stuck := (np.clip(further, *_DELTAS) != further) @ free[of_deltas] > 0).any():
            found, directions = slopes(columns[..., ~is_stuck], target), free[:, ~is_stuck]
        step, noise = directions @ found.values, np.linalg.norm(found.influence @ directions[key].T, axis=0)
        allowed = _SMALL_STEPS[count + 1 == _MOST_STEPS] * noise
        settled = bool(count and np.all(np.abs(step[key]) < np.maximum(_SETTLED / 3, allowed)))
        solved = StockFit(stock, law, levels, settled, misfit, columns, target, free[key])
        if settled or not misfit.sum() < (incumbent if count >= _STEPS_TO_WIN else np.inf):
            break

        pace = pace / 2 if step[key] @ last < -0.3 * (last @ last) else min(1.5 * pace, 1)
        change = regression.explained(working_residuals(sample.shares, shares) - jacobian @ step)
        length = max(np.abs(step[key]).max(), np.abs(step).max() / 4, np.sqrt(np.mean(shares * change**2)), 1e-12)
        last, part = step[key].copy(), min(pace, _LONGEST_STEP / length)
        levels = levels + part * change
        step *= part
        step[key] = np.clip(solved.values + step[key], lowest, highest) - solved.values
        law = law.moved(step)
    return solved


def _start(base: StaticLogit, stock: str, delta: float | None, good: int | None) -> LawOfMotion:
    """From the regression on a moving average of past prices that fits best.

    Past prices fade at δ + h(1 − δ), and in all they add h/(1 − h) times what today's price does to the stock's signal.
    """
    sample, goods = base.sample, len(base.sample.goods)
    decays = _TRIED_DECAYS if delta is None else np.array([delta])
    columns = np.stack([sample.past(own_prices(sample, good), decay) for decay in decays], axis=2)
    values, errors = effects(base, columns)
    best = int(np.argmax(np.abs(values) / errors.se))
    signal = sample.usual_shares @ base.own_slopes - (stock != "log_share")
    gain = np.clip(values[best] / min(signal, -0.1), -0.4, 3)
    strength = gain / (1 + gain)
    delta = np.clip((decays[best] - strength) / (1 - strength), 0.1, 0.9) if delta is None else delta
    return LawOfMotion(
        base.own_slopes, strength * ((good is None) | (np.arange(goods) == good)), np.full(goods, delta, float)
    )


def solve(
    base: StaticLogit, stock: str, *, delta: float | None = None, good: int | None = None, incumbent: float = np.inf
) -> StockFit:
    """One strength for all goods; or one for each, from a start at which only `good` has any. A `delta` is held."""
    levels = base.scores - base.own_slopes * base.sample.log_prices
    unknown = _Free(1 if good is None else len(base.sample.goods), int(delta is None))
    return _solve(base, stock, _start(base, stock, delta, good), levels, unknown, incumbent)


def _is_clearly_better(base: StaticLogit, one: StockFit, other: StockFit) -> bool:
    gains = other.misfit - one.misfit
    noise = one.misfit.sum() / np.sum(np.maximum(base.sample.available.sum(axis=1) - 1, 0))
    error = clustered_errors(gains[:, None], base.sample.clusters).se[0]
    return bool(one.settled and gains.sum() > max(_CLEAR_GAIN * noise, 2 * error))


def best_stock(base: StaticLogit, given: str | None, good: int | None, *, is_habit: bool) -> StockFit:
    """Prices can hardly tell the two stocks in logs apart, so the `given` one, or else that of shares, stays.

    Another takes its place only if it clearly wins.
    """
    is_elastic = base.sample.usual_shares @ base.own_slopes < _ELASTIC
    in_logs = ["log_share", "log_quantity"] if is_elastic else ["log_quantity"]
    in_logs.sort(key=lambda stock: stock != given)
    # To commit to less than nothing could leave a share below zero.
    stocks = [*in_logs, *["quantity"] * is_habit, MULTIPLICATIVE]
    best = solve(base, stocks[0], good=good)
    # With instruments, the closest fit would be the one that best takes up the tastes that prices follow.
    for stock in stocks[1:] if base.sample.weakest_f is None else ():
        other = solve(base, stock, good=good, incumbent=best.misfit.sum())
        if _is_clearly_better(base, other, best):
            best = other
    return best if good is not None else _for_each_good_if_unlike(base, best)


def _for_each_good_if_unlike(base: StaticLogit, common: StockFit) -> StockFit:
    """A strength for each good, if one of them clearly differs from the rest."""
    goods = len(base.sample.goods)
    if goods < 3 or not common.settled:
        return common
    jacobian = simulator(base.sample, common.stock)(common.law, common.levels)[1]
    left = base.regression.instrumented(jacobian[..., goods : 2 * goods])
    found = each_slope(common.columns, left, common.target)
    if goods * found.standard_errors(base.sample).p_value(found.values).min() > _LEVEL_OF_DIFFERENCES:
        return common
    apart = _solve(base, common.stock, common.law, common.levels, _Free(goods, 1))
    return apart if _is_clearly_better(base, apart, common) else common


def with_own_decays(base: StaticLogit, common: StockFit) -> tuple[StockFit, float]:
    """A δ and a strength for each good; and the p-value of equal δ, by score tests under Bonferroni's bound.

    Two goods have one relative score, and so one δ.
    """
    goods = len(base.sample.goods)
    if goods < 3:
        return common, np.nan
    jacobian = simulator(base.sample, common.stock)(common.law, common.levels)[1]
    of_strengths, of_deltas = np.split(base.regression.instrumented(jacobian[..., goods:]), 2, axis=2)
    found = each_slope(np.concatenate([common.columns, of_strengths], axis=2), of_deltas, common.target)
    p_value = min(goods * float(found.standard_errors(base.sample).p_value(found.values).min()), 1)
    return _solve(base, common.stock, common.law, common.levels, _Free(goods, goods)), p_value


class Reweighter:
    """The estimate under other weights on the rows, by one Gauss–Newton step from it."""

    def __init__(self, solved: StockFit) -> None:
        self._solved = solved
        count = np.count_nonzero(solved.directions.any(axis=0))
        both = np.concatenate([solved.columns[..., :count], solved.target[..., None]], axis=2)
        both = net_of(solved.columns[..., count:], both)
        self._products = both.swapaxes(1, 2) @ both

    def _step(self, factors: np.ndarray) -> np.ndarray:
        gram = np.tensordot(factors, self._products, 1)
        return self._solved.directions[:, : len(gram) - 1] @ pseudo_inverse(gram[:-1, :-1]) @ gram[:-1, -1]

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """The strengths and δ. The step is taken in 1/(1 − h), in which the effect of past prices is linear."""
        law, step = self._solved.law, self._step(factors) - self._step(np.ones(len(factors)))
        of_strengths, of_deltas = np.split(step, 2)
        multiplier = np.maximum((1 + of_strengths / (1 - law.strength)) / (1 - law.strength), 0.05)
        return np.append(1 - 1 / multiplier, np.clip(law.delta + of_deltas, _DELTAS[0], 0.995))
