"""Writing NetCDF a block of steps at a time, and CSV that is safe in a spreadsheet."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd
import xarray as xr

from crugp.files import atomic

_VALUES_A_BLOCK = 2**20


def open_result(path: Path) -> xr.Dataset:
    """Open one of our own files lazily, with its times as they are stored."""
    return xr.open_dataset(
        path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
    )


def in_blocks(dataset: xr.Dataset, like: str = "observed") -> Iterator[xr.Dataset]:
    """Cut a dataset along time, as it is chunked or else by the size of the variable `like`."""
    variable = dataset[like]
    length = variable.chunks[0][0] if variable.chunks else _VALUES_A_BLOCK // variable[0].size + 1
    for start in range(0, dataset.sizes["time"], length):
        yield dataset.isel(time=slice(start, start + length)).compute(scheduler="synchronous")


def write_netcdf(path: Path, blocks: Iterable[xr.Dataset]) -> None:
    """Join blocks along time into one file, atomically. The last block's attributes are kept."""
    remaining = iter(blocks)
    with atomic(path) as scratch:
        first = next(remaining).drop_encoding()
        # Viewers show the first variable, so the fields come before the labels of time.
        labels = {name: first[name].variable for name in ("year", "month") if name in first.coords}
        first = first.drop_vars(labels).assign_coords(labels)
        for name in first.data_vars:
            # CDO warns of `year` and `month` here. xarray lists them for the whole file instead.
            located = {str(c) for c in first[name].coords} - {*first.dims, *labels}
            first[name].encoding["coordinates"] = " ".join(sorted(located)) or None
        for name, variable in first.variables.items():
            variable.encoding |= _encoding(first, str(name))
        first.to_netcdf(scratch, engine="netcdf4", unlimited_dims=_growing(first))
        written = first.sizes.get("time", 0)
        del first
        for block in remaining:
            with netCDF4.Dataset(scratch, "a") as file:
                for name, variable in block.variables.items():
                    if "time" in variable.dims:
                        file[str(name)][written : written + block.sizes["time"]] = variable.values
                file.setncatts(block.attrs)
            written += block.sizes["time"]


def _growing(dataset: xr.Dataset) -> list[str]:
    leads = [v.dims[0] == "time" for v in dataset.variables.values() if "time" in v.dims]
    return ["time"] if leads and all(leads) else []


def _encoding(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    if dataset[name].dtype.kind in "UO":
        return {"dtype": "S1", "char_dim_name": f"{name}_length"}
    if name == "error_covariance":  # mostly zeros
        return {"zlib": True, "complevel": 1, "chunksizes": (1, *dataset[name].shape[1:])}
    # CF forbids missing values in coordinates and their bounds.
    return {"_FillValue": None} if name in dataset.coords or name.endswith("_bnds") else {}


def write_csv(path: Path, table: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts in turn.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        for number, part in enumerate([table] if isinstance(table, pd.DataFrame) else table):
            safe = part.copy()
            for name in part.columns:
                if pd.api.types.is_string_dtype(part[name]):
                    safe[name] = part[name].str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True)
            safe.to_csv(
                stream, header=not number, index=False, float_format="%.8g", lineterminator="\n"
            )
