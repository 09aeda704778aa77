"""The part of the globe to map and average over: land, sea, or the user's mask or fraction."""

import logging
import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from crugp.config.data import DataSettings
from crugp.data.assemble.layout import places_of
from crugp.data.field import Field, Source
from crugp.data.readers.companions import file_field
from crugp.data.readers.grids.netcdf import NetCDFSource
from crugp.data.space.land import land_fraction
from crugp.data.space.places import Floats, Grid, Points, Region
from crugp.data.space.raster import Raster
from crugp.data.space.surfaces import Surface
from crugp.data.surface_reader import SurfaceReader
from crugp.errors import InputError

log = logging.getLogger(__name__)

# Degrees by which a station's position, or the bundled coast, may be off: about 5 km.
_COAST = 0.05
_SEA_NAMES = re.compile(r"(?i)\b(sst|ssta|tos|sos|zos|sea[ -](surface|water|ice))\b")
# Advice to set a `domain` is given only if over this share of the map is of the surface that the
# data avoid. A lower share would nag about every map with a coast.
_MUCH_OF_THE_MAP = 0.15
# Data avoid a surface if chance would put at least this many of them on it, and would put this many
# times more there than there are. That allows for a few islands, and not for a small sample's luck.
_TELLING = 10
# How many fields, spread over a series, are read to see where it has data.
_FIELDS_SAMPLED = 3


@dataclass(frozen=True)
class Domain:
    """A surface of the share that is inside, from 0 to 1.

    A point within `reach` degrees of the domain counts as inside.
    """

    surface: Surface
    reach: float = 0.0

    def shares(self, places: Grid | Points) -> Floats:
        """Return flat shares inside: of each cell, or of the domain's own cell at each point."""
        if isinstance(places, Grid):
            return self.surface.raster().shares(places).ravel().round(12).clip(0, 1)
        own = self.surface.greatest_near(places)
        near = self.surface.greatest_near(places, self.reach)
        return np.nan_to_num(np.where(own > 0, own, near))


def read_domain(settings: DataSettings, region: Region) -> Domain | None:
    """Return the `domain` in and round a region, or None if everything is inside."""
    if settings.domain is None or settings.domain == "all":
        return None
    if settings.domain in ("land", "sea"):
        return _bundled(settings.domain)
    field = file_field("domain", settings.domain, settings)
    if field.steps and len(field.steps) > 1:
        raise InputError(
            f"{field.origin}: `domain` ({field.name}) has {len(field.steps):,} time steps, and a "
            "domain is the same in all. Save one step, or their mean."
        )
    reader = SurfaceReader(field, region)
    shares = _as_shares(np.nan_to_num(reader.read(0)), field)
    return Domain(reader.surface(shares))


def suggest_domain(observations: xr.Dataset, grid: Grid, target: Source | None) -> None:
    """Warn if a `domain` seems to be called for, for a map on this grid.

    It is if the `target` file holds a mask, or if the map would paint land with the sea's data
    or the sea with the land's.
    """
    if isinstance(target, NetCDFSource) and (mask := _mask_in(target)):
        log.warning(
            "%s: %s looks like a mask, but `target` takes only the grid. To keep maps and area "
            "means inside it, set `domain: %s:%s`; `domain: all` maps everywhere.",
            target.origin,
            mask,
            target.origin,
            mask,
        )
    elif covered := _only_surface(observations, grid):
        log.warning(
            "%s: the data cover only the %s, but maps and area means include the %s. Set "
            "`domain: %s`, or `domain: all` to map everywhere.",
            observations.attrs.get("source", "the source"),
            covered,
            "sea" if covered == "land" else "land",
            covered,
        )


def _bundled(name: str) -> Domain:
    """Return the domain "land" or "sea", from the bundled shares of land."""
    land = land_fraction()
    return Domain(land if name == "land" else Raster(land.grid, 1 - land.values), _COAST)


def _as_shares(values: Floats, field: Field) -> Floats:
    """Turn a mask's values, of 0 to 1 or 0 to 100, into shares. Any other range is refused."""
    least = values.min()
    most = values.max()
    is_percent = field.units.lower() in ("%", "percent", "per cent")
    # Whole numbers that stop short of 100 are more likely the codes of regions.
    could_be_percent = field.units == "1" and (most > 99 or (most > 2 and (values % 1).any()))
    whole = 100 if (is_percent and most != 1) or could_be_percent else 1
    # Packing and regridding leave values a thousandth outside the range, and specks above zero.
    if least < -1e-3 * whole or most > 1.001 * whole:
        raise InputError(
            f"{field.origin}: `domain` ({field.name}) runs from {least:g} to {most:g}. Give a mask "
            "of 0 and 1, or shares from 0 to 1, or from 0 to 100 with the units %."
        )
    return np.where(values > 1e-9 * whole, np.minimum(values / whole, 1), 0)


def _mask_in(target: NetCDFSource) -> str | None:
    """Return the name of a variable that is 1 in some cells, and 0 or missing in the rest."""
    dataset = next(iter(target.datasets.values()))
    for name in target.variables():
        if name in dataset.data_vars and dataset[name].squeeze().ndim == 2:
            variable = dataset[name]
            values = variable.values
            is_one = values == 1
            is_out = (values == 0) | np.isnan(values) | (values == variable.attrs.get("_FillValue"))
            if is_one.any() and is_out.any() and (is_one | is_out).all():
                return name
    return None


def _only_surface(observations: xr.Dataset, grid: Grid) -> str | None:
    """Return "land" or "sea" if the data cover only that, while much of the map is the other."""
    observed = observations["observed"]
    places = places_of(observations)
    land_share = np.average(_bundled("land").shares(grid), weights=grid.areas())
    words = observed.attrs["long_name"].replace("_", " ")
    if _SEA_NAMES.search(words) and not re.search(r"(?i)\b(land|air)\b", words):
        # A name is surer than a pattern of gaps, so less land is enough.
        return "sea" if land_share > _MUCH_OF_THE_MAP / 3 else None

    steps = np.unique(np.linspace(0, len(observed) - 1, _FIELDS_SAMPLED).round().astype(int))
    is_seen = np.isfinite(observed[steps].values).any(axis=0).ravel()
    for surface, other_share in (("land", 1 - land_share), ("sea", land_share)):
        if other_share > _MUCH_OF_THE_MAP:
            is_off_surface = _bundled(surface).shares(places) == 0
            # So many would lie off this surface, if the data took no notice of the coast.
            chance = is_off_surface.mean() if isinstance(places, Grid) else other_share
            by_chance = is_seen.sum() * chance
            if by_chance >= _TELLING and is_off_surface[is_seen].sum() <= by_chance / _TELLING:
                return surface
    return None
