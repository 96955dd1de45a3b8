"""The studies' Monte Carlo harness: draw samples, fit them as lanes, and score estimates against the truth."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from tqdm import tqdm

import nds_jax as nds
from nds_jax.cli.run import Run
from nds_jax.trees import entry

_AT_ONCE = 50  # samples, as lanes of the same sweeps


class Draw(NamedTuple):
    seed: int
    data: nds.Panel
    hidden: Any  # what the design simulated, from which the truth follows


class Design(ABC):
    """A way of drawing samples. Subclasses are frozen dataclasses, so that each compiles once."""

    @abstractmethod
    def simulate(self, key: Array) -> Any:
        """One sample as a pytree of arrays. It is pure, so a seed can be a lane."""

    @abstractmethod
    def observe(self, simulated: Any) -> nds.Panel:
        """What an analyst sees of it."""

    def draws(self, seeds: Sequence[int]) -> Iterator[Draw]:
        """The same seed gives the same sample, whatever others are drawn with it."""
        for start in range(0, len(seeds), _AT_ONCE):
            some = seeds[start : start + _AT_ONCE]
            with nds.Compute().scope():
                simulated = jax.device_get(_simulate(self, np.array(some)))
            for lane, seed in enumerate(some):
                yield Draw(seed, self.observe(entry(simulated, lane)), entry(simulated, lane))

    def draw(self, seed: int) -> Draw:
        return next(self.draws([seed]))


@partial(jax.jit, static_argnums=0)
def _simulate(design: Design, seeds: Array) -> Any:
    return jax.vmap(lambda seed: design.simulate(jax.random.key(seed)))(seeds)


def sample_draws(dgp: str, seeds: Sequence[int], **design: Any) -> list[Draw]:
    """From `nds.sample`, in the paper's design. `hidden` is the `Sample`."""
    samples = [nds.sample(dgp, seed=seed, **design) for seed in seeds]
    return [Draw(seed, sample.data, sample) for seed, sample in zip(seeds, samples, strict=True)]


def normals(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Standard normal arrays of these shapes. They come from one draw, since each draw is slow to compile."""
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    parts = jnp.split(jax.random.normal(key, (ends[-1],)), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def autoregressive(shocks: Array, persistence: float = 0.9) -> Array:
    """Standard normal `shocks` as a stationary AR(1) of the same variance, along the first axis."""

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        now = persistence * last + (1 - persistence**2) ** 0.5 * shock
        return now, now

    return jnp.concatenate([shocks[:1], jax.lax.scan(step, shocks[0], shocks[1:])[1]])


def fitted(run: Run, model: Any, draws: Sequence[Draw], **options: Any) -> Iterator[tuple[Draw, nds.Fit]]:
    """Each draw with its fit. The first fit has the seed `--seed`, the second the next, and so on."""
    for start in range(0, len(draws), _AT_ONCE):
        some, seed = draws[start : start + _AT_ONCE], run.flags.seed + start
        fits = nds.fit_many(model, [draw.data for draw in some], seed=seed, compute=run.compute, **options)
        yield from tqdm(zip(some, fits, strict=True), "measuring", len(some), delay=2, disable=not run.compute.progress)


def beside_truth(
    draw: Draw, fit: nds.Fit, estimates: Callable[[nds.Fit, nds.Panel], Any], quantities: Sequence[str], truth: Any
) -> pd.DataFrame:
    """A row for each of the `estimates` that has a true value, with its interval if the fit has replications."""
    with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):  # what is withheld is counted as such
        if fit.replications is None:
            found = {"estimate": estimates(fit, draw.data), "lower": np.nan, "upper": np.nan}
        else:
            found = fit.interval(lambda fit: estimates(fit, draw.data))._asdict()
    table = pd.DataFrame({"sample": draw.seed, "quantity": quantities, "truth": np.asarray(truth), **found})
    return table.reset_index(names="entry").dropna(subset="truth")


def summarise(rows: pd.DataFrame, *cases: str) -> pd.DataFrame:
    """A row for each case and quantity, over its samples and its entries, such as the goods.

    `bias` is the mean error over the mean size of the truth. `worst_bias` is the largest mean error of any entry, and
    `worst_relative_bias` the same as a fraction of its truth. `median_error` is relative too. `width` is over that of
    ±1.96 times the RMSE, which an interval that knew the errors would need. Withheld figures count only as `withheld`.
    """

    def summary(rows: pd.DataFrame) -> pd.Series:
        error, has_interval = rows["estimate"] - rows["truth"], rows["lower"].notna()
        parts = rows.assign(error=error, square=error**2, width=rows["upper"] - rows["lower"])
        entries = parts.groupby("entry")[["error", "square", "truth", "width"]].mean()
        figures = {
            "samples": rows["sample"].nunique(),
            "bias": error.mean() / rows["truth"].abs().mean(),
            "worst_bias": entries["error"].abs().max(),
            "worst_relative_bias": (entries["error"] / entries["truth"]).abs().max(),
            "rmse": parts["square"].mean() ** 0.5,
            "median_error": (error / rows["truth"]).abs().median(),
            "coverage": rows["truth"].between(rows["lower"], rows["upper"])[has_interval].mean(),
            "width": (entries["width"] / (2 * 1.96 * entries["square"] ** 0.5)).mean(),
            "withheld": error.isna().mean(),
        }
        return pd.Series(figures)

    return rows.groupby([*cases, "quantity"], sort=False).apply(summary).astype({"samples": int})


def report(run: Run, name: str, table: pd.DataFrame) -> None:
    """Writes a table of results as CSV and LaTeX, and prints it."""
    run.out.table(name, table, latex=True)
    run.say("", table.to_string(float_format="{:.3g}".format, na_rep=""))
