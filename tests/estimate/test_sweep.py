import dataclasses

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.datasets.consumers import CES
from nds_jax.estimate import sweep as sweeps
from nds_jax.estimate.kernels import stack
from nds_jax.estimate.settings import Settings
from nds_jax.estimate.training import Status
from nds_jax.estimate.trials import Trial, Trials, as_lane

HABIT = Settings(nds.Neural((4,)), state="habit", stock="log_share", delta=0.5, steps=5, penalties=False)
LANES = [np.float64(lane) for lane in range(7)]


class Scale:
    def __init__(self):
        self.traces = 0

    def __call__(self, lane, shared):
        self.traces += 1
        return {"value": lane * shared}

    def __repr__(self):
        return "Scale()"


def run(function=None, lanes=LANES, shared=2.0, **compute):
    results = sweeps.sweep(
        function or Scale(), lanes, np.float64(shared), lane_bytes=2**20, compute=nds.Compute(**compute)
    )
    return [float(result["value"]) for result in results]


@pytest.fixture
def computed(monkeypatch):
    """The lanes that reach the device."""
    lanes, chunks = [], sweeps._chunks

    def spy(program, todo, *rest):
        lanes.extend(todo)
        return chunks(program, todo, *rest)

    monkeypatch.setattr(sweeps, "_chunks", spy)
    return lanes


def test_all_chunks_and_later_sweeps_share_one_trace():
    function = Scale()
    assert run(function, chunk=3) == [0, 2, 4, 6, 8, 10, 12]
    assert run(function, LANES[:2], 3.0, chunk=3) == [0, 3]
    assert function.traces == 1


def test_chunk_follows_the_memory_budget():
    widths = [sweeps.plan(nds.Compute(memory=megabytes), 2**18, 100)[1] for megabytes in (1, 1000)]
    assert widths == [4, 8]


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    chunks = sweeps._chunks

    def small_device(program, lanes, shared, mesh, width):
        if width > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return chunks(program, lanes, shared, mesh, width)

    monkeypatch.setattr(sweeps, "_chunks", small_device)
    with pytest.warns(nds.DemandWarning, match="ran out of memory") as caught:
        assert run(chunk=8) == [0, 2, 4, 6, 8, 10, 12]
    assert len(caught) == 2


def test_saved_lanes_are_reused_only_for_the_same_data(tmp_path, computed):
    first = run(checkpoints=tmp_path)
    assert run(checkpoints=tmp_path) == first
    assert len(computed) == 7
    assert run(shared=3.0, checkpoints=tmp_path)[1] == 3
    assert len(computed) == 14


def test_a_damaged_chunk_is_computed_again_with_a_notice(tmp_path):
    first = run(checkpoints=tmp_path)
    path = next(tmp_path.iterdir())
    path.write_bytes(path.read_bytes()[:100])
    with pytest.warns(nds.DemandWarning, match="damaged"):
        assert run(checkpoints=tmp_path) == first


def test_an_absent_device_is_an_error():
    with pytest.raises(nds.InputError, match="`device=.tpu.`"):
        run(device="tpu")


def test_a_lane_equals_the_same_fit_alone_and_survives_a_diverged_neighbour():
    data = nds.sample("habit", rows=60, noise=0.05).data
    broken = dataclasses.replace(data, expenditure=np.where(np.arange(60) == 7, np.nan, data.expenditure))
    lanes = [
        Trial(HABIT.but(delta=delta), data.weight, dataset, (3, 0)) for delta, dataset in ((0.2, 0), (0.5, 1), (0.8, 0))
    ]
    together = Trials([data, broken], nds.Compute(chunk=3)).run(lanes, "")
    (alone,) = Trials([data], nds.Compute(chunk=1)).run(lanes[2:], "")
    assert [outcome.status == Status.DIVERGED for outcome in together] == [False, True, False]
    assert_allclose(together[2].losses, alone.losses, rtol=1e-6)
    assert not np.allclose(together[0].losses, alone.losses, rtol=1e-2)


def test_the_trainer_is_picked_by_size():
    settings = Settings(nds.Rational(4, 8), state="habit")
    picked = [
        Trials([nds.sample("ces", rows=10).data.take(np.zeros(rows, int))], nds.Compute()).plan(settings)
        for rows in (500, 500_000)
    ]
    assert [type(plan.program.trainer).__name__ for plan in picked] == ["Fisher", "Minibatch"]


def lowered(function, *arguments):
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments)
    return exported.mlir_module()


@pytest.mark.parametrize(
    ("settings", "resampled"),
    [
        (HABIT.but(model=nds.Rational(4, 8)), False),
        (HABIT.but(model=nds.Neural().as_in_paper(), recipe="paper", penalties=True), False),
        (HABIT.but(first_stage="levels", penalties=True), True),
        (Settings(nds.LAAIDS()), False),
    ],
    ids=["sweep", "paper", "bootstrap", "classic"],
)
def test_sweeps_lower_for_gpu_and_tpu_in_float32_with_no_host_call(settings, resampled):
    data, single = nds.sample("endogenous_ces", rows=40).data, np.dtype("float32")
    trials = Trials([data], nds.Compute(precision="float32"))
    program, lane = trials.plan(settings).program, as_lane(Trial(settings, data.weight), 5, single)
    if resampled:
        with jax.enable_x64(False):
            shapes = jax.eval_shape(program, lane, trials.sources(single)).params
        lane = lane._replace(start=jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes))
    mesh = Mesh(np.array(jax.devices()[:1]), ("lanes",))
    text = lowered(sweeps.chunk_program(program, mesh), stack([lane, lane]), trials.sources(single))
    assert "HIGHEST" in text
    assert not [word for word in ("xf64", "callback", "DEFAULT, DEFAULT") if word in text]


def test_theory_lowers_for_gpu_and_tpu():
    def everything(prices, money):
        at, change = (CES(), prices, money), (CES(), prices, 2 * prices, money)
        measures = nds.compensating_variation(*change), nds.equivalent_variation(*change), nds.surplus_loss(*change)
        return nds.slutsky_matrix(*at), tuple(nds.elasticities(*at)), tuple(nds.regularity(*at)), measures

    text = lowered(jax.jit(jax.vmap(everything)), np.ones((4, 3), "f4"), np.ones(4, "f4"))
    assert "stablehlo.while" in text
    assert "xf64" not in text
