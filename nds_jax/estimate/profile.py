"""The profile of validation KL over the habit decay δ, and the set of δ that the data cannot reject."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nds_jax.carryover.inquiry import Inquiry
from nds_jax.carryover.results import HabitTest
from nds_jax.data.calendar import calendar_for
from nds_jax.data.panel import Panel
from nds_jax.data.splits import clustered_mean, validation_rows, without_late_goods
from nds_jax.errors import DemandWarning, InputError, listing, option
from nds_jax.estimate.checks import divergence_advice
from nds_jax.estimate.methods import Purpose
from nds_jax.estimate.requests import warn_of_unused
from nds_jax.estimate.selection import starting_point
from nds_jax.estimate.settings import Settings, plain
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.names import STOCKS, check_delta
from nds_jax.training.compute import Compute
from nds_jax.training.losses import EXACT_KL
from nds_jax.training.result import Status, Trained

GRID = tuple(np.linspace(0.1, 0.95, 30).round(6).tolist())
_ERRORS = 2  # the set holds each δ within this many standard errors of the best
_STATIC = 1.0  # at δ = 1 the stock never moves, so the static model is one more lane of the same program


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile_delta` found.

    Attributes:
        table: One line for each seed and δ: seed, delta, kl, se, in_set and status.
        seeds: One line for each seed: habit_helps, delta_hat, lower, upper, kl and static_kl. No δ where it does not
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
        samples = f", in {len(agreeing)} of {len(self.tests)} samples" * (len(self.tests) > 1)
        which = " Those figures are the median sample's." * (len(self.tests) > 1 and bool(np.isfinite(middle.delta)))
        opening = "Habit matters. " * (self.verdict == "habit")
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
    if not np.allclose(kernel.advance(np.float32(_STATIC), history, 2 * history), history):  # type: ignore[arg-type]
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


def _read_off(
    seed: int, lanes: dict[float, Trained], weight: np.ndarray, data: Panel, settings: Settings
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """One seed's lines of the table, and its line of the seeds."""
    deltas = np.array(sorted(set(lanes) - {_STATIC}))
    kl, se = clustered_mean(np.stack([lanes[delta].losses for delta in deltas]), weight, data)
    if np.isnan(kl).all():
        raise InputError(f"Every fit of seed {seed} diverged. {divergence_advice(settings)}")
    best, static = int(np.nanargmin(kl)), np.asarray(lanes[_STATIC].losses)
    habit, static_kl = np.asarray(lanes[deltas[best]].losses), np.average(static, weights=weight)
    # Each row's gain is taken relative to its own losses, or a few large gains would swell the error and hide the rest.
    gain, error = clustered_mean((static - habit) / (static + habit + 1e-30), weight, data)
    # Three errors rather than two, since the best of a whole grid is flattered by luck.
    helps = bool(gain > 3 * error and static_kl - kl[best] > EXACT_KL)
    in_set = kl <= kl[best] + _ERRORS * se[best]
    # No δ between two grid points was tried, so the set runs out to the nearest one that is rejected.
    first, last = np.flatnonzero(in_set)[[0, -1]]
    bounds = deltas[max(first - 1, 0)], deltas[min(last + 1, len(deltas) - 1)]
    statuses = ["diverged" if lanes[delta].status == Status.DIVERGED else "ok" for delta in deltas]
    table = pd.DataFrame({"seed": seed, "delta": deltas, "kl": kl, "se": se, "in_set": in_set, "status": statuses})
    found = dict(zip(("delta_hat", "lower", "upper"), (deltas[best], *bounds) if helps else [np.nan] * 3, strict=True))
    return table, {"seed": seed, "habit_helps": helps, **found, "kl": kl[best], "static_kl": static_kl}


def _habit_test(train: Panel, settings: Settings, stock: str | None) -> HabitTest:
    calendar = calendar_for(train, settings.trend, settings.season, settings.time_effects)
    return Inquiry(train, calendar, stock=stock).test


def profile(
    given: Settings, panels: Sequence[Panel], seeds: Sequence[int], deltas: Sequence[float], compute: Compute
) -> Profile:
    """Fits every δ × seed on the earlier periods of one panel, or of one for each seed, and tests each for habit."""
    if given.state not in (None, "habit", "placebo") or given.delta is not None:
        raise InputError(
            f"A profile tries every δ of a habit stock. Leave out {option('delta')}, "
            f"and {option('state')} or give it as habit."
        )
    if not deltas:
        raise InputError("The grid of δ is empty.")
    for delta in deltas:
        check_delta(delta)
    trains = [panel.train for panel in panels]
    panels = [without_late_goods(train) for train in trains]
    settings = starting_point(given.but(state=given.state or "habit"), panels[0])
    _check_stands_still(settings.kernel, len(panels[0].goods))
    trials, (held, validation) = Trials(panels, compute, rough=True), validation_rows(panels[0])
    datasets = {seed: position % len(panels) for position, seed in enumerate(seeds)}

    def trial(seed: int, each: Settings) -> Trial:
        # The static lane stands alone against the best of a grid, so stopping it early could pass for habit.
        purpose = Purpose.CHOICE if each.delta == _STATIC else Purpose.GRID
        return Trial(each, panels[datasets[seed]].weight * ~held, datasets[seed], (seed, 0), purpose)

    def run(lanes: Sequence[tuple[int, Settings]], label: str) -> list[Trained]:
        return trials.run([trial(*lane) for lane in lanes], label)

    def score(outcome: Trained, seed: int) -> float:
        return float(np.average(outcome.losses, weights=panels[datasets[seed]].weight * held))

    stocks: list[Any] = [*STOCKS] if not given.stock and given.recipe == "fast" else [settings.stock]
    effects = sorted({bool(settings.fixed_effects), bool(given.fixed_effects)})
    pilots = [
        settings.but(stock=stock, fixed_effects=effect, delta=delta)
        for effect, stock, delta in itertools.product(effects, stocks, (0.3, 0.6, 0.85))
    ]
    trials.compile_ahead(trial(seeds[0], pilots[0]))
    tests = tuple(_habit_test(train, settings, given.stock_name) for train in trains)
    if len(stocks) * len(effects) > 1:
        scores = [score(each, seeds[0]) for each in run([(seeds[0], pilot) for pilot in pilots], "choosing the stock")]
        settings = pilots[int(np.argmin(np.nan_to_num(scores, nan=np.inf)))]

    settings = trials.in_effect(settings)
    warn_of_unused(given, settings)
    lanes: dict[int, dict[float, Trained]] = {seed: {} for seed in seeds}

    def add(points: list[tuple[int, float]], label: str) -> None:
        outcomes = run([(seed, settings.but(delta=delta)) for seed, delta in points], label)
        for (seed, delta), outcome in zip(points, outcomes, strict=True):
            lanes[seed][delta] = outcome

    grid = np.unique(np.asarray(deltas, float))
    add([(seed, delta) for seed in seeds for delta in (*grid.tolist(), _STATIC)], "δ × seeds")
    curves = {seed: np.array([score(lanes[seed][delta], seed) for delta in grid]) for seed in seeds}
    add([(seed, delta) for seed in seeds for delta in _finer(grid, curves[seed])], "refining")

    results = [
        _read_off(seed, lanes[seed], panels[at].weight * held, panels[at], settings) for seed, at in datasets.items()
    ]
    table = pd.concat([table for table, _ in results], ignore_index=True)
    if diverged := int((table["status"] == "diverged").sum()):
        warnings.warn(f"{diverged} of {len(table)} fits diverged, and are marked in the table.", DemandWarning, 3)
    lines = pd.DataFrame([line for _, line in results])
    return Profile(table, lines, settings.but(delta=None), validation, trials.method(settings).describe(), tests)
