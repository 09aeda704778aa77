"""Maps and area means of each complete year, from those of its months."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from crugp.config.analysis import Analysis
from crugp.means.annual_errors import Law, YearErrors, lengthen_errors
from crugp.means.area_tables import area_means
from crugp.means.areas import Area
from crugp.means.persistence import LAGS, Persistence, complete_years
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.steps.places import points_of
from crugp.steps.reconstruction import Summaries
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES

_STATISTICS = ("estimate", "sd", "lower", "upper")
_PROBES_AN_AREA = 2000


def annual_maps(
    blocks: Iterable[xr.Dataset], setup: Setup, persistence: Persistence
) -> Iterator[xr.Dataset]:
    """One dataset a complete year, from a method's file in blocks."""
    years = complete_years(setup.observations)
    year_of = {step: row for row, steps in enumerate(years.tolist()) for step in steps}
    months = (block.isel(time=[k]) for block in blocks for k in range(block.sizes["time"]))
    for row, numbered in groupby(enumerate(months), lambda pair: year_of.get(pair[0])):
        if row is not None:
            yield _annual_map((month for _, month in numbered), years[row], setup, persistence)


def annual_area_means(
    summaries: Summaries, areas: dict[str, Area], persistences: dict[str, Persistence]
) -> xr.Dataset:
    """Laid out as the monthly ones."""
    monthly, first = area_means(summaries, areas), summaries[0][0]
    years = complete_years(first.observations)
    result = _dated(monthly.isel(time=years[:, 0]), first.observations, years)
    for name in ("estimate", "observed_mean", "coverage"):
        result[name].values = monthly[name].values[..., years].mean(-1)
    probes = [area.pieces.in_points(_PROBES_AN_AREA) for area in areas.values()]
    each_month, sd = monthly["sd"].values, np.full(result["sd"].shape, np.nan)
    for column, steps in enumerate(years):
        seen = [step.data.sites for step in first.steps(steps)]
        for row, (setup, _) in enumerate(summaries):
            if np.isfinite(own := each_month[row][:, steps]).any() and all(map(len, seen)):
                errors = YearErrors(seen, persistences[setup.method])
                pairs = zip(probes, own, strict=True)
                sd[row, :, column] = [errors.area_sd(*probe, months) for probe, months in pairs]
    _fill(result, result["estimate"].values, sd, first.settings)
    return result.assign_attrs(title="Annual area means", period=_period(first, years))


def persistence_table(persistences: dict[str, Persistence]) -> pd.DataFrame:
    """What `persistence.csv` holds: each method's correlations by scale, zone and lag."""
    rows = [
        (method, scale, zone, lag, correlation)
        for method, found in persistences.items()
        for scale, zones in (("place", found.local), ("block", found.large))
        for zone, correlations in zip(ZONES, zones, strict=True)
        for lag, correlation in zip(LAGS, correlations, strict=True)
    ]
    columns = ["method", "scale", "zone", "lag", "correlation"]
    return pd.DataFrame(rows, columns=columns)


def _annual_map(
    months: Iterator[xr.Dataset], steps: Index, setup: Setup, persistence: Persistence
) -> xr.Dataset:
    estimates, sds, settings = list[Array](), list[Array](), setup.settings
    for month in months:
        if not sds:
            wanted = *_STATISTICS, "members", "domain_fraction"
            kept = [name for name in month if name in wanted or "bnds" in str(name)]
            result = _dated(month[kept], setup.observations, steps[None])
        elif "members" in result:
            result["members"].values += month["members"].values
        estimates.append(month["estimate"].values.ravel())
        sds.append(month["sd"].values.ravel())
    estimate = np.mean(estimates, 0)
    known, sd = np.isfinite(estimate), np.full(len(estimate), np.nan)
    if known.any():
        places, each = Sites.on_sphere(points_of(result)[known]), np.array(sds)[:, known]
        errors = YearErrors([step.data.sites for step in setup.steps(steps)], persistence)
        sd[known] = errors.local_sd(places, each)
        if "members" in result:
            members = result["members"].values.reshape(settings.members, -1)
            means, areas = members[:, known] / 12, _cell_areas(result)[known]
            spreads = np.sqrt(np.sum(each**2, 0)) / 12, sd[known]
            local = (areas @ spreads[1] + 1e-300) / (areas @ spreads[0] + 1e-300)
            boost = errors.area_sd(places, areas, np.full(12, 12**0.5)) / local
            laws = [Law(estimate[known], spread, settings.transform) for spread in spreads]
            lengthen_errors(means, places, areas, laws[0], laws[1], boost)
            members[:, known] = means
    _fill(result, estimate, sd, settings)
    period = _period(setup, complete_years(setup.observations))
    return result.assign_attrs(month.attrs, title="Annual means", period=period)


def _fill(result: xr.Dataset, estimate: Array, sd: Array, settings: Analysis) -> None:
    law, z = Law(estimate, sd, settings.transform), ndtri((1 + settings.level) / 2)
    for name, values in zip(_STATISTICS, (estimate, sd, law.at(-z), law.at(z)), strict=True):
        result[name].values = values.reshape(result[name].shape)


def _dated(januaries: xr.Dataset, observations: xr.Dataset, years: Index) -> xr.Dataset:
    """A copy in which each step stands for its year."""
    result, ends = januaries.compute().copy(deep=True), observations["time_bnds"].values
    result["time_bnds"].values = bounds = np.column_stack(
        [ends[years[:, 0], 0], ends[years[:, -1], 1]]
    )
    result["month"].values[:] = 0
    for variable in result.variables.values():
        if text := variable.attrs.get("cell_methods"):
            averaged = re.sub(
                r"time: (?!mean|point)(\w+)", r"time: mean (of each month's \1)", text
            )
            variable.attrs["cell_methods"] = averaged.replace("time: point", "time: mean")
    return result.assign_coords(time=result["time"].variable.copy(data=bounds.mean(1)))


def _cell_areas(layout: xr.Dataset) -> Array:
    """In any units. Points count alike."""
    if "lat_bnds" not in layout.variables:
        return np.ones(layout.sizes["point"])
    heights = np.ptp(np.sin(np.radians(layout["lat_bnds"].values)), axis=1)
    areas = np.outer(heights, np.ptp(layout["lon_bnds"].values, axis=1))
    return np.ravel(areas * np.asarray(layout.get("domain_fraction", 1.0)))


def _period(setup: Setup, years: Index) -> str:
    ends = setup.observations["year"].values[years[[0, -1], 0]]
    return "–".join(map(str, dict.fromkeys(ends.tolist())))
