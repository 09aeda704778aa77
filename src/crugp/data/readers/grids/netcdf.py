"""NetCDF files and xarray objects, read lazily."""

import warnings
from dataclasses import replace

import netCDF4
import numpy as np
import xarray as xr

from crugp.data.fetch.formats import check_whole_netcdf
from crugp.data.fetch.unpack import File
from crugp.data.field import (
    Field,
    Selection,
    listing,
)
from crugp.data.readers.grids import coordinates
from crugp.data.readers.grids.attributes import attribute, bounds_name
from crugp.data.readers.grids.join import joined
from crugp.data.readers.grids.time_names import has_time_axis
from crugp.data.readers.grids.variables import long_name_of, variable_field
from crugp.errors import InputError
from crugp.progress import progress

_CREDIT_KEYS = ("credit", "source_credit", "institution", "acknowledgement", "license", "licence")


class NetCDFSource:
    """One dataset, or several that follow each other in time."""

    def __init__(self, datasets: dict[str, xr.Dataset], origin: str) -> None:
        datasets = {name: _without_raggedness(dataset, name) for name, dataset in datasets.items()}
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
        dated = [name for name in names if has_time_axis(self._homes[name], name)]
        return dated or names or list(self._homes)

    def field(self, name: str, select: Selection) -> Field:
        parts = (
            replace(variable_field(dataset, name, select, origin), close=dataset.close)
            for origin, dataset in progress(self.datasets.items(), "Reading axes")
            if name in dataset.variables
        )
        return replace(joined(parts), origin=self.origin, close=None)


def open_netcdf(file: File) -> dict[str, xr.Dataset]:
    check_whole_netcdf(file.path, file.origin)
    try:
        with warnings.catch_warnings(action="ignore"):  # of oddities in variables we may not read
            dataset = xr.open_dataset(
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
    if not any(variable.ndim > 1 for variable in dataset.variables.values()):
        with netCDF4.Dataset(file.path) as root:
            groups = list(root.groups)
        if groups and not _mappable(dataset):
            raise InputError(
                f"{file.origin} keeps its variables in groups ({listing(groups)}), which crugp "
                "does not read. Save one group as a file, as with `ncks -G : -g NAME`."
            )
    return {file.origin: dataset}


def _without_raggedness(dataset: xr.Dataset, origin: str) -> xr.Dataset:
    """Give each sample of a CF ragged array the position and name of its station."""
    for name in list(dataset.variables):
        link = dataset.variables[name]
        samples, stations = (attribute(link, f"{key}_dimension") for key in ("sample", "instance"))
        if link.ndim != 1 or not {samples, stations} & set(dataset.dims):
            continue
        numbers = np.nan_to_num(link.values, nan=-1).astype(int)
        if samples:
            stations, numbers = str(link.dims[0]), np.arange(len(numbers)).repeat(numbers.clip(0))
        else:
            samples = str(link.dims[0])
        is_known = (numbers >= 0) & (numbers < dataset.sizes[stations])
        if len(numbers) != dataset.sizes[samples] or not is_known.all():
            raise InputError(f"{origin}: {name} does not give every sample a station. Mend it.")
        dataset = dataset.drop_vars([name]).isel({stations: xr.Variable(samples, numbers)})
    return dataset


def _mappable(dataset: xr.Dataset) -> list[str]:
    bounds = {bounds_name(dataset, name) for name in dataset.variables}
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
    return " ".join(filter(None, [f"({shape})", long_name_of(variable), units and f"[{units}]"]))
