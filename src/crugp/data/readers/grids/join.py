"""Join the fields of several files along time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from crugp.data.field import Field, Window
from crugp.data.space.places import Floats, Grid, Indices, Points, same_places
from crugp.data.time.axis import GREGORIAN, Steps
from crugp.errors import InputError


def joined(parts: Iterator[Field]) -> Field:
    """Return one field with the steps of all the parts, which must be alike in all else.

    The parts are taken one by one, as a thousand copies of a large grid would not fit in memory.
    """
    first = next(parts)
    kept = [first]
    for part in parts:
        _check_alike(part, first)
        kept.append(replace(part, places=first.places))
    if len(kept) == 1:
        return first
    all_steps = [_steps_of(part) for part in kept]
    return replace(first, steps=Steps.joined(all_steps), read=_JoinedReader(kept))


class _JoinedReader:
    """Reads each step from its own file, and closes a file on leaving it to free its cache."""

    def __init__(self, parts: list[Field]) -> None:
        self.parts = parts
        self.current = parts[0]
        lengths = [len(_steps_of(part)) for part in parts]
        self.starts = np.cumsum([0, *lengths[:-1]])

    def __call__(self, steps: Indices, window: Window) -> Floats:
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty((len(steps), *(span.stop - span.start for span in window)))
        for owner in np.unique(owners):
            previous = self.current
            part = self.parts[owner]
            self.current = part
            if previous is not part and previous.close:
                previous.close()
            own = owners == owner
            values[own] = part.read(steps[own] - self.starts[owner], window)
        return values


def _steps_of(part: Field) -> Steps:
    """Return a part's steps, or stop if it has none."""
    if part.steps is None:
        raise InputError(f"{part.origin} has no dates to join the files by. Give one file.")
    return part.steps


def _check_alike(part: Field, first: Field) -> None:
    """Stop if a part differs from the first in its places, units or calendar."""
    calendars = {_steps_of(field).calendar for field in (part, first)}
    differences = {
        "grid": not _same_layout(part.places, first.places),
        "units": part.units != first.units,
        # These two agree since October 1582.
        "calendar": len(calendars) > 1 and calendars != {"standard", GREGORIAN},
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(
                f"{part.origin} and {first.origin} differ in their {what}. Give files of one "
                "dataset."
            )


def _same_layout(one: Grid | Points, other: Grid | Points) -> bool:
    """Say whether two files have the same places, stored in the same order."""
    if isinstance(one, Grid) and isinstance(other, Grid):
        same_columns = np.array_equal(one.lon.index, other.lon.index)
        same_rows = np.array_equal(one.lat.index, other.lat.index)
        if not (same_columns and same_rows):
            return False
    return same_places(one, other)
