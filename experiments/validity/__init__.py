"""A Monte Carlo study of bias, RMSE and coverage, for elasticities and CV.

The rational model runs with the defaults that users get. LA-AIDS and a share logit are told the design's unit effects,
season and trend. Designs that played no part in setting the defaults are reported apart.
"""

from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run

if TYPE_CHECKING:
    import pandas as pd

    from experiments.validity.markets import SimulatedMarket

_AT_ONCE = 10  # samples, as lanes of the same sweeps


def define(flags: shared.Flags) -> None:
    shared.define_model(flags, "rational,laaids,linear_orth")
    shared.define_seeds(flags, 4, "How many networks each fit combines.")
    absl.DEFINE_string("designs", "tuning,held_out", "Names of designs, or of those two groups.", flag_values=flags)
    absl.DEFINE_integer("samples", 20, "Samples of each design.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 60, "Resamples for each fit, or 0 for none.", lower_bound=0, flag_values=flags)


def _designs(names: list[str]) -> dict[str, "SimulatedMarket"]:
    from experiments.validity.designs import DESIGNS, HELD_OUT, TUNING
    from nds_jax.errors import unknown

    known = {"tuning": TUNING, "held_out": HELD_OUT} | {name: {name: market} for name, market in DESIGNS.items()}
    for name in names:
        if name not in known:
            raise unknown("design", name, known)
    return {design: market for name in names for design, market in known[name].items()}


def _told(market: "SimulatedMarket") -> dict[str, Any]:
    """What a model that chooses nothing must be given."""
    from experiments.validity.markets import Stores

    if not isinstance(market, Stores):
        return {}
    return {"fixed_effects": True} | ({"season": "year", "trend": True} if market.calendar else {})


def _study(run: Run, market: "SimulatedMarket", name: str) -> "tuple[list[pd.DataFrame], list[pd.DataFrame]]":
    """For each sample, one model's estimates beside the truth, and its diagnostics."""
    import numpy as np
    from tqdm import tqdm

    import nds_jax as nds
    from experiments.validity import measures
    from nds_jax.estimators.requests import taken_by
    from nds_jax.models.base import SolvedModel

    flags, model, truth = run.flags, shared.model(run.flags, name), measures.truth(market)
    options: dict[str, Any] = _told(market) if isinstance(model, SolvedModel) else {}
    options |= taken_by(model, shared.settings(flags)) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
    draws, checks, end = [], [], flags.seed + flags.samples
    for first in tqdm(range(flags.seed, end, _AT_ONCE), name, disable=not flags.progress):
        samples = {seed: market.draw(seed) for seed in range(first, min(first + _AT_ONCE, end))}
        panels = [sample.data for sample in samples.values()]
        fits = nds.fit_many(model, panels, seed=first, compute=run.compute, **options)
        for fit, (seed, (data, situations)) in zip(fits, samples.items(), strict=True):
            if flags.bootstrap:
                found = fit.interval(lambda fit, data=data: measures.estimates(fit, data))._asdict()  # type: ignore[misc]
            else:
                found = {"estimate": measures.estimates(fit, data), "lower": np.nan, "upper": np.nan}
            draws.append(measures.labels(market.goods).assign(sample=seed, truth=truth(situations), **found))
            lines, doubt = fit.diagnostics(data), fit.category.why_withheld if fit.category else ""
            lines.loc[len(lines)] = ["category", not doubt, doubt]
            checks.append(lines.assign(sample=seed))
    return draws, checks


def main(run: Run) -> None:
    import pandas as pd

    from experiments.validity import measures
    from experiments.validity.designs import HELD_OUT
    from nds_jax.estimators.requests import check_taken

    run.out.claim(["estimates.csv", "diagnostics.csv", "validity.csv", "validity.tex"])
    names, draws, checks = shared.items(run.flags.model), [], []
    check_taken([shared.model(run.flags, name) for name in names], shared.settings(run.flags))
    for design, market in _designs(shared.items(run.flags.designs)).items():
        run.say(design)
        for name in names:
            case = {"held_out": design in HELD_OUT, "design": design, "model": name}
            found, checked = _study(run, market, name)
            draws.append(pd.concat(found).assign(**case))
            checks.append(pd.concat(checked).assign(**case))

    lines, diagnostics = pd.concat(draws, ignore_index=True), pd.concat(checks, ignore_index=True)
    table = measures.summarise(lines)
    run.out.table("estimates", lines)
    run.out.table("diagnostics", diagnostics)
    run.out.table("validity", table, latex=True)
    for held_out, part in table.groupby("held_out"):
        title = "Held out of tuning" if held_out else "Used in tuning"
        run.say("", title, part.droplevel("held_out").to_string(float_format="{:.3f}".format, na_rep=""))
    passed = diagnostics.groupby(["model", "design", "sample"])["passed"].all().groupby("model").mean()
    run.say("", *(f"Some check fails in {1 - part:.1%} of the {name} fits." for name, part in passed.items()))
