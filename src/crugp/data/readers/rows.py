"""Arrange rows of (place, date, value) as a field, without ever holding steps × places."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crugp.data.field import Field, Window
from crugp.data.space.places import Floats, Indices, Points, wrap
from crugp.data.time.axis import SHORTEST_MONTH, Steps, month_starts, months_of


class Rows:
    """Gives each row a step and a point. Rows at one place and date are different points.

    `dates[date_of_row]` is each row's date. `tiebreak` orders rows that share a place and a
    date, so that the order of the file does not matter; `station` tells them apart over time.
    """

    def __init__(
        self,
        lon: Floats,
        lat: Floats,
        dates: Steps | None,
        date_of_row: Indices,
        tiebreak: pd.DataFrame,
        station: Indices | None = None,
    ) -> None:
        keys = pd.DataFrame({"lat": lat, "lon": wrap(lon)})
        if station is not None:
            keys["station"] = station
        place = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
        self.steps, self.step = None, np.zeros(len(lon), np.intp)
        if dates is not None:
            self.steps, self.step = _steps(dates, date_of_row, place)

        visits = pd.DataFrame({"place": place, "step": self.step})
        repeats = np.flatnonzero(visits.duplicated(keep=False))
        ties = tiebreak.iloc[repeats].astype(str).fillna("").set_axis(repeats)
        ties = ties.apply(lambda cells: pd.to_numeric(cells.str.replace(",", "."), "coerce"))
        repeats = ties.sort_values(list(ties)).index.to_numpy()
        turn = np.zeros(len(lon), np.intp)
        turn[repeats] = visits.iloc[repeats].groupby(["place", "step"]).cumcount()
        _, first, self.point = np.unique(
            place * (turn.max() + 1) + turn, return_index=True, return_inverse=True
        )
        self.points = Points(lon[first], lat[first])

    def field(self, values: Floats, name: str, origin: str) -> Field:
        order = np.argsort(self.step, kind="stable")
        starts = np.searchsorted(self.step[order], np.arange(self.step.max() + 2))
        read = _Scatter(values[order], self.point[order], starts, len(self.points.lon))
        return Field(origin, name, self.points, self.steps, read)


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
        return Steps(edges.mean(axis=1), bounds, dates.calendar, is_scattered), step
    if is_revisit.any() and 0.9 < np.quantile(gaps[is_revisit], 0.25) < 1.1 and np.ptp(days % 1):
        days = np.floor(days)  # nor need daily ones agree on the hour
    stamps, first, step = np.unique(days, return_index=True, return_inverse=True)
    bounds = None if dates.bounds is None else dates.bounds[date_of_row[first]]
    return Steps(stamps, bounds, dates.calendar, is_scattered), step
