"""Predicts shares and units for a table from a saved model, and answers what-if questions.

The table needs the columns that the model was fitted with, in any order of rows and goods. For a forecast, leave out
its sales, or leave them blank in its last periods.
"""

import math
from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.fit import define_question
from nds_jax.cli.run import DROPPED_ROWS, Run
from nds_jax.errors import InputError
from nds_jax.runtime.cache import caching

if TYPE_CHECKING:
    from nds_jax.data.panel import Panel
    from nds_jax.fitted import Fit


def define_inputs(flags: shared.Flags) -> None:
    absl.DEFINE_string("fit", None, "The model.nds that `nds-jax fit` wrote.", flag_values=flags)
    shared.define_file(flags)
    absl.DEFINE_string("price", None, "The price column, if the fit had another or none.", flag_values=flags)
    absl.DEFINE_string("prices", None, "The same for the wide layout.", flag_values=flags)
    absl.DEFINE_bool(
        "unit_values", None, "Whether prices are unit values. By default as in the fit.", flag_values=flags
    )
    absl.DEFINE_bool("unweighted", False, "Count each row once, though the fit had weights.", flag_values=flags)


def define(flags: shared.Flags) -> None:
    define_inputs(flags)
    define_question(flags)
    absl.DEFINE_multi_string("withdraw", [], "A good to take off sale. Repeatable.", flag_values=flags)
    choke = "For the loss from --withdraw: the multiple of today's price at which nobody is taken to buy."
    absl.DEFINE_float("choke", None, choke, flag_values=flags)


def saved_fit(run: Run) -> "Fit":
    import dataclasses

    import nds_jax as nds

    flags = run.flags
    if not flags.fit or not flags.data:
        raise InputError("Give the saved model with --fit=model.nds, and the table with --data.")
    fit = nds.load(flags.fit, compute=run.compute if flags.precision else None)
    for caveat in fit.caveats:
        run.warn(caveat)
    # Predictions repeat the fit's own only in the precision that it was saved in.
    return dataclasses.replace(fit, compute=dataclasses.replace(run.compute, precision=fit.compute.precision))


def new_table(run: Run, fit: "Fit", **columns: Any) -> "Panel":
    flags = run.flags
    columns |= {name: flags[name].value for name in ("price", "prices", "unit_values", "unweighted")}
    data = fit.read(flags.data, **shared.file_format(flags), **columns)
    run.tell_of(data)
    return data


def _tell_of_errors(run: Run, fit: "Fit", data: "Panel", columns: dict[str, Any]) -> None:
    from nds_jax.questions import sales
    from nds_jax.questions.accuracy import scores
    from nds_jax.questions.summary import ONE_STEP

    if (data.weight * ~data.planned).any():
        errors = scores(data.take(~data.planned), columns["predicted"][~data.planned]).iloc[0]
        run.say(f"Against the shares in this table: RMSE {errors['rmse']:.4g}, KL {errors['kl']:.4g}.")
        rows = sales.all_rows(fit, data)
        for error in sales.unit_errors(rows, sales.quantities(fit, rows)).values() if "quantity" in columns else ():
            run.say(f"Its units are missed by {error:.1%} of those sold.")
        if fit.settings.kernel.channels:
            run.say(ONE_STEP)
    if data.planned.any() and (model := fit.quantities or fit.category):
        run.say(
            f"When it was fitted, this model missed units by {model.error:.1%} of those sold, one step ahead. "
            "Expect more for later periods. Any bounds are for the expected units, and not for one period's sales."
        )
    if reason := sales.obstacle(fit):
        run.say(f"There are no units. {reason}")


def _loss(fit: "Fit", data: "Panel", withdraw: list[str], choke: float) -> str:
    from nds_jax.questions.findings import bounded
    from nds_jax.questions.sales import withdrawal_loss
    from nds_jax.report.words import within

    loss, lower, upper = bounded(fit, lambda each: data.weight @ withdrawal_loss(each, data, withdraw, choke))
    if math.isnan(loss):
        return "The loss to consumers is withheld."
    bounds = within(lower, upper, "{:,.2f}".format)
    return f"If nobody would pay {choke:g} times today's price, consumers lose {loss:,.2f}{bounds} in all these rows."


@caching()
def main(run: Run) -> None:
    import numpy as np

    from nds_jax.questions.findings import check_question, unit_columns, welfare_table
    from nds_jax.report import words
    from nds_jax.report.tables import write_predictions

    run.out.claim(["predictions.csv", DROPPED_ROWS, *(["welfare.csv"] if run.flags.shock else [])])
    flags, fit = run.flags, saved_fit(run)
    data = new_table(run, fit)
    check_question(data, flags.shock, flags.by)

    if flags.choke is not None and not flags.withdraw:
        raise InputError("--choke values the loss of a good, so it needs --withdraw.")
    loss = None if flags.choke is None else _loss(fit, data, flags.withdraw, flags.choke)

    predicted = fit.predict(data).to_numpy()
    columns: dict[str, Any] = {
        "predicted": np.where(data.planned[:, None] & ~np.isnan(predicted), data.shares, predicted)
    }
    if flags.shock or flags.withdraw:
        if fit.calibration.first_stage or fit.calibration.spending_stage or data.planned.any():
            # A counterfactual is the share model's, with no residual, so it needs a baseline of that kind.
            columns["unshocked"] = fit.predict(data, shock={})
        columns["shocked"] = fit.predict(data, shock=flags.shock, withdraw=flags.withdraw)
    columns |= unit_columns(fit, data, flags.shock, flags.withdraw)
    write_predictions(data, columns, run.out.path("predictions.csv"), split="new")
    _tell_of_errors(run, fit, data, columns)
    if loss:
        run.say(loss)
    if flags.shock:
        if flags.withdraw:
            run.warn("welfare.csv is the cost of the price change alone, with no good withdrawn.")
        welfare = welfare_table(fit, data, flags.shock, flags.by)
        run.out.table("welfare", welfare)
        run.say(words.cost(welfare))
