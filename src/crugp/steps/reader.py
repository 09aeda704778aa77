"""From prepared data and settings to one statistical problem a time step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import count, takewhile
from math import prod

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.data.covariates import covariate_key
from crugp.data.layers import STEP_VARIABLE_PREFIXES
from crugp.errors import InputError
from crugp.inference.problem import Model, Observations
from crugp.inference.transforms import TRANSFORMS
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites

FEWEST_TO_FIT = 5
_PAPER_VARIANCE, _PAPER_CELL = 7500.0, 5.0
_VALUES_READ_AT_ONCE = 2**21

StepLayers = dict[str, Array]


class Status(IntEnum):
    FINE = 0
    TOO_FEW_OBSERVATIONS = 1
    CONSTANT_FIELD = 2
    FIT_FAILED = 3
    NOT_CONVERGED = 4


@dataclass(frozen=True)
class Step:
    """One field. `key` comes from its date, so that it is seeded alike alone or in a series."""

    index: int
    key: int
    data: Observations
    truth: Observations | None  # Held out. Like `data`, its values are transformed.


def location_variance(observations: xr.Dataset, settings: Analysis) -> float | str | None:
    """The setting with its default filled in."""
    if settings.location_variance is not None or settings.location_error == "cell":
        return settings.location_variance
    usual = _PAPER_VARIANCE * (observations.attrs["cell_size"] / _PAPER_CELL) ** 2
    return float(usual or np.mean(settings.priors.get("location_variance", 0.0)))


def points_of(layout: xr.Dataset, prefix: str = "") -> Array:
    """Longitudes and latitudes, in the order of a flattened field."""
    lat, lon = xr.broadcast(layout[f"{prefix}lat"], layout[f"{prefix}lon"])
    return np.column_stack([lon.values.ravel(), lat.values.ravel()])


def labels_of(observations: xr.Dataset) -> list[str]:
    """A short name for each step, as `2011` or `2011-04`."""
    if "year" not in observations.variables:
        return [""]
    dates = zip(observations["year"].values, observations["month"].values, strict=True)
    return [f"{year}-{month:02d}" if month else str(year) for year, month in dates]


def usability(data: Observations, model: Model, *, pooled: bool) -> Status:
    fits_alone = model.free.any() and not pooled
    trend = model.trend(data.sites).shape[1]
    if len(data) < max(FEWEST_TO_FIT * fits_alone, trend + 1):
        return Status.TOO_FEW_OBSERVATIONS
    if fits_alone and np.ptp(data.values) <= 1e-13 * np.abs(data.values).max():
        return Status.CONSTANT_FIELD
    return Status.FINE


class StepReader:
    """The steps of some observations, as `method` sees them."""

    def __init__(self, observations: xr.Dataset, settings: Analysis, method: str) -> None:
        self.observations, self.transform = observations, TRANSFORMS[settings.transform]
        self.points = points_of(observations)
        self.truth_points = points_of(observations, "truth_") if "truth" in observations else None
        self.sites_at = _site_maker(observations, settings, method)
        year, month = (
            observations[name].values if name in observations.variables else np.zeros(1, int)
            for name in ("year", "month")
        )
        self.keys = np.abs(13 * year.astype(int) + month).tolist()

    def __call__(self, chosen: Index | None = None) -> Iterator[Step]:
        """Each step, or each `chosen` one. Only a few are in memory at once."""
        chosen = np.arange(self.observations.sizes["time"]) if chosen is None else chosen
        for index, layers in _layers(self.observations, chosen):
            yield Step(index, self.keys[index], self._data(layers), self._truth(layers))

    def _data(self, layers: StepLayers) -> Observations:
        seen, transform = _in_standard_order(self.points, layers["observed"]), self.transform
        values = layers["observed"][seen]
        error = layers["observation_error"][seen] if "observation_error" in layers else 0 * values
        if transform:
            values, error = transform.forward(values), transform.forward_error(values, error)
        sites, shared = _with_covariates(self.sites_at(seen, layers), layers, seen), None
        if "error_covariance" in layers:
            shared = layers["error_covariance"].reshape(len(self.points), -1)[np.ix_(seen, seen)]
        return Observations(sites, values, np.square(error), shared)

    def _truth(self, layers: StepLayers) -> Observations | None:
        if self.truth_points is None or not (known := np.isfinite(layers["truth"])).any():
            return None
        held, sites = layers["truth"][known], Sites.on_sphere(self.truth_points[known])
        held = self.transform.forward(held) if self.transform else held
        return Observations(_with_covariates(sites, layers, known, "truth_"), held)


def _with_covariates(sites: Sites, layers: StepLayers, rows: Index, prefix: str = "") -> Sites:
    keys = takewhile(layers.__contains__, (prefix + covariate_key(k) for k in count()))
    columns = [layers[key][rows] for key in keys]
    return sites.with_covariates(np.column_stack(columns)) if columns else sites


def _layers(
    observations: xr.Dataset, chosen: Index, wanted: tuple[str, ...] = STEP_VARIABLE_PREFIXES
) -> Iterator[tuple[int, StepLayers]]:
    variables = observations.variables
    names = [name for name in map(str, observations.data_vars) if name.startswith(wanted)]
    length = _VALUES_READ_AT_ONCE // max(prod(variables[name].shape[1:]) for name in names) + 1
    for start in range(0, len(chosen), length):
        part = chosen[start : start + length]
        # A slice is read several times faster than a list.
        rows = slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part
        block = {name: variables[name][rows].values for name in names}
        for row, index in enumerate(part.tolist()):
            yield index, {name: block[name][row].ravel() for name in names}


def _site_maker(
    observations: xr.Dataset, settings: Analysis, method: str
) -> Callable[[Index, StepLayers], Sites]:
    """What gives the places seen in a step their location error."""
    points, law = points_of(observations), settings.location_error
    variance = 0.0 if KRIGING_OF[method] == "kile" else location_variance(observations, settings)
    if variance is None:
        if "lat_bnds" not in observations.variables:
            raise InputError(
                f"{observations.attrs['source']}: location_error: cell needs a longitude-latitude "
                "grid. Set `grid` to a cell size, or choose isotropic."
            )
        cells = _subsets(Sites.in_cells(*cells_of(observations)), observations)
        if "counts" not in observations:
            return lambda seen, layers: cells(seen)
        return lambda seen, layers: cells(seen).with_layers(counts=layers["counts"][seen])
    normal = "latitude_scaled" if law == "cell" else law
    if isinstance(variance, float):
        places = _subsets(Sites.on_sphere(points, variance, normal), observations)
        return lambda seen, layers: places(seen)
    return lambda seen, layers: Sites.on_sphere(
        points[seen], layers["location_variance"][seen], normal
    )


def _subsets(sites: Sites, observations: xr.Dataset) -> Callable[[Index], Sites]:
    """What takes some of the sites, as children of those that ever have a value."""
    is_used = np.zeros(len(sites), bool)
    for _, layers in _layers(observations, np.arange(observations.sizes["time"]), ("observed",)):
        is_used |= np.isfinite(layers["observed"])
    used, row = sites[is_used].shared(), np.cumsum(is_used) - 1
    return lambda seen: used[row[seen]]


def _in_standard_order(points: Array, values: Array) -> Index:
    """The places with a value, sorted so that the order of the input cannot change a result."""
    seen = np.flatnonzero(np.isfinite(values))
    return seen[np.lexsort((values[seen], *points[seen].T))]


def cells_of(grid: xr.Dataset) -> tuple[Array, Array]:
    """Rows of each cell's middle, and of its width and height."""
    lon, lat = grid["lon_bnds"].values, grid["lat_bnds"].values
    middles = np.meshgrid(lon.mean(1), lat.mean(1))
    width, height = np.meshgrid(np.ptp(lon, axis=1), np.ptp(lat, axis=1))
    # A row at a pole is one value, for the whole cap.
    width[np.abs(grid["lat"].values) == 90] = 360
    return np.stack(middles, -1).reshape(-1, 2), np.stack([width, height], -1).reshape(-1, 2)
