"""Join the fields of several files along time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from crugp.data.field import Field, Window
from crugp.data.places import Floats, Grid, Indices, Points, same_places
from crugp.data.steps import GREGORIAN, Steps
from crugp.errors import InputError


def joined(parts: Iterator[Field]) -> Field:
    """Takes the parts one by one, as a thousand copies of a large grid would not fit in memory."""
    first = next(parts)
    reads, all_steps = [first.read], []
    for part in parts:
        _check_alike(part, first)
        reads.append(part.read)
        all_steps.append(_steps_of(part))
    if not all_steps:
        return first
    all_steps.insert(0, _steps_of(first))
    starts = np.cumsum([0, *map(len, all_steps[:-1])])
    return replace(first, steps=Steps.joined(all_steps), read=_Chain(reads, starts))


@dataclass(frozen=True)
class _Chain:
    reads: list[Callable[[Indices, Window], Floats]]
    starts: Indices

    def __call__(self, steps: Indices, window: Window) -> Floats:
        owners = np.searchsorted(self.starts, steps, side="right") - 1
        values = np.empty((len(steps), *(part.stop - part.start for part in window)))
        for owner in np.unique(owners):
            own = owners == owner
            values[own] = self.reads[owner](steps[own] - self.starts[owner], window)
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
