"""Results that are kept for the length of a burst of questions, and no longer: a panel's arrays may change in place."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

_CACHE: ContextVar[dict[Hashable, Any] | None] = ContextVar("cache", default=None)


@contextmanager
def caching() -> Iterator[None]:
    """Within this block, or a function that it decorates, `cached` computes each result once."""
    outer = _CACHE.get()
    token = _CACHE.set({} if outer is None else outer)
    try:
        yield
    finally:
        _CACHE.reset(token)


def is_caching() -> bool:
    return _CACHE.get() is not None


def cached(key: Hashable, compute: Callable[[], Result]) -> Result:
    """`compute` is kept with its result, so the key may hold the `id` of anything that it closes over."""
    if (cache := _CACHE.get()) is None:
        return compute()
    if key not in cache:
        cache[key] = compute(), compute
    return cache[key][0]
