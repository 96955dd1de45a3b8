"""The one error and the one warning that the library raises about its input."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message says what is wrong, where, and what to do."""


class DemandWarning(UserWarning):
    """A result that stands, with a caveat that its reader should know."""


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
