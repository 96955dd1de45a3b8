"""A Monte Carlo study: the bias, RMSE and coverage of some estimators, on a consumer of ours or of your own.

Every combination of --consumer, --rows, --noise, --lasting_tastes and --true_delta is a cell, with --seeds samples. A
consumer of your own is a JAX function from prices (G,) and expenditure, and perhaps a stock (G,), to shares (G,).
"""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run
from nds_jax.errors import InputError

if TYPE_CHECKING:
    from experiments.study.consumers import Cell

_LISTS = {
    "consumer": (
        None,
        "Built-in names, such as habit, stockpiling or ces; or your own as FILE.py:FUNCTION or MODULE:FUNCTION.",
    ),
    "rows": ("800", "Sizes of a sample."),
    "noise": ("0.05", "Sizes of the log-normal noise on the shares."),
    "lasting_tastes": ("0", "Sizes of taste shocks, of which 90% is left in the next period."),
    "true_delta": ("0.7", "Decays of the stock. One for each good is written as 0.3/0.6/0.9."),
    "estimators": ("rational", "profile, habit_test, and any names that --model takes."),
    "prices": ("1,5", "The lowest and the highest cost, around which prices lie."),
    "budgets": ("1200,2000", "The lowest and the highest expenditure."),
}


def define(flags: shared.Flags) -> None:
    for name, (default, text) in _LISTS.items():
        absl.DEFINE_string(name, default, text, flag_values=flags)
    absl.DEFINE_integer("goods", 3, "How many the consumer has.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("units", 1, "How many share a sample's rows.", lower_bound=1, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 45, "For each fit's intervals; 0 for none.", lower_bound=0, flag_values=flags)
    shared.define_seeds(flags, 100, "Samples in each cell.")
    shared.define_settings(flags)


def _cells(flags: shared.Flags) -> Iterator["Cell"]:
    from experiments.study.consumers import Cell, consumer_named, has_stock

    for name in _LISTS:
        if not shared.items(flags[name].value or ""):
            raise InputError(f"--{name} is missing. {_LISTS[name][1]}")
    names = "rows", "noise", "lasting_tastes", "prices", "budgets"
    sizes, noises, lasting, prices, budgets = (tuple(shared.numbers(name, getattr(flags, name))) for name in names)
    try:
        deltas = [tuple(map(float, each.split("/"))) for each in shared.items(flags.true_delta)]
    except ValueError:
        raise InputError(f"Cannot read --true_delta={flags.true_delta}. Write it as 0.5,0.7 or 0.3/0.6/0.9.") from None
    for name in shared.items(flags.consumer):
        consumer = consumer_named(name)
        decays = deltas if has_stock(consumer) else [()]
        for rows, noise, tastes, delta in itertools.product(sizes, noises, lasting, decays):
            yield Cell(name, consumer, rows, noise, tastes, delta, flags.goods, flags.units, prices, budgets).checked()


def main(run: Run) -> None:
    import pandas as pd

    from experiments.common import monte_carlo
    from experiments.study import estimators, results

    run.out.claim(["estimates.csv", "study.png", *table_files("study", latex=True)])
    flags, cells = run.flags, list(_cells(run.flags))
    chosen, seeds = estimators.named(run), range(flags.seed, flags.seed + flags.seeds)
    for cell in cells:
        if ":" in cell.name and (code := getattr(cell.consumer, "__code__", None)):
            run.record_input(Path(code.co_filename))
    parts = []
    for done, (cell, name) in enumerate(itertools.product(cells, chosen), 1):
        where = ", ".join(f"{key}={value}" for key, value in cell.labels().items() if value != "")
        run.say(f"{done} of {len(cells) * len(chosen)}: {name} on {where}")
        lines = estimators.measured(run, chosen[name], cell, seeds)
        parts.append(pd.DataFrame(cell.labels() | {"estimator": name}, lines.index).join(lines))
    run.out.table("estimates", found := pd.concat(parts, ignore_index=True))
    monte_carlo.report(run, "study", table := results.summary(found))
    run.out.figure("study", results.figure(table))
    if len(failures := found.dropna(subset="failure")):
        run.warn(f"Some samples failed, and are counted in the table. The first: {failures['failure'].iloc[0]}")
