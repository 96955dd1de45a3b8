"""A Monte Carlo study of the test of habit, and of the long run that a fit with the default settings gives.

The test does not depend on the model, so it is run on many samples, and the model is fitted to the first few.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run

if TYPE_CHECKING:
    import pandas as pd

    from experiments.habit.chains import Chain
    from nds_jax.data.panel import Panel

_AT_ONCE = 10  # samples, as lanes of the same sweeps


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    shared.define_seeds(flags, 4, "How many networks each fit combines.")
    absl.DEFINE_string("designs", None, "Names from experiments/habit/chains.py. By default all.", flag_values=flags)
    absl.DEFINE_integer("samples", 200, "Samples of each design that are tested.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("fits", 0, "Samples of each design that are fitted.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "Resamples for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("real", None, "A folder with the files of experiments/habit/real.py, to fit.", flag_values=flags)


def _tested(chain: "Chain", seed: int) -> dict[str, Any]:
    import numpy as np

    from nds_jax.data.calendar import Calendar
    from nds_jax.estimators.habit_test.state_dependence import StateDependenceTest

    test = StateDependenceTest(chain.draw(seed), Calendar()).test
    has_delta = chain.strength and np.isfinite(test.delta)

    def covers(bounds: tuple[float, float], truth: float) -> float:
        return float(bounds[0] <= truth <= bounds[1]) if has_delta else np.nan

    return {
        "verdict": test.verdict,
        "right": test.verdict == chain.verdict,
        "effect_found": test.has_effect,
        "undetermined": test.verdict == "undetermined",
        "delta_error": abs(test.delta - chain.delta) if has_delta else np.nan,
        "delta_covered": covers(test.delta_interval, chain.delta),
        "half_life_covered": covers(test.half_life_interval, chain.half_life),
    }


def _options(run: Run) -> dict[str, Any]:
    return shared.settings(run.flags) | {"seeds": run.flags.seeds, "bootstrap": run.flags.bootstrap}


def _fitted(run: Run, chain: "Chain", seeds: range) -> "list[pd.DataFrame]":
    """For each sample, the fit's own-price elasticities, half-life and δ with their intervals, beside the truth."""
    import warnings

    import numpy as np
    import pandas as pd

    import nds_jax as nds

    flags, panels, lines = run.flags, [chain.draw(seed) for seed in seeds], []
    fits = nds.fit_many(shared.model(flags), panels, seed=seeds[0], compute=run.compute, **_options(run))
    for seed, fit, data in zip(seeds, fits, panels, strict=True):

        def estimates(fit: nds.Fit, data: nds.Panel = data) -> np.ndarray:
            found = fit.dynamics(data)
            return np.array(
                [*np.diag(found.short_run), *np.diag(found.long_run), found.half_life, fit.habit_test(data).delta]
            )

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", nds.DemandWarning)  # a long run that is withheld is counted as such
            try:
                found = fit.interval(estimates)._asdict()
            except nds.InputError:  # a static fit has no dynamics
                found = dict.fromkeys(("estimate", "lower", "upper"), np.nan)
        names = [*["short run"] * chain.goods, *["long run"] * chain.goods, "half-life", "δ"]
        runs = [chain.own_elasticities(data, long_run=long_run) for long_run in (False, True)]
        truth = np.concatenate([*runs, [chain.half_life, chain.delta] if chain.strength else [np.nan] * 2])
        lines.append(pd.DataFrame({"sample": seed, "quantity": names, "truth": truth, **found}).dropna(subset="truth"))
    return lines


def _on_real_data(run: Run, name: str, data: "Panel") -> dict[str, Any]:
    """The verdict, and the own-price elasticities of the first good of two, or else their mean by spending."""
    import dataclasses

    import numpy as np

    import nds_jax as nds

    fit = nds.fit(shared.model(run.flags), data, seed=run.flags.seed, compute=run.compute, **_options(run))
    test = fit.habit_test(data)
    spending = (data.train.weight * data.train.expenditure) @ data.train.shares
    weights = np.array([1.0, 0.0]) if len(spending) == 2 else spending / spending.sum()
    runs = {
        "short_run": fit.interval(lambda fit: np.diag(fit.elasticities(data, at="aggregate").marshallian) @ weights)
    }
    if test.verdict != "undetermined":
        runs["long_run"] = fit.interval(lambda fit: np.diag(fit.dynamics(data).long_run) @ weights)
    run.say(f"{name}: {test}")
    figures = {f"{run}_{part}": value for run, found in runs.items() for part, value in found._asdict().items()}
    return {"data": name, **dataclasses.asdict(test), **figures, "rmse": fit.metrics["rmse"].iloc[-1]}


def _summarise(lines: "pd.DataFrame") -> "pd.DataFrame":
    """Errors are a part of the truth. They and the coverage are over the figures that were not withheld."""
    error, given = lines["estimate"] / lines["truth"] - 1, lines["estimate"].notna()
    covered = lines["truth"].between(lines["lower"], lines["upper"]).astype(float).where(given)
    cases = lines.assign(error=error, size=error.abs(), covered=covered, withheld=~given).groupby(
        ["design", "quantity"], sort=False
    )
    return cases.agg(
        samples=("sample", "nunique"),
        bias=("error", "mean"),
        median_error=("size", "median"),
        coverage=("covered", "mean"),
        withheld=("withheld", "mean"),
    )


def main(run: Run) -> None:
    import pandas as pd
    from tqdm import tqdm

    from experiments.habit import real
    from experiments.habit.chains import CHAINS

    run.out.claim([*table_files("real", "tests", "estimates"), *table_files("verdicts", "long_run", latex=True)])
    flags, tests, fits = run.flags, [], []
    names = shared.designs(flags.designs, CHAINS)
    for name in names:
        for seed in tqdm(range(flags.seed, flags.seed + flags.samples), name, disable=not flags.progress):
            tests.append({"design": name, "sample": seed, **_tested(CHAINS[name], seed)})
        seeds = range(flags.seed, flags.seed + flags.fits)
        for first in range(0, flags.fits, _AT_ONCE):
            fits += [lines.assign(design=name) for lines in _fitted(run, CHAINS[name], seeds[first : first + _AT_ONCE])]

    if flags.real:
        found = [_on_real_data(run, *named) for named in real.panels(Path(flags.real))]
        run.out.table("real", pd.DataFrame(found))

    tables = {}
    if tests:
        run.out.table("tests", lines := pd.DataFrame(tests))
        tables["verdicts"] = lines.drop(columns=["sample", "verdict"]).groupby("design", sort=False).mean()
    if fits:
        run.out.table("estimates", lines := pd.concat(fits, ignore_index=True))
        tables["long_run"] = _summarise(lines)
    for name, table in tables.items():
        run.out.table(name, table, latex=True)
        run.say("", table.to_string(float_format="{:.3f}".format, na_rep=""))
