"""The area means of a series, as curves for the page to draw above its slider."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from crugp.output.figures import labels
from crugp.output.figures.results import Results
from crugp.output.figures.series import is_smoothed, running_mean
from crugp.output.report.digits import Ticks, decimal, decimal_places, ticks_between
from crugp.output.report.screen_maps import path_through

_HEIGHT = 400  # of the drawing, whose width is a unit a step
_MOST_POINTS = 25_000  # areas × steps, which is about 2 MB


@dataclass(frozen=True)
class Curve:
    title: str
    band: str
    line: str
    smooth: str
    ticks: Ticks
    readings: list[list[str] | None]  # each step's mean and the ends of its interval


@dataclass(frozen=True)
class Chart:
    curves: list[Curve]
    left_out: int  # areas
    ticks: Ticks
    height: int = _HEIGHT


def chart_of(results: Results) -> Chart | None:
    """Without area means, as for points, a series still has its axis of time."""
    if results.steps == 1 or not results.fits:
        return None
    ticks, means = _time_ticks(results.observations), results.area_means()
    if means is None or results.leading_method not in means["method"]:
        return Chart([], 0, ticks)
    means, titles = means.sel({"method": results.leading_method}), results.area_titles(means)
    kept = titles[: max(_MOST_POINTS // results.steps, 1)]
    curves = [_curve(title, means.isel(area=k)) for k, title in enumerate(kept)]
    return Chart(curves, len(titles) - len(kept), ticks)


def _curve(title: str, area: xr.Dataset) -> Curve:
    values = np.array([area[name].values for name in ("estimate", "lower", "upper")], float)
    known = np.isfinite(values).all(axis=0)
    values[:, ~known] = np.nan
    extent = (values[:, known].min(), values[:, known].max()) if known.any() else (0, 1)
    low, high = MaxNLocator().nonsingular(*extent)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)

    def down(values: np.ndarray) -> np.ndarray:
        return np.rint(_HEIGHT * (high - values) / (high - low))

    steps = np.arange(len(known))
    _, bottom, top = down(values)
    band = "".join(
        f"M{k - 0.5} {top[k]:g}h1V{bottom[k]:g}h-1z" for k in np.flatnonzero(known).tolist()
    )
    smooth = path_through(steps, down(running_mean(values[0]))) if is_smoothed(area) else ""
    places = decimal_places(np.median((values[2] - values[1])[known]) if known.any() else 0)
    readings = [
        [decimal(value, places) for value in row] if is_known else None
        for row, is_known in zip(values.T.tolist(), known, strict=True)
    ]
    line = path_through(steps, down(values[0]))
    return Curve(title, band, line, smooth, ticks_between(low, high), readings)


def _time_ticks(data: xr.Dataset) -> Ticks:
    """Round years at their first steps, or else the two ends."""
    last = data.sizes["time"] - 1
    years = data["year"].values if "year" in data.variables else np.zeros(1)
    if np.ptp(years) < 3:
        return [(0, labels.date_of(data, 0)), (100, labels.date_of(data, last))]
    ticks = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]).tick_values(years[0], years[-1])
    return [
        (round(100 * int(np.searchsorted(years, year)) / last, 2), f"{year:.0f}")
        for year in ticks
        if year in years
    ]
