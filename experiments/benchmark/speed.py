"""The benchmark's timings. Each part yields named numbers."""

import dataclasses
import resource
import tempfile
import time
from collections.abc import Callable
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow.csv

import nds_jax as nds
from experiments.benchmark import made_up
from experiments.benchmark.commands import COMMANDS, GIGABYTE, Measures, cold, process
from nds_jax.data.panel import Panel, from_arrays
from nds_jax.errors import InputError
from nds_jax.estimators.settings import Settings
from nds_jax.estimators.shares.solvers import PAPER_STEPS
from nds_jax.estimators.shares.trials import Trial, Trials
from nds_jax.models.networks import Scorer
from nds_jax.runtime.compute import Compute
from nds_jax.training.descent import DESCENT_STEPS
from nds_jax.trees import map_rows

_PAPER_FITS = 150
_HABIT: dict[str, Any] = {"state": "habit", "stock": "quantity", "delta": 0.6}


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / GIGABYTE


def _seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - started


def _warm(run: Callable[[], Any], repeats: int = 2) -> float:
    run()
    return min(_seconds(run) for _ in range(repeats))


def _baseline() -> Any:
    if not find_spec("torch"):
        raise InputError('The baseline needs PyTorch. Install it with `pip install ".[torch]"`.')

    from experiments.benchmark import torch_baseline

    return torch_baseline


def market(goods: int, rows: int, units: int) -> Panel:
    """Stores with tastes of their own, CES substitution, promotions and noise. The last tenth is held out."""
    rng = np.random.default_rng(0)
    promoted = rng.random((rows, goods)) < 0.15
    log_prices = rng.normal(0, 0.3, goods) + rng.normal(0, 0.15, (rows, goods)) - 0.2 * promoted
    tastes = rng.normal(0, 0.7, goods) + np.repeat(rng.normal(0, 0.3, (units, goods)), rows // units, axis=0)
    spending = np.exp(tastes - 1.5 * log_prices + 0.4 * promoted + rng.normal(0, 0.2, (rows, goods)))
    data = from_arrays(
        np.exp(log_prices), spending / spending.sum(1, keepdims=True), rng.uniform(1e3, 2e3, rows), units=units
    )
    held_out = np.arange(rows) % (rows // units) >= 0.9 * rows / units
    return dataclasses.replace(data, features=promoted[..., None] * 1.0, feature_names=("promoted",), is_test=held_out)


class Speed:
    def __init__(self, compute: Compute, *, tiny: bool = False) -> None:
        # Saved lanes or saved compilations would make a repeat look faster than it is.
        jax.config.update("jax_enable_compilation_cache", False)
        self.compute = dataclasses.replace(compute, checkpoints=None, progress=False)
        self._is_tiny = tiny

    def _size(self, usual: int, tiny: int) -> int:
        return tiny if self._is_tiny else usual

    def _torch_step(self) -> float:
        return _baseline().seconds_per_step(self._size(300, 2))

    @cached_property
    def _peak_flops(self) -> float:
        matrix = jnp.ones((2048, 2048), jnp.float32)
        multiply = jax.jit(partial(jnp.matmul, precision="highest"))
        return 2 * 2048**3 / _warm(lambda: multiply(matrix, matrix), 5)

    def _lanes(self, settings: Settings, data: Panel, lanes: int) -> Callable[[], Any]:
        batch = [Trial(settings, data.weight, seed=(lane, 0)) for lane in range(lanes)]
        return partial(Trials([data], self.compute).run, batch, "")

    def sweep(self) -> Measures:
        """A better recipe: the default δ sweep against the paper's 150 fits in eager PyTorch."""
        step = float(np.median([self._torch_step() for _ in range(self._size(5, 1))]))
        baseline = step * PAPER_STEPS * _PAPER_FITS
        yield "PyTorch, the paper's sweep (scaled up), s", baseline
        seconds, gigabytes = cold(*COMMANDS["profile"])
        yield "ours, cold start to files written, s", seconds
        yield "ours, peak memory, GB", gigabytes
        yield "ratio", baseline / seconds
        yield "ratio with --model=neural and its penalties", baseline / cold(*COMMANDS["profile"], "--model=neural")[0]
        panels = [nds.sample("habit", seed=seed).data for seed in range(5)]
        first, second = (
            _seconds(lambda: nds.profile_delta("rational", panels, compute=self.compute).table.size) for _ in range(2)
        )
        yield "ours, tracing and compiling, s", first - second
        yield "ours, running, s", second

    def recipe(self, lanes: int = 4) -> Measures:
        """The same recipe, faster: a step of the paper's network, penalties and optimiser. The two take turns."""
        steps, multiplications = self._size(1000, 2), 7 * 128 + 128 * 128 + 128 * 64 + 64 * 3
        settings = Settings(nds.Neural().as_in_paper(), "paper", steps=steps, **_HABIT).but(stock="log_quantity")
        run = self._lanes(settings, nds.sample("habit", rows=640).data, lanes)
        first = _seconds(run)
        turns = [(self._torch_step(), _seconds(run) / steps / lanes) for _ in range(self._size(5, 1))]
        theirs, step = np.median(turns, axis=0)
        yield "PyTorch, ms a step", 1e3 * theirs
        yield "ours, ms a step and lane", 1e3 * step
        yield "ours, tracing and compiling, s", first - step * steps * lanes
        yield "ratio", theirs / step
        # The shares of 256 rows take a pass. Their slopes take four more in 64 rows, and two more in the others.
        passes = 256 + 4 * 64 + 2 * 192
        yield "ours, FLOP/s over the matrix-multiply peak", passes * 6 * multiplications / step / self._peak_flops

    def slutsky(self) -> Measures:
        rows = self._size(100_000, 120)
        rng, network = np.random.default_rng(0), Scorer((128, 128, 64), 3)
        prices, money = rng.uniform(1, 5, (rows, 3)).astype("f4"), rng.uniform(1200, 2000, rows).astype("f4")
        weights = network.init(jax.random.key(0), jnp.zeros(4, jnp.float32))

        def shares(prices: jax.Array, expenditure: jax.Array) -> jax.Array:
            return jax.nn.softmax(jnp.asarray(network.apply(weights, jnp.log(jnp.append(prices, expenditure)))))

        def block(*budgets: jax.Array) -> jax.Array:
            return map_rows(lambda row: nds.slutsky_matrix(shares, *row), budgets, 128)

        mesh = jax.sharding.Mesh(np.array(self.compute.devices()), ("rows",))
        split = jax.sharding.PartitionSpec("rows")
        ours = jax.jit(jax.shard_map(block, mesh=mesh, in_specs=split, out_specs=split, check_vma=False))
        layers = [
            (np.array(layer["kernel"]), np.array(layer["bias"])) for _, layer in sorted(weights["params"].items())
        ]
        seconds, theirs = _baseline().slutsky_seconds(layers, prices, money)
        own = _warm(lambda: ours(prices, money), 3)
        yield "torch.func, s", seconds
        yield "ours, s", own
        yield "ratio", seconds / own
        yield "largest difference", float(np.abs(ours(prices, money) - theirs).max())

    def scaling(self) -> Measures:
        """Running time at ten times the size, over that at the first."""
        model, rows, lanes, goods = nds.Rational().sizes()[0], self._size(800, 20), self._size(20, 1), self._size(20, 2)
        small, habit = Settings(model, steps=10, **_HABIT), partial(nds.sample, "habit", noise=0.05)
        base, longer, wider = (
            _warm(self._lanes(small, habit(rows=size).data, count), 1)
            for size, count in ((rows, lanes), (10 * rows, lanes), (rows, 10 * lanes))
        )
        yield f"{rows} to {10 * rows:,} rows", longer / base
        yield f"{lanes} to {10 * lanes} lanes", wider / base
        wide = Settings(model, fixed_effects=True, solver="adam", steps=self._size(DESCENT_STEPS, 2), **_HABIT)
        few, many = (_warm(self._lanes(wide, market(each, 5 * rows, 20), 2), 1) for each in (goods, 10 * goods))
        yield f"{goods} to {10 * goods} goods", many / few

    def goods(self) -> Measures:
        """A default fit of 620 goods × 30,000 rows. Run it alone, for the memory to be its own."""
        data, started = market(self._size(620, 3), self._size(30_000, 400), 100), time.perf_counter()
        fit = nds.fit("rational", data, compute=dataclasses.replace(self.compute, progress=True))
        yield "fit with all choices, s", time.perf_counter() - started
        yield "peak memory, GB", peak_gigabytes()
        yield "mean own-price elasticity (the truth is near −2.5)", np.diag(fit.elasticities(data).marshallian).mean()

    def ragged(self) -> Measures:
        """Units of very unequal lengths. The smallest table shows what imports and compiling take by themselves."""
        read = (
            "import sys, nds_jax as nds; data = nds.read(sys.argv[1], prices='price_a,price_b,price_c', "
            "quantities='a,b,c', unit='customer', time='day'); "
        )
        jobs = {
            "its habit stocks": "nds.to_batch(data, delta=0.6).context.history.block_until_ready()",
            "LA-AIDS with habit": "nds.fit('laaids', data, state='habit', delta=0.6).predict(data)",
            "the default fit with habit": "nds.fit('rational', data, state='habit').predict(data)",
        }
        with tempfile.TemporaryDirectory() as folder:
            for customers in (3000, 30_000, 300_000)[: self._size(3, 1)]:
                (table := made_up.made_up_visits(customers)).to_csv(path := f"{folder}/visits.csv", index=False)
                for name, job in list(jobs.items())[: self._size(3, 1)]:
                    seconds, gigabytes = process("-c", read + job, path)
                    yield f"{len(table):,} rows, {name}, s", seconds
                    yield "its peak memory, GB", gigabytes

    def files(self) -> Measures:
        with tempfile.TemporaryDirectory() as folder:
            products, movement = Path(folder, "products.csv"), Path(folder, "movement.csv")
            made_up.made_up_products().to_csv(products, index=False)
            made_up.made_up_movement(made_up.made_up_products(), self._size(7_339_217, 20_000), 0).to_csv(
                movement, index=False
            )
            build = "import sys; from nds_jax.datasets.dominicks import build_panel; build_panel(*sys.argv[1:])"
            seconds, gigabytes = process("-c", build, str(movement), str(products))
            yield "7.3 million movement rows to the panel, s", seconds
            yield "its peak memory, GB", gigabytes

            times = []
            columns: dict[str, Any] = {
                "good": "good",
                "price": "price",
                "quantity": "sold",
                "unit": "store",
                "time": "week",
            }
            for rows in (self._size(10**6, 2000), self._size(10**7, 20_000)):
                made_up.made_up_sales(rows).to_csv(movement, index=False)
                times.append(_warm(lambda: len(nds.read(movement, **columns)), 1))
            yield "a million rows read and checked, s", times[0]
            yield "ten million, over that", times[1] / times[0]

    def tills(self) -> Measures:
        """Each read is a new process, so its time includes the imports."""
        read = (
            "import sys, nds_jax as nds; nds.read(sys.argv[1], good='good', quantity='units', revenue='takings', "
            "unit='store', time='time', period='week', repeats='sum', unbought='absent', product=sys.argv[2])"
        )
        with tempfile.TemporaryDirectory() as folder:
            for rows in (10**3, 10**6, 10**7)[: self._size(3, 1)]:
                pyarrow.csv.write_csv(made_up.made_up_till(rows), path := f"{folder}/till.csv")
                for product, how in (("", "added up"), ("product", "with a price index")):
                    seconds, gigabytes = process("-c", read, path, product)
                    yield f"{rows:,} till lines {how}, s", seconds
                    yield "its peak memory, GB", gigabytes
