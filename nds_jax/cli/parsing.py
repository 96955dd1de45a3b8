"""Parsing a command line, with flag files in any usual encoding. absl's own reader knows only the locale's."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from absl import flags as absl
from absl import logging

from nds_jax.errors import InputError
from nds_jax.io.text import encoding_of

_FLAG = ("--flagfile", "-flagfile")


def _text(path: Path) -> str:
    content = path.read_bytes()
    if not (encoding := encoding_of(content)):
        raise InputError(
            f"The flag file {path} does not look like text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8."
        )
    return content.decode(encoding)


def expanded(arguments: Iterable[str], within: tuple[Path, ...] = ()) -> Iterator[str]:
    """The arguments, with the lines of each flag file in its place."""
    rest = iter(arguments)
    for argument in rest:
        flag, equals, name = argument.partition("=")
        if flag not in _FLAG:
            yield argument
            continue
        if not (name := name if equals else next(rest, "")):
            raise InputError("--flagfile needs the name of a file.")
        path = Path(name).expanduser()
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no flag file at {path}.")
        if path.resolve() in within:
            raise InputError(f"The flag file {path} includes itself.")
        lines = (line.strip() for line in _text(path).splitlines())
        yield from expanded(
            (line for line in lines if line and not line.startswith(("#", "//"))), (*within, path.resolve())
        )


def parse(flags: absl.FlagValues, argv: Sequence[str]) -> list[str]:
    """A `flags_parser` for `absl.app.run`. `argv` starts with the program's name, and the rest are flags."""
    try:
        name, *extra = flags([argv[0], *expanded(argv[1:])])
    except (InputError, absl.Error, OSError) as error:
        sys.exit(f"Error: {error}")
    if extra:
        sys.exit(f'Error: Unexpected argument "{extra[0]}". Flags are written as --name=value; see --help.')
    # A shell leaves the ~ in --out=~/results as it is.
    for each in flags:
        if isinstance(value := flags[each].value, str) and value.startswith(("~/", "~\\")):
            flags[each].value = str(Path.home() / value[2:])
    absl.FLAGS.mark_as_parsed()
    if absl.FLAGS["verbosity"].using_default_value:
        # `absl.app` would show JAX's notes.
        absl.FLAGS.verbosity = logging.WARNING  # type: ignore[assignment]
    return [name]
