"""What is found about carry-over: the verdict, and the numbers from which the long run follows."""

import dataclasses
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_NO_INTERVAL = (np.nan, np.nan)


def fading(strength: Any, delta: Any) -> Any:
    """The fraction of a past price's effect that is left after each further period: the stock feeds on itself."""
    return delta + strength * (1 - delta)


def half_life(rate: Any) -> Any:
    """The periods in which an effect that fades at this rate halves."""
    return np.where(np.abs(rate) >= 1, np.inf, np.log(0.5) / np.log(np.clip(np.abs(rate), 1e-300, 1 - 1e-12)))[()]


@dataclass(frozen=True)
class HabitTest:
    """What `Fit.habit_test` found. Its parts can also be looked up by name, as in `test["verdict"]`.

    Attributes:
        verdict: "habit", "stockpiling", "persistence" (the past predicts, but past prices have no effect), "none", or
            "undetermined" (the data cannot tell).
        reason: Why, in words.
        p_value: Of the hypothesis that past prices have no effect.
        placebo: The fraction of 20 shuffles of each unit's own periods in which the test finds an effect. About 0.05
            is right.
        stock: The kind of stock to which `delta` belongs. It is empty, and the rest NaN, unless the verdict is habit
            or stockpiling.
        delta: The stock's decay δ, from the effect of past prices.
        delta_interval: Its 95% interval.
        half_life: The periods in which the effect of a past price halves.
        half_life_interval: Its 95% interval.
    """

    verdict: str
    reason: str
    p_value: float = np.nan
    placebo: float = np.nan
    stock: str = ""
    delta: float = np.nan
    delta_interval: tuple[float, float] = _NO_INTERVAL
    half_life: float = np.nan
    half_life_interval: tuple[float, float] = _NO_INTERVAL

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        return textwrap.fill(f"Verdict: {self.verdict}. {self.summary()}", 110)

    @property
    def has_effect(self) -> bool:
        """Whether past prices were found to move purchases."""
        return self.verdict in ("habit", "stockpiling")

    def summary(self) -> str:
        """The reason and any estimates, in plain words."""
        if np.isnan(self.delta):
            return self.reason
        (lower, upper), (least, most) = self.delta_interval, self.half_life_interval
        return (
            f"{self.reason} From past prices, the {self.stock.replace('_', '-')} stock has δ = {self.delta:.3f} (95% "
            f"interval {lower:.3f} to {upper:.3f}), and their effect halves in {self.half_life:.1f} periods "
            f"({least:.1f} {f'to {most:.1f}' if most < 100 else 'or more'})."
        )


@dataclass(frozen=True, eq=False)
class Carryover:
    """A stock of what prices alone would have people buy, which adds to any model's response to today's prices."""

    test: HabitTest
    stock: str
    strength: np.ndarray  # (G,) h: positive for habit, negative for stockpiling, and NaN if the data cannot tell
    delta: float
    why_withheld: str  # why the long run is withheld; empty if it is not
    digest: int  # of the rows that it was measured on

    @property
    def half_life(self) -> float:
        """Of the slowest good; NaN unless past prices were found to have an effect."""
        return float(half_life(fading(self.strength, self.delta)).max()) if self.test.has_effect else np.nan

    def redrawn(self, values: np.ndarray) -> Self:
        """With a replication's strengths, and then its δ."""
        drawn = dataclasses.replace(self, strength=values[:-1], delta=float(values[-1]))
        if np.isnan(self.test.delta):
            return drawn
        test = dataclasses.replace(self.test, delta=drawn.delta, half_life=drawn.half_life)
        return dataclasses.replace(drawn, test=test)
