import errno
import json
import signal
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
        out.claim(names)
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


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def as_link(path):
    path.rename(path.with_name("moved"))
    path.symlink_to("moved")


def with_note(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"note": "for the referee"}))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("b.txt", lambda path: path.write_text("user"), "b.txt was not written by an earlier run"),
        ("b.txt", Path.mkdir, "b.txt was not written"),
        ("b.txt", lambda path: path.symlink_to("nowhere"), "b.txt was not written"),
        ("a.txt", lambda path: path.write_text("FIT"), "a.txt is not as .* edited"),
        ("a.txt", as_link, "a.txt is not as"),
        ("other.txt", lambda path: path.write_text("edited"), "other.txt is not as"),
        ("run.json", with_note, "run.json is not as"),
        ("run.json", lambda path: path.write_text('{"command": 1, "files": 2}'), "run.json was not written"),
        ("sub", lambda path: path.write_text("user"), "sub is a file"),
    ],
)
def test_a_file_that_would_be_lost_is_named_before_the_work(tmp_path, name, change, message):
    write(tmp_path, "predict", "other.txt")
    write(tmp_path, "fit", "a.txt")
    change(tmp_path / name)
    before = snapshot(tmp_path)
    with closing(Output(tmp_path)) as out, pytest.raises(InputError, match=message):
        out.claim(["a.txt", "b.txt", "other.txt", "sub/c.txt"])
    assert snapshot(tmp_path) == before


def test_a_file_that_is_edited_during_the_work_is_kept(tmp_path):
    write(tmp_path, "fit", "a.txt")
    with closing(Output(tmp_path)) as out, pytest.raises(InputError, match=r"a\.txt is not as"):
        out.claim(["a.txt"])
        out.text("a.txt", "new")
        (tmp_path / "a.txt").write_text("edited")
        out.publish({"command": "fit"})
    assert contents(tmp_path) == {"a.txt": "edited"}


def test_an_earlier_result_that_is_now_an_input_is_neither_replaced_nor_removed(tmp_path):
    write(tmp_path, "fit", "a.txt", "read.txt", "edited.txt")
    (tmp_path / "edited.txt").write_text("edited")
    (tmp_path / "link").symlink_to("read.txt")
    with closing(Output(tmp_path, [tmp_path / "link"])) as out, pytest.raises(InputError, match="is an input"):
        out.claim(["read.txt"])
    with closing(Output(tmp_path, [tmp_path / "link"])) as out:
        out.publish({"command": "fit"})
    assert contents(tmp_path) == {"read.txt": "fit", "edited.txt": "edited"}


def test_the_users_own_hidden_folders_stay(tmp_path):
    (tmp_path / ".draft").mkdir()
    (tmp_path / ".draft" / "paper.txt").write_text("user")
    write(tmp_path, "fit", "a.txt")
    assert contents(tmp_path / ".draft") == {"paper.txt": "user"}


def test_price_does_not_replace_the_sales_file_with_its_result(python, tmp_path):
    (tmp_path / "prices.csv").write_text("the user's sales")
    done = python("-m", "nds_jax", "price", "--fit=model.nds", "--data=prices.csv", "--out=.", cwd=tmp_path)
    assert done.returncode == 1
    assert "prices.csv is an input of this run" in done.stderr
    assert (tmp_path / "prices.csv").read_text() == "the user's sales"


SIGNALLED = """
import os, pathlib, sys
from nds_jax.cli.run import launch

number, moves, replace = int(sys.argv.pop()), [int(sys.argv.pop())], pathlib.Path.replace

def signal_in_time():
    if moves[0] == 0:
        os.kill(os.getpid(), number)
    moves[0] -= 1

def main(run):
    run.out.claim(["a.txt", "b.txt"])
    for name in ("a.txt", "b.txt"):
        run.out.text(name, "new")
    signal_in_time()

pathlib.Path.replace = lambda *paths: signal_in_time() or replace(*paths)
launch(main, lambda flags: None, "fit", "")
"""


@pytest.mark.parametrize(("moves", "text"), [(0, "fit"), (3, "new")])
def test_sigterm_leaves_all_the_old_results_or_all_the_new(python, tmp_path, moves, text):
    write(tmp_path, "fit", "a.txt", "b.txt")
    done = python("-c", SIGNALLED, f"--out={tmp_path}", moves, signal.SIGTERM.value)
    assert done.returncode == 143
    assert "Stopped." in done.stderr
    assert contents(tmp_path) == {"a.txt": text, "b.txt": text}
    assert sorted(path.name for path in tmp_path.iterdir()) == [".lock", "a.txt", "b.txt", "run.json"]


def test_a_kill_while_publishing_does_not_block_the_next_run(python, tmp_path):
    write(tmp_path, "fit", "a.txt", "b.txt")
    assert python("-c", SIGNALLED, f"--out={tmp_path}", 6, signal.SIGKILL.value).returncode == -signal.SIGKILL
    assert contents(tmp_path) == {"a.txt": "new"}
    write(tmp_path, "fit", "a.txt", "b.txt")
    assert contents(tmp_path) == {"a.txt": "fit", "b.txt": "fit"}


@pytest.mark.parametrize(
    "failure", [KeyboardInterrupt(), OSError(28, "No space left on device"), ValueError("RESOURCE_EXHAUSTED: 9 GB")]
)
def test_an_interrupt_or_a_full_disk_or_device_leaves_earlier_results_whole(tmp_path, monkeypatch, failure):
    def main(run):
        run.out.claim(["model.txt"])
        run.out.text("model.txt", "half")
        raise failure

    monkeypatch.setattr("nds_jax.cli.machine.configure", lambda flags: None)
    monkeypatch.setattr("nds_jax.cli.machine.stop", sys.exit)
    write(tmp_path, "fit", "model.txt")
    with pytest.raises(SystemExit) as stopped:
        launch(main, lambda flags: None, "fit", "", [f"--out={tmp_path}"])
    assert stopped.value.code
    assert contents(tmp_path) == {"model.txt": "fit"}
    assert sorted(path.name for path in tmp_path.iterdir()) == [".lock", "model.txt", "run.json"]


def test_a_command_shows_the_warnings_of_other_libraries_and_not_their_notes(python, tmp_path):
    script = """
import logging
from nds_jax.cli.run import launch

def main(run):
    logging.getLogger("library").info("a note")
    logging.getLogger("library").warning("a warning")

launch(main, lambda flags: None, "fit", "")
"""
    shown = python("-c", script, f"--out={tmp_path}").stderr
    assert "a warning" in shown
    assert "a note" not in shown


def test_an_interrupt_does_not_wait_for_work_on_another_thread(python, tmp_path):
    script = """
import threading
from nds_jax.cli.run import launch

def main(run):
    threading.Thread(target=threading.Event().wait).start()
    raise KeyboardInterrupt

launch(main, lambda flags: None, "fit", "")
"""
    done = python("-c", script, f"--out={tmp_path}", timeout=120)
    assert done.returncode == 130
    assert "Stopped." in done.stderr


def test_a_file_system_without_locks_blocks_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".lock").touch()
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
    with pytest.raises(InputError, match=f"{held} cannot be replaced.*untouched"):
        write(tmp_path, "fit", "a.txt", "b.txt", "c.txt")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_flag_file_in_any_encoding_and_a_folder_under_home(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr("nds_jax.cli.machine.configure", lambda flags: None)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "flags").write_bytes("--good=café\r\n# a note\r\n\r\n--out=~/x\r\n".encode(encoding))

    def define(flags):
        absl.DEFINE_string("good", None, "A good.", flag_values=flags)

    def main(run):
        run.out.claim(["a.txt"])
        run.out.text("a.txt", run.flags.good)

    launch(main, define, "fit", "", ["--flagfile=~/flags"])
    assert (tmp_path / "x" / "a.txt").read_text(encoding="utf-8") == "café"
