"""Tables of points: delimited text files and data frames."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from crugp.config.data import DataSettings
from crugp.config.spellings import EVERY_YEAR
from crugp.data.fetch.unpack import File
from crugp.data.field import Field, Selection, UnknownDimensionError, find_name, listing, matching
from crugp.data.readers.dates import parse_dates
from crugp.data.readers.fills import FillFinder
from crugp.data.readers.rows import Rows
from crugp.data.readers.tables import columns, month_columns, numbers, station_rows
from crugp.data.readers.tables.date_columns import DATE_ROLES, date_texts, unnamed_date
from crugp.data.readers.tables.delimited import read_cells
from crugp.data.readers.tables.table_positions import coordinate_column, read_positions
from crugp.data.space.places import Floats
from crugp.data.time.axis import GREGORIAN, Steps, month_starts
from crugp.data.units import tidy_units
from crugp.errors import InputError

log = logging.getLogger(__name__)

_POSITION_UNIT = re.compile(r"(?i)deg|°|(k?m|ft|feet|(kilo)?met(er|re)s?)$")
_NOT_VALUES = ("lon", "lat", "date")


class _Arranged(NamedTuple):
    """The rows that `select` keeps and that can be used, with the variable that was first read."""

    cells: pd.DataFrame
    rows: Rows
    variable: str
    values: Floats


class TableSource:
    credit = ""

    def __init__(self, cells: pd.DataFrame, origin: str, settings: DataSettings) -> None:
        self.origin, self.settings = origin, settings
        cells = cells.loc[:, cells.columns != ""]
        cells = cells.set_axis(month_columns.spelled_out(cells.columns), axis=1)
        if cells.columns.has_duplicates:
            twice = cells.columns[cells.columns.duplicated()][0]
            raise InputError(f"{origin}: two columns are headed {twice}. Rename one.")
        self.roles = columns.roles_in(cells)
        self.lon, self.lat = (
            coordinate_column(self.roles, *axis, origin) for axis in (("lon", "x"), ("lat", "y"))
        )
        self.units = {name: columns.split_units(name)[1] for name in cells}
        if len(cells) and self._are_units(cells.iloc[0]):
            self.units, cells = cells.iloc[0].to_dict(), cells.iloc[1:]
        if not len(cells):
            raise InputError(f"{origin} has a header but no rows. Check how it was saved.")
        self.listed = cells  # a row for each of the file's
        self._monthly: dict[str, str] = {}
        if long := month_columns.by_month(cells, self.roles, self.units, settings.variable, origin):
            cells, self._monthly = long
            self.roles = columns.roles_in(cells)
            self.units = {name: self.units.get(name, "") for name in cells} | self._monthly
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
        return cls.joined({file.origin: read_cells(file) for file in files}, origin, settings)

    @classmethod
    def joined(
        cls, tables: Mapping[str, pd.DataFrame], origin: str, settings: DataSettings
    ) -> "TableSource":
        first = next(iter(tables))
        for name, table in tables.items():
            if sorted(table.columns) != sorted(tables[first].columns):
                raise InputError(
                    f"{name} and {first} have different columns. Give tables of one dataset."
                )
            if len(tables) > 1:
                table.index = pd.Index([f"{line} of {name}" for line in table.index])
        return cls(pd.concat(tables.values()), origin, settings)

    @classmethod
    def of(
        cls, frame: pd.DataFrame, origin: str, settings: DataSettings | None = None
    ) -> "TableSource":
        frame = frame.reset_index(drop=not any(n and n not in frame for n in frame.index.names))
        return cls(
            frame.rename(columns=str).set_axis(frame.index + 1), origin, settings or DataSettings()
        )

    def variables(self) -> dict[str, str]:
        return {name: f"(rows: {len(self.cells)})" for name in self._numeric}

    def candidates(self) -> list[str]:
        """Columns with no other job; failing those, ones such as elevation that may have none."""
        if names := [n for n in self._numeric if n in self._monthly and not self.roles[n]]:
            return names  # and not an annual mean beside them
        for roles in ([None], ["x", "y"], ["aside", "level"], ["observation_error", "counts"]):
            if names := [name for name in self._numeric if self.roles[name] in roles]:
                if not {None, "y"} & set(roles):
                    log.warning("%s: only %s could be the values.", self.origin, listing(names))
                return names
        for name in self.named(None):
            if (has_units := self.cells[name].astype(str).str.match(r"[-+]?[\d.,]+ ?\D")).all():
                mend = "is not a number. Put any units in the heading, as rain (mm)"
                raise numbers.cell_error(self.cells[name], has_units, self.origin, mend)
        return []

    def positions(self, cells: pd.DataFrame) -> tuple[Floats, Floats]:
        """Longitudes and latitudes in the order of the rows, NaN where there is none."""
        crs = self.settings.crs
        return read_positions(cells[self.lon], cells[self.lat], self.units, crs, self.origin)

    def field(self, name: str, select: Selection) -> Field:
        """The first variable read decides which rows are repeats, for its companions too."""
        key = repr(select)
        if key not in self._arranged:
            self._arranged[key] = self._arrange(self._selected(select), name)
        cells, rows, first, values = self._arranged[key]
        if name != first:
            values = self._values(cells[name])
        return replace(
            rows.field(values, name),
            units=tidy_units(self.units[name]),
            long_name=columns.split_units(name)[0],
            is_anomaly="anom" in name.lower(),
        )

    def column(self, name: str) -> tuple[Floats, str]:
        """Its values in the order of the file's rows, and its units."""
        if name not in self.listed:
            raise InputError(f"{self.origin}: {name} has a column a month. Give it one column.")
        return self._values(self.listed[name]), tidy_units(self.units[name])

    def named(self, role: str | None) -> list[str]:
        return [name for name, own in self.roles.items() if own == role]

    def _are_units(self, row: pd.Series) -> bool:
        """Beside longitudes, an m is no metre: it marks a missing position."""
        unit = _POSITION_UNIT.match(str(row[self.lon]))
        return bool(unit and (not unit[1] or self.roles[self.lon] == "x"))

    def _values(self, cells: pd.Series) -> Floats:
        name = str(cells.name)
        mask_fills = FillFinder(f"{self.origin}: {name}", name, tidy_units(self.units[name]))
        return mask_fills(numbers.parse_values(cells, self.mark, self.origin, mask_fills.is_amount))

    def _selected(self, select: Selection) -> pd.DataFrame:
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
            if not (matches := matching(labels, wanted)).any():
                raise InputError(
                    f"{self.origin}: {name} has no value {listing([wanted])}. "
                    f"`select` one of: {listing(np.unique(labels).tolist())}."
                )
            cells = cells[matches]
        return cells

    def _arrange(self, cells: pd.DataFrame, variable: str) -> _Arranged:
        lon, lat = self.positions(cells)
        texts = date_texts(cells, self.roles | {variable: None}, self.origin)
        is_placed = np.isfinite(lon) & np.isfinite(lat)
        usable = is_placed if texts is None else is_placed & texts.notna().to_numpy()
        left_out = {
            "not chosen by `select`": len(self.cells) - len(cells),
            "without a position": int((~is_placed).sum()),
            "without a date": int((is_placed & ~usable).sum()),
        }
        if not usable.any():
            raise InputError(f"{self.origin}: no row has a position and a date. Fill them in.")
        if not usable.all():
            log.warning(
                "%s: %d rows lack a position or a date and are left out, the first on line %s.",
                *(self.origin, (~usable).sum(), cells.index[np.argmin(usable)]),
            )
        cells, lon, lat = cells[usable], lon[usable], lat[usable]
        values = self._values(cells[variable])
        station = station_rows.station_numbers(cells[self.named("station")])

        dates: Steps | None = None
        date_of_row = np.zeros(len(cells), np.intp)
        if texts is not None:
            date_of_row, distinct = pd.factorize(texts[usable])
            dates = parse_dates(distinct.tolist(), self.origin, self.settings.date_format)
            others = cells[[name for name in self.named(None) if name not in self._numeric]]
            if station is None:
                station = station_rows.station_numbers(others, once_in=date_of_row)
            if station is not None:
                years = self.settings.years or EVERY_YEAR
                end = float(month_starts(12 * years[1] + 12, GREGORIAN)) - 1e-6
                days = dates.middles[date_of_row]
                lon, lat = station_rows.settled(lon, lat, station, days, end, self.origin)
        visits = pd.DataFrame({"lon": lon, "lat": lat, "date": date_of_row})
        if visits.duplicated().any():
            levels = [name for name in self.named("level") if name != variable]
            station_rows.check_one_level(visits, cells[levels], self.origin)
            dating = [n for n, role in self.roles.items() if role in DATE_ROLES and dates]
            unused = cells.drop(columns=[self.lon, self.lat, variable, *dating])
            # Names that never recur still tell stations apart, but a bare id may count rows.
            names = [n for n in self.named("station") if n.lower() != "id" and station is None]
            visits = visits.assign(
                station=cells[names[0]].array if names else station, value=values
            )
            station_rows.check_not_pooled(visits, unused, dates is not None, self.origin)
        else:
            station = None  # a new name for an old place must not split its record
        rows = Rows(
            *(lon, lat, dates, date_of_row, values, self.origin),
            tiebreak=cells[self._numeric],
            station=station,
            left_out=left_out,
        )
        return _Arranged(cells, rows, variable, values)
