"""What observations hold besides values at their places: covariates' grids, error matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from crugp.data import limits, units
from crugp.data.assemble.correlated import ErrorMatrices
from crugp.data.assemble.layout import place_coordinates
from crugp.data.assemble.recipe import Recipe
from crugp.data.covariates import Covariate, NamedCovariate, SampledCovariate, months_by_period
from crugp.data.layers import OBSERVATION_LAYERS
from crugp.data.readers.error_matrices import matrix_field
from crugp.data.space.places import Floats, Grid, Indices
from crugp.data.space.surfaces import is_gridded

# A stack of more values than this, or 240 MB, is left lazy. A lazy one is made again whenever it is
# read, which is slow for matrices, so this is more generous than the limit for the values.
_LOADED_VALUES = 30_000_000


def covariate_attributes(named: NamedCovariate) -> dict[str, Any]:
    """Return a covariate's CF attributes, and those that say how targets are to get theirs."""
    attrs = {
        "long_name": named.name,
        "units": named.field.units,
        "read_from": "source" if named.is_own else "file",
        "varies_with_time": np.int32(named.varies),
    }
    if units.involves_temperature(named.field.units):
        attrs["units_metadata"] = units.DIFFERENCE if named.field.is_anomaly else units.UNKNOWN_KIND
    return attrs


def add_source_covariates(observations: xr.Dataset, recipe: Recipe) -> None:
    """Keep a gridded source's own covariates in all its cells, for targets to take theirs from."""
    places = recipe.record.cut.places
    settings = recipe.settings
    own = {key: named for key, named in recipe.covariates.items() if named.is_own}
    if not (own and is_gridded(places)):
        return
    observations.update(place_coordinates(places, "source_"))
    dims = ("source_lat", "source_lon") if isinstance(places, Grid) else ("source_point",)
    months = months_by_period(observations, settings)
    for key, named in own.items():
        covariate = Covariate(named.field, places.extent, settings.min_fraction, as_listed=True)
        in_period = partial(_covariate_in_period, SampledCovariate(covariate, places, months))
        attrs = observations[key].attrs | {"cell_size": places.cell_size}
        if covariate.is_dated:
            stack = _stacked(in_period, len(months), places.shape)
            observations[f"source_{key}"] = ("time", *dims), stack, attrs
        else:
            observations[f"source_{key}"] = dims, in_period(0), attrs


def _covariate_in_period(covariate: SampledCovariate, index: int) -> Floats:
    return covariate.read(np.array([index])).reshape(covariate.places.shape)


def add_error_covariance(observations: xr.Dataset, recipe: Recipe, kept: Indices | None) -> None:
    """Add `error_covariance`, a matrix for each period among the places of a flattened field.

    Those places are the recipe's, or the ones `kept` of them.
    """
    field = recipe.record.field
    periods = recipe.plan.periods
    size = recipe.size("observed")
    what = f"{field.origin}: places with an `error_covariance`"
    limits.check(size, limits.CORRELATED_PLACES, what, "Set a smaller `region`.")
    matrices = matrix_field(str(recipe.settings.error_covariance), field)
    errors = ErrorMatrices(matrices, recipe.record, periods)

    def matrix(index: int) -> Floats:
        whole = recipe.error_covariance(errors, periods[index])
        return whole if kept is None else whole[np.ix_(kept, kept)]

    side = size if kept is None else len(kept)
    stack = _stacked(matrix, len(periods), (side, side))
    if not isinstance(stack, np.ndarray):
        matrix(0)  # A fault that every step has is found before the work.
    squared = "1" if field.units == "1" else units.square_of(field.units)
    attrs = {"long_name": OBSERVATION_LAYERS["error_covariance"].long_name, "units": squared}
    if units.involves_temperature(field.units):
        attrs["units_metadata"] = units.DIFFERENCE
    observations["error_covariance"] = ("time", "error_row", "error_column"), stack, attrs
    observations.encoding["unlimited_dims"] = {"time"}


def _stacked(make: Callable[[int], Floats], count: int, shape: tuple[int, ...]) -> Any:
    """Stack `make(period)`, an array of this shape, for `count` periods; lazily if large."""
    if count == 1 or count * np.prod(shape) <= _LOADED_VALUES:
        return np.stack([make(index) for index in range(count)])
    import dask
    import dask.array

    parts = (dask.delayed(make, pure=False)(index) for index in range(count))
    return dask.array.stack([dask.array.from_delayed(part, shape, float) for part in parts])
