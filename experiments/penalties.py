"""What the paper's two penalties cost in fit and buy in rationality, beside a model that is rational by construction.

One function trains a network for a seed and a pair of weights, and `nds.sweep` maps it over the whole grid. Copy it
to start an experiment of your own.
"""

import itertools
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
import pandas as pd
from absl import app, flags
from matplotlib.figure import Figure

import nds_jax as nds
from nds_jax.cli.output import Output
from nds_jax.cli.parsing import parse
from nds_jax.errors import MOST

DGP = flags.DEFINE_string("dgp", "leontief", "The simulated consumer.")
ROWS = flags.DEFINE_integer("rows", 400, "Rows in the sample. The last quarter is held out.", 4, MOST["rows"])
NOISE = flags.DEFINE_float("noise", 0.2, "The size of log-normal noise on the shares.", lower_bound=0)
WEIGHTS = flags.DEFINE_list("weights", "0,0.01,0.1,1", "The grid of each penalty's weight.")
SEEDS = flags.DEFINE_integer("seeds", 3, "Starting points for each network.", 1, MOST["seeds"])
STEPS = flags.DEFINE_integer("steps", 1000, "Steps of Adam.", lower_bound=1)
OUT = flags.DEFINE_string("out", "results/penalties", "The folder for penalties.csv and penalties.png.")
flags.register_validator("weights", lambda texts: min(map(_weight, texts), default=-1) >= 0, "Give numbers, 0 or more.")

_MONOTONICITY, _SYMMETRY = "monotonicity_weight", "symmetry_weight"


def _weight(text: str) -> float:
    number = pd.to_numeric(text, errors="coerce")
    return float(number) if np.isfinite(number) else -1


def run(model: Any, data: nds.Panel, lane: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """Trains one network, and measures it on the held-out rows."""
    held_out = np.arange(len(data)) >= 0.75 * len(data)
    batch = nds.to_batch(data, weight=~held_out)
    penalties = [(lane[_MONOTONICITY], nds.monotonicity_penalty), (lane[_SYMMETRY], nds.symmetry_penalty)]
    solver = optax.adam(optax.cosine_decay_schedule(0.02, STEPS.value))
    key = jax.random.key(lane["seed"])
    result = nds.train(
        model, batch, key, solver=solver, steps=STEPS.value, penalties=[] if model.rational else penalties
    )

    def departures(row: jax.Array) -> dict[str, jax.Array]:
        at = nds.share_fn(model, result.params, batch, row), batch.prices[row], batch.expenditure[row]
        found = nds.regularity(*at)
        return {"asymmetry": found.symmetry, "curvature": found.curvature, "giffen": nds.monotonicity_penalty(*at)}

    means = jax.tree.map(jax.numpy.mean, jax.vmap(departures)(jax.numpy.asarray(np.flatnonzero(held_out))))
    return {"train_kl": result.losses[~held_out].mean(), "test_kl": result.losses[held_out].mean(), **means}


def sweep(model: Any, data: nds.Panel, weights: list[float]) -> pd.DataFrame:
    """A row for each pair of weights and each seed."""
    grid = pd.DataFrame(
        itertools.product(weights, weights, range(SEEDS.value)), None, [_MONOTONICITY, _SYMMETRY, "seed"]
    )
    lanes = {name: column.to_numpy() for name, column in grid.items()}
    compute = nds.Compute(precision="float32", progress=True)
    found = nds.sweep(partial(run, model, data), lanes, compute=compute, label=model.name)
    return grid.assign(**found).assign(model=model.name).set_index("model").reset_index()


def draw(means: pd.DataFrame) -> Figure:
    figure = Figure((7, 4.5), layout="constrained")
    axes, rational = figure.subplots(), means[means["model"] == "rational"].iloc[0]
    for weight, line in means[means["model"] == "neural"].groupby(_MONOTONICITY):
        axes.plot(line["asymmetry"], line["test_kl"], "o-", label=f"Neural, monotonicity weight {weight:g}")
    for _, point in line.iterrows():
        at = point["asymmetry"], point["test_kl"]
        axes.annotate(f"{point[_SYMMETRY]:g}", at, xytext=(4, -12), textcoords="offset points")
    axes.axhline(rational["test_kl"], color="black", linestyle="--", label="Rational: no asymmetry at any price")
    axes.set(xscale="log", xlabel="Slutsky asymmetry ‖S − Sᵀ‖ (points are labelled with the symmetry weight)")
    axes.set(ylabel="KL", title="Fit against rationality on held-out rows, mean over seeds")
    axes.legend(frameon=False)
    return figure


def main(_: list[str]) -> None:
    try:
        data = nds.sample(DGP.value, rows=ROWS.value, noise=NOISE.value).data
        weights = sorted(set(map(_weight, WEIGHTS.value)))
        with closing(Output(Path(OUT.value).expanduser())) as out:
            out.claim(["penalties.csv", "penalties.png"])
            table = pd.concat([sweep(nds.Neural(), data, weights), sweep(nds.Rational(), data, [0.0])])
            means = table.drop(columns="seed").groupby(["model", _MONOTONICITY, _SYMMETRY], as_index=False).mean()
            table.to_csv(out.path("penalties.csv"), index=False)
            out.figure("penalties", draw(means))
            given = {flag.name: flag.value for flag in (DGP, ROWS, NOISE, WEIGHTS, SEEDS, STEPS)}
            out.publish({"command": "python -m experiments.penalties", "flags": given})
    except (nds.InputError, OSError) as error:
        raise SystemExit(f"Error: {error}") from None
    print(means.to_string(index=False, float_format="{:.3g}".format))
    print(f"Wrote penalties.csv and penalties.png to {OUT.value}")


if __name__ == "__main__":
    app.run(main, flags_parser=partial(parse, flags.FLAGS))
