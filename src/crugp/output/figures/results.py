"""Lazy access to a results folder, for the figures and the report."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from crugp.errors import InputError
from crugp.output.figures import labels
from crugp.output.figures.footprints import places_of

MISSING_STEPS = {1: "too few values", 2: "a constant field", 3: "a failed fit"}
NOT_CONVERGED = 4


class Results(ExitStack):
    """The files of one analysis, as a context manager. What other methods left is ignored."""

    def __init__(self, folder: Path, methods: Sequence[str]) -> None:
        super().__init__()
        self.folder = folder
        observations = self.open("observations")
        if observations is None:
            raise InputError(f"{folder} has no observations.nc. Run the analysis first.")
        self.observations = observations
        opened = {name: self.open(name) for name in labels.METHODS if name in methods}
        self.fits = {name: fit for name, fit in opened.items() if fit is not None}

    def __enter__(self) -> Self:
        return self

    def open(self, name: str, group: str | None = None) -> xr.Dataset | None:
        path = self.folder / f"{name}.nc"
        if not path.is_file():
            return None
        # `year` and `month` date the steps in every calendar, so times stay as numbers.
        dataset = xr.open_dataset(path, engine="netcdf4", group=group, decode_times=False)
        return self.enter_context(dataset)

    def table(self, name: str) -> pd.DataFrame:
        """A CSV file's rows for the methods in use; empty when there is no such file."""
        path = self.folder / f"{name}.csv"
        if not path.is_file() or not path.stat().st_size:
            return pd.DataFrame()
        text = ["method", "scheme", "period", "units", "verdict", "years", "coverage_years"]
        table = pd.read_csv(path, converters=dict.fromkeys(text, _unguarded))
        for column in table.columns.intersection(text):
            table[column] = table[column].astype(object).where(table[column].notna(), "")
        if "method" not in table:
            return table
        # Kriging may have stood in for HMC in a hindcast.
        is_hindcast = name == "hindcast" or table.get("scheme", "") == "hindcast"
        return table[table["method"].isin(self.fits) | is_hindcast]

    def zone_scores(self) -> pd.DataFrame:
        """Of every scheme, the hindcast included."""
        parts = self.table("zone_scores"), self.hindcast().assign(scheme="hindcast")
        return pd.concat([part for part in parts if len(part)] or [pd.DataFrame()])

    def hindcast(self) -> pd.DataFrame:
        """The scores of the analysis's own covariance."""
        return self.table("hindcast").drop(self.yardstick().index)

    def yardstick(self) -> pd.DataFrame:
        """The hindcast's scores of the stationary model, if they stand beside a learned one's."""
        table = self.table("hindcast")
        if "covariance" not in table or table["covariance"].nunique() < 2:
            return pd.DataFrame()
        return table[table["covariance"] == "stationary"]

    def area_means(self, name: str = "area_means") -> xr.Dataset | None:
        """The area means of the methods in use, with the methods' names as an index."""
        means = self.open(name)
        if means is None:
            return None
        means = means.assign_coords(method=means["method_name"].values.astype(str))
        in_use = [method for method in self.fits if method in means["method"]]
        return means.sel({"method": in_use}).load() if in_use else None

    def area_titles(self, means: xr.Dataset) -> list[str]:
        extent, settings = places_of(self.described).extent(), labels.settings_of(self.described)
        is_globe = extent.width > 359.99 and extent.height >= 175
        shares = means["share_mapped"].values if "share_mapped" in means else repeat(1)
        return [
            labels.area_title(str(name), settings, is_globe=is_globe, mapped=share)
            for name, share in zip(means["area_name"].values, shares, strict=False)
        ]

    @property
    def steps(self) -> int:
        return self.observations.sizes["time"]

    @cached_property
    def step(self) -> int:
        """The step to map: the last of those that the most methods filled."""
        return last_filled_step(list(self.fits.values())) if self.fits else self.steps - 1

    @property
    def date(self) -> str:
        return labels.date_of(self.observations, self.step)

    @property
    def period(self) -> str:
        return str(self.observations.attrs.get("period", ""))

    @property
    def quantity(self) -> str:
        return labels.quantity_of(self.observations["observed"])

    @property
    def units(self) -> str:
        return labels.units_of(self.observations["observed"])

    @property
    def described(self) -> xr.Dataset:
        """The file whose attributes say the most: observations.nc has only the data's settings."""
        return self.fits[self.leading_method] if self.fits else self.observations

    @property
    def leading_method(self) -> str:
        """The method to show where there is room for one: the fullest model that was run."""
        return leading(self.fits)


def leading(methods: Iterable[str]) -> str:
    return min(methods, key=("hmc", "kale", "hmc0", "kile").index)


def is_filled(fit: xr.Dataset) -> np.ndarray:
    """Whether each step has a result."""
    if "status" not in fit:
        return np.ones(fit.sizes["time"], dtype=bool)
    return ~np.isin(fit["status"].values, list(MISSING_STEPS))


def caveat(fit: xr.Dataset, step: int) -> str:
    """What a title must add, since a figure travels without the report's warnings."""
    unconverged = "status" in fit and fit["status"].values[step] == NOT_CONVERGED
    return " (not converged)" if unconverged else ""


def last_filled_step(fits: Sequence[xr.Dataset]) -> int:
    filled = np.sum([is_filled(fit) for fit in fits], axis=0)
    return int(np.flatnonzero(filled == filled.max())[-1])


def values_at(variable: xr.DataArray, step: int) -> np.ndarray:
    """Read one step of a field, flat and in the order of its places."""
    field = variable.isel(time=step).transpose(..., "lat", "lon", missing_dims="ignore")
    return field.values.astype(float).ravel()


def _unguarded(cell: str) -> str:
    """Drop the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
