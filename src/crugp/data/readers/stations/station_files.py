"""CRUTEM station files, turned into monthly cell means of anomalies as CRUTEM itself is.

The method is that of Brohan et al. (2006), J. Geophys. Res. 111, D12106.
"""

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

# CRUTEM's own choices: its cells in degrees, and the standard deviations that make an outlier.
CELL_SIZE = 5.0
OUTLIER_SDS = 5.0

_NAME = "temperature_anomaly"


@dataclass(frozen=True)
class _StationAnomalies:
    """A station's usable anomalies in K, and their months, numbered as 12 × year + month − 1."""

    lon: float
    lat: float
    months: Indices
    anomalies: Floats


class StationSource:
    """Station files as a global grid of monthly anomalies, with the stations counted in each cell.

    `cell_size` is in degrees. `anomalies` holds the stations' own, as (month, station).
    """

    credit = "Station records of the Climatic Research Unit and the Met Office Hadley Centre"

    def __init__(self, files: Sequence[File], origin: str, cell_size: float | None) -> None:
        self.origin = origin
        self.cell_size = cell_size or CELL_SIZE
        stations = _read_stations(files, origin)
        first = min(station.months.min() for station in stations)
        last = max(station.months.max() for station in stations)
        self.months = np.arange(first, last + 1)
        self.points = Points(
            np.array([station.lon for station in stations]),
            np.array([station.lat for station in stations]),
        )
        self.anomalies = np.full((len(self.months), len(stations)), np.nan)
        for column, station in enumerate(stations):
            self.anomalies[station.months - first, column] = station.anomalies

    def variables(self) -> dict[str, str]:
        """Return the one variable, with a line about it."""
        return {_NAME: f"(months: {len(self.months)}, stations: {len(self.points.lon)}) [K]"}

    def candidates(self) -> list[str]:
        """Return the one variable's name."""
        return [_NAME]

    def field(self, name: str, select: Selection) -> Field:
        """Return the cells' mean anomalies, which carry the field of their counts."""
        if select:
            key = next(iter(select))
            message = f"{self.origin}: stations have no {key}. Drop `select`."
            raise UnknownDimensionError(message, key)
        grid = cells_covering((-180, 180, -90, 90), self.cell_size, "grid")
        steps = Steps.of_months(self.months)
        read_means = _CellReader(self.anomalies, cell_of(self.points, grid), grid.shape, "observed")
        read_counts = replace(read_means, layer="counts")
        return Field(
            origin=self.origin,
            name=name,
            places=grid,
            steps=steps,
            read=read_means,
            units="K",
            long_name="temperature anomaly",
            is_anomaly=True,
            counts=Field(self.origin, "counts", grid, steps, read_counts),
        )


def station_anomalies(source: str) -> xr.DataArray:
    """Return the monthly anomalies of a folder or archive of station files, as (time, station)."""
    stations = StationSource(unpacked(local_files(source)), source, None)
    months_since_1970 = stations.months - 12 * 1970
    coords = {
        "time": months_since_1970.astype("M8[M]").astype("M8[s]"),
        "lon": ("station", stations.points.lon),
        "lat": ("station", stations.points.lat),
    }
    return xr.DataArray(
        stations.anomalies, coords, dims=("time", "station"), name=_NAME, attrs={"units": "K"}
    )


@dataclass(frozen=True)
class _CellReader:
    """Reads (month, lat, lon) of a `layer`: "observed" for the cells' means, or "counts".

    `anomalies` is (month, station), and `cell` is each station's flat position in the grid.
    """

    anomalies: Floats
    cell: Indices
    grid_shape: tuple[int, ...]
    layer: str

    def __call__(self, steps: Indices, window: Window) -> Floats:
        rows, columns = window
        height = rows.stop - rows.start
        width = columns.stop - columns.start
        grid_row, grid_column = np.divmod(self.cell, self.grid_shape[1])
        row = grid_row - rows.start
        column = grid_column - columns.start
        is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        cell = np.where(is_inside, row * width + column, -1)
        layers = {"observed": self.anomalies[steps]}
        means = mean_over_places(layers, cell, np.ones(len(cell)), height * width)
        return means[self.layer].reshape(-1, height, width)


def _read_stations(files: Sequence[File], origin: str) -> list[_StationAnomalies]:
    """Return the usable stations from south to north, and log what is left out, by reason."""
    stations: dict[tuple[float, float, bytes, bytes], _StationAnomalies] = {}
    skipped_files: Counter[str] = Counter()
    dropped_values: Counter[str] = Counter()
    without_sds = 0
    for file in progress(files, "Stations"):
        try:
            record = read_record(file)
            station = _anomalies(record, dropped_values)
        except UnusableError as reason:
            skipped_files[str(reason)] += 1
            continue
        content = station.lat, station.lon, station.months.tobytes(), station.anomalies.tobytes()
        if content in stations:
            skipped_files["repeating another"] += 1
            continue
        stations[content] = station
        if record.sds is None:
            without_sds += 1

    if not stations:
        reasons = _tally(skipped_files)
        raise InputError(f"{origin}: no station is usable ({reasons}). Check the files.")
    log.log(
        logging.WARNING if skipped_files else logging.INFO,
        "%s: using %s of %s station files. Skipped: %s. Values dropped: %s.",
        origin,
        f"{len(stations):,}",
        f"{len(files):,}",
        _tally(skipped_files),
        _tally(dropped_values),
    )
    if without_sds:
        log.warning(
            "%s: %s files give no standard deviations, so their outliers are kept.",
            origin,
            f"{without_sds:,}",
        )
    return sorted(stations.values(), key=lambda station: (station.lat, station.lon))


def _tally(reasons: Counter[str]) -> str:
    """Return a text such as "12 without normals, 1 damaged", or "none"."""
    return ", ".join(f"{count:,} {why}" for why, count in reasons.most_common() if count) or "none"


def _anomalies(record: StationRecord, dropped: Counter[str]) -> _StationAnomalies:
    """Return a station's values minus its normals, and add those left out to `dropped`, by reason.

    A value is left out if it is before the first good year, or if
    |value − normal| > `OUTLIER_SDS` × sd, with the normal and sd of its calendar month.
    """
    if not (abs(record.lat) <= 90 and abs(record.lon) <= 360):
        raise UnusableError("without a position")
    sds = np.full(12, np.inf) if record.sds is None else record.sds
    needed = {"data": record.values, "normals": record.normals, "standard deviations": sds}
    for what, values in needed.items():
        if np.isnan(values).all():
            raise UnusableError(f"without {what}")

    years, calendar_months = np.divmod(record.months, 12)
    anomalies = record.values - record.normals[calendar_months]
    limit = OUTLIER_SDS * sds[calendar_months]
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
    return _StationAnomalies(lon, record.lat, record.months[is_kept], anomalies[is_kept])
