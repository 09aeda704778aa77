"""Make a field of one variable of a NetCDF dataset, to be read a few steps at a time."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from crugp.data.field import Field, Selection, Window
from crugp.data.readers.fills import FillFinder
from crugp.data.readers.grids import coordinates, selection, times
from crugp.data.readers.grids.attributes import attribute, bounds_of
from crugp.data.readers.grids.packing import CAUTION, Unpacker
from crugp.data.readers.grids.selection import VERSIONS
from crugp.data.readers.grids.time_names import time_by_place, time_name
from crugp.data.readers.rows import Rows
from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.units import tidy_units
from crugp.errors import InputError

# The global attributes that may say how long a step is, where the time axis does not.
_DESCRIPTIONS = ("title", "frequency", "time_coverage_resolution", "comment", "history")


def variable_field(dataset: xr.Dataset, name: str, select: Selection, origin: str) -> Field:
    """Return the variable `name` as a field, at the level, member or date that `select` chooses."""
    frame = coordinates.find_frame(dataset, name)
    if frame is None:
        raise InputError(f"{origin}: {name} has no longitudes and latitudes. Leave the file out.")
    frame = coordinates.latitude_first(dataset, frame)
    space = set(frame.dims)
    caution = dataset.variables[name].encoding.get(CAUTION)
    dataset, steps = selection.apply_select(dataset, name, select, frame.dims, origin)

    time = time_name(dataset, name)
    if not time or set(dataset[time].dims) <= space:
        time = time_by_place(dataset, name, space) or time
    time_dims = dataset[time].dims if time else ()
    places_have_own_dates = bool(set(time_dims) & space)
    if time and not steps and not places_have_own_dates:
        steps = times.read_steps(dataset, time, origin)
        if not steps:
            time_dims = ()

    variable = selection.one_level(dataset, name, set(time_dims) | space, origin)
    meaning = _meaning(dataset, name, time)
    label = f"{origin}: {name}"
    decode = _Decoder(
        unpack=Unpacker(label, variable),
        mask_fills=FillFinder(label, f"{name} {meaning['long_name']}", meaning["units"]),
    )
    if caution:
        decode.unpack.warn(caution)
    places = coordinates.read_places(dataset, frame, origin)
    if time and places_have_own_dates:
        field = _field_of_dated_values(
            dataset=dataset,
            time_name=time,
            variable=variable,
            decode=decode,
            space_dims=frame.dims,
            places=places,
            origin=origin,
        )
        return replace(field, name=name, **meaning)
    read = _SlabReader(variable, time_dims[0] if time_dims else None, frame.dims, decode)
    return Field(origin, name, places, steps, read, **meaning)


def long_name_of(variable: xr.DataArray) -> str:
    """Return a variable's long name, or else its standard name in words, or else ""."""
    standard_name = attribute(variable, "standard_name").replace("_", " ")
    return attribute(variable, "long_name") or standard_name


@dataclass(frozen=True)
class _Decoder:
    """Loads parts of a lazy variable as float64 values, with NaN for every kind of fill."""

    unpack: Unpacker
    mask_fills: FillFinder

    def __call__(self, slabs: list[xr.Variable], dims: tuple[Hashable, ...]) -> Floats:
        """Return the slabs' values with the dimensions `dims`, joined along the first of them.

        If the slabs also have ERA5's versions, each value comes from the first that has it.
        """
        has_versions = VERSIONS in slabs[0].dims and VERSIONS not in dims
        order = (VERSIONS, *dims) if has_versions else dims
        try:
            parts = [slab.compute().transpose(*order).values for slab in slabs]
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each backend, and each codec, has errors of its own
            raise InputError(
                f"{self.unpack.warn.label} is damaged ({error}). Copy or download the file again."
            ) from None
        stored = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=order.index(dims[0]))
        values = self.mask_fills(self.unpack(stored))
        if not has_versions:
            return values
        merged = values[0]
        for later in values[1:]:
            np.copyto(merged, later, where=np.isnan(merged))
        return merged


@dataclass(frozen=True)
class _SlabReader:
    """Reads a lazy variable by runs of steps, which NetCDF does far faster than by lists."""

    variable: xr.Variable
    time_dim: Hashable | None
    space_dims: tuple[Hashable, ...]
    decode: _Decoder

    def __call__(self, steps: Indices, window: Window) -> Floats:
        inside = self.variable.isel(dict(zip(self.space_dims, window, strict=True)))
        if self.time_dim is None:
            return self.decode([inside], self.space_dims)[None].repeat(len(steps), axis=0)
        runs = np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1)
        slabs = [inside.isel({self.time_dim: slice(run[0], run[-1] + 1)}) for run in runs]
        return self.decode(slabs, (self.time_dim, *self.space_dims))


def _field_of_dated_values(
    dataset: xr.Dataset,
    time_name: str,
    variable: xr.Variable,
    decode: _Decoder,
    space_dims: tuple[Hashable, ...],
    places: Grid | Points,
    origin: str,
) -> Field:
    """Read values that each have their own date like the rows of a table, as an unnamed field.

    Such are the values along a ship's track, and those of CF's time(station, obs).
    """
    time = dataset.variables[time_name]
    if not isinstance(places, Points) or not set(space_dims) <= set(time.dims):
        raise InputError(f"{origin}: its places move with time. Save the values as a table.")

    def for_each_value(of_places: np.ndarray) -> np.ndarray:
        return xr.Variable(space_dims, of_places).set_dims(dict(time.sizes)).values.ravel()

    lon = for_each_value(places.lon)
    lat = for_each_value(places.lat)
    values = decode([variable], time.dims).ravel()
    has_date = times.has_stamp(time).ravel()
    is_placed = np.isfinite(lon + lat)
    is_usable = has_date & is_placed
    station = None
    if time.ndim > len(space_dims):
        station = for_each_value(np.indices(places.shape)[0])[is_usable]

    stamps = xr.Variable("row", time.values.ravel()[is_usable], time.attrs, time.encoding)
    listed = {time_name: stamps}
    bounds = bounds_of(dataset, time_name)
    if bounds is not None:
        edges = bounds.values.reshape(-1, 2)[is_usable]
        listed[f"{time_name}_bnds"] = xr.Variable(("row", "end"), edges, bounds.attrs)
    values = values[is_usable]
    rows = Rows(
        lon=lon[is_usable],
        lat=lat[is_usable],
        dates=times.read_steps(xr.Dataset(listed), time_name, origin),
        date_of_row=np.arange(len(values)),
        values=values,
        origin=origin,
        station=station,
        left_out={
            "without a date": int((~has_date).sum()),
            "without a position": int((has_date & ~is_placed).sum()),
        },
    )
    return rows.field(values, "")


def _meaning(dataset: xr.Dataset, name: str, time: str | None) -> dict[str, Any]:
    """Return what the attributes say of a variable's values, as keywords of `Field`."""
    variable = dataset[name]
    long_name = long_name_of(variable)
    standard_name = attribute(variable, "standard_name")
    # In cell_methods, as "time: area: mean", the method follows all the names that it is for.
    over_time = rf"\b(?:time|{re.escape(time or 'time')}): *(?:\w+: *)*(\w+)"
    method = re.search(over_time, attribute(variable, "cell_methods"))
    return {
        "units": tidy_units(attribute(variable, "units")),
        "long_name": long_name,
        "is_anomaly": "anom" in f"{variable.name} {long_name} {standard_name}".lower(),
        "standard_name": standard_name,
        "units_metadata": attribute(variable, "units_metadata"),
        "time_method": method[1] if method else "",
        "about": " ".join(str(dataset.attrs.get(key, "")) for key in _DESCRIPTIONS),
    }
