"""A Monte Carlo study of the test of habit, and of the long run that a fit with the default settings gives.

The test does not depend on the model, so it is run on many samples, and the model is fitted to the first few.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags as absl
from tqdm import tqdm

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from experiments.designs import real
from experiments.designs.chains import CHAINS, Chain
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.questions.dynamics import has_dynamics


def define(flags: shared.Flags) -> None:
    shared.define_model(flags)
    shared.define_seeds(flags, 1, "How many networks each fit combines.")
    absl.DEFINE_string("designs", None, "Names from experiments/designs/chains.py. By default all.", flag_values=flags)
    absl.DEFINE_integer("samples", 200, "Samples of each design that are tested.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("fits", 0, "Samples of each design that are fitted.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "Replications for each fit.", lower_bound=6, flag_values=flags)
    absl.DEFINE_string("real", None, "A folder with the files of experiments/designs/real.py.", flag_values=flags)


def _tested(chain: Chain, draw: Draw) -> dict[str, Any]:
    test = nds.habit_test(draw.data)
    has_delta = chain.strength and np.isfinite(test.delta)

    def covers(bounds: tuple[float, float], truth: float) -> float:
        return float(bounds[0] <= truth <= bounds[1]) if has_delta else np.nan

    return {
        "sample": draw.seed,
        "verdict": test.verdict,
        "right": test.verdict == chain.verdict,
        "effect_found": test.has_effect,
        "undetermined": test.verdict == "undetermined",
        "delta_error": abs(test.delta - chain.delta) if has_delta else np.nan,
        "delta_covered": covers(test.delta_interval, chain.delta),
        "half_life_covered": covers(test.half_life_interval, chain.half_life),
    }


def _estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    """Own-price elasticities in both runs, the half-life and δ. A static fit has none."""
    if not has_dynamics(fit):
        return np.full(2 * len(data.goods) + 2, np.nan)
    found = fit.dynamics(data)
    return np.array([*np.diag(found.short_run), *np.diag(found.long_run), found.half_life, fit.habit_test(data).delta])


def _beside_truth(chain: Chain, draw: Draw, fit: nds.Fit) -> pd.DataFrame:
    names = [*["short run"] * chain.goods, *["long run"] * chain.goods, "half-life", "δ"]
    runs = [chain.own_elasticities(draw.data, long_run=long_run) for long_run in (False, True)]
    truth = np.concatenate([*runs, [chain.half_life, chain.delta] if chain.strength else [np.nan] * 2])
    return monte_carlo.beside_truth(draw, fit, _estimates, names, truth)


def _on_real_data(run: Run, name: str, data: nds.Panel, options: dict[str, Any]) -> dict[str, Any]:
    """The verdict, and the own-price elasticities of the first good of two, or else their mean by spending."""
    fit = nds.fit(shared.model(run.flags), data, seed=run.flags.seed, compute=run.compute, **options)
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
    of_test = {key: value for key, value in test.describe().items() if key != "by_good"}
    return {"data": name, **of_test, **figures, "rmse": fit.metrics["rmse"].iloc[-1]}


def main(run: Run) -> None:
    run.out.claim([*table_files("real", "tests", "estimates"), *table_files("verdicts", "long_run", latex=True)])
    flags, tests, rows = run.flags, [], []
    options = shared.settings(flags) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
    for name in shared.designs(flags.designs, CHAINS):
        chain = CHAINS[name]
        draws = chain.draws(range(flags.seed, flags.seed + flags.samples))
        for draw in tqdm(draws, name, flags.samples, disable=not flags.progress):
            tests.append({"design": name, **_tested(chain, draw)})
        some = list(chain.draws(range(flags.seed, flags.seed + flags.fits)))
        for draw, fit in monte_carlo.fitted(run, shared.model(flags), some, **options):
            rows.append(_beside_truth(chain, draw, fit).assign(design=name))

    if flags.real:
        found = [_on_real_data(run, name, data, options) for name, data in real.panels(Path(flags.real))]
        run.out.table("real", pd.DataFrame(found))
    if tests:
        run.out.table("tests", table := pd.DataFrame(tests))
        monte_carlo.report(
            run, "verdicts", table.drop(columns=["sample", "verdict"]).groupby("design", sort=False).mean()
        )
    if rows:
        run.out.table("estimates", table := pd.concat(rows, ignore_index=True))
        monte_carlo.report(run, "long_run", monte_carlo.summarise(table, "design"))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.habit", __doc__)
