"""What every command does around its own work: flags, warnings, resuming, the record of the run, and errors."""

import hashlib
import io
import os
import shlex
import shutil
import signal
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from absl import app

from nds_jax.cli import machine
from nds_jax.cli.flags import Flags, check_limits, define_run
from nds_jax.cli.output import STOP_SIGNALS, Output, sha256
from nds_jax.cli.parsing import expanded, parse
from nds_jax.errors import DemandWarning, InputError, is_out_of_memory, listing, naming_flags

if TYPE_CHECKING:
    from nds_jax.data.panel import Panel
    from nds_jax.runtime.compute import Compute

DROPPED_ROWS = "dropped_rows.csv"
_CHUNKS = ".chunks"
_NOT_IN_RESULTS = {
    "out", "memory", "chunk", "cpu_devices", "compile_cache", "progress",
    "coordinator", "processes", "process_id",
}  # fmt: skip


@dataclass
class Run:
    flags: Flags
    out: Output
    compute: "Compute"
    command: str  # as it could be typed again
    caveats: list[str] = field(default_factory=list)  # every warning so far
    inputs: dict[str, str] = field(default_factory=dict)  # each file's digest

    def record_input(self, path: Path) -> None:
        self.inputs[str(path)] = sha256(path)

    def say(self, *lines: object) -> None:
        print(*lines, sep="\n", flush=True)

    def tell_of(self, data: "Panel") -> None:
        """Prints the account of a panel, and writes the rows that were left out of it."""
        from nds_jax.data.account import account

        self.say(*account(data), "")
        if data.dropped is not None:
            self.out.table("dropped_rows", data.dropped)

    def tell_findings(self, headlines: Mapping[str, str]) -> None:
        for topic, text in headlines.items():
            self.say(textwrap.fill(f"{topic}: {text}", 110, subsequent_indent="  ", break_on_hyphens=False))
        self.say("")

    def warn(self, message: object, category: type[Warning] = DemandWarning, *_: Any, **__: Any) -> None:
        if str(message) not in self.caveats:
            print(f"Warning: {message}", file=sys.stderr, flush=True)
            if issubclass(category, DemandWarning):
                self.caveats.append(str(message))


def _help(flags: Flags, command: str, about: str) -> str:
    lines = [f"usage: {command} [--FLAG=VALUE ...] [--flagfile=FILE]", "", about.strip(), ""]
    for name in flags:
        flag = flags[name]
        default = f" Default: {flag.default}." if flag.default not in (None, [], False) else ""
        label = (f"  --[no]{name} " if flag.boolean else f"  --{name} ").ljust(26)
        lines.append(
            textwrap.fill(flag.help.split(";\n")[0] + default, 100, initial_indent=label, subsequent_indent=" " * 26)
        )
    return "\n".join(lines)


def input_files(flags: Flags) -> list[Path]:
    """The files that the flags name."""
    texts = [value for name in sorted(flags) if isinstance(value := flags[name].value, str)]
    return [Path(text) for text in texts if os.path.isfile(text)]  # noqa: PTH113  (`Path` fails on a long text)


def _chunk_folder(run_name: str, flags: Flags, out: Path) -> Path:
    """Each command line has a folder of its own for finished lanes; within it, they are matched to the data too."""
    chosen = sorted((name, flags[name].value) for name in flags if name not in _NOT_IN_RESULTS)
    identity = hashlib.sha256(repr((run_name, chosen)).encode())
    for path in input_files(flags):
        identity.update(repr((path.stat().st_size, path.stat().st_mtime_ns)).encode())
    return out / _CHUNKS / identity.hexdigest()[:16]


def _execute(main: Callable[[Run], None], flags: Flags, name: str, argv: Sequence[str]) -> None:
    started, folder = time.perf_counter(), Path(flags.out).expanduser()
    check_limits(flags)
    command = f"{name} {shlex.join(argv)}"
    repeat = f"{name} {shlex.join(expanded(argv))}"  # so that it needs no flag file
    machine.configure(flags)
    import jax

    from nds_jax.runtime.compute import Compute

    chunks, first = _chunk_folder(name, flags, folder), jax.process_index() == 0
    compute = Compute(flags.device, flags.precision, flags.memory, flags.chunk, chunks, flags.progress and first)
    devices = compute.devices()
    with ExitStack() as stack:
        # Every host computes the same results, and the first one writes them.
        where = folder if first else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        run = Run(flags, stack.enter_context(closing(Output(where, input_files(flags)))), compute, command)
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", DemandWarning)
        warnings.showwarning = run.warn
        if not run.out.is_locked:
            print(f"{folder} cannot be locked, so start no other run there until this one ends.", file=sys.stderr)
        if any(other != chunks for other in chunks.parent.glob("*")):
            run.warn(
                f"{chunks.parent} holds chunks of an unfinished run with other settings or data. They are not used."
            )
        for path in input_files(flags):
            run.record_input(path)
        main(run)
        record = {"command": name, "repeat": repeat, "inputs": run.inputs, "flags": flags.flag_values_dict()}
        record |= machine.describe(devices)
        names = run.out.publish(record | {"seconds": round(time.perf_counter() - started, 2), "warnings": run.caveats})
        if first:
            shutil.rmtree(chunks, ignore_errors=True)
            with suppress(OSError):
                chunks.parent.rmdir()
            run.say(f"Wrote {listing(names, 12)} to {folder}")


def _interrupt(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)


@contextmanager
def _stopping_as_at_ctrl_c() -> Iterator[None]:
    """A signal that would end the process at once unwinds it instead, which saves its lanes and clears its draft."""
    fatal = [number for number in STOP_SIGNALS if signal.getsignal(number) == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def launch(
    main: Callable[[Run], None],
    define: Callable[[Flags], None],
    name: str,
    about: str | None,
    argv: Sequence[str] | None = None,
) -> None:
    """Runs a command. `name` is how it is typed, and `define` adds its flags. Bad input exits with one message."""
    argv, flags = sys.argv[1:] if argv is None else argv, Flags()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    define(flags)
    define_run(flags, out="results/" + name.replace(".", " ").split()[-1])
    if {"-h", "--help", "--helpfull"} & set(argv):
        print(_help(flags, name, about or ""))
        return
    try:
        with naming_flags(), _stopping_as_at_ctrl_c():
            app.run(lambda _: _execute(main, flags, name, argv), [name, *argv], flags_parser=partial(parse, flags))
    except SystemExit as end:
        if end.code:  # `app.run` exits after a success too, and a caller in Python goes on
            raise
    except (InputError, MemoryError) as error:
        sys.exit(f"Error: {str(error) or 'Out of memory.'}")
    except (RuntimeError, ValueError) as error:
        if not is_out_of_memory(error):
            raise
        sys.exit(f"Error: The device ran out of memory. Earlier results are untouched. JAX says: {error}")
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        sys.exit(f"Error: {error.strerror or error}{where}. Earlier results are untouched.")
    except KeyboardInterrupt as stop:
        print("\nStopped. No result is half written, and the same command goes on from here.", file=sys.stderr)
        machine.stop(128 + (stop.args[0] if stop.args else signal.SIGINT))
