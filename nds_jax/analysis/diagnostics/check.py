"""What a check returns."""

from typing import NamedTuple


class Check(NamedTuple):
    check: str
    passed: bool
    message: str
