"""Posterior densities of the covariance parameters, with the kriging estimates marked."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from crugp.config.analysis import leading
from crugp.output.figures import labels
from crugp.output.figures.charts import add_legend, line_of, new_chart
from crugp.output.figures.results import Results, caveat

# Draws are binned before they are smoothed. So many bins are too narrow to show in a panel.
_BINS = 600
# The quantile at which a long right tail is cut off, so that it does not squeeze the peak.
_LAST_SHOWN = 0.99
# The name given here to τ²β, which the data fix far better than either factor.
_PRODUCT = "product"

# Finite values by the name of their parameter: a sampler's draws, or kriging's one estimate.
_ByParameter = dict[str, np.ndarray]


def posterior(results: Results) -> Figure | None:
    """Chart each parameter's posterior density at the step mapped, if any was sampled."""
    draws: dict[str, _ByParameter] = {}
    estimates: dict[str, _ByParameter] = {}
    for method, fit in results.fits.items():
        if not method.startswith("hmc"):
            estimates[method] = _values_at(fit, results.step)
        elif (file := results.open(f"{method}_posterior", group="posterior")) is not None:
            draws[method] = _values_at(file, results.step)
    if not any(_varies(sample) for each in draws.values() for sample in each.values()):
        return None  # No sampler was run, or only the locations were sampled.

    fullest = leading(draws)
    described = _titles_and_units(results.fits[fullest], draws[fullest])
    columns = 2 if len(described) <= 4 else 3
    rows = math.ceil(len(described) / columns)
    figure = new_chart(height=0.8 + 2 * rows)
    figure.suptitle(labels.heading(results.observations, "Posterior densities", results.date))
    for number, (name, (title, units)) in enumerate(described.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        sampled = {method: each[name] for method, each in draws.items() if name in each}
        marked = {method: each[name] for method, each in estimates.items() if name in each}
        _draw_parameter(axes, results, name, sampled, marked)
        axes.set_xlabel(labels.with_units(title, units, width=96 // columns))
        axes.xaxis.labelpad = 4 if columns == 2 else 11  # Below any power of ten.
    add_legend(figure)
    return figure


def density(draws: np.ndarray, floor: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced values, and a Gaussian kernel density of the draws at them.

    The bandwidth is the normal reference rule, 1.06 min(sd, IQR / 1.34) n^(−1/5). The kernels are
    reflected at `floor`, the least value possible, so that no mass leaks below it.
    """
    lower, upper, end = np.quantile(draws, [0.25, 0.75, _LAST_SHOWN])
    spread = min(draws.std(), (upper - lower) / 1.34) or draws.std()
    bandwidth = 1.06 * spread * draws.size**-0.2
    start = max(draws.min() - 3 * bandwidth, floor)
    stop = end + 2 * bandwidth
    # Bin well past the last point shown, where the filter's reflection would be false.
    counts, edges = np.histogram(draws, _BINS, range=(start, stop + 4 * bandwidth))
    width = edges[1] - edges[0]
    heights = gaussian_filter1d(counts / (draws.size * width), bandwidth / width, mode="reflect")
    x = edges[:-1] + width / 2
    return x[x <= stop], heights[x <= stop]


def _titles_and_units(fit: xr.Dataset, draws: _ByParameter) -> dict[str, tuple[str, str]]:
    """Return the title and the units of each parameter to draw, from a sampler's own file."""
    names = [name for name in labels.parameter_names(fit) if name in draws]
    described = {
        name: (labels.parameter_title(name, fit), labels.units_of(fit[name])) for name in names
    }
    if _PRODUCT in draws:
        title = "Product τ²β, kernel 1" if "tau2_2" in names else "Product τ²β"
        units = f"{labels.units_of(fit['tau2'])} {labels.units_of(fit['beta'])}".strip()
        described[_PRODUCT] = title, units
    return described


def _draw_parameter(
    axes: Axes,
    results: Results,
    name: str,
    sampled: dict[str, np.ndarray],
    marked: dict[str, np.ndarray],
) -> None:
    """Draw one parameter: a density for each method `sampled`, and a line for each one `marked`."""
    if name == labels.ANGLE:
        near = np.concatenate(list(sampled.values()))
        sampled = {method: labels.unwrapped(angles, near) for method, angles in sampled.items()}
        marked = {method: labels.unwrapped(angles, near) for method, angles in marked.items()}
    if name == labels.ANGLE or any(np.any(values < 0) for values in (sampled | marked).values()):
        floor = -np.inf
    else:
        floor = 1.0 if name == "ratio" else 0.0
    for method, sample in sampled.items():
        label = labels.METHODS[method] + caveat(results.fits[method], results.step)
        _draw_sample(axes, sample, floor, line_of(method) | {"label": label})
    for method, estimate in marked.items():
        line = line_of(method)
        line["label"] += " estimate"
        for value in estimate:  # There is none if the fit failed.
            axes.axvline(value, linewidth=1, **line)
    left = max(axes.get_xlim()[0], floor)
    axes.set(xlim=(left, None), ylim=(0, None), yticks=[], ylabel="Density")
    if all(np.unique(sample).size == 1 for sample in sampled.values()):
        axes.set_title("Fixed", loc="right")
        twice_the_value = 2 * axes.dataLim.x1 or 1
        axes.set_xlim(min(0, twice_the_value), max(0, twice_the_value))


def _draw_sample(axes: Axes, draws: np.ndarray, floor: float, line: dict[str, Any]) -> None:
    """Draw the density of some draws, or a vertical line if they are all the same."""
    if _varies(draws):
        x, heights = density(draws, floor)
        axes.plot(x, heights, **line)
        axes.fill_between(x, heights, color=line["color"], alpha=0.12, linewidth=0)
    elif draws.size:
        axes.axvline(draws[0], **line)


def _varies(draws: np.ndarray) -> bool:
    return bool(draws.size and np.ptp(draws) > 0)


def _values_at(dataset: xr.Dataset, step: int) -> _ByParameter:
    """Read each parameter at one step, from a method's file or from its posterior draws."""
    names = labels.parameter_names(dataset)
    if not names:  # These are draws, which have no standard errors to know them by.
        names = [str(name) for name in dataset if name != "displacement"]
    at_step = dataset[names].isel(time=step, missing_dims="ignore")
    values = {name: at_step[name].values.ravel() for name in names}
    if "tau2" in values and "beta" in values:
        values[_PRODUCT] = values["tau2"] * values["beta"]
    return {name: array[np.isfinite(array)] for name, array in values.items()}
