"""NetCDF files and xarray objects, read lazily."""

import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crugp.data.fetch.formats import check_whole_netcdf
from crugp.data.fetch.unpack import File
from crugp.data.field import (
    Field,
    Selection,
    UnchosenDimensionError,
    UnknownDimensionError,
    Window,
    find_name,
    listing,
    matching,
)
from crugp.data.readers import coordinates, times
from crugp.data.readers.coordinates import attribute
from crugp.data.readers.fills import Decoder
from crugp.data.readers.join import joined
from crugp.data.readers.rows import Rows
from crugp.data.space.places import Floats, Indices, Points
from crugp.data.units import tidy_units
from crugp.errors import InputError
from crugp.progress import progress

_CREDIT_KEYS = ("credit", "source_credit", "institution", "acknowledgement", "license", "licence")


class NetCDFSource:
    """One dataset, or several that follow each other in time."""

    def __init__(self, datasets: dict[str, xr.Dataset], origin: str) -> None:
        self.datasets, self.origin = datasets, origin
        attrs = next(iter(datasets.values())).attrs
        self.credit = "; ".join(str(attrs[key]) for key in _CREDIT_KEYS if attrs.get(key))
        self._homes: dict[str, xr.Dataset] = {}
        for dataset in {tuple(each.variables): each for each in datasets.values()}.values():
            self._homes |= dict.fromkeys(_mappable(dataset), dataset)
        if not self._homes:
            names = listing(next(iter(datasets.values())).variables) or "none"
            raise InputError(
                f"{origin}: no variable lies on longitudes and latitudes (it has: {names}). Name "
                "the coordinates lon and lat, or give them CF units."
            )

    @classmethod
    def open(cls, files: Sequence[File], origin: str) -> "NetCDFSource":
        return cls({file.origin: _open(file) for file in progress(files, "Opening")}, origin)

    def variables(self) -> dict[str, str]:
        return {name: _summary(dataset[name]) for name, dataset in self._homes.items()}

    def candidates(self) -> list[str]:
        """Leave out what only serves another variable, and static fields beside dated ones."""
        serving = {
            word
            for dataset in self._homes.values()
            for variable in dataset.variables.values()
            for key in ("coordinates", "ancillary_variables", "cell_measures", "formula_terms")
            for word in attribute(variable, key).split()
        }
        names = [
            name
            for name, dataset in self._homes.items()
            if name not in serving and name not in dataset.coords
        ]
        dated = [name for name in names if times.has_time_axis(self._homes[name], name)]
        return dated or names or list(self._homes)

    def field(self, name: str, select: Selection) -> Field:
        parts = (
            replace(_field(dataset, name, select, origin), close=dataset.close)
            for origin, dataset in progress(self.datasets.items(), "Reading axes")
            if name in dataset.variables
        )
        return replace(joined(parts), origin=self.origin, close=None)


@dataclass(frozen=True)
class _Slabs:
    """Reads a lazy variable by runs of steps, which NetCDF does far faster than by lists."""

    variable: xr.Variable
    time_dim: Hashable | None
    space_dims: tuple[Hashable, ...]
    decoder: Decoder

    def __call__(self, steps: Indices, window: Window) -> Floats:
        space = dict(zip(self.space_dims, window, strict=True))
        try:
            if self.time_dim is None:
                stored = self.variable.isel(space).compute().transpose(*self.space_dims).values
                return self.decoder(stored)[None].repeat(len(steps), axis=0)
            runs = np.split(steps, np.flatnonzero(np.diff(steps) != 1) + 1)
            slabs = [
                self.variable.isel({self.time_dim: slice(run[0], run[-1] + 1), **space})
                .compute()
                .transpose(self.time_dim, *self.space_dims)
                .values
                for run in runs
            ]
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"{self.decoder.label} is damaged ({error}). Copy or download the file again."
            ) from None
        return self.decoder(slabs[0] if len(slabs) == 1 else np.concatenate(slabs))


def _open(file: File) -> xr.Dataset:
    check_whole_netcdf(file.path, file.origin)
    try:
        with warnings.catch_warnings(action="ignore"):  # of oddities in variables we may not read
            return xr.open_dataset(
                file.path,
                engine="netcdf4",
                decode_cf=False,
                cache=False,
                create_default_indexes=False,
            )
    except (OSError, RuntimeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{file.origin}: cannot read it as NetCDF ({reason}). Copy or download it again."
        ) from None


def _mappable(dataset: xr.Dataset) -> list[str]:
    bounds = {coordinates.bounds_name(dataset, name) for name in dataset.variables}
    frames = {
        str(name): frame
        for name, variable in dataset.variables.items()
        if variable.dtype.kind in "iuf"
        and name not in bounds
        and (frame := coordinates.find_frame(dataset, name))
    }
    placing = {name for frame in frames.values() for name in (frame.x, frame.y)}
    return [
        name
        for name in frames
        if name not in placing
        and name not in dataset.dims
        and not coordinates.is_coordinate(name, dataset.variables[name])
        and not attribute(dataset[name], "cf_role")
        and " since " not in attribute(dataset[name], "units")
    ]


def _summary(variable: xr.DataArray) -> str:
    shape = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items())
    units = attribute(variable, "units")
    return " ".join(filter(None, [f"({shape})", _long_name(variable), units and f"[{units}]"]))


def _long_name(variable: xr.DataArray) -> str:
    standard_name = attribute(variable, "standard_name").replace("_", " ")
    return attribute(variable, "long_name") or standard_name


def _field(dataset: xr.Dataset, name: str, select: Selection, origin: str) -> Field:
    frame = coordinates.find_frame(dataset, name)
    if frame is None:
        raise InputError(f"{origin}: {name} has no longitudes and latitudes. Leave the file out.")
    frame = coordinates.latitude_first(dataset, frame)
    for key, wanted in select.items():
        dataset = _selected(dataset, name, key, wanted, frame.dims, origin)

    time = next(iter(times.time_names(dataset, dataset[name])), None)
    steps = times.read_steps(dataset, time, origin) if time else None
    time_dim = dataset[time].dims[0] if time and steps and dataset[time].ndim else None
    variable = dataset.variables[name]
    others = [dim for dim in variable.dims if dim != time_dim and dim not in frame.dims]
    for dim in others:
        if variable.sizes[dim] != 1:
            labels = _labels(dataset, dim).tolist()
            raise UnchosenDimensionError(
                f"{origin}: {name} has {len(labels)} values of {dim}: {listing(labels)}. "
                f"Choose one with `select`, as {dim}={listing(labels[:1])}.",
                str(dim),
                labels[0] if labels else "",
            )
    attrs = dict(variable.attrs)
    if {"scale_factor", "add_offset"} & set(variable.encoding):  # xarray has unpacked it already
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    variable, decoder = variable.isel(dict.fromkeys(others, 0)), Decoder(f"{origin}: {name}", attrs)

    places = coordinates.read_places(dataset, frame, origin)
    meaning = _meaning(dataset[name], time)
    if time_dim in frame.dims:  # each value has its own date, as along a ship's track
        if not isinstance(places, Points) or steps is None or len(frame.dims) > 1:
            raise InputError(f"{origin}: its places move with time. Save the values as a table.")
        values = decoder(variable.values)
        rows = Rows(places.lon, places.lat, steps, np.arange(len(steps)), pd.DataFrame({0: values}))
        return replace(rows.field(values, name, origin), **meaning)
    read = _Slabs(variable, time_dim, frame.dims, decoder)
    return Field(origin, name, places, steps, read, **meaning)


def _meaning(variable: xr.DataArray, time: str | None) -> dict[str, Any]:
    """What the attributes say of the values, as fields of a `Field`."""
    long_name, standard_name = _long_name(variable), attribute(variable, "standard_name")
    over_time = rf"\b(?:time|{re.escape(time or 'time')}): *(?:\w+: *)*(\w+)"
    method = re.search(over_time, attribute(variable, "cell_methods"))
    return {
        "units": tidy_units(attribute(variable, "units")),
        "long_name": long_name,
        "is_anomaly": "anom" in f"{variable.name} {long_name} {standard_name}".lower(),
        "standard_name": standard_name,
        "units_metadata": attribute(variable, "units_metadata"),
        "time_method": method[1] if method else "",
    }


def _labels(dataset: xr.Dataset, name: Hashable) -> np.ndarray:
    """What `select` can name along a dimension: its coordinate's values, else 0, 1, 2…"""
    if name not in dataset.variables:
        return np.arange(dataset.sizes[name])
    labels = dataset.variables[name].values
    if labels.dtype == "S1" and labels.ndim == 2:
        labels = np.array([b"".join(row) for row in labels])
    if labels.dtype.kind in "iuf":
        return labels.ravel()
    return np.char.strip(labels.ravel().astype(str))


def _selected(
    dataset: xr.Dataset,
    name: str,
    key: str,
    wanted: float | str,
    space_dims: tuple[Hashable, ...],
    origin: str,
) -> xr.Dataset:
    free = [dim for dim in dataset[name].dims if dim not in space_dims]
    dim_of: dict[str, Hashable | None] = {str(dim): dim for dim in free}
    for other, variable in dataset.variables.items():
        dims = variable.dims[: 1 if variable.dtype == "S1" else None]
        if len(dims) <= 1 and set(dims) <= set(free):
            dim_of[str(other)] = dims[0] if dims else None
    found = find_name(key, dim_of)
    if found is None:
        raise UnknownDimensionError(
            f"{origin}: {name} has no {key} to `select` from. "
            + (f"It has: {listing(free)}." if free else "Drop `select`."),
            key,
        )
    labels = _labels(dataset, found)
    matches = matching(labels, wanted)
    if not matches.any():
        raise InputError(
            f"{origin}: {found} has no value {listing([wanted])}. "
            f"`select` one of: {listing(labels.tolist())}."
        )
    dim = dim_of[found]
    return dataset if dim is None else dataset.isel({dim: np.flatnonzero(matches)})
