"""Splitting points into compact groups."""

from collections.abc import Callable, Iterator

import numpy as np

from crugp.model.geometry import Array, Index


def halve(embedded: Array, rows: Index) -> tuple[Index, Index]:
    """Cut `rows` in two across their widest axis."""
    points = embedded[rows]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    return rows[order[: len(rows) // 2]], rows[order[len(rows) // 2 :]]


def tiles(
    embedded: Array, small: Callable[[Index], bool], rows: Index | None = None
) -> Iterator[Index]:
    """Halve the points until each group is `small`."""
    rows = np.arange(len(embedded)) if rows is None else rows
    if len(rows) == 1 or small(rows):
        yield rows
    else:
        for half in halve(embedded, rows):
            yield from tiles(embedded, small, half)
