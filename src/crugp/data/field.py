"""What every reader gives: a source of named fields, each read a few steps at a time."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.time.axis import Steps
from crugp.errors import InputError

Window = tuple[slice, ...]
Selection = Mapping[str, float | str]


@dataclass(frozen=True)
class RowCount:
    """Every row read is either left out for a reason, or is one of the values at some point."""

    left_out: dict[str, int]
    at_point: Indices


@dataclass(frozen=True)
class Field:
    """One variable. `read(steps, window)` gives float64 (step, *space), with NaN in the gaps."""

    origin: str
    name: str
    places: Grid | Points
    steps: Steps | None
    read: Callable[[Indices, Window], Floats]
    units: str = "1"
    long_name: str = ""
    is_anomaly: bool = False
    counts: "Field | None" = None
    close: Callable[[], None] | None = None  # frees an open file, which `read` opens again
    standard_name: str = ""
    units_metadata: str = ""
    time_method: str = ""  # what a value is of its step, as in CF's cell_methods: mean, sum…
    about: str = ""  # what the source says of itself
    rows: RowCount | None = None  # for a source that lists its values one by one


class UnknownDimensionError(InputError):
    """`select` names something that a variable lacks, which is no fault in a companion."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class UnchosenDimensionError(InputError):
    """A variable has several levels or members, and `select` names none of them."""

    def __init__(self, message: str, key: str = "", first: float | str = "") -> None:
        super().__init__(message)
        self.key, self.first = key, first


class Source(Protocol):
    origin: str
    credit: str

    def variables(self) -> dict[str, str]:
        """Every variable that could be mapped, with a line about it."""

    def candidates(self) -> list[str]:
        """Those among them that could be the one meant."""

    def field(self, name: str, select: Selection) -> Field: ...


def find_name(wanted: str, names: Iterable[str]) -> str | None:
    """The name that was meant, whatever its letter case."""
    names = list(names)
    alike = [name for name in names if name.casefold() == wanted.strip().casefold()]
    return wanted if wanted in names else alike[0] if len(alike) == 1 else None


def matching(labels: np.ndarray, wanted: float | str) -> np.ndarray:
    """Which labels are the one wanted. A number may be typed to the digits that `listing` shows."""
    if labels.dtype.kind not in "iuf":
        return np.char.lower(labels.astype(str)) == listing([wanted]).lower()
    try:
        number = float(wanted)
    except ValueError:
        return np.zeros(len(labels), bool)
    distances = np.nan_to_num(np.abs(labels - number), nan=np.inf)
    slack = 2e-5 * abs(number) if labels.dtype.kind == "f" else 0
    return (distances == distances.min()) & (distances <= slack)


def listing(items: Iterable[object], most: int = 20) -> str:
    """
    >>> listing([1.0, 2.5, "a"]), listing(range(100), most=3)
    ('1, 2.5, a', '0, 1, … 99')
    """
    words = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    return ", ".join(words if len(words) <= most else [*words[: most - 1], f"… {words[-1]}"])
