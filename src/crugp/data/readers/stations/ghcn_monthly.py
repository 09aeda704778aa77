"""GHCN-Monthly temperatures, version 4: a .dat file of fixed columns, and its .inv of stations."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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

# The fixed columns of a .dat line. Each month has hundredths of a °C, and three flags.
_MONTH = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_LINE = np.dtype([("id", "S11"), ("year", "S4"), ("element", "S4"), ("months", _MONTH, 12)])
_ELEMENTS = {"TAVG": "mean", "TMAX": "mean daily maximum", "TMIN": "mean daily minimum"}
_MISSING = -9999
# The quality flags of a usable value. "A" marks no failure, only another method of adjustment.
_PASSED = (b"", b" ", b"A")


class _StationYears(NamedTuple):
    """The lines of .dat files, each a year of one station."""

    lines: np.ndarray  # cut into the columns of `_LINE`
    years: Indices
    hundredths: np.ndarray  # the values, as (line, month)


class GHCNMonthlySource:
    """Monthly temperatures at stations, with a variable for each element: TAVG, TMAX or TMIN."""

    credit = "Global Historical Climatology Network Monthly (NOAA NCEI)"

    def __init__(self, files: Sequence[File], origin: str) -> None:
        self.origin = origin
        inventories = [_read_inventory(file) for file in files if file.kind == "ghcnm inventory"]
        if not inventories:
            raise InputError(
                f"{origin}: GHCN-Monthly data need their inventory of stations. Put the .inv file "
                "beside the .dat under the same name, or give the folder or archive with both."
            )
        parts = [_read_data(file) for file in files if file.kind == "ghcnm"]
        self.lines = np.concatenate([part.lines for part in parts])
        self.years = np.concatenate([part.years for part in parts])
        self.hundredths = np.concatenate([part.hundredths for part in parts])
        ids, self.station = np.unique(self.lines["id"], return_inverse=True)
        self.points = _positions(ids.astype(str), pd.concat(inventories), origin)

    def variables(self) -> dict[str, str]:
        """Return each element that the files have, with a line about it."""
        elements, counts = np.unique(self.lines["element"], return_counts=True)
        return {
            element.decode(): f"(station years: {count}) [degC]"
            for element, count in zip(elements, counts, strict=True)
        }

    def candidates(self) -> list[str]:
        """Return every element, as any could be the one meant."""
        return list(self.variables())

    def field(self, name: str, select: Selection) -> Field:
        """Return an element's measured values that passed quality control, in °C."""
        if select:
            key = next(iter(select))
            message = f"{self.origin}: stations have no {key}. Drop `select`."
            raise UnknownDimensionError(message, key)
        is_kept, left_out = self._usable_values(name)
        rows = np.flatnonzero(is_kept.any(axis=1))
        rows = rows[np.argsort(self.years[rows], kind="stable")]
        years = self.years[rows]
        station_count = len(self.points.lon)
        read = _StationYearReader(
            hundredths=np.where(is_kept, self.hundredths, _MISSING)[rows],
            years=years,
            station=self.station[rows],
            station_count=station_count,
        )
        values_at_station = np.bincount(self.station, is_kept.sum(axis=1), station_count)
        return Field(
            origin=self.origin,
            name=name,
            places=self.points,
            steps=Steps.of_months(np.arange(12 * years[0], 12 * years[-1] + 12)),
            read=read,
            units="degC",
            long_name=f"{_ELEMENTS[name]} temperature",
            rows=RowCount(left_out, values_at_station.astype(np.intp)),
        )

    def _usable_values(self, element: str) -> tuple[np.ndarray, dict[str, int]]:
        """Return which values to use, as (line, month), and how many others have each fault.

        A value with several faults is counted under the first.
        """
        is_element = self.lines["element"] == element.encode()
        months = self.lines["months"]
        faults = {
            "of another element": ~is_element[:, None],
            "without a value": self.hundredths == _MISSING,
            "failing quality control": ~np.isin(months["quality"], _PASSED),
            "estimated from neighbours": months["measurement"] == b"E",
            "without a position": np.isnan(self.points.lon)[self.station, None],
            "repeated": self._repeats(is_element)[:, None],
        }
        is_kept = np.ones(self.hundredths.shape, bool)
        left_out = {}
        for why, has_fault in faults.items():
            left_out[why] = int((is_kept & has_fault).sum())
            is_kept &= ~has_fault
        if not is_kept.any():
            reasons = listing(f"{count:,} {why}" for why, count in left_out.items() if count)
            raise InputError(f"{self.origin}: no value is usable ({reasons}). Check the files.")
        return is_kept, left_out

    def _repeats(self, is_element: np.ndarray) -> np.ndarray:
        """Say for each line whether it gives a station's year again, or stop if it then differs."""
        rows = np.flatnonzero(is_element)
        station_year = 10_000 * self.station[rows] + self.years[rows]
        _, first, own = np.unique(station_year, return_index=True, return_inverse=True)
        is_later = first[own] != np.arange(len(rows))
        later = rows[is_later]
        earlier = rows[first[own]][is_later]
        conflicts = later[self.lines[later] != self.lines[earlier]]
        if len(conflicts):
            row = conflicts[0]
            raise InputError(
                f"{self.origin}: {self.lines['id'][row].decode()} has two different rows for "
                f"{self.years[row]}. Give one version of the data, such as qcf or qcu alone."
            )
        return np.isin(np.arange(len(is_element)), later)


@dataclass(frozen=True)
class _StationYearReader:
    """Reads (month, station) in °C from rows of 12 months, which are in the order of their years.

    The whole record as months × stations would take a gigabyte.
    """

    hundredths: np.ndarray
    years: Indices
    station: Indices
    station_count: int

    def __call__(self, steps: Indices, window: Window) -> Floats:
        block = np.full((len(steps), self.station_count), np.nan)
        for at_step, step in zip(block, steps, strict=True):
            year = self.years[0] + step // 12
            start, stop = np.searchsorted(self.years, [year, year + 1])
            values = self.hundredths[start:stop, step % 12]
            at_step[self.station[start:stop]] = np.where(values == _MISSING, np.nan, values / 100)
        return block[:, window[0]]


def _lines_of(file: File) -> dict[int, str]:
    """Return the lines that are not blank, by their numbers, without trailing spaces."""
    what = f"{file.origin}: size in bytes"
    limits.check(file.path.stat().st_size, limits.TEXT_BYTES, what, "Keep the stations you need.")
    lines = (line.rstrip() for line in read_text(file.path).split("\n"))
    return {number: line for number, line in enumerate(lines, start=1) if line}


def _read_data(file: File) -> _StationYears:
    """Read a .dat file, or stop at the first line that does not fit its columns."""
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
    cells = lines["months"]["value"]
    hundredths = np.empty((len(lines), 12), np.int32)
    for month in range(12):
        # A few thousand spellings serve millions of values, so each is parsed once. Padded to
        # 8 bytes, they can be hashed as integers.
        spelling_of_line, distinct = pd.factorize(cells[:, month].astype("S8").view(np.int64))
        spellings = pd.Series(distinct.view("S8").astype(str))
        is_bad = ~spellings.str.fullmatch(r" *-?\d+").to_numpy(bool)
        if is_bad.any():
            raise refuse(list(texts)[np.argmax(is_bad[spelling_of_line])])
        hundredths[:, month] = spellings.astype(int).to_numpy()[spelling_of_line]
    return _StationYears(lines, lines["year"].astype(np.intp), hundredths)


def _read_inventory(file: File) -> pd.DataFrame:
    """Return the `id`, `lon` and `lat` of each station in an .inv file."""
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
    """Return the places of the stations `ids`, with NaN for any that the inventory lacks."""
    inventory = inventory.drop_duplicates().set_index("id")
    twice = inventory.index[inventory.index.duplicated()]
    if len(twice):
        raise InputError(f"{origin}: the inventory has {twice[0]} at two places. Keep one.")
    lon, lat = inventory.reindex(ids).to_numpy().T
    is_placed = (np.abs(lon) <= 360) & (np.abs(lat) <= 90)
    if not is_placed.all():
        log.warning(
            "%s: the inventory does not place %d stations, such as %s. They are left out.",
            origin,
            (~is_placed).sum(),
            ids[~is_placed][0],
        )
    if idle := len(inventory.index.difference(ids)):
        log.info("%s: %d stations of the inventory have no data.", origin, idle)
    return Points(np.where(is_placed, lon, np.nan), np.where(is_placed, lat, np.nan))
