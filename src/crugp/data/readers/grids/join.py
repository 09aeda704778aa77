"""Join the fields of several files along time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from crugp.data.field import Field, Window
from crugp.data.space.places import Floats, Grid, Indices, Points, same_places
from crugp.data.time.axis import GREGORIAN, Steps
from crugp.errors import InputError


def joined(parts: Iterator[Field]) -> Field:
    """Takes the parts one by one, as a thousand copies of a large grid would not fit in memory."""
    first = next(parts)
    kept = [first]
    for part in parts:
        _check_alike(part, first)
        kept.append(replace(part, places=first.places))
    if len(kept) == 1:
        return first
    all_steps = [_steps_of(part) for part in kept]
    return replace(first, steps=Steps.joined(all_steps), read=_Chain(kept))


class _Chain:
    """Reads each step from its own file, and closes a file on leaving it to free its cache."""

    def __init__(self, parts: list[Field]) -> None:
        self.parts, self.current = parts, parts[0]
        self.starts = np.cumsum([0, *(len(_steps_of(part)) for part in parts[:-1])])

    def __call__(self, steps: Indices, window: Window) -> Floats:
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty((len(steps), *(span.stop - span.start for span in window)))
        for owner in np.unique(owners):
            previous, part = self.current, self.parts[owner]
            self.current = part
            if previous is not part and previous.close:
                previous.close()
            own = owners == owner
            values[own] = part.read(steps[own] - self.starts[owner], window)
        return values


def _steps_of(part: Field) -> Steps:
    if part.steps is None:
        raise InputError(f"{part.origin} has no dates to join the files by. Give one file.")
    return part.steps


def _check_alike(part: Field, first: Field) -> None:
    calendars = {_steps_of(field).calendar for field in (part, first)}
    differences = {
        "grid": not _same_layout(part.places, first.places),
        "units": part.units != first.units,
        "calendar": len(calendars) > 1 and calendars != {"standard", GREGORIAN},
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(
                f"{part.origin} and {first.origin} differ in their {what}. Give files of one "
                "dataset."
            )


def _same_layout(one: Grid | Points, other: Grid | Points) -> bool:
    if isinstance(one, Grid) and isinstance(other, Grid):
        pairs = (one.lon, other.lon), (one.lat, other.lat)
        if not all(np.array_equal(a.index, b.index) for a, b in pairs):
            return False
    return same_places(one, other)
