"""The period of time that each step of an analysis stands for."""

from typing import NamedTuple

import xarray as xr


class StepPeriod(NamedTuple):
    """A month, a season or a year.

    Attributes
    ----------
    label
        A short name, as `2011` or `2011-04`. It is empty for data without a date.
    bounds
        The start and the end, in the units and calendar of the observations' `time`.
    year
        The year in which the period ends, or None without a date.
    month
        The calendar month, or 0 for a season or a year.
    """

    label: str
    bounds: tuple[float, float]
    year: int | None
    month: int

    @property
    def seed_key(self) -> int:
        """A number that only this date has, so a step is seeded alike alone and in a series."""
        return abs(13 * (self.year or 0) + self.month)


UNDATED = StepPeriod(label="", bounds=(0.0, 0.0), year=None, month=0)


def periods_of(dataset: xr.Dataset) -> list[StepPeriod]:
    """The period of each step of prepared observations, or of a result."""
    if "year" not in dataset.variables:
        return [UNDATED]
    columns = (dataset[name].values.tolist() for name in ("time_bnds", "year", "month"))
    return [
        StepPeriod(f"{year}-{month:02d}" if month else str(year), (start, end), year, month)
        for (start, end), year, month in zip(*columns, strict=True)
    ]


def labels_of(dataset: xr.Dataset) -> list[str]:
    """The label of each step's period."""
    return [period.label for period in periods_of(dataset)]
