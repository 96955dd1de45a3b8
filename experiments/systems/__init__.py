"""A Monte Carlo study of the classic systems: exact recovery, their standard errors, and the correction for zeros."""

from typing import TYPE_CHECKING

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run

if TYPE_CHECKING:
    import pandas as pd


def define(flags: shared.Flags) -> None:
    names = "Names from experiments/systems/consumers.py and zeros.py. By default all."
    absl.DEFINE_string("designs", None, names, flag_values=flags)
    absl.DEFINE_integer("seed", 0, "The first seed.", lower_bound=0, flag_values=flags)
    absl.DEFINE_integer("rows", 2000, "Households in each sample.", lower_bound=100, flag_values=flags)
    absl.DEFINE_integer("samples", 400, "Samples for standard errors.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("fits", 30, "Samples for the elasticities of consumers with zeros.", 2, flag_values=flags)
    absl.DEFINE_string("model", "aids:censored,quaids:censored,aids", "What is fitted to those.", flag_values=flags)


def _tell(run: Run, name: str, lines: "list[pd.DataFrame]") -> None:
    import pandas as pd

    if lines:
        run.out.table(name, pd.concat(lines))
        run.say("", pd.concat(lines).to_string(index=False, float_format="{:.3g}".format))


def main(run: Run) -> None:
    from experiments.systems import measures
    from experiments.systems.consumers import CONSUMERS
    from experiments.systems.zeros import RULES

    run.out.claim(["standard_errors.csv", "zeros.csv"])
    flags, errors, biases = run.flags, [], []
    seeds = range(flags.seed, flags.seed + flags.samples)
    for name in shared.designs(flags.designs, [*CONSUMERS, *RULES]):
        if name in CONSUMERS:
            errors.append(measures.of_consumer(name, seeds, flags.rows, run.compute))
            continue
        if name == "selection":
            errors.append(measures.of_selection(seeds, flags.rows, run.compute))
        fitted = range(flags.seed, flags.seed + flags.fits)
        biases.append(measures.elasticity_bias(name, shared.items(flags.model), fitted, flags.rows, run.compute))
    _tell(run, "standard_errors", errors)
    _tell(run, "zeros", biases)
