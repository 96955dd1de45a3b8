"""The state of one panel's search for settings: the best so far, and how candidates are compared with it."""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from nds_jax.data.panel import Panel
from nds_jax.data.splits import clustered_mean, has_repeats, validation_rows
from nds_jax.estimate.hosts import host_for
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.trials import Trial, Trials
from nds_jax.training.losses import EXACT_KL

Requests = Generator[tuple[str, list[Settings]], None, None]
"""A search yields what it is choosing and the candidates that it needs scored, so that several can run in step."""

NOISY_KL = 100 * EXACT_KL  # above it, what is left of the error is the data's noise rather than the model's
_FEWEST_ROWS = 20  # to choose a state on


class Search:
    def __init__(self, given: Settings, start: Settings, data: Panel, trials: Trials) -> None:
        self.given, self.data, self.trials = given, data, trials
        self.start = self.best = start
        self.before_state = start  # the best when the state was yet to be chosen
        self.losses: dict[Settings, np.ndarray] = {}  # each row's KL, filled in by whoever answers the requests
        self.lines: list[dict[str, Any]] = []
        self.held, self.validation = np.zeros(len(data), bool), ""
        self.is_noisy = True  # until a candidate fits almost exactly

    @property
    def is_state_free(self) -> bool:
        given = self.given
        can_tell = has_repeats(self.data) and len(self.data) >= _FEWEST_ROWS
        return given.state is None and self.start.state == "none" and given.is_tuned and can_tell

    def foreseen(self) -> list[Settings]:
        """A candidate for each of the two programs that a search for the state needs on noisy data."""
        is_foreseeable = self.is_state_free and self.given.recent is None and self.start.is_standardised
        return [self.start, self.start.but(state="window")] if is_foreseeable else []

    def trial(self, settings: Settings) -> Trial:
        host = host_for(settings, self.start, is_state_free=self.is_state_free)
        return Trial(settings, self.data.weight * ~self.held, is_noisy=self.is_noisy, host=host)

    def uses_descent(self, settings: Settings) -> bool:
        return self.trials.method(settings).is_descent

    def kl(self, settings: Settings) -> float:
        """Validation KL; infinite if the fit diverged or was never run."""
        if settings not in self.losses:
            return np.inf
        mean = np.average(self.losses[settings][self.held], weights=self.data.weight[self.held])
        return float(mean) if np.isfinite(mean) else np.inf

    @property
    def best_kl(self) -> float:
        return self.kl(self.best)

    def clearly_better(self, settings: Settings, than: Settings, floor: float = 0) -> bool:
        """By more than a standard error of the difference."""
        if np.inf in (self.kl(than), self.kl(settings)):
            return self.kl(settings) < self.kl(than)
        gain, error = clustered_mean(self.losses[than] - self.losses[settings], self.data.weight * self.held, self.data)
        return bool(gain > max(error, floor))

    def score(self, what: str, candidates: Sequence[Settings]) -> Requests:
        """Asks for the losses of these and of the best, where they are not yet known."""
        if not self.validation:
            self.held, self.validation = validation_rows(self.data)
        new = [each for each in dict.fromkeys([self.best, *candidates]) if each not in self.losses]
        yield what, new
        if self.is_noisy and min(map(self.kl, new), default=np.inf) < EXACT_KL:
            self.is_noisy = False
            yield what, new
        self.lines += [
            {"choosing": what, **self.trials.in_effect(each).describe(), "validation_kl": self.kl(each)} for each in new
        ]

    def offer(self, what: str, candidates: Sequence[Settings], *, floor: float | None = None) -> Requests:
        """Moves to the best candidate. With a `floor`, which is for a richer model, only if it is clearly better."""
        if not (candidates := [each for each in candidates if each != self.best]):
            return
        yield from self.score(what, candidates)
        winner = min([self.best, *candidates], key=self.kl)
        if floor is None or self.clearly_better(winner, self.best, floor):
            self.best = winner

    def ladder(self, name: str, start: float, ratios: Sequence[float], rungs: int) -> Requests:
        """Multiplies a setting by each ratio, and by the winning one again, for as long as that clearly helps."""
        if getattr(self.given, name) is not None:
            return
        value = start
        for _ in range(rungs):
            if self.best_kl < EXACT_KL:
                return
            candidates = {self.best.but(**{name: type(start)(round(value * ratio, 9))}): ratio for ratio in ratios}
            yield from self.offer(name.replace("_", " "), list(candidates), floor=0)
            if self.best not in candidates:
                return
            value, ratios = getattr(self.best, name), [candidates[self.best]]
