"""Maps and area means of each complete year of a monthly series, laid out as a month's are."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.means.annual_law import interval
from crugp.means.area_tables import area_means
from crugp.means.areas import Area
from crugp.means.years import MapYears, YearMean, area_shares, area_years
from crugp.model.geometry import Array, Index
from crugp.steps.reconstruction import Summaries
from crugp.steps.setup import Setup

_KEPT_IN_ANNUAL_MAPS = ("estimate", "sd", "lower", "upper", "members", "domain_fraction")


def calendar_years(setup: Setup) -> Index:
    """The steps of each calendar year that has all twelve months, shaped (year, month)."""
    months = [period.month for period in setup.periods]
    whole_year = list(range(1, 13))
    januaries = [step for step in range(len(months)) if months[step : step + 12] == whole_year]
    return np.array(januaries, int)[:, None] + np.arange(12)


def annual_maps(years: MapYears, means: Iterable[YearMean]) -> Iterator[xr.Dataset]:
    """Yield the map of each of the `years`, from its `means`."""
    setup = years.fitted.setup
    attributes = {"title": "Annual means", "period": _span_of_years(setup, years.years)}
    for year in means:
        assert year.layout is not None
        kept = [name for name in year.layout if name in _KEPT_IN_ANNUAL_MAPS or "bnds" in str(name)]
        result = _redated(year.layout[kept], setup, year.steps[None])
        sd = np.sqrt(year.errors.variance)
        _set_statistics(result, years.spread(year.estimate), years.spread(sd), setup.settings)
        yield result.assign_attrs(attributes)


def annual_area_means(summaries: Summaries, areas: dict[str, Area]) -> xr.Dataset:
    """Each method's area means for each complete year, laid out as the monthly `area_means`."""
    setup, _ = summaries[0]
    years = calendar_years(setup)
    monthly = area_means(summaries, areas)
    result = _redated(monthly.isel(time=years[:, 0]), setup, years)
    for name in ("estimate", "observed_mean", "coverage"):
        result[name].values = monthly[name].values[..., years].mean(-1)
    variances = [
        [year.errors.variance for year in area_years(own, summary, area_shares(own, areas), years)]
        for own, summary in summaries
    ]
    sd = np.sqrt(variances).swapaxes(1, 2)  # Shaped (method, area, time).
    _set_statistics(result, result["estimate"].values, sd, setup.settings)
    return result.assign_attrs(title="Annual area means", period=_span_of_years(setup, years))


def _set_statistics(result: xr.Dataset, estimate: Array, sd: Array, settings: Analysis) -> None:
    """Put annual estimates, their sds, and the ends of their intervals into `result`."""
    lower, upper = interval(estimate, sd, settings.transform, settings.level)
    for name, values in {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}.items():
        variable = result.variables[name]
        variable.values = values.reshape(variable.shape)


def _redated(januaries: xr.Dataset, setup: Setup, years: Index) -> xr.Dataset:
    """A copy in which each January has the dates of its whole year, and is described as a mean.

    `years` holds the steps of those years, shaped (year, month).
    """
    starts = [setup.periods[step].bounds[0] for step in years[:, 0]]
    ends = [setup.periods[step].bounds[1] for step in years[:, -1]]
    bounds = np.column_stack([starts, ends])
    result = januaries.copy(deep=True)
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


def _span_of_years(setup: Setup, years: Index) -> str:
    """The first and last of the complete `years`, as `1850–2010`, or one year alone."""
    first = setup.periods[years[0, 0]].year
    last = setup.periods[years[-1, 0]].year
    return str(first) if first == last else f"{first}–{last}"
