"""What every reader gives: a source of named fields, each read a few steps at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.time.axis import Steps
from crugp.errors import InputError

# The part of a field to read: a slice of each of its dimensions in space, in the file's own order.
Window = tuple[slice, ...]
# The value to take of each other dimension, as the `select` key gives them.
Selection = Mapping[str, float | str]


@dataclass(frozen=True)
class RowCount:
    """Every row read is either left out for a reason, or is one of the values at some point."""

    left_out: dict[str, int]  # How many rows, by the words for each reason.
    at_point: Indices  # How many rows each point has.


@dataclass(frozen=True)
class Field:
    """One variable of a source.

    `read(steps, window)` gives its values in double precision, with NaN in the gaps. They are
    shaped (step, lat, lon) for a grid, and otherwise as the step and then the points.
    """

    origin: str  # What messages call its source.
    name: str
    places: Grid | Points
    steps: Steps | None  # None for a field without a date, which has one step.
    read: Callable[[Indices, Window], Floats]
    units: str = "1"  # "1" also stands for units that the source does not give.
    long_name: str = ""
    is_anomaly: bool = False
    counts: "Field | None" = None  # The stations in each cell, if the reader gridded them.
    close: Callable[[], None] | None = None  # Frees an open file, which `read` opens again.
    standard_name: str = ""
    units_metadata: str = ""
    time_method: str = ""  # What a value is of its step, as in CF's cell_methods: mean, sum…
    about: str = ""  # What the source says of itself.
    rows: RowCount | None = None  # For a source that lists its values one by one.


class UnknownDimensionError(InputError):
    """`select` names a dimension, `key`, that a variable lacks. That is no fault in a companion."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class UnchosenDimensionError(InputError):
    """A variable has several levels or members, and `select` names none of them.

    `key` is that dimension, and `first` its first value.
    """

    def __init__(self, message: str, key: str = "", first: float | str = "") -> None:
        super().__init__(message)
        self.key = key
        self.first = first


class Source(Protocol):
    """An open file, set of files or object. `origin` names it, and `credit` says who made it."""

    origin: str
    credit: str

    def variables(self) -> dict[str, str]:
        """Return every variable that could be mapped, with a line about it."""

    def candidates(self) -> list[str]:
        """Return the variables that could be the one meant, if the user names none."""

    def field(self, name: str, select: Selection) -> Field:
        """Return one variable, at the selected values of its other dimensions."""


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """Return the name that was meant, whatever its letter case; or None if no one name fits."""
    names = list(names)
    if wanted in names:
        return wanted
    alike = [name for name in names if name.casefold() == wanted.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def matching(labels: np.ndarray, wanted: float | str) -> np.ndarray:
    """Mark the labels that are the one wanted. A number may be typed as `listing` shows it."""
    if labels.dtype.kind not in "iuf":
        return np.char.lower(labels.astype(str)) == listing([wanted]).lower()
    try:
        number = float(wanted)
    except ValueError:
        return np.zeros(len(labels), bool)
    distances = np.nan_to_num(np.abs(labels - number), nan=np.inf)
    # `listing` shows six significant digits, and single precision holds little more.
    slack = 2e-5 * abs(number) if labels.dtype.kind == "f" else 0
    return (distances == distances.min()) & (distances <= slack)


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join items with commas for a message. Of more than `most`, some before the last are left out.

    >>> listing([1.0, 2.5, "a"]), listing(range(100), most=3)
    ('1, 2.5, a', '0, 1, … 99')
    """
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    if len(words) > most:
        words = [*words[: most - 1], f"… {words[-1]}"]
    return ", ".join(words)
