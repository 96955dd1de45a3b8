"""Fits models to simulated consumers, and measures each fit against the truth."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import nds_jax as nds
from experiments.common import monte_carlo
from experiments.common.monte_carlo import Draw
from experiments.common.variants import Variant, gathered, training_curve, variant
from nds_jax.cli import flags as shared
from nds_jax.cli.run import Run
from nds_jax.data.panel import Panel
from nds_jax.datasets.samples import GOODS, SHOCK, Sample
from nds_jax.fitted import Fit
from nds_jax.models.names import MODELS
from nds_jax.questions.accuracy import scores
from nds_jax.runtime.cache import caching

TRUTH = "truth"
OWN_PRICE = [f"elasticity_{good}" for good in GOODS]
_MOVED = GOODS[int(SHOCK.argmax())]


class Recovered(NamedTuple):
    """One fit's tables or, with `dgp`, `model` and `seed` as their first columns, all fits'."""

    recovery: pd.DataFrame
    elasticities: pd.DataFrame  # a row for each good, a column for each price
    demand_curves: pd.DataFrame
    predictions: pd.DataFrame  # the first good's share after the shock
    convergence: pd.DataFrame


def plan(names: Sequence[str], sample: Sample, given: Mapping[str, Any]) -> dict[str, Variant]:
    """What each name means for this consumer. A network named alone takes the context that the consumer calls for."""
    found = {}
    for name in names:
        each = variant(name)
        if name in MODELS:
            state = "habit" if each.is_network and sample.stocks is not None else "none"
            control = each.is_network and bool(sample.data.instrument_names)
            each = Variant(name, given.get("state", state), given.get("fixed_effects", False), control)
        found[name] = each
        if name == "neural" and each != Variant(name):
            found["neural_static"] = Variant(name)
    return found


def _with_costs(panel: Panel, sample: Sample) -> Panel:
    return dataclasses.replace(panel, instruments=sample.costs, instrument_names=tuple(f"cost_{g}" for g in GOODS))


@partial(jax.jit, static_argnums=0)
def _truth(consumer: Callable[..., Any], prices: Any, expenditure: Any, stock: tuple[Any, ...]) -> dict[str, Any]:
    def share_fn(prices: Any, expenditure: Any) -> Any:
        return consumer(prices, expenditure, *stock)

    after = prices * SHOCK.astype(prices.dtype)
    return {
        "elasticities": nds.elasticities(share_fn, after, expenditure).marshallian,
        "cv": nds.compensating_variation(share_fn, prices, after, expenditure),
        "surplus": nds.surplus_loss(share_fn, prices, after, expenditure),
    }


def _long(curves: pd.DataFrame) -> pd.DataFrame:
    return curves.reset_index().melt("price", var_name="good", value_name="share")


def _matrix(values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(GOODS, name="good"), list(GOODS)).reset_index()


def truth(sample: Sample) -> Recovered:
    """The consumer's own figures, at the sample's means. A good that is not bought there has no elasticities."""
    prices, expenditure = sample.data.prices.mean(axis=0), sample.data.expenditure.mean()
    stock = () if sample.stocks is None else (sample.stocks.mean(axis=0),)
    found, share_fn = _truth(sample.consumer, prices, expenditure, stock), sample.share_fn()
    matrix = np.where(share_fn(prices * SHOCK, expenditure)[:, None] > 0, found["elasticities"], np.nan)
    line = dict(zip(OWN_PRICE, np.diag(matrix), strict=True)) | {name: float(found[name]) for name in ("cv", "surplus")}

    seen = sample.data.prices[:, SHOCK.argmax()]
    grid = pd.Index(np.linspace(seen.min(), seen.max(), 32), name="price")
    curves = pd.DataFrame([share_fn(np.where(SHOCK > 1, at, prices), expenditure) for at in grid], grid, list(GOODS))
    return Recovered(pd.DataFrame([line]), _matrix(matrix), _long(curves), pd.DataFrame(), pd.DataFrame())


@caching()
def measure(fit: Fit, each: Variant, sample: Sample, true: Recovered) -> Recovered:
    """Accuracy after the shock, elasticities at the shocked mean prices, and welfare at the means."""
    data, shocked = (each.sees(_with_costs(panel, sample)) for panel in (sample.data, sample.shocked))
    predicted = fit.predict(shocked, shock={}).to_numpy()
    matrix = fit.elasticities(data, prices=list(shocked.prices.mean(axis=0))).marshallian.to_numpy()
    welfare = fit.welfare(data, {_MOVED: SHOCK.max() - 1}, at="means").iloc[0]

    line = scores(shocked, predicted).iloc[0].to_dict() | dict(zip(OWN_PRICE, np.diag(matrix), strict=True))
    line["elasticity_error"] = (true.elasticities[list(GOODS)] - matrix).abs().max(axis=None)
    for name in ("cv", "surplus"):
        # A consumer who buys no fuel loses nothing, and there is no error relative to nothing.
        line |= {name: welfare[name], f"{name}_error": welfare[name] / (true.recovery[name].item() or np.nan) - 1}
    line |= {f"true_{name}": column.item() for name, column in true.recovery.items()}
    line |= {"converged": fit.converged, "specification": each.name}
    line |= {"stock": fit.settings.stock, "delta": fit.settings.delta}
    return Recovered(
        pd.DataFrame([line]),
        _matrix(matrix),
        _long(fit.demand_curves(data, _MOVED)),
        pd.DataFrame({"observed": shocked.shares[:, 0], "predicted": predicted[:, 0]}),
        training_curve(fit),
    )


def recover(run: Run, names: Sequence[str], samples: Mapping[tuple[str, int], Sample]) -> Recovered:
    """Every model on every sample. All the samples that share a specification are lanes of one sweep."""
    flags, given = run.flags, shared.settings(run.flags)
    if flags.recipe == "paper":
        given = {"stock": "log_quantity"} | given
    plans = {key: plan(names, sample, given) for key, sample in samples.items()}
    sweeps: dict[Variant, list[tuple[str, int]]] = defaultdict(list)
    for key, wanted in plans.items():
        for each in dict.fromkeys(wanted.values()):
            sweeps[each].append(key)
    models = {each: shared.model(flags, each.model) for each in sweeps}

    with run.compute.scope():
        truths = {key: truth(sample) for key, sample in samples.items()}
    measured = {}
    for each, keys in sweeps.items():
        run.say(f"Fitting {each.name} to {', '.join(dict.fromkeys(dgp for dgp, _ in keys))}.")
        draws = [Draw(key[1], each.sees(_with_costs(samples[key].data, samples[key])), key) for key in keys]
        for draw, fit in monte_carlo.fitted(run, models[each], draws, seeds=flags.networks, **each.settings(given)):
            measured[each, draw.hidden] = measure(fit, each, samples[draw.hidden], truths[draw.hidden])

    parts: dict[tuple[str, str, int], Recovered] = {}
    for (dgp, seed), wanted in plans.items():
        parts |= {(dgp, name, seed): measured[each, (dgp, seed)] for name, each in wanted.items()}
        parts[dgp, TRUTH, seed] = truths[dgp, seed]._replace(recovery=pd.DataFrame())
    return Recovered(*gathered(parts, "dgp", "model", "seed"))
