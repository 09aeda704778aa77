"""Cutting a series into blocks of steps, and joining the arrays that the blocks give back."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TypeVar

import numpy as np

# A year of months: enough work to outweigh sending it to a worker, and little to lose in a kill.
STEPS_A_BLOCK = 12
# A block's maps stay within 64 MB, since several blocks are in flight for each worker.
_MAP_VALUES_A_BLOCK = 2**23
_FIELDS_A_MAP = 5  # The estimate, its sd, the interval's two ends, and the constraint.

Arrays = dict[str, np.ndarray]
Item = TypeVar("Item")


def steps_a_map_block(targets: int, members: int) -> int:
    """How many steps to map in one block, given the size of each step's map."""
    steps = _MAP_VALUES_A_BLOCK // (max(targets, 1) * (_FIELDS_A_MAP + members))
    return min(max(steps, 1), STEPS_A_BLOCK)


def count_blocks(steps: int, length: int = STEPS_A_BLOCK) -> int:
    """How many blocks of at most `length` it takes to hold so many steps."""
    return math.ceil(steps / length)


def batches(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Yield the items in lists of `size`. The last list may be shorter."""
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def stack(rows: list[Arrays]) -> Arrays:
    """Join the arrays of single steps along a new first axis."""
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def concatenate(blocks: list[Arrays]) -> Arrays:
    """Join the arrays of blocks of steps along their first axis."""
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
