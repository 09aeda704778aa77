"""Charts over time: area means and the fitted parameters."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from crugp.output.figures import labels
from crugp.output.figures.charts import (
    add_legend,
    area_rows,
    draw_intervals,
    line_of,
    new_chart,
    place_in_row,
)
from crugp.output.figures.labels import METHODS
from crugp.output.figures.results import Results, is_filled
from crugp.output.figures.style import COLOURS, INK, MUTED

_PLAIN_MEAN = "Plain mean of the cells with data"
_PALE = "#b8b8b8"
# Across a page, markers for more steps than this would touch.
_MOST_MARKED = 60
# A line that joins more steps than this, 20 years of months, blurs into a band.
_MOST_JOINED = 240
# A record of fewer years than this has too few whole years to tick.
FEWEST_TICKED_YEARS = 3
# The names of more months than this would collide in a panel half a page wide.
_MOST_MONTH_TICKS = 5


def area_means(results: Results, *, annual: bool = False) -> Figure | None:
    """Chart the mean of each area, at each step or in each complete year, if there are any."""
    means = results.area_means("annual_area_means" if annual else "area_means")
    if means is None:
        return None
    draw = _means_at_one_step if means.sizes["time"] == 1 else _means_over_time
    figure = draw(results, means)
    subject = "annual area means" if annual else "area means"
    period = means.attrs["period"] if annual else results.period
    figure.suptitle(labels.heading(results.observations, f"{results.quantity}: {subject}", period))
    return figure


def parameters(results: Results) -> Figure | None:
    """Chart each parameter through a series, above the number of values at each step."""
    if results.steps == 1 or not results.fits:
        return None
    years = _years(results.observations)
    leading = results.fits[results.leading_method]
    names = labels.parameter_names(leading)
    # Beyond three, the panels get lower, so that the figure stays on a page.
    panel_height = 1.45 * min(1, (3 / len(names)) ** 0.5)
    figure = new_chart(height=1.85 + len(names) * panel_height)
    is_learned = labels.is_learned(leading)
    subject = "The learned covariance at a typical place" if is_learned else "Model parameters"
    figure.suptitle(labels.heading(results.observations, subject, results.period))
    ratios = [3] * len(names) + [2]
    *panels, counts = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    for axes, name in zip(panels, names, strict=True):
        _draw_parameter(axes, results, name, years)
        title = labels.parameter_title(name, leading)
        axes.set_title(labels.with_units(title, labels.units_of(leading[name]), width=100))
    counts.fill_between(years, leading["n_observations"], step="mid", color=_PALE, linewidth=0)
    counts.set_title("Number of values")
    counts.set_ylim(0, None)
    _label_years(counts, years)
    add_legend(figure)
    for handle in figure.legends[0].get_lines():
        handle.set_markersize(4)
    return figure


def is_smoothed(means: xr.Dataset) -> bool:
    """Tell whether a series has too many consecutive months to read without a running mean."""
    if means.sizes["time"] <= _MOST_JOINED or "year" not in means.variables:
        return False
    return np.allclose(np.diff(_years(means)), 1 / 12)


def running_mean(monthly: np.ndarray) -> np.ndarray:
    """Return centred 12-month means, with gaps kept: part of a year would carry its season."""
    return pd.Series(monthly).rolling(12, center=True).mean().to_numpy()


def _draw_parameter(axes: Axes, results: Results, name: str, years: np.ndarray) -> None:
    """Draw one parameter at each step, for every method that has it."""
    by_method = {
        method: np.where(is_filled(fit), fit[name], np.nan)
        for method, fit in results.fits.items()
        if name in fit
    }
    every_value = np.concatenate(list(by_method.values()))
    for method, values in by_method.items():
        style = line_of(method) | _markers(len(years))
        if len(years) > _MOST_JOINED:
            style |= {"linestyle": "none", "marker": "o", "ms": 1.4, "mew": 0}
        shown = labels.unwrapped(values, near=every_value) if name == labels.ANGLE else values
        axes.plot(years, shown, **style)
    if name != labels.ANGLE and not np.any(every_value < 0):
        _scale_to_suit(axes, every_value)


def _means_at_one_step(results: Results, means: xr.Dataset) -> Figure:
    """Return a chart with a row an area, which holds each method's interval and the plain mean."""
    means = means.isel(time=0)
    methods = means["method"].values
    rows = np.arange(means.sizes["area"])
    figure = new_chart(height=1.5 + len(rows) * (0.2 + 0.09 * len(methods)))
    axes = figure.subplots()
    slots = len(methods) + 1  # The last is the plain mean's.
    draw_intervals(axes, means, slots)
    heights = rows + place_in_row(slots - 1, slots)
    axes.plot(means["observed_mean"], heights, "D", ms=3.5, c=INK, label=_PLAIN_MEAN)
    names = []
    for title, share in zip(results.area_titles(means), means["coverage"].values, strict=True):
        name = labels.literal(title, width=48, lines=1)
        names.append(f"{name}\n{share:.0%} has data" if np.isfinite(share) else name)
    area_rows(axes, names)
    level = labels.level_of(results.described)
    axes.set_xlabel(labels.with_units(f"Mean and {level} interval", results.units))
    add_legend(figure)
    return figure


def _means_over_time(results: Results, means: xr.Dataset) -> Figure:
    """Return a chart with a panel an area, over a strip that shows how much of it has data."""
    years = _years(means)
    smoothed = is_smoothed(means)
    names = results.area_titles(means)
    columns = 1 if len(names) <= 3 else 2
    rows = math.ceil(len(names) / columns)
    figure = new_chart(height=1.1 + rows * (2.6 if rows == 1 else 2.0))
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[5, 1] * rows)
    for index, name in enumerate(names):
        row, column = divmod(index, columns)
        axes = figure.add_subplot(grid[2 * row, column])
        area = means.isel(area=index)
        _draw_means(axes, results, area, years, smoothed=smoothed)
        axes.set_title(labels.literal(name, width=90 // columns, lines=1))
        axes.tick_params(labelbottom=False)
        strip = figure.add_subplot(grid[2 * row + 1, column], sharex=axes)
        _draw_coverage(strip, years, area["coverage"].values)
        if column == 0:
            axes.set_ylabel(labels.with_units("Mean", results.units))
            strip.set_ylabel("Has\ndata", size=7, color=MUTED)
    add_legend(figure, columns=3)
    if smoothed:
        figure.legends[0].set_title("Lines are 12-month running means")
    return figure


def _draw_means(
    axes: Axes, results: Results, area: xr.Dataset, years: np.ndarray, *, smoothed: bool
) -> None:
    """Draw one area's mean by each method, its plain mean, and the leading method's interval."""
    methods = area["method"].values.tolist()
    banded = results.leading_method if results.leading_method in methods else methods[0]
    # A running mean of the limits is no interval for the running mean, so the band stays monthly.
    band = area.sel({"method": banded})
    level = labels.level_of(results.described)
    label = f"{METHODS[banded]} {level} interval" + (" of each month" if smoothed else "")
    look: dict[str, Any] = {"color": COLOURS[banded], "alpha": 0.25, "label": label}
    if len(years) <= _MOST_MARKED:  # As bars, so that a step between two gaps still shows.
        axes.vlines(years, band["lower"], band["upper"], linewidth=3, **look)
    else:
        axes.fill_between(years, band["lower"], band["upper"], step="mid", linewidth=0, **look)

    def draw_line(mean: xr.DataArray, style: dict[str, Any]) -> None:
        values = running_mean(mean.values) if smoothed else mean.values
        axes.plot(years, values, linewidth=0.8, **style | _markers(len(years)))

    for method in methods:
        layer = {"zorder": 3 if method == banded else 2}
        draw_line(area["estimate"].sel({"method": method}), line_of(method) | layer)
    draw_line(area["observed_mean"], {"color": INK, "label": _PLAIN_MEAN, "zorder": 1.8})


def _draw_coverage(axes: Axes, years: np.ndarray, coverage: np.ndarray) -> None:
    """Draw the share of an area that has data at each step."""
    axes.fill_between(years, coverage, step="mid", color=_PALE, linewidth=0)
    if np.isnan(coverage).all():  # An empty strip would read as no data at all.
        axes.text(0.5, 0.3, "Not known", transform=axes.transAxes, ha="center", color=MUTED)
    axes.set(ylim=(0, 1), yticks=[0, 1])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _label_years(axes, years)


def _scale_to_suit(axes: Axes, values: np.ndarray) -> None:
    """Start the y axis at 0, or use logarithms if the values range over orders of magnitude.

    Steps with few data can throw a parameter that far. No value may be negative.
    """
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if not positive.size:
        axes.set_ylim(0, 1)
        return
    typical = np.median(positive)
    if finite.max() < 10 * typical:
        axes.set_ylim(0, 1.08 * finite.max())
    elif finite.min() > 1e-3 * typical:
        axes.set_yscale("log")
    else:  # The scale is linear near zero, where a nugget often lies.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
        axes.set_ylim(0, 1.5 * finite.max())


def _years(dataset: xr.Dataset) -> np.ndarray:
    """Return each step as a year, or as the middle of its month in decimal years."""
    month = dataset["month"].values
    return dataset["year"].values + np.where(month > 0, (month - 0.5) / 12, 0)


def _label_years(axes: Axes, years: np.ndarray) -> None:
    """Tick the x axis at whole years, or at months in a short record."""
    is_monthly = np.any(years % 1)
    if np.ptp(years) >= FEWEST_TICKED_YEARS or not is_monthly:
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
        return
    strides = (stride for stride in (1, 2, 3, 6) if len(years) <= _MOST_MONTH_TICKS * stride)
    ticks = years[:: next(strides, 12)]
    axes.set_xticks(ticks, [f"{int(year)}-{int(year % 1 * 12) + 1:02}" for year in ticks])


def _markers(steps: int) -> dict[str, Any]:
    """Return the style that puts a marker at each step of a line, if there is room for them."""
    return {"marker": "o", "ms": 2.2} if steps <= _MOST_MARKED else {}
