"""Finds the habit decay δ: fits the model at each δ and seed, and compares them on later periods.

It also tests, from past prices, whether what the stock predicts is habit or only tastes that last.

Give a simulated consumer (--dgp=habit) or a table (--data, with its columns).
"""

import dataclasses
import math
import textwrap
from typing import TYPE_CHECKING, Any, cast

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.run import DROPPED_ROWS, Run, launch
from nds_jax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def define(flags: shared.Flags) -> None:
    shared.define_simulation(flags)
    absl.DEFINE_string("deltas", None, "The grid, as A,B,... By default 30 points from 0.1 to 0.95.", flag_values=flags)
    shared.define_seeds(flags, 5, "How many seeds. Each draws its own simulated sample.")
    shared.define_model(flags)
    shared.define_data(flags)


def results() -> list[str]:
    return ["profile.csv", "profile.png", "summary.json", DROPPED_ROWS]


def main(run: Run) -> None:
    import nds_jax as nds
    from nds_jax.report import plots

    run.out.claim(results())
    flags = run.flags
    if bool(flags.dgp) == bool(flags.data):
        raise InputError("Give either a simulated consumer, such as --dgp=habit, or a table with --data.")
    data: Any
    if flags.data:
        data = shared.read_data(flags)
        run.tell_of(data)
    else:
        data = [
            nds.sample(flags.dgp, seed=flags.seed + at, **shared.simulation(flags)).data for at in range(flags.seeds)
        ]
    model = shared.model(flags)
    given: dict[str, Any] = shared.settings(flags) | (
        {} if flags.deltas is None else {"deltas": shared.numbers("deltas", flags.deltas)}
    )
    found = nds.profile_delta(model, data, seed=flags.seed, seeds=flags.seeds, compute=run.compute, **given)

    seeds = found.seeds
    tests = found.tests * (len(seeds) // len(found.tests))  # a table has one test, whatever the seed
    run.out.table("profile", found.table)
    run.out.json(
        "summary.json",
        {
            "summary": found.summary(),
            "verdict": found.verdict,
            "verdicts": [test.verdict for test in tests],
            "price_driven_delta": [test.delta for test in tests],
            "delta_interval": [None if math.isnan(test.delta) else test.delta_interval for test in tests],
            "tests": [dataclasses.asdict(test) for test in found.tests],
            "habit_helps": found.habit_helps,
            "seeds": seeds["seed"],
            "delta_hat": seeds["delta_hat"],
            "identified_set": [[row.lower, row.upper] if row.habit_helps else None for row in seeds.itertuples()],
            "kl": seeds["kl"],
            "static_kl": seeds["static_kl"],
            "validation": found.validation,
            "solver": found.solver,
            "settings": found.settings.describe(),
        },
    )
    axes = plots.profile(found, truth=flags.true_delta if flags.dgp in ("habit", "stockpiling") else None)
    run.out.figure("profile", cast("Figure", axes.figure))
    shown = seeds.rename(columns={"habit_helps": "stock_helps"}).assign(
        verdict=[test.verdict for test in tests], price_driven_delta=[test.delta for test in tests]
    )
    table = shown.to_string(index=False, float_format="{:.4g}".format, na_rep="-")
    run.say("", table, "", textwrap.fill(found.summary(), 110, break_on_hyphens=False))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.profile_delta", __doc__)
