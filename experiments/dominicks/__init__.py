"""The paper's empirical section, on Dominick's analgesics.

Give the raw files (--movement and --products), or a ready panel (--data) with the columns store, week, good, price and
revenue. The test weeks start at 351 if the panel spans that week, and are else its last quarter.

--model takes a list, or "all". A name is a model, then _static, _habit, _window or _placebo, then _fe for store
effects, _cf for the control function and _unpenalised. Named alone, neural and rational choose their own context.
"""

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import DROPPED_ROWS, Run


def define(flags: shared.Flags) -> None:
    absl.DEFINE_string("movement", None, "The movement file, such as wana.csv.", flag_values=flags)
    absl.DEFINE_string("products", None, "The product list, such as upcana.csv.", flag_values=flags)
    absl.DEFINE_string("price_index", "revenue_weighted", "revenue_weighted or fixed_weight.", flag_values=flags)
    absl.DEFINE_string("deltas", "0.2,0.4,0.6,0.7,0.8,0.9,0.95", "The grid of δ, unless --delta.", flag_values=flags)
    bootstrap = "Replications for the intervals; 0 for none. By default only the two fits of habit_cost have them."
    absl.DEFINE_integer("bootstrap", None, bootstrap, 0, flag_values=flags)
    strength = "The part of the stock that people feel they must buy, for the assumed line of habit_cost."
    absl.DEFINE_float("strength", 0.3, strength, 0, 0.99, flag_values=flags)
    shared.define_seeds(flags, 2, "Networks for each model: pooled or, with --recipe=paper, reported as their mean.")
    shared.define_model(flags, "all")
    shared.define_data(flags)


def results() -> list[str]:
    tables = "panel", "products", "profile", "fits", "elasticity_matrices", "demand_curves", "convergence"
    as_latex = "dropped", "descriptives", "delta", "accuracy", "elasticities", "welfare", "intervals", "first_stage"
    figures = "profile", "accuracy", "elasticities", "elasticities_all", "demand_curves", "convergence"
    return [
        "panel.txt",
        DROPPED_ROWS,
        *table_files(*tables, "decomposition"),
        *table_files(*as_latex, "regularity", "segmentation", "habit_cv", "habit_cost", latex=True),
        *(f"{name}.png" for name in (*figures, "decomposition", "segmentation")),
    ]


def main(run: Run) -> None:
    from experiments.common import variants
    from experiments.dominicks import fits, habit_cost, measures, panel, report

    run.out.claim(results())
    flags = run.flags
    names = variants.listed(flags.model, fits.EVERYTHING, shared.settings(flags))
    deltas = shared.numbers("deltas", flags.deltas)
    data = panel.load(run)
    study = fits.Study(run, data, twins := habit_cost.twins(names))
    if profile := study.profile(names, deltas):
        report.write_profile(run.out, profile)
        effects = " Both fits have store effects." if profile.settings.fixed_effects else ""
        run.say(profile.summary() + effects)

    measured, firsts = {}, {}
    for name, seen, copies in study.fits(names):
        measured[name] = [measures.measure(fit, seen) for fit in copies]
        firsts[name] = copies[0], seen
    habit = next((pair for pair in firsts.values() if pair[0].settings.state == "habit"), None)
    parts = {(name, seed): part for name in names for seed, part in enumerate(measured[name], flags.seed)}
    found = measures.Measured(*variants.gathered(parts, "model", "seed"))

    accuracy = report.write_tables(run.out, found, data)
    report.write_figures(run.out, found, data, measures.segmentation(data, habit))
    run.say("", "Errors in shares on the test weeks:", accuracy.to_string(float_format="{:.4f}".format, na_rep="-"))
    if len(added := measures.added_by_habit(firsts)):
        run.out.table("habit_cv", added, latex=True)
        heading = "What habit adds to the CV of a 10% rise, in percent; --bootstrap gives the 95% intervals:"
        run.say("", heading, added.to_string(float_format="{:.1f}".format, na_rep="-"))
    if twins:
        (with_habit, seen), good = firsts[twins[0]], measures.contrasted(data)[1]
        costs = habit_cost.table(with_habit, firsts[twins[1]][0], seen, good, flags.strength)
        run.out.table("habit_cost", costs, latex=True)
        heading = f"What 10% on {good} costs in the average store-week, by {twins[0]} and {twins[1]}:"
        run.say("", heading, costs.to_string(float_format="{:.2f}".format, na_rep="-"))
        if costs["cv"].isna().any():
            run.say(f"The measured path is withheld. {with_habit.carryover and with_habit.carryover.why_withheld}")
