"""Work on other cores. It pays only for what leaves Python: compiling, compiled programs, and large NumPy steps.

JAX's context managers hold for one thread alone, and Python's filters of warnings for all. So work that is sent here
sets its own precision, and gives no warning.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 8
_AHEAD = 4  # items for each thread, so that one whose work ends early does not wait for the others


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def meanwhile(work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Starts the work on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work, *arguments)
    pool.shutdown(wait=False)
    return future


def in_order(work: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """`map`, with a few items under way at once. The caller's thread takes the items, and is the one thread of 1."""
    if threads == 1:
        yield from map(work, items)
        return
    pool, queue = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for item in items:
            queue.append(pool.submit(work, item))
            if len(queue) > _AHEAD * threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    except Exception:
        pool.shutdown(cancel_futures=True)  # a caller that tries again needs the memory of the work under way
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
