"""Threads for the parts of one large field, whose loops let go of Python's lock."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads would mostly wait for Python's lock, each with a part in memory.
MOST_THREADS = 4
# Enough items are started ahead that a slow one leaves no thread idle, and few results wait.
_ITEMS_AHEAD_A_THREAD = 2

# A new thread sees the default, so work that is in a thread already starts no more of them.
_threads = ContextVar("threads", default=1)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `in_threads` use up to `count` threads within the block. Elsewhere it uses one."""
    token = _threads.set(min(count, MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` for each item, working a few items ahead.

    The results come in the items' order, so the number of threads never changes a sum.
    """
    count = _threads.get()
    if count == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(count)
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > _ITEMS_AHEAD_A_THREAD * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
