"""Works out from a saved model what a tax raises, what it costs, and who bears it.

The table needs the columns that the model was fitted with, and is usually the same survey.
"""

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli import predict
from nds_jax.cli.output import table_files
from nds_jax.cli.run import DROPPED_ROWS, Run
from nds_jax.errors import InputError


def define(flags: shared.Flags) -> None:
    predict.define_inputs(flags)
    for name, text in (
        ("tax", "An ad valorem tax, such as cola:20%."),
        ("unit_tax", "A tax on each unit, such as cola:0.25."),
    ):
        absl.DEFINE_multi_string(name, [], f"{text} Repeatable.", flag_values=flags)
    absl.DEFINE_string("pass_through", "100%", "The part of the tax by which prices rise.", flag_values=flags)
    absl.DEFINE_bool("rebate", False, "Hand the revenue back, in equal sums for each head.", flag_values=flags)
    by = 'A key column, a covariate, or "quintile" of spending per head, which is the default with a whole budget.'
    absl.DEFINE_string("by", None, by, flag_values=flags)
    absl.DEFINE_string("household_size", None, "The column of heads, if the fit had none.", flag_values=flags)


def main(run: Run) -> None:
    from nds_jax.questions.amounts import items
    from nds_jax.questions.groups import QUINTILE
    from nds_jax.questions.incidence import incidence
    from nds_jax.questions.tax import levy_of
    from nds_jax.report import tax_page

    run.out.claim(["tax.html", DROPPED_ROWS, "tax_quantities.csv", *table_files("tax", latex=True)])
    flags = run.flags
    if not (flags.tax or flags.unit_tax):
        raise InputError("Give the tax, such as --tax=cola:20% or --unit_tax=cola:0.25.")
    fit = predict.saved_fit(run)
    data = predict.new_table(run, fit, household_size=flags.household_size)
    levy = levy_of(data, items(flags.tax, data.goods), flags.unit_tax, flags.pass_through, flags.rebate)
    by = flags.by or (QUINTILE if fit.layout.has_income else None)
    study = tax_page.Study(fit, data, levy, by, incidence(fit, data, levy, by))

    run.out.table("tax", study.found.table)
    run.out.table("tax_quantities", study.found.quantities)
    run.out.text("tax.tex", tax_page.latex(study))
    run.out.text("tax.html", tax_page.render(study, command=run.command, caveats=run.caveats))
    run.say(tax_page.title(study))
    run.tell_findings(tax_page.headlines(study))
