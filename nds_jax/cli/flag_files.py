"""Flag files, in whichever encoding an editor saved them. absl's own reader knows only the locale's."""

import codecs
from collections.abc import Iterable, Iterator
from pathlib import Path

from nds_jax.errors import InputError

_FLAG = ("--flagfile", "-flagfile")


def _text(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def expanded(arguments: Iterable[str], within: tuple[Path, ...] = ()) -> Iterator[str]:
    """The arguments, with the lines of each flag file in its place."""
    rest = iter(arguments)
    for argument in rest:
        flag, equals, name = argument.partition("=")
        if flag not in _FLAG:
            yield argument
            continue
        path = Path(name if equals else next(rest, "")).expanduser()
        if not path.exists() or path.is_dir():
            raise InputError(f"There is no flag file at {path}.")
        if path.resolve() in within:
            raise InputError(f"The flag file {path} includes itself.")
        lines = (line.strip() for line in _text(path.read_bytes()).splitlines())
        yield from expanded(
            (line for line in lines if line and not line.startswith(("#", "//"))), (*within, path.resolve())
        )
