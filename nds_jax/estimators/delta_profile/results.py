"""What a profile found, as tables and in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nds_jax.errors import listing
from nds_jax.estimators.habit_test.results import HabitTest
from nds_jax.estimators.settings import Settings, plain

PURCHASES, PAST_PRICES, BOTH, PAPERS_RULE = "purchases", "past prices", "both", "validation KL"
_BASES = {
    PURCHASES: "On all training rows δ = {delta_hat:.3f}, and the identified set, at 95%, is {ends}.",
    PAST_PRICES: (
        "Purchases give no δ that agrees with past prices, as when tastes last. So δ = {delta_hat:.3f} and the "
        "identified set, at 95%, {ends}, are from past prices."
    ),
    BOTH: (
        "Purchases give δ = {delta_hat:.3f}. Past prices give another, for another kind of stock, so the identified "
        "set {ends} spans both."
    ),
    PAPERS_RULE: "By the paper's rule it predicts best at δ = {delta_hat:.3f}, and the identified set is {ends}.",
}


@dataclass(frozen=True, eq=False)
class Profile:
    """What `profile_delta` found.

    Attributes:
        table: One row for each seed and δ: seed, delta, the validation kl and its se, in_set and status.
        seeds: One row for each seed: its verdict; habit_helps, which is whether the stock helps to predict; delta_hat
            and its identified_set, also as lower and upper, with the basis that they rest on; price_driven_delta and
            its delta_interval; and the validation kl and static_kl. Without habit or stockpiling there is no δ.
        settings: Those of every fit, but for δ.
        validation: The rows on which they were compared, in words.
        solver: How they were trained, in words.
        tests: For each panel, what `habit_test` gives.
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
    def has_effect(self) -> bool:
        """Whether the verdict is habit or stockpiling."""
        return self.verdict in ("habit", "stockpiling")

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
        which = " Those figures are the median sample's." if samples and middle.stock else ""
        opening = "Habit matters. " if self.verdict == "habit" else ""
        return f"{opening}Verdict: {self.verdict}{samples}. {middle.summary()}{which}"

    def _prediction(self) -> str:
        seeds = self.seeds
        return (
            f"The {plain(self.settings.stock).replace('_', '-')} stock helps to predict in "
            f"{seeds['habit_helps'].sum()} of {len(seeds)} seeds. Validation KL is {seeds['kl'].mean():.3g} with it "
            f"and {seeds['static_kl'].mean():.3g} without, on {self.validation}."
        )

    def _estimate(self) -> str:
        known = self.seeds.dropna(subset="delta_hat").sort_values("delta_hat")
        if len(known) <= len(self.seeds) / 2:
            return "The profile has no δ to report."
        line = known.iloc[(len(known) - 1) // 2]
        text = _BASES[line["basis"]].format(**line, ends="[{lower:.3f}, {upper:.3f}]".format(**line))
        if len(known) > 1:
            text += " That is the median seed's."
        return text if self.has_effect else f"{text} These data do not show it to be a δ of habit."

    def summary(self) -> str:
        """The verdict and the profile's finding, in plain words."""
        return f"{self._finding()} {self._prediction()} {self._estimate()} Solver: {self.solver}."
