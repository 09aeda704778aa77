"""One variable of a NetCDF dataset as a field."""

import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from crugp.data.field import Field, Selection, UnchosenDimensionError, Window, listing, matching
from crugp.data.readers.fills import FillFinder
from crugp.data.readers.grids import coordinates, selection, times
from crugp.data.readers.grids.attributes import attribute, bounds_of
from crugp.data.readers.grids.packing import Unpacker
from crugp.data.readers.grids.time_names import time_by_place, time_names
from crugp.data.readers.rows import Rows
from crugp.data.space.places import Floats, Grid, Indices, Points
from crugp.data.time.axis import Steps
from crugp.data.units import tidy_units
from crugp.errors import InputError

log = logging.getLogger(__name__)

_DESCRIPTIONS = ("title", "frequency", "time_coverage_resolution", "comment", "history")
_VERSIONS = "expver"  # ERA5's final and preliminary data, each missing where the other is not


def variable_field(dataset: xr.Dataset, name: str, select: Selection, origin: str) -> Field:
    frame = coordinates.find_frame(dataset, name)
    if frame is None:
        raise InputError(f"{origin}: {name} has no longitudes and latitudes. Leave the file out.")
    frame = coordinates.latitude_first(dataset, frame)
    dataset, steps = _select(dataset, name, select, frame.dims, origin)

    time = next(iter(time_names(dataset, dataset[name])), None)
    if not time or set(dataset[time].dims) <= set(frame.dims):
        time = time_by_place(dataset, dataset[name], set(frame.dims)) or time
    time_dims = dataset[time].dims if time else ()
    is_by_row = bool(set(time_dims) & set(frame.dims))
    if time and not steps and not is_by_row:
        steps = times.read_steps(dataset, time, origin)
        time_dims = time_dims if steps else ()

    variable = _one_level(dataset, name, {*time_dims, *frame.dims}, origin)
    meaning = _meaning(dataset, name, time)
    label, words = f"{origin}: {name}", f"{name} {meaning['long_name']}"
    decoder = _Decoder(Unpacker(label, variable), FillFinder(label, words, meaning["units"]))
    places = coordinates.read_places(dataset, frame, origin)
    if time and is_by_row:
        rows = _dated_rows(dataset, time, variable, decoder, frame.dims, places, origin)
        return replace(rows, name=name, **meaning)
    read = _Slabs(variable, next(iter(time_dims), None), frame.dims, decoder)
    return Field(origin, name, places, steps, read, **meaning)


def long_name_of(variable: xr.DataArray) -> str:
    standard_name = attribute(variable, "standard_name").replace("_", " ")
    return attribute(variable, "long_name") or standard_name


@dataclass(frozen=True)
class _Decoder:
    unpack: Unpacker
    mask_fills: FillFinder

    def __call__(self, slabs: list[xr.Variable], dims: tuple[Hashable, ...]) -> Floats:
        """The slabs' values, joined along the first of `dims`."""
        versions = [_VERSIONS] if _VERSIONS in slabs[0].dims and _VERSIONS not in dims else []
        try:
            parts = [slab.compute().transpose(*versions, *dims).values for slab in slabs]
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each backend, and each codec, has errors of its own
            raise InputError(
                f"{self.unpack.warn.label} is damaged ({error}). Copy or download the file again."
            ) from None
        stored = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=len(versions))
        values = self.mask_fills(self.unpack(stored))
        for later in values[1:] if versions else ():
            np.copyto(values[0], later, where=np.isnan(values[0]))
        return values[0] if versions else values


@dataclass(frozen=True)
class _Slabs:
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


def _select(
    dataset: xr.Dataset, name: str, select: Selection, space: tuple[Hashable, ...], origin: str
) -> tuple[xr.Dataset, Steps | None]:
    """What is left, and its steps if a date was chosen."""
    chosen = None
    for key, wanted in select.items():
        time = next(iter(time_names(dataset, dataset[name])), "")
        dims = dataset[time].dims if time else ()
        names_time = dims and dims[0] not in space and key.lower() in ("time", time.lower())
        is_stored_value = names_time and dataset[time].dtype.kind in "iuf"
        if names_time and not (is_stored_value and matching(dataset[time].values, wanted).any()):
            steps = times.read_steps(dataset, time, origin)
            positions = selection.steps_on(steps, wanted, f"{origin}: {time}") if steps else None
            if steps and positions is not None:
                dataset, chosen = dataset.isel({dims[0]: positions}), steps.take(positions)
                continue
        dataset = selection.selected(dataset, name, key, wanted, space, origin)
    is_intact = chosen and len(chosen) == dataset[time_names(dataset, dataset[name])[0]].size
    return dataset, chosen if is_intact else None


def _one_level(dataset: xr.Dataset, name: str, kept: set[Hashable], origin: str) -> xr.Variable:
    """The variable without its other dimensions, of which `select` must have left one value."""
    variable = dataset.variables[name]
    for dim in [dim for dim in variable.dims if dim not in kept]:
        labels = selection.labels_of(dataset, dim).tolist()
        if len(labels) == 1:
            variable = variable.isel({dim: 0})
        elif dim == _VERSIONS and labels:
            log.info("%s: merging %s %s; the lowest wins.", origin, dim, listing(labels))
            variable = variable.isel({dim: np.argsort(labels)})
        else:
            raise UnchosenDimensionError(
                f"{origin}: {name} has {len(labels)} values of {dim}: {listing(labels)}. "
                f"Choose one with `select`, as {dim}={listing(labels[:1])}.",
                str(dim),
                labels[0] if labels else "",
            )
    return variable


def _dated_rows(
    dataset: xr.Dataset,
    name: str,
    variable: xr.Variable,
    decode: _Decoder,
    space: tuple[Hashable, ...],
    places: Grid | Points,
    origin: str,
) -> Field:
    """Each value has its own date, as along a ship's track or in time(station, obs)."""
    time = dataset.variables[name]
    if not isinstance(places, Points) or not set(space) <= set(time.dims):
        raise InputError(f"{origin}: its places move with time. Save the values as a table.")
    sizes = {dim: time.sizes[dim] for dim in time.dims}
    lon, lat, station = (
        xr.Variable(space, array).set_dims(sizes).values.ravel()
        for array in (places.lon, places.lat, np.indices(places.shape)[0])
    )
    values = decode([variable], time.dims).ravel()
    has_date, is_placed = times.has_stamp(time).ravel(), np.isfinite(lon + lat)
    left_out = {
        "without a date": int((~has_date).sum()),
        "without a position": int((has_date & ~is_placed).sum()),
    }
    usable = has_date & is_placed
    listed = {name: xr.Variable("row", time.values.ravel()[usable], time.attrs, time.encoding)}
    if (bounds := bounds_of(dataset, name)) is not None:
        edges = bounds.values.reshape(-1, 2)[usable]
        listed[f"{name}_bnds"] = xr.Variable(("row", "end"), edges, bounds.attrs)
    dates = times.read_steps(xr.Dataset(listed), name, origin)
    lon, lat, station, values = (array[usable] for array in (lon, lat, station, values))
    rows = Rows(
        *(lon, lat, dates, np.arange(len(values)), values, origin),
        station=station if time.ndim > len(space) else None,
        left_out=left_out,
    )
    return rows.field(values, "")


def _meaning(dataset: xr.Dataset, name: str, time: str | None) -> dict[str, Any]:
    """What the attributes say of the values, as fields of a `Field`."""
    variable = dataset[name]
    long_name, standard_name = long_name_of(variable), attribute(variable, "standard_name")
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
