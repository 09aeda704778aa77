"""Splitting points into compact groups."""

from collections.abc import Callable, Iterator

import numpy as np

from crugp.model.geometry import Array, Index


def halve(embedded: Array, rows: Index) -> tuple[Index, Index]:
    """Cut the points at `rows` into two equal halves, across the axis on which they are widest."""
    points = embedded[rows]
    widest = np.ptp(points, axis=0).argmax()
    in_order = rows[np.argsort(points[:, widest], kind="stable")]
    middle = len(rows) // 2
    return in_order[:middle], in_order[middle:]


def tiles(
    embedded: Array, small: Callable[[Index], bool], rows: Index | None = None
) -> Iterator[Index]:
    """Halve the points, or those at `rows`, until each group is `small`, and yield its rows."""
    rows = np.arange(len(embedded)) if rows is None else rows
    if len(rows) == 1 or small(rows):
        yield rows
    else:
        for half in halve(embedded, rows):
            yield from tiles(embedded, small, half)
