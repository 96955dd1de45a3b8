"""Fits every model to every simulated consumer and seed, and compares it with the truth after fuel's price rises 20%.

--dgp and --model take lists, or "all". Named alone, neural and rational take the context that the consumer calls for.
Add _static, _habit, _window or _placebo to a name, then _cf for the control function, to fix the context.
"""

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run
from nds_jax.errors import MOST, InputError, check_simulation


def define(flags: shared.Flags) -> None:
    shared.define_simulation(flags, "all")
    shared.define_seeds(flags, 5, "How many seeds. Each draws its own sample.")
    networks = "Networks trained and combined in each fit."
    absl.DEFINE_integer("networks", 1, networks, 1, MOST["seeds"], flag_values=flags)
    shared.define_model(flags, "all")


def results() -> list[str]:
    from nds_jax.datasets.samples import CONSUMERS

    of_consumer = "observed_predicted", "demand_curves", "elasticities"
    return [
        *table_files("recovery", "elasticity_matrices", "demand_curves", "convergence"),
        *table_files("rmse", "mae", "kl", "rmse_se", "elasticities", "welfare", "habit_advantage", latex=True),
        *(f"{name}.png" for name in ("rmse_bars", "rmse_heatmap", "habit_advantage", "convergence")),
        *(f"{dgp}/{name}.png" for dgp in CONSUMERS for name in of_consumer),
    ]


def main(run: Run) -> None:
    from experiments.common import variants
    from experiments.recovery import measures, report
    from nds_jax.datasets.samples import CONSUMERS, sample
    from nds_jax.models.names import MODELS

    run.out.claim(results())
    flags = run.flags
    names = variants.listed(flags.model, tuple(MODELS), shared.settings(flags))
    if not (consumers := list(CONSUMERS) if flags.dgp == "all" else shared.items(flags.dgp)):
        raise InputError("--dgp is empty. Name a consumer, or give --dgp=all.")
    check_simulation(flags.rows, flags.seeds * len(consumers))
    seeds = range(flags.seed, flags.seed + flags.seeds)
    samples = {(dgp, seed): sample(dgp, seed=seed, **shared.simulation(flags)) for dgp in consumers for seed in seeds}

    found = measures.recover(run, names, samples)
    rmse = report.write_tables(run.out, found)
    report.write_figures(run.out, found)
    run.say("", "Mean RMSE of shares after the shock:", rmse.to_string(float_format="{:.2g}".format, na_rep="-"))
    if len(stalled := found.recovery.query("not converged")):
        run.warn(f"{len(stalled)} of {len(found.recovery)} fits did not converge. They are marked in recovery.csv.")
