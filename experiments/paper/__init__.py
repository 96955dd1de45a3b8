"""Reproduces the paper: runs the flag files in configs/, with its recipe and ours, and sets the results side by side.

Each run writes to a folder of its own under --out. The table is made from all the folders that are there, so the runs
can be made a few at a time with --runs. The empirical runs need --data, or --movement and --products.
"""

from contextlib import closing
from pathlib import Path

from absl import flags as absl

from experiments import dominicks, profile_delta, recovery
from nds_jax.cli import flags as shared
from nds_jax.cli.output import Output
from nds_jax.cli.run import Run, input_files, launch
from nds_jax.errors import unknown

_EXPERIMENTS = {"profile": profile_delta, "recovery": recovery, "dominicks": dominicks}
RUNS = {f"{name}_{recipe}": module for recipe in ("fast", "paper") for name, module in _EXPERIMENTS.items()}
_NOT_PASSED_ON = {"out", "runs", "coordinator", "processes", "process_id"}
_FILES = {"data", "movement", "products"}


def config(name: str) -> Path:
    """A wheel holds the flag files inside `experiments`, and a checkout beside it."""
    here = Path(__file__).parents[1]
    return (here / "configs" if (here / "configs").is_dir() else here.parent / "configs") / f"{name}.flags"


def define(flags: shared.Flags) -> None:
    absl.DEFINE_string("runs", ",".join(RUNS), "The runs to make. Empty, only the table is made.", flag_values=flags)
    absl.DEFINE_string("data", None, "A ready analgesics panel: store, week, good, price, revenue.", flag_values=flags)
    absl.DEFINE_string("movement", None, "Dominick's movement file, in place of --data.", flag_values=flags)
    absl.DEFINE_string("products", None, "Dominick's product list, with --movement.", flag_values=flags)
    for name in ("seeds", "rows", "steps"):
        absl.DEFINE_integer(name, None, f"Replaces --{name} in every run that has it.", 1, flag_values=flags)
    for name in ("model", "dgp", "deltas"):
        runs = {"model": "recovery and dominicks", "dgp": "recovery", "deltas": "profile and dominicks"}[name]
        absl.DEFINE_string(name, None, f"Replaces --{name} in the {runs} runs.", flag_values=flags)


def arguments(name: str, flags: shared.Flags) -> list[str]:
    """A run's flag file, then those of the given flags that apply to it."""
    foreign = {
        profile_delta: _FILES | {"model", "dgp"},
        recovery: _FILES | {"deltas"},
        dominicks: {"rows", "dgp"},
    }[RUNS[name]]
    given = [flags[flag].serialize() for flag in flags if flags[flag].present and flag not in foreign | _NOT_PASSED_ON]
    return [f"--flagfile={config(name)}", *given, f"--out={Path(flags.out) / name}"]


def main(run: Run) -> None:
    from experiments.paper.side_by_side import side_by_side

    flags, names = run.flags, shared.items(run.flags.runs)
    for name in names:
        if name not in RUNS:
            raise unknown("run", name, RUNS)
    if not any(flags[file].value for file in _FILES) and any(RUNS[name] is dominicks for name in names):
        run.warn("The empirical section was left out. Give its panel with --data.")
        names = [name for name in names if RUNS[name] is not dominicks]
    # A mistyped path, or a file in the way of a later run, should not come to light after hours of simulations.
    for name in _FILES:
        if path := flags[name].value:
            Path(path).stat()
    run.out.claim(["side_by_side.csv", "side_by_side.tex"])
    for name in names:
        with closing(Output(run.out.folder / name, input_files(flags))) as out:
            out.claim(RUNS[name].results())

    for name in names:
        run.say("", f"== {name} ==")
        module = RUNS[name]
        launch(module.main, module.define, f"python -m {module.__name__}", module.__doc__, arguments(name, flags))

    table = side_by_side(run.out.folder)
    run.out.table("side_by_side", table, latex=True)
    if len(measured := table.dropna(how="all", subset=table.columns[1:])):
        run.say("", measured.to_string(float_format="{:.4g}".format, na_rep="-"))
