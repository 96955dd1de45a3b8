"""A Monte Carlo study of bias, RMSE and coverage, for elasticities and CV.

The rational model runs with the defaults that users get. LA-AIDS and a share logit are told the design's unit effects,
season and trend. Designs that played no part in setting the defaults are reported apart.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from absl import flags as absl
from jax import Array

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from experiments.designs.markets import DESIGNS, HELD_OUT, TUNING, SimulatedMarket, Situations, Stores
from nds_jax.cli import flags as shared
from nds_jax.cli.output import table_files
from nds_jax.cli.run import Run, launch
from nds_jax.estimators.requests import check_taken, taken_by
from nds_jax.models.base import SolvedModel
from nds_jax.questions.welfare import mean_cv

RISE = 0.1  # in the price of the first good, for CV


def define(flags: shared.Flags) -> None:
    shared.define_model(flags, "rational,laaids,linear_orth")
    shared.define_seeds(flags, 1, "How many networks each fit combines.")
    absl.DEFINE_string("designs", "tuning,held_out", "Names of designs, or of those two groups.", flag_values=flags)
    absl.DEFINE_integer("samples", 20, "Samples of each design.", lower_bound=2, flag_values=flags)
    absl.DEFINE_integer("bootstrap", 60, "Replications for each fit, or 0 for none.", lower_bound=0, flag_values=flags)


def quantities(goods: int) -> list[str]:
    """A name for each number that `estimates` gives."""
    kinds = np.where(np.eye(goods), "own", "cross").ravel()
    return [*(f"{kind}, {place}" for place in ("aggregate", "at the means") for kind in kinds), "CV, % of spending"]


def estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    matrices = [fit.elasticities(data, at=place).marshallian.to_numpy().ravel() for place in ("aggregate", "means")]
    loss = mean_cv(fit, data, {data.goods[0]: RISE})
    return np.concatenate([*matrices, [100 * loss / data.expenditure.mean()]])


@partial(jax.jit, static_argnums=0)
def truth(market: SimulatedMarket, situations: Situations) -> Array:
    """The true `estimates` for a sample's own rows. Where units differ in kind, the means have no true value."""

    def of_row(row: Situations) -> tuple[Array, Array, Array]:
        shares, prices, money = market.share_fn(row.tastes, row.kind), row.prices, row.expenditure
        loss = nds.compensating_variation(shares, prices, prices.at[0].mul(1 + RISE), money, steps=4)
        return nds.elasticities(shares, prices, money).marshallian, money * shares(prices, money), loss

    matrices, spending, losses = jax.vmap(of_row)(situations)
    aggregate = jnp.einsum("nij,ni->ij", matrices, spending) / spending.sum(axis=0)[:, None]
    at_means = jnp.nan * aggregate
    if market.of_kind is None:
        at_means = of_row(jax.tree.map(lambda part: part.mean(axis=0), situations))[0]
    return jnp.concatenate([aggregate.ravel(), at_means.ravel(), 100 * losses.sum()[None] / spending.sum()])


def _told(market: SimulatedMarket) -> dict[str, Any]:
    """What a model that chooses nothing must be given."""
    if not isinstance(market, Stores):
        return {}
    return {"fixed_effects": True} | ({"season": "year", "trend": True} if market.calendar else {})


def _checks(draw: Draw, fit: nds.Fit) -> pd.DataFrame:
    table, reason = fit.diagnostics(draw.data), fit.quantities.why_withheld if fit.quantities else ""
    table.loc[len(table)] = ["category", not reason, reason]
    return table.assign(sample=draw.seed)


def main(run: Run) -> None:
    run.out.claim(["estimates.csv", "diagnostics.csv", *table_files("validity", latex=True)])
    flags, given, rows, checks = run.flags, shared.settings(run.flags), [], []
    models = {name: shared.model(flags, name) for name in shared.items(flags.model)}
    check_taken(list(models.values()), given)
    groups = {"tuning": list(TUNING), "held_out": list(HELD_OUT)}
    asked = shared.designs(flags.designs, [*groups, *DESIGNS])

    for design in dict.fromkeys(design for name in asked for design in groups.get(name, [name])):
        run.say(design)
        market = DESIGNS[design]
        draws = list(market.draws(range(flags.seed, flags.seed + flags.samples)))
        for name, model in models.items():
            case = {"held_out": design in HELD_OUT, "design": design, "model": name}
            options = _told(market) if isinstance(model, SolvedModel) else {}
            options |= taken_by(model, given) | {"seeds": flags.seeds, "bootstrap": flags.bootstrap}
            for draw, fit in monte_carlo.fitted(run, model, draws, **options):
                true = truth(market, draw.hidden.situations)
                rows.append(
                    monte_carlo.beside_truth(draw, fit, estimates, quantities(market.goods), true).assign(**case)
                )
                checks.append(_checks(draw, fit).assign(**case))

    found, diagnostics = pd.concat(rows, ignore_index=True), pd.concat(checks, ignore_index=True)
    run.out.table("estimates", found)
    run.out.table("diagnostics", diagnostics)
    monte_carlo.report(run, "validity", monte_carlo.summarise(found, "held_out", "design", "model"))
    passed = diagnostics.groupby(["model", "design", "sample"])["passed"].all().groupby("model").mean()
    run.say("", *(f"Some check fails in {1 - fraction:.1%} of the {name} fits." for name, fraction in passed.items()))


if __name__ == "__main__":
    launch(main, define, "python -m experiments.validity", __doc__)
