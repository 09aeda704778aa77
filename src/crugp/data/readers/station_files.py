"""CRUTEM station files, turned into monthly cell means of anomalies as CRUTEM itself is."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.data.assemble.combine import mean_over_places
from crugp.data.fetch.download import local_files
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Field, Selection, UnknownDimensionError, Window
from crugp.data.space.cells import cell_of, cells_covering
from crugp.data.space.places import Floats, Indices, Points, wrap
from crugp.data.time.axis import Steps
from crugp.errors import InputError
from crugp.progress import progress
from crugp.text import read_text

log = logging.getLogger(__name__)

CELL_SIZE = 5.0
OUTLIER_SDS = 5.0
_NAME = "temperature_anomaly"


class _UnusableError(Exception):
    """Why a station is skipped."""


@dataclass(frozen=True)
class _Station:
    lon: float
    lat: float
    months: Indices
    anomalies: Floats


class StationSource:
    credit = "Station records of the Climatic Research Unit and the Met Office Hadley Centre"

    def __init__(self, files: Sequence[File], origin: str, cell_size: float | None) -> None:
        self.origin, self.cell_size = origin, cell_size or CELL_SIZE
        stations = _read_all(files, origin)
        first = min(station.months.min() for station in stations)
        self.months = np.arange(first, max(station.months.max() for station in stations) + 1)
        self.points = Points(*np.array([(each.lon, each.lat) for each in stations]).T)
        self.anomalies = np.full((len(self.months), len(stations)), np.nan)
        for column, station in enumerate(stations):
            self.anomalies[station.months - first, column] = station.anomalies

    def variables(self) -> dict[str, str]:
        return {_NAME: f"(months: {len(self.months)}, stations: {len(self.points.lon)}) [K]"}

    def candidates(self) -> list[str]:
        return [_NAME]

    def field(self, name: str, select: Selection) -> Field:
        for key in select:
            raise UnknownDimensionError(
                f"{self.origin}: stations have no {key}. Drop `select`.", key
            )
        grid = cells_covering((-180, 180, -90, 90), self.cell_size, "grid")
        means = _CellMeans(self.anomalies, cell_of(self.points, grid), grid.shape, "observed")
        steps = Steps.of_months(self.months)
        counts = Field(self.origin, "counts", grid, steps, replace(means, layer="counts"))
        return Field(
            self.origin, name, grid, steps, means, "K", "temperature anomaly", True, counts
        )


def station_anomalies(source: str) -> xr.DataArray:
    """The monthly anomalies of a folder or archive of station files, as (time, station)."""
    read = StationSource(unpacked(local_files(source)), source, None)
    time = (read.months - 12 * 1970).astype("M8[M]").astype("M8[s]")
    coords = {
        "time": time,
        "lon": ("station", read.points.lon),
        "lat": ("station", read.points.lat),
    }
    return xr.DataArray(read.anomalies, coords, ("time", "station"), _NAME, {"units": "K"})


@dataclass(frozen=True)
class _CellMeans:
    anomalies: Floats
    cell: Indices
    shape: tuple[int, ...]
    layer: str

    def __call__(self, steps: Indices, window: Window) -> Floats:
        inside = [np.arange(part.start, part.stop) for part in window]
        rows, columns = (
            at - own[0] for at, own in zip(np.divmod(self.cell, self.shape[1]), inside, strict=True)
        )
        height, width = map(len, inside)
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        cell = np.where(is_inside, rows * width + columns, -1)
        layers = {"observed": self.anomalies[steps]}
        means = mean_over_places(layers, cell, np.ones(len(cell)), height * width)
        return means[self.layer].reshape(-1, height, width)


def _read_all(files: Sequence[File], origin: str) -> list[_Station]:
    stations: dict[tuple[float, float, bytes, bytes], _Station] = {}
    skipped: Counter[str] = Counter()
    dropped: Counter[str] = Counter()
    for file in progress(files, "Stations"):
        try:
            station = _read_station(file, dropped)
            key = station.lat, station.lon, station.months.tobytes(), station.anomalies.tobytes()
            if stations.setdefault(key, station) is not station:
                raise _UnusableError("repeating another")
        except _UnusableError as reason:
            skipped[str(reason)] += 1

    def tally(reasons: Counter[str]) -> str:
        return ", ".join(f"{n:,} {why}" for why, n in reasons.most_common() if n) or "none"

    if not stations:
        raise InputError(f"{origin}: no station is usable ({tally(skipped)}). Check the files.")
    log.log(
        logging.WARNING if skipped else logging.INFO,
        "%s: using %s of %s station files. Skipped: %s. Values dropped: %s.",
        *(origin, f"{len(stations):,}", f"{len(files):,}", tally(skipped), tally(dropped)),
    )
    return sorted(stations.values(), key=lambda station: (station.lat, station.lon))


def _read_station(file: File, dropped: Counter[str]) -> _Station:
    if file.kind != "station":
        raise _UnusableError("of another format")
    header, *body = re.split(r"(?im)^\s*Obs:", read_text(file.path, "latin-1"), maxsplit=1)
    pairs = (line.partition("=") for line in header.split("\n"))
    keys = {key.strip().lower(): value for key, _, value in pairs}

    (lat,), (west,) = _numbers(keys, "lat", 1), _numbers(keys, "long", 1)
    if not (abs(lat) <= 90 and abs(west) <= 360) or west == -199.9:
        raise _UnusableError("without a position")
    years, values = _observations("".join(body), file.origin)
    has_value = values > -99
    if not has_value.any():
        raise _UnusableError("without data")
    normals, sds = _numbers(keys, "normals", 12), _numbers(keys, "standard deviations", 12)
    if not (normals > -99).any():
        raise _UnusableError("without normals")
    if not (sds > -99).any():
        raise _UnusableError("without standard deviations")

    anomalies = values - normals
    is_checkable = has_value & (normals > -99) & (sds > -99)
    # Tenths of a degree often land exactly on the limit, which rounding must not decide.
    is_kept = is_checkable & (np.abs(anomalies) <= OUTLIER_SDS * sds + 1e-9)
    dropped["without a normal or standard deviation"] += int((has_value & ~is_checkable).sum())
    dropped[f"beyond {OUTLIER_SDS:g} standard deviations"] += int((is_checkable & ~is_kept).sum())
    if not is_kept.any():
        raise _UnusableError("with no value left")
    months = 12 * years[:, None] + np.arange(12)
    return _Station(float(wrap(-west)), lat, months[is_kept], anomalies[is_kept])


def _numbers(keys: dict[str, str], key: str, count: int) -> Floats:
    try:
        return np.array(keys[key].replace("-", " -").split(), float).reshape(count)
    except (KeyError, ValueError):
        return np.full(count, np.nan)


def _observations(body: str, origin: str) -> tuple[Indices, Floats]:
    """Rows of a year and 12 values. Later versions follow them with 12 source codes."""
    if not body.strip():
        return np.empty(0, np.intp), np.empty((0, 12))
    try:
        rows = np.loadtxt(body.replace("-", " -").split("\n"), usecols=range(13), ndmin=2)
        if not ((rows[:, 0] >= 1000) & (rows[:, 0] < 3000)).all():
            raise ValueError
    except ValueError:
        log.warning("%s: a row is not a year and 12 values, so the file is skipped.", origin)
        raise _UnusableError("with a damaged row") from None
    rows = np.unique(rows, axis=0) if (np.diff(rows[:, 0]) <= 0).any() else rows
    if not np.diff(rows[:, 0]).all():
        log.warning("%s: a year has two different rows, so the file is skipped.", origin)
        raise _UnusableError("with a year given twice")
    return rows[:, 0].astype(np.intp), rows[:, 1:]
