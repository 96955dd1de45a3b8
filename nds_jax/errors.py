"""The one error and the one warning that the library raises about its input, their words, and the limits on a run."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_COMMAND = ContextVar("in_command", default=False)
MOST = {"seeds": 10_000, "bootstrap": 100_000, "rows": 10_000_000, "deltas": 1_000}
_NOUNS = {"seeds": "seeds", "bootstrap": "replications", "rows": "simulated rows", "deltas": "values of δ"}


class InputError(ValueError):
    """Input that cannot be used. The message says what is wrong, where, and what to do.

    Examples:
        >>> try:
        ...     nds.sample("ces", rows=0)
        ... except nds.InputError as error:
        ...     print(error)
        `rows` is 0. It must be a positive multiple of the number of units, 1.
    """


class DemandWarning(UserWarning):
    """A result that stands, with a caveat that its reader should know.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", nds.DemandWarning)  # stop at any caveat
    """


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this block, messages speak of flags rather than of Python arguments."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)


def in_command() -> bool:
    return _IN_COMMAND.get()


def option(name: str, value: object = None) -> str:
    """An option as its user writes it: `state="habit"` in Python, and --state=habit in a command."""
    if not in_command():
        written = f'"{value}"' if isinstance(value, str) else value
        return f"`{name}`" if value is None else f"`{name}={written}`"
    if value is None or value is True:
        return f"--{name}"
    if value is False:
        return f"--no{name}"
    return f'--{name}="{value}"' if " " in str(value) else f"--{name}={value}"


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    names = {str(each).casefold(): str(each) for each in known}
    near = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f' Did you mean "{names[near[0]]}"?' if near else ""
    return InputError(f'Unknown {kind} "{name}".{hint} Choose from: {listing(names.values(), 20)}.')


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short after `most`."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def is_out_of_memory(error: Exception) -> bool:
    """JAX has no class for it. It raises a `RuntimeError`, or in a repeated call a `ValueError`."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def check_limit(name: str, count: int) -> None:
    if count > MOST[name]:
        raise InputError(f"{option(name)} asks for {count:,} {_NOUNS[name]}. The limit is {MOST[name]:,}.")


def check_simulation(rows: int, samples: int) -> None:
    """Where samples are all held at once."""
    if rows * samples > MOST["rows"]:
        raise InputError(
            f"{option('rows')} is {rows:,} in each of {samples:,} samples, with one for each of {option('seeds')}. "
            f"The limit is {MOST['rows']:,} simulated rows in all."
        )
