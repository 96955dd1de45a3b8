"""Predicts shares for a table from a saved model, and answers what-if questions.

The table needs the columns that the model was fitted with. Its rows and goods may come in any order.
"""

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.fit import define_question
from nds_jax.cli.run import Run
from nds_jax.errors import InputError


def define(flags: shared.Flags) -> None:
    absl.DEFINE_string("fit", None, "The model.nds that `nds-jax fit` wrote.", flag_values=flags)
    shared.define_file(flags)
    define_question(flags)
    absl.DEFINE_multi_string("withdraw", [], "A good to take off sale. Repeatable.", flag_values=flags)


def main(run: Run) -> None:
    import dataclasses

    import nds_jax as nds
    from nds_jax.analysis.accuracy import scores
    from nds_jax.analysis.summary import ONE_STEP
    from nds_jax.report import findings, words
    from nds_jax.report.predictions import write_predictions

    flags = run.flags
    if not flags.fit or not flags.data:
        raise InputError("Give the saved model with --fit=model.nds, and the table to predict for with --data.")
    fit = nds.load(flags.fit, compute=run.compute if flags.precision else None)
    # Predictions repeat the fit's own only in the precision that it was saved in.
    fit = dataclasses.replace(fit, compute=dataclasses.replace(run.compute, precision=fit.compute.precision))
    data = fit.read(flags.data, **shared.file_format(flags))
    run.tell_of(data)
    findings.check_question(data, flags.shock, flags.by)

    fit = fit.remembering_rows()
    shares = {"predicted": fit.predict(data)}
    if flags.shock or flags.withdraw:
        if fit.calibration.first_stage or fit.calibration.spending_stage:
            # A counterfactual has no residual, so it needs a baseline with none.
            shares["unshocked"] = fit.predict(data, shock={})
        shares["shocked"] = fit.predict(data, shock=flags.shock, withdraw=flags.withdraw)
    write_predictions(data, shares, run.out.path("predictions.csv"), split="new")
    errors = scores(data, shares["predicted"].to_numpy()).iloc[0]
    run.say(f"Against the shares in this table: RMSE {errors['rmse']:.4g}, KL {errors['kl']:.4g}.")
    if fit.settings.kernel.channels:
        run.say(ONE_STEP)
    if flags.shock:
        if flags.withdraw:
            run.warn("welfare.csv is the cost of the price change alone, with no good withdrawn.")
        welfare = findings.welfare_table(fit, data, flags.shock, flags.by)
        run.out.table("welfare", welfare)
        run.say(words.cost(welfare))
