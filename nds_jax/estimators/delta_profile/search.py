"""The fits of a profile, as lanes, and what is concluded from them."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nds_jax.batch.batch import make_batch
from nds_jax.batch.rows import PanelArrays
from nds_jax.data.calendar import calendar_for
from nds_jax.data.clusters import usual_clusters
from nds_jax.data.panel import Panel
from nds_jax.data.splits import validation_rows, without_late_goods
from nds_jax.data.to_batch import effect_units, to_arrays
from nds_jax.errors import DemandWarning, InputError, option
from nds_jax.estimators.delta_profile import sets
from nds_jax.estimators.delta_profile.results import BOTH, PAPERS_RULE, PAST_PRICES, PURCHASES, Profile
from nds_jax.estimators.delta_profile.sets import Curve, Estimate
from nds_jax.estimators.habit_test.results import OF_QUANTITIES, HabitTest
from nds_jax.estimators.habit_test.state_dependence import StateDependenceTest
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.identification import divergence_advice
from nds_jax.estimators.shares.selection import starting_point
from nds_jax.estimators.shares.solvers import (
    SHRINKAGE,
    UNIT_SHRINKAGE,
    Purpose,
    batch_shapes,
    parameter_shapes,
    rows_kl,
    training_for,
)
from nds_jax.estimators.shares.standard_units import StandardUnits
from nds_jax.habit.base import HabitKernel
from nds_jax.habit.kernels import STATIC_DELTA, STOCKS
from nds_jax.habit.memory import Memory
from nds_jax.models.base import Params, TrainedModel
from nds_jax.runtime.compute import Compute, thread_pool
from nds_jax.runtime.sweep import sweep
from nds_jax.stats.standard_errors import clustered_mean
from nds_jax.theory.habit import check_decay
from nds_jax.training.result import Status
from nds_jax.training.train import train
from nds_jax.trees import as_type, entry, select, stack

GRID = tuple(np.linspace(0.1, 0.95, 30).round(6).tolist())
_PILOTS = (0.3, 0.6, 0.85)  # the δ at which the kinds of stock are compared
_FIRMER = 10  # than a fit's first prior, under which the rational network follows a slow stock's noise, and δ with it


def _check_stands_still(kernel: HabitKernel, goods: int) -> None:
    history = np.ones((goods, len(kernel.channels)), np.float32)
    if not np.allclose(kernel.advance(np.float32(STATIC_DELTA), history, 2 * history), history):  # type: ignore[arg-type]
        raise InputError(
            f"The history of {type(kernel).__name__} moves at δ = 1. A profile takes that for no habit, "
            "so `advance` must then leave the history as it is."
        )


def _habit_test(data: Panel, settings: Settings, stock: str | None) -> HabitTest:
    calendar = calendar_for(data, settings.trend, settings.season, settings.time_effects)
    return StateDependenceTest(data, calendar, stock=stock).test


class _Fitter(NamedTuple):
    # From a table of lanes, a label and any parameters to go on from, to KL (lanes, N) and the lanes' parameters.
    over: Callable[[pd.DataFrame, str, Params | None], tuple[np.ndarray, Params | None]]
    solver: str  # in words


def _fitter(
    settings: Settings, stocks: Sequence[Any], panels: Sequence[Panel], held: np.ndarray, compute: Compute
) -> _Fitter:
    """For these settings, with any of the `stocks`. Only a `whole` lane trains on the `held` rows."""
    model, kernels = settings.model, tuple(settings.but(stock=stock).kernel for stock in stocks)
    units = effect_units(panels[0]) if settings.fixed_effects else ()
    calendar = calendar_for(panels[0], settings.trend, settings.season, settings.time_effects)
    if settings.is_standardised:
        panels = [StandardUnits.of(panel).applied_to(panel) for panel in panels]
    arrays = [to_arrays(panel, units, compute.dtype, calendar) for panel in panels]
    shapes = batch_shapes(arrays[0], settings, len(units), compute)
    training = training_for(settings, shapes, compute, rough=True)
    like = (
        parameter_shapes(model, shapes, compute)
        if training.method.resumes and isinstance(model, TrainedModel)
        else None
    )
    shared = as_type((stack(arrays), np.stack([panel.weight for panel in panels])), training.dtype)
    has_absent_goods = not all(panel.available.all() for panel in panels)
    levels: Any = None if settings.first_stage is None else np.array(settings.first_stage == "levels")
    priors = {
        "shrinkage": settings.shrinkage or SHRINKAGE,
        "unit_shrinkage": (settings.unit_shrinkage or UNIT_SHRINKAGE) if units else None,
        "smoothing": settings.smoothing or None,
    }

    @jax.jit
    def fit_at(lane: dict[str, Any], shared: tuple[PanelArrays, Array]) -> tuple[Array, Params | None]:
        """Trains the model at one δ. A `whole` lane goes on from its `start`, so that a window stays in one valley."""
        data, weight = entry(shared, lane["panel"] if len(panels) > 1 else 0)
        weight = weight * (lane["whole"] | ~held)
        memory = Memory(kernels, lane["stock"] if len(kernels) > 1 else None)
        batch = make_batch(data, memory, weight, lane["delta"], levels, len(units), has_absent_goods)
        options = training.options(lane["steps"], **priors)
        if like and isinstance(model, TrainedModel):
            fresh = model.init(lane["key"], batch.rows, batch.weight, batch.units)
            options["start"] = select(lane["whole"], lane["start"], fresh)
        result = train(model, batch, lane["key"], **options)
        losses = jnp.where(result.status == Status.DIVERGED, jnp.nan, rows_kl(model, batch, result, training))
        return losses, like and result.params

    def over(grid: pd.DataFrame, label: str, starts: Params | None) -> tuple[np.ndarray, Params | None]:
        # The static lane stands alone against the best of a grid, so stopping it early could pass for habit.
        longer = Purpose.FINAL if training.method.is_descent else Purpose.CHOICE
        steps = [training.method.steps(purpose, settings.steps) for purpose in (longer, Purpose.GRID)]
        lanes = {
            "key": np.column_stack([grid["seed"], 0 * grid["seed"]]).astype(np.uint32),
            "delta": grid["delta"].to_numpy(training.dtype),
            "panel": grid["panel"].to_numpy(np.int32),
            "stock": grid["stock"].to_numpy(np.int32),
            "whole": grid["whole"].to_numpy(bool),
            "start": as_type(
                starts or jax.tree.map(lambda leaf: np.zeros((len(grid), *leaf.shape), leaf.dtype), like),
                training.dtype,
            ),
            "steps": np.where(grid["delta"] == STATIC_DELTA, *steps).astype(np.int32),
        }
        with compute.scope():
            losses, params = sweep(fit_at, lanes, shared, compute=compute, lane_bytes=training.lane_bytes, label=label)
        return losses.astype(compute.dtype), params

    return _Fitter(over, training.method.describe())


def _check_request(given: Settings, deltas: Sequence[float]) -> None:
    if given.state not in (None, "habit", "placebo") or given.delta is not None:
        raise InputError(
            f"A profile tries every δ of a habit stock. Leave out {option('delta')}, "
            f"and {option('state')} or give it as habit."
        )
    if not deltas:
        raise InputError("The grid of δ is empty.")
    for delta in deltas:
        check_decay(delta)


def _curves(
    fitter: _Fitter, samples: pd.DataFrame, deltas: Sequence[Sequence[float]], label: str, starts: Params | None = None
) -> tuple[list[Curve], Params | None]:
    """For each sample, at its own `deltas` and from its line of `starts`; and all lanes' parameters."""
    lanes = samples.assign(delta=deltas).explode("delta").dropna()
    losses, params = (
        fitter.over(lanes, label, entry(starts, lanes.index.to_numpy())) if len(lanes) else (np.zeros((0, 0)), None)
    )
    parts = np.split(losses, np.cumsum([len(each) for each in deltas])[:-1])
    return [Curve(np.array(each), part) for each, part in zip(deltas, parts, strict=True)], params


def _joined(grid: Curve, more: Curve) -> Curve:
    if not len(more.deltas):
        return grid
    deltas, places = np.unique(np.append(grid.deltas, more.deltas), return_index=True)
    return Curve(deltas, np.vstack([grid.losses, more.losses])[places])


def _of_habit(own: Estimate, test: HabitTest, stock: str | None) -> tuple[Estimate, str]:
    """Tastes that last move the δ of purchases, but not that of past prices. A wrong kind of `stock` moves either."""
    if not test.has_effect or (test.stock and np.isnan(test.delta)):
        return Estimate(), ""
    other = Estimate(test.delta, *test.delta_interval)
    if not (stock and test.stock) or (own.lower <= other.upper and other.lower <= own.upper):
        return own, PURCHASES if np.isfinite(own.delta) else ""
    if np.isnan(own.delta) or stock == ("quantity" if test.stock in OF_QUANTITIES else test.stock):
        return other, PAST_PRICES
    return Estimate(own.delta, min(own.lower, other.lower), max(own.upper, other.upper)), BOTH


def _conclusions(
    settings: Settings, data: Panel, held: np.ndarray, test: HabitTest, grid: Curve, static: np.ndarray, more: Curve
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """One seed's rows of the table, and its row of the seeds."""
    clusters, of_held, finite = usual_clusters(data), data.weight * held, grid.finite()
    helps = sets.stock_helps(finite.losses[finite.means(data.weight * ~held).argmin()], static, of_held, clusters)
    if settings.recipe == "paper":
        grid = _joined(grid, more)
        found, passing = sets.papers_set(grid.finite(), of_held, clusters)
        (found, basis), in_set = (found, PAPERS_RULE) if helps else (Estimate(), ""), np.isin(grid.deltas, passing)
    else:
        own = sets.confidence_set(more.finite(), data.weight, clusters)
        found, basis = _of_habit(own, test, settings.stock_name)
        distance = np.abs(grid.deltas - found.delta)
        in_set = ((found.lower <= grid.deltas) & (grid.deltas <= found.upper)) | (distance == distance.min())
    kl, se = clustered_mean(grid.losses, of_held, clusters)
    status = np.where(np.isnan(kl), "diverged", "ok")
    line = {
        "verdict": test.verdict,
        "habit_helps": helps,
        "delta_hat": found.delta,
        "identified_set": found[1:] if basis else None,
        "lower": found.lower,
        "upper": found.upper,
        "basis": basis,
        "price_driven_delta": test.delta,
        "delta_interval": test.delta_interval if np.isfinite(test.delta) else None,
        "kl": np.nanmin(kl),
        "static_kl": np.average(static, weights=of_held),
    }
    return pd.DataFrame({"delta": grid.deltas, "kl": kl, "se": se, "in_set": in_set, "status": status}), line


def _choice(fitters: dict[bool, _Fitter], stocks: int, seed: int, data: Panel, held: np.ndarray) -> tuple[bool, int]:
    """Unit effects or none, on the validation rows; and then the stock on all rows, since none has more weights."""
    if stocks * len(fitters) == 1:
        return next(iter(fitters)), 0
    pilots = pd.DataFrame(itertools.product(range(stocks), _PILOTS), columns=["stock", "delta"])
    pilots = pilots.assign(seed=seed, panel=0, whole=False)
    losses = {effects: fitter.over(pilots, "choosing the stock", None)[0] for effects, fitter in fitters.items()}

    def scores(effects: bool, weight: np.ndarray) -> np.ndarray:
        return np.nan_to_num(losses[effects] @ weight, nan=np.inf)

    effects = min(fitters, key=lambda each: scores(each, data.weight * held).min())
    return effects, int(pilots["stock"][scores(effects, data.weight).argmin()])


def profile(
    given: Settings, panels: Sequence[Panel], seeds: Sequence[int], deltas: Sequence[float], compute: Compute
) -> Profile:
    """Fits every δ × seed on the earlier periods of one panel, or of one for each seed, and tests each for habit."""
    _check_request(given, deltas)
    trains = [panel.train for panel in panels]
    panels = [without_late_goods(rows) for rows in trains]
    settings = starting_point(given.but(state=given.state or "habit"), panels[0])
    if settings.shrinkage and not given.shrinkage and settings.model.rational:
        settings = settings.but(shrinkage=_FIRMER * settings.shrinkage)
    _check_stands_still(settings.kernel, len(panels[0].goods))
    held, validation = validation_rows(panels[0])
    stocks: list[Any] = [*STOCKS] if not given.stock and given.recipe == "fast" else [settings.stock]
    fitters = {
        effects: _fitter(settings.but(fixed_effects=effects), stocks, panels, held, compute)
        for effects in sorted({bool(settings.fixed_effects), bool(given.fixed_effects)})
    }

    with thread_pool(1) as pool:  # the tests owe nothing to the fits, so they run beside them
        testing = [pool.submit(_habit_test, train, settings, given.stock_name) for train in trains]
        effects, stock = _choice(fitters, len(stocks), seeds[0], panels[0], held)
        if len(stocks) > 1 and testing[0].result().stock in OF_QUANTITIES:  # which it takes only if they clearly win
            stock = stocks.index("quantity")
        fitter, settings = fitters[effects], settings.but(stock=stocks[stock], fixed_effects=effects, delta=None)
        of_seed = np.arange(len(seeds)) % len(panels)
        samples = pd.DataFrame({"seed": seeds, "panel": of_seed, "stock": stock, "whole": False})
        curves, params = _curves(
            fitter, samples, [[*sorted(set(map(float, deltas))), STATIC_DELTA]] * len(seeds), "δ × seeds"
        )
        grids, is_paper, points = [entry(curve, np.s_[:-1]) for curve in curves], settings.recipe == "paper", []
        for seed, grid, at in zip(seeds, map(Curve.finite, grids), of_seed, strict=True):
            if not len(grid.deltas):
                raise InputError(f"Every fit of seed {seed} diverged. {divergence_advice(settings)}")
            weight, free = panels[at].weight, int(panels[at].available.sum()) - len(held)
            points.append(sets.finer(grid, weight * held) if is_paper else sets.window(grid, weight, free))
        best = [np.nanargmin(grid.means(panels[at].weight)) for grid, at in zip(grids, of_seed, strict=True)]
        starts = entry(params, np.arange(len(seeds)) * len(curves[0].deltas) + best)
        more, _ = _curves(fitter, samples.assign(whole=not is_paper), points, "refining", starts)
        tests = tuple(each.result() for each in testing)

    tables, lines = {}, []
    for seed, at, grid, curve, near in zip(seeds, of_seed, grids, curves, more, strict=True):
        tables[seed], line = _conclusions(settings, panels[at], held, tests[at], grid, curve.losses[-1], near)
        lines.append({"seed": seed} | line)
    table = pd.concat(tables, names=["seed"]).reset_index("seed").reset_index(drop=True)
    if diverged := int((table["status"] == "diverged").sum()):
        warnings.warn(f"{diverged} of {len(table)} fits diverged, and are marked in the table.", DemandWarning, 3)
    return Profile(table, pd.DataFrame(lines), settings, validation, fitter.solver, tests)
