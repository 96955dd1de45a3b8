"""Measures speed, memory and accuracy against baselines, all in one run. Use a quiet machine.

The parts `sweep`, `recipe` and `slutsky` need the "torch" extra. `real` needs --data and its columns, with
--test_from, and adds gradient boosting if the "boosting" extra is installed. `commands` times whole commands.
`accelerator` checks and times the main job and a fit on a GPU, in under 8 minutes; with none, it runs small.
"""

from collections.abc import Iterator
from pathlib import Path

from absl import flags as absl

from experiments.benchmark import commands
from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.errors import InputError, unknown

_PARTS = (
    "sweep",
    "recipe",
    "slutsky",
    "scaling",
    "commands",
    "goods",
    "ragged",
    "files",
    "tills",
    "real",
    "accelerator",
)
_USUAL = ",".join(_PARTS[:5])


def define(flags: shared.Flags) -> None:
    text = f"From {', '.join(_PARTS)}. By default the first five, or `real` if --data is given."
    absl.DEFINE_string("parts", None, text, flag_values=flags)
    text = f"For that part, from {', '.join(commands.COMMANDS)}. `table` fits --data."
    absl.DEFINE_string("commands", "example,profile", text, flag_values=flags)
    text = "A checkout of another version, whose commands are timed in turn with ours."
    absl.DEFINE_string("against", None, text, flag_values=flags)
    absl.DEFINE_integer("turns", 3, "How often each command is timed.", lower_bound=1, flag_values=flags)
    absl.DEFINE_bool("tiny", False, "Shrink the problems, to check that the parts run.", flag_values=flags)
    shared.define_data(flags)


def _check(flags: shared.Flags, parts: list[str]) -> None:
    for kind, names, known in (("part", parts, _PARTS), ("command", shared.items(flags.commands), commands.COMMANDS)):
        for name in names:
            if name not in known:
                raise unknown(kind, name, known)
    if flags.against and not Path(flags.against, "nds_jax").is_dir():
        raise InputError(f"--against is {flags.against}, which has no folder nds_jax. Give a checkout of this project.")
    if "table" in shared.items(flags.commands) and not flags.data:
        raise InputError("The command `table` needs --data and its columns.")


def _commands(flags: shared.Flags) -> Iterator[tuple[str, float]]:
    of_data, against = shared.Flags(), Path(flags.against) if flags.against else None
    shared.define_data(of_data)
    table = [flags[name].serialize() for name in of_data if flags[name].present]
    for name in shared.items(flags.commands):
        arguments = [*commands.COMMANDS[name], *(table if name == "table" else ())]
        for measure, value in commands.timed(arguments, against, flags.turns):
            yield f"{name}: {measure}", value


def main(run: Run) -> None:
    import pandas as pd

    from experiments.benchmark import accelerator, accuracy, speed

    run.out.claim(["benchmark.csv"])
    flags = run.flags
    names = shared.items(flags.parts or ("real" if flags.data else _USUAL))
    _check(flags, names)
    timer, lines = speed.Speed(run.compute, tiny=flags.tiny), []
    others = {
        "commands": lambda: _commands(flags),
        "real": lambda: accuracy.real(shared.read_data(flags), timer.compute),
        "accelerator": lambda: accelerator.measure(run.compute.platform, tiny=flags.tiny),
    }
    for name in names:
        for measure, value in (others.get(name) or getattr(timer, name))():
            run.say(f"{name:11} {measure:62} {value:10.4g}")
            lines.append({"part": name, "measure": measure, "value": value})
    run.out.table("benchmark", pd.DataFrame(lines))
