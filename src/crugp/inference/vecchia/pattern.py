"""The covariances that a list of conditioning sets needs, each listed once."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from crugp.inference.compiled import compiled
from crugp.inference.vecchia import batched
from crugp.model.geometry import Array, Index

_LANES, _ENTRIES_A_PART = 64, 4_000_000
# A short set is padded with independent values of unit variance, which change nothing.
PADDING = np.array([0.0, 1.0])


class Block(NamedTuple):
    """Some sets, factorised. The last axis of each array runs over them."""

    members: Index
    slots: Index
    factor: Array
    whitener: Array  # Turns a set's values into the standardised innovation of its last one.


class Pattern:
    """Covariances come as one list: the pairs (`first`, `second`), every variance, `PADDING`."""

    def __init__(self, sets: Index, size: int) -> None:
        flat = sets.ravel()
        used = np.flatnonzero(flat >= 0)
        places = csr_array((used, (flat[used], used // sets.shape[1])), (size, len(sets)))
        self.first, self.second, self.slots = _number_pairs(sets, places.indptr, places.data)
        self.members = [sets[k : k + _LANES].T.copy() for k in range(0, len(sets), _LANES)]

    @classmethod
    def within(cls, sets: Index) -> tuple[Self, Index]:
        """Of some sets, with their points numbered afresh; and which points those are."""
        involved = np.flatnonzero(np.bincount(sets[sets >= 0]))
        renumbered = np.full(involved[-1] + 2, -1, np.int32)
        renumbered[involved] = np.arange(len(involved))
        return cls(renumbered[sets], len(involved)), involved

    def blocks(self, entries: Array) -> Iterator[Block]:
        values = np.concatenate([entries, PADDING])
        for members, slots in zip(self.members, self.slots, strict=True):
            slots = np.ascontiguousarray(slots[:, : members.shape[1]])
            factor, whitener = batched.factorise(values, slots, len(members))
            if not factor[-1].min() > 0:
                raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
            yield Block(members, slots, factor, whitener)


def parts_of(embedded: Array, sets: Index) -> list[Index]:
    """Compact groups of the points, whose sets have few enough entries to hold at once."""
    count = len(sets) * sets.shape[1] ** 2 // (2 * _ENTRIES_A_PART) + 1
    return np.array_split(KDTree(embedded).indices, count)


@compiled
def _number_pairs(sets: Index, starts: Index, places: Index) -> tuple[Index, Index, Index]:
    """Visit each point's appearances together, so that one table recognises its partners."""
    (count, width), size = sets.shape, len(starts) - 1
    entries = width * (width + 1) // 2
    slots = np.full((count, entries), -1, np.int32)
    seen_by, slot_of = np.full(size, -1, np.int32), np.empty(size, np.int32)
    first, second = np.empty(count * entries, np.int32), np.empty(count * entries, np.int32)
    pairs = 0
    for point in range(size):
        for place in places[starts[point] : starts[point + 1]]:
            row, i = divmod(place, width)
            for j in range(width):
                partner = sets[row, j]
                if 0 <= partner < point:
                    if seen_by[partner] != point:
                        seen_by[partner], slot_of[partner] = point, pairs
                        first[pairs], second[pairs] = point, partner
                        pairs += 1
                    slots[row, max(i, j) * (max(i, j) + 1) // 2 + min(i, j)] = slot_of[partner]
    blocked = np.zeros((-(-count // _LANES), entries, _LANES), np.uint32)
    for row in range(count):
        for i in range(width):
            point = sets[row, i]
            slots[row, i * (i + 3) // 2] = pairs + (point if point >= 0 else size + 1)
        for entry in range(entries):
            slot = slots[row, entry]
            blocked[row // _LANES, entry, row % _LANES] = slot if slot >= 0 else pairs + size
    return first[:pairs].copy(), second[:pairs].copy(), blocked
