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
    """Gives each row a step and a point. Rows at one place and date are different points.

    `dates[date_of_row]` is each row's date. A row that repeats another's place, date and value
    is left out. `tiebreak` orders rows that share all three, so that the order of the file does
    not matter; `station` tells neighbours apart over time. `left_out` counts the rows not given.
    """

    def __init__(
        self,
        lon: Floats,
        lat: Floats,
        dates: Steps | None,
        date_of_row: Indices,
        values: Floats,
        origin: str,
        *,
        tiebreak: pd.DataFrame | None = None,
        station: Indices | None = None,
        left_out: Mapping[str, int] | None = None,
    ) -> None:
        self.origin = origin
        keys = pd.DataFrame({"lat": lat, "lon": wrap(lon)})
        if station is not None:
            keys["station"] = station
        place = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
        self.steps, step, days = None, np.zeros(len(lon), np.intp), np.zeros(len(lon))
        if dates is not None:
            self.steps, step = _steps(dates, date_of_row, place)
            days = dates.middles[date_of_row]

        visits = pd.DataFrame({"place": place, "step": step, "value": values, "day": days})
        shared = _in_order(visits[visits.duplicated(["place", "step"], keep=False)], tiebreak)
        is_repeat = shared.duplicated().to_numpy()
        kept = np.ones(len(lon), bool)
        kept[shared.index[is_repeat]] = False
        shared = shared[~is_repeat]
        turn = np.zeros(len(lon), np.intp)
        turn[shared.index] = shared.groupby(["place", "step"]).cumcount()
        _, first, point = np.unique(
            (place * (turn.max() + 1) + turn)[kept], return_index=True, return_inverse=True
        )
        self.points = Points(lon[kept][first], lat[kept][first])
        order = np.argsort(step[kept], kind="stable")
        self._rows, self._point = np.flatnonzero(kept)[order], point[order]
        self._starts = np.searchsorted(step[self._rows], np.arange(step.max() + 2))

        has_value = ~np.isnan(values)
        repeats = int((has_value & ~kept).sum())
        self._count = RowCount(
            {**(left_out or {}), "without a value": int((~has_value).sum()), "repeated": repeats},
            np.bincount(point[has_value[kept]], minlength=len(first)),
        )
        self._report(repeats, int((has_value & (turn > 0)).sum()))

    def field(self, values: Floats, name: str) -> Field:
        """Any column of these rows."""
        read = _Scatter(values[self._rows], self._point, self._starts, len(self.points.lon))
        return Field(self.origin, name, self.points, self.steps, read, rows=self._count)

    def _report(self, repeats: int, rivals: int) -> None:
        if repeats:
            log.warning(
                "%s: %s rows repeat the place, date and value of another, and count once.",
                *(self.origin, f"{repeats:,}"),
            )
        if rivals:
            log.info(
                "%s: %s rows share a place and a time step with another, but not its value. Each "
                "is an observation of its own.",
                *(self.origin, f"{rivals:,}"),
            )


def _in_order(visits: pd.DataFrame, tiebreak: pd.DataFrame | None) -> pd.DataFrame:
    keys = visits[["value", "day"]]
    if tiebreak is not None:
        ties = tiebreak.iloc[visits.index].astype(str).fillna("").set_axis(visits.index)
        ties = ties.apply(lambda cells: pd.to_numeric(cells.str.replace(",", "."), "coerce"))
        keys = pd.concat([keys, ties], axis=1, ignore_index=True)
    return visits.loc[keys.sort_values(list(keys)).index]


@dataclass(frozen=True)
class _Scatter:
    values: Floats
    point: Indices
    starts: Indices
    size: int

    def __call__(self, steps: Indices, window: Window) -> Floats:
        block = np.full((len(steps), self.size), np.nan)
        for row, step in zip(block, steps, strict=True):
            own = slice(self.starts[step], self.starts[step + 1])
            row[self.point[own]] = self.values[own]
        return block[:, window[0]]


def _steps(dates: Steps, date_of_row: Indices, place: Indices) -> tuple[Steps, Indices]:
    """The distinct steps and each row's, judged by how often one place reports."""
    days = dates.middles[date_of_row]
    order = np.lexsort((days, place))
    gaps = np.diff(days[order])
    is_revisit = (np.diff(place[order]) == 0) & (gaps > 0)
    revisited = len(np.unique(place[order][1:][is_revisit]))
    is_scattered = bool(np.ptp(days)) and revisited < (place.max() + 1) / 2
    is_monthly = is_revisit.any() and np.quantile(gaps[is_revisit], 0.25) > SHORTEST_MONTH

    if not dates.has_month_bounds and (is_scattered or is_monthly):
        # Stations that report monthly need not agree on the day.
        months, step = np.unique(months_of(days, dates.calendar), return_inverse=True)
        edges = month_starts(np.column_stack([months, months + 1]), dates.calendar)
        bounds = edges if is_scattered else None
        stamps = edges.mean(axis=1)
        if not is_scattered and len(np.unique(days)) == len(months) and np.diff(months).min() > 11:
            stamps = np.unique(days)  # the day tells a year from one month of it
        return Steps(stamps, bounds, dates.calendar, is_scattered), step
    if is_revisit.any() and 0.9 < np.quantile(gaps[is_revisit], 0.25) < 1.1 and np.ptp(days % 1):
        days = np.floor(days)  # nor need daily ones agree on the hour
    stamps, first, step = np.unique(days, return_index=True, return_inverse=True)
    bounds = None if dates.bounds is None else dates.bounds[date_of_row[first]]
    return Steps(stamps, bounds, dates.calendar, is_scattered), step
