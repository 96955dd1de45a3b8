"""Finds the habit decay δ: fits the model at each δ and seed, and compares them on later periods.

It also tests, from past prices, whether what the stock predicts is habit or only tastes that last.

Give a simulated consumer (--dgp=habit) or a table (--data, with its columns).
"""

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
    return ["profile.csv", "seeds.csv", "profile.png", "summary.json", DROPPED_ROWS]


def _cell(value: Any) -> str:
    if isinstance(value, tuple):
        return "[{:.3f}, {:.3f}]".format(*value)
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.3f}"
    return "-" if value is None else str(value)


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

    seeds, of_each = found.seeds, ["delta_hat", "identified_set", "basis", "price_driven_delta", "delta_interval"]
    run.out.table("profile", found.table)
    run.out.table("seeds", seeds.map(lambda value: str(list(value)) if isinstance(value, tuple) else value))
    run.out.json(
        "summary.json",
        {
            "summary": found.summary(),
            "verdict": found.verdict,
            "habit_helps": found.habit_helps,
            "seeds": seeds["seed"],
            "verdicts": seeds["verdict"],
            **{name: seeds[name] for name in (*of_each, "kl", "static_kl")},
            "tests": [test.describe() for test in found.tests],
            "validation": found.validation,
            "solver": found.solver,
            "settings": found.settings.describe(),
        },
    )
    axes = plots.profile(found, truth=flags.true_delta if flags.dgp in ("habit", "stockpiling") else None)
    run.out.figure("profile", cast("Figure", axes.figure))
    shown = seeds.drop(columns=["lower", "upper", "kl", "static_kl"]).replace("", "-").map(_cell)
    run.say(textwrap.fill(found.summary(), 110, break_on_hyphens=False), "", shown.to_string(index=False))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.profile_delta", __doc__)
