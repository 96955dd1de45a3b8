"""Fits several models to one table, and sets their errors, elasticities, CV and rationality side by side.

A fifth of the table is held out, unless --test_from, --test_share or --test_last says otherwise.
"""

from absl import flags as absl

from nds_jax.cli import fit
from nds_jax.cli import flags as shared
from nds_jax.cli.run import DROPPED_ROWS, Run
from nds_jax.errors import InputError
from nds_jax.models.names import MODELS, option_value

_HELD_OUT = "0.2"


def define(flags: shared.Flags) -> None:
    fit.define_table(flags)
    models = (
        f"Any of {', '.join(MODELS)}, as A,B,... Each may carry options, as in quaids:committed or easi:order=5. "
        '"systems" is the default model and each system with coefficients, and "all" is every model.'
    )
    absl.DEFINE_multi_string("model", ["systems"], models, flag_values=flags)
    shared.define_settings(flags)
    fit.define_sampling(flags, 0)
    shock = "The price change that CV is for, as GOOD:+10%. Repeatable. By default +10% on the largest good."
    absl.DEFINE_multi_string("shock", [], shock, flag_values=flags)
    absl.DEFINE_bool(
        "in_sample", False, "Hold nothing out, and compare errors on the training rows.", flag_values=flags
    )


def _names(texts: list[str]) -> list[str]:
    """Split at commas, but not within an option's value, such as easi:prices_by=age,size."""
    names: list[str] = []
    for part in (part.strip() for text in texts for part in text.split(",") if part.strip()):
        is_model = part.partition(":")[0] in (*MODELS, "systems", "all")
        _, equals, value = names[-1].rpartition(":")[2].partition("=") if names else ("", "", "")
        if not is_model and equals and isinstance(option_value(value), str):
            names[-1] += f",{part}"
        else:
            names.append(part)
    return names


def main(run: Run) -> None:
    import nds_jax as nds
    from nds_jax.comparison import lineup
    from nds_jax.data.conventions import HOLDING_OUT
    from nds_jax.report import side_by_side

    run.out.claim(["comparison.csv", "comparison.tex", "comparison.png", "model_elasticities.csv", DROPPED_ROWS])
    flags = run.flags
    given = [name for name in HOLDING_OUT if flags[name].value is not None]
    if flags.in_sample and given:
        raise InputError(f"--in_sample holds nothing out. Give either it or --{given[0]}.")
    if flags.example:
        fit.use_example(run)
        if flags.in_sample or (given and "test_from" not in given):
            flags["test_from"].value = None
    elif not (flags.in_sample or given):
        flags["test_share"].value = _HELD_OUT
    data = shared.read_data(flags)
    models = lineup(_names(flags.model), data, **shared.options(flags))
    run.tell_of(data)

    found = nds.compare(
        models, data, shock=flags.shock, compute=run.compute, **fit.sampling(flags), **shared.settings(flags)
    )
    run.out.table("comparison", found.table)
    run.out.table("model_elasticities", found.elasticities)
    run.out.text("comparison.tex", side_by_side.to_latex(found))
    run.out.figure("comparison", side_by_side.figure(found))
    run.say("", side_by_side.to_text(found), "")
    run.tell_findings(side_by_side.headlines(found))
