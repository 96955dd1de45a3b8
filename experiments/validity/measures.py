"""What the study estimates, its true value, and how estimates are scored."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import nds_jax as nds
from experiments.validity.markets import SimulatedMarket, Situations

RISE = 0.1  # in the price of the first good, for CV


def labels(goods: int) -> pd.DataFrame:
    """A line for each number that `estimates` gives."""
    lines = [
        (f"{'own' if good == price else 'cross'}, {place}", good, price)
        for place in ("aggregate", "at the means")
        for good in range(goods)
        for price in range(goods)
    ]
    return pd.DataFrame([*lines, ("CV, % of spending", 0, 0)], columns=["quantity", "good", "price"])


def estimates(fit: nds.Fit, data: nds.Panel) -> np.ndarray:
    matrices = [fit.elasticities(data, at=place).marshallian.to_numpy().ravel() for place in ("aggregate", "means")]
    loss = fit.welfare(data, {data.goods[0]: RISE}).iloc[0]
    return np.concatenate([*matrices, [100 * loss["cv"] / loss["expenditure"]]])


def truth(market: SimulatedMarket) -> Callable[[Situations], Array]:
    """The true `estimates` for a sample's own rows. Where units differ in kind, the means have no true value."""

    def of_row(row: Any) -> tuple[Array, Array, Array]:
        shares, prices, money = market.share_fn(row.tastes, row.kind), row.prices, row.expenditure
        loss = nds.compensating_variation(shares, prices, jnp.asarray(prices).at[0].mul(1 + RISE), money, steps=4)
        return nds.elasticities(shares, prices, money).marshallian, money * shares(prices, money), loss

    def of_sample(situations: Situations) -> Array:
        matrices, spending, losses = jax.vmap(of_row)(situations)
        aggregate = jnp.einsum("nij,ni->ij", matrices, spending) / spending.sum(axis=0)[:, None]
        at_means = of_row(jax.tree.map(lambda part: part.mean(axis=0), situations))[0] * (
            np.nan if market.of_kind else 1
        )
        return jnp.concatenate([aggregate.ravel(), at_means.ravel(), 100 * losses.sum()[None] / spending.sum()])

    return jax.jit(of_sample)


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """A line for each design, quantity and model, over its samples and goods.

    `bias` is the largest over the goods, as a part of the truth for own-price elasticities and CV. `width` is over
    that of ±1.96 times the RMSE, which is what an interval that knew the errors would need.
    """
    draws = draws.dropna(subset="truth").eval("error = estimate - truth").eval("square = error ** 2")
    has_interval = draws["lower"].notna()
    draws = draws.assign(
        covered=draws["truth"].between(draws["lower"], draws["upper"]).astype(float).where(has_interval),
        width=draws["upper"] - draws["lower"],
        size=draws["error"].abs(),
    )
    case = ["held_out", "design", "quantity", "model"]
    cells = draws.groupby([*case, "good", "price"], sort=False)[["error", "square", "truth", "width"]].mean()
    is_cross = cells.index.get_level_values("quantity").str.startswith("cross")
    cells = cells.assign(
        bias=(cells["error"] / cells["truth"].where(~is_cross, 1)).abs(),
        width=cells["width"] / (2 * 1.96 * np.sqrt(cells["square"])),
    )
    by_cell, by_draw = cells.groupby(case), draws.groupby(case)
    return pd.DataFrame(
        {
            "samples": by_draw["sample"].nunique(),
            "bias": by_cell["bias"].max(),
            "rmse": np.sqrt(by_draw["square"].mean()),
            "worst": by_draw["size"].max(),
            "coverage": by_draw["covered"].mean(),
            "width": by_cell["width"].mean(),
        }
    )
