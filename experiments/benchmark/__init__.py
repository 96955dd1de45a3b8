"""Measures speed, memory and accuracy against outside baselines, all in one run. Use a quiet machine.

The parts `sweep`, `recipe` and `slutsky` need the "torch" extra. `real` needs --data and its columns, with
--test_from, and adds gradient boosting if the "boosting" extra is installed.
"""

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.errors import unknown

_PARTS = ("sweep", "recipe", "slutsky", "scaling", "goods", "files", "tills", "real")


def define(flags: shared.Flags) -> None:
    text = f"From {', '.join(_PARTS)}. By default the first four, or `real` if --data is given."
    absl.DEFINE_string("parts", None, text, flag_values=flags)
    shared.define_data(flags)


def main(run: Run) -> None:
    import pandas as pd

    from experiments.benchmark import accuracy, speed

    flags = run.flags
    names = shared.items(flags.parts or ("real" if flags.data else ",".join(_PARTS[:4])))
    for name in names:
        if name not in _PARTS:
            raise unknown("part", name, _PARTS)
    timer, lines = speed.Speed(run.compute), []
    for name in names:
        measures = accuracy.real(shared.read_data(flags), timer.compute) if name == "real" else getattr(timer, name)()
        for measure, value in measures:
            run.say(f"{name:8} {measure:62} {value:10.4g}")
            lines.append({"part": name, "measure": measure, "value": value})
    run.out.table("benchmark", pd.DataFrame(lines))
