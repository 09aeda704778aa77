"""The Met Office's text grids: for each month a header, then 36 rows of 72 from the north-west."""

import re
from collections.abc import Sequence

import numpy as np

from crugp.data import limits
from crugp.data.fetch.unpack import File
from crugp.data.field import Field, Selection, UnknownDimensionError, Window
from crugp.data.readers.fills import FillFinder
from crugp.data.space.places import Floats, Grid, Indices
from crugp.data.time.axis import Steps
from crugp.errors import InputError
from crugp.text import read_text

_ROWS = 36
_COLUMNS = 72
_MISSING = -1e30
_NAME = "temperature_anomaly"


class TextGridSource:
    """Monthly temperature anomalies in K on the global 5° grid, all held in memory."""

    credit = ""

    def __init__(self, files: Sequence[File], origin: str) -> None:
        self.origin = origin
        dated_grids = [each for file in files for each in _read_months(file)]
        self.months = np.array([month for month, _ in dated_grids])
        values = np.array([grid for _, grid in dated_grids])
        self.values = FillFinder(origin)(np.where(values == _MISSING, np.nan, values))

    def variables(self) -> dict[str, str]:
        """Return the one variable, with a line about it."""
        return {_NAME: f"(months: {len(self.months)}, lat: {_ROWS}, lon: {_COLUMNS}) [K]"}

    def candidates(self) -> list[str]:
        """Return the one variable's name."""
        return [_NAME]

    def field(self, name: str, select: Selection) -> Field:
        """Return the anomalies, which have nothing to `select` from."""
        if select:
            key = next(iter(select))
            raise UnknownDimensionError(f"{self.origin}: it has no {key}. Drop `select`.", key)
        return Field(
            origin=self.origin,
            name=name,
            places=Grid.of(np.arange(-177.5, 180, 5), np.arange(87.5, -90, -5), self.origin),
            steps=Steps.of_months(self.months),
            read=self._read,
            units="K",
            long_name="temperature anomaly",
            is_anomaly=True,
        )

    def _read(self, steps: Indices, window: Window) -> Floats:
        return self.values[steps, window[0], window[1]]


def _read_months(file: File) -> list[tuple[int, Floats]]:
    """Return each month of a file as its number, 12 × year + month − 1, and its grid."""
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Use the NetCDF version.")
    numbered = enumerate(read_text(file.path).split("\n"), start=1)
    lines = [(number, line) for number, line in numbered if line.strip()]
    months = []
    for start in range(0, len(lines), _ROWS + 1):
        number, header = lines[start]
        rows = [row for _, row in lines[start + 1 : start + 1 + _ROWS]]
        date = re.match(r"\s*(\d{4})\s+(0?[1-9]|1[0-2])(?:\s|$)", header)
        grid = _grid(rows)
        if not date or grid is None:
            raise InputError(
                f"{file.origin}, line {number}: expected a year and month, then {_ROWS} rows of "
                f"{_COLUMNS} numbers. If the file is truncated, copy or download it again."
            )
        year, month = map(int, date.groups())
        months.append((12 * year + month - 1, grid))
    return months


def _grid(rows: list[str]) -> Floats | None:
    """Return one month's numbers as (lat, lon), or None if the rows are not a whole grid."""
    if len(rows) < _ROWS:
        return None
    # In fixed-width columns, a minus sign can touch the number before it.
    spaced = (row.lower().replace("-", " -").replace("e -", "e-") for row in rows)
    try:
        grid = np.loadtxt(spaced)
    except ValueError:
        return None
    return grid if grid.shape == (_ROWS, _COLUMNS) else None
