"""What a study can estimate, and how its samples are run: many at once, resumably, and with failures counted."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import nds_jax as nds
from experiments.common.monte_carlo import Draw
from experiments.study.consumers import PERIODS, RISE, Cell
from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.errors import is_out_of_memory, unknown
from nds_jax.estimators.requests import check_taken, taken_by, to_settings
from nds_jax.models.names import MODELS
from nds_jax.questions.dynamics import has_dynamics
from nds_jax.runtime.atomic import atomic_write

_AT_ONCE = 50
_NONE = (np.nan, np.nan, np.nan)

Estimates = dict[str, tuple[float, ...]]
"""Under each quantity: the estimate, and its bounds. One that is missing was withheld."""


class Estimator(NamedTuple):
    name: str
    truths: Callable[[Cell, Draw], dict[str, float]]
    estimates: Callable[[Sequence[Draw]], list[Estimates]]


def _rate(happened: bool) -> tuple[float, ...]:
    return float(happened), np.nan, np.nan


def _true_habit(cell: Cell) -> dict[str, float]:
    return {"effect found": float(bool(cell.delta))} | ({"delta": cell.delta[0]} if len(set(cell.delta)) == 1 else {})


def _true_profile(cell: Cell, _: Draw) -> dict[str, float]:
    return _true_habit(cell) | {"stock helps": float(bool(cell.delta or cell.lasting_tastes))}


def _profiles(run: Run, draws: Sequence[Draw]) -> list[Estimates]:
    model, panels = shared.model(run.flags, _of_profile(run.flags)), [draw.data for draw in draws]
    given = taken_by(model, shared.settings(run.flags))
    found = nds.profile_delta(model, panels, seed=draws[0].seed, compute=run.compute, **given)
    return [
        {
            "effect found": _rate(test.has_effect),
            "stock helps": _rate(line["habit_helps"]),
            "delta": (line["delta_hat"], line["lower"], line["upper"]),
        }
        for test, line in zip(found.tests, found.seeds.to_dict("records"), strict=True)
    ]


def _true_test(cell: Cell, draw: Draw) -> dict[str, float]:
    if not cell.delta:
        return _true_habit(cell)
    each = zip(draw.data.goods, np.broadcast_to(cell.delta, cell.goods), strict=True)
    differ = {"decays differ": float(len(set(cell.delta)) > 1)}
    return _true_habit(cell) | differ | {f"delta of {good}": delta for good, delta in each}


def _tests(stock: str | None, draws: Sequence[Draw]) -> list[Estimates]:
    def of_test(test: Any) -> Estimates:
        found = {"effect found": _rate(test.has_effect), "delta": (test.delta, *test.delta_interval)}
        found |= {"decays differ": _rate(np.isnan(test.delta))} if test.stock else {}
        return found | {f"delta of {good}": tuple(line) for good, line in test.by_good.iterrows()}

    return [of_test(nds.habit_test(draw.data, stock=stock)) for draw in draws]


def _of_fits(data: nds.Panel) -> list[str]:
    return [*(f"elasticity of {good}" for good in data.goods), "cv", f"cv in period {PERIODS}"]


def _true_demand(cell: Cell, draw: Draw) -> dict[str, float]:
    with nds.Compute().scope():
        return dict(zip(_of_fits(draw.data), np.concatenate(cell.truth(draw.hidden)).tolist(), strict=True))


def _answers(fit: nds.Fit, data: nds.Panel) -> Estimates:
    """A static model says that every period costs the same."""

    def own(fit: nds.Fit) -> np.ndarray:
        return np.diag(fit.elasticities(data, at="aggregate").marshallian)

    still: dict[str, Any] = {} if has_dynamics(fit) else {"delta": 0, "strength": 0}
    path = fit.welfare_path(data, {data.goods[1]: RISE}, PERIODS, **still).iloc[[0, -1]]
    lines = np.transpose(fit.interval(own)) if fit.replications else own(fit)[:, None] * [1, np.nan, np.nan]
    lines = np.vstack([lines, path.reindex(columns=["cv", "cv_lower", "cv_upper"])])
    return dict(zip(_of_fits(data), map(tuple, lines), strict=True))


def _fits(run: Run, name: str, draws: Sequence[Draw]) -> list[Estimates]:
    model = shared.model(run.flags, name)
    options = taken_by(model, shared.settings(run.flags))
    options |= {"seed": draws[0].seed, "bootstrap": run.flags.bootstrap}
    fits = nds.fit_many(model, [draw.data for draw in draws], compute=run.compute, **options)
    counted = tqdm(zip(fits, draws, strict=True), "measuring", len(fits), delay=2, disable=not run.compute.progress)
    return [_answers(fit, draw.data) for fit, draw in counted]


def _of_profile(flags: shared.Flags) -> str:
    return "neural" if flags.recipe == "paper" else "rational"


def named(run: Run) -> dict[str, Estimator]:
    """Those of `--estimators`. Settings that are wrong are refused here, or they would fail in every sample."""
    flags, found = run.flags, {}
    others: dict[str, Any] = {
        "profile": (_true_profile, partial(_profiles, run)),
        "habit_test": (_true_test, partial(_tests, flags.stock)),
    }
    for name in shared.items(flags.estimators):
        if name not in (*others, *MODELS):
            raise unknown("estimator", name, (*others, *MODELS))
        truths, estimates = others.get(name, (_true_demand, partial(_fits, run, name)))
        found[name] = Estimator(name, truths, estimates)
    models = [
        shared.model(flags, name if name in MODELS else _of_profile(flags)) for name in found if name != "habit_test"
    ]
    if models:
        check_taken(models, shared.settings(flags))
    elif unused := sorted(shared.settings(flags).keys() - {"stock"}):
        raise nds.InputError(f"The test of habit would ignore --{unused[0]}. Leave it out.")
    for model in models:
        to_settings(model, taken_by(model, shared.settings(flags)))
    return found


def _each(estimator: Estimator, draws: Sequence[Draw]) -> list[Estimates | str]:
    """Or else why a sample failed. One failure ends a whole batch, which is then run in halves."""
    try:
        with warnings.catch_warnings(action="ignore", category=nds.DemandWarning):  # what is withheld is counted
            return [*estimator.estimates(draws)]
    except (ValueError, ArithmeticError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        if len(draws) == 1:
            return [str(error)]
        return [*_each(estimator, draws[: len(draws) // 2]), *_each(estimator, draws[len(draws) // 2 :])]


def _lines(estimator: Estimator, cell: Cell, draws: Sequence[Draw]) -> pd.DataFrame:
    faults = {draw.seed: cell.fault(draw.hidden["expected"]) for draw in draws}
    usable = [draw for draw in draws if not faults[draw.seed]]
    results = dict(zip((draw.seed for draw in usable), _each(estimator, usable) if usable else (), strict=True))
    lines = []
    for draw in draws:
        found = results.get(draw.seed, faults[draw.seed])
        estimates, failure = ({}, found) if isinstance(found, str) else (found, None)
        for quantity, truth in estimator.truths(cell, draw).items():
            lines.append((draw.seed, quantity, truth, *estimates.get(quantity, _NONE), failure))
    return pd.DataFrame(lines, columns=["seed", "quantity", "truth", "estimate", "lower", "upper", "failure"])


def measured(run: Run, estimator: Estimator, cell: Cell, seeds: Sequence[int]) -> pd.DataFrame:
    """A line for each seed and quantity. Finished batches are kept with the run's lanes, by their digest."""
    parts = []
    for start in tqdm(range(0, len(seeds), _AT_ONCE), "batches", delay=2, disable=not run.compute.progress):
        draws = list(cell.draws(seeds[start : start + _AT_ONCE]))
        digest = hashlib.sha256(repr((estimator.name, cell.labels())).encode())
        for leaf in jax.tree.leaves([draw.hidden for draw in draws]):
            digest.update(leaf.tobytes())
        path = Path(run.compute.checkpoints or "") / f"{digest.hexdigest()[:24]}.csv"
        if path.exists():
            run.say(f"Seeds {draws[0].seed} to {draws[-1].seed} were resumed.")
        else:
            lines = _lines(estimator, cell, draws)
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                lines.to_csv(file, index=False)
        parts.append(pd.read_csv(path, dtype={"failure": object}))
    return pd.concat(parts, ignore_index=True)
