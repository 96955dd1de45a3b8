import errno
import json
import sys
from contextlib import closing
from pathlib import Path

import pytest
from absl import flags as absl

from nds_jax import InputError
from nds_jax.cli.output import Output
from nds_jax.cli.run import launch


def write(folder, command, *names):
    with closing(Output(folder)) as out:
        for name in names:
            out.text(name, command)
        out.publish({"command": command})


def contents(folder):
    return {path.name: path.read_text() for path in folder.glob("*.txt")}


def test_a_rerun_removes_its_own_leftovers_and_no_one_elses(tmp_path):
    (tmp_path / "mine.txt").write_text("user")
    write(tmp_path, "fit", "model.txt", "extra.txt")
    write(tmp_path, "predict", "shares.txt")
    write(tmp_path, "fit", "model.txt")
    assert contents(tmp_path) == {"mine.txt": "user", "model.txt": "fit", "shares.txt": "predict"}
    assert json.loads((tmp_path / "run.json").read_text())["other_commands"][0]["files"] == ["shares.txt"]


@pytest.mark.parametrize(
    "failure", [KeyboardInterrupt(), OSError(28, "No space left on device"), ValueError("RESOURCE_EXHAUSTED: 9 GB")]
)
def test_an_interrupt_or_a_full_disk_or_device_leaves_earlier_results_whole(tmp_path, monkeypatch, failure):
    def main(run):
        run.out.text("model.txt", "half")
        raise failure

    monkeypatch.setattr("nds_jax.cli.machine.configure", lambda flags: None)
    monkeypatch.setattr("nds_jax.cli.machine.stop", sys.exit)
    write(tmp_path, "fit", "model.txt")
    with pytest.raises(SystemExit) as stopped:
        launch(main, lambda flags: None, "fit", "", [f"--out={tmp_path}"])
    assert stopped.value.code
    assert contents(tmp_path) == {"model.txt": "fit"}
    assert not (tmp_path / ".draft").exists()


def test_an_interrupt_does_not_wait_for_work_on_another_thread(python, tmp_path):
    script = """
import threading
from nds_jax.cli.run import launch
from nds_jax.threads import meanwhile

def main(run):
    meanwhile(threading.Event().wait)
    raise KeyboardInterrupt

launch(main, lambda flags: None, "fit", "")
"""
    done = python("-c", script, f"--out={tmp_path}", timeout=120)
    assert done.returncode == 130
    assert "Stopped." in done.stderr


def test_a_file_system_without_locks_blocks_nothing(tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("nds_jax.cli.output._lock", refuse)
    write(tmp_path, "fit", "model.txt")
    assert contents(tmp_path) == {"model.txt": "fit"}


@pytest.mark.parametrize("held", ["a.txt", "b.txt", "stale.txt", "run.json"])
def test_a_result_that_is_open_elsewhere_leaves_all_the_earlier_ones(tmp_path, monkeypatch, held):
    write(tmp_path, "fit", "a.txt", "b.txt", "stale.txt")
    before, replace = {path.name: path.read_text() for path in tmp_path.iterdir()}, Path.replace

    def as_on_windows(source, target):
        if tmp_path / held in (source, target):
            raise PermissionError(errno.EACCES, "The file is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with closing(Output(tmp_path)) as out, pytest.raises(InputError, match=f"{held} cannot be replaced.*untouched"):
        for name in ("a.txt", "b.txt", "c.txt"):
            out.text(name, "new")
        out.publish({"command": "fit"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_flag_file_in_any_encoding_and_a_folder_under_home(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr("nds_jax.cli.machine.configure", lambda flags: None)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "flags").write_bytes("--good=café\r\n# a note\r\n\r\n--out=~/x\r\n".encode(encoding))

    def define(flags):
        absl.DEFINE_string("good", None, "A good.", flag_values=flags)

    launch(lambda run: run.out.text("a.txt", run.flags.good), define, "fit", "", ["--flagfile=~/flags"])
    assert (tmp_path / "x" / "a.txt").read_text(encoding="utf-8") == "café"
