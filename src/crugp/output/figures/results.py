"""Lazy access to a results folder, for the figures and the report."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import leading
from crugp.errors import InputError
from crugp.output.figures import labels
from crugp.output.figures.footprints import places_of

# The values of a method's `status` at which a step has no result, and why it has none.
MISSING_STEPS = {1: "too few values", 2: "a constant field", 3: "a failed fit"}
NOT_CONVERGED = 4

# The columns of the tables that are text even where they look like numbers or are empty.
_TEXT_COLUMNS = ["method", "scheme", "period", "units", "verdict", "years", "coverage_years"]
# Degrees of latitude that count as the whole globe: many global grids stop a cell short of a pole.
_POLE_TO_POLE = 175


class Results(ExitStack):
    """The files of one analysis, as a context manager that closes them.

    `observations` is its observations.nc, and `fits` has the file of each of `methods` that has
    one. What other methods left in the folder is ignored.
    """

    def __init__(self, folder: Path, methods: Sequence[str]) -> None:
        super().__init__()
        self.folder = folder
        self._tables: dict[str, pd.DataFrame] = {}
        observations = self.open("observations")
        if observations is None:
            raise InputError(f"{folder} has no observations.nc. Run the analysis first.")
        self.observations = observations
        opened = {name: self.open(name) for name in labels.METHODS if name in methods}
        self.fits = {name: fit for name, fit in opened.items() if fit is not None}

    def __enter__(self) -> Self:
        return self

    def open(self, name: str, group: str | None = None) -> xr.Dataset | None:
        """Open `name`.nc lazily, or return None if there is no such file."""
        path = self.folder / f"{name}.nc"
        if not path.is_file():
            return None
        # `year` and `month` date the steps in every calendar, so times stay as numbers.
        dataset = xr.open_dataset(path, engine="netcdf4", group=group, decode_times=False)
        return self.enter_context(dataset)

    def table(self, name: str) -> pd.DataFrame:
        """Return the rows of `name`.csv for the methods in use; none if there is no such file."""
        if name not in self._tables:
            self._tables[name] = _read_table(self.folder / f"{name}.csv")
        table = self._tables[name]
        if "method" not in table:
            return table
        # Kriging may have stood in for HMC in a hindcast.
        is_hindcast = name.startswith("hindcast") or table.get("scheme", "") == "hindcast"
        return table[table["method"].isin(self.fits) | is_hindcast]

    def zone_scores(self) -> pd.DataFrame:
        """Return the scores by zone and season of every scheme, the hindcast included."""
        parts = self.table("zone_scores"), self.hindcast().assign(scheme="hindcast")
        with_rows = [part for part in parts if len(part)]
        return pd.concat(with_rows) if with_rows else pd.DataFrame()

    def hindcast(self) -> pd.DataFrame:
        """Return the hindcast's scores of the analysis's own covariance."""
        return self.table("hindcast").drop(self.yardstick().index)

    def yardstick(self) -> pd.DataFrame:
        """Return the hindcast's scores of the stationary model, if a learned one has some too."""
        table = self.table("hindcast")
        if "covariance" not in table or table["covariance"].nunique() < 2:
            return pd.DataFrame()
        return table[table["covariance"] == "stationary"]

    def area_means(self, name: str = "area_means") -> xr.Dataset | None:
        """Load the area means of the methods in use, with the methods' names as an index."""
        means = self.open(name)
        if means is None:
            return None
        means = means.assign_coords(method=means["method_name"].values.astype(str))
        in_use = [method for method in self.fits if method in means["method"]]
        return means.sel({"method": in_use}).load() if in_use else None

    @cached_property
    def change_maps(self) -> xr.Dataset | None:
        """The leading method's maps of trends and differences, if there are any."""
        return self.open(f"{self.leading_method}_changes") if self.fits else None

    @cached_property
    def area_changes(self) -> xr.Dataset | None:
        """The areas' trends and differences, indexed by method as the area means are."""
        return self.area_means("area_changes")

    def area_titles(self, means: xr.Dataset) -> list[str]:
        """Name in words each area of a dataset of area means."""
        extent = places_of(self.described).extent()
        settings = labels.settings_of(self.described)
        is_globe = extent.rings_the_globe and extent.height >= _POLE_TO_POLE
        names = means["area_name"].values
        shares = means["share_mapped"].values if "share_mapped" in means else np.ones(len(names))
        return [
            labels.area_title(str(name), settings, is_globe=is_globe, mapped=share)
            for name, share in zip(names, shares, strict=True)
        ]

    @property
    def steps(self) -> int:
        """The number of steps, which is 1 for a single field."""
        return self.observations.sizes["time"]

    @cached_property
    def step(self) -> int:
        """The step to map: the last of those that the most methods filled."""
        return last_filled_step(list(self.fits.values())) if self.fits else self.steps - 1

    @property
    def date(self) -> str:
        """The date of the step to map, in words."""
        return labels.date_of(self.observations, self.step)

    @property
    def period(self) -> str:
        """The span of all the steps, in words."""
        return str(self.observations.attrs.get("period", ""))

    @property
    def quantity(self) -> str:
        """What the data measure, as a title."""
        return labels.quantity_of(self.observations["observed"])

    @property
    def units(self) -> str:
        """The data's units, typeset; empty if they have none."""
        return labels.units_of(self.observations["observed"])

    @property
    def described(self) -> xr.Dataset:
        """The leading method's file, which has every setting, or else observations.nc."""
        return self.fits[self.leading_method] if self.fits else self.observations

    @property
    def leading_method(self) -> str:
        """The method to show where there is room for one: the fullest model that was run."""
        return leading(self.fits)


def is_filled(fit: xr.Dataset) -> np.ndarray:
    """Tell of each step in a method's file whether it has a result."""
    if "status" not in fit:
        return np.ones(fit.sizes["time"], dtype=bool)
    return ~np.isin(fit["status"].values, list(MISSING_STEPS))


def caveat(fit: xr.Dataset, step: int) -> str:
    """Return what a title must add of a step, as a figure travels without the report's warnings."""
    is_unconverged = "status" in fit and fit["status"].values[step] == NOT_CONVERGED
    return " (not converged)" if is_unconverged else ""


def last_filled_step(fits: Sequence[xr.Dataset]) -> int:
    """Return the last of the steps at which the most of these methods' files have a result."""
    methods_at = np.sum([is_filled(fit) for fit in fits], axis=0)
    return int(np.flatnonzero(methods_at == methods_at.max())[-1])


def values_at(variable: xr.DataArray, step: int) -> np.ndarray:
    """Read one step of a field, flat and in the order of its places."""
    field = variable.variable.isel(time=step).transpose(..., "lat", "lon", missing_dims="ignore")
    return field.values.astype(float).ravel()


def _read_table(path: Path) -> pd.DataFrame:
    """Read one of crugp's CSV files. A file that is missing or empty has no rows."""
    if not path.is_file() or not path.stat().st_size:
        return pd.DataFrame()
    table = pd.read_csv(path, converters=dict.fromkeys(_TEXT_COLUMNS, _unguarded))
    for column in table.columns.intersection(_TEXT_COLUMNS):
        table[column] = table[column].astype(object).where(table[column].notna(), "")
    return table


def _unguarded(cell: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
