"""Writing NetCDF a block of steps at a time, and CSV that is safe in a spreadsheet."""

from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import netCDF4
import pandas as pd
import xarray as xr

from crugp.files import atomic
from crugp.output import precision

# 8 MB of doubles: enough that xarray's overhead on each block is small, yet little to hold.
_VALUES_A_BLOCK = 2**20
# Each step is written once, so NetCDF's own cache of up to 64 MB a variable would only hold memory.
_CACHE_BYTES = 2**20
# The fastest level. What is compressed here is zeros and noise, on which more effort gains little.
_DEFLATED = {"zlib": True, "complevel": 1}
# Where a cell starts with one of these, a spreadsheet runs it as a formula.
_BEFORE_A_FORMULA = r"^(?=[=+\-@\t\r])"


def open_result(path: Path) -> xr.Dataset:
    """Open one of crugp's own files lazily, with its times as the numbers that are stored."""
    return xr.open_dataset(
        path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False
    )


def in_blocks(dataset: xr.Dataset, like: str = "observed") -> Iterator[xr.Dataset]:
    """Yield consecutive steps of a dataset, loaded into memory one block at a time.

    A block is as long as the chunks of the variable `like`. If that has none, the block holds
    about a million of its values.
    """
    variable = dataset[like]
    length = variable.chunks[0][0] if variable.chunks else _VALUES_A_BLOCK // variable[0].size + 1
    for start in range(0, dataset.sizes["time"], length):
        yield dataset.isel(time=slice(start, start + length)).compute(scheduler="synchronous")


def write_netcdf(path: Path, blocks: Iterable[xr.Dataset]) -> None:
    """Join blocks along time into one file, atomically. The last block's attributes are kept.

    The maps of a long series are rounded far below their sd and compressed, as `precision.py`
    describes. Every other file keeps every digit. The blocks themselves are not changed.
    """
    remaining = _rounded_if_long(iter(blocks))
    with atomic(path) as scratch:
        written = _start_file(scratch, next(remaining))
        with netCDF4.Dataset(scratch, "a") as file:
            for variable in file.variables.values():
                variable.set_var_chunk_cache(size=_CACHE_BYTES)
            for block in remaining:
                _append(file, block, start=written)
                written += block.sizes["time"]


def _rounded_if_long(blocks: Iterator[xr.Dataset]) -> Iterator[xr.Dataset]:
    """Yield the blocks, all rounded if they are the maps of a long series, and else as they are.

    Blocks are held back until it is known which, so the choice depends on the size of the whole
    file and not on how it was cut.
    """
    held = deque([next(blocks)])
    if not precision.has_maps(held[0]):
        yield held.pop()
        yield from blocks
        return
    places = held[0]["estimate"][0].size
    most_exact_steps = max(precision.MOST_EXACT_VALUES // places, 1)
    steps = held[0].sizes["time"]
    while steps <= most_exact_steps:
        block = next(blocks, None)
        if block is None:
            break
        held.append(block)
        steps += block.sizes["time"]
    is_long = steps > most_exact_steps
    while held:
        yield precision.stored_maps(held.popleft(), is_long=is_long)
    for block in blocks:
        yield precision.stored_maps(block, is_long=is_long)


def _start_file(path: Path, block: xr.Dataset) -> int:
    """Write the first block, which fixes the file's layout, and return its number of steps."""
    block = block.drop_encoding()
    # Viewers show the first variable, so the fields come before the labels of time.
    labels = {name: block[name].variable for name in ("year", "month") if name in block.coords}
    block = block.drop_vars(labels).assign_coords(labels)
    for name in block.data_vars:
        # CDO warns of `year` and `month` here. xarray lists them for the whole file instead.
        located = {str(coord) for coord in block[name].coords} - {*block.dims, *labels}
        block[name].encoding["coordinates"] = " ".join(sorted(located)) or None
    for name, variable in block.variables.items():
        variable.encoding |= _encoding(block, str(name))
    block.to_netcdf(path, engine="netcdf4", unlimited_dims=_growing_dimensions(block))
    return block.sizes.get("time", 0)


def _append(file: netCDF4.Dataset, block: xr.Dataset, start: int) -> None:
    """Write a further block into the open file, from step `start` on."""
    steps = slice(start, start + block.sizes["time"])
    for name, variable in block.variables.items():
        if "time" in variable.dims:
            file[str(name)][steps] = variable.values
    file.setncatts(block.attrs)


def _growing_dimensions(dataset: xr.Dataset) -> list[str]:
    """Return ["time"] if it comes first in every variable that has it, so that it can grow."""
    dated = [variable for variable in dataset.variables.values() if "time" in variable.dims]
    return ["time"] if dated and all(variable.dims[0] == "time" for variable in dated) else []


def _encoding(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """Return how one variable is stored, as xarray's `encoding`."""
    variable = dataset[name]
    if variable.dtype.kind in "UO":
        return {"dtype": "S1", "char_dim_name": f"{name}_length"}
    if name == "error_covariance":  # It is mostly zeros.
        return _DEFLATED | {"chunksizes": (1, *variable.shape[1:])}
    if name in dataset.coords or name.endswith("_bnds"):
        return {"_FillValue": None}  # CF forbids missing values in coordinates and their bounds.
    if precision.is_rounded(dataset):
        if name in precision.ROUNDED:
            return _DEFLATED | {"shuffle": True}  # Shuffling gathers the zeroed bytes into runs.
        if name == "observed":  # Its gaps are runs already, which shuffling would break up.
            return _DEFLATED | {"shuffle": False}
    return {}


def write_csv(path: Path, table: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or its parts in turn, atomically and with 8 significant digits.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    parts = [table] if isinstance(table, pd.DataFrame) else table
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        for number, part in enumerate(parts):
            safe = part.copy()
            for name in part.columns:
                if pd.api.types.is_string_dtype(part[name]):
                    safe[name] = part[name].str.replace(_BEFORE_A_FORMULA, "'", regex=True)
            safe.to_csv(
                stream, header=number == 0, index=False, float_format="%.8g", lineterminator="\n"
            )
