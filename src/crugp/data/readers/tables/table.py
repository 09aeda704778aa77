"""A table of points as a source, whether it came from text, a workbook or a data frame."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from crugp.config.data import DataSettings
from crugp.config.spellings import EVERY_YEAR
from crugp.data.fetch.unpack import File
from crugp.data.field import Field, Selection, UnknownDimensionError, find_name, listing, matching
from crugp.data.readers.dates import early_date_error, parse_dates
from crugp.data.readers.fills import FillFinder
from crugp.data.readers.rows import Rows
from crugp.data.readers.tables import columns, month_columns, numbers, station_rows
from crugp.data.readers.tables.date_columns import DATE_ROLES, date_texts, unnamed_date
from crugp.data.readers.tables.delimited import read_cells
from crugp.data.readers.tables.table_positions import coordinate_column, read_positions
from crugp.data.space.places import Floats, Indices
from crugp.data.time.axis import GREGORIAN, Steps, month_starts
from crugp.data.units import tidy_units
from crugp.errors import InputError

log = logging.getLogger(__name__)

# What a workbook gives for a whole day that is earlier than its date system.
MIDNIGHT = "00:00:00"

_POSITION_UNIT = re.compile(r"(?i)deg|°|(?P<length>k?m|ft|feet|(kilo)?met(er|re)s?)$")
# The roles of columns that are never offered as variables, though they hold numbers.
_NOT_VALUES = ("lon", "lat", "date")


class _Arranged(NamedTuple):
    """The rows that `select` keeps and that can be used, with the variable that was first read."""

    cells: pd.DataFrame
    rows: Rows
    variable: str
    values: Floats


class TableSource:
    """A table with a row for each observation, or with a column for each month.

    `cells` has the headings as its columns, and as its index what messages call each line. For
    workbooks, `date_systems` has the years from which they count days: 1900, 1904 or both.

    Attributes
    ----------
    listed
        The cells, with a row for each of the file's.
    cells
        The cells with a row for each observation: `listed`, unless the months were in columns.
    lon, lat
        The headings of the two coordinates, which may be projected.
    roles, units
        For each heading, what the column is for (see `columns`) and its units as written.
    mark
        The decimal mark that the coordinates use, or None if they do not show it.
    """

    credit = ""

    def __init__(
        self,
        cells: pd.DataFrame,
        origin: str,
        settings: DataSettings,
        date_systems: Collection[int] = (),
    ) -> None:
        self.origin = origin
        self.settings = settings
        self._date_systems = date_systems
        cells = _with_distinct_headings(cells, origin)
        self.roles = columns.roles_in(cells)
        self.lon = coordinate_column(self.roles, "lon", "x", origin)
        self.lat = coordinate_column(self.roles, "lat", "y", origin)

        self.units = {name: columns.split_units(name)[1] for name in cells}
        if len(cells) and self._is_row_of_units(cells.iloc[0]):
            self.units = cells.iloc[0].to_dict()
            cells = cells.iloc[1:]
        if not len(cells):
            raise InputError(f"{origin} has a header but no rows. Check how it was saved.")
        self.listed = cells

        self._from_month_columns: list[str] = []
        long = month_columns.by_month(cells, self.roles, self.units, settings.variable, origin)
        if long:
            cells = long.cells
            self._from_month_columns = list(long.units)
            self.roles = columns.roles_in(cells)
            self.units = {name: self.units.get(name, "") for name in cells} | long.units
        self.cells = cells

        if not set(self.roles.values()) & {"date", "time", "year"}:
            unused = [name for name in self.named(None) if name != settings.variable]
            if date := unnamed_date(cells[unused], cells[[self.lon, self.lat]], origin):
                self.roles[date] = "date"
        self.mark = numbers.decimal_mark(cells[self.lon], cells[self.lat])
        self._numeric = [
            name
            for name, role in self.roles.items()
            if role not in _NOT_VALUES
            and name not in (self.lon, self.lat)
            and numbers.is_numeric(cells[name])
        ]
        self._arranged: dict[str, _Arranged] = {}

    @classmethod
    def open(cls, files: Sequence[File], origin: str, settings: DataSettings) -> "TableSource":
        """Read files of delimited text as one table."""
        return cls.joined({file.origin: read_cells(file) for file in files}, origin, settings)

    @classmethod
    def joined(
        cls,
        tables: Mapping[str, pd.DataFrame],
        origin: str,
        settings: DataSettings,
        date_systems: Collection[int] = (),
    ) -> "TableSource":
        """Stack the cells of several files, given by name. They must have the same columns."""
        first = next(iter(tables))
        for name, table in tables.items():
            if sorted(table.columns) != sorted(tables[first].columns):
                raise InputError(
                    f"{name} and {first} have different columns. Give tables of one dataset."
                )
            if len(tables) > 1:
                table.index = pd.Index([f"{line} of {name}" for line in table.index])
        return cls(pd.concat(tables.values()), origin, settings, date_systems)

    @classmethod
    def of(
        cls, frame: pd.DataFrame, origin: str, settings: DataSettings | None = None
    ) -> "TableSource":
        """Read a data frame. A named index counts as a column, and the lines count from 1."""
        index_has_data = any(name and name not in frame for name in frame.index.names)
        frame = frame.reset_index(drop=not index_has_data)
        cells = frame.rename(columns=str).set_axis(frame.index + 1)
        return cls(cells, origin, settings or DataSettings())

    def variables(self) -> dict[str, str]:
        """Return each column of numbers that could be mapped, with a line about it."""
        return {name: f"(rows: {len(self.cells)})" for name in self._numeric}

    def candidates(self) -> list[str]:
        """Return the numeric columns with no other role, or failing those, with a doubtful one."""
        monthly = [name for name in self._numeric_with(None) if name in self._from_month_columns]
        if monthly:
            return monthly  # and not an annual mean beside them
        if names := self._numeric_with(None) or self._numeric_with("x", "y"):
            return names
        names = self._numeric_with("aside", "level")
        names = names or self._numeric_with("observation_error", "counts")
        if names:
            log.warning("%s: only %s could be the values.", self.origin, listing(names))
            return names
        for name in self.named(None):
            has_units = self.cells[name].astype(str).str.match(r"[-+]?[\d.,]+ ?\D")
            if has_units.all():
                fault = "is not a number. Put any units in the heading, as rain (mm)"
                raise numbers.cell_error(self.cells[name], has_units, self.origin, fault)
        return []

    def positions(self, cells: pd.DataFrame) -> tuple[Floats, Floats]:
        """Return the longitudes and latitudes of some rows, in order, with NaN for no position."""
        crs = self.settings.crs
        return read_positions(cells[self.lon], cells[self.lat], self.units, crs, self.origin)

    def field(self, name: str, select: Selection) -> Field:
        """Return a column as a field on points, from the rows that `select` keeps.

        The first variable read decides which rows are repeats, so that its errors and counts,
        which are read after it, lie on the same points.
        """
        key = repr(select)
        if key not in self._arranged:
            self._arranged[key] = self._arrange(self._selected(select), name)
        arranged = self._arranged[key]
        is_first = name == arranged.variable
        values = arranged.values if is_first else self._values(arranged.cells[name])
        return replace(
            arranged.rows.field(values, name),
            units=tidy_units(self.units[name]),
            long_name=columns.split_units(name)[0],
            is_anomaly="anom" in name.lower(),
        )

    def column(self, name: str) -> tuple[Floats, str]:
        """Return a column's values in the order of the file's rows, and its units."""
        if name not in self.listed:
            raise InputError(f"{self.origin}: {name} has a column a month. Give it one column.")
        return self._values(self.listed[name]), tidy_units(self.units[name])

    def named(self, role: str | None) -> list[str]:
        """Return the headings that have `role`, or with None, those that have no role."""
        return [name for name, own in self.roles.items() if own == role]

    def _numeric_with(self, *roles: str | None) -> list[str]:
        return [name for name in self._numeric if self.roles[name] in roles]

    def _is_row_of_units(self, row: pd.Series) -> bool:
        """Say whether a row holds units, judged by its cell for the first coordinate."""
        unit = _POSITION_UNIT.match(str(row[self.lon]))
        if not unit:
            return False
        # Under longitudes, an m is no metre: it marks a missing position.
        return not unit["length"] or self.roles[self.lon] == "x"

    def _values(self, cells: pd.Series) -> Floats:
        """Return a column's numbers, with NaN for missing cells and for undeclared fills."""
        name = str(cells.name)
        mask_fills = FillFinder(f"{self.origin}: {name}", name, tidy_units(self.units[name]))
        values = numbers.parse_values(cells, self.mark, self.origin, mask_fills.is_amount)
        return mask_fills(values)

    def _selected(self, select: Selection) -> pd.DataFrame:
        """Return the rows that have, in each column that `select` names, the value that it asks."""
        cells = self.cells
        for key, wanted in select.items():
            name = find_name(key, self.roles)
            if name is None:
                message = f"{self.origin} has no column {key} to `select` from"
                raise UnknownDimensionError(f"{message}. It has: {listing(self.roles)}.", key)
            if name in self._numeric:
                labels = numbers.parse_numbers(cells[name], self.mark, self.origin)
            else:
                labels = cells[name].to_numpy(str)
            is_wanted = matching(labels, wanted)
            if not is_wanted.any():
                raise InputError(
                    f"{self.origin}: {name} has no value {listing([wanted])}. "
                    f"`select` one of: {listing(np.unique(labels).tolist())}."
                )
            cells = cells[is_wanted]
        return cells

    def _arrange(self, cells: pd.DataFrame, variable: str) -> _Arranged:
        """Give each of the selected rows a place and a date, leaving out those that lack either."""
        lon, lat = self.positions(cells)
        texts = self._date_texts(cells, variable)
        is_placed = np.isfinite(lon) & np.isfinite(lat)
        is_usable = is_placed if texts is None else is_placed & texts.notna().to_numpy()
        left_out = {
            "not chosen by `select`": len(self.cells) - len(cells),
            "without a position": int((~is_placed).sum()),
            "without a date": int((is_placed & ~is_usable).sum()),
        }
        self._report_unusable(cells.index, is_usable)
        cells = cells[is_usable]
        lon = lon[is_usable]
        lat = lat[is_usable]
        values = self._values(cells[variable])
        station = station_rows.station_numbers(cells[self.named("station")])

        dates: Steps | None = None
        date_of_row = np.zeros(len(cells), np.intp)
        if texts is not None:
            dates, date_of_row = self._dates(texts[is_usable])
            if station is None:
                words = [name for name in self.named(None) if name not in self._numeric]
                station = station_rows.station_numbers(cells[words], once_in=date_of_row)
            if station is not None:
                lon, lat = station_rows.settled(
                    lon=lon,
                    lat=lat,
                    station=station,
                    days=dates.middles[date_of_row],
                    last_day=self._last_day(),
                    origin=self.origin,
                )

        visits = pd.DataFrame({"lon": lon, "lat": lat, "date": date_of_row})
        if visits.duplicated().any():
            levels = [name for name in self.named("level") if name != variable]
            station_rows.check_one_level(visits, cells[levels], self.origin)
            visits = visits.assign(station=self._station_labels(cells, station), value=values)
            self._check_not_pooled(visits, cells, variable, is_dated=dates is not None)
        else:
            station = None  # a new name for an old place must not split its record
        rows = Rows(
            lon=lon,
            lat=lat,
            dates=dates,
            date_of_row=date_of_row,
            values=values,
            origin=self.origin,
            tiebreak=cells[self._numeric],
            station=station,
            left_out=left_out,
        )
        return _Arranged(cells, rows, variable, values)

    def _date_texts(self, cells: pd.DataFrame, variable: str) -> pd.Series | None:
        """Return each row's date as text, or None if the table has no dates."""
        texts = date_texts(cells, self.roles | {variable: None}, self.origin)
        if texts is None and self._date_systems:
            # A column of dates that are all too early for Excel would pass for a clock.
            for name in self.named("time"):
                if (cells[name] == MIDNIGHT).all():
                    raise early_date_error(self.origin, MIDNIGHT, self._date_systems)
        return texts

    def _dates(self, texts: pd.Series) -> tuple[Steps, Indices]:
        """Return the distinct dates among the rows' texts, and each row's position among them."""
        date_of_row, distinct = pd.factorize(texts)
        # A text file does not say its system, so it is taken to come from Excel's usual one.
        date_systems = self._date_systems or [1900]
        dates = parse_dates(distinct.tolist(), self.origin, self.settings.date_format, date_systems)
        return dates, date_of_row

    def _last_day(self) -> float:
        """Return the last moment of the `years` that are asked for, in days since 1850."""
        _, last_year = self.settings.years or EVERY_YEAR
        return float(month_starts(12 * last_year + 12, GREGORIAN)) - 1e-6

    def _report_unusable(self, lines: pd.Index, is_usable: np.ndarray) -> None:
        """Warn of rows that lack a position or a date, or stop if all do."""
        if not is_usable.any():
            raise InputError(f"{self.origin}: no row has a position and a date. Fill them in.")
        if not is_usable.all():
            log.warning(
                "%s: %d rows lack a position or a date and are left out, the first on line %s.",
                self.origin,
                (~is_usable).sum(),
                lines[np.argmin(is_usable)],
            )

    def _station_labels(self, cells: pd.DataFrame, station: Indices | None) -> np.ndarray | None:
        """Return what tells the rows' stations apart, or None if nothing does."""
        if station is not None:
            return station
        # Names that never recur still tell stations apart, but a bare id may only count rows.
        names = [name for name in self.named("station") if name.lower() != "id"]
        return cells[names[0]].array if names else None

    def _check_not_pooled(
        self, visits: pd.DataFrame, cells: pd.DataFrame, variable: str, is_dated: bool
    ) -> None:
        """Check the rows that share a station and date, against the columns not yet used."""
        used = [self.lon, self.lat, variable]
        if is_dated:
            used += [name for name, role in self.roles.items() if role in DATE_ROLES]
        station_rows.check_not_pooled(visits, cells.drop(columns=used), is_dated, self.origin)


def _with_distinct_headings(cells: pd.DataFrame, origin: str) -> pd.DataFrame:
    """Drop the columns with no heading, spell out months' initials, and stop at a heading twice."""
    cells = cells.loc[:, cells.columns != ""]
    cells = cells.set_axis(month_columns.spelled_out(cells.columns), axis=1)
    if cells.columns.has_duplicates:
        twice = cells.columns[cells.columns.duplicated()][0]
        raise InputError(f"{origin}: two columns are headed {twice}. Rename one.")
    return cells
