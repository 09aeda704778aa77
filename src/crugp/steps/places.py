"""Where the values of prepared observations lie, and how uncertain those places are."""

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.model.geometry import Array

# The paper gives a cell of 5° a location variance of 7,500 km². Other cells scale with their area.
_PAPER_VARIANCE = 7500.0
_PAPER_CELL = 5.0


def location_variance(observations: xr.Dataset, settings: Analysis) -> float | str | None:
    """The `location_variance` setting, with its default filled in.

    It is σ²ᵤ in km², or the name of the layer that holds it, or None under `location_error: cell`.
    """
    if settings.location_variance is not None or settings.location_error == "cell":
        return settings.location_variance
    usual = _PAPER_VARIANCE * (observations.attrs["cell_size"] / _PAPER_CELL) ** 2
    # Points have no cell size. If HMC is to sample their variance, it starts mid-prior.
    return float(usual or np.mean(settings.priors.get("location_variance", 0.0)))


def points_of(layout: xr.Dataset, prefix: str = "") -> Array:
    """Longitudes and latitudes, shaped (place, 2), in the order of a flattened field."""
    lat, lon = xr.broadcast(layout[f"{prefix}lat"], layout[f"{prefix}lon"])
    return np.column_stack([lon.values.ravel(), lat.values.ravel()])


def cells_of(grid: xr.Dataset) -> tuple[Array, Array]:
    """Each cell's middle, and its width and height, in degrees. Both are shaped (cell, 2)."""
    lon = grid["lon_bnds"].values
    lat = grid["lat_bnds"].values
    middles = np.meshgrid(lon.mean(1), lat.mean(1))
    width, height = np.meshgrid(np.ptp(lon, axis=1), np.ptp(lat, axis=1))
    # A row at a pole is one value, for the whole cap.
    width[np.abs(grid["lat"].values) == 90] = 360
    return np.stack(middles, -1).reshape(-1, 2), np.stack([width, height], -1).reshape(-1, 2)
