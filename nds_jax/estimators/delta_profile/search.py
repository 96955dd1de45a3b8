"""The profile of validation KL over the habit decay δ, and the set of δ that the data cannot reject."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.batch.batch import make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.data.calendar import calendar_for
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.data.splits import validation_rows, without_late_goods
from nds_jax.data.to_batch import effect_units, to_arrays
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimators.habit_test.results import HabitTest
from nds_jax.estimators.habit_test.state_dependence import StateDependenceTest
from nds_jax.estimators.settings import Settings, plain
from nds_jax.estimators.shares.identification import divergence_advice
from nds_jax.estimators.shares.selection import starting_point
from nds_jax.estimators.shares.solvers import SHRINKAGE, UNIT_SHRINKAGE, Purpose, batch_shapes, rows_kl, training_for
from nds_jax.estimators.shares.standard_units import StandardUnits
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import STATIC_DELTA, STOCKS, check_delta
from nds_jax.habit.memory import Memory
from nds_jax.runtime.compute import Compute, thread_pool
from nds_jax.runtime.sweep import sweep
from nds_jax.stats.standard_errors import clustered_mean
from nds_jax.training.losses import EXACT_KL
from nds_jax.training.result import Status
from nds_jax.training.train import train
from nds_jax.trees import as_type, entry, stack

GRID = tuple(np.linspace(0.1, 0.95, 30).round(6).tolist())
_ERRORS = 2  # the set holds each δ within this many standard errors of the best
_PILOTS = (0.3, 0.6, 0.85)  # the δ at which the kinds of stock are compared


_Curve = dict[float, np.ndarray]
"""One seed's KL in each row (N,), at each δ that was fitted."""


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile_delta` found.

    Attributes:
        table: One row for each seed and δ: seed, delta, kl, se, in_set and status.
        seeds: One row for each seed: habit_helps, delta_hat, lower, upper, kl and static_kl. No δ where it does not
            help.
        settings: Those of every fit, but for δ.
        validation: The rows on which they were compared, in words.
        solver: How they were trained, in words.
        tests: For each panel, what `Fit.habit_test` gives.
    """

    table: pd.DataFrame
    seeds: pd.DataFrame
    settings: Settings
    validation: str
    solver: str = ""
    tests: tuple[HabitTest, ...] = ()

    @property
    def verdict(self) -> str:
        """That of most panels' tests, or "undetermined" if they do not agree."""
        verdicts = [test.verdict for test in self.tests]
        return next((each for each in verdicts if verdicts.count(each) > len(verdicts) / 2), "undetermined")

    @property
    def habit_helps(self) -> bool:
        """Whether the stock improves the fit for most seeds. Lasting tastes make it do so too; see `verdict`."""
        return bool(self.seeds["habit_helps"].mean() > 0.5)

    def _finding(self) -> str:
        agreeing = [test for test in self.tests if test.verdict == self.verdict]
        if not agreeing or len(agreeing) <= len(self.tests) / 2:
            return f"Verdict: undetermined. The samples disagree: {listing(test.verdict for test in self.tests)}."
        middle = sorted(agreeing, key=lambda test: (np.isnan(test.delta), test.delta))[(len(agreeing) - 1) // 2]
        samples = f", in {len(agreeing)} of {len(self.tests)} samples" if len(self.tests) > 1 else ""
        which = " Those figures are the median sample's." if samples and np.isfinite(middle.delta) else ""
        opening = "Habit matters. " if self.verdict == "habit" else ""
        return f"{opening}Verdict: {self.verdict}{samples}. {middle.summary()}{which}"

    def _prediction(self) -> str:
        seeds, helped = self.seeds, self.seeds[self.seeds["habit_helps"]]
        fit = (
            f"The {plain(self.settings.stock).replace('_', '-')} stock helps to predict in {len(helped)} of "
            f"{len(seeds)} seeds. Validation KL is {seeds['kl'].mean():.3g} with it and "
            f"{seeds['static_kl'].mean():.3g} without, on {self.validation}."
        )
        if not self.habit_helps:
            return f"{fit} So the profile has no δ to report."
        delta, lower, upper = helped["delta_hat"].median(), helped["lower"].min(), helped["upper"].max()
        at_edge = lower <= self.table["delta"].min() or upper >= self.table["delta"].max()
        bounds = "the identified set reaches the edge of the grid:" if at_edge else "the identified set is"
        return f"{fit} It predicts best at δ = {delta:.3f}, and {bounds} [{lower:.3f}, {upper:.3f}]."

    def summary(self) -> str:
        """The verdict and the profile's finding, in plain words."""
        return f"{self._finding()} {self._prediction()} Solver: {self.solver}."


def _check_stands_still(kernel: HabitKernel, goods: int) -> None:
    history = np.ones((goods, len(kernel.channels)), np.float32)
    if not np.allclose(kernel.advance(np.float32(STATIC_DELTA), history, 2 * history), history):  # type: ignore[arg-type]
        raise InputError(
            f"The history of {type(kernel).__name__} moves at δ = 1. A profile takes that for no habit, "
            "so `advance` must then leave the history as it is."
        )


def _finer(deltas: np.ndarray, losses: np.ndarray) -> list[float]:
    """Points that cut into thirds the two gaps beside the minimum."""
    best = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
    beside = [deltas[at] for at in (best - 1, best + 1) if 0 <= at < len(deltas)]
    return [
        round(float(deltas[best] + (other - deltas[best]) * part), 6) for other in beside for part in (1 / 3, 2 / 3)
    ]


def _identified_set(seed: int, curve: _Curve, weight: np.ndarray, data: Panel) -> tuple[pd.DataFrame, dict[str, Any]]:
    """One seed's rows of the table, and its row of the seeds. `weight` is 0 outside the validation rows."""
    deltas, clusters = np.array(sorted(set(curve) - {STATIC_DELTA})), usual_clusters(data)
    losses, static = np.stack([curve[delta] for delta in deltas]), curve[STATIC_DELTA]
    kl, se = clustered_mean(losses, weight, clusters)
    best, static_kl = int(np.nanargmin(kl)), np.average(static, weights=weight)

    # Each row's gain is taken relative to its own losses, or a few large gains would swell the error and hide the rest.
    gain, error = clustered_mean((static - losses[best]) / (static + losses[best] + 1e-30), weight, clusters)
    # Three errors rather than two, since the best of a whole grid is flattered by luck.
    helps = bool(gain > 3 * error and static_kl - kl[best] > EXACT_KL)

    in_set = kl <= kl[best] + _ERRORS * se[best]
    # No δ between two grid points was tried, so the set runs out to the nearest one that is rejected.
    first, last = np.flatnonzero(in_set)[[0, -1]]
    found = {
        "delta_hat": deltas[best],
        "lower": deltas[max(first - 1, 0)],
        "upper": deltas[min(last + 1, len(deltas) - 1)],
    }
    if not helps:
        found = dict.fromkeys(found, np.nan)
    status = np.where(np.isnan(kl), "diverged", "ok")
    table = pd.DataFrame({"seed": seed, "delta": deltas, "kl": kl, "se": se, "in_set": in_set, "status": status})
    return table, {"seed": seed, "habit_helps": helps, **found, "kl": kl[best], "static_kl": static_kl}


def _habit_test(data: Panel, settings: Settings, stock: str | None) -> HabitTest:
    calendar = calendar_for(data, settings.trend, settings.season, settings.time_effects)
    return StateDependenceTest(data, calendar, stock=stock).test


class _Fitter(NamedTuple):
    over: Callable[[pd.DataFrame, str], np.ndarray]  # from a table of seed, delta, panel and stock, to KL (lanes, N)
    solver: str  # in words


def _fitter(
    settings: Settings, stocks: Sequence[Any], panels: Sequence[Panel], held: np.ndarray, compute: Compute
) -> _Fitter:
    """For these settings, with any of the `stocks`. Training leaves out the `held` rows."""
    model, kernels = settings.model, tuple(settings.but(stock=stock).kernel for stock in stocks)
    units = effect_units(panels[0]) if settings.fixed_effects else ()
    calendar = calendar_for(panels[0], settings.trend, settings.season, settings.time_effects)
    if settings.is_standardised:
        panels = [StandardUnits.of(panel).applied_to(panel) for panel in panels]
    arrays = [to_arrays(panel, units, compute.dtype, calendar) for panel in panels]
    training = training_for(settings, batch_shapes(arrays[0], settings, len(units), compute), compute, rough=True)
    shared = as_type((stack(arrays), np.stack([panel.weight * ~held for panel in panels])), training.dtype)
    has_absent_goods = not all(panel.available.all() for panel in panels)
    levels: Any = None if settings.first_stage is None else np.array(settings.first_stage == "levels")
    priors = {
        "shrinkage": settings.shrinkage or SHRINKAGE,
        "unit_shrinkage": (settings.unit_shrinkage or UNIT_SHRINKAGE) if units else None,
        "smoothing": settings.smoothing or None,
    }

    @jax.jit
    def fit_at(lane: dict[str, Array], shared: tuple[PanelArrays, Array]) -> Array:
        """Trains the model from one key at one δ. Returns each row's KL."""
        data, weight = entry(shared, lane["panel"] if len(panels) > 1 else 0)
        memory = Memory(kernels, lane["stock"] if len(kernels) > 1 else None)
        batch = make_batch(data, memory, weight, lane["delta"], levels, len(units), has_absent_goods)
        result = train(model, batch, lane["key"], **training.options(lane["steps"], **priors))
        return jnp.where(result.status == Status.DIVERGED, jnp.nan, rows_kl(model, batch, result, training))

    def over(grid: pd.DataFrame, label: str) -> np.ndarray:
        # The static lane stands alone against the best of a grid, so stopping it early could pass for habit.
        longer = Purpose.FINAL if training.method.is_descent else Purpose.CHOICE
        steps = [training.method.steps(purpose, settings.steps) for purpose in (longer, Purpose.GRID)]
        lanes = {
            "key": np.column_stack([grid["seed"], 0 * grid["seed"]]).astype(np.uint32),
            "delta": grid["delta"].to_numpy(training.dtype),
            "panel": grid["panel"].to_numpy(np.int32),
            "stock": grid["stock"].to_numpy(np.int32),
            "steps": np.where(grid["delta"] == STATIC_DELTA, *steps).astype(np.int32),
        }
        with compute.scope():
            losses = sweep(fit_at, lanes, shared, compute=compute, lane_bytes=training.lane_bytes, label=label)
        return losses.astype(compute.dtype)

    return _Fitter(over, training.method.describe())


def _check_request(given: Settings, deltas: Sequence[float]) -> None:
    if given.state not in (None, "habit", "placebo") or given.delta is not None:
        raise InputError(
            f"A profile tries every δ of a habit stock. Leave out {option('delta')}, "
            f"and {option('state')} or give it as habit."
        )
    if not deltas:
        raise InputError("The grid of δ is empty.")
    for delta in deltas:
        check_delta(delta)


def _curves(fitter: _Fitter, samples: pd.DataFrame, deltas: Sequence[float], weights: np.ndarray) -> dict[int, _Curve]:
    """Each seed's: over the whole grid, and then at a few more points around its minimum."""
    grid = np.unique(np.asarray(deltas, float))
    lanes = samples.merge(pd.DataFrame({"delta": [*grid, STATIC_DELTA]}), how="cross")
    losses = fitter.over(lanes, "δ × seeds")

    scores = np.average(losses, axis=1, weights=weights[lanes["panel"]]).reshape(len(samples), -1)
    finer = samples.assign(delta=[_finer(grid, curve[:-1]) for curve in scores]).explode("delta").dropna()
    if len(finer):
        lanes, losses = pd.concat([lanes, finer]), np.vstack([losses, fitter.over(finer, "refining")])
    curves: dict[int, _Curve] = {seed: {} for seed in samples["seed"]}
    for seed, delta, by_row in zip(lanes["seed"], lanes["delta"], losses, strict=True):
        curves[seed][delta] = by_row
    return curves


def profile(
    given: Settings, panels: Sequence[Panel], seeds: Sequence[int], deltas: Sequence[float], compute: Compute
) -> Profile:
    """Fits every δ × seed on the earlier periods of one panel, or of one for each seed, and tests each for habit."""
    _check_request(given, deltas)
    trains = [panel.train for panel in panels]
    panels = [without_late_goods(rows) for rows in trains]
    settings = starting_point(given.but(state=given.state or "habit"), panels[0])
    _check_stands_still(settings.kernel, len(panels[0].goods))
    held, validation = validation_rows(panels[0])
    weights = np.stack([panel.weight * held for panel in panels])
    stocks: list[Any] = [*STOCKS] if not given.stock and given.recipe == "fast" else [settings.stock]
    fitters = {
        effects: _fitter(settings.but(fixed_effects=effects), stocks, panels, held, compute)
        for effects in sorted({bool(settings.fixed_effects), bool(given.fixed_effects)})
    }

    with thread_pool(1) as pool:  # the tests owe nothing to the fits, so they run beside them
        testing = pool.map(partial(_habit_test, settings=settings, stock=given.stock_name), trains)
        effects, stock = bool(settings.fixed_effects), 0
        if len(stocks) * len(fitters) > 1:
            pilots = pd.DataFrame(itertools.product(range(len(stocks)), _PILOTS), columns=["stock", "delta"])
            pilots = pilots.assign(seed=seeds[0], panel=0)
            scores = np.stack([fitter.over(pilots, "choosing the stock") for fitter in fitters.values()]) @ weights[0]
            best, pilot = np.unravel_index(np.argmin(np.nan_to_num(scores, nan=np.inf)), scores.shape)
            effects, stock = list(fitters)[best], pilots["stock"][pilot]
        samples = pd.DataFrame({"seed": seeds, "panel": np.arange(len(seeds)) % len(panels), "stock": stock})
        curves = _curves(fitters[effects], samples, deltas, weights)
        tests = tuple(testing)

    tables, lines = [], []
    for seed, at in zip(seeds, samples["panel"], strict=True):
        if all(np.isnan(losses).any() for delta, losses in curves[seed].items() if delta != STATIC_DELTA):
            raise InputError(f"Every fit of seed {seed} diverged. {divergence_advice(settings)}")
        table, line = _identified_set(seed, curves[seed], weights[at], panels[at])
        tables.append(table)
        lines.append(line)
    table = pd.concat(tables, ignore_index=True)
    if diverged := int((table["status"] == "diverged").sum()):
        warnings.warn(f"{diverged} of {len(table)} fits diverged, and are marked in the table.", DemandWarning, 3)
    settings = settings.but(stock=stocks[stock], fixed_effects=effects, delta=None)
    return Profile(table, pd.DataFrame(lines), settings, validation, fitters[effects].solver, tests)
