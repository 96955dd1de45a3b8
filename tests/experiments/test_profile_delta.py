import json
import signal
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nds_jax as nds
from nds_jax.report import plots

COMMAND = ["-m", "experiments.profile_delta"]
SMALL = [*COMMAND, "--dgp=habit", "--noise=0.02", "--rows=200", "--seeds=2", "--stock=quantity", "--precision=float64"]


@pytest.fixture(scope="module", autouse=True)
def optimised_commands():
    """The main job is compiled as a user's is. Unoptimised, its rounding depends on how lanes are laid out."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
        yield


@pytest.fixture(scope="module")
def plain(python, tmp_path_factory):
    out = tmp_path_factory.mktemp("plain")
    assert python(*SMALL, "--cpu_devices=1", f"--out={out}").returncode == 0
    return out


def same_profile(one, other):
    tables = [pd.read_csv(folder / "profile.csv")[["seed", "delta", "kl", "se"]] for folder in (one, other)]
    assert_allclose(*tables, rtol=1e-6)


def test_the_main_job_finds_delta(python, tmp_path):
    done = python(*COMMAND, "--dgp=habit", f"--out={tmp_path}")
    assert "Habit matters" in done.stdout
    summary, table = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "profile.csv")
    assert_allclose(summary["delta_hat"], [0.7] * 5, atol=0.03)
    assert all(lower <= 0.7 <= upper <= lower + 0.02 for lower, upper in summary["identified_set"])
    assert summary["verdict"] == "habit"
    assert_allclose(summary["price_driven_delta"], [0.7] * 5, atol=0.01)
    assert all(lower < 0.7 < upper for lower, upper in summary["delta_interval"])
    assert table.groupby("seed").size().min() == 30
    assert table.loc[table["in_set"], "delta"].between(0.65, 0.75).all()
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "run.json").read_text())["flags"]["dgp"] == "habit"


def test_it_names_no_delta_where_habit_adds_nothing(python, tmp_path):
    done = python(*COMMAND, "--dgp=ces", "--seeds=2", "--deltas=0.3,0.6,0.9", f"--out={tmp_path}")
    assert "Verdict: none" in done.stdout
    assert json.loads((tmp_path / "summary.json").read_text())["delta_hat"] == [None, None]


def test_lasting_tastes_help_to_predict_but_are_not_called_habit():
    panels = [nds.sample("persistent_tastes", seed=seed).data for seed in (0, 1)]
    found = nds.profile_delta("rational", panels, stock="log_share", deltas=[0.3, 0.6, 0.9])
    assert (found.seeds["kl"] < 0.8 * found.seeds["static_kl"]).all()
    assert found.verdict == "persistence" and found.seeds["delta_hat"].isna().all()
    assert "habit" not in (found.summary() + plots.profile(found).figure.get_suptitle()).lower()


def test_the_lane_without_a_stock_sees_no_recent_past_either():
    data = nds.sample("habit", rows=200, true_delta=0.0).data  # the last purchase is all that matters
    found = nds.profile_delta(nds.Rational(2, 4), data, seeds=1, deltas=[0.5], stock="log_quantity", recent=True)
    assert found.seeds["static_kl"][0] > 5 * found.seeds["kl"][0]


def test_float32_finds_the_same_delta(plain):
    panels = [nds.sample("habit", rows=200, noise=0.02, seed=seed).data for seed in (0, 1)]
    found = nds.profile_delta("rational", panels, stock="quantity", compute=nds.Compute(precision="float32"))
    assert_allclose(found.seeds["delta_hat"], json.loads((plain / "summary.json").read_text())["delta_hat"], atol=0.02)


@pytest.mark.slow
def test_two_hosts_with_two_devices_each_give_the_plain_result(plain, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    flags = [*SMALL, "--cpu_devices=2", f"--coordinator={address}", "--processes=2", f"--out={tmp_path}"]
    hosts = [subprocess.Popen([sys.executable, *flags, f"--process_id={at}"]) for at in (0, 1)]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    assert json.loads((tmp_path / "run.json").read_text())["device_count"] == 4
    same_profile(plain, tmp_path)


def test_a_killed_run_holds_the_folder_until_then_and_resumes(plain, python, tmp_path):
    flags = [*SMALL, "--cpu_devices=1", f"--out={tmp_path}"]
    first = subprocess.Popen([sys.executable, *flags])
    try:
        while not list(tmp_path.glob(".chunks/*/*.npz")):
            assert first.poll() is None
            time.sleep(0.01)
        first.send_signal(signal.SIGSTOP)
        assert "Another run is writing" in python(*flags).stderr
    finally:
        first.kill()
        first.wait()
    assert not (tmp_path / "profile.csv").exists()
    assert "other settings or data" in python(*flags, "--deltas=7").stderr
    assert "resumed" in python(*flags).stderr
    same_profile(plain, tmp_path)
    assert not (tmp_path / ".chunks").exists()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--deltas=0.5,1", "below 1"),
        ("--dgp=habbit", 'mean "habit"'),
        ("--device=tpu", "finds none"),
        ("--sedes=2", "seeds"),
    ],
)
def test_bad_input_gives_one_message_and_leaves_earlier_results(plain, python, flag, message):
    before = {path.name: path.read_bytes() for path in plain.iterdir()}
    done = python(*SMALL, flag, f"--out={plain}")
    assert done.returncode != 0
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert {path.name: path.read_bytes() for path in plain.iterdir()} == before
