"""The area means of a series, as curves for the page to draw above its slider."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from crugp.output.decimals import decimal, decimal_places
from crugp.output.figures import labels
from crugp.output.figures.results import Results
from crugp.output.figures.series import FEWEST_TICKED_YEARS, is_smoothed, running_mean
from crugp.output.report.digits import Tick, ticks_between
from crugp.output.report.screen_maps import path_through

# Of the drawing, in its own units; its width is one a step. Heights are whole numbers, to keep the
# page small, and so many are finer than the screen's pixels.
_HEIGHT = 400
_MOST_POINTS = 25_000  # areas × steps, which is about 2 MB
_MARGIN = 0.04  # above and below a curve, as a share of its range


@dataclass(frozen=True)
class Curve:
    """One area's means. `band`, `line` and `smooth` are SVG paths, and the last may be empty."""

    title: str
    band: str  # the interval at each step
    line: str  # the mean at each step
    smooth: str  # its 12-month running mean
    ticks: list[Tick]  # up the side
    readings: list[list[str] | None]  # each step's mean and the ends of its interval


@dataclass(frozen=True)
class Chart:
    """The curves of a series, of which the page shows one at a time."""

    curves: list[Curve]
    left_out: int  # the number of areas that have no curve, for want of room
    ticks: list[Tick]  # along the axis of time
    height: int = _HEIGHT


def chart_of(results: Results) -> Chart | None:
    """Return the leading method's area means through a series, or None for a single field.

    Without area means, as for points, a series still has its axis of time.
    """
    if results.steps == 1 or not results.fits:
        return None
    ticks = _time_ticks(results.observations)
    means = results.area_means()
    if means is None or results.leading_method not in means["method"]:
        return Chart(curves=[], left_out=0, ticks=ticks)
    means = means.sel({"method": results.leading_method})
    titles = results.area_titles(means)
    kept = titles[: max(_MOST_POINTS // results.steps, 1)]
    curves = [_curve(title, means.isel(area=index)) for index, title in enumerate(kept)]
    return Chart(curves=curves, left_out=len(titles) - len(kept), ticks=ticks)


def _curve(title: str, area: xr.Dataset) -> Curve:
    """Return the curve of one method's means of one area."""
    values = np.array([area[name].values for name in ("estimate", "lower", "upper")], float)
    is_known = np.isfinite(values).all(axis=0)
    values[:, ~is_known] = np.nan
    estimate, lower, upper = values
    low, high = _limits(values[:, is_known])

    def from_the_top(amounts: np.ndarray) -> np.ndarray:
        return np.rint(_HEIGHT * (high - amounts) / (high - low))

    steps = np.arange(len(is_known))
    top = from_the_top(upper)
    bottom = from_the_top(lower)
    bars = [
        f"M{step - 0.5} {top[step]:g}h1V{bottom[step]:g}h-1z" for step in steps[is_known].tolist()
    ]
    smooth = path_through(steps, from_the_top(running_mean(estimate))) if is_smoothed(area) else ""
    places = decimal_places(np.median((upper - lower)[is_known]) if is_known.any() else 0)
    readings: list[list[str] | None] = [None] * len(steps)
    for step in steps[is_known]:
        readings[step] = [decimal(value, places) for value in values[:, step].tolist()]
    return Curve(
        title=title,
        band="".join(bars),
        line=path_through(steps, from_the_top(estimate)),
        smooth=smooth,
        ticks=ticks_between(low, high),
        readings=readings,
    )


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Return the ends of an axis that holds the values with a margin, even if all are equal."""
    low, high = MaxNLocator().nonsingular(values.min(), values.max()) if values.size else (0, 1)
    margin = _MARGIN * (high - low)
    return low - margin, high + margin


def _time_ticks(data: xr.Dataset) -> list[Tick]:
    """Return ticks at the first steps of round years, or at the two ends of a short series."""
    last = data.sizes["time"] - 1
    years = data["year"].values if "year" in data.variables else np.zeros(1)
    if np.ptp(years) < FEWEST_TICKED_YEARS:
        return [Tick(0, labels.date_of(data, 0)), Tick(100, labels.date_of(data, last))]
    locator = MaxNLocator(6, integer=True, steps=[1, 2, 5, 10])
    ticks = []
    for year in locator.tick_values(years[0], years[-1]):
        if year in years:
            step = int(np.searchsorted(years, year))
            ticks.append(Tick(percent=round(100 * step / last, 2), name=f"{year:.0f}"))
    return ticks
