"""NetCDF files and xarray objects, read lazily."""

import warnings
from dataclasses import replace

import netCDF4
import numpy as np
import xarray as xr

from crugp.data.fetch.formats import check_whole_netcdf
from crugp.data.fetch.unpack import File
from crugp.data.field import Field, Selection, listing
from crugp.data.readers.grids import coordinates
from crugp.data.readers.grids.attributes import attribute, bounds_name
from crugp.data.readers.grids.join import joined
from crugp.data.readers.grids.time_names import has_time_axis
from crugp.data.readers.grids.variables import long_name_of, variable_field
from crugp.errors import InputError
from crugp.progress import progress

# The global attributes that say whom to credit.
_CREDIT_KEYS = ("credit", "source_credit", "institution", "acknowledgement", "license", "licence")
# The attributes in which a variable names others that only serve it.
_SERVING_KEYS = ("coordinates", "ancillary_variables", "cell_measures", "formula_terms")


class NetCDFSource:
    """Datasets as a source: one, or several that follow each other in time.

    `datasets` has each under the name that messages give it. They may be decoded or not.
    """

    def __init__(self, datasets: dict[str, xr.Dataset], origin: str) -> None:
        self.origin = origin
        self.datasets = {name: _without_raggedness(each, name) for name, each in datasets.items()}
        first = next(iter(self.datasets.values()))
        credits = [str(first.attrs[key]) for key in _CREDIT_KEYS if first.attrs.get(key)]
        self.credit = "; ".join(credits)

        # Thousands of files may have the same variables, so one of each kind is searched.
        one_of_each = {tuple(dataset.variables): dataset for dataset in self.datasets.values()}
        self._dataset_with: dict[str, xr.Dataset] = {}
        for dataset in one_of_each.values():
            self._dataset_with |= dict.fromkeys(_mappable(dataset), dataset)
        if not self._dataset_with:
            names = listing(first.variables) or "none"
            raise InputError(
                f"{origin}: no variable lies on longitudes and latitudes (it has: {names}). Name "
                "the coordinates lon and lat, or give them CF units."
            )

    def variables(self) -> dict[str, str]:
        """Return each variable that could be mapped, with a line about it."""
        return {name: _summary(dataset[name]) for name, dataset in self._dataset_with.items()}

    def candidates(self) -> list[str]:
        """Return the variables, less those that serve another, and static ones beside dated."""
        serving = set()
        for dataset in self._dataset_with.values():
            for variable in dataset.variables.values():
                for key in _SERVING_KEYS:
                    serving.update(attribute(variable, key).split())
        names = [
            name
            for name, dataset in self._dataset_with.items()
            if name not in serving and name not in dataset.coords
        ]
        dated = [name for name in names if has_time_axis(self._dataset_with[name], name)]
        return dated or names or list(self._dataset_with)

    def field(self, name: str, select: Selection) -> Field:
        """Return a variable as a field, joined along time from every dataset that has it."""
        parts = (
            replace(variable_field(dataset, name, select, origin), close=dataset.close)
            for origin, dataset in progress(self.datasets.items(), "Reading axes")
            if name in dataset.variables
        )
        return replace(joined(parts), origin=self.origin, close=None)


def open_netcdf(file: File) -> dict[str, xr.Dataset]:
    """Return the undecoded dataset of a file, under the file's name. No values are read yet."""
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
    """Give each sample of a CF ragged array the position and name of its station.

    In a contiguous array, a variable counts the samples of each station. In an indexed one, a
    variable gives the station of each sample (CF conventions, sections 9.3.3 and 9.3.4).
    """
    for name in list(dataset.variables):
        link = dataset.variables[name]
        sample_dim = attribute(link, "sample_dimension")
        station_dim = attribute(link, "instance_dimension")
        if link.ndim != 1 or not {sample_dim, station_dim} & set(dataset.dims):
            continue
        numbers = np.nan_to_num(link.values, nan=-1).astype(int)
        if sample_dim:
            station_dim = str(link.dims[0])
            station = np.arange(len(numbers)).repeat(numbers.clip(0))
        else:
            sample_dim = str(link.dims[0])
            station = numbers
        is_known = (station >= 0) & (station < dataset.sizes[station_dim])
        if len(station) != dataset.sizes[sample_dim] or not is_known.all():
            raise InputError(f"{origin}: {name} does not give every sample a station. Mend it.")
        dataset = dataset.drop_vars([name]).isel({station_dim: xr.Variable(sample_dim, station)})
    return dataset


def _mappable(dataset: xr.Dataset) -> list[str]:
    """Return the numeric variables that lie on places, other than coordinates, bounds and ids."""
    bounds = {bounds_name(dataset, name) for name in dataset.variables}
    placed = []
    placing = set()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind not in "iuf" or name in bounds:
            continue
        if frame := coordinates.find_frame(dataset, name):
            placed.append(str(name))
            placing |= {frame.x, frame.y}
    return [
        name
        for name in placed
        if name not in placing
        and name not in dataset.dims
        and not coordinates.is_coordinate(name, dataset.variables[name])
        and not attribute(dataset[name], "cf_role")
        and " since " not in attribute(dataset[name], "units")
    ]


def _summary(variable: xr.DataArray) -> str:
    """Return a line such as "(time: 12, lat: 36, lon: 72) air temperature [K]"."""
    shape = ", ".join(f"{dim}: {size}" for dim, size in variable.sizes.items())
    parts = [f"({shape})"]
    if long_name := long_name_of(variable):
        parts.append(long_name)
    if units := attribute(variable, "units"):
        parts.append(f"[{units}]")
    return " ".join(parts)
