"""Fits a demand system to a table, and writes a report, tables and the model.

Give --data and its columns, or --example for a small simulated table of drinks.
"""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import DROPPED_ROWS, Run
from nds_jax.errors import InputError

if TYPE_CHECKING:
    from nds_jax.report.findings import Findings

EXAMPLE = {
    "data": str(Path(__file__).parents[1] / "example.csv"), "good": "drink", "price": "price", "quantity": "units",
    "unit": "store", "time": "week", "features": "promotion", "test_from": "49",
}  # fmt: skip
_AS_LATEX = (
    "benchmarks", "unit_errors", "regularity", "first_stage", "exogeneity", "restriction_tests", "likelihood",
    "coefficients", "deaton",
)  # fmt: skip
_RESULTS = (
    "model.nds", "report.html", "metrics.json", DROPPED_ROWS, "joint_elasticities.csv", "welfare_path.csv",
    *table_files("predictions", "diagnostics", "free_elasticities", "engel_curves", "long_run", "choices"),
    *table_files("aggregate_elasticities", "elasticities", "welfare", *_AS_LATEX, latex=True),
)  # fmt: skip
_MOST_LATEX_LINES = 120
_MOST_LATEX_GOODS = 15


def define_question(flags: shared.Flags) -> None:
    absl.DEFINE_multi_string("shock", [], "A price change, as GOOD:+10%. Repeatable.", flag_values=flags)
    by = 'Split the cost of --shock by a key column, a covariate, "quintile" (per head) or "expenditure".'
    absl.DEFINE_string("by", None, by, flag_values=flags)


def define_sampling(flags: shared.Flags, replications: int) -> None:
    shared.define_seeds(flags, 1, "How many networks are trained and combined.")
    absl.DEFINE_integer(
        "bootstrap", replications, "Directions of the covariance, or refits; 0 for no intervals.", 0, flag_values=flags
    )
    resample = "The clusters: unit, time, both, row, cluster or market. By default, what the data have."
    absl.DEFINE_string("resample", None, resample, flag_values=flags)
    absl.DEFINE_bool("refit", False, "Take intervals from full refits, as a check on the formula.", flag_values=flags)


def sampling(flags: shared.Flags) -> dict[str, Any]:
    return {name: flags[name].value for name in ("seed", "seeds", "bootstrap", "resample", "refit")}


def define_table(flags: shared.Flags) -> None:
    absl.DEFINE_bool("example", False, "Fit the packaged example, with its columns preset.", flag_values=flags)
    shared.define_data(flags)


def define(flags: shared.Flags) -> None:
    define_table(flags)
    shared.define_model(flags)
    define_sampling(flags, 100)
    define_question(flags)
    absl.DEFINE_string(
        "focus", None, "The good that the findings are about. By default the largest.", flag_values=flags
    )


def use_example(run: Run) -> None:
    flags = run.flags
    if flags.data:
        raise InputError("--example brings its own table. Give either it or --data.")
    for name, value in EXAMPLE.items():
        if not flags[name].present:
            flags[name].value = value
    run.record_input(Path(flags.data))


def _write_tables(run: Run, found: "Findings") -> None:
    import pandas as pd

    from nds_jax.report.tables import to_latex

    for name, table in found.tables().items():
        run.out.table(name, table, latex=name in _AS_LATEX and len(table) <= _MOST_LATEX_LINES)
    if found.welfare is not None and len(found.welfare) <= _MOST_LATEX_LINES:
        narrow = found.welfare[["shock", "group", "cv", "cv_lower", "cv_upper", "ev", "surplus"]]
        run.out.text("welfare.tex", to_latex(narrow.dropna(axis=1, how="all")))
    if len(found.data.goods) <= _MOST_LATEX_GOODS:
        for name, (tables, _, _) in (("elasticities", found.elasticities), ("aggregate_elasticities", found.aggregate)):
            matrix = pd.concat([tables.marshallian, tables.expenditure], axis=1)
            run.out.text(f"{name}.tex", to_latex(matrix, digits=3))


def main(run: Run) -> None:
    import nds_jax as nds
    from nds_jax.questions.findings import check_question, unit_columns
    from nds_jax.report import findings, page, words
    from nds_jax.report.tables import write_predictions
    from nds_jax.runtime.cache import caching

    run.out.claim(_RESULTS)
    flags = run.flags
    if flags.example:
        use_example(run)
    model = shared.model(flags)
    data = shared.read_data(flags)
    run.tell_of(data)
    check_question(data, flags.shock, flags.by, flags.focus)

    fit = nds.fit(model, data, compute=run.compute, **sampling(flags), **shared.settings(flags))
    nds.save(fit, run.out.path("model.nds"))
    run.say(fit.summary(), "")

    with caching():
        found = findings.gather(fit, data, shock=flags.shock, by=flags.by, focus=flags.focus)
        columns = {"predicted": fit.predict(data), **unit_columns(fit, data)}
        write_predictions(data, columns, run.out.path("predictions.csv"))
        _write_tables(run, found)
        run.out.text("report.html", page.render(found, command=run.command, caveats=run.caveats))
    run.out.json("metrics.json", found.metrics() | {"warnings": run.caveats})
    if "likelihood" in found.estimation:
        run.say(found.estimation["likelihood"].to_string(index=False, float_format="{:.2f}".format), "")
    if found.comparison is not None:
        run.say(found.comparison.to_string(float_format="{:#.4g}".format), "")
    run.say(
        "Checks",
        *(
            textwrap.fill(line, 110, initial_indent="  ", subsequent_indent=" " * 10, break_on_hyphens=False)
            for line in words.checklist(found.diagnostics)
        ),
        "",
    )
    run.tell_findings(page.headlines(found))
