"""Sets prices from a saved model: the best for one seller or, with --owner, rivals' after a change.

The table needs the columns that the model was fitted with, but may lack the sales. A figure for goods is one for all,
such as 10%, or GOOD:VALUE for each that has one.
"""

from typing import Any

from absl import flags as absl

from nds_jax.cli import flags as shared
from nds_jax.cli import predict
from nds_jax.cli.output import table_files
from nds_jax.cli.run import DROPPED_ROWS, Run

_TEXTS = {
    "cost": "The column of costs of one more unit, or figures for goods. Wide layout: a column for each good.",
    "margin": "In place of --cost: price less cost, in percent of the price. A column, or figures such as 30%.",
    "vat": "The rate of VAT that the table's prices hold, such as 20%. Costs and margins are without it.",
    "rules": "A table with a row for each good: good, and any of line, min_price, max_price, max_cut, max_rise, "
    "ending and step. Goods with the same line share a price.",
    "bounds": 'The largest change in a price; or a cut and a rise, as -5%,10%; or "none". '
    "By default 10%, and none with --owner.",
    "cap": "The most by which the average price may rise. 0% keeps it level.",
    "at": '"latest" prices the rows with no sales, or else each unit\'s last. '
    '"means", the default with --owner, prices its mean row.',
    "owner": "The column that names each good's owner, or GOOD:OWNER for each. Today's prices are then an equilibrium.",
    "new_owner": "The column that names each good's owner after a deal, or GOOD:OWNER for those that are sold.",
    "savings": "The fraction of the merging owners' costs that they save, such as 5%.",
}
_REPEATABLE = {
    "hold": "Goods whose prices stay as they are. One with no cost is someone else's.",
    "merge": "The owners that merge, A,B. One with a comma in its name takes a flag of its own.",
    "cost_shock": "A change in costs, such as tea:+10%.",
    "tax": "An ad valorem tax on the seller's price, such as cola:20%.",
    "unit_tax": "A tax on each unit, such as cola:0.25.",
}
_SWITCHES = {
    "chain": "One price for each good in all units. Rivals change theirs by one percentage.",
    "keep_revenue": "Revenue may not fall.",
}


def define(flags: shared.Flags) -> None:
    predict.define_inputs(flags)
    for name, text in _TEXTS.items():
        absl.DEFINE_string(name, None, text, flag_values=flags)
    for name, text in _REPEATABLE.items():
        absl.DEFINE_multi_string(name, [], f"{text} Repeatable.", flag_values=flags)
    for name, text in _SWITCHES.items():
        absl.DEFINE_bool(name, False, text, flag_values=flags)
    absl.DEFINE_string("run", "short", '"short", or "long" for prices that last.', flag_values=flags)
    absl.DEFINE_integer("periods", None, "Price so many of each unit's last rows, each by itself.", flag_values=flags)
    elasticity = "Of the volume of all the goods to all their prices, in place of the fitted one."
    absl.DEFINE_float("category_elasticity", None, elasticity, flag_values=flags)


def main(run: Run) -> None:
    from nds_jax.pricing.terms import OPTIONS, column_names
    from nds_jax.questions import sales
    from nds_jax.report import price_page

    run.out.claim(["prices.html", DROPPED_ROWS, *table_files("prices", "changes", "profit_curves", "sensitivity")])
    flags, fit = run.flags, predict.saved_fit(run)
    sales.require_free_spending(fit)
    asked: dict[str, Any] = {name: flags[name].value for name in OPTIONS if flags[name].value not in (None, "")}
    columns = column_names(fit.goods, asked)
    data = predict.new_table(run, fit, **columns)
    pricing = fit.price(data, **{name: value for name, value in asked.items() if name not in columns})

    run.out.table("prices", pricing.prices)
    curves = pricing.curves.melt(value_name="profit_change", ignore_index=False)
    for name, table in (("changes", pricing.changes), ("profit_curves", curves), ("sensitivity", pricing.sensitivity)):
        if len(table):
            run.out.table(name, table)
    run.out.text("prices.html", price_page.render(pricing, command=run.command, caveats=run.caveats))
    run.say("", price_page.title(pricing))
    run.tell_findings(price_page.headlines(pricing))
