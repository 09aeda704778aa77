"""Maps and area means of each complete year, from those of its months.

A year's estimate is the mean of its twelve months', which count equally. Its sd allows for errors
that last from month to month, as `annual_errors.py` describes.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from crugp.config.analysis import Analysis
from crugp.means.annual_errors import AnnualLaw, YearErrors, lengthen_errors
from crugp.means.area_tables import area_means
from crugp.means.areas import Area
from crugp.means.persistence import LAGS, Persistence, complete_years
from crugp.model.geometry import Array, Index
from crugp.model.sites import Sites
from crugp.steps.places import points_of
from crugp.steps.reconstruction import Summaries
from crugp.steps.setup import Setup
from crugp.steps.zones import ZONES

_KEPT_IN_ANNUAL_MAPS = ("estimate", "sd", "lower", "upper", "members", "domain_fraction")
# The points at which an area's gaps are compared between months. More would find smaller gaps,
# but each is searched for in every month. Over the globe, these are about as close as 5° cells.
_PROBES_AN_AREA = 2000


class _MonthlyMap(NamedTuple):
    """One month's map: its step in the series, the block that holds it, and its row there."""

    step: int
    block: xr.Dataset
    row: int

    def field(self, name: str) -> Array:
        """The month's values of a variable, without the cost of slicing the whole dataset."""
        return self.block.variables[name].values[self.row]


def annual_maps(
    blocks: Iterable[xr.Dataset], setup: Setup, persistence: Persistence
) -> Iterator[xr.Dataset]:
    """Yield the map of each complete year, from consecutive `blocks` of a method's monthly maps.

    Each is laid out as a month's is. A place is missing if it is missing in any month.
    """
    years = complete_years(setup.observations)
    year_of_step = {step: year for year, steps in enumerate(years.tolist()) for step in steps}
    period = _span_of_years(setup, years)
    remaining = iter(blocks)
    first_block = next(remaining)
    points = points_of(first_block)
    every_month = _months_in(chain([first_block], remaining))
    for year, months in groupby(every_month, lambda month: year_of_step.get(month.step)):
        if year is not None:
            result = _annual_map(months, years[year], points, setup, persistence)
            result.attrs |= {"title": "Annual means", "period": period}
            yield result


def annual_area_means(
    summaries: Summaries, areas: dict[str, Area], persistences: dict[str, Persistence]
) -> xr.Dataset:
    """Each method's area means for each complete year, laid out as the monthly `area_means`."""
    setup, _ = summaries[0]
    monthly = area_means(summaries, areas)
    years = complete_years(setup.observations)
    result = _redated(monthly.isel(time=years[:, 0]), setup, years)
    for name in ("estimate", "observed_mean", "coverage"):
        result[name].values = monthly[name].values[..., years].mean(-1)

    probes = [area.pieces.in_points(_PROBES_AN_AREA) for area in areas.values()]
    monthly_sd = monthly["sd"].values  # Shaped (method, area, time), as is `sd`.
    sd = np.full(result["sd"].shape, np.nan)
    for year, steps in enumerate(years):
        seen = [step.data.sites for step in setup.steps(steps)]
        if not all(len(sites) for sites in seen):
            continue
        errors = YearErrors(seen)
        for row, (methods_setup, _) in enumerate(summaries):
            persistence = persistences[methods_setup.method]
            for column, probe in enumerate(probes):
                months_sd = monthly_sd[row, column, steps]
                sd[row, column, year] = errors.area_sd(
                    probe.pieces, probe.weights, months_sd, persistence
                )
    _set_statistics(result, result["estimate"].values, sd, setup.settings)
    return result.assign_attrs(title="Annual area means", period=_span_of_years(setup, years))


def persistence_table(persistences: dict[str, Persistence]) -> pd.DataFrame:
    """What `persistence.csv` holds: each method's correlations by scale, zone and lag."""
    rows = []
    for method, persistence in persistences.items():
        for scale, by_zone in (("place", persistence.local), ("block", persistence.large)):
            for (zone, lag), correlation in np.ndenumerate(by_zone):
                rows.append((method, scale, ZONES[zone], LAGS[lag], correlation))
    return pd.DataFrame(rows, columns=["method", "scale", "zone", "lag", "correlation"])


def _months_in(blocks: Iterable[xr.Dataset]) -> Iterator[_MonthlyMap]:
    first_step = 0
    for block in blocks:
        for row in range(block.sizes["time"]):
            yield _MonthlyMap(first_step + row, block, row)
        first_step += block.sizes["time"]


def _annual_map(
    months: Iterator[_MonthlyMap],
    steps: Index,
    points: Array,
    setup: Setup,
    persistence: Persistence,
) -> xr.Dataset:
    """The map of one year, from its twelve `months` at the `points`."""
    month = next(months)
    kept = [name for name in month.block if name in _KEPT_IN_ANNUAL_MAPS or "bnds" in str(name)]
    january = month.block[kept].isel(time=[month.row])
    result = _redated(january, setup, steps[None])
    estimates = [month.field("estimate").ravel()]
    sds = [month.field("sd").ravel()]
    for month in months:
        estimates.append(month.field("estimate").ravel())
        sds.append(month.field("sd").ravel())
        if "members" in result:
            # They are summed as they come, since twelve months of them may not fit in memory.
            result["members"].values += month.field("members")
    result.attrs |= month.block.attrs

    estimate = np.mean(estimates, 0)
    is_known = np.isfinite(estimate)
    sd = np.full(len(estimate), np.nan)
    if is_known.any():
        places = Sites.on_sphere(points[is_known])
        monthly_sd = np.array(sds)[:, is_known]
        errors = YearErrors([step.data.sites for step in setup.steps(steps)])
        sd[is_known] = errors.local_sd(places, monthly_sd, persistence)
        if "members" in result:
            members = result["members"].values.reshape(setup.settings.members, -1)
            means = members[:, is_known] / 12
            areas = _cell_areas(result)[is_known]
            independent_sd = np.sqrt(np.sum(monthly_sd**2, 0)) / 12
            transform = setup.settings.transform
            lengthen_errors(
                means,
                places,
                areas,
                independent=AnnualLaw(estimate[is_known], independent_sd, transform),
                lasting=AnnualLaw(estimate[is_known], sd[is_known], transform),
                # Independent months, each with an sd of √12, would give their mean an sd of 1.
                area_widening=errors.area_sd(places, areas, np.full(12, 12**0.5), persistence),
            )
            members[:, is_known] = means
    _set_statistics(result, estimate, sd, setup.settings)
    return result


def _set_statistics(result: xr.Dataset, estimate: Array, sd: Array, settings: Analysis) -> None:
    """Put annual estimates, their sds, and the ends of their intervals into `result`."""
    law = AnnualLaw(estimate, sd, settings.transform)
    z = ndtri((1 + settings.level) / 2)
    statistics = {"estimate": estimate, "sd": sd, "lower": law.at(-z), "upper": law.at(z)}
    for name, values in statistics.items():
        variable = result.variables[name]
        variable.values = values.reshape(variable.shape)


def _redated(januaries: xr.Dataset, setup: Setup, years: Index) -> xr.Dataset:
    """A copy in which each January has the dates of its whole year, and is described as a mean.

    `years` holds the steps of those years, shaped (year, month).
    """
    starts = [setup.periods[step].bounds[0] for step in years[:, 0]]
    ends = [setup.periods[step].bounds[1] for step in years[:, -1]]
    bounds = np.column_stack([starts, ends])
    result = januaries.copy(deep=True).load()
    result.variables["time_bnds"].values = bounds
    result.variables["month"].values[:] = 0
    for variable in result.variables.values():
        if variable.attrs.get("cell_methods"):
            variable.attrs["cell_methods"] = _averaged_over_time(variable.attrs["cell_methods"])
    return result.assign_coords(time=result.variables["time"].copy(data=bounds.mean(1)))


def _averaged_over_time(cell_methods: str) -> str:
    """The CF `cell_methods` of a mean of twelve months, from those of one month.

    >>> _averaged_over_time("area: mean time: maximum")
    "area: mean time: mean (of each month's maximum)"
    >>> _averaged_over_time("time: point")
    'time: mean'
    """
    averaged = re.sub(
        r"time: (?!mean|point)(\w+)", r"time: mean (of each month's \1)", cell_methods
    )
    return averaged.replace("time: point", "time: mean")


def _cell_areas(layout: xr.Dataset) -> Array:
    """Each target's area within the domain, flattened and in any units. Points count alike."""
    if "lat_bnds" not in layout.variables:
        return np.ones(layout.sizes["point"])
    heights = np.ptp(np.sin(np.radians(layout["lat_bnds"].values)), axis=1)
    widths = np.ptp(layout["lon_bnds"].values, axis=1)
    share_inside = np.asarray(layout.get("domain_fraction", 1.0))
    return np.ravel(np.outer(heights, widths) * share_inside)


def _span_of_years(setup: Setup, years: Index) -> str:
    """The first and last of the complete `years`, as `1850–2010`, or one year alone."""
    first = setup.periods[years[0, 0]].year
    last = setup.periods[years[-1, 0]].year
    return str(first) if first == last else f"{first}–{last}"
