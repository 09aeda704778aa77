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

_ROWS, _COLUMNS = 36, 72
_NAME = "temperature_anomaly"


class TextGridSource:
    credit = ""

    def __init__(self, files: Sequence[File], origin: str) -> None:
        self.origin = origin
        months, grids = zip(*(month for file in files for month in _read_months(file)), strict=True)
        self.months = np.array(months)
        values = np.array(grids)
        self.values = FillFinder(origin)(np.where(values == -1e30, np.nan, values))

    def variables(self) -> dict[str, str]:
        return {_NAME: f"(months: {len(self.months)}, lat: {_ROWS}, lon: {_COLUMNS}) [K]"}

    def candidates(self) -> list[str]:
        return [_NAME]

    def field(self, name: str, select: Selection) -> Field:
        for key in select:
            raise UnknownDimensionError(f"{self.origin}: it has no {key}. Drop `select`.", key)
        grid = Grid.of(np.arange(-177.5, 180, 5), np.arange(87.5, -90, -5), self.origin)
        steps = Steps.of_months(self.months)
        return Field(self.origin, name, grid, steps, self._read, "K", "temperature anomaly", True)

    def _read(self, steps: Indices, window: Window) -> Floats:
        return self.values[steps, window[0], window[1]]


def _read_months(file: File) -> list[tuple[int, Floats]]:
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Use the NetCDF version.")
    numbered = enumerate(read_text(file.path).split("\n"), start=1)
    lines = [(number, line) for number, line in numbered if line.strip()]
    months = []
    for start in range(0, len(lines), _ROWS + 1):
        (number, header), *rows = lines[start : start + _ROWS + 1]
        date = re.match(r"\s*(\d{4})\s+(0?[1-9]|1[0-2])(\s|$)", header)
        grid = _grid([row for _, row in rows])
        if not date or grid is None:
            raise InputError(
                f"{file.origin}, line {number}: expected a year and month, then {_ROWS} rows of "
                f"{_COLUMNS} numbers. If the file is truncated, copy or download it again."
            )
        months.append((12 * int(date[1]) + int(date[2]) - 1, grid))
    return months


def _grid(rows: list[str]) -> Floats | None:
    if len(rows) < _ROWS:
        return None
    # In fixed-width columns, a minus sign can touch the number before it.
    spaced = (row.lower().replace("-", " -").replace("e -", "e-") for row in rows)
    try:
        grid = np.loadtxt(spaced)
    except ValueError:
        return None
    return grid if grid.shape == (_ROWS, _COLUMNS) else None
