"""How learning hands out its costly parts, without knowing where they run."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

TaskResult = dict[str, np.ndarray]
# Takes a function, the arguments of each task, and the number of tasks. Yields results in order.
Map = Callable[[Callable[..., TaskResult], Iterable[tuple[Any, ...]], int], Iterator[TaskResult]]


def in_turn(
    function: Callable[..., TaskResult], tasks: Iterable[tuple[Any, ...]], count: int
) -> Iterator[TaskResult]:
    """Run the tasks one after another in this process. It is the simplest `Map`."""
    return (function(*task) for task in tasks)
