"""From prepared data and settings to one statistical problem a time step."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.errors import InputError
from crugp.inference.problem import Model, Observations
from crugp.model.geometry import Array, Index
from crugp.model.kernels import KERNELS
from crugp.model.sites import Sites

FEWEST_TO_FIT = 5
_PAPER_VARIANCE, _PAPER_CELL = 7500.0, 5.0
_VALUES_READ_AT_ONCE = 2**21
_LAYERS = ("observed", "counts", "observation_error", "location_variance", "truth")

Layers = dict[str, Array]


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
    truth: tuple[Array, Array] | None  # Held-out points and values.


def model_of(settings: Analysis, method: str) -> Model:
    priors: dict[str, tuple[float, float]] = dict(settings.priors.items())
    if method != "hmc":
        priors.pop("location_variance", None)
    fixed: dict[str, float] = dict(settings.parameters.items())
    kernel = KERNELS[settings.kernel]
    return Model(kernel, settings.mean, fixed, priors, settings.solver, settings.neighbours)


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
    if len(data) < (FEWEST_TO_FIT if fits_alone else trend + 1):
        return Status.TOO_FEW_OBSERVATIONS
    if fits_alone and np.ptp(data.values) <= 1e-13 * np.abs(data.values).max():
        return Status.CONSTANT_FIELD
    return Status.FINE


def steps_of(
    observations: xr.Dataset, settings: Analysis, method: str, chosen: Index | None = None
) -> Iterator[Step]:
    """Each step, or each `chosen` one, as `method` sees it. Only a few are in memory at once."""
    chosen = np.arange(observations.sizes["time"]) if chosen is None else chosen
    points, sites_at = points_of(observations), _site_maker(observations, settings, method)
    truth_points = points_of(observations, "truth_") if "truth" in observations else None
    year, month = (
        observations[name].values.tolist() if name in observations.variables else [0]
        for name in ("year", "month")
    )
    for index, layers in _layers(observations, chosen):
        seen = _in_standard_order(points, layers["observed"])
        error = layers["observation_error"][seen] if "observation_error" in layers else 0.0
        data = Observations(sites_at(seen, layers), layers["observed"][seen], np.square(error))
        truth = None
        if truth_points is not None and (known := np.isfinite(layers["truth"])).any():
            truth = truth_points[known], layers["truth"][known]
        yield Step(index, abs(13 * year[index] + month[index]), data, truth)


def _layers(observations: xr.Dataset, chosen: Index) -> Iterator[tuple[int, Layers]]:
    names = [name for name in _LAYERS if name in observations]
    length = _VALUES_READ_AT_ONCE // observations["observed"][0].size + 1
    for start in range(0, len(chosen), length):
        part = chosen[start : start + length]
        block = observations[names].isel(time=part).compute()
        for row, index in enumerate(part.tolist()):
            yield index, {name: block[name].values[row].ravel() for name in names}


def _site_maker(
    observations: xr.Dataset, settings: Analysis, method: str
) -> Callable[[Index, Layers], Sites]:
    """What gives the places seen in a step their location error."""
    points, law = points_of(observations), settings.location_error
    if KRIGING_OF[method] == "kile":
        return lambda seen, layers: Sites.on_sphere(points[seen])
    if law == "cell":
        cells = _cells(observations)
        return lambda seen, layers: Sites.in_cells(
            cells[seen, :2], cells[seen, 2:], layers["counts"][seen] if "counts" in layers else 1
        )
    variance = location_variance(observations, settings)
    if isinstance(variance, float):
        return lambda seen, layers: Sites.on_sphere(points[seen], variance, law)
    return lambda seen, layers: Sites.on_sphere(
        points[seen], layers["location_variance"][seen], law
    )


def _in_standard_order(points: Array, values: Array) -> Index:
    """The places with a value, sorted so that the order of the input cannot change a result."""
    seen = np.flatnonzero(np.isfinite(values))
    return seen[np.lexsort((values[seen], *points[seen].T))]


def _cells(observations: xr.Dataset) -> Array:
    """Rows of each cell's middle, width and height."""
    if "lat_bnds" not in observations.variables:
        raise InputError(
            f"{observations.attrs['source']}: location_error: cell needs a longitude-latitude "
            "grid. Set `grid` to a cell size, or choose isotropic."
        )
    lon, lat = observations["lon_bnds"].values, observations["lat_bnds"].values
    middles = np.meshgrid(lon.mean(1), lat.mean(1))
    width, height = np.meshgrid(np.ptp(lon, axis=1), np.ptp(lat, axis=1))
    # A row at a pole is one value, for the whole cap.
    width[np.abs(observations["lat"].values) == 90] = 360
    return np.column_stack([column.ravel() for column in (*middles, width, height)])
