"""The covariances that some conditioning sets need, each listed once.

Neighbouring sets share most of their pairs. So the covariance is evaluated as one list of entries,
and each set's matrix is a table of "slots", which are positions in that list.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from crugp.inference.compiled import compiled
from crugp.inference.vecchia import batched
from crugp.model.geometry import Array, Index

# This many sets are factorised side by side: enough for long vector operations, and few enough
# that their factors stay in the processor's cache.
_LANES = 64
# The sets' triangles in one part have about this many entries, which bounds a thread's memory.
_ENTRIES_A_PART = 4_000_000
# A short set is padded with independent values of unit variance, which change nothing. These are
# their covariance and their variance.
PADDING = np.array([0.0, 1.0])


class Block(NamedTuple):
    """Some sets, factorised. The last axis of each array runs over them."""

    members: Index  # The points of each set, with its own last; −1 is padding.
    slots: Index  # Where each entry of its lower triangle is in the list of entries.
    factor: Array  # Its Cholesky factor L, as a lower triangle.
    whitener: Array  # The last row of L⁻¹, which gives its own point's standardised innovation.


class Pattern:
    """The layout of the `sets` of `size` points, as `ordering.conditioning_sets` gives them.

    The list of entries holds the pairs (`first`, `second`), then every variance, then `PADDING`.
    """

    def __init__(self, sets: Index, size: int) -> None:
        count, width = sets.shape
        flat = sets.ravel()
        filled = np.flatnonzero(flat >= 0)
        # Row p of this lists where in `flat` point p appears.
        appearances = csr_array((filled, (flat[filled], filled // width)), shape=(size, count))
        self.first, self.second, self.slots = _number_pairs(
            sets, appearances.indptr, appearances.data
        )
        self.members = [sets[start : start + _LANES].T.copy() for start in range(0, count, _LANES)]

    @classmethod
    def within(cls, sets: Index) -> tuple[Self, Index]:
        """Return the pattern of some sets, with their points numbered afresh, and those points."""
        involved = np.flatnonzero(np.bincount(sets[sets >= 0]))
        # The table has a spare last entry, so that −1 stays −1.
        renumbered = np.full(involved[-1] + 2, -1, np.int32)
        renumbered[involved] = np.arange(len(involved))
        return cls(renumbered[sets], len(involved)), involved

    def blocks(self, entries: Array) -> Iterator[Block]:
        """Factorise the sets, given the pairs' covariances and then the variances."""
        values = np.concatenate([entries, PADDING])
        for members, all_lanes in zip(self.members, self.slots, strict=True):
            width, lanes = members.shape
            slots = np.ascontiguousarray(all_lanes[:, :lanes])
            factor, whitener = batched.factorise(values, slots, width)
            if not factor[-1].min() > 0:
                raise np.linalg.LinAlgError("the covariance matrix is not positive definite")
            yield Block(members, slots, factor, whitener)


def parts_of(embedded: Array, sets: Index) -> list[Index]:
    """Split the points into compact groups, whose sets have few enough entries to hold at once."""
    count = len(sets) * sets.shape[1] ** 2 // (2 * _ENTRIES_A_PART) + 1
    return np.array_split(KDTree(embedded).indices, count)


@compiled
def _number_pairs(sets: Index, starts: Index, places: Index) -> tuple[Index, Index, Index]:
    """Return both ends of each distinct pair, and the slots as (block, entry, lane).

    Point p appears in the flattened `sets` at `places[starts[p] : starts[p + 1]]`. Each point's
    appearances are visited together, so that one table recognises its partners.
    """
    count, width = sets.shape
    size = len(starts) - 1
    entries = width * (width + 1) // 2
    slots = np.full((count, entries), -1, np.int32)
    last_seen_by = np.full(size, -1, np.int32)
    slot_of_partner = np.empty(size, np.int32)
    first = np.empty(count * entries, np.int32)
    second = np.empty(count * entries, np.int32)
    pairs = 0
    for point in range(size):
        for place in places[starts[point] : starts[point + 1]]:
            row, i = divmod(place, width)
            for j in range(width):
                partner = sets[row, j]
                if not 0 <= partner < point:
                    continue
                if last_seen_by[partner] != point:
                    last_seen_by[partner] = point
                    slot_of_partner[partner] = pairs
                    first[pairs] = point
                    second[pairs] = partner
                    pairs += 1
                later = max(i, j)
                slots[row, later * (later + 1) // 2 + min(i, j)] = slot_of_partner[partner]

    slot_of_zero = pairs + size
    slot_of_one = slot_of_zero + 1
    blocked = np.zeros(((count + _LANES - 1) // _LANES, entries, _LANES), np.uint32)
    for row in range(count):
        for i in range(width):
            point = sets[row, i]
            diagonal_entry = i * (i + 1) // 2 + i
            slots[row, diagonal_entry] = pairs + point if point >= 0 else slot_of_one
        for entry in range(entries):
            slot = slots[row, entry]
            blocked[row // _LANES, entry, row % _LANES] = slot if slot >= 0 else slot_of_zero
    return first[:pairs].copy(), second[:pairs].copy(), blocked
