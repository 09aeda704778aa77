"""Zarr stores, in a folder or a zip, opened lazily by xarray and then read as NetCDF is."""

import math
import re
import zipfile
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from crugp.data import limits
from crugp.data.fetch import formats
from crugp.data.fetch.unpack import File, check_zip
from crugp.data.readers.grids.backends import opening
from crugp.data.readers.grids.packing import CAUTION, Unpacker
from crugp.errors import InputError

# The name of a chunk's file within its array's folder: 0.1.2 in version 2, c/0/1/2 in version 3.
_CHUNK_NAME = re.compile(r"(c[./])?\d+([./]\d+)*")


def open_zarr(file: File) -> dict[str, xr.Dataset]:
    """Return the undecoded dataset of a store, under the store's name."""
    with opening(file, "zarr"):
        import zarr

        store, group = (file.path, None) if file.path.is_dir() else _zipped_store(file)
        dataset = xr.open_dataset(
            store,
            engine="zarr",
            group=group,
            consolidated=False,  # it saves nothing on a local disk, and may be stale
            decode_cf=False,
            cache=False,
            create_default_indexes=False,
        )
        if not dataset.variables:
            raise InputError(f"{file.origin} has no arrays at its top. Give the folder of a group.")
        arrays = zarr.open_group(store, path=group, mode="r", use_consolidated=False)
        for name, variable in dataset.variables.items():
            chunk = np.prod(variable.encoding.get("chunks", 1), dtype=float)
            what = f"{file.origin}: values in a chunk of {name}"
            limits.check(chunk, limits.CHUNK_VALUES, what, "Save it in smaller chunks.")
            if variable.ndim <= 1 and variable.size <= limits.CELLS:
                variable.load()  # the axes, so that damage to them is found here
            if variable.ndim and variable.dtype.kind in "iuf":
                _note_absent_chunks(variable, arrays[str(name)], file)
    return {file.origin: dataset}


def _zipped_store(file: File) -> tuple[Any, str | None]:
    """Return the store in a zip, and the folder of the zip at which it starts, if not its top."""
    from zarr.storage import ZipStore

    check_zip(file, limits.UNPACKED_GRID_BYTES)
    with zipfile.ZipFile(file.path) as archive:
        roots = formats.zarr_stores(map(PurePosixPath, archive.namelist()))
    if len(roots) > 1:
        raise InputError(f"{file.origin} holds {len(roots)} Zarr stores. Unpack it first.")
    store = ZipStore(file.path.absolute(), mode="r")
    return store, "/".join(roots[0].parts) or None


def _note_absent_chunks(variable: xr.Variable, array: Any, file: File) -> None:
    """Leave a warning on a variable if chunks that have no file will read as a real value.

    Zarr reads such a chunk as the array's own fill value. That is often 0, whatever `_FillValue`
    says, and so `add_offset` once unpacked. Zarr also writes no file for a chunk that is all that
    value, so a lost file cannot be told from a sound store. `array` is the variable's Zarr array.
    """
    fill = 0 if array.fill_value is None else array.fill_value
    if not np.isfinite(fill):
        return
    file_shape = array.shards or array.chunks
    expected = math.prod(map(math.ceil, np.divide(array.shape, file_shape)))
    names = _file_names_under(array.path, file)
    absent = expected - sum(1 for name in names if _CHUNK_NAME.fullmatch(name))
    if absent <= 0:
        return
    (value,) = Unpacker(f"{file.origin}: {array.basename}", variable)(np.array([fill]))
    if np.isfinite(value):
        variable.encoding[CAUTION] = (
            f"no file holds {absent:,} of its {expected:,} chunks, so every value in those reads "
            f"as {value:g}. Unless that is right, copy or download the store again"
        )


def _file_names_under(folder: str, file: File) -> set[str]:
    """Return the paths of the files under a folder of a store, relative to that folder."""
    if file.path.is_dir():
        top = file.path / folder
        return {path.relative_to(top).as_posix() for path in top.rglob("*") if path.is_file()}
    with zipfile.ZipFile(file.path) as archive:
        prefix = f"{folder}/"
        return {name.removeprefix(prefix) for name in archive.namelist() if name.startswith(prefix)}
