"""GHCN-Monthly temperatures, version 4: a .dat file of fixed columns, and its .inv of stations."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crugp.data import limits
from crugp.data.fetch.unpack import File
from crugp.data.field import Field, RowCount, Selection, UnknownDimensionError, Window, listing
from crugp.data.space.places import Floats, Indices, Points
from crugp.data.time.axis import Steps
from crugp.errors import InputError
from crugp.text import read_text

log = logging.getLogger(__name__)

_MONTH = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_LINE = np.dtype([("id", "S11"), ("year", "S4"), ("element", "S4"), ("months", _MONTH, 12)])
_ELEMENTS = {"TAVG": "mean", "TMAX": "mean daily maximum", "TMIN": "mean daily minimum"}
_MISSING = -9999
# "A" marks no failure: the value was adjusted by another method.
_PASSED = (b"", b" ", b"A")


class GHCNMonthlySource:
    credit = "Global Historical Climatology Network Monthly (NOAA NCEI)"

    def __init__(self, files: Sequence[File], origin: str) -> None:
        self.origin = origin
        inventories = [_inventory(file) for file in files if file.kind == "ghcnm inventory"]
        if not inventories:
            raise InputError(
                f"{origin}: GHCN-Monthly data need their inventory of stations. Put the .inv file "
                "beside the .dat under the same name, or give the folder or archive with both."
            )
        parts = [_data(file) for file in files if file.kind == "ghcnm"]
        self.lines, self.years, self.values = map(np.concatenate, zip(*parts, strict=True))
        ids, self.station = np.unique(self.lines["id"], return_inverse=True)
        self.points = _positions(ids.astype(str), pd.concat(inventories), origin)

    def variables(self) -> dict[str, str]:
        found = zip(*np.unique(self.lines["element"], return_counts=True), strict=True)
        return {name.decode(): f"(station years: {count}) [degC]" for name, count in found}

    def candidates(self) -> list[str]:
        return list(self.variables())

    def field(self, name: str, select: Selection) -> Field:
        for key in select:
            message = f"{self.origin}: stations have no {key}. Drop `select`."
            raise UnknownDimensionError(message, key)
        is_element, months = self.lines["element"] == name.encode(), self.lines["months"]
        faults = {
            "of another element": ~is_element[:, None],
            "without a value": self.values == _MISSING,
            "failing quality control": ~np.isin(months["quality"], _PASSED),
            "estimated from neighbours": months["measurement"] == b"E",
            "without a position": np.isnan(self.points.lon)[self.station, None],
            "repeated": self._repeats(is_element)[:, None],
        }
        is_kept, left_out = np.ones(self.values.shape, bool), {}
        for why, has_fault in faults.items():
            left_out[why] = int((is_kept & has_fault).sum())
            is_kept &= ~has_fault
        if not is_kept.any():
            reasons = listing(f"{count:,} {why}" for why, count in left_out.items() if count)
            raise InputError(f"{self.origin}: no value is usable ({reasons}). Check the files.")

        rows = np.flatnonzero(is_kept.any(axis=1))
        rows = rows[np.argsort(self.years[rows], kind="stable")]
        calendar = np.arange(12 * self.years[rows[0]], 12 * self.years[rows[-1]] + 12)
        hundredths, size = np.where(is_kept, self.values, _MISSING)[rows], len(self.points.lon)
        return Field(
            self.origin,
            name,
            self.points,
            Steps.of_months(calendar),
            _Years(hundredths, self.years[rows], self.station[rows], size),
            units="degC",
            long_name=f"{_ELEMENTS[name]} temperature",
            rows=RowCount(
                left_out, np.bincount(self.station, is_kept.sum(axis=1), size).astype(np.intp)
            ),
        )

    def _repeats(self, is_element: np.ndarray) -> np.ndarray:
        """The lines that give a station's year again, which must be with the same values."""
        rows = np.flatnonzero(is_element)
        keys = 10_000 * self.station[rows] + self.years[rows]
        _, first, own = np.unique(keys, return_index=True, return_inverse=True)
        is_later = first[own] != np.arange(len(rows))
        later, earlier = rows[is_later], rows[first[own]][is_later]
        for row in later[self.lines[later] != self.lines[earlier]][:1]:
            raise InputError(
                f"{self.origin}: {self.lines['id'][row].decode()} has two different rows for "
                f"{self.years[row]}. Give one version of the data, such as qcf or qcu alone."
            )
        return np.isin(np.arange(len(is_element)), later)


@dataclass(frozen=True)
class _Years:
    """Rows of 12 months, in the order of their years. Months × stations would take a gigabyte."""

    hundredths: np.ndarray
    years: Indices
    station: Indices
    size: int

    def __call__(self, steps: Indices, window: Window) -> Floats:
        block = np.full((len(steps), self.size), np.nan)
        for row, step in zip(block, steps, strict=True):
            year = self.years[0] + step // 12
            own = slice(*np.searchsorted(self.years, [year, year + 1]))
            values = self.hundredths[own, step % 12]
            row[self.station[own]] = np.where(values == _MISSING, np.nan, values / 100)
        return block[:, window[0]]


def _lines_of(file: File) -> dict[int, str]:
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Keep the stations you need.")
    lines = enumerate(read_text(file.path).split("\n"), start=1)
    return {number: text for number, line in lines if (text := line.rstrip())}


def _data(file: File) -> tuple[np.ndarray, Indices, np.ndarray]:
    """The lines cut into their columns; their years; and their values, as (line, month)."""
    texts = _lines_of(file)

    def refuse(number: int) -> InputError:
        return InputError(
            f"{file.origin}, line {number}: it is not a station, a year, TAVG and 12 values in "
            "GHCN-Monthly's columns. Copy or download the file again."
        )

    for number, text in texts.items():
        # The last month's flags may be blank, and trimmed.
        is_whole = _LINE.itemsize - 3 <= len(text) <= _LINE.itemsize and text.isascii()
        if not (is_whole and text[11:15].isdecimal() and text[15:19] in _ELEMENTS):
            raise refuse(number)
    padded = "".join(text.ljust(_LINE.itemsize) for text in texts.values())
    lines = np.frombuffer(padded.encode(), _LINE)
    cells, values = lines["months"]["value"], np.empty((len(lines), 12), np.int32)
    for month in range(12):
        # A few thousand spellings serve millions of values.
        spelling, distinct = pd.factorize(cells[:, month].astype("S8").view(np.int64))
        spelled = pd.Series(distinct.view("S8").astype(str))
        if (is_bad := ~spelled.str.fullmatch(r" *-?\d+").to_numpy(bool)).any():
            raise refuse(list(texts)[np.argmax(is_bad[spelling])])
        values[:, month] = spelled.astype(int).to_numpy()[spelling]
    return lines, lines["year"].astype(np.intp), values


def _inventory(file: File) -> pd.DataFrame:
    rows = []
    for number, line in _lines_of(file).items():
        try:
            name, lat, lon = line.split()[:3]
            rows.append((name, float(lon), float(lat)))
        except ValueError:
            raise InputError(
                f"{file.origin}, line {number}: it is not a station, its latitude and its "
                "longitude. Copy or download the file again."
            ) from None
    return pd.DataFrame(rows, columns=["id", "lon", "lat"])


def _positions(ids: np.ndarray, inventory: pd.DataFrame, origin: str) -> Points:
    inventory = inventory.drop_duplicates().set_index("id")
    for twice in inventory.index[inventory.index.duplicated()][:1]:
        raise InputError(f"{origin}: the inventory has {twice} at two places. Keep one.")
    lon, lat = inventory.reindex(ids).to_numpy().T
    is_placed = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    if not is_placed.all():
        log.warning(
            "%s: the inventory does not place %d stations, such as %s. They are left out.",
            *(origin, (~is_placed).sum(), ids[~is_placed][0]),
        )
    if idle := len(inventory.index.difference(ids)):
        log.info("%s: %d stations of the inventory have no data.", origin, idle)
    return Points(np.where(is_placed, lon, np.nan), np.where(is_placed, lat, np.nan))
