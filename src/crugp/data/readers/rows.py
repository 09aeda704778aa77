"""Arrange rows of (place, date, value) as a field, without ever holding steps × places."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crugp.data.field import Field, RowCount, Window
from crugp.data.space.places import Floats, Indices, Points, wrap
from crugp.data.time.axis import SHORTEST_MONTH, Steps, month_starts, months_of

log = logging.getLogger(__name__)


class Rows:
    """Gives each row of a table a step and a point, so that any column can be read as a field.

    Rows at one place and step become different points, unless one repeats the place, date and
    value of another: that one is left out.

    Parameters
    ----------
    lon, lat, values
        One for each row.
    dates, date_of_row
        The dates that occur, or None if there are none, and each row's position among them.
    origin
        The source's name in messages.
    tiebreak
        Columns that order the rows with one place, date and value, so that which of them is kept
        does not depend on the order of the file.
    station
        A number for each row, which tells stations at one position apart over time.
    left_out
        How many rows of the source were not passed here, by reason.
    """

    def __init__(
        self,
        *,
        lon: Floats,
        lat: Floats,
        dates: Steps | None,
        date_of_row: Indices,
        values: Floats,
        origin: str,
        tiebreak: pd.DataFrame | None = None,
        station: Indices | None = None,
        left_out: Mapping[str, int] | None = None,
    ) -> None:
        self.origin = origin
        place = _place_numbers(lon, lat, station)
        self.steps: Steps | None = None
        step = np.zeros(len(lon), np.intp)
        days = np.zeros(len(lon))
        if dates is not None:
            self.steps, step = _steps_of_rows(dates, date_of_row, place)
            days = dates.middles[date_of_row]

        visits = pd.DataFrame({"place": place, "step": step, "value": values, "day": days})
        is_kept, turn = _take_turns(visits, tiebreak)
        # A place has as many points as it has rows in its busiest step.
        place_and_turn = place * (turn.max() + 1) + turn
        _, first, point = np.unique(place_and_turn[is_kept], return_index=True, return_inverse=True)
        self.points = Points(lon[is_kept][first], lat[is_kept][first])

        by_step = np.argsort(step[is_kept], kind="stable")
        self._rows = np.flatnonzero(is_kept)[by_step]
        self._point = point[by_step]
        self._starts = np.searchsorted(step[self._rows], np.arange(step.max() + 2))

        has_value = ~np.isnan(values)
        repeats = int((has_value & ~is_kept).sum())
        reasons = dict(left_out or {})
        reasons["without a value"] = int((~has_value).sum())
        reasons["repeated"] = repeats
        values_at_point = np.bincount(point[has_value[is_kept]], minlength=len(first))
        self._count = RowCount(reasons, values_at_point)
        self._report(repeats, rivals=int((has_value & (turn > 0)).sum()))

    def field(self, values: Floats, name: str) -> Field:
        """Return a column of these rows, with a value for each, as a field on their points."""
        read = _RowReader(
            values=values[self._rows],
            point=self._point,
            starts=self._starts,
            point_count=len(self.points.lon),
        )
        return Field(self.origin, name, self.points, self.steps, read, rows=self._count)

    def _report(self, repeats: int, rivals: int) -> None:
        """Log the rows that share a place and a step, with the same value or with another."""
        if repeats:
            log.warning(
                "%s: %s rows repeat the place, date and value of another, and count once.",
                self.origin,
                f"{repeats:,}",
            )
        if rivals:
            log.info(
                "%s: %s rows share a place and a time step with another, but not its value. Each "
                "is an observation of its own.",
                self.origin,
                f"{rivals:,}",
            )


@dataclass(frozen=True)
class _RowReader:
    """Reads (step, point) from rows sorted by step. Those of step k start at `starts[k]`."""

    values: Floats
    point: Indices
    starts: Indices
    point_count: int

    def __call__(self, steps: Indices, window: Window) -> Floats:
        block = np.full((len(steps), self.point_count), np.nan)
        for at_step, step in zip(block, steps, strict=True):
            rows = slice(self.starts[step], self.starts[step + 1])
            at_step[self.point[rows]] = self.values[rows]
        return block[:, window[0]]


def _place_numbers(lon: Floats, lat: Floats, station: Indices | None) -> Indices:
    """Number the distinct positions and stations from the south, and return each row's."""
    keys = pd.DataFrame({"lat": lat, "lon": wrap(lon)})
    if station is not None:
        keys["station"] = station
    return keys.groupby(list(keys), dropna=False).ngroup().to_numpy()


def _take_turns(visits: pd.DataFrame, tiebreak: pd.DataFrame | None) -> tuple[np.ndarray, Indices]:
    """Return whether each row is kept, and its turn (0, 1, …) among those of its place and step."""
    crowded = visits[visits.duplicated(["place", "step"], keep=False)]
    crowded = _sorted_by_content(crowded, tiebreak)
    is_repeat = crowded.duplicated().to_numpy()
    is_kept = np.ones(len(visits), bool)
    is_kept[crowded.index[is_repeat]] = False

    rivals = crowded[~is_repeat]
    turn = np.zeros(len(visits), np.intp)
    turn[rivals.index] = rivals.groupby(["place", "step"]).cumcount()
    return is_kept, turn


def _sorted_by_content(visits: pd.DataFrame, tiebreak: pd.DataFrame | None) -> pd.DataFrame:
    """Sort rows by their value, then their day, then the numbers in their `tiebreak` columns."""
    keys = visits[["value", "day"]]
    if tiebreak is not None:
        texts = tiebreak.iloc[visits.index].astype(str).fillna("").set_axis(visits.index)
        numbers = texts.apply(lambda cells: pd.to_numeric(cells.str.replace(",", "."), "coerce"))
        keys = pd.concat([keys, numbers], axis=1, ignore_index=True)
    return visits.loc[keys.sort_values(list(keys)).index]


def _steps_of_rows(dates: Steps, date_of_row: Indices, place: Indices) -> tuple[Steps, Indices]:
    """Return the distinct steps and each row's, judged by how often one place reports.

    Stations that report monthly need not agree on the day, nor daily ones on the hour. If most
    places have one date only, as ship reports do, the rows are scattered, and are filed by month.
    """
    days = dates.middles[date_of_row]
    order = np.lexsort((days, place))
    gaps = np.diff(days[order])
    is_revisit = (np.diff(place[order]) == 0) & (gaps > 0)
    revisited_places = len(np.unique(place[order][1:][is_revisit]))
    is_scattered = bool(np.ptp(days)) and revisited_places < (place.max() + 1) / 2
    # The lower quartile, as holes in a record lengthen some of the gaps.
    days_apart = np.quantile(gaps[is_revisit], 0.25) if is_revisit.any() else 0.0

    if not dates.has_month_bounds and (is_scattered or days_apart > SHORTEST_MONTH):
        return _steps_by_month(days, dates.calendar, is_scattered)
    is_daily = 0.9 < days_apart < 1.1
    if is_daily and np.ptp(days % 1):
        days = np.floor(days)
    stamps, first, step = np.unique(days, return_index=True, return_inverse=True)
    bounds = None if dates.bounds is None else dates.bounds[date_of_row[first]]
    return Steps(stamps, bounds, dates.calendar, is_scattered), step


def _steps_by_month(days: Floats, calendar: str, is_scattered: bool) -> tuple[Steps, Indices]:
    """Return a step for each month that the rows' days fall in, and each row's."""
    months, step = np.unique(months_of(days, calendar), return_inverse=True)
    edges = month_starts(np.column_stack([months, months + 1]), calendar)
    if is_scattered:
        return Steps(edges.mean(axis=1), edges, calendar, is_scattered=True), step
    distinct_days = np.unique(days)
    # Yearly stamps are kept, as 1 January may stand for a year where 15 January stands for a month.
    is_yearly = len(distinct_days) == len(months) and np.diff(months).min() > 11
    stamps = distinct_days if is_yearly else edges.mean(axis=1)
    return Steps(stamps, None, calendar), step
