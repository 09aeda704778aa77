"""From prepared observations to the arrays that inference takes, one step at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, takewhile
from math import prod

import numpy as np
import xarray as xr

from crugp.config.analysis import KRIGING_OF, Analysis
from crugp.data.covariates import covariate_key
from crugp.data.layers import STEP_VARIABLE_PREFIXES
from crugp.errors import InputError
from crugp.inference.problem import Observations
from crugp.inference.transforms import TRANSFORMS
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.steps.periods import StepPeriod, periods_of
from crugp.steps.places import cells_of, location_variance, points_of

_VALUES_READ_AT_ONCE = 2**21  # 16 MB a variable, which makes the cost of each read negligible.

# One step of each variable, flattened over the places.
StepLayers = dict[str, Array]
# Gives the sites of the places that a step has seen, from their indices and the step's layers.
SiteMaker = Callable[[Index, StepLayers], Sites]


@dataclass(frozen=True)
class Step:
    """One field to map. Its values have had any `transform` applied.

    Attributes
    ----------
    index
        Its position along the observations' `time`.
    data
        The values to fit.
    truth
        The values that are held out to score against, if any.
    """

    index: int
    period: StepPeriod
    data: Observations
    truth: Observations | None


class StepReader:
    """Reads the steps of some observations, with the location error that `method` allows for."""

    def __init__(self, observations: xr.Dataset, settings: Analysis, method: str) -> None:
        self._observations = observations
        self._transform = TRANSFORMS[settings.transform]
        self._periods = periods_of(observations)
        self._points = points_of(observations)
        self._truth_points = points_of(observations, "truth_") if "truth" in observations else None
        self._sites_at = _site_maker(observations, settings, method)

    def __call__(self, chosen: Index | None = None) -> Iterator[Step]:
        """Yield each step, or each `chosen` one. Only a few are in memory at once."""
        if chosen is None:
            chosen = np.arange(self._observations.sizes["time"])
        for index, layers in _read_layers(self._observations, chosen, STEP_VARIABLE_PREFIXES):
            yield Step(index, self._periods[index], self._data(layers), self._truth(layers))

    def _data(self, layers: StepLayers) -> Observations:
        """The step's values, with their sites, their own errors and any errors that they share."""
        seen = _in_standard_order(self._points, layers["observed"])
        values = layers["observed"][seen]
        error_sd = np.zeros_like(values)
        if "observation_error" in layers:
            error_sd = layers["observation_error"][seen]
        if self._transform:
            error_sd = self._transform.forward_error(values, error_sd)
            values = self._transform.forward(values)
        shared_errors = None
        if "error_covariance" in layers:
            matrix = layers["error_covariance"].reshape(len(self._points), -1)
            shared_errors = matrix[np.ix_(seen, seen)]
        sites = _with_covariates(self._sites_at(seen, layers), layers, seen)
        return Observations(sites, values, np.square(error_sd), shared_errors)

    def _truth(self, layers: StepLayers) -> Observations | None:
        """The step's held-out values, whose places are exact; or None if it has none."""
        if self._truth_points is None:
            return None
        known = np.isfinite(layers["truth"])
        if not known.any():
            return None
        values = layers["truth"][known]
        if self._transform:
            values = self._transform.forward(values)
        sites = Sites.on_sphere(self._truth_points[known])
        return Observations(_with_covariates(sites, layers, known, "truth_"), values)


def _with_covariates(sites: Sites, layers: StepLayers, rows: Index, prefix: str = "") -> Sites:
    """Give the sites those `rows` of each covariate that the layers have."""
    possible_names = (prefix + covariate_key(number) for number in count())
    columns = [layers[name][rows] for name in takewhile(layers.__contains__, possible_names)]
    return sites.with_covariates(np.column_stack(columns)) if columns else sites


def _read_layers(
    observations: xr.Dataset, chosen: Index, prefixes: tuple[str, ...]
) -> Iterator[tuple[int, StepLayers]]:
    """Yield each chosen step's index, and its variables whose names have one of the prefixes."""
    variables = observations.variables
    names = [name for name in map(str, observations.data_vars) if name.startswith(prefixes)]
    values_a_step = max(prod(variables[name].shape[1:]) for name in names)
    length = _VALUES_READ_AT_ONCE // values_a_step + 1
    for start in range(0, len(chosen), length):
        part = chosen[start : start + length]
        # A slice is read several times faster than a list.
        rows = slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part
        block = {name: variables[name][rows].values for name in names}
        for row, index in enumerate(part.tolist()):
            yield index, {name: block[name][row].ravel() for name in names}


def _site_maker(observations: xr.Dataset, settings: Analysis, method: str) -> SiteMaker:
    """Choose how the places seen in a step get their location error."""
    variance = 0.0 if KRIGING_OF[method] == "kile" else location_variance(observations, settings)
    if variance is None:
        return _cell_maker(observations)
    points = points_of(observations)
    # KILE comes here under `cell` too. With no variance, any law leaves the places exact.
    law = "latitude_scaled" if settings.location_error == "cell" else settings.location_error
    if isinstance(variance, float):
        take = _subset_taker(Sites.on_sphere(points, variance, law), observations)
        return lambda seen, layers: take(seen)
    return lambda seen, layers: Sites.on_sphere(
        points[seen], layers["location_variance"][seen], law
    )


def _cell_maker(observations: xr.Dataset) -> SiteMaker:
    """Make each value the mean of its `counts` stations, which may be anywhere in its cell."""
    if "lat_bnds" not in observations.variables:
        raise InputError(
            f"{observations.attrs['source']}: location_error: cell needs a longitude-latitude "
            "grid. Set `grid` to a cell size, or choose isotropic."
        )
    take = _subset_taker(Sites.in_cells(*cells_of(observations)), observations)
    if "counts" not in observations:
        return lambda seen, layers: take(seen)
    return lambda seen, layers: take(seen).with_layers(counts=layers["counts"][seen])


def _subset_taker(sites: Sites, observations: xr.Dataset) -> Callable[[Index], Sites]:
    """Return what takes some of the sites by their indices.

    Every subset has one parent: the sites that ever have a value. Covariances are then computed
    once for the parent, and each step takes its rows and columns.
    """
    is_used = np.zeros(len(sites), bool)
    every_step = np.arange(observations.sizes["time"])
    for _, layers in _read_layers(observations, every_step, ("observed",)):
        is_used |= np.isfinite(layers["observed"])
    parent = sites[is_used].shared()
    row_in_parent = np.cumsum(is_used) - 1
    return lambda seen: parent[row_in_parent[seen]]


def _in_standard_order(points: Array, values: Array) -> Index:
    """The places with a value, sorted so that the order of the input cannot change a result."""
    seen = np.flatnonzero(np.isfinite(values))
    return seen[np.lexsort((values[seen], *points[seen].T))]
