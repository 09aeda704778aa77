"""CRUTEM station files, turned into monthly cell means of anomalies as CRUTEM itself is."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from crugp.data.combine import mean_over_places
from crugp.data.fetch.download import local_files
from crugp.data.fetch.unpack import File, unpacked
from crugp.data.field import Field, Selection, UnknownDimensionError, Window
from crugp.data.readers.stations.station_records import StationRecord, UnusableError, read_record
from crugp.data.space.cells import cell_of, cells_covering
from crugp.data.space.places import Floats, Indices, Points, wrap
from crugp.data.time.axis import Steps
from crugp.errors import InputError
from crugp.progress import progress

log = logging.getLogger(__name__)

CELL_SIZE = 5.0
OUTLIER_SDS = 5.0
_NAME = "temperature_anomaly"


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
    unchecked = 0
    for file in progress(files, "Stations"):
        try:
            station = _anomalies(record := read_record(file), dropped)
            key = station.lat, station.lon, station.months.tobytes(), station.anomalies.tobytes()
            if stations.setdefault(key, station) is not station:
                raise UnusableError("repeating another")
            unchecked += record.sds is None
        except UnusableError as reason:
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
    if unchecked:
        log.warning(
            "%s: %s files give no standard deviations, so their outliers are kept.",
            *(origin, f"{unchecked:,}"),
        )
    return sorted(stations.values(), key=lambda station: (station.lat, station.lon))


def _anomalies(record: StationRecord, dropped: Counter[str]) -> _Station:
    if not (abs(record.lat) <= 90 and abs(record.lon) <= 360):
        raise UnusableError("without a position")
    sds = np.full(12, np.inf) if record.sds is None else record.sds
    needed = {"data": record.values, "normals": record.normals, "standard deviations": sds}
    for what, values in needed.items():
        if np.isnan(values).all():
            raise UnusableError(f"without {what}")

    years, months = np.divmod(record.months, 12)
    anomalies, limit = record.values - record.normals[months], OUTLIER_SDS * sds[months]
    faults = {
        "before the first good year": years < record.first_good_year,
        "without a normal or standard deviation": np.isnan(anomalies) | np.isnan(limit),
        # Tenths of a degree often land exactly on the limit, which rounding must not decide.
        f"beyond {OUTLIER_SDS:g} standard deviations": np.abs(anomalies) > limit + 1e-9,
    }
    is_kept = ~np.isnan(record.values)
    for why, has_fault in faults.items():
        dropped[why] += int((is_kept & has_fault).sum())
        is_kept &= ~has_fault
    if not is_kept.any():
        raise UnusableError("with no value left")
    lon = float(wrap(np.array(record.lon)))
    return _Station(lon, record.lat, record.months[is_kept], anomalies[is_kept])
