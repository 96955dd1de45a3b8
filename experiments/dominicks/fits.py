"""Fits the specifications of the empirical section, choosing each setting once for all of them."""

from collections.abc import Iterator, Sequence
from typing import Any

import nds_jax as nds
from experiments.common.variants import Variant, variant
from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.data.panel import Panel
from nds_jax.estimators.delta_profile.results import Profile
from nds_jax.estimators.requests import taken_by
from nds_jax.fitted import Fit
from nds_jax.models.names import MODELS

BASELINES = ("laaids", "logit_iv", "quaids", "series", "linear_shared", "linear_good", "linear_orth")
_CONTEXTS = (
    "static", "window", "habit", "fe", "habit_fe", "cf", "habit_cf", "habit_fe_cf", "placebo", "static_unpenalised",
    "habit_unpenalised",
)  # fmt: skip
EVERYTHING = (
    *BASELINES,
    *(f"{name}_fe" for name in BASELINES),
    *(f"neural_{context}" for context in _CONTEXTS),
    *(f"rational_{context}" for context in ("static", "habit", "fe", "habit_fe")),
)
_DIRECTIONS = 48
_PAPER_STEPS = 4000  # for all: the paper gives its static networks fewer, which tilts the comparison


class Study:
    """Holds what has been chosen so far, so that specifications differ in their context and in nothing else."""

    def __init__(self, run: Run, data: Panel, twins: Sequence[str]) -> None:
        self.run, self.data, self.twins, self.is_paper = run, data, twins, run.flags.recipe == "paper"
        self.given = shared.settings(run.flags)
        self.chosen: dict[str, Any] = {"stock": "log_share"} if self.is_paper else {}

    def _steps(self, each: Variant) -> dict[str, int]:
        return {"steps": _PAPER_STEPS} if self.is_paper and each.is_network else {}

    def _variant(self, name: str) -> Variant:
        if name in MODELS:
            return Variant(name, self.given.get("state", "none"), self.given.get("fixed_effects", False))
        return variant(name)

    def profile(self, names: Sequence[str], deltas: Sequence[float]) -> Profile | None:
        """Chooses δ and the stock on validation weeks, with the first network that has one."""
        flags = self.run.flags
        with_stock = [each for each in map(self._variant, names) if each.has_stock and each.is_network]
        if not with_stock or "delta" in self.given:
            return None
        each = Variant(with_stock[0].model, "habit")
        settings = each.settings(self._steps(each) | self.chosen | self.given)
        settings["fixed_effects"] = self.given.get("fixed_effects")
        self.run.say(f"Profiling δ with {each.name}.")
        model, data = shared.model(flags, each.model), each.sees(self.data)
        found = nds.profile_delta(
            model, data, deltas=deltas, seed=flags.seed, seeds=flags.seeds, compute=self.run.compute, **settings
        )
        # Where habit adds nothing there is no estimate of δ, but the comparison still needs the best one.
        best = found.table.loc[found.table.groupby("seed")["kl"].idxmin(), "delta"]
        self.chosen |= {"stock": found.settings.stock, "delta": float(best.median())}
        return found

    def _fit(self, name: str, each: Variant) -> list[Fit]:
        flags, data = self.run.flags, each.sees(self.data)
        model = shared.model(flags, each.model)
        settings = each.settings(self._steps(each) | self.chosen | self.given)
        if name in MODELS and each.is_network and not self.is_paper:
            settings = taken_by(name, self.given)
        # The paper reports the mean over separate networks, where our recipe pools them into one fit.
        copies, networks = (flags.seeds, 1) if self.is_paper and each.is_network else (1, flags.seeds)
        usual = _DIRECTIONS if name in self.twins and not self.is_paper else 0
        bootstrap = usual if flags.bootstrap is None else flags.bootstrap
        options = {"seed": flags.seed, "seeds": networks, "bootstrap": bootstrap, "compute": self.run.compute}
        return nds.fit_many(model, [data] * copies, **options, **settings)

    def fits(self, names: Sequence[str]) -> Iterator[tuple[str, Panel, list[Fit]]]:
        """Each name with the panel that it saw and its fits. Those with habit and store effects choose, so go first."""
        variants = {name: self._variant(name) for name in names}
        for name in sorted(names, key=lambda name: (variants[name].state != "habit", not variants[name].effects)):
            each = variants[name]
            self.run.say(f"Fitting {name}.")
            fits = self._fit(name, each)
            if each.is_network and fits[0].settings.first_stage:
                self.chosen["first_stage"] = fits[0].settings.first_stage
            yield name, each.sees(self.data), fits
