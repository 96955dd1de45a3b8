"""What is found about carry-over: the verdict, and the numbers from which the long run follows."""

import dataclasses
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from nds_jax.errors import listing

MULTIPLICATIVE = "multiplicative"  # a stock of quantities whose power h multiplies a good's appeal
OF_QUANTITIES = ("quantity", MULTIPLICATIVE)
_NO_INTERVAL = (np.nan, np.nan)


def fading(strength: Any, delta: Any) -> Any:
    """The fraction of a past price's effect that is left after each further period: the stock feeds on itself."""
    return delta + strength * (1 - delta)


def half_life(rate: Any) -> Any:
    """The periods in which an effect that fades at this rate halves."""
    return np.where(np.abs(rate) >= 1, np.inf, np.log(0.5) / np.log(np.clip(np.abs(rate), 1e-300, 1 - 1e-12)))[()]


@dataclass(frozen=True)
class HabitTest:
    """What `habit_test` found. Its parts can also be looked up by name, as in `test["verdict"]`.

    Attributes:
        verdict: "habit", "stockpiling", "persistence" (the past predicts, but past prices have no effect), "none", or
            "undetermined" (the data cannot tell).
        reason: Why, in words.
        p_value: Of the hypothesis that past prices have no effect.
        placebo: The fraction of 20 shuffles of each unit's own periods in which the test finds an effect. About 0.05
            is right.
        stock: The kind of stock to which `delta` belongs. It is empty, and the rest NaN, unless the verdict is habit
            or stockpiling.
        delta: The stock's decay δ, from the effect of past prices. It is NaN too where the goods' δ differ.
        delta_interval: Its 95% interval.
        half_life: The periods in which the effect of a past price halves, for the slowest good.
        half_life_interval: Its 95% interval.
        equal_deltas_p_value: Of the hypothesis that all goods have one δ.
        goods: Their names.
        decays: The lines of `by_good`.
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
    equal_deltas_p_value: float = np.nan
    goods: tuple[str, ...] = ()
    decays: tuple[tuple[float, ...], ...] = ()

    def __getitem__(self, name: str) -> Any:
        return (vars(self) | {"by_good": self.by_good})[name]

    def __repr__(self) -> str:
        return textwrap.fill(f"Verdict: {self.verdict}. {self.summary()}", 110)

    @property
    def has_effect(self) -> bool:
        """Whether past prices were found to move purchases."""
        return self.verdict in ("habit", "stockpiling")

    @property
    def by_good(self) -> pd.DataFrame:
        """Each good's own `delta`, with the `lower` and `upper` end of its 95% interval. NaN where it has none."""
        lines = np.reshape(self.decays or np.full(3 * len(self.goods), np.nan), (-1, 3))
        return pd.DataFrame(lines, pd.Index(self.goods, name="good"), ["delta", "lower", "upper"])

    def describe(self) -> dict[str, Any]:
        """For JSON."""
        plain = {name: value for name, value in vars(self).items() if name not in ("goods", "decays")}
        return plain | {"by_good": self.by_good.to_dict("index")}

    def summary(self) -> str:
        """The reason and any estimates, in plain words."""
        if not self.stock:
            return self.reason
        (lower, upper), (least, most) = self.delta_interval, self.half_life_interval
        decay = f"δ = {self.delta:.3f} (95% interval {lower:.3f} to {upper:.3f}), and their effect"
        if np.isnan(self.delta):
            lines = self.by_good.dropna().itertuples()
            each = listing(f"{delta:.2f} for {good} ({low:.2f} to {high:.2f})" for good, delta, low, high in lines)
            decay = f"no single δ (p = {self.equal_deltas_p_value:.2g}), but {each}. Their slowest effect"
        return (
            f"{self.reason} From past prices, the {self.stock.replace('_', '-')} stock has {decay} halves in "
            f"{self.half_life:.1f} periods ({least:.1f} {f'to {most:.1f}' if most < 100 else 'or more'})."
        )


@dataclass(frozen=True, eq=False)
class Carryover:
    """A stock of what prices alone would have people buy, which adds to any model's response to today's prices."""

    test: HabitTest
    stock: str
    strength: np.ndarray  # (G,) h: positive for habit, negative for stockpiling, and NaN if the data cannot tell
    delta: float | np.ndarray  # (G,) where the goods' differ
    why_withheld: str  # why the long run is withheld; empty if it is not
    digest: int  # of the rows that it was measured on

    @property
    def half_life(self) -> float:
        """Of the slowest good; NaN unless past prices were found to have an effect."""
        return float(half_life(fading(self.strength, self.delta)).max()) if self.test.has_effect else np.nan

    def redrawn(self, values: np.ndarray) -> Self:
        """With a replication's strengths, and then its δ."""
        strength, deltas = np.split(values, [len(self.strength)])
        drawn = dataclasses.replace(self, strength=strength, delta=deltas if np.ndim(self.delta) else float(deltas[0]))
        if not self.test.stock:
            return drawn
        one = np.nan if np.ndim(self.delta) else float(deltas[0])
        return dataclasses.replace(drawn, test=dataclasses.replace(self.test, delta=one, half_life=drawn.half_life))
