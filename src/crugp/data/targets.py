"""The targets: the places to predict at, with their domain and their covariates."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data import limits
from crugp.data.assemble.layout import place_coordinates, places_of
from crugp.data.covariates import Covariate, MonthNumbers, months_by_period
from crugp.data.domain import Domain, read_domain, suggest_domain
from crugp.data.fetch.credentials import masked
from crugp.data.field import Source
from crugp.data.readers import sources
from crugp.data.readers.grids import coordinates
from crugp.data.readers.grids.netcdf import NetCDFSource
from crugp.data.readers.tables.numbers import cell_error
from crugp.data.readers.tables.table import TableSource
from crugp.data.space import cells
from crugp.data.space.places import Floats, Grid, Points, Region, wrap
from crugp.data.space.raster import Raster
from crugp.data.target_covariates import target_covariates
from crugp.errors import InputError

log = logging.getLogger(__name__)

# A default map has about this many cells at most: enough to look smooth, yet quick to predict.
MOST_DEFAULT_CELLS = 10_000
# The spacings that a default map may have, times any power of ten.
_ROUND_STEPS = (1, 2, 2.5, 5, 10)
# What messages call targets that were given as an object, and so have no file's name.
_GIVEN = "the targets"
# Prepared observations may serve as targets, without these.
_OTHER_PLACES = ("truth_point", "source_point", "source_lat", "source_lon", "error_row")


@dataclass(frozen=True)
class Targets:
    """The places to predict at.

    `layout` holds their coordinates, and each one's `domain_fraction` if there is a `domain`.
    `months` has an entry for each step of the observations, and the `covariates` of that step are
    their means over those months.
    """

    layout: xr.Dataset
    domain: Domain | None = None
    covariates: tuple[Covariate, ...] = ()
    months: Sequence[MonthNumbers] = ()

    @property
    def varies(self) -> bool:
        """Whether the covariates differ from one step of the observations to another."""
        return len(self.months) > 1 and any(each.is_dated for each in self.covariates)

    def covariates_at(self, places: Grid | Points, step: int) -> Floats:
        """Return the covariates in one step, as (place, covariate).

        A cell's is the mean over its part in the domain.
        """
        surfaces = [each.during(self.months[step]) for each in self.covariates]
        if isinstance(places, Points):
            return np.column_stack([surface.at(places) for surface in surfaces])
        columns = []
        for surface in surfaces:
            raster = surface.raster()
            inside = self.domain.surface.raster().shares(raster.grid) if self.domain else 1.0
            columns.append(raster.means(places, inside).ravel())
        return np.column_stack(columns)

    def share_known(self, grid: Grid, step: int) -> Floats:
        """Return the share of each cell that its least complete covariate covers, as (lat, lon)."""
        shares = []
        for covariate in self.covariates:
            raster = covariate.during(self.months[step]).raster()
            is_known = np.isfinite(raster.values)
            shares.append(Raster(raster.grid, is_known.astype(float)).shares(grid))
        return np.min(shares, axis=0)

    @property
    def is_inside(self) -> np.ndarray:
        """Whether each target has any share in the domain, in the order of a flattened field."""
        if self.domain is None:
            return np.ones(math.prod(places_of(self.layout).shape), bool)
        return self.layout["domain_fraction"].values.ravel() > 0


def targets_of(
    settings: DataSettings,
    observations: xr.Dataset,
    given: sources.DataObject | None = None,
) -> Targets:
    """Return the targets of `settings.target`, or of an object `given` in its place.

    Warn if a `domain` seems called for, or if some targets lack a covariate.
    """
    source = None
    if given is not None:
        layout = targets_from(given, settings.crs)
    elif isinstance(settings.target, str):
        source = sources.open_source(settings.target, settings)
        layout = _from_source(source)
    else:
        layout = build_targets(settings, observations)
    places = places_of(layout)
    if settings.domain is None and isinstance(places, Grid):
        suggest_domain(observations, places, source)
    domain = read_domain(settings, places.extent)
    if domain:
        layout["domain_fraction"] = _domain_fraction(domain, places, str(settings.domain))
    if not settings.covariates:
        return Targets(layout, domain)
    if given is not None:
        source = _as_source(given)
    covariates = target_covariates(settings, observations, places, source)
    targets = Targets(layout, domain, covariates, months_by_period(observations, settings))
    _check_covariates(targets)
    return targets


def _domain_fraction(domain: Domain, places: Grid | Points, name: str) -> xr.Variable:
    """Return each target's share inside the domain, or refuse a domain that holds no target."""
    shares = domain.shares(places).reshape(places.shape)
    if not shares.any():
        raise InputError(
            f"No target lies inside `domain` ({masked(name)}). Check it, `region` and `target`."
        )
    dims = ("lat", "lon") if isinstance(places, Grid) else ("point",)
    attrs = {"long_name": "share of the cell inside the domain", "units": "1"}
    return xr.Variable(dims, shares, attrs)


def _as_source(given: sources.DataObject) -> Source | None:
    """Return an object of targets as a source to read covariates from, or None if it cannot be."""
    if isinstance(given, pd.DataFrame):
        return TableSource.of(given, _GIVEN)
    if isinstance(given, xr.DataArray):
        given = given.to_dataset(name="_values" if given.name is None else given.name)
    with suppress(InputError):  # It may have nothing but coordinates.
        return NetCDFSource({_GIVEN: given}, _GIVEN)
    return None


def _check_covariates(targets: Targets) -> None:
    """Refuse targets of which none ever has all the covariates.

    Warn of those that lack one in the first step in which any has them all.
    """
    places = places_of(targets.layout).points()
    for step in range(len(targets.months) if targets.varies else 1):
        # Shaped (target, covariate).
        is_lacking = np.isnan(targets.covariates_at(places, step)[targets.is_inside])
        lacks_any = is_lacking.any(axis=1)
        if not lacks_any.all():
            break
    else:
        field = targets.covariates[int(is_lacking.sum(axis=0).argmax())].field
        raise InputError(
            f"{field.origin}: no target has a value of the covariate {field.name}. Give it on a "
            "grid that covers the map and its dates."
        )
    if lacks_any.any():
        log.warning(
            "%s of %s targets lack one of the `covariates`, and stay missing.",
            f"{lacks_any.sum():,}",
            f"{len(lacks_any):,}",
        )


def build_targets(settings: DataSettings, observations: xr.Dataset) -> xr.Dataset:
    """Return the coordinates of `settings.target`: a grid with bounds, or points in their order.

    By default they are the observations' own grid, or for points a grid over their extent.
    """
    target = settings.target
    if isinstance(target, str):
        return _from_source(sources.open_source(target, settings))
    if target is None and "lat_bnds" in observations.variables:
        return place_coordinates(places_of(observations))
    if target == 0:
        raise InputError("`target` is 0. Give a spacing in degrees, or a CSV of points.")

    west, east, south, north = map(float, observations.attrs["region"])
    region = west, east, south, north
    if target is None:
        target = _round_spacing(region)
        log.info("Mapping onto cells of %g°; set `target` for others.", target)
    choose = cells.cells_centred_in if settings.region else cells.cells_covering
    return place_coordinates(choose(region, target, "target"))


def targets_from(
    obj: xr.Dataset | xr.DataArray | pd.DataFrame, crs: str | None = None
) -> xr.Dataset:
    """Return the longitudes and latitudes of an object, laid out as `build_targets` does."""
    if isinstance(obj, pd.DataFrame):
        return _from_table(TableSource.of(obj, _GIVEN, DataSettings(crs=crs)))
    if isinstance(obj, xr.DataArray):
        obj = obj.to_dataset(name="_values")
    if not isinstance(obj, xr.Dataset):
        raise InputError(
            f"Cannot take targets from a {type(obj).__name__}. Give an xarray or pandas object "
            "with lon and lat."
        )
    return _from_dataset(obj, _GIVEN)


def _from_source(source: Source) -> xr.Dataset:
    """Return the coordinates of a file of targets, which must be a table or a grid."""
    if isinstance(source, TableSource):
        return _from_table(source)
    if isinstance(source, NetCDFSource):
        return _from_dataset(next(iter(source.datasets.values())), source.origin)
    raise InputError(
        f"{source.origin}: `target` must be degrees, a CSV of points or a NetCDF grid."
    )


def _from_table(table: TableSource) -> xr.Dataset:
    """Return a point for each row of a table, or refuse a row that has no position."""
    limits.check(len(table.listed), limits.CELLS, f"{table.origin}: targets", "Split the table.")
    lon, lat = table.positions(table.listed)
    for name, degrees in ((table.lon, lon), (table.lat, lat)):
        if np.isnan(degrees).any():
            fault = "is no position. Give every target one"
            raise cell_error(table.listed[name], np.isnan(degrees), table.origin, fault)
    return place_coordinates(Points(wrap(lon), lat.clip(-90, 90)))


def _from_dataset(dataset: xr.Dataset, origin: str) -> xr.Dataset:
    """Return a dataset's grid, or those of its points that have a position."""
    # Coordinates are found for a variable, and there may be none: lend one that takes no memory.
    dataset = dataset.drop_dims(_OTHER_PLACES, errors="ignore")
    everywhere = np.broadcast_to(np.int8(0), tuple(dataset.sizes.values()))
    dataset = dataset.assign(_everywhere=(tuple(dataset.sizes), everywhere))
    frame = coordinates.find_frame(dataset, "_everywhere")
    if frame is None:
        raise InputError(f"{origin}: no longitudes and latitudes found. Name them lon and lat.")
    places = coordinates.read_places(dataset, coordinates.latitude_first(dataset, frame), origin)
    limits.check(math.prod(places.shape), limits.CELLS, f"{origin}: targets", "Use fewer.")
    if isinstance(places, Points):
        is_placed = np.isfinite(places.lon) & np.isfinite(places.lat)
        places = Points(wrap(places.lon[is_placed]), places.lat[is_placed].clip(-90, 90))
    return place_coordinates(places)


def _round_spacing(region: Region) -> float:
    """Return the finest round spacing, in degrees, that keeps a map of the region small.

    >>> _round_spacing((-180, 180, -90, 90)), _round_spacing((0, 0.1, 50, 50.1))
    (2.5, 0.001)
    """
    west, east, south, north = region
    # A long, thin region would otherwise get thousands of cells along it.
    area = max((east - west) * (north - south), max(east - west, north - south) ** 2 / 10)
    # A spacing that is only just too fine is let pass, as 2.5° is for the globe's 10,368 cells.
    finest = 0.97 * math.sqrt(area / MOST_DEFAULT_CELLS)
    power_of_ten = 10.0 ** math.floor(math.log10(finest))
    spacings = [power_of_ten * step for step in _ROUND_STEPS]
    return round(min(spacing for spacing in spacings if spacing >= finest), 12)
